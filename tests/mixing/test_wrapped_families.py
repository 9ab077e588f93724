"""Every family under every wrapper, against finite differences and the shared checks."""

import contract
import numpy as np
import pytest
from definitions import OPTIONS, differences, name_of, rows
from numpy.testing import assert_allclose
from support import PARAMETRIC, heterogeneous

import parasurv as ps

WRAPPERS = {
    "gamma": ({"frailty": "gamma"}, [-0.5]),
    "invgauss": ({"frailty": "invgauss"}, [0.2]),
    "points": ({"frailty": ps.MassPoints(3)}, [0.5, 1.4, 0.3, -0.6]),
    "cure": ({"cure": True}, [-1.0]),
    "both": ({"frailty": "gamma", "cure": True}, [-0.5, -1.0]),
}


def assert_derivatives(model, params):
    score, hessian = model.score(params), model.hessian(params)
    assert_allclose(score, differences(model.loglike, params), 1e-6, 1e-7 * abs(score).max())
    assert_allclose(hessian, differences(model.score, params), 1e-6, 1e-8 * abs(hessian).max())
    assert_allclose(model.score_obs(params).sum(axis=0), score, 1e-9, 1e-9)


def plain_params(data, family):
    return data.model(family).fit().params.to_numpy()


@pytest.mark.parametrize("kind", ["entry", "interval"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_the_likelihood_is_the_laws_and_has_its_derivatives(family, wrapper, kind):
    data, (options, values) = rows(kind, n=60, p=2), WRAPPERS[wrapper]
    model, params = data.model(family, **options), np.r_[plain_params(data, family), values]
    named = dict(zip(model.data.param_names, params))
    chosen = family.from_params(named, frailty=options.get("frailty"), **OPTIONS.get(family, {}))
    lifetimes = chosen.get_distribution(data.x, offset=data.offset)
    within = lifetimes.sf(data.lower) - np.where(data.upper < np.inf, lifetimes.sf(data.upper), 0)
    chances = np.where(data.event, lifetimes.pdf(data.lower), within) / lifetimes.sf(data.start)
    assert model.loglike(params) == pytest.approx(data.weights @ np.log(chances), rel=1e-10)
    assert_derivatives(model, params)


@pytest.mark.parametrize("wrapper", ["gamma", "invgauss", "points"])
@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_groups_of_one_row_share_nothing_and_larger_ones_have_derivatives(family, wrapper):
    (options, values), data = WRAPPERS[wrapper], rows("right", n=60, p=2)
    params = np.r_[plain_params(data, family), values]
    alone, shared = (data.model(family, **options, shared=ids) for ids in (None, np.arange(60)))
    assert shared.loglike(params) == pytest.approx(alone.loglike(params), rel=1e-12)
    assert_allclose(shared.hessian(params), alone.hessian(params), 1e-6, 1e-7)
    data = rows("entry", n=60, p=2)
    data.weights[:] = 1 + np.arange(60) % 7 / 3
    assert_derivatives(data.model(family, **options, shared=np.arange(60) % 7), params)


@pytest.mark.parametrize("terms", ["", " + frailty(id)"])
@pytest.mark.parametrize("family", [ps.Weibull, ps.LogLogistic], ids=name_of)
@pytest.mark.filterwarnings("ignore:The first row of .* groups starts after time 0")
def test_derivatives_with_strata_and_covariates_everywhere(family, terms):
    options = {"ancillary": "x1", "frailty": "gamma", "cure": None if terms else "x0 + x2"}
    formula = "Surv(start, time, event) ~ x0 + offset(o) + strata(x3 > 0)" + terms
    model = family.from_formula(formula, heterogeneous(100), **options)
    assert_derivatives(model, np.random.default_rng(0).normal(0, 0.2, len(model.data.param_names)))


MODELS = {
    "gamma": (ps.Weibull, {"frailty": "gamma"}, {}),
    "invgauss": (ps.Exponential, {"frailty": "invgauss"}, {"shape": 1, "variance": 0.6}),
    "points": (
        ps.Weibull,
        {"frailty": ps.MassPoints(), "ancillary": "I(x2 > 0)"},
        {"points": True},
    ),
    "pieces": (ps.PiecewiseExponential, {"frailty": "gamma", "breaks": [0.3, 0.6]}, {}),
    "cure": (ps.LogLogistic, {"cure": "x0"}, {"variance": 0, "cure": 0.3}),
    "both": (ps.Weibull, {"frailty": "gamma", "cure": True}, {"variance": 0.7, "cure": 0.3}),
}


@pytest.fixture(params=MODELS)
def case(request):
    family, options, truth = MODELS[request.param]

    def build(response, terms, data, **more):
        return family.from_formula(f"Surv({response}) ~ {terms}", data, **options, **more)

    return build, contract.with_intervals(heterogeneous(1200, **truth))


@pytest.mark.parametrize("kind", contract.RESPONSES)
def test_fits(case, kind):
    contract.check_likelihood(*case, kind)


def test_predictions(case):
    contract.check_law(*case)


def test_intervals_and_marginal_effects(case):
    contract.check_intervals(*case)


def test_paths_and_folds(case):
    contract.check_penalties(*case)


def test_sparse_dask_files_and_pickles(case, tmp_path):
    contract.check_other_homes(*case, tmp_path)
