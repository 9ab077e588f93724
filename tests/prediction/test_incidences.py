"""Incidences against R and against plain integration, and their errors against differences."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from causes import TIMES, R, drawn, mgus
from numpy.testing import assert_allclose
from scipy import integrate, special

import parasurv as ps
from parasurv.data.dataset import Inputs
from parasurv.distributions.transitions import Transitions
from parasurv.prediction.request import Request

pytestmark = pytest.mark.filterwarnings("ignore:which=.* reaches past the last observed time")

DATA = drawn(240)
ROWS = DATA.head(4).assign(age=[0.0, 0.1, 0.1, 0.4])
FORMULA = "Surv(start, time, cause) ~ x + z + offset(o) + strata(g)"
MODELS = {
    "cox": ps.CoxPH,
    "smooth": {1: (ps.Weibull, {"ancillary": "z"}), 2: ps.PiecewiseExponential, 3: ps.Gompertz},
    "mixed": {1: ps.Weibull, 2: ps.CoxPH, 3: ps.Exponential},
    "additive": ps.AdditiveHazards,
}


def fitted(kind, data, **options):
    return ps.CompetingRisks.from_formula(FORMULA, data, MODELS[kind], weights="w").fit(**options)


@functools.cache
def shared(kind):
    return fitted(kind, DATA)


def test_cox_agrees_with_the_multi_state_fit_of_r():
    data = mgus()
    model = ps.CompetingRisks.from_formula(
        "Surv(months, cause) ~ sex + age + mspike", data, ties="breslow"
    )
    fit = model.fit(cov_type="HC0")
    assert_allclose(fit.params, R["coxph_params"], rtol=1e-6)
    assert_allclose(np.ravel(fit.cov_params()), R["coxph_robust"], rtol=1e-5)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "centre"})
    assert_allclose(np.ravel(clustered.cov_params()), R["coxph_clustered"], rtol=1e-5)
    assert_allclose(
        np.ravel(fit.predict(data[:3], times=TIMES, cause="pcm")), R["survfit_pcm"], 1e-6
    )


def test_cox_errors_are_near_those_of_riskregression():
    # Its incidence gains S(t−)·ΔH, a little more than ours.
    data = mgus().assign(id=lambda d: d.index)
    fit = ps.CompetingRisks.from_formula(
        "Surv(untied, cause) ~ sex + age + mspike + cluster(id)", data
    ).fit()
    frame = fit.get_prediction(data[:3], times=TIMES, cause="pcm").summary_frame()
    assert_allclose(frame["predicted"], R["csc_cif"], rtol=3e-3)
    assert_allclose(frame["se"], R["csc_se"], rtol=1e-2)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("given", [None, 0.2, "age"])
@pytest.mark.parametrize("average", [False, True])
def test_incidences_and_survival_sum_to_one(kind, given, average):
    fit, query = (
        shared(kind),
        {"times": [0.7, 0, 1e-9, 0.05, 30, np.inf], "given": given, "average": average},
    )
    parts = [fit.predict(ROWS, cause=cause, **query) for cause in fit]
    assert_allclose(sum(parts) + fit.predict(ROWS, "survival", **query), 1, atol=1e-12)
    alone = fit.predict(ROWS, cause=1, **(query | {"times": 0.7}))
    assert_allclose(alone, parts[0][0.7], atol=2e-5 if kind == "additive" else 1e-9)


@pytest.mark.parametrize("kind", MODELS)
def test_given_conditions_on_no_event(kind):
    fit = shared(kind)
    rise = np.diff(fit.predict(ROWS, times=[0.2, 0.9], cause=2))[:, 0]
    expected = rise / fit.predict(ROWS, "survival", times=0.2)
    assert_allclose(
        fit.predict(ROWS, times=0.7, cause=2, given=0.2),
        expected,
        1e-4 if kind == "additive" else 1e-8,
    )


@pytest.mark.parametrize("power", [1, 8])
@pytest.mark.parametrize("given", [0.0, 0.01])
def test_smooth_incidences_are_the_integral(power, given):
    # The eighth power of the times has a shape below 0.1, so a hazard that soars at 0.
    fit = fitted("smooth", DATA.assign(time=DATA.time**power, start=0.0))
    laws = [fit[cause].get_distribution(ROWS, given=given) for cause in fit]

    def density(u):
        t = np.exp(u)
        return t * np.prod([law.sf(t) for law in laws], axis=0) * laws[0].hazard(t)

    cuts = np.log([cut - given for cut in fit[2].model.breaks if given < cut < 2])
    expected = integrate.quad_vec(density, -600, np.log(2), epsabs=1e-11, points=[-50, -5, *cuts])[
        0
    ]
    for times in ([2.0], np.linspace(0, 2, 300)):  # A whole curve starts with a shorter rule.
        found = fit.predict(ROWS, times=times, cause=1, given=given)[2.0]
        assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_a_mix_of_steps_and_smooth_hazards_is_the_limit_of_small_steps():
    fit = shared("mixed")
    grid = np.unique(
        np.r_[
            0, np.geomspace(1e-12, 1, 20_000), *np.outer([1 - 1e-10, 1], DATA.time[DATA.time < 1])
        ]
    )
    rises = np.array([np.diff(fit[c].predict(ROWS, "cumhazard", times=grid)) for c in fit])
    falls = -np.diff(np.exp(-rises.sum(axis=0).cumsum(axis=1)), prepend=1.0)
    for cause, own in zip(fit, rises):
        assert_allclose(
            fit.predict(ROWS, times=1, cause=cause),
            (falls * own / rises.sum(axis=0)).sum(axis=1),
            atol=2e-5,
        )


def test_a_table_of_additive_hazards_equals_its_columns():
    fit, times = shared("additive")[2], np.linspace(0, 4, 150)
    table = fit.predict(ROWS, "cumhazard", times=times, given="age")
    halves = [fit.predict(ROWS, "cumhazard", times=own, given="age") for own in np.split(times, 2)]
    assert_allclose(table, np.hstack(halves), atol=1e-12)


def slow_error(fit, measure):
    """Give the delta method's error by differences in each parameter and each baseline jump."""

    def slope(k, change):
        ends = ([*fit._estimates[:k], change(s), *fit._estimates[k + 1 :]] for s in (1e-6, -1e-6))
        return np.subtract(*map(measure, ends)) / 2e-6

    gradient, noise = [], 0.0
    for k, own in enumerate(fit._estimates):
        for unit in np.eye(len(own.params)):
            gradient.append(slope(k, lambda s: replace(own, params=own.params + s * unit)))  # noqa: B023
        if errors := fit[k + 1]._fit.baseline_errors:
            ends = np.cumsum([len(law.times) for law in own.laws])[:-1]
            for steps in np.diag(np.sqrt(errors.variances)):

                def moved(s, own=own, parts=np.split(steps, ends)):  # noqa: B008
                    laws = [
                        replace(law, jumps=law.jumps + s * p) for law, p in zip(own.laws, parts)
                    ]
                    return replace(own, stored_laws=laws)

                noise += slope(k, moved) ** 2
    return np.sqrt(np.einsum("a...,ab,b...->...", gradient, fit.cov_params(), gradient) + noise)


