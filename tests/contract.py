"""Checks that every parametric model must pass, whatever its family and options.

Each takes `build(response, terms, data, **options)`, which makes the model. They hold the kernel
against the law, and derivatives against finite differences, so they need no reference values.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from definitions import differences
from numpy.testing import assert_allclose
from scipy import integrate
from support import simulated

import parasurv as ps

RESPONSES = {
    "right": "time, event",
    "entry": "start, time, event",
    "interval": "lower, upper, type='interval2'",
}
TIMES = np.array([0.2, 0.7, 1.6])


def with_intervals(frame):
    """Add bounds that mix exact, left-, right- and interval-censored rows."""
    kind, is_event = np.arange(len(frame)) % 4, frame["event"] == 1
    lower = frame["time"] * np.where(is_event, np.array([1, 1, 0.7, 0])[kind], 1)
    return frame.assign(lower=lower, upper=(frame["time"] * np.where(kind > 1, 1.3, 1))[is_event])


DATA = with_intervals(simulated(300))


def check_likelihood(build, data, kind):
    """The kernel's likelihood is the law's, with strata, weights and an offset."""
    model = build(RESPONSES[kind], "x0 + x1 + offset(o) + strata(x3 > 0)", data, weights="w")
    fit = model.fit()
    lifetimes = fit.get_distribution(data)
    lower, upper = data["time"], data["time"].where(data["event"] == 1)
    if kind == "interval":
        lower, upper = data["lower"], data["upper"]
    within = lifetimes.sf(lower) - np.where(upper.isna(), 0, lifetimes.sf(upper.fillna(0)))
    chances = np.where(lower == upper, lifetimes.pdf(lower), within)
    if kind == "entry":
        chances /= lifetimes.sf(data["start"])
    assert fit.llf == pytest.approx(data["w"] @ np.log(chances), rel=1e-9)
    assert_allclose(model.score(fit.params), 0, atol=1e-6)
    assert_allclose(fit.cov_params(), np.linalg.inv(-model.hessian(fit.params)), 1e-4, 1e-8)

    away = (fit.params + 0.01 * fit.bse).to_numpy()
    score, hessian = model.score(away), model.hessian(away)
    assert_allclose(score, differences(model.loglike, away), 1e-6, 1e-6 * abs(score).max())
    assert_allclose(hessian, differences(model.score, away), 1e-6, 1e-7 * abs(hessian).max())
    scores = pd.DataFrame(model.score_obs(fit.params))
    for kwds, sums in (None, scores), ({"groups": "id"}, scores.groupby(data["id"]).sum()):
        robust = model.fit(cov_type="cluster" if kwds else "HC0", cov_kwds=kwds).cov_params()
        bread = fit.cov_params().to_numpy()
        assert_allclose(robust, bread @ sums.T.to_numpy() @ sums.to_numpy() @ bread, 1e-5, 1e-9)


def check_law(build, data):
    """Every kind of prediction follows from the survival curve, row by row."""
    fit = build(RESPONSES["right"], "x0 + x1", data).fit()
    rows, given = data.head(3), np.array([0.0, 0.3, 1.0])
    fresh, aged = fit.get_distribution(rows), fit.get_distribution(rows, given=given)
    t = TIMES[:, None]
    assert_allclose(aged.sf(t), fresh.sf(t + given) / fresh.sf(given), 1e-9)
    assert_allclose(
        aged.hazard(t), (aged.cumhazard(t + 1e-6) - aged.cumhazard(t - 1e-6)) / 2e-6, 1e-5
    )
    assert_allclose(aged.ppf(aged.cdf(t[:2])), t[:2] + 0 * given, 1e-7)
    areas = integrate.quad_vec(aged.sf, 0, 1.6, epsabs=1e-9)[0]
    assert_allclose(fit.predict(rows, "rmst", times=1.6, given=given), areas, 1e-6)
    means, grid = aged.mean(), np.r_[0, np.geomspace(1e-6, 1e9, 20_000)]
    light = aged.sf(1e9) < 1e-16
    assert_allclose(
        means[light], integrate.simpson(aged.sf(grid[:, None]), x=grid, axis=0)[light], 1e-4
    )
    assert np.isinf(means[aged.sf(np.inf) > 0]).all()
    peaks = fit.predict(rows, "peak_hazard", given=given).to_numpy()
    heights = aged.hazard(grid[grid < 50, None]).max(axis=0)
    assert (aged.hazard(peaks * (1 + 1e-12)) >= heights * (1 - 1e-9)).all()
    for which in ("median", "mean", "peak_hazard"):
        alone = [fit.predict(rows.iloc[[i]], which, given=given[i]).item() for i in range(3)]
        assert_allclose(fit.predict(rows, which, given=given), alone, 1e-6)
    draws = fit.simulate(rows, nsim=4000, rng=0)
    assert_allclose((draws["time"] > 0.7).groupby(draws["row"]).mean(), fresh.sf(0.7), atol=0.03)
    assert fit.concordance > 0.55  # A wrong risk_sign would put it below 0.5.
    assert_allclose(fit.resid_coxsnell[:3], fresh.cumhazard(rows["time"]), 1e-10)


def check_intervals(build, data):
    """Errors of predictions and marginal effects are those of the plain delta method."""
    model = build(RESPONSES["right"], "x0 + x1 + strata(x3 > 0)", data)
    fit, rows = model.fit(), data.head(4)

    def errors(function):
        slopes = np.atleast_2d(differences(function, fit.params.to_numpy(), 1e-4))
        return np.sqrt(np.einsum("ia,ab,ib->i", slopes, fit.cov_params(), slopes))

    for query in (
        {"which": "survival", "times": 0.7, "given": 0.1},
        {"which": "hazard", "times": 0.7, "average": True},
        {"which": "quantile", "q": 0.1},
        {"which": "rmst", "times": 1.0, "average": True},
    ):
        expected = errors(lambda at, query=query: np.asarray(model.predict(at, rows, **query)))
        assert_allclose(fit.get_prediction(rows, **query).se, expected, 1e-4)

    def effect(at):
        ends = (
            model.predict(at, data.assign(x0=data["x0"] + s), "cdf", times=0.7)
            for s in (1e-3, -1e-3)
        )
        return np.subtract(*ends).mean() / 2e-3

    found = fit.get_margeff("cdf", times=0.7).summary_frame().loc["x0"]
    assert_allclose(found[["dy/dx", "Std. Err."]], [effect(fit.params), *errors(effect)], 1e-4)


def check_penalties(build, data):
    """A path starts empty, is optimal on its way, and ends at the plain fit."""
    model = build(RESPONSES["right"], "x0 + x1 + x3", data)
    top, names = model.alpha_max(), ["x0", "x1", "x3"]
    path = model.fit_path([top, top / 4, 0.0], tol=1e-9)
    assert path.df.tolist() in ([0, 1, 3], [0, 2, 3])
    assert_allclose(path.params.iloc[-1], model.fit().params, 1e-4, 1e-5)
    params = path.params.iloc[1]
    pulls = (
        pd.Series(model.score(params), params.index)[names] / len(data) / data[names].std(ddof=0)
    )
    is_in = params[names] != 0
    assert (pulls * params[names] >= 0).all() and pulls.abs().max() < 1.00001 * pulls[
        is_in
    ].abs().min()
    assert np.isfinite(model.fit_cv(folds=2, n_alphas=3).scores["mean"]).all()
    assert model.fit_univariate()["se"].notna().all()


def check_other_homes(build, data, folder):
    """A sparse design, Dask, a file and a pickle change nothing."""
    import dask.dataframe as dd

    model = build(RESPONSES["entry"], "x0 + g + cluster(id)", data)
    fit, rows = model.fit(), data.head(3)
    fit.save(folder / "fit")
    for other in (
        build(RESPONSES["entry"], "x0 + g + cluster(id)", data, sparse=True).fit(),
        build(RESPONSES["entry"], "x0 + g + cluster(id)", dd.from_pandas(data, 2)).fit(),
        ps.load(folder / "fit"),
        pickle.loads(pickle.dumps(model)).fit(),
    ):
        assert_allclose(other.params, fit.params, 1e-6, 1e-8)
        bands = (
            own.get_prediction(rows, "cdf", times=TIMES).summary_frame() for own in (other, fit)
        )
        assert_allclose(*bands, 1e-5)
