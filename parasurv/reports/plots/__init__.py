"""Draw arrays and frames with matplotlib, which is imported on first use."""

from parasurv.reports.plots.canvas import FEW, Axes
from parasurv.reports.plots.coefficients import forest, influence, path, scores
from parasurv.reports.plots.effects import calibration, effect
from parasurv.reports.plots.lifetimes import (
    against_observed,
    cox_snell,
    curves,
    over_event_times,
    scatter,
    stack,
)

__all__ = [
    "FEW",
    "Axes",
    "against_observed",
    "calibration",
    "cox_snell",
    "curves",
    "effect",
    "forest",
    "influence",
    "over_event_times",
    "path",
    "scatter",
    "scores",
    "stack",
]