@pytest.mark.parametrize("kind", ["cox", "smooth", "mixed"])
def test_errors_are_the_delta_methods(kind):
    fit = fitted(kind, drawn(200, digits=1), cov_type="HC0")
    times, asked = (
        np.array([0.35, 0.8]),
        {0: {"cause": 1}, 1: {"cause": 2}, None: {"which": "survival"}},
    )

    request = fit._request(ROWS, "age", {})

    def measure(estimates):
        pairs = zip(request.hazards, estimates)
        engine = Transitions([replace(hazard, estimate=new).lifetimes for hazard, new in pairs])
        chances = np.array([engine.chances(cause, times).T for cause in asked])
        return np.concatenate([chances, chances.mean(axis=1, keepdims=True)], axis=1)

    for expected, query in zip(slow_error(fit, measure), asked.values()):
        by_row, mean = (
            fit.get_prediction(ROWS, times=times, given="age", average=a, **query)
            for a in (False, True)
        )
        assert_allclose(np.vstack([by_row.se, mean.se]), expected, rtol=1e-4)
        frame = by_row.summary_frame()
        assert frame.eval("0 < ci_lower < predicted < ci_upper < 1").all()


@pytest.mark.parametrize("kind", ["cox", "mixed"])
def test_clustered_errors_are_the_infinitesimal_jackknifes(kind):
    data = drawn(160, 2, digits=1).assign(id=lambda d: d.index % 16)
    models = {
        1: (ps.CoxPH, {"ties": "breslow"}),
        2: (ps.CoxPH, {"ties": "breslow"}),
        3: ps.Exponential,
    }
    models = models if kind == "mixed" else models[1]

    def fit(weights):
        return ps.CompetingRisks.from_formula(
            "Surv(time, cause) ~ x + cluster(id)", data, models, weights=weights
        ).fit()

    base, query = fit(data.w), {"times": 0.6, "cause": 2}
    moved = [fit(data.w * (1 + 1e-6 * (data.id == k))).predict(ROWS, **query) for k in range(16)]
    pulls = (np.array(moved) - base.predict(ROWS, **query).to_numpy()) / 1e-6
    assert_allclose(base.get_prediction(ROWS, **query).se, np.linalg.norm(pulls, axis=0), rtol=1e-4)


@pytest.mark.parametrize("kind", [ps.CoxPH, {1: (ps.Weibull, {"ancillary": "z"}), 2: ps.Weibull}])
def test_marginal_effects_move_the_average_and_cancel(kind):
    data = drawn(80, digits=1).assign(cause=lambda d: d.cause.clip(0, 2))
    fit = ps.CompetingRisks.from_formula("Surv(time, cause) ~ x + z", data, kind, weights="w").fit()
    effects = [fit.get_margeff(times=0.5, cause=cause) for cause in fit]
    assert_allclose(
        sum(e.margeff for e in effects), -fit.get_margeff("survival", times=0.5).margeff, atol=1e-7
    )

    moved = [Inputs(data.assign(z=data.z + s)) for s in (1e-2, -1e-2)]
    query, shares = fit._read("cif", 0.5, 2), data.w.to_numpy() / data.w.sum()

    def measure(estimates):
        ends = (Request.of_several(estimates, [rows] * 2, None) for rows in moved)
        return np.subtract(*(end.answer(query, False)[0] @ shares for end in ends)) / 2e-2

    assert_allclose(effects[1].margeff[1], measure(fit._estimates), rtol=1e-3)
    assert_allclose(effects[1].margeff_se[1], slow_error(fit, measure), rtol=1e-3)


