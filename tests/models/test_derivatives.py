"""`loglike`, `score`, `score_obs` and `hessian` of the parametric families."""

from dataclasses import replace

import numpy as np
import pytest
from definitions import OPTIONS, Rows, differences, name_of, row_loglikes, rows
from numpy.testing import assert_allclose
from scipy import integrate, special
from support import ACCELERATED, PARAMETRIC, simulated

import parasurv as ps

POINTS = [
    (ps.Exponential, []),
    (ps.Weibull, [0.3]),
    (ps.Gompertz, [0.5]),
    (ps.Gompertz, [0.0]),
    (ps.Gompertz, [-0.8]),
    (ps.PiecewiseExponential, [0.4, -0.3]),
    (ps.RoystonParmar, [1.4, 0.05, -0.03]),
    (ps.WeibullAFT, [-0.2]),
    (ps.LogNormal, [-0.2]),
    (ps.LogLogistic, [-0.4]),
    (ps.GeneralizedGamma, [-0.2, 1.7]),
    (ps.GeneralizedGamma, [-0.2, 0.2]),
    (ps.GeneralizedGamma, [0.1, -0.6]),
]
EXTRAS = dict(POINTS)


def assert_derivatives(model, params, step=1e-4, rtol=1e-6):
    score, hessian = model.score(params), model.hessian(params)
    assert_allclose(score, differences(model.loglike, params, step), rtol, 1e-7 * abs(score).max())
    assert_allclose(
        hessian, differences(model.score, params, step), rtol, 1e-8 * abs(hessian).max()
    )
    assert_allclose(model.score_obs(params).sum(axis=0), score, 1e-9, 1e-9)


@pytest.mark.parametrize("kind", ["right", "entry", "left", "interval"])
@pytest.mark.parametrize(("family", "extras"), POINTS, ids=name_of)
def test_likelihood_and_derivatives_match_the_definition(family, extras, kind):
    data = rows(kind, n=50, p=2)
    model, params = data.model(family), np.r_[-0.2, 0.3, -0.2, extras]

    def definition(at):
        return row_loglikes(family, data, at[0] + data.x @ at[1:3] + data.offset, at[3:])

    assert model.loglike(params) == pytest.approx(definition(params).sum(), rel=1e-11)
    assert_allclose(model.score_obs(params), differences(definition, params), 1e-6, 1e-7)
    assert_derivatives(model, params)
    assert_allclose(model.information(params), -model.hessian(params))


@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_derivatives_without_an_intercept(family):
    data, extras = rows("entry", n=50, p=2), EXTRAS[family]
    model, params = data.model(family, add_intercept=False), np.r_[0.3, -0.2, extras]
    expected = row_loglikes(family, data, data.x @ params[:2] + data.offset, extras).sum()
    assert model.loglike(params) == pytest.approx(expected, rel=1e-11)
    assert_derivatives(model, params)


@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_each_stratum_has_its_own_intercept_and_shape(family):
    frame, options = simulated(150), OPTIONS.get(family, {})
    formula = "Surv(start, time, event) ~ x0 + x1 + offset(o)"
    model = family.from_formula(formula + " + strata(g)", frame, weights="w", **options)
    result, total = model.fit(), 0.0
    for level, part in frame.groupby("g"):
        own = {
            name.removesuffix(f"[{level}]"): value
            for name, value in result.params.items()
            if name.endswith(f"[{level}]") or name in ("x0", "x1")
        }
        total += family.from_formula(formula, part, weights="w", **options).loglike(own)
    assert result.llf == pytest.approx(total, rel=1e-12)
    assert_allclose(model.score(result.params), 0, atol=1e-7)
    assert_allclose(result.cov_params(), np.linalg.inv(-model.hessian(result.params)), 1e-5, 1e-9)
    assert_derivatives(model, 0.98 * result.params.to_numpy())


@pytest.mark.parametrize("q", [0.0, 1e-9, -1e-4, 0.25, -0.25])
def test_generalised_gamma_is_smooth_where_its_formula_changes(q):
    model = rows("interval", n=40, p=1).model(ps.GeneralizedGamma)
    assert_derivatives(model, np.array([-0.2, 0.3, -0.1, q]))


def some_rows(lower, upper, start=0.0):
    """Give the rows, and an event at time 1 so that there is something to fit."""
    start, lower, upper = np.broadcast_arrays(start, lower, upper)
    start, lower, upper = np.append(start, 0.0), np.append(lower, 1.0), np.append(upper, 1.0)
    n = len(lower)
    return Rows(np.empty((n, 0)), start, lower, upper, np.ones(n), np.zeros(n))


