"""A row of weight zero changes no estimate, error, test or score."""

import numpy as np
import pandas as pd
import pytest
from definitions import name_of
from numpy.testing import assert_allclose
from support import ACCELERATED, MODELS, simulated

import parasurv as ps

pytestmark = pytest.mark.filterwarnings("ignore:which=.* reaches past the last observed time")

each_model = pytest.mark.parametrize("family", MODELS, ids=name_of)


def with_ghosts(seed):
    """Give some rows, and the same among rows of no weight, a few of which are extreme."""
    rng = np.random.default_rng(seed)
    real, ghosts = simulated(120, seed=seed), simulated(40, seed=seed + 100).assign(w=0)
    real["time"] = np.ceil(real["time"] * 20) / 20 + 1e-6 * (real.index % 2)
    ghosts.loc[:2, "time"] = 1e9, 1e-9, 30
    ghosts.loc[3:4, "x0"] = 1e6, -1e6
    ghosts.loc[5, "o"] = 900
    ghosts = ghosts.assign(start=ghosts["start"] * (ghosts.index > 2), id=ghosts["id"] * 5)
    places = np.r_[np.arange(120), rng.uniform(-1, 120, 40)]
    return real, pd.concat([real, ghosts.set_axis(range(120, 160))]).iloc[np.argsort(places)]


def inference(model, rows):
    found = {"univariate": model.fit_univariate()}
    for name, options in {
        "plain": {},
        "robust": {"cov_type": "HC0", "cov_kwds": {"use_correction": True}},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": "id", "use_correction": True}},
    }.items():
        fit = model.fit(**options)
        found[name] = fit.cov_params()
        found[name, "t"] = fit.t_test("x1 = 0", use_t=True).pvalue
        if not isinstance(model, ps.AdditiveHazards):
            found[name, "band"] = fit.get_prediction(rows, "cdf", times=0.7).summary_frame()
    found["fit"] = [*fit.params, fit.llf, fit.llnull, fit.aic, fit.bic, fit.concordance]
    found["residuals"] = fit.resid_martingale[rows.index]
    found["curves"] = fit.predict(rows, "rmst", times=[0.5, 50], given=0.2)
    if not isinstance(model, ps.AdditiveHazards):
        effects = fit.get_margeff("survival", times=0.7)
        found["effects"] = effects.margeff, effects.margeff_se
    if isinstance(model, ps.CoxPH):
        found |= {"test_ph": fit.test_ph(), "schoenfeld": fit.resid_schoenfeld}
    return found


@each_model
@pytest.mark.parametrize(
    ("seed", "formula"),
    [
        (0, "Surv(time, event) ~ x0 + x1 + g + offset(o)"),
        (1, "Surv(start, time, event) ~ x0 + x1 + strata(x2 > 0)"),
    ],
)
def test_estimates_errors_and_tests(family, seed, formula):
    real, haunted = with_ghosts(seed)
    expected, found = (
        inference(family.from_formula(formula, data, weights="w"), real.head(3))
        for data in (real, haunted)
    )
    for name, values in expected.items():
        assert_allclose(found[name], values, 1e-6, 1e-9, err_msg=str(name))


@each_model
@pytest.mark.parametrize(
    "options",
    [{}, {"scoring": "concordance", "groups": "id"}, {"scoring": "brier", "penalty": ps.SCAD()}],
    ids=str,
)
def test_cross_validated_scores(family, options):
    formula = "Surv(time, event) ~ x0 + x1 + x2" + " + strata(x3 > 0)" * (family not in ACCELERATED)
    expected, found = (
        family.from_formula(formula, data, weights="w").fit_cv(
            folds=3, n_alphas=3, tol=1e-9, progress=False, **options
        )
        for data in with_ghosts(2)
    )
    assert_allclose(found.scores, expected.scores, 1e-6)


def test_a_fold_without_weight_is_left_out():
    expected, found = (
        ps.Weibull.from_formula("Surv(time, event) ~ x0 + x1", data, weights="w").fit_cv(
            folds=np.where(data["w"] > 0, data.index % 3, 3), n_alphas=3, tol=1e-9
        )
        for data in with_ghosts(2)
    )
    assert_allclose(found.scores, expected.scores, 1e-6)


def test_the_count_of_rows_keeps_them_but_the_limit_on_columns_does_not():
    data = simulated(30, 8).assign(w=np.arange(30) < 8)
    model = ps.Weibull(ps.Surv(data["time"]), data.filter(like="x"), weights=data["w"])
    path = model.fit_path(n_alphas=2)
    assert path[0].nobs == 30
    assert path.alphas[1] / path.alphas[0] == pytest.approx(0.05)
    with pytest.raises(ValueError, match="8 covariates but only 8 rows"):
        model.fit()
