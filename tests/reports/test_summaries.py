"""Tests of coefficients, and the tables that report a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from support import simulated

import parasurv as ps

DATA = simulated(150)
FORMULA = "Surv(time, event) ~ x0 + g"


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH, ps.AdditiveHazards])
def test_wald_tests(family):
    fit, levels = family.from_formula(FORMULA, DATA).fit(), ["g[T.b]", "g[T.c]"]
    assert_allclose(fit.t_test("x0 = 1").tvalue, (fit.params["x0"] - 1) / fit.bse["x0"])
    joint = fit.params[levels] @ np.linalg.solve(fit.cov_params(column=levels), fit.params[levels])
    assert_allclose(fit.wald_test("g[T.b] = 0, g[T.c] = 0").statistic, joint)
    assert_allclose(
        fit.wald_test_terms().table.loc["g", ["statistic", "df_constraint"]], [joint, 2]
    )
    with pytest.raises(ValueError, match="names in params"):
        fit.t_test("x9 = 0")


def test_likelihood_ratio():
    big, small = (f.from_formula(FORMULA, DATA).fit() for f in (ps.Weibull, ps.Exponential))
    assert_allclose(big.compare_lr_test(small)[::2], [2 * (big.llf - small.llf), 1])
    with pytest.raises(ValueError, match="Swap"):
        small.compare_lr_test(big)
    with pytest.raises(ValueError, match="rows"):
        big.compare_lr_test(ps.Exponential.from_formula(FORMULA, DATA[1:]).fit())


def test_summary_reports_the_fit():
    model = ps.Weibull.from_formula(FORMULA, DATA)
    fit, robust = model.fit(), str(model.fit(cov_type="HC0").summary())
    shape, ratio = np.exp(fit.params[["log(shape)", "x0"]])
    for text in (fit.summary().as_text(), fit.summary().as_html(), fit.summary().as_latex()):
        for part in (f"{fit.llf:.2f}", f"{fit.bic:.2f}", f"{ratio:.3f}", f"Shape: {shape:.4g}"):
            assert part in text
        assert "LR test, 3 df" in text
    assert "Wald test, 3 df" in robust
    assert "LR test" not in robust


def test_names_are_escaped():
    fit = ps.Weibull(ps.Surv(DATA["time"]), DATA[["x0"]].set_axis(["a_b<5%&"], axis=1)).fit()
    assert "a_b&lt;5%&amp;" in fit.summary().as_html()
    assert r"a\_b\textless{}5\%\&" in fit.summary().as_latex()


def test_summary_col_sets_families_side_by_side():
    fits = [f.from_formula(FORMULA, DATA).fit() for f in (ps.Weibull, ps.LogNormal, ps.CoxPH)]
    summary = summary_col(fits, model_names=["PH", "AFT", "Cox"])
    table = summary.tables[0]
    assert list(table.loc["x0"]) == [f"{fit.params['x0']:.4f}" for fit in fits]
    assert list(table.loc["Log-likelihood"]) == [f"{fit.llf:.2f}" for fit in fits]
    assert list(table.loc["N"]) == ["150"] * 3
    assert "Events" in summary.as_latex()


def test_wide_summaries_stay_short():
    exog = np.random.default_rng(0).normal(size=(40, 10_000))
    path = ps.Exponential(ps.Surv(DATA["time"][:40]), exog).fit_path(L1_wt=0.01, n_alphas=3)
    assert path.df[-1] > 100
    assert max(len(str(r.summary()).splitlines()) for r in (path, path[-1])) < 50


def test_parametric_residuals():
    data = DATA.set_axis(DATA.index[::-1] + 7)
    fit = ps.Weibull.from_formula("Surv(start, time, event) ~ x0", data).fit()
    level, slope, shape = *fit.params[:2], np.exp(fit.params["log(shape)"])
    expected = np.exp(level + slope * data["x0"]) * (data["time"] ** shape - data["start"] ** shape)
    assert fit.resid_deviance.index.equals(data.index)
    assert_allclose(fit.resid_coxsnell, expected)
    assert_allclose(fit.resid_martingale, data["event"] - expected)
    with pytest.raises(NotImplementedError, match="CoxPH"):
        fit.test_ph()
