"""What the models can do: their features, the limits on those, and the one check of both.

docs/support.md is written from these declarations, and the tests try the features in pairs.
"""

from collections.abc import Iterable
from typing import NamedTuple

from parasurv.runtime.errors import UnsupportedError

OF_MODELS = {
    "weights": "weights and offsets",
    "strata": "strata",
    "entry": "delayed entry and start-stop rows",
    "subjects": "`id=`",
    "time steps": "`_t` in steps, or with grouped times",
    "smooth time": "any other function of `_t`",
    "intervals": "left and interval censoring",
    "grouped": "grouped times",
    "events at 0": "events at time 0",
    "ancillary": "`ancillary`",
    "frailty": "a frailty for each subject",
    "shared gamma": "a shared gamma frailty",
    "shared other": "other shared frailties",
    "cure": "a cure fraction",
    "sparse": "sparse designs",
    "dask": "Dask frames",
}
"""The features that a model has from its data and options, with their names in the manual."""
OF_CALLS = {
    "plain errors": '`cov_type="nonrobust"`',
    "robust errors": "robust and clustered errors",
    "two-way errors": "two-way clusters",
    "resampled errors": "the jackknife and the bootstrap",
    "penalty": "penalties, paths and cross-validation",
    "fit_univariate": "`fit_univariate`",
    "fit_debiased": "`fit_debiased` and `selection_frequencies`",
    "firth": "`firth=True`",
    "likelihood": "`loglike`, `score` and `hessian`",
    "profile": "profile intervals",
    "from_params": "`from_params`",
    "cdf": "the share failed and its quantiles, with intervals",
    "survival": "survival and the restricted mean",
    "hazard": "the hazard and the density",
    "mean": "the mean and the peak hazard",
    "cif": '`which="cif"` of one hazard',
    "given": "`given`",
    "id": "prediction along a history",
    "simulate": "`simulate` and `get_distribution`",
    "margins": "marginal effects on chances",
    "margins of times": "marginal effects on the median and the mean",
    "propensity": "doubly robust effects",
    "residuals": "martingale and deviance residuals",
    "dfbeta": "`resid_dfbeta` and the concordance",
    "plot_fit": "`plot_fit` and the Cox-Snell plot",
    "schoenfeld": "Schoenfeld residuals and `test_ph`",
}
"""The features that a call asks for."""
NAMES = OF_MODELS | OF_CALLS | {"late": "subjects that enter late"}
_SYNONYMS = {
    "rmst": "survival",
    "pdf": "hazard",
    "peak_hazard": "mean",
    "get_distribution": "simulate",
    "a Cox-Snell plot": "plot_fit",
}


class Limit(NamedTuple):
    """Features that cannot all go together, and a message with the cause and the remedy.

    In the message, {model} stands for the class and {what} for what was asked.
    """

    features: frozenset[str]
    reason: str


def refusing(
    reason: str, *features: str, beside: Iterable[str] = (), under: Iterable[str] = ()
) -> tuple[Limit, ...]:
    """Refuse each of some features: outright, or only together with any of those `beside`.

    With `under`, that holds only where all of those are present too.
    """
    sets = [{feature, other, *under} for feature in features for other in beside or [feature]]
    assert set().union(*sets) <= NAMES.keys()
    return tuple(Limit(frozenset(together), reason) for together in sets)


