"""A sparse design gives the dense answer, and is never made dense."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import MODELS, simulated

import parasurv as ps
from parasurv import CoxPH, Surv, Weibull

FRAME = simulated(200, 6)
Y = Surv(FRAME.start, FRAME.time, FRAME.event)
X = FRAME.filter(like="x").to_numpy() * (np.random.default_rng(1).random((200, 6)) < 0.3)
X[:, 5] = 2000 + FRAME.x5  # A column without zeros, far from its origin.
TIGHT = {"tol": 1e-11}


def agree(a, b):
    assert_allclose(a, b, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("cls", MODELS)
def test_fits_paths_folds_and_predictions(cls):
    matrix = scipy.sparse.csr_array(X)
    dense, sparse = (cls(Y, x, weights=FRAME.w * (FRAME.id > 0)) for x in (X, matrix))
    assert scipy.sparse.issparse(sparse.exog)
    for cov_type in ("nonrobust", "HC0"):
        a, b = dense.fit(cov_type=cov_type), sparse.fit(cov_type=cov_type)
        agree(a.params, b.params)
        assert_allclose(a.bse, b.bse, rtol=1e-7)
    agree(a.resid_martingale, b.resid_martingale)
    agree(a.predict(X, "survival", times=[0.5, 1]), b.predict(matrix, "survival", times=[0.5, 1]))
    agree(*(model.fit_path(n_alphas=6, L1_wt=0.8, **TIGHT).params for model in (dense, sparse)))
    agree(
        *(
            m.fit_cv(n_alphas=3, folds=3, groups=FRAME.id, **TIGHT).scores["mean"]
            for m in (dense, sparse)
        )
    )


@pytest.mark.parametrize(
    "kind", ["csr_matrix", "csc_matrix", "csr_array", "csc_array", "coo_array"]
)
@pytest.mark.parametrize("dtype", [float, np.float32, int, bool])
def test_formats_are_read_and_left_alone(kind, dtype):
    values = (3 * X[:, :5]).astype(dtype)
    matrix = getattr(scipy.sparse, kind)(values)
    result = Weibull(Y, matrix).fit()
    agree(result.params, Weibull(Y, values).fit().params)
    agree(result.predict(matrix), result.predict(values))
    assert (matrix.toarray() == values).all()


@pytest.mark.parametrize("cls", [Weibull, CoxPH, ps.AdditiveHazards])
@pytest.mark.parametrize("penalty", [None, ps.Group(), ps.Adaptive(), ps.SCAD()])
def test_sparse_formulas(cls, penalty):
    formula = "Surv(time, event) ~ x0*C(id % 6) + x1 + strata(g)"
    dense, sparse = (cls.from_formula(formula, FRAME, sparse=s) for s in (False, True))
    a, b = (model.fit_regularized(0.03, penalty=penalty, **TIGHT) for model in (dense, sparse))
    agree(a.params, b.params)
    agree(a.predict(FRAME[:5]), b.predict(FRAME[:5]))
    agree(a.refit().params, b.refit().params)


def test_ones_constants_empty_columns_and_gaps():
    values = np.column_stack([X[:, :2], np.ones(200), np.full(200, 0.1), np.zeros(200)])
    values[3, 0] = np.nan
    dense, sparse = (
        Weibull(Y, x, missing="drop") for x in (values, scipy.sparse.csr_array(values))
    )
    a, b = dense.fit_regularized(0.01, **TIGHT), sparse.fit_regularized(0.01, **TIGHT)
    pd.testing.assert_series_equal(a.params, b.params, rtol=1e-8)
    assert (b.params[["x3", "x4"]] == 0).all()
    assert np.flatnonzero(b.predict(scipy.sparse.csr_array(values)).isna()).tolist() == [3]


def test_a_long_constant_column_is_known_as_constant():
    frame = simulated(100_000, 1)
    model = Weibull(
        Surv(frame.time, frame.event), scipy.sparse.csc_array(np.full((100_000, 1), 0.1))
    )
    with pytest.raises(ValueError, match="'x1' is constant"):
        model.fit(collinear="raise")


@pytest.mark.parametrize("cls", [Weibull, CoxPH])
def test_wide_working_sets(cls):
    """Beyond a few hundred columns the Hessian is applied, not formed."""
    frame = simulated(400)
    rng = np.random.default_rng(2)
    values = rng.normal(size=(400, 300)) * (rng.random((400, 300)) < 0.05)
    models = (
        cls(Surv(frame.time, frame.event), x) for x in (values, scipy.sparse.csc_array(values))
    )
    agree(*(model.fit_regularized(0.1, 0.02, **TIGHT).params for model in models))


@pytest.mark.parametrize("cls", [Weibull, CoxPH, ps.AdditiveHazards])
def test_nothing_the_size_of_the_dense_design_is_made(cls):
    frame = simulated(20_000)  # With its 4,000 levels, the dense design takes 640 MB.
    tracemalloc.start()
    try:
        model = cls.from_formula("Surv(time, event) ~ x0 + C(id)", frame, sparse=True)
        alphas = model.alpha_max() * np.array([0.5, 0.06])
        best = model.fit_cv(alphas=alphas, folds=2).best
        assert best.predict(frame).notna().all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6


@pytest.mark.parametrize("cls", [ps.Weibull, ps.CoxPH])
def test_many_bands_of_rows_cut_across_strata(cls):
    data = simulated(140_000, 2)
    formula = "Surv(time, event) ~ x0 + C(id % 4) + strata(g)"
    sparse, dense = (cls.from_formula(formula, data, sparse=s).fit() for s in (True, False))
    assert_allclose(sparse.params, dense.params, 0, 1e-8)
    assert_allclose(sparse.bse, dense.bse, 1e-8)
