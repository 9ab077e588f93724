"""Try the features alone and in pairs. Each works, or is refused as its model declares."""

import pickle
import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import support_page
from render import ROOT
from support import MODELS, heterogeneous

import parasurv as ps
from parasurv.core.support import OF_ALL_MODELS, OF_CALLS, OF_MODELS, first_limit

DATA = heterogeneous(160, variance=0.4, cure=0.25, shape=1.2, size=4).assign(
    lower=lambda d: d["time"].where(d.index % 3 > 0, d["time"] * 0.8),
    upper=lambda d: d["time"].where(d["event"] == 1),
    period=lambda d: np.ceil(d["time"] * 8),
    zero=lambda d: d["time"].where(d.index != d["event"].idxmax(), 0.0),
    x1=lambda d: 1.0 * (d["x1"] > 0),
    none=0.0,
    who=lambda d: d.index,
    w=lambda d: 1 + d["id"] % 2,
    g=lambda d: np.where(d["id"] % 3, "a", "b"),
    big=lambda d: d["id"] // 2,
    crossed=lambda d: d["id"] % 11,
)
ROWS = DATA.head(3)
HISTORY = ROWS.head(2).assign(start=[0, 0.25], time=[0.25, 1], period=[0.25, 1], id=0)

# What each feature adds to the response, the terms and the options. No two may set one key.
RECIPES = {
    "weights": {"weights": "w", "+ offset(o)": None},
    "strata": {"+ strata(g)": None},
    "entry": {"start": "start"},
    "subjects": {"id": "who"},
    "time steps": {"time": "+ x1:I(_t > 0.5)"},
    "smooth time": {"time": "+ x1:log1p(_t)", "surv": "time, event"},
    "intervals": {"start": None, "surv": "lower, upper, type='interval2'"},
    "grouped": {"surv": "period, event, type='grouped'"},
    "events at 0": {"start": None, "surv": "zero, event"},
    "ancillary": {"ancillary": "x1"},
    "frailty": {"frailty": "gamma"},
    "shared gamma": {"frailty": "gamma", "+ frailty(id)": None},
    "shared other": {"frailty": "invgauss", "+ frailty(id)": None},
    "cure": {"cure": True},
    "sparse": {"sparse": True},
    "dask": {"partitions": 2},
}


@cache
def model(cls, features):
    options = {key: value for feature in features for key, value in RECIPES[feature].items()}
    terms = [key for key in list(options) if key[0] == "+" and not options.pop(key)]
    terms.append(options.pop("time", ""))
    surv = ", ".join(filter(None, [options.pop("start", None), options.pop("surv", "time, event")]))
    data = DATA
    if count := options.pop("partitions", 0):
        data = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=count)
    if cls is ps.PiecewiseExponential and "ancillary" in options:
        options["ancillary"] = {"piece[1]": "x1"}
    if cls is ps.FineGray:
        options["cause"] = 1
    return cls.from_formula(f"Surv({surv}) ~ x0 + x1 {' '.join(terms)}", data, **options)


@cache
def fit(model):
    return model.fit()


def limits(model, which, **options):
    return fit(model).get_prediction(ROWS, which, **options).summary_frame()


def chosen(model):
    if not hasattr(model._family, "law"):
        return model.from_params({})
    plain = type(model).from_formula("Surv(time, event) ~ x0", DATA)
    fixed = {name: getattr(plain, name) for name in ("breaks", "knots") if hasattr(plain, name)}
    return model.from_params(plain.fit().params, **fixed).predict(ROWS, "median")


def along_a_history(model):
    if not model.endog_names.startswith("Surv(start"):
        options = {"cause": 1} if isinstance(model, ps.FineGray) else {}
        model = type(model).from_formula("Surv(none, time, event) ~ x0", DATA, **options)
    found = fit(model).get_prediction(HISTORY.assign(none=[0, 0.25]), "cdf", times=1, id="id")
    return found.summary_frame()


def drawn(ax):
    import matplotlib.pyplot as plt

    plt.close(ax.figure)
    return ax.lines[-1].get_ydata()


def clustered(model, groups):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse[["x0", "x1"]]


