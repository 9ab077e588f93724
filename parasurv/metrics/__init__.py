"""Measures of how well predictions match survival data."""

from parasurv.metrics._auc import auc
from parasurv.metrics._brier import brier_score, integrated_brier_score
from parasurv.metrics._concordance import concordance, concordance_ipcw

__all__ = ["auc", "brier_score", "concordance", "concordance_ipcw", "integrated_brier_score"]
