"""Clustered errors of Cox predictions against the infinitesimal jackknife, done by refitting."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps

ROWS = simulated(6, seed=1).assign(tenure=[0.0, 0.1, 0.2, 0.0, 0.3, 0.1])
QUERIES = [
    {"which": "survival", "times": [0.3, 0.9]},
    {"which": "cumhazard", "times": 0.5, "given": "tenure"},
    {"which": "rmst", "times": 1.0},
    {"which": "survival", "times": 0.5, "given": "tenure", "average": True},
    {"which": "rmst", "times": 1.0, "average": True},
]


def fit(data, formula, weights):
    return ps.CoxPH.from_formula(formula, data, weights=weights, ties="breslow").fit()


def jackknife(data, formula, measure):
    pulls = []
    for cluster in data["id"].unique():
        nudge = 1e-4 * (data["id"] == cluster)
        up, down = (measure(fit(data, formula, data["w"] * (1 + s))) for s in (nudge, -nudge))
        pulls.append((up - down) / 2e-4)
    return np.sqrt(np.square(pulls).sum(axis=0))


def predictions(result):
    return np.concatenate([np.ravel(result.predict(ROWS, **query)) for query in QUERIES])


def errors(result):
    return np.concatenate([np.ravel(result.get_prediction(ROWS, **q).se) for q in QUERIES])


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, event) ~ x0 + x1 + cluster(id)",
        "Surv(start, time, event) ~ x0 + strata(g) + cluster(id)",
        "Surv(time, event) ~ cluster(id)",
    ],
)
def test_curves_and_cohorts(formula, tmp_path):
    data = simulated(150).assign(id=lambda d: d["id"] % 12)
    result, expected = fit(data, formula, "w"), jackknife(data, formula, predictions)
    result.save(tmp_path / "cox")
    for copy in (pickle.loads(pickle.dumps(result)), result, ps.load(tmp_path / "cox")):
        assert_allclose(errors(copy), expected, 1e-5)


def test_more_event_times_than_runs_is_a_close_approximation():
    data = simulated(1500).assign(id=lambda d: d["id"] % 20)
    formula = "Surv(time, event) ~ x0 + cluster(id)"
    assert_allclose(errors(fit(data, formula, "w")), jackknife(data, formula, predictions), 0.05)


def test_marginal_effects():
    data = simulated(150).assign(id=lambda d: d["id"] % 12)
    formula = "Surv(time, event) ~ x0 + g + cluster(id)"
    shifted = data.assign(x0=data["x0"] + 1e-3), data.assign(x0=data["x0"] - 1e-3)

    def effect(result):
        up, down = (result.predict(rows, "survival", times=0.7) for rows in shifted)
        return np.average(up - down, weights=data["w"]) / 2e-3

    table = fit(data, formula, "w").get_margeff("survival", times=0.7).summary_frame()
    assert table.loc["x0", "Std. Err."] == pytest.approx(jackknife(data, formula, effect), 1e-4)
