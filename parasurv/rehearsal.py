"""Calls that between them run every kernel, which `python -m parasurv --compile` then caches."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

import parasurv as ps
from parasurv.models.base import SurvivalModel

Job = tuple[str, Callable[[], list[object]]]
"""A title, and a call that gives some tables of numbers."""

_FAMILIES: list[type[SurvivalModel]] = [
    *(ps.Exponential, ps.Weibull, ps.Gompertz, ps.PiecewiseExponential, ps.RoystonParmar),
    *(ps.WeibullAFT, ps.LogNormal, ps.LogLogistic, ps.GeneralizedGamma),
    *(ps.CoxPH, ps.AdditiveHazards),
]
_PLAIN = "Surv(time, event) ~ x0 + x1 + x2"
_SHARED = f"{_PLAIN} + frailty(id)"
_LATE = "Surv(start, time, event) ~ x0 + x1 + x2"
_GROUPED = "Surv(time, event, type='grouped') ~ x0 + x1 + x2"
_CAUSES = "Surv(time, cause, censored=0) ~ x0 + x1 + x2"


def jobs() -> Iterator[Job]:
    """Yield the calls, the commonest first."""
    for family in _FAMILIES:
        yield family.__name__, partial(_study, family, _PLAIN)
    for family in (ps.Weibull, ps.CoxPH, ps.AdditiveHazards):
        yield f"{family.__name__} with delayed entry", partial(_study, family, _LATE)
    yield "grouped times", partial(_study, ps.PiecewiseExponential, _GROUPED)
    for family in (ps.LogNormal, ps.LogLogistic):
        yield f"{family.__name__} with grouped times", partial(_fit, family, _GROUPED)
    yield "ancillary covariates", partial(_study, ps.Weibull, _PLAIN, ancillary="x1")
    yield "strata", partial(_fit, ps.LogNormal, f"{_PLAIN} + strata(half)")
    yield "a cure fraction", partial(_fit, ps.Weibull, _PLAIN, cure=True)
    for frailty in ("gamma", "invgauss"):
        yield f"the frailty {frailty}", partial(_fit, ps.Weibull, _PLAIN, frailty=frailty)
    for family in (ps.Weibull, ps.CoxPH):
        yield f"{family.__name__} with groups", partial(_fit, family, _SHARED)
    yield "mass points", partial(_fit, ps.Exponential, _SHARED, frailty=ps.MassPoints(2))
    yield "a step of _t", partial(_fit, ps.Weibull, f"{_PLAIN} + x0:I(_t > 6)")
    yield "a smooth function of _t", partial(_fit, ps.CoxPH, f"{_PLAIN} + x0:log(_t)")
    yield "competing risks", _competing
    yield "curves", _curves
    for family in (ps.Weibull, ps.CoxPH, ps.AdditiveHazards):
        yield f"{family.__name__} on wide data", partial(_large, family, 100, 4500)
        yield f"{family.__name__} on tall data", partial(_large, family, 4000, 60)
    yield "large data", partial(_large, ps.Weibull, 2100, 1100)
    yield "sparse data", partial(_large, ps.Weibull, 200, 30, is_sparse=True)


def _sample(n: int = 80, p: int = 3) -> pd.DataFrame:
    """Draw whole times with a frailty that groups of four share, and a fifth who never fail."""
    rng = np.random.default_rng(3)
    x, groups = rng.normal(size=(n, p)), np.arange(n) // 4
    risk = rng.gamma(1.0, 1.0, n)[groups] * np.exp(0.7 * x[:, 0] - 0.5 * x[:, 1])
    failure = np.where(rng.random(n) < 0.2, np.inf, 8 * (rng.exponential(size=n) / risk) ** 0.5)
    time = np.ceil(np.minimum(failure, rng.uniform(5, 60, n)))
    event = 1 * (failure <= time)
    further = {"time": time, "event": event, "start": np.floor(time * rng.uniform(0, 0.4, n))}
    further |= {"cause": event * rng.integers(1, 3, n), "id": groups, "half": groups % 2}
    return pd.DataFrame(x).add_prefix("x").assign(**further)


def _fit(family: type[SurvivalModel], formula: str, **options: object) -> list[object]:
    data = _sample()
    fit = family.from_formula(formula, data, **options).fit()  # type: ignore[arg-type]
    fit.summary()
    means = fit.get_prediction(data.head(2), "rmst", times=10).summary_frame()
    return [fit.params, fit.bse, fit.converged, means]


def _study(family: type[SurvivalModel], formula: str, **options: object) -> list[object]:
    model = family.from_formula(formula, _sample(), **options)  # type: ignore[arg-type]
    tuned = model.fit_cv(folds=2, groups="id", alphas=[0.1, 0.03], scoring="concordance")
    path = model.fit_path(n_alphas=4, alpha_min_ratio=0.1)
    return [*_fit(family, formula, **options), tuned.best.params, path.params, path.kkt <= 1e-6]


def _competing() -> list[object]:
    data = _sample()
    model = ps.FineGray.from_formula(_CAUSES, data, cause=1)
    risks = ps.CompetingRisks.from_formula(_CAUSES, data).fit()
    incidences = risks.get_prediction(data.head(2), "cif", cause=1, times=10).summary_frame()
    return [model.fit().bse, model.fit_path(n_alphas=4).params, incidences]


def _curves() -> list[object]:
    data = _sample()
    curves = ps.KaplanMeier.from_formula("Surv(time, event) ~ half", data).fit()
    visits = ps.Surv(data["start"], data["time"], type="interval2")
    return [curves.summary_frame(), ps.KaplanMeier(visits).fit().summary_frame()]


def _large(family: type[SurvivalModel], n: int, p: int, is_sparse: bool = False) -> list[object]:
    data = _sample(n, p)
    x = np.array(data.filter(like="x"), order="C")
    x[:, 3:] += 2 * x[:, 3:4]  # Correlated columns call for the active set.
    exog = scipy.sparse.csc_array(x * (x > 1)) if is_sparse else x
    model = family(ps.Surv(data["time"], data["event"]), exog)  # type: ignore[arg-type]
    found = [model.fit_path(n_alphas=6, alpha_min_ratio=0.15).params]
    if p < 100:
        pairs = ps.Group(np.arange(p) // 2)
        full, factors = model.fit().params, np.r_[np.inf, np.ones(p - 1)]
        found += [full, model.fit_regularized(0.05, penalty=pairs).params]
        found += [model.fit_regularized(0.05, penalty_factor=factors, start_params=full).params]
    return list(found)
