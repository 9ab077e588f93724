"""The shapes, options and refusals of predict, over all models."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import MODELS, simulated

import parasurv as ps

DATA = simulated(150)
NEW = DATA.iloc[[5, 9, 2, 30]].set_axis(list("pqrs"))
FORMULA = "Surv(time, event) ~ center(x0) + bs(x1, df=4) + C(w) + offset(o / 5) + strata(g)"
TIMES = [0.2, 0.6, 1.1]


@pytest.fixture(scope="module", params=MODELS)
def result(request):
    is_flexible = request.param in (ps.GeneralizedGamma, ps.RoystonParmar)
    formula = FORMULA.removesuffix(" + strata(g)") if is_flexible else FORMULA
    return request.param.from_formula(formula, DATA).fit()


@pytest.fixture(scope="module")
def weibull():
    return ps.Weibull.from_formula("Surv(time, event) ~ x0 + g", DATA).fit()


def test_new_rows_use_the_training_state(result):
    table = result.predict(NEW, "survival", times=TIMES)
    assert list(table.index) == list("pqrs")
    assert list(table.columns) == TIMES
    assert_allclose(table, result.predict(None, "survival", times=TIMES).iloc[[5, 9, 2, 30]])
    pd.testing.assert_series_equal(
        result.predict(NEW, "survival", times=0.6), table[0.6], check_names=False
    )


def test_missing_values_give_nan(result):
    rows = NEW.assign(x0=NEW["x0"].mask(NEW.index == "p"), since=[0.1, np.nan, 0.1, 0.1])
    options = {"which": "cdf", "times": 0.5}
    found = result.predict(rows, given="since", **options)
    assert list(found.isna()) == [True, True, False, False]
    assert_allclose(found[2:], result.predict(NEW[2:], given=0.1, **options))
    with pytest.warns(UserWarning, match="leaves out 2 rows"):
        mean = result.predict(rows, given="since", average=True, **options)
    assert mean == pytest.approx(found.mean())
    assert list(result.simulate(rows, rng=0)["time"].isna()) == [True, False, False, False]


def test_no_rows_give_an_empty_table(result):
    assert result.predict(NEW[:0], "survival", times=TIMES).shape == (0, 3)


def test_given_is_a_ratio_of_survivals(result):
    law, since = result.get_distribution(NEW), np.array([0.0, 0.1, 0.3, 0.5])
    found = result.predict(NEW.assign(since=since), "survival", times=0.4, given="since")
    assert_allclose(found, law.sf(since + 0.4) / law.sf(since))
    shuffled = pd.Series(since, NEW.index)[::-1]
    assert_allclose(result.predict(NEW, "survival", times=0.4, given=shuffled), found)


def test_given_goes_by_position_beside_rows_without_labels(weibull):
    rows, since = NEW.to_dict("list"), pd.Series([0.0, 0.1, 0.3, 0.5], [3, 1, 0, 2])
    expected = weibull.predict(NEW, "median", given=since.to_numpy())
    assert_allclose(weibull.predict(rows, "median", given=since), expected)


def test_average_is_a_cohort(result):
    options = {"given": np.array([0.0, 0.1, 0.3, 0.2])}
    for which in ("survival", "cdf", "rmst"):
        rows = result.predict(NEW, which, times=TIMES, **options)
        assert_allclose(
            result.predict(NEW, which, times=TIMES, average=True, **options), rows.mean()
        )
    time = result.predict(NEW, "quantile", q=0.3, average=True, **options)
    before, after = result.predict(NEW, "cdf", times=[time - 1e-9, time + 1e-9], **options).mean()
    assert before < 0.3 < after


def test_restricted_mean_is_the_area_under_the_curve(result):
    middles = (np.arange(4000) + 0.5) / 4000
    curves = result.predict(NEW, "survival", times=middles, given=0.2).to_numpy()
    assert (np.diff(curves) <= 0).all()
    assert curves.min() >= 0
    assert curves.max() <= 1
    assert_allclose(result.predict(NEW, "rmst", times=1, given=0.2), curves.mean(axis=1), 5e-4)


def test_cohort_hazard_and_its_peak():
    result = ps.LogNormal.from_formula("Surv(time, event) ~ x0", DATA).fit()
    times = np.linspace(0.01, 4, 400)
    hazard, pdf, survival = (
        result.predict(NEW, which, times=times, average=True)
        for which in ("hazard", "pdf", "survival")
    )
    assert_allclose(hazard, pdf / survival)
    assert result.predict(NEW, "peak_hazard", average=True) == pytest.approx(
        hazard.idxmax(), abs=0.01
    )


def test_average_never_holds_the_whole_table():
    result = ps.Weibull.from_params({"Intercept": 0.0, "x": 1.0}, shape=1.5)
    rows, times = pd.DataFrame({"x": np.linspace(-1, 1, 20_000)}), np.linspace(0, 3, 200)
    tracemalloc.start()
    result.predict(rows, "survival", times=times, average=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(rows) * len(times) / 10


def test_penalised_cox_uses_the_baseline_of_its_own_coefficients():
    model = ps.CoxPH.from_formula("Surv(start, time, event) ~ x0 + x1", DATA, ties="breslow")
    result = model.fit_regularized(0.1)
    risk = np.exp(DATA[["x0", "x1"]] @ result.params)
    failures = DATA["time"][(DATA["event"] == 1) & (DATA["time"] <= 1)]
    baseline = sum(1 / risk[(DATA["start"] < t) & (DATA["time"] >= t)].sum() for t in failures)
    assert_allclose(result.predict(None, "cumhazard", times=1), baseline * risk)


def test_additive_curves_follow_lin_and_ying():
    result = ps.AdditiveHazards.from_formula("Surv(time, event) ~ x0 + x1", DATA).fit()
    data = DATA.assign(eta=result.predict()).sort_values("time")
    at_risk = np.arange(len(data), 0, -1)
    means = data["eta"][::-1].cumsum()[::-1].to_numpy() / at_risk
    jumps = data["event"].to_numpy() / at_risk
    for label, eta in result.predict(NEW).items():
        raw = np.cumsum(jumps + (eta - means) * np.diff(data["time"], prepend=0))
        found = result.predict(NEW.loc[[label]], "cumhazard", times=data["time"]).iloc[0]
        assert_allclose(found, np.maximum.accumulate(raw.clip(0)), atol=1e-10)


@pytest.mark.parametrize("family", [ps.CoxPH, ps.AdditiveHazards])
def test_what_steps_cannot_give(family):
    result = family.from_formula("Surv(time, event & (time < 0.5)) ~ x2", DATA).fit()
    for which, times in [("hazard", 1), ("pdf", 1), ("mean", None), ("peak_hazard", None)]:
        with pytest.raises(NotImplementedError, match="steps"):
            result.predict(NEW, which, times=times)
    assert result.predict(NEW, "quantile", q=0.99).isna().all()
    assert np.isnan(result.predict(NEW, "quantile", q=0.99, average=True))


def test_array_models_require_their_offset_and_strata():
    surv, exog = ps.Surv(DATA["time"], DATA["event"]), DATA[["x0", "x1"]]
    result = ps.CoxPH(surv, exog, offset=DATA["o"], strata=DATA["g"]).fit()
    twin = ps.CoxPH.from_formula("Surv(time, event) ~ x0 + x1 + offset(o) + strata(g)", DATA).fit()
    rows, both = NEW[["x1", "x0"]], {"offset": NEW["o"], "strata": NEW["g"]}
    assert_allclose(
        result.predict(rows, "cdf", times=TIMES, **both), twin.predict(NEW, "cdf", times=TIMES)
    )
    for name in both:
        with pytest.raises(ValueError, match=name):
            result.predict(rows, "cdf", times=1, **both | {name: None})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "surv"}, "'survival'"),
        ({"which": "survival"}, "needs the argument times"),
        ({"which": "median", "times": 1}, "does not take the argument times"),
        ({"which": "quantile", "q": 10}, "between 0 and 1"),
        ({"which": "cdf", "times": [1, -1]}, "at least 0"),
        ({"which": "cdf", "times": np.nan}, "none missing"),
        ({"which": "median", "given": -1}, "negative"),
        ({"which": "median", "given": "strat"}, "Did you mean 'start'"),
        ({"which": "median", "given": [1, 2]}, "given"),
        ({"given": 1}, "given"),
        ({"exog": NEW.drop(columns="x0")}, "x0"),
        ({"exog": NEW.assign(g="z")}, "'z'"),
    ],
)
def test_bad_requests(weibull, options, message):
    with pytest.raises(ValueError, match=message):
        weibull.predict(**{"exog": NEW} | options)
