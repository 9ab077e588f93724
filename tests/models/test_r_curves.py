"""Prediction intervals, residuals and concordance against R's survival (see data/r_curves.R)."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import DATA, read

import parasurv as ps

R = json.loads((DATA / "r_curves.json").read_text())
ROWS = [2, 39, 100]


def weighted(name):
    data = read(name)
    return data.assign(wt=0.5 + np.arange(1, len(data) + 1) % 4 / 2)


@pytest.fixture(scope="module", params=R["cox"])
def cox(request):
    case = R["cox"][request.param]
    data, weights = weighted(case["data"]), "wt" if case["weighted"] else None
    model = ps.CoxPH.from_formula(case["formula"], data, weights=weights, ties=case["ties"])
    return model.fit(), data, case


def test_cox_bands_match_survfit(cox):
    result, data, case = cox
    frame = result.get_prediction(data.iloc[ROWS], "survival", times=case["times"]).summary_frame()
    # R's bands ignore the clusters' effect on the baseline; test_cox_jackknife.py covers that.
    names = ["survival"] if "cluster" in case["formula"] else ["survival", "se", "lower", "upper"]
    for column, name in zip(frame, names):
        assert_allclose(frame[column], np.ravel([c[name] for c in case["curves"]]), 1e-5)


def test_cox_quantiles_and_restricted_means_match_survfit(cox):
    result, data, case = cox
    frame = result.get_prediction(data.iloc[ROWS], "quantile", q=0.25).summary_frame()
    expected = np.array([curve["quartile"] for curve in case["curves"]], float)
    names = ["predicted"] if "cluster" in case["formula"] else ["predicted", "ci_lower", "ci_upper"]
    assert_allclose(frame[names], expected[:, : len(names)])
    areas = result.predict(data.iloc[ROWS], "rmst", times=max(case["times"]))
    assert_allclose(areas, [curve["rmst"] for curve in case["curves"]], 1e-6)


def test_cox_residuals(cox):
    result, _, case = cox
    assert_allclose(result.resid_martingale[ROWS], case["martingale"], 1e-5)
    assert_allclose(result.resid_deviance[ROWS], case["deviance"], 1e-5)
    squares = (result.resid_schoenfeld**2).sum()
    assert_allclose(np.sort(squares), np.sort(case["schoenfeld_squares"]), 1e-6)
    assert result.concordance == pytest.approx(case["concordance"])


def test_proportional_hazards_test_matches_cox_zph(cox):
    result, _, case = cox
    assert result.test_ph()["statistic"].to_dict() == pytest.approx(case["test_ph"], rel=1e-5)


@pytest.mark.parametrize("case", R["aft"], ids=lambda case: case["model"])
def test_standard_errors_match_survreg(case):
    data = read("veteran")
    model = getattr(ps, case["model"]).from_formula("Surv(time, status) ~ karno + celltype", data)
    result = model.fit(cov_type="HC0" if case["robust"] else None)
    for which, options in {"linear": {}, "quantile": {"q": [0.1, 0.5]}}.items():
        prediction = result.get_prediction(data.iloc[ROWS], which, **options)
        assert_allclose(prediction.predicted, case[which]["fit"], 1e-5)
        assert_allclose(prediction.se, case[which]["se.fit"], 1e-5)


def test_concordance_with_ties_weights_strata_and_entry():
    veteran, heart, score = weighted("veteran"), read("heart"), ps.metrics.concordance
    surv = ps.Surv(veteran["time"], veteran["status"])
    found = {
        "plain": score(surv, veteran["karno"]),
        "weights": score(surv, veteran["karno"], weights=veteran["wt"]),
        "strata": score(surv, veteran["karno"], strata=veteran["celltype"]),
        "start_stop": score(ps.Surv(heart["start"], heart["stop"], heart["event"]), heart["age"]),
    }
    assert found == pytest.approx(R["concordance"])


def test_a_column_that_meets_one_event_time_cannot_drift():
    data = read("veteran").assign(time=lambda d: np.ceil(d["time"] / 90))
    first = data.assign(start=0, time=1, status=data["status"] * (data["time"] == 1))
    rows = pd.concat([first, data[data["time"] > 1].assign(start=1)], ignore_index=True)
    rows = rows.assign(
        early=rows["karno"] * (1 - rows["start"]), late=rows["karno"] * rows["start"]
    )
    result = ps.CoxPH.from_formula("Surv(start, time, status) ~ early + late", rows).fit()
    # R: coxph's score test for the drift column of `late` alone.
    line = [1.021741510, 1, 0.312106274]
    assert_allclose(result.test_ph(), [[0, 0, np.nan], line, line], 1e-6)
    assert "late" in result.plot_residuals("schoenfeld", ax=Figure().subplots()).get_ylabel()