_SHARED = ("shared gamma", "shared other")
_TIMED = ("time steps", "smooth time")
IN_MEMORY = (
    "{what} needs all rows in one place, and these are on Dask partitions. Use a sample that fits "
    "in memory."
)
OF_ALL_MODELS = (
    *refusing(
        "A shared frailty cannot go with a cure fraction: a group's likelihood would be a sum over "
        "every set of its rows that might be cured. Use cluster(id), or frailty='gamma'.",
        "cure",
        beside=_SHARED,
    ),
    *refusing(
        "A shared frailty takes right-censored, start-stop and grouped rows, but not left or "
        "interval censoring. Use frailty='gamma' with cluster(id).",
        "intervals",
        beside=_SHARED,
    ),
    *refusing(
        "frailty(id) cannot use a Dask frame: a group's rows may lie in several partitions. Use "
        "data.compute(), or frailty='gamma' with cluster(id).",
        "dask",
        beside=_SHARED,
    ),
    *refusing(
        "Residuals cannot be used with left- or interval-censored rows. Use plot_fit to check the "
        "model.",
        "residuals",
        beside=["intervals"],
    ),
    *refusing(
        "On a Dask frame a subject's rows never meet, so there id= only makes the robust errors go "
        "by subject, and cannot serve a frailty, a cure or a penalty. Use data.compute(), or "
        "cluster(id) in place of id=, which takes each row for a subject.",
        *("frailty", "cure", "penalty"),
        beside=["subjects"],
        under=["dask"],
    ),
    *refusing(
        "_t cannot be used with a Dask frame. Use data.compute(), or cut each partition's rows "
        "with episodes.split.",
        *_TIMED,
        beside=["dask"],
    ),
    *refusing(
        "_t cannot go with left or interval censoring, since a term may change within an interval. "
        "For an effect that changes with time, use ancillary.",
        *_TIMED,
        beside=["intervals"],
    ),
    *refusing(
        "With _t and a frailty or a cure, {what} needs subjects that are followed from time 0. Use "
        "fit or fit_regularized.",
        *("frailty", "cure"),
        beside=["fit_debiased"],
        under=["time steps", "late"],
    ),
    *refusing(
        "propensity needs each subject's own time of exit or censoring, counted from time 0, so "
        "it cannot go with delayed entry, or with left or interval censoring. Leave it out.",
        "propensity",
        beside=["late", "intervals"],
    ),
    *refusing(
        IN_MEMORY,
        *("two-way errors", "resampled errors", "fit_debiased", "margins", "margins of times"),
        *("propensity", "residuals", "dfbeta", "plot_fit"),
        beside=["dask"],
    ),
    *refusing(
        "{what} draws whole clusters, and so cannot cluster in two ways. Give one column as "
        "groups, or use cov_type='cluster'.",
        "resampled errors",
        beside=["two-way errors"],
    ),
    *refusing(
        "fit_debiased cannot take {what}, since the controls would not be chosen again in each "
        "draw. Its clustered errors are the jackknife's already, up to 200 clusters. To repeat "
        "every step, use parasurv.bootstrap.",
        "resampled errors",
        beside=["fit_debiased"],
    ),
)
NOT_COX = (
    *refusing(
        "firth=True is for CoxPH without a frailty. A small ridge keeps other fits finite.", "firth"
    ),
    *refusing(
        "Schoenfeld residuals and test_ph belong to CoxPH, not {model}. Fit CoxPH to the same "
        "formula to check proportional hazards.",
        "schoenfeld",
    ),
)
ONE_CAUSE = refusing(
    "A cumulative incidence needs a model of the competing causes too: use the result of "
    "CompetingRisks, with cause=, or FineGray. Where no other cause can come first, it is "
    "which='cdf'.",
    "cif",
)
ONLY_STEPS = refusing(
    "{model} reads _t only in comparisons and in cut, as steps, such as I(x * (_t > 90)). For an "
    "effect that changes smoothly, give a parametric family's shape covariates with ancillary='x', "
    "or use CoxPH or grouped times, which take any function of _t.",
    "smooth time",
)
PARAMETRIC = (*NOT_COX, *ONE_CAUSE, *ONLY_STEPS)
NO_EXTRAS = refusing(
    "{model} has no extra parameter, so it cannot take ancillary. Use a family that has one, such "
    "as Weibull or RoystonParmar.",
    "ancillary",
)
NO_EVENTS_AT_ZERO = refusing(
    "{what}, where {model} has no finite density. Exponential, Gompertz, PiecewiseExponential, "
    "CoxPH and AdditiveHazards take such rows. Or give them a small time, or left-censor them at "
    "one.",
    "events at 0",
)


def first_limit(declared: Iterable[Limit], features: Iterable[str]) -> Limit | None:
    """Find a limit that some features run into, among a model's own and those of all."""
    present = {_SYNONYMS.get(feature, feature) for feature in features}
    return next((one for one in (*declared, *OF_ALL_MODELS) if one.features <= present), None)


def require(model: str, declared: Iterable[Limit], features: Iterable[str], what: str = "") -> None:
    """Refuse features that the class called `model` cannot serve together."""
    if limit := first_limit(declared, features):
        raise UnsupportedError(limit.reason.format(model=model, what=what))
