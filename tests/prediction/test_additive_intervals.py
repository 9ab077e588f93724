"""The errors of additive hazards' curves and marginal effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import parasurv as ps

rng = np.random.default_rng(3)
DATA = pd.DataFrame({"x": rng.random(60), "g": rng.integers(0, 2, 60), "id": np.arange(60) % 10})
DATA["time"] = np.ceil(20 * rng.exponential(1 / (0.3 + 4 * DATA["x"]))) / 20
DATA = DATA.assign(event=rng.random(60) < 0.8, w=rng.integers(1, 4, 60))
DATA["start"] = DATA["time"] * 0.3 * (DATA.index % 3 == 0)


def test_the_plain_error_is_lin_and_yings():
    fit = ps.AdditiveHazards.from_formula("Surv(time, event) ~ x", DATA).fit()
    time, x, event = (DATA[name].to_numpy() for name in ("time", "x", "event"))
    grid, row, t = np.unique(time), 0.9, 0.62
    at_risk, lengths = time >= grid[:, None], np.diff(grid, prepend=0)
    means, own = at_risk @ x / at_risk.sum(axis=1), np.searchsorted(grid, time)
    information = lengths @ (at_risk * (x - means[:, None]) ** 2).sum(axis=1)
    distance = np.diff(np.minimum(grid, t), prepend=0) @ (row - means)
    pulls = (time <= t) / at_risk.sum(axis=1)[own] + distance * (x - means[own]) / information
    band = fit.get_prediction({"x": [row]}, "cumhazard", times=t).summary_frame()
    assert band["se"].item() == pytest.approx(np.linalg.norm(pulls[event]))


@pytest.mark.parametrize("sparse", [False, True])
def test_clustered_errors_are_the_jackknifes(sparse):
    # At a large x the raw hazard never falls, so the curves are smooth in the weights.
    rows = pd.DataFrame({"x": [3.0, 4.0], "g": [0, 1], "age": [0.0, 0.12]})

    def answers(group=0, step=0.0, part="predicted"):
        weights = DATA["w"] * (1 + step * (DATA["id"] == group))
        formula = "Surv(start, time, event) ~ x + strata(g) + cluster(id)"
        fit = ps.AdditiveHazards.from_formula(formula, DATA, weights=weights, sparse=sparse).fit()
        assert fit.params["x"] > 0
        asked = [
            fit.get_prediction(rows, which, times=0.4, given="age", average=average)
            for which in ("survival", "rmst")
            for average in (False, True)
        ]
        return np.concatenate([own.summary_frame()[part] for own in asked])

    pulls = [(answers(group, 1e-5) - answers(group, -1e-5)) / 2e-5 for group in range(10)]
    assert_allclose(answers(part="se"), np.linalg.norm(pulls, axis=0), 0.05)


def test_marginal_effects_and_quantiles(tmp_path):
    fit = ps.AdditiveHazards.from_formula("Surv(time, event) ~ C(g)", DATA).fit()
    curves = fit.predict({"g": [0, 1]}, "survival", times=0.5)
    effects = fit.get_margeff("survival", times=0.5)
    assert effects.margeff.item() == pytest.approx(curves[1] - curves[0])
    assert effects.margeff_se.item() == pytest.approx(0.5 * curves.mean() * fit.bse.item(), 0.05)
    fit.save(tmp_path / "fit")
    median = ps.load(tmp_path / "fit").get_prediction({"g": [1]}, "median").summary_frame().iloc[0]
    assert median["ci_lower"] < median["predicted"] < median["ci_upper"]
