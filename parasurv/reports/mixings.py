"""A summary's notes on a frailty or a cure fraction."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from parasurv.core.family import Specification
from parasurv.inference.fit import Inference
from parasurv.inference.nesting import ratio_pvalue

_NATURAL = {
    "log(theta)": ("theta", "Frailty variance theta", np.exp),
    "logit(cure)": ("cure", "Cure fraction", special.expit),
}


def structure_notes(spec: Specification) -> Iterator[str]:
    """Say how the frailty is tied to the rows."""
    if spec.family.frailty and spec.sample.has_entry and not spec.schema.has_groups:
        yield (
            "Each subject has a frailty of its own, and is conditioned on survival to its entry."
            if spec.schema.id
            else "Each start-stop row has a frailty of its own, and is conditioned on survival to "
            "its start. If a subject has several rows, name it with id=."
        )


def mixing_notes(fit: Inference, alpha: float) -> Iterator[str]:
    """Give each mixing on its natural scale, and the test of the model without it."""
    spec, params = fit.estimate.spec, fit.estimate.params
    table = np.c_[params, fit.limits(alpha)]
    level = f"{100 - 100 * alpha:g}%"
    for kind, mixing in spec.family.mixings.items():
        places = spec.places_of(mixing.names)
        short, label, natural = _NATURAL.get(mixing.names[0], ("", "", None))
        if natural is None:
            points, odds = (np.r_[0.0, part] for part in np.split(params[places], 2))
            with np.errstate(over="ignore"):
                pairs = zip(np.exp(points), special.softmax(odds))
            yield f"Frailties: {', '.join(f'{v:.4g} ({share:.1%})' for v, share in pairs)}."
        elif params[places[0]] == -np.inf:
            yield f"The maximum is at the boundary {short} = 0: the fit is that without a {kind}."
        elif mixing.names[0] not in spec.schema.varied:
            with np.errstate(over="ignore"):
                value, low, high = natural(table[places[0]])
            yield f"{label}: {value:.4g}, {level} interval {low:.4g} to {high:.4g}."
        statistic = max(2 * (fit.estimate.llf - (fit.llf_without or {})[kind]), 0.0)
        others = {name: mixing for name, mixing in spec.family.mixings.items() if name != kind}
        pvalue, reason = ratio_pvalue(spec, others, statistic, 1)
        if reason:
            yield f"Twice the gain in log-likelihood from the {kind} is {statistic:.2f}. {reason}"
        else:
            ignoring = " It ignores the robust covariance." if fit.cov_type != "nonrobust" else ""
            yield (
                f"LR test of {short} = 0: {statistic:.2f}, p = {pvalue:.3g}, by the even mixture "
                f"of chi2(0) and chi2(1).{ignoring}"
            )
