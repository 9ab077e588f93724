"""Write docs/support.md from the limits that the families declare. `render.py` calls this."""

import parasurv as ps
from parasurv.core.family import FRONTS
from parasurv.core.support import NAMES, OF_ALL_MODELS, OF_CALLS, OF_MODELS, first_limit

FEATURES = OF_MODELS | OF_CALLS
LIMITS = {name: FRONTS[name].family.limits for name in sorted(ps.__all__) if name in FRONTS}

# These depend on a call's own arguments, and are the same for every model.
OF_ARGUMENTS = {
    "`CompetingRisks`": 'Dask frames and grouped times; predictions other than `"cif"` and '
    '`"survival"`; `scoring="brier"`; `compare`',
    "`compare_lr_test`": "fits whose times are grouped differently; Firth's correction; for "
    "`CompetingRisks`, fits that differ in a frailty or a cure",
    "profile intervals, `firth=True`": "a robust or resampled covariance; for Firth's, `use_t`",
    "the jackknife and the bootstrap": "two-way clusters; `fit_debiased`; a fit that did not "
    "converge",
    "`bootstrap`": "Dask frames and Arrow tables",
    "`predict` with `id=`": 'Dask frames, `"linear"` and `"peak_hazard"`; new rows for a model of '
    "arrays, or one whose formula has no start column",
    "`evaluate`, `plot_calibration`, `validate`": "left and interval censoring, and Dask frames "
    "among the rows to score; delayed entry without `given`",
    "`metrics`, but for `concordance`": "start-stop rows, delayed entry, and intervals",
    "`id=`": "rows that overlap; weights or clusters that differ within a subject; on "
    "Dask, a transform that learns",
    "`CoxPH` with `frailty=` and `id=`": "subjects that enter late; otherwise it takes the gamma",
    "`FineGray` with `id=`": "covariates that change, gaps, and rows after an event",
    "`_t`": "a place in the response, `strata()`, `offset()` or the cure; `peak_hazard`; "
    '`at="mean"`; `transform=False`',
    "a model with the stop column among its terms": "curves that reach beyond each row's times, "
    "unless they follow a history",
    "`by=`, `effect`": "a variable of a term that changes within subjects",
    "`effect` with `propensity=`": "`exog` and `id`; the hazard and quantiles; more than two arms; "
    "delayed entry; with grouped times, the restricted mean and times within a period",
    "`validate`": "arrays with an offset or strata; fits with other weights or clusters",
    "`fit_debiased`": "a parametric model without an intercept",
    "`FineGray`": '`ties="efron"`',
    "`get_prediction`": "a cohort's `peak_hazard`",
    "a metric with `cause=`": "delayed entry",
    "`contrast`": "rows of different strata or `ancillary` covariates, or that differ only in the "
    "cure's; a model of arrays that has either",
    "`plot_effect`": "a variable of `strata` or `ancillary`, or only of the cure",
    "`ratios=True` in `plot_coefficients`": "a fit whose coefficients are no log ratios",
    "a penalised result": "everything that needs standard errors",
    "a loaded result": "everything that needs the training rows",
    "`KaplanMeier`": "Dask frames, `offset()`, `frailty()` and `_t`; with left or interval "
    "censoring, robust errors and `cumhazard_se`",
    "`logrank`": "left and interval censoring; with `cause=`, delayed entry and robust errors",
    "`episodes`": "Dask frames",
    "a formula on Dask": "`cr` and `cc` without `knots=`; a stateful transform of your own",
}


def _spelled(models):
    others = [name for name in LIMITS if name not in models]
    if not others:
        return "all"
    if len(others) < len(models):
        return "all but " + _spelled(others)
    return ", ".join(f"`{name}`" for name in models)


def _serving(*features):
    return [name for name, limits in LIMITS.items() if not first_limit(limits, features)]


def _table(heads, rows):
    lines = [" | ".join(heads), *(" | ".join(row) for row in rows)]
    return "\n".join(
        [f"| {lines[0]} |", "|---" * len(heads) + "|", *(f"| {x} |" for x in lines[1:])]
    )


def _pairs():
    """Yield each feature with those that some models serve apart from it, but not beside it."""
    for place, feature in enumerate(OF_MODELS):
        by_models = {}
        for other in list(FEATURES)[place + 1 :]:
            apart = [name for name in _serving(feature) if name in _serving(other)]
            if refusing := [name for name in apart if name not in _serving(feature, other)]:
                who = "all" if refusing == apart else _spelled(refusing)
                by_models.setdefault(who, []).append(NAMES[other])
        yield from ((NAMES[feature], "; ".join(others), who) for who, others in by_models.items())
    larger = {}
    for limit in (limit for limit in OF_ALL_MODELS if len(limit.features) > 2):
        larger.setdefault(limit.reason, []).append(limit.features)
    for sets in larger.values():
        shared = frozenset.intersection(*sets)
        both, others = (
            [NAMES[f] for f in NAMES if f in part]
            for part in (shared, frozenset.union(*sets) - shared)
        )
        yield " together with ".join(both), "; ".join(others), "all"


def page():
    """Give the page's text."""
    singles = [(name, _spelled(_serving(feature))) for feature, name in FEATURES.items()]
    return f"""# What each model supports

A model that is not listed for a feature raises `UnsupportedError`, with the reason and a remedy.
`CompetingRisks` takes what the class of each cause takes.

{_table(("feature", "models"), singles)}

## Features together

A model's features go together, and with every call, except as below. The tests try them in pairs.

{_table(("feature", "does not go with", "in the models"), _pairs())}

## Limits of single calls

{_table(("call", "refuses"), OF_ARGUMENTS.items())}

`CompetingRisks` leaves what concerns one cause alone, such as `fit_debiased` or `plot_effect`, to
`model[cause]` and `res[cause]`.
"""
