"""Cross every model with every feature. Each pair works or refuses, as docs/support.md says.

`PYTHONPATH=tests python tests/models/test_support_table.py` prints that page's table.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import MODELS, heterogeneous, simulated

import parasurv as ps
from parasurv.runtime.errors import InputError

DATA = simulated(240, 2).assign(
    lower=lambda d: d["time"].where(d.index % 3 > 0, d["time"] * 0.8),
    upper=lambda d: d["time"].where(d["event"] == 1),
    period=lambda d: np.ceil(d["time"] * 8),
    zero=lambda d: d["time"].where(d.index != d["event"].idxmax(), 0.0),
)
ROWS = DATA.head(3)
MIXED, CURED = (
    heterogeneous(240, variance=0.3, shape=1, size=4),
    heterogeneous(240, variance=0, cure=0.3),
)


def model(cls, terms="", surv="time, event", data=DATA, **options):
    return cls.from_formula(f"Surv({surv}) ~ x0 + x1 {terms}", data, **options)


def on_dask(cls):
    import dask.dataframe as dd

    return model(cls, data=dd.from_pandas(DATA, npartitions=2)).fit().params


def chosen(cls):
    fit = model(cls).fit()
    fixed = {
        name: getattr(fit.model, name) for name in ("breaks", "knots") if hasattr(fit.model, name)
    }
    return cls.from_params(fit.params, **fixed).predict(ROWS, "median")


def shaped(cls):
    return model(cls, ancillary={"piece[1]": "x1"} if cls is ps.PiecewiseExponential else "x1")


def penalised(cls):
    penalties = [None, ps.Adaptive(), ps.SCAD(), ps.MCP(), ps.Group()]
    return [model(cls, "+ g").fit_regularized(0.05, penalty=p).params for p in penalties]


def intervals(cls):
    return model(cls).fit().get_prediction(ROWS, "survival", times=0.5).summary_frame()


def along_a_history(cls):
    fit = cls.from_formula("Surv(start, time, event) ~ x0", simulated(100)).fit()
    rows = {"start": [0, 0.5], "time": [0.5, 1], "x0": [0, 1], "id": [7, 7]}
    return fit.predict(rows, "survival", times=1, id="id")


FEATURES = {
    "weights, offsets, delayed entry": lambda c: (
        model(c, "+ offset(o)", "start, time, event", weights="w").fit().bse
    ),
    "strata": lambda c: model(c, "+ strata(g)").fit().bse,
    "left and interval censoring": lambda c: (
        model(c, surv="lower, upper, type='interval2'").fit().bse
    ),
    "grouped times": lambda c: model(c, surv="period, event, type='grouped'").fit().bse,
    "events at time 0": lambda c: model(c, surv="zero, event").fit().bse,
    "robust and clustered errors": lambda c: [
        model(c, "+ cluster(id)").fit(cov_type=t).bse for t in ("HC0", None)
    ],
    "every penalty": penalised,
    "a penalty with strata": lambda c: model(c, "+ strata(g)").fit_regularized(0.05).params,
    "paths and cross-validation": lambda c: model(c).fit_cv(folds=2, n_alphas=3).scores,
    "`fit_univariate`": lambda c: model(c).fit_univariate(),
    "`loglike`, `score`, `hessian`": lambda c: (m := model(c)).hessian(m.fit().params),
    "survival, quantiles, restricted mean": lambda c: [
        model(c).fit().predict(ROWS, **query)
        for query in (
            {"which": "survival", "times": 1},
            {"which": "quantile", "q": 0.1},
            {"which": "rmst", "times": 1},
        )
    ],
    "hazard and density": lambda c: model(c).fit().predict(ROWS, "pdf", times=1),
    "mean and peak hazard": lambda c: [
        model(c).fit().predict(ROWS, w).clip(0, 9) for w in ("mean", "peak_hazard")
    ],
    "intervals for curves": intervals,
    "prediction along a history (`id=`)": along_a_history,
    "`simulate`": lambda c: model(c).fit().simulate(ROWS, censoring=0.6, rng=0),
    "`from_params`": chosen,
    "marginal effects on survival": lambda c: (
        model(c).fit().get_margeff("survival", times=1).margeff_se
    ),
    "marginal effects on the median": lambda c: model(c).fit().get_margeff().margeff_se,
    "martingale residuals": lambda c: model(c).fit().resid_martingale,
    "Schoenfeld residuals, `test_ph`": lambda c: model(c).fit().test_ph(),
    "`fit_debiased`, `selection_frequencies`": lambda c: np.r_[
        model(c).fit_debiased("x0").bse, model(c).selection_frequencies(0.05, draws=1)
    ],
    "profile intervals": lambda c: (
        c.from_formula("Surv(time, event) ~ x0", DATA[:99]).fit().conf_int(0.5, method="profile")
    ),
    "`firth=True`": lambda c: model(c).fit(firth=True).params,
    "`ancillary`": lambda c: shaped(c).fit().bse,
    "a penalty with `ancillary` on the first extra parameter": lambda c: (
        shaped(c).fit_regularized(0.05).params
    ),
    "a frailty for each row": lambda c: model(c, data=MIXED, frailty="invgauss").fit().bse[:2],
    "a shared gamma frailty": lambda c: model(c, "+ frailty(id)", data=MIXED).fit().bse[:2],
    "other shared frailties": lambda c: (
        model(c, "+ frailty(id)", data=MIXED, frailty="invgauss").fit().bse[:2]
    ),
    "a cure fraction": lambda c: model(c, data=CURED, cure=True).fit().bse[:2],
    "pickling": lambda c: pickle.loads(pickle.dumps(model(c).fit())).predict(),
    "sparse designs": lambda c: model(c, "+ g", sparse=True).fit().bse,
    "Dask frames": on_dask,
}
PAGE = Path(__file__).parents[2] / "docs" / "support.md"


def works(cls, feature):
    try:
        answer = FEATURES[feature](cls)
    except InputError:
        return False
    assert np.isfinite(np.asarray(answer, float)).all()
    return True


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.parametrize("feature", FEATURES)
def test_works_or_refuses_as_documented(cls, feature):
    (row,) = (
        line for line in PAGE.read_text("utf-8").splitlines() if line.startswith(f"| {feature} |")
    )
    rule = row.split("|")[2].strip()
    is_named = f"`{cls.__name__}`" in rule
    assert works(cls, feature) == (is_named != rule.startswith("all"))


if __name__ == "__main__":
    print("| feature | models |\n|---|---|")
    for name in FEATURES:
        served = pd.Series({f"`{cls.__name__}`": works(cls, name) for cls in MODELS})
        yes, no = (", ".join(served.index[mask]) for mask in (served, ~served))
        rule = "all" if served.all() else yes if served.sum() < 6 else f"all but {no}"
        print(f"| {name} | {rule} |")
