"""Several models side by side."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold
from support import simulated

import parasurv as ps

DATA = simulated(150)
FORMULA = "Surv(time, event) ~ x0 + x1"
CV = {"folds": 3, "n_alphas": 4}


def test_best_has_the_lowest_aic():
    found = ps.compare([ps.Exponential, ps.Weibull, (ps.RoystonParmar, {"df": 4})], FORMULA, DATA)
    alone = ps.Weibull.from_formula(FORMULA, DATA).fit()
    assert list(found.table.index) == ["Exponential", "Weibull", "RoystonParmar(df=4)"]
    assert list(found.table["n_params"]) == [3, 4, 7]
    assert found.best.aic == found.table["aic"].min() == alone.aic
    table = found.predict(DATA[:3], "survival", times=[0.5, 1])
    assert_allclose(table["Weibull"], alone.predict(DATA[:3], "survival", times=[0.5, 1]))
    medians = found.predict(DATA, "median", average=True)
    assert medians["Weibull"] == alone.predict(DATA, "median", average=True)


@pytest.mark.parametrize(("scoring", "pick"), [("deviance", np.argmin), ("concordance", np.argmax)])
def test_cv_equals_separate_runs(scoring, pick):
    families, cv = [ps.Exponential, ps.LogNormal], CV | {"scoring": scoring, "L1_wt": [0.5, 1]}
    found = ps.compare(families, FORMULA, DATA, cv=cv, weights="w")
    runs = [f.from_formula(FORMULA, DATA, weights="w").fit_cv(**cv) for f in families]
    scores = [run.scores["mean"][pick(run.scores["mean"])] for run in runs]
    assert_allclose(found.table["score"], scores)
    assert_allclose(found.best.params, runs[pick(scores)].best.params)


@pytest.mark.parametrize(
    "options",
    [
        {"rng": None},
        {"rng": np.random.default_rng(0)},
        {"folds": KFold(3, shuffle=True, random_state=np.random.RandomState(0))},
    ],
)
def test_all_models_get_the_same_folds(options):
    found = ps.compare([ps.Weibull, ps.WeibullAFT], FORMULA, DATA, cv=CV | options)
    assert_allclose(*found.table["score"], 1e-6)


def test_one_formulas_clusters_shape_the_folds_of_all():
    formulas = [FORMULA, FORMULA + " + cluster(id)"]
    found = ps.compare(ps.Weibull, formulas, DATA, cv=CV)
    alone = ps.Weibull.from_formula(formulas[1], DATA).fit_cv(**CV)
    assert_allclose(found.table["score"], alone.scores["mean"].min())


def test_several_outcomes():
    found = ps.compare(ps.Weibull, [FORMULA, "Surv(time, 1 - event) ~ x0"], DATA)
    assert list(found.table["n_events"]) == [DATA["event"].sum(), 150 - DATA["event"].sum()]
    assert found.predict(DATA[:2], "median").shape == (2, 2)
    with pytest.raises(ValueError, match="different outcomes"):
        _ = found.best


def test_incomparable_fits_have_no_best():
    gappy = DATA.assign(x2=DATA["x2"].mask(DATA.index < 5))
    within = [FORMULA, FORMULA + " + strata(g)"]
    for found, message in [
        (ps.compare([ps.Weibull, ps.CoxPH], FORMULA, DATA), "partial likelihood"),
        (ps.compare([ps.Weibull, ps.CoxPH], FORMULA, DATA, cv=CV), "partial likelihood"),
        (ps.compare([ps.Weibull, ps.AdditiveHazards], FORMULA, DATA), "no likelihood"),
        (ps.compare(ps.Weibull, [FORMULA, FORMULA + " + x2"], gappy), "150 and 145 rows"),
        (ps.compare(ps.CoxPH, within, DATA), "strata"),
        (ps.compare(ps.AdditiveHazards, within, DATA, cv=CV), "strata"),
        (ps.compare(ps.CoxPH, within, DATA, cv=CV | {"scoring": "concordance"}), "strata"),
    ]:
        with pytest.raises(ValueError, match=message):
            _ = found.best


def test_brier_ranks_any_models_of_the_same_rows():
    found = ps.compare([ps.Weibull, ps.CoxPH], FORMULA, DATA, cv=CV | {"scoring": "brier"})
    assert type(found.best.model).__name__ == found.table["score"].idxmin()


def test_formulas_see_the_callers_names():
    extra = DATA["x2"].to_numpy()  # noqa: F841 (the formula reads it)
    assert "extra" in ps.compare([ps.Weibull], FORMULA + " + extra", DATA).best.params


@pytest.mark.parametrize(
    ("models", "formula", "cv", "message"),
    [
        (["Weibull"], FORMULA, None, "model classes"),
        ([], FORMULA, None, "0 models"),
        ([ps.Weibull] * 2, [FORMULA] * 3, None, "2 models and 3 formulas"),
        ([ps.Weibull], FORMULA, 5, "cv must be a dict"),
    ],
)
def test_bad_input(models, formula, cv, message):
    with pytest.raises(ValueError, match=message):
        ps.compare(models, formula, DATA, cv=cv)


def test_a_lazy_frame_is_refused_for_prediction():
    dd = pytest.importorskip("dask.dataframe")
    lung = ps.datasets.load("lung")
    both = ps.compare([ps.Weibull, ps.LogNormal], "Surv(time, status) ~ age", lung)
    with pytest.raises(NotImplementedError, match="rows in memory"):
        both.predict(dd.from_pandas(lung, 2), "median")