def log_noise(family, z, q):
    if family is ps.LogNormal:
        return -z * z / 2 - np.log(2 * np.pi) / 2
    if family is ps.LogLogistic:
        return -np.logaddexp(0, z) - np.logaddexp(0, -z)
    k = q**-2
    return np.log(abs(q)) + k * np.log(k) - special.gammaln(k) + k * (q * z - np.exp(q * z))


@pytest.mark.parametrize(
    ("low", "high"), [(40, np.inf), (-np.inf, -40), (40, 40.5), (-41, -40), (-40, 40)]
)
@pytest.mark.parametrize(
    ("family", "q"),
    [(ps.LogNormal, 0), (ps.LogLogistic, 0), *((ps.GeneralizedGamma, q) for q in (0.05, -0.1))],
    ids=name_of,
)
def test_a_row_forty_deviations_out(family, q, low, high):
    model = some_rows(np.exp(low), np.exp(high)).model(family)
    params = np.array([0.0, 0.0, q][: 2 + (q != 0)])
    peak = np.clip(0, low, high)
    top, ends = log_noise(family, peak, q), np.clip([low, high], peak - 45, peak + 45)
    area, _ = integrate.quad(
        lambda z: np.exp(log_noise(family, z, q) - top), *ends, epsabs=0, epsrel=1e-11, limit=200
    )
    expected = top + np.log(area) + log_noise(family, 0.0, q)
    assert model.loglike(params) == pytest.approx(expected, rel=1e-10)
    assert_derivatives(model, params)


def test_weibull_tails():
    params = np.zeros(2)  # The unit exponential, whose event at time 1 adds -1.
    for family in (ps.Weibull, ps.WeibullAFT):
        for lower, upper, expected in ((0, 1e-200, np.log(1e-200)), (1e17, 2e17, -1e17)):
            model = some_rows(lower, upper).model(family)
            assert model.loglike(params) == pytest.approx(expected - 1, rel=1e-12)
            assert_derivatives(model, params)


@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_a_narrow_interval_is_the_density_times_its_width(family):
    times, params = np.array([0.1, 0.5, 2.0]), np.r_[-0.2, EXTRAS[family]]
    upper = times * (1 + 1e-13)
    narrow, exact = some_rows(times, upper).model(family), some_rows(times, times).model(family)
    expected = exact.loglike(params) + np.log(upper - times).sum()
    assert narrow.loglike(params) == pytest.approx(expected, abs=1e-9)
    assert_allclose(narrow.score(params), exact.score(params), 1e-8, 1e-9)
    assert_allclose(narrow.hessian(params), exact.hessian(params), 1e-7, 1e-8)


@pytest.mark.parametrize("family", ACCELERATED[1:3], ids=name_of)
def test_entry_far_in_the_tail(family):
    data = some_rows(np.exp(40.1), np.inf, start=np.exp(40))
    expected = row_loglikes(family, data, np.zeros(2), [0.0]).sum()
    assert data.model(family).loglike([0.0, 0.0]) == pytest.approx(expected, rel=1e-11)
    assert_derivatives(data.model(family), np.zeros(2))


def test_rows_without_weight_have_no_score():
    data = rows(n=30)
    data = replace(data, weights=data.weights * (np.arange(30) % 3 > 0))
    scores = data.model(ps.Weibull).score_obs(np.zeros(5))
    assert (scores[::3] == 0).all() and scores[1::3].all()


@pytest.mark.parametrize("method", ["loglike", "score", "hessian", "score_obs"])
def test_bad_parameters_are_refused(method):
    data = rows(n=30)
    call = getattr(data.model(ps.Weibull), method)
    with pytest.raises(ValueError, match="5 finite values"):
        call([0.0, 0.0])
    with pytest.raises(ValueError, match="missing value"):
        call([np.nan] * 5)
    with pytest.raises(ValueError, match="no likelihood"):
        getattr(data.model(ps.AdditiveHazards), method)(np.zeros(3))


@pytest.mark.parametrize(
    ("family", "extras"), [(ps.Weibull, [1000]), (ps.RoystonParmar, [-1, 0, 0])], ids=name_of
)
def test_parameters_without_a_likelihood(family, extras):
    model, params = rows(n=30, p=1).model(family), [0, 0, *extras]
    assert model.loglike(params) == -np.inf
    for derivative in (model.score, model.hessian, model.score_obs):
        assert np.isnan(derivative(params)).all()
