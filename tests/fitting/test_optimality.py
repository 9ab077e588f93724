"""Penalised fits against optimality conditions that use nothing of the package."""

import numpy as np
import pytest
import scipy.sparse
from definitions import cox, differences, lin_ying, name_of, row_loglikes, rows
from numpy.testing import assert_allclose
from support import ACCELERATED, MODELS, PARAMETRIC

import parasurv as ps


class Objective:
    """A model's loss per unit of weight, as a function of the penalised coefficients b."""

    def __init__(self, family, data, standardize=True):
        self.family, self.data, self.p = family, data, data.x.shape[1]
        self.share = data.weights / data.weights.sum()
        self.centred = data.x - self.share @ data.x
        self.sd = np.sqrt(self.share @ self.centred**2)
        self.unit = self.sd if standardize else np.ones(self.p)
        if family is ps.AdditiveHazards:
            self.big_d, self.d, _, _ = lin_ying(data, np.zeros(self.p))

    def sigma(self, params):
        return np.exp(params["log(scale)"]) if self.family in ACCELERATED else 1.0

    def b(self, params):
        return params.filter(regex=r"^x\d").to_numpy() * self.unit / self.sigma(params)

    def by_eta(self, params):
        """Give the rows' log-likelihoods as a function of a shift in η and of the extras."""
        values = params.to_numpy()
        linear, extras = values[0] + self.data.x @ values[1 : self.p + 1], values[self.p + 1 :]

        def loglikes(change):
            # With b held still, the coefficients of an accelerated model grow with σ.
            growth = np.exp(change[1]) if self.family in ACCELERATED else 1.0
            eta = linear * growth + self.data.offset + change[0] * self.sigma(params)
            return row_loglikes(self.family, self.data, eta, extras + change[1:])

        return loglikes, np.zeros(1 + len(extras))

    def gradient(self, params):
        """Give the gradient by b, and by the parameters that are never penalised."""
        total, beta = self.data.weights.sum(), params.to_numpy()
        if self.family is ps.AdditiveHazards:
            return (self.big_d @ beta - self.d) / total / self.unit, np.zeros(1)
        if self.family is ps.CoxPH:
            return -cox(self.data, beta)[1].sum(axis=0) / total / self.unit, np.zeros(1)
        slopes = -differences(*self.by_eta(params)) / total
        return slopes[:, 0] @ self.centred / self.unit, slopes.sum(axis=0)

    def mean_curvature(self, null):
        total = self.data.weights.sum()
        if self.family is ps.AdditiveHazards:
            diagonal = self.big_d.diagonal()
        elif self.family is ps.CoxPH:
            diagonal = -cox(self.data, np.zeros(self.p))[2].diagonal()
        else:
            loglikes, zero = self.by_eta(null)
            step = 1e-3 * np.eye(len(zero))[0]
            bend = (2 * loglikes(zero) - loglikes(step) - loglikes(-step)) / 1e-6
            diagonal = bend @ self.centred**2
        return np.mean(diagonal / total / self.unit**2)

    def violation(self, params, l1, l2):
        """Give the largest violation, per standard deviation, for the given penalty weights."""
        b, (gradient, free) = self.b(params), self.gradient(params)
        l1, l2 = np.broadcast_to(l1, b.shape), np.broadcast_to(l2, b.shape)
        excess, on = np.abs(gradient) - l1, b != 0
        excess[on] = np.abs(gradient[on] + l1[on] * np.sign(b[on]) + l2[on] * b[on])
        return max((excess * self.unit / self.sd).max(), np.abs(free).max())

    def group_violation(self, params, groups, l1, l2):
        b, (gradient, free) = self.b(params), self.gradient(params)
        worst, z = np.abs(free).max(), self.centred / self.sd
        for label in np.unique(groups):
            own = groups == label
            root = np.linalg.cholesky((z[:, own].T * self.share) @ z[:, own])
            c, slope = root.T @ b[own], np.linalg.solve(root, gradient[own])
            level, size = l1 * np.sqrt(own.sum()), np.linalg.norm(c)
            if size:
                assert b[own].all()
                worst = max(worst, np.linalg.norm(slope + (level / size + l2) * c))
            else:
                worst = max(worst, np.linalg.norm(slope) - level)
        return worst


