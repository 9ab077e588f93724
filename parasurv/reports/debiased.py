"""The summary of a debiased fit."""

import numpy as np

from parasurv.inference.debiased import Debiased
from parasurv.reports.fits import coefficient_cells, model_notes, sample_facts, weights_note
from parasurv.reports.summary import Summary, freedom_note
from parasurv.runtime.errors import listed

_JACKKNIFED = "The errors are the jackknife's, which leaves out one cluster at a time."
_ASSUMED = (
    "The intervals allow for the selection. They assume that the model holds with all controls, "
    "that few of those matter much for the outcome or for the focus, and that the focus is about "
    "linear in them. A causal reading also needs every confounder to be among them."
)


def debiased_summary(fit: Debiased, alpha: float, title: str | None) -> Summary:
    """Gather the facts, the effects and the notes."""
    spec, normal = fit.spec, fit.normal
    facts = sample_facts(spec) | {"Converged": "NO" if fit.trouble else "yes"}
    facts |= {"Covariance": fit.cov_type} | (
        {"Clusters": f"{fit.n_clusters:,}"} if fit.n_clusters else {}
    )
    facts |= {
        "Penalties": "from theory" if fit.alpha is None else f"alpha = {fit.alpha:.4g}",
        "Controls kept": f"{len(fit.controls):,} of {len(spec.schema.names) - len(fit.focus):,}",
        "for the outcome": f"{len(fit.for_outcome):,}",
        "for the focus": f"{len(fit.for_focus):,}",
    }
    every = np.ones(len(normal.names), bool)
    table = coefficient_cells(
        normal, normal.pvalues, normal.limits(alpha), alpha, spec.wording, every
    )
    indexed = (
        " Weaker ones enter through an index that predicts the focus." if fit.n_indices else ""
    )
    notes = [
        fit.trouble and f"The fit did not converge. {fit.trouble}",
        *fit.cautions,
        weights_note(spec, fit.cov_type),
        f"Controls: {listed(fit.controls, 20) or 'none'}.{indexed}",
        _JACKKNIFED if fit.is_jackknifed else "",
        freedom_note(normal.df, fit.n_clusters),
        _ASSUMED,
        *model_notes(spec),
    ]
    return Summary(title or f"{spec.wording.title}: debiased", facts, table, notes)