CALLS = {
    "plain errors": lambda m: m.fit(cov_type="nonrobust").bse[["x0", "x1"]],
    "robust errors": lambda m: clustered(m, "big"),
    "two-way errors": lambda m: clustered(m, ["big", "crossed"]),
    "resampled errors": lambda m: m.fit(cov_type="bootstrap", cov_kwds={"reps": 4}).bse["x0"],
    "penalty": lambda m: m.fit_path([0.1, 0.05]).params[["x0", "x1"]],
    "fit_univariate": lambda m: m.fit_univariate().iloc[0],
    "fit_debiased": lambda m: m.fit_debiased("x0").bse,
    "firth": lambda m: m.fit(firth=True).params,
    "likelihood": lambda m: m.hessian(fit(m).params),
    "profile": lambda m: fit(m)._fit.profile("").limits(0.9)[1],
    "from_params": chosen,
    "cdf": lambda m: limits(m, "cdf", times=1),
    "survival": lambda m: limits(m, "rmst", times=1),
    "hazard": lambda m: limits(m, "pdf", times=1),
    "mean": lambda m: fit(m).predict(ROWS, "mean").clip(0, 9),
    "cif": lambda m: limits(m, "cif", times=1),
    "given": lambda m: limits(m, "cdf", times=1, given=0.1),
    "id": along_a_history,
    "simulate": lambda m: fit(m).simulate(ROWS, rng=0)["time"].clip(0, 9),
    "margins": lambda m: fit(m).get_margeff("cdf", times=1).margeff_se,
    "margins of times": lambda m: fit(m).get_margeff("median").margeff_se,
    "propensity": lambda m: fit(m).effect("x1", "cdf", times=1, propensity="x0").cov_params(),
    "residuals": lambda m: fit(m).resid_martingale,
    "dfbeta": lambda m: np.r_[fit(m).resid_dfbeta["x0"], fit(m).concordance],
    "plot_fit": lambda m: drawn(fit(m).plot_fit()),
    "schoenfeld": lambda m: fit(m).test_ph(),
}
PAIRS = [
    *(pair for pair in combinations(RECIPES, 2) if not RECIPES[pair[0]].keys() & RECIPES[pair[1]]),
    *((feature, call) for feature in RECIPES for call in CALLS if call != "from_params"),
]


def works(cls, features):
    """Say whether some features give finite numbers. Any error but a refusal fails the test."""
    calls = [CALLS[feature] for feature in features if feature in CALLS]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The data suit no model well.
            built = model(cls, tuple(feature for feature in features if feature in RECIPES))
            answer = calls[0](built) if calls else fit(built).params["x0"]
    except ps.UnsupportedError:
        return False
    except ps.InputError as error:
        if "is infinite for some rows" not in str(error):  # A cure can leave a row no median.
            raise
        return True
    assert np.isfinite(np.asarray(answer, float)).all(), features
    return True


def is_declared(cls, features):
    if cls is ps.CoxPH and set(features) == {"subjects", "frailty"}:  # They become its groups.
        features = ["shared gamma"]
    features = [*features, "late"] if "entry" in features else features
    return not first_limit(support_page.LIMITS[cls.__name__], features)


def test_every_feature_is_tried():
    assert (RECIPES.keys(), CALLS.keys()) == (OF_MODELS.keys(), OF_CALLS.keys())


def test_the_page_is_written_from_the_limits():
    assert (ROOT / "docs" / "support.md").read_text("utf-8") == support_page.page()


@pytest.mark.parametrize("cls", [*MODELS, ps.FineGray])
def test_each_feature_works_or_is_declared_not_to(cls):
    found = pd.Series({feature: works(cls, [feature]) for feature in (*RECIPES, *CALLS)})
    assert found.to_dict() == {feature: is_declared(cls, [feature]) for feature in found.index}


@pytest.mark.parametrize("first", RECIPES)
@pytest.mark.parametrize("cls", [ps.Weibull, ps.CoxPH, ps.AdditiveHazards, ps.FineGray])
def test_each_pair_works_or_is_declared_not_to(cls, first):
    pairs = [pair for pair in PAIRS if pair[0] == first]
    assert [pair for pair in pairs if works(cls, pair) != is_declared(cls, pair)] == []


@pytest.mark.parametrize("limit", [one for one in OF_ALL_MODELS if len(one.features) > 2])
def test_the_limits_on_three_or_more_features(limit):
    features = sorted("entry" if feature == "late" else feature for feature in limit.features)
    assert not works(ps.Weibull, features)


@pytest.mark.parametrize("feature", ["strata", "ancillary"])
def test_an_accelerated_model_declares_its_limits_on_penalties(feature):
    assert not works(ps.LogNormal, (feature, "penalty"))
    assert not is_declared(ps.LogNormal, (feature, "penalty"))


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.parametrize("penalty", [ps.Adaptive(), ps.SCAD(), ps.MCP(), ps.Group()], ids=repr)
def test_every_model_takes_every_penalty_and_pickles(cls, penalty):
    found = model(cls, ()).fit_regularized(0.02, penalty=penalty)
    assert found.converged
    assert pickle.loads(pickle.dumps(found)).params.equals(found.params)
