"""Cut spells at given times."""

from typing import Any

import numpy as np

from parasurv.data.foreign import converted
from parasurv.data.ties import rank_times
from parasurv.episodes._clock import in_unit
from parasurv.episodes._spells import OUTPUTS, SpellColumns, check_size
from parasurv.episodes._table import NamedFrame
from parasurv.runtime.errors import InputError, check_choice, listed
from parasurv.runtime.types import Array


def split(
    data: Any, at: Any, *, stop: str, event: str, start: str | None = None, censored: Any = None
) -> Any:
    """Cut each spell at the given times, as R's ``survSplit`` does.

    The pieces alone change no estimate. They let an effect change with time, as in ``x:episode``.

    Parameters
    ----------
    data : pandas or Polars frame
        One row for each spell. It is not changed.
    at : float, array_like or "events"
        The times at which to cut. After "events", which cuts at every event time,
        ``x:log(stop)`` in a Cox formula is an effect that changes smoothly.
    stop, event : str
        The columns of the spells' ends and outcomes, which are read as `KaplanMeier` reads them.
    start : str, optional
        The column of their starts. The default is 0.
    censored : label or list of labels, optional
        Where `event` holds causes, the value that means no event. The default is 0, or a
        categorical's first level.

    Returns
    -------
    frame
        Of the same kind, with ``start``, ``stop`` and ``event`` in place of the columns that were
        read. ``event`` is 0/1, or keeps the labels of causes. ``episode`` counts the cuts up to
        each piece's start. A row with a missing time or outcome stays whole. So does one whose time
        is 0, with the start 0, the stop 0 and its event.

    Examples
    --------
    >>> episodes.split({"days": [45], "died": [1]}, [30, 90], stop="days", event="died")
       start  stop  event  episode
    0    0.0  30.0      0        0
    1   30.0  45.0      1        1
    """
    table = NamedFrame.of(data)
    spells = SpellColumns.of(table, start, stop, event, censored)
    table.check_free([*OUTPUTS, "episode"], spells.read)
    cuts = _cuts(at, spells, table.unit(stop))
    first = np.searchsorted(cuts, spells.low, "right")
    counts = np.maximum(np.searchsorted(cuts, spells.high) - first, 0)
    check_size(table, counts, "Cut at fewer times, such as quantiles of the event times.")
    rows, episode, columns = spells.cut(cuts, first, counts)
    return table.build(rows, columns | {"episode": episode}, spells.read)


def _cuts(at: Any, spells: SpellColumns, unit: str | None) -> Array:
    if isinstance(at, str):
        check_choice("at", at, ["events"])
        cuts = rank_times(spells.stop[spells.has_event])[0]
    else:
        cuts = np.unique(in_unit(sorted(at) if isinstance(at, set) else converted(at), "at", unit))
        if (faulty := ~(cuts >= 0)).any():
            raise InputError(f"at must be times of at least 0, unlike {listed(cuts[faulty])}.")
    return cuts[cuts > 0]