# The solver is asked for 1e-8, and the finite differences are good to about the same.
TOL, BOUND = 1e-8, 2e-7
SHORT = {"n_alphas": 5, "alpha_min_ratio": 0.03, "tol": TOL}


def pose(family, standardize=True, kind=None, n=120, p=6):
    data = rows(kind or ("entry" if family in PARAMETRIC else "tied"), n, p, seed=3)
    return data.model(family), Objective(family, data, standardize)


def scad(x, level, a=3.7):
    return np.where(x <= level, 1.0, np.maximum(a * level - x, 0) / ((a - 1) * level))


def mcp(x, level, a=3):
    return np.maximum(1 - x / (a * level), 0)


@pytest.mark.parametrize(("L1_wt", "standardize"), [(1.0, True), (0.4, False), (0.0, True)])
@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_elastic_net_paths(family, L1_wt, standardize):
    model, objective = pose(family, standardize)
    factors = np.array([1, 2, 0, 0.5, np.inf, 1])
    path = model.fit_path(L1_wt=L1_wt, penalty_factor=factors, standardize=standardize, **SHORT)
    assert len(path) == 5 and path.kkt.max() <= TOL
    assert not path.params["x4"].any() and path.params["x2"].all()
    for fit in path:
        f = fit.alpha * np.where(np.isinf(factors), 0, factors)
        l1 = np.where(np.isinf(factors), np.inf, L1_wt * f)
        assert objective.violation(fit.params, l1, (1 - L1_wt) * f) < BOUND


@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_paths_on_intervals(family):
    model, objective = pose(family, kind="interval")
    path = model.fit_path(**SHORT)
    assert len(path) == 5
    assert max(objective.violation(fit.params, fit.alpha, 0) for fit in path) < BOUND


CONVEX = [family for family in MODELS if family is not ps.GeneralizedGamma]


@pytest.mark.parametrize("family", CONVEX, ids=name_of)
def test_more_columns_than_rows(family):
    model, objective = pose(family, kind="right", n=50, p=110)
    path = model.fit_path(L1_wt=0.9, n_alphas=4, tol=TOL)
    assert len(path) == 4 and path.alphas[-1] == pytest.approx(0.05 * path.alphas[0])
    cold = model.fit_regularized(path.alphas[-1], 0.9, tol=TOL)
    assert cold.selected == path[-1].selected
    for fit in [*path, cold, model.fit_regularized(0.5, 0.0, tol=TOL)]:
        l1, l2 = fit.alpha * fit.L1_wt, fit.alpha * (1 - fit.L1_wt)
        assert objective.violation(fit.params, l1, l2) < BOUND


@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_a_vector_of_alphas(family):
    model, objective = pose(family)
    alpha = np.array([0.1, 0.0, 0.02, 0.3, 0.01, 0.05])
    fit = model.fit_regularized(alpha, 0.7, tol=TOL)
    assert objective.violation(fit.params, 0.7 * alpha, 0.3 * alpha) < BOUND
    named = model.fit_regularized({f"x{j}": alpha[j] for j in range(6)[::-1]}, 0.7, tol=TOL)
    assert_allclose(named.params, fit.params, 1e-12)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_adaptive_paths(family, standardize):
    model, objective = pose(family, standardize)
    weights = np.abs(objective.b(model.fit().params)) ** -0.5
    path = model.fit_path(L1_wt=0.8, penalty=ps.Adaptive(0.5), standardize=standardize, **SHORT)
    assert len(path) == 5
    for fit in path:
        assert objective.violation(fit.params, 0.8 * fit.alpha * weights, 0.2 * fit.alpha) < BOUND


