"""Wald tests read labels by name, and count clusters in their degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import simulated

import parasurv as ps

MODEL = ps.Weibull.from_formula("Surv(time, event) ~ x0 + x1", simulated(100))
FIT = MODEL.fit()
ROWS = pd.DataFrame({"x1": [1.0, 1.0], "x0": [0.0, -2.0]}, ["first", "second"])


@pytest.mark.parametrize(
    ("labelled", "text"),
    [
        (ROWS, "x1, x1 = 2 * x0"),
        (ROWS.assign(**{"log(shape)": 0, "Intercept": 0}), "x1, x1 = 2 * x0"),
        (ROWS.loc["second"], "x1 = 2 * x0"),
        ([ROWS.iloc[0], ROWS.iloc[1]], "x1, x1 = 2 * x0"),
        ((ROWS, pd.Series({"second": 3, "first": 1})), "x1 = 1, x1 - 2 * x0 = 3"),
        (pd.Series([0, 1, 0, 0]), "x0"),
        (pd.DataFrame([[0, 1, 0, 0]], columns=list("abcd")), "x0"),
    ],
)
def test_labelled_constraints(labelled, text):
    assert_allclose(FIT.t_test(labelled).tvalue, FIT.t_test(text).tvalue)
    assert_allclose(FIT.wald_test(labelled).pvalue, FIT.wald_test(text).pvalue)
    assert_allclose(FIT.f_test(labelled).pvalue, FIT.f_test(text).pvalue)


def test_labelled_covariances_and_combinations():
    backwards = FIT.cov_params().iloc[::-1, ::-1]
    assert_allclose(FIT.t_test("x0", cov_p=backwards).sd, FIT.bse["x0"])
    assert_allclose(FIT.wald_test("x0", cov_p=backwards).statistic, FIT.tvalues["x0"] ** 2)
    assert_allclose(FIT.cov_params(cov_p=backwards), FIT.cov_params())
    expected = ROWS @ FIT.cov_params(column=["x1", "x0"]) @ ROWS.T
    assert_allclose(FIT.cov_params(ROWS), expected)
    assert_allclose(FIT.cov_params(ROWS, other=ROWS.head(1)), expected[["first"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.t_test(pd.Series({"x0": 1, "x11": 1})), "'x11' .*Did you mean 'x1'"),
        (lambda: FIT.t_test(pd.Series([1, 2], ["x0", "x0"])), "'x0' is repeated"),
        (lambda: FIT.t_test(pd.DataFrame([{"x0": 1}, {"x1": 1}])), "fillna"),
        (lambda: FIT.t_test("x0", cov_p=FIT.cov_params(column=["x0"])), "a column for 'Intercept'"),
    ],
)
def test_labels_that_cannot_be_matched(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_clustered_tests_have_one_degree_of_freedom_less_than_clusters(tmp_path):
    MODEL.fit(cov_type="cluster", cov_kwds={"groups": np.arange(100) % 8}).save(tmp_path / "fit")
    fit = ps.load(tmp_path / "fit")
    test = fit.t_test("x1", use_t=True)
    assert_allclose(test.pvalue, 2 * stats.t.sf(abs(fit.tvalues["x1"]), 7))
    assert_allclose(np.diff(test.conf_int()), 2 * stats.t.isf(0.025, 7) * fit.bse["x1"])
    assert_allclose(
        fit.f_test("x0, x1").pvalue, stats.f.sf(fit.wald_test("x0, x1").statistic / 2, 2, 7)
    )
    assert FIT.t_test("x1", use_t=True).df_denom == FIT.df_resid == 96