@pytest.mark.parametrize("kind", ["cox", "smooth", "mixed"])
def test_draws_follow_the_incidences(kind):
    # Coarse times make large jumps, in which several causes compete.
    data = drawn(300).assign(
        start=0.0, time=lambda d: np.ceil(d.time * 2) / 2 if kind == "cox" else d.time
    )
    fit = fitted(kind, data)
    draws = fit.simulate(ROWS, nsim=20_000, given="age", rng=0)
    for cause in fit:
        share = ((draws.cause == cause) & (draws.time <= 0.9)).groupby(draws.row).mean()
        assert_allclose(share, fit.predict(ROWS, times=0.9, cause=cause, given="age"), atol=0.011)
    censored = fit.simulate(ROWS, nsim=10_000, censoring=0.4, rng=0)
    assert (censored.cause == 0).mean() == pytest.approx(0.4, abs=0.01)
    assert (censored.event == (censored.cause > 0)).all()


def test_a_row_with_a_gap_gets_nan():
    fit, rows = shared("mixed"), ROWS.assign(x=[0, np.nan, 1, 2])
    for answer in (
        fit.predict(rows, times=1, cause=2),
        fit.get_prediction(rows, times=1, cause=2).se,
        fit.simulate(rows, rng=0).cause,
    ):
        assert answer.isna().tolist() == [False, True, False, False]
    with pytest.warns(UserWarning, match="leaves out 1 row"):
        mean = fit.predict(rows, times=1, cause=2, average=True)
    assert mean == pytest.approx(fit.predict(rows, times=1, cause=2).mean())
    assert fit.predict(ROWS[:0], times=[1, 2], cause=1).shape == (0, 2)


def test_frailties_by_cause_give_the_populations_incidence():
    rng = np.random.default_rng(0)
    group, x = np.arange(400) // 8, rng.normal(size=400)
    latent = rng.exponential(size=(2, 400)) / rng.gamma(1.0, size=(2, 50))[:, group] / np.exp(x)
    time = latent.min(axis=0)
    data = pd.DataFrame(
        {
            "time": time.clip(0, 3),
            "cause": (1 + latent.argmin(axis=0)) * (time < 3),
            "x": x,
            "id": group,
        }
    )
    fit = ps.CompetingRisks.from_formula(
        "Surv(time, cause) ~ x + frailty(id)", data, ps.Exponential
    ).fit(cov_type="HC0")
    rates = [
        np.exp(fit[c].params["Intercept"]) * rng.gamma(1 / t, t, 400_000)
        for c in fit
        for t in [np.exp(fit[c].params["log(theta)"])]
    ]
    expected = np.mean(rates[0] / sum(rates) * -np.expm1(-sum(rates)))
    assert fit.predict({"x": [0.0]}, times=1, cause=1).item() == pytest.approx(expected, abs=2e-3)
    rates = [v * np.exp(fit[c].params["Intercept"]) for c, v in zip(fit, (2.0, 0.5))]
    known = fit.predict({"x": [0.0]}, times=1, cause=1, frailty={1: 2.0, 2: 0.5})
    assert_allclose(known, rates[0] / sum(rates) * -np.expm1(-sum(rates)), 1e-8)
    plain = ps.CompetingRisks.from_formula("Surv(time, cause) ~ x", data, ps.Exponential).fit()
    with pytest.raises(ps.UnsupportedError, match="one cause at a time"):
        fit.compare_lr_test(plain)
    assert_allclose(fit.bse["2:x"], fit[2].bse["x"])
    assert 0 < abs(fit.cov_params().loc["1:x", "2:x"]) < fit.bse["1:x"] * fit.bse["2:x"]


def test_a_cure_in_every_cause_leaves_their_product_free_for_good():
    data = drawn(200, 3).assign(cause=lambda d: d.cause.clip(0, 2) * (d.index % 3 > 0))
    data["time"] = data.time.where(data.index % 3 > 0, 20.0)
    fit = ps.CompetingRisks.from_formula(
        "Surv(time, cause) ~ x", data, ps.Exponential, cure=True
    ).fit()
    (p, q), (a, b) = (
        [change(fit[cause].params[name]) for cause in fit]
        for change, name in ((special.expit, "logit(cure)"), (np.exp, "Intercept"))
    )
    query = {"exog": {"x": [0.0]}, "times": np.inf}
    assert_allclose(fit.predict(which="survival", **query), p * q)
    assert_allclose(fit.predict(cause=1, **query), (1 - p) * (q + (1 - q) * a / (a + b)), 1e-8)
