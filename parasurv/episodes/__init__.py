"""Build the start-stop rows that models need: from dates, at chosen times, and at changes."""

from parasurv.episodes._dates import from_dates
from parasurv.episodes._merge import merge
from parasurv.episodes._split import split

__all__ = ["from_dates", "merge", "split"]
