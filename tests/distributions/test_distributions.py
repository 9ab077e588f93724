"""Identities that every family's lifetimes must obey."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import parasurv as ps

BETA = {"Intercept": -0.3, "x": 0.5}
ROWS = pd.DataFrame({"x": [-1.0, 0.0, 1.5]})
ETA = -0.3 + 0.5 * ROWS["x"].to_numpy()
TIMES = np.array([0.05, 0.7, 2.5])[:, None]
PIECES = {"piece[1]": 0.8, "piece[2]": -0.4}
SPLINE = {"spline[1]": 1.6, "spline[2]": 0.1}
LAWS = {
    "exponential": ps.Exponential.from_params(BETA),
    "weibull rising": ps.Weibull.from_params(BETA, shape=2.0),
    "weibull falling": ps.Weibull.from_params(BETA, shape=0.6),
    "gompertz": ps.Gompertz.from_params(BETA, shape=0.5),
    "piecewise": ps.PiecewiseExponential.from_params(BETA | PIECES, breaks=[0.5, 1.0]),
    "spline": ps.RoystonParmar.from_params(BETA | SPLINE, knots=[0.2, 1.0, 3.0]),
    "weibull aft": ps.WeibullAFT.from_params(BETA, scale=0.7),
    "log-normal": ps.LogNormal.from_params(BETA, scale=0.7),
    "log-logistic": ps.LogLogistic.from_params(BETA, scale=0.4),
    "gamma Q > 0": ps.GeneralizedGamma.from_params(BETA, scale=0.7, Q=0.5),
    "gamma Q < 0": ps.GeneralizedGamma.from_params(BETA, scale=0.5, Q=-0.6),
    "gamma Q = 0": ps.GeneralizedGamma.from_params(BETA, scale=0.7, Q=0.0),
}
SCIPY = {
    "exponential": stats.expon(scale=np.exp(-ETA)),
    "weibull rising": stats.weibull_min(2.0, scale=np.exp(-ETA / 2)),
    "gompertz": stats.gompertz(np.exp(ETA) / 0.5, scale=2.0),
    "weibull aft": stats.weibull_min(1 / 0.7, scale=np.exp(ETA)),
    "log-normal": stats.lognorm(0.7, scale=np.exp(ETA)),
    "log-logistic": stats.fisk(2.5, scale=np.exp(ETA)),
    "gamma Q > 0": stats.gengamma(4.0, 0.5 / 0.7, scale=np.exp(ETA) * 0.25 ** (0.7 / 0.5)),
    "gamma Q = 0": stats.lognorm(0.7, scale=np.exp(ETA)),
}
every_law = pytest.mark.parametrize("name", LAWS)
with_and_without_given = pytest.mark.parametrize("given", [None, 0.8])


@pytest.mark.parametrize("name", SCIPY)
def test_agrees_with_scipy(name):
    ours, theirs = LAWS[name].get_distribution(ROWS), SCIPY[name]
    for method in ("sf", "cdf", "pdf"):
        assert_allclose(getattr(ours, method)(TIMES), getattr(theirs, method)(TIMES), 1e-8)
    assert_allclose(ours.ppf(0.3), theirs.ppf(0.3), 1e-9)
    assert_allclose(ours.mean(), theirs.mean(), 1e-7)


@every_law
@with_and_without_given
def test_curves_fit_together(name, given):
    law, step = LAWS[name].get_distribution(ROWS, given=given), 1e-6 * TIMES
    assert_allclose(law.hazard(TIMES) * law.sf(TIMES), law.pdf(TIMES), 1e-12)
    assert_allclose(law.sf(TIMES) + law.cdf(TIMES), 1, 1e-14)
    slope = (law.cumhazard(TIMES + step) - law.cumhazard(TIMES - step)) / (2 * step)
    assert_allclose(slope, law.hazard(TIMES), 1e-6)
    q = np.array([1e-9, 0.1, 0.5, 0.999])[:, None]
    assert_allclose(law.cdf(law.ppf(q)), np.tile(q, 3), 1e-8)
    assert_allclose(law.ppf([[0.0], [1.0]]), [[0.0] * 3, [np.inf] * 3])


@every_law
def test_given_conditions_each_row_on_its_own_time(name):
    given = np.array([0.0, 0.4, 1.3])
    whole, rest = (LAWS[name].get_distribution(ROWS, given=g) for g in (None, given))
    assert_allclose(rest.sf(TIMES), whole.sf(given + TIMES) / whole.sf(given), 1e-10)


@every_law
@with_and_without_given
def test_means_match_quadrature(name, given):
    result = LAWS[name]
    law = result.get_distribution(ROWS, given=given)
    kinks = np.array([0.5, 1.0]) - (given or 0)
    head = integrate.quad_vec(law.sf, 0, 2, points=kinks[kinks > 0])[0]
    tail = integrate.quad_vec(law.sf, 2, np.inf, epsrel=1e-8)[0]
    assert_allclose(result.predict(ROWS, "rmst", times=2, given=given), head, 1e-6)
    assert_allclose(result.predict(ROWS, "mean", given=given), head + tail, 1e-6)


@every_law
@with_and_without_given
def test_no_time_has_a_higher_hazard_than_the_peak(name, given):
    law = LAWS[name].get_distribution(ROWS, given=given)
    peak = LAWS[name].predict(ROWS, "peak_hazard", given=given).to_numpy()
    highest = law.hazard(np.geomspace(1e-4, 1e3, 500)[:, None]).max(axis=0)
    assert (law.hazard(peak) >= highest * (1 - 1e-9)).all()


@pytest.mark.parametrize(
    ("name", "peak"), [("exponential", 0), ("weibull falling", 0), ("weibull rising", np.inf)]
)
def test_peak_of_a_monotone_hazard(name, peak):
    assert (LAWS[name].predict(ROWS, "peak_hazard") == peak).all()
    assert LAWS[name].predict(ROWS[:1], "peak_hazard", average=True) == peak


@every_law
def test_far_tails_stay_meaningful(name):
    rows = pd.DataFrame({"x": [-80.0, 0.0, 80.0]})
    times = np.array([0, 1e-200, 1e-8, 1e8, 1e200, np.inf])
    for given in (None, 50.0):
        survival = LAWS[name].predict(rows, "survival", times=times, given=given).to_numpy()
        assert (survival[:, 0] == 1).all()
        assert (survival[:, -1] == 0).all()
        assert (np.diff(survival) <= 0).all()
        for which in ("hazard", "pdf", "rmst"):
            assert (LAWS[name].predict(rows, which, times=times, given=given) >= 0).all(axis=None)
        assert (LAWS[name].predict(rows, "median", given=given) > 0).all()


@every_law
def test_draws_follow_the_cdf(name):
    law = LAWS[name].get_distribution(ROWS, given=0.3)
    draws = LAWS[name].simulate(ROWS, nsim=1000, given=0.3, rng=1)
    table = draws.pivot(index="sim", columns="row", values="time").to_numpy()
    assert draws["event"].all()
    assert stats.kstest(law.cdf(table).ravel(), "uniform").pvalue > 0.01


def test_negative_gompertz_has_a_plateau():
    result = ps.Gompertz.from_params(BETA, shape=-1.0)
    plateau = np.exp(-np.exp(ETA))
    assert_allclose(result.predict(ROWS, "survival", times=np.inf), plateau)
    assert np.isinf(result.predict(ROWS, "mean")).all()
    assert list(np.isinf(result.predict(ROWS, "median"))) == list(plateau > 0.5)
    area = integrate.quad_vec(result.get_distribution(ROWS).sf, 0, 100)[0]
    assert_allclose(result.predict(ROWS, "rmst", times=100), area, 1e-7)

    draws = result.simulate(ROWS, nsim=4000, rng=0)
    assert (np.isinf(draws["time"]) == (draws["event"] == 0)).all()
    assert 1 - draws["event"].mean() == pytest.approx(plateau.mean(), abs=0.015)
    with pytest.raises(ValueError, match=f"more than {plateau.mean():.4g}"):
        result.simulate(ROWS, censoring=0.1)
    censored = 1 - result.simulate(ROWS, nsim=4000, censoring=0.7, rng=0)["event"].mean()
    assert censored == pytest.approx(0.7, abs=0.015)


@with_and_without_given
def test_a_mean_that_does_not_exist_is_inf(given):
    heavy = ps.LogLogistic.from_params(BETA, scale=1.0)
    assert np.isinf(heavy.predict(ROWS, "mean", given=given)).all()


@pytest.mark.parametrize("name", ["weibull falling", "gompertz", "log-logistic"])
@pytest.mark.parametrize("share", [0.05, 0.6])
def test_censored_share_on_skewed_covariates(name, share):
    rows = pd.DataFrame({"x": np.random.default_rng(0).lognormal(0, 1, 200)})
    draws = LAWS[name].simulate(rows, nsim=200, censoring=share, rng=0)
    error = np.sqrt(share * (1 - share) / len(draws))
    assert 1 - draws["event"].mean() == pytest.approx(share, abs=3.5 * error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.Weibull.from_params(BETA), "needs shape="),
        (lambda: ps.Weibull.from_params(BETA, shape=-1), "shape must be"),
        (lambda: ps.Weibull.from_params([1, 2], shape=1), "by name"),
        (lambda: LAWS["gompertz"].predict(pd.DataFrame({"z": [1.0]})), "'x'"),
        (lambda: LAWS["gompertz"].predict(), "from from_params has none"),
        (lambda: LAWS["gompertz"].get_prediction(ROWS), "covariance"),
        (lambda: LAWS["gompertz"].simulate(ROWS, censoring=1), "censoring"),
        (lambda: LAWS["gompertz"].simulate(ROWS, nsim=0), "nsim"),
        (lambda: LAWS["gompertz"].get_distribution(ROWS).sf([1, 2]), "broadcast"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call()
