"""The routes that only large or ill-conditioned problems take, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import parasurv as ps
from parasurv.losses.design.dense import DenseDesign
from parasurv.losses.design.screening import CoarseColumns
from parasurv.solver.active import ActiveSet
from parasurv.solver.penalty import ElasticNet


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("n", "p"), [(60_001, 23), (9_000, 141), (50, 3)])
def test_blocked_products(n, p, order, dtype):
    rng = np.random.default_rng(0)
    x, rows = np.asarray(rng.normal(3, 2, (n, p)), order=order), rng.permutation(n)
    design, z = DenseDesign(x, rows, np.full(p, 3.0), np.full(p, 2.0)), (x[rows] - 3) / 2
    columns, weights = rng.permutation(p), rng.random(n) / n
    tol = 1e-13 if dtype is np.float64 else 2e-6
    for left, own in ((columns, weights), (columns[-5:], weights), (columns, weights - 0.1 / n)):
        expected = (z[:, left].T * own) @ z[:, columns]
        assert_allclose(design.gram(left, columns, own, dtype), expected, 0, tol)
    for count in (1, 7):
        vectors = (rng.normal(size=(count, n - 9)) / n).astype(dtype)
        assert_allclose(design.cross(columns, vectors, (9, n)), vectors @ z[9:, columns], 0, tol)


@pytest.mark.parametrize("n_strata", [1, 3])
@pytest.mark.parametrize("n_times", [2, 40, 10**6])
@pytest.mark.parametrize(
    ("family", "options"),
    [(ps.CoxPH, {}), (ps.CoxPH, {"ties": "breslow"}), (ps.AdditiveHazards, {})],
)
def test_nested_risk_sets_agree_with_the_general_scans(family, options, n_times, n_strata):
    """Entry before the first exit changes no risk set, but takes the route for delayed entry."""
    rng, n = np.random.default_rng(1), 50_000
    x = rng.normal(size=(n, 15))
    time = 1 + np.ceil(n_times * rng.random(n) ** np.exp(x[:, 0] / 2)) / n_times
    event, weights = rng.random(n) < 0.7, rng.integers(0, 4, n) * rng.uniform(0.5, 1, n)
    options = options | {"weights": weights, "strata": rng.integers(n_strata, size=n)}
    nested = family(ps.Surv(time - 1, event), x, **options).fit()
    general = family(ps.Surv(np.ones(n), time, event), x, **options).fit()
    assert_allclose(nested.params, general.params, 1e-6, 1e-9)
    assert_allclose(nested.cov_params(), general.cov_params(), 1e-6, 1e-12)


@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_the_active_set_follows_a_path_on_a_singular_matrix(ridge):
    rng = np.random.default_rng(2)
    z = rng.normal(size=(30, 80)) + 2 * rng.normal(size=(30, 1))
    matrix, linear, damping = z.T @ z / 30, z.T @ rng.normal(size=30) / 30, 1e-9
    l2, x = np.full(80, ridge), np.zeros(80)
    active, supports = ActiveSet(matrix, l2 + damping, np.arange(1)), []
    for alpha in np.geomspace(1, 1e-4, 25):
        net = ElasticNet(np.r_[0.0, np.full(79, alpha)], l2)
        assert active.minimise(matrix, net, damping, x, matrix @ x + damping * x - linear, 1e-10)
        assert net.violation(x, matrix @ x + damping * x - linear) < 1e-9
        supports.append(x != 0)
    assert (np.diff(np.array(supports, int), axis=0) < 0).any(), "no coordinate ever left"
    members, upper = active.members[: active.count], active.upper[: active.count, : active.count]
    block = matrix[np.ix_(members, members)] + (ridge + damping) * np.eye(active.count)
    assert_allclose(np.triu(upper).T @ np.triu(upper), block, 0, 1e-11)


def test_the_active_set_reports_an_indefinite_matrix():
    matrix, net = np.array([[1.0, 2.0], [2.0, 1.0]]), ElasticNet(np.full(2, 0.1), np.zeros(2))
    active = ActiveSet(matrix, np.zeros(2), np.arange(0))
    assert not active.minimise(matrix, net, 0.0, np.zeros(2), np.array([1.0, -1.0]), 1e-9)


@pytest.mark.parametrize("n", [77, 1500, 5001])
def test_rounded_columns_bound_their_error(n):
    rng = np.random.default_rng(3)
    values = rng.standard_t(1.5, (11, n))
    values[0] = 0.0
    coarse, columns = CoarseColumns(values), rng.permutation(11)
    # The worst vector for a column lies along its rounding error.
    worst = values[5] - coarse.codes[5, :n] * coarse.steps[5]
    for vector in (rng.normal(size=n), worst):
        products, errors = coarse.products(columns, vector)
        assert (np.abs(products - values[columns] @ vector) <= errors).all()
        assert (
            errors <= 0.2 * np.linalg.norm(values[columns], axis=1) * np.linalg.norm(vector) + 1e-50
        ).all()