@pytest.mark.parametrize(("steps", "standardize"), [(1, True), (1, False), (None, True)])
@pytest.mark.parametrize(("penalty", "weight"), [(ps.SCAD, scad), (ps.MCP, mcp)], ids=name_of)
@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_concave_paths(family, penalty, weight, steps, standardize):
    model, objective = pose(family, standardize)
    path = model.fit_path(L1_wt=0.9, penalty=penalty(steps=steps), standardize=standardize, **SHORT)
    assert len(path) == 5 and path.df[0] == 0
    c, first = objective.mean_curvature(path[0].params), model.fit().params
    for fit in path:
        level = 0.9 * fit.alpha
        weights = weight(c * np.abs(objective.b(first if steps else fit.params)), level)
        assert objective.violation(fit.params, level * weights, 0.1 * fit.alpha) < BOUND


@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_group_paths(family):
    model, objective = pose(family)
    groups = np.array([0, 1, 0, 2, 1, 1])
    path = model.fit_path(L1_wt=0.8, penalty=ps.Group(groups), **SHORT)
    assert len(path) == 5
    for fit in path:
        l1, l2 = 0.8 * fit.alpha, 0.2 * fit.alpha
        assert objective.group_violation(fit.params, groups, l1, l2) < BOUND


@pytest.mark.parametrize("family", [ps.Weibull, ps.LogNormal, *MODELS[-2:]], ids=name_of)
def test_first_estimates_where_no_unpenalised_fit_exists(family):
    model, objective = pose(family, kind="right", n=50, p=70)
    top = model.alpha_max()
    c, alpha = objective.mean_curvature(model.fit_regularized(2 * top).params), 0.5 * top
    ridge, lasso = (
        np.abs(objective.b(model.fit_regularized(*args, tol=1e-11).params))
        for args in ((c, 0.0), (alpha, 1.0))
    )
    fit = model.fit_regularized(alpha, penalty=ps.SCAD(), tol=TOL)
    assert objective.violation(fit.params, alpha * scad(c * lasso, alpha), 0) < BOUND
    fit = model.fit_regularized(0.02 * top, penalty=ps.Adaptive(), tol=TOL)
    assert fit.selected and objective.violation(fit.params, fit.alpha / ridge, 0) < BOUND
    groups = np.arange(70) // 3
    fit = model.fit_regularized(0.2 * top, penalty=ps.Group(groups), tol=TOL)
    assert fit.selected and objective.group_violation(fit.params, groups, fit.alpha, 0) < BOUND


PENALTIES = {
    "lasso": None,
    "adaptive": ps.Adaptive(),
    "weights": ps.Adaptive(weights=[1, 2, 0.5, 1, np.inf, 3]),
    "SCAD": ps.SCAD(),
    "MCP": ps.MCP(init="univariate"),
    "two steps": ps.MCP(steps=2),
    "group": ps.Group([0, 1, 2, 0, 1, 1]),
}


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_alpha_max_is_where_the_first_column_enters(family, penalty):
    model, _ = pose(family)
    options = {"L1_wt": 0.7, "penalty": penalty, "penalty_factor": {"x2": 0}}
    top = model.alpha_max(**options)
    assert model.fit_regularized(top, **options).selected == ["x2"]
    assert len(model.fit_regularized(top * (1 - 1e-4), **options).selected) > 1
    path = model.fit_path(n_alphas=1, **options)
    assert path.alphas[0] == top and path.df[0] == 1


@pytest.mark.parametrize("sparse", [False, True])
def test_the_default_c_centres_the_columns_without_an_intercept(sparse):
    rng = np.random.default_rng(0)
    x = rng.normal(1, 2, (200, 3)) * (rng.random((200, 3)) < 0.8)
    time = rng.exponential(np.exp(-x @ [0.2, -0.05, 0.02]))
    exog = scipy.sparse.csc_array(x) if sparse else x
    model = ps.Exponential(ps.Surv(time), exog, add_intercept=False)
    # The null model has the hazard 1, so a row's curvature is its time.
    c = np.mean(time[:, None] * ((x - x.mean(axis=0)) / x.std(axis=0)) ** 2)
    default, given, other = (
        model.fit_regularized(0.2, penalty=ps.SCAD(c=value), tol=1e-10).params
        for value in (None, c, 1.1 * c)
    )
    assert_allclose(default, given, 0, 1e-9)
    assert np.abs(default - other).max() > 1e-4
