"""A fit that omits columns is the fit without them."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS, simulated

import parasurv as ps
from parasurv import CoxPH, InputError, Weibull
from parasurv.runtime.errors import DataWarning

Y = "Surv(start, time, event) ~ "
FRAME = simulated(150).assign(total=lambda d: d.x0 - 3 * d.x1, flat=0.1, s=lambda d: d.id % 2)
OMITTED = ["flat", "total", "s"]
FULL, LEAN = Y + "flat + x0 + x1 + total + s + x2 + strata(s)", Y + "x0 + x1 + x2 + strata(s)"


def both(cls, data=FRAME, more="", **options):
    with pytest.warns(DataWarning, match="Omitted.*: 'flat', 'total', 's'\\."):
        full = cls.from_formula(FULL + more, data, weights="w", **options).fit()
    return full, cls.from_formula(LEAN + more, FRAME, weights="w", **options).fit()


@pytest.mark.parametrize("more", ["", " + cluster(id)"])
@pytest.mark.parametrize("cls", MODELS)
def test_estimates_criteria_and_predictions(cls, more, tmp_path):
    full, lean = both(cls, more=more)
    assert (full.params[OMITTED] == 0).all()
    assert full.conf_int().loc[OMITTED].isna().all(axis=None)
    assert_series_equal(full.params.drop(OMITTED), lean.params, rtol=1e-6)
    full.save(tmp_path / "fit")
    for result in (full, ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(full))):
        assert_series_equal(result.bse.dropna(), lean.bse, rtol=1e-6)
        for name in ("llf", "aic", "bic", "df_model", "df_resid"):
            assert_allclose(getattr(result, name), getattr(lean, name))
        assert_frame_equal(result.summary().tables[0], lean.summary().tables[0])
        if cls is not ps.AdditiveHazards:
            bands = (r.get_prediction(FRAME[:3], "cdf", times=1) for r in (result, lean))
            assert_allclose(*(band.summary_frame() for band in bands), 1e-5)
    text = " ".join(str(full.summary()).split())
    assert "total 0 (omitted)" in text
    assert "'flat', 'total', 's'" in text


@pytest.mark.parametrize(
    ("data", "options"),
    [(dd.from_pandas(FRAME, 3), {}), (FRAME, {"sparse": True}), (FRAME, {"ancillary": "x3"})],
)
def test_partitions_sparse_designs_and_ancillary_covariates(data, options):
    full, lean = both(Weibull, data, **options)
    assert_series_equal(full.bse.dropna(), lean.bse, rtol=1e-6)


def test_tests_pass_over_what_was_omitted():
    full, lean = both(CoxPH)
    assert_frame_equal(full.test_ph(), lean.test_ph())
    terms = full.wald_test_terms().table
    assert_frame_equal(terms.drop(OMITTED), lean.wald_test_terms().table)
    assert terms.loc[OMITTED, "df_constraint"].tolist() == [0, 0, 0]
    assert_allclose(full.t_test(np.eye(6)).pvalue, full.pvalues)
    assert np.isnan(full.t_test("total = 0").summary_frame().iloc[0, 1:]).all()
    assert_allclose(full.wald_test(np.eye(6)).pvalue, lean.wald_test(np.eye(3)).pvalue)
    with pytest.raises(InputError, match="nothing to test"):
        full.wald_test("total = 0")
    small = CoxPH.from_formula(Y + "x0 + strata(s)", FRAME, weights="w").fit()
    assert_allclose(full.compare_lr_test(small), lean.compare_lr_test(small))
    effects = [r.get_margeff("cdf", times=1).summary_frame() for r in (full, lean)]
    assert_frame_equal(effects[0].dropna(), effects[1])
    assert len(full.plot_coefficients(ax=Figure().subplots()).get_yticks()) == 3
    full.plot_residuals("schoenfeld", ax=Figure().subplots())


def test_a_start_for_an_omitted_column_is_ignored():
    model = CoxPH.from_formula(Y + "x0 + x1 + total", FRAME)
    with pytest.warns(DataWarning, match="total"):
        assert_allclose(model.fit([0.1, 0.2, 0.3]).params, model.fit().params, 1e-7)


def test_a_spline_that_spans_the_intercept_fits():
    with pytest.warns(DataWarning, match=r"cr\(x0, df=4\)\[3\]"):
        table = ps.compare([Weibull], Y + "cr(x0, df=4)", FRAME).table
    expected = ps.compare([Weibull], Y + "cr(x0, df=3, constraints='center')", FRAME).table
    assert_frame_equal(table, expected)


def test_refit_after_a_penalty_kept_two_equal_columns():
    data = FRAME.assign(twin=FRAME.x0)
    net = Weibull.from_formula(Y + "x0 + twin", data).fit_regularized(0.01, 0.5)
    with pytest.warns(DataWarning, match="'twin'"):
        assert net.refit().llf == pytest.approx(Weibull.from_formula(Y + "x0", data).fit().llf)
    with pytest.raises(InputError, match="collinear"):
        net.refit(collinear="raise")


def test_a_penalty_starts_as_if_there_were_no_unpenalised_fit():
    model = CoxPH.from_formula(Y + "x0 + twin + x1", FRAME.assign(twin=FRAME.x0))
    params = model.fit_regularized(0.01, 0.5, penalty=ps.Adaptive(), tol=1e-10).params
    assert params["x0"] == pytest.approx(params["twin"])  # From a ridge fit, so neither is lost.


@pytest.mark.parametrize("seed", range(5))
def test_the_omitted_columns_are_those_that_raise_no_rank(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(150, 5)) @ (rng.integers(-1, 2, (5, 9)) * (rng.random((5, 9)) < 0.5))
    ranks = [0] + [np.linalg.matrix_rank(x[:, : j + 1]) for j in range(9)]
    with pytest.warns(DataWarning, match="Omitted"):
        result = CoxPH(ps.Surv(FRAME.time, FRAME.event), x * 10.0 ** rng.integers(-6, 7, 9)).fit()
    assert result.bse.notna().tolist() == (np.diff(ranks) == 1).tolist()


def test_too_many_columns_point_to_the_id():
    data = FRAME[["start", "time", "event", "x0"]].assign(who=[f"P{i}" for i in range(150)])
    with pytest.warns(DataWarning, match="looks like an id"):
        model = Weibull.from_formula(Y + ".", data)
    with pytest.raises(InputError, match=r"only 150 rows.*'\. - who'"):
        model.fit()


def test_statsmodels_options_of_fit(capsys):
    model = Weibull.from_formula(LEAN, FRAME)
    assert_series_equal(model.fit(maxiter=35, disp=0).params, model.fit().params)
    assert not capsys.readouterr().out
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        assert not model.fit(maxiter=1, disp=True).converged
    assert "maxiter=1" in capsys.readouterr().out
    start = 0.9 * model.fit().params
    with pytest.warns(ConvergenceWarning):
        assert_allclose(model.fit(start, maxiter=0).params, start)
    for options in ({"maxiter": -1}, {"collinear": "keep"}):
        with pytest.raises(InputError, match=next(iter(options))):
            model.fit(**options)


def test_few_clusters_are_explained():
    with pytest.warns(DataWarning, match="only 3 clusters for 5 parameters"):
        result = Weibull.from_formula(Y + "x0 + x1 + x2 + cluster(g)", FRAME).fit()
    assert "only 3 clusters" in " ".join(result.summary().extra_txt)
    assert pd.notna(
        Weibull.from_formula(Y + "x0 + x1 + x2 + g + cluster(id)", FRAME).fit().bse
    ).all()
