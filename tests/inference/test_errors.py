"""Every answer's errors against the infinitesimal jackknife, which refits at other weights."""

import numpy as np
import pandas as pd
import pytest
from causes import drawn
from numpy.testing import assert_allclose

import parasurv as ps
from parasurv.inference.influence import on_answers
from parasurv.prediction.gradients import gradient

pytestmark = pytest.mark.filterwarnings("ignore:which=.* reaches past the last observed time")

DATA = drawn(160, 2, digits=1).assign(id=lambda d: d.index % 12)
ROWS = DATA.head(3)
PATHS = pd.DataFrame(
    {"who": [1, 1, 2], "start": [0, 0.3, 0], "time": [0.3, 2, 2], "x": [-1.0, 1.0, 0.5]}
)
BRESLOW = (ps.CoxPH, {"ties": "breslow"})


def fitted(model, weights=DATA.w, terms="", **options):
    formula = f"Surv(start, time, cause) ~ x {terms}"
    return ps.CompetingRisks.from_formula(formula, DATA, model, weights=weights).fit(**options)


def influences(answer, labels):
    """Give the slope of an answer by the weight of each cluster."""
    moved = [
        [np.ravel(answer(DATA.w * (1 + step * (labels == k)))) for step in (1e-5, -1e-5)]
        for k in np.unique(labels)
    ]
    return np.subtract(*np.swapaxes(moved, 0, 1)) / 2e-5


@pytest.mark.parametrize("model", [BRESLOW, ps.Weibull], ids=["Cox", "Weibull"])
@pytest.mark.parametrize("average", [False, True])
def test_incidences_along_histories(model, average):
    query = {"times": [0.25, 0.65], "cause": 2, "id": "who", "average": average}
    slopes = influences(lambda w: fitted(model, w).predict(PATHS, **query), DATA.id)
    found = fitted(model, terms="+ cluster(id)").get_prediction(PATHS, **query)
    assert_allclose(np.ravel(found.se), np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_an_incidence_along_a_history_joins_its_rows():
    fit, first, second = fitted(ps.Weibull), PATHS[:1], PATHS[1:2]
    later = fit.predict(second, times=0.5, cause=1, given=0.3).item()
    expected = fit.predict(first, times=0.3, cause=1).item()
    expected += fit.predict(first, "survival", times=0.3).item() * later
    assert fit.predict(PATHS, times=0.8, cause=1, id="who")[1] == pytest.approx(expected, 1e-8)


def test_incidences_of_additive_hazards():
    rows, query = ROWS.assign(x=[0.0, 0.1, -0.1]), {"times": 0.4, "cause": 1}
    slopes = influences(lambda w: fitted(ps.AdditiveHazards, w).predict(rows, **query), DATA.id)
    found = fitted(ps.AdditiveHazards, terms="+ cluster(id)").get_prediction(rows, **query)
    # The errors are those of the summed hazard, and the curve is its running maximum.
    assert_allclose(found.se, np.linalg.norm(slopes, axis=0), rtol=0.05)


@pytest.mark.parametrize("time", [0.1, 0.4])
def test_an_additive_curves_errors_count_the_drift_before_each_event(time):
    def curve(weights):
        return fitted(ps.AdditiveHazards, weights)[1].predict(ROWS[:1], "cumhazard", times=time)

    fit = fitted(ps.AdditiveHazards, terms="+ cluster(id)")[1]
    found = fit.get_prediction(ROWS[:1], "cumhazard", times=time).se
    assert_allclose(found, np.linalg.norm(influences(curve, DATA.id)), rtol=1e-5)


def test_two_way_clusters_across_causes():
    by_row = influences(lambda w: fitted(ps.Exponential, w).params, DATA.index)

    def products(labels):
        slopes = pd.DataFrame(by_row).groupby(labels).sum().to_numpy()
        return slopes.T @ slopes

    firm, year = DATA.index // 4, DATA.index % 45
    fit = fitted(ps.Exponential, cov_type="cluster", cov_kwds={"groups": [firm, year]})
    expected = products(firm) + products(year) - products(firm * 45 + year)
    assert_allclose(fit.cov_params(), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("model", [BRESLOW, ps.Weibull], ids=["Cox", "Weibull"])
def test_each_units_influence_and_the_joint_covariance(model):
    fit = fitted(model, terms="+ cluster(id)")
    joint, query = fit._joint, fit._read("cif", [0.3, 0.7], 1)
    slopes = gradient(fit._request(ROWS, None, {}).hazards, joint.errors, query, np.ones(3) / 3)
    expected = influences(
        lambda w: fitted(model, w).predict(ROWS, times=[0.3, 0.7], cause=1, average=True), DATA.id
    )
    found = pd.DataFrame(on_answers(joint.fits, joint.errors, slopes).T).groupby(DATA.id).sum()
    assert_allclose(found, expected, rtol=1e-3, atol=1e-7)
    assert_allclose(joint.errors.cov(slopes), expected.T @ expected, rtol=1e-3)


def frail_rows(seed, n=400):
    rng = np.random.default_rng(seed)
    group, x = np.arange(n) // 5, rng.normal(size=n)
    frailties = rng.gamma(1.0, size=(2, n // 5))[:, group]
    latent = rng.exponential(size=(2, n)) / frailties / np.exp([0.6 * x, -0.3 * x])
    time = latent.min(axis=0)
    cause = (1 + latent.argmin(axis=0)) * (time < 2)
    return pd.DataFrame({"start": 0, "time": time.clip(0, 2), "cause": cause, "x": x, "id": group})


@pytest.mark.parametrize("cls", [ps.CoxPH, ps.Weibull])
def test_a_frailty_along_a_history_is_mixed_over_all_of_it(cls):
    fit = cls.from_formula("Surv(start, time, cause == 1) ~ x + frailty(id)", frail_rows(0)).fit()
    theta, query = np.exp(fit.params["log(theta)"]), {"times": [0.2, 1.0], "id": "who"}
    hazards = fit.predict(PATHS, "cumhazard", frailty=1, **query)
    found = fit.get_prediction(PATHS, "survival", **query)
    assert_allclose(found.predicted, (1 + theta * hazards) ** (-1 / theta), 1e-9)
    # A history without a change has the errors of its row.
    still = fit.get_prediction(PATHS.assign(x=0.5), "survival", given=0.1, **query)
    plain = fit.get_prediction(PATHS[2:], "survival", given=0.1, times=[0.2, 1.0])
    assert_allclose(still.se, np.vstack([plain.se] * 2), 1e-5)


def test_a_cox_frailtys_incidence_has_the_errors_of_a_parametric_one():
    """A baseline of many pieces is nearly as free as Cox's, and shares no code for its errors."""
    formula, data = "Surv(time, cause) ~ x + frailty(id)", frail_rows(1, 1500)
    pieces = ps.PiecewiseExponential, {"breaks": [0.03, 0.07, 0.12, 0.2, 0.3, 0.5, 0.7, 1, 1.5]}
    cox, smooth = (
        ps.CompetingRisks.from_formula(formula, data, model)
        .fit()
        .get_prediction(ROWS, times=[0.3, 1.0], cause=1)
        for model in (ps.CoxPH, pieces)
    )
    assert_allclose(cox.predicted, smooth.predicted, rtol=0.02)
    assert_allclose(cox.se, smooth.se, rtol=0.05)
