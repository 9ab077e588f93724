"""Scores with errors, against R, against the other scores, and against refits of the weights."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DATA, read

import parasurv as ps

TIMES = [3, 6]
PLAIN, CAUSES = "Surv(time, event) ~ ", "Surv(time, cause, censored=0) ~ "
GROUPED = "Surv(time, event, type='grouped') ~ "


@pytest.fixture(scope="module")
def rows():
    """Events tie with censorings and with the times scored, and the risks tie too."""
    rng, n = np.random.default_rng(1), 90
    x, z = rng.integers(0, 4, n) / 2, rng.integers(0, 2, n)
    life, end = rng.exponential(14 * np.exp(-x)), rng.uniform(0, 16, n).clip(max=8)
    frame = pd.DataFrame({"x": x, "z": z, "time": np.ceil(np.minimum(life, end))})
    frame = frame.assign(event=1 * (life <= end), w=rng.integers(1, 4, n), id=range(n), start=0.0)
    return frame.assign(cause=frame["event"] * rng.choice([1, 1, 2], n), g=frame["id"] % 15)


def cox(formula, data, **options):
    return ps.CoxPH.from_formula(formula, data, **options).fit()


def pair(left, data, model=ps.CoxPH, more="", **options):
    terms = {"small": "z", "large": "x + z"}
    return {k: model.from_formula(left + t + more, data, **options).fit() for k, t in terms.items()}


def assert_same(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("case", ["single", "causes"])
def test_the_scores_are_those_of_r(case):
    expected = json.loads((DATA / "r_validate.json").read_text())
    data = read("mgus2").assign(ended=lambda frame: frame["cause"] != "censored")
    model, left, options = {
        "single": (ps.CoxPH, "Surv(months, ended)", {"ties": "breslow"}),
        "causes": (ps.FineGray, "Surv(months, cause, censored='censored')", {"cause": "pcm"}),
    }[case]
    fits = {
        name: model.from_formula(f"{left} ~ {terms}", data, **options).fit()
        for name, terms in {"small": "sex", "large": "sex + age"}.items()
    }
    table = ps.validate(fits, data, [24, 120, 200]).xs("large", level="fit")
    assert_allclose(table.loc["ipa", "estimate"], expected[f"{case}.ipa"], atol=1e-8)
    for score in ("auc", "brier"):
        found = table.loc[score]
        wanted = pd.DataFrame(
            np.reshape(expected[f"{case}.{score}"], (3, 7)), columns=found.columns
        )
        for column in ("estimate", "difference"):
            assert_allclose(found[column], wanted[column], atol=1e-8)
        # The next test shows that our influences are exact. With ties, R's differ a little.
        for column in ("se", "difference_se", "ci_lower", "ci_upper"):
            assert_allclose(found[column], wanted[column], rtol=0.004)
        assert_allclose(np.log(found["pvalue"]), np.log(wanted["pvalue"]), rtol=0.005)


@pytest.mark.parametrize(
    ("left", "model", "options"), [(PLAIN, ps.CoxPH, {}), (CAUSES, ps.FineGray, {"cause": 1})]
)
def test_the_errors_are_the_jackknife_of_the_clusters_weights(rows, left, model, options):
    fits, times = pair(left, rows, model, " + cluster(g)", weights="w", **options), [3, 8]
    table = ps.validate(fits, rows, times)

    def scores(k, step):
        nudged = rows.assign(w=rows["w"] * np.exp(step * (rows["g"] == k)))
        return ps.validate(fits, nudged, times)[["estimate", "difference"]]

    slopes = np.array([(scores(k, 1e-4) - scores(k, -1e-4)) / 2e-4 for k in range(15)])
    expected = np.sqrt((slopes**2).sum(axis=0) * 15 / 14)
    assert_allclose(table[["se", "difference_se"]], expected, rtol=1e-6)


def test_the_table_has_its_labels_in_order(rows):
    fits = pair(PLAIN, rows)
    table = ps.validate(fits, rows, [6, 3, 6])
    assert table.index.names == ["score", "time", "fit"]
    assert list(table.index[:3]) == [("auc", 3, "small"), ("auc", 3, "large"), ("auc", 6, "small")]
    assert table.xs("small", level="fit").iloc[:, 4:].isna().all(axis=None)
    alone = ps.validate(fits["large"], rows, 3)
    assert_same(alone.loc["ipa", 3, "CoxPH"][:4], table.loc["ipa", 3, "large"][:4])


def assert_as_evaluate(fits, data, times, **options):
    table = ps.validate(fits, data, times, **options)["estimate"]
    for name, fit in fits.items():
        fit = getattr(fit, "best", fit)
        own = {k: v for k, v in options.items() if k != "cause" or hasattr(fit, "causes")}
        for time in times:
            expected = fit.evaluate(data, time, censoring="new", **own)
            assert_same(table["auc", time, name], expected["auc"])
            assert_same(table["brier", time, name], expected["integrated_brier_score"])


def test_every_kind_of_fit_agrees_with_evaluate(rows, tmp_path):
    model = ps.CoxPH.from_formula(PLAIN + "x + z", rows)
    model.fit().save(tmp_path / "fit")
    fits = {
        "loaded": ps.load(tmp_path / "fit"),
        "lasso": model.fit_regularized(0.05),
        "cv": model.fit_cv(alphas=[0.1, 0.01], folds=2, rng=0),
        "compared": ps.compare([ps.Weibull, ps.Exponential], PLAIN + "x", rows),
        "timed": cox(PLAIN + "x + x:log(_t)", rows),
        "strata": cox(PLAIN + "x + strata(z)", rows),
    }
    assert_as_evaluate(fits, rows, [6])


def test_causes_agree_with_evaluate(rows):
    fits = {
        "gray": ps.FineGray.from_formula(CAUSES + "x + z", rows, cause=2).fit(),
        "hazards": ps.CompetingRisks.from_formula(CAUSES + "x + z", rows).fit(),
    }
    assert_as_evaluate(fits, rows, [6], cause=2)
    with pytest.raises(ps.InputError, match="Fit 'gray': This fit is of the cause 2, not 1"):
        ps.validate(fits, rows, 6, cause=1)
    with pytest.raises(ps.InputError, match="cause"):
        ps.validate(fits, rows, 6)
    with pytest.raises(ps.InputError, match="differ in their competing events"):
        ps.validate({"gray": fits["gray"], "part": fits["hazards"][2]}, rows, 6)


def test_grouped_times_agree_with_evaluate_up_to_the_last_period(rows):
    fits = pair(GROUPED, rows, ps.Weibull)
    assert_as_evaluate(fits, rows, [3, 8])
    with pytest.warns(UserWarning, match="within a period"):
        ps.validate(fits, rows, 3.5)


def test_arrays_and_chosen_parameters_mix_with_formulas(rows):
    surv, exog = ps.Surv(rows["time"], rows["event"]), rows[["x", "z"]]
    fit = ps.Weibull.from_formula(PLAIN + "x + z", rows).fit()
    fits = {
        "formula": fit,
        "arrays": ps.Weibull(surv, exog).fit(),
        "chosen": ps.Weibull.from_params(fit.params),
    }
    table = ps.validate(fits, (surv, exog), TIMES)
    for name in fits:
        assert_same(
            table.xs(name, level="fit").iloc[:, :4], ps.validate(fit, rows, TIMES).iloc[:, :4]
        )
    assert table["pvalue"].isna().all()
    with pytest.raises(ps.UnsupportedError, match="from_formula"):
        ps.validate(ps.CoxPH(surv, exog[["x"]], strata=rows["z"]).fit(), (surv, exog[["x"]]), 3)


def test_a_weight_of_two_is_a_repeated_row(rows):
    fits = pair(PLAIN, rows, weights="w")
    weighted = rows.assign(w=rows["w"] * (rows["id"] > 3))
    repeated = rows.loc[rows.index.repeat(weighted["w"])].drop(columns="w")
    assert_same(ps.validate(fits, weighted, TIMES), ps.validate(fits, repeated, TIMES))


def test_clusters_come_from_the_data_also_for_a_loaded_fit(rows, tmp_path):
    cox(PLAIN + "x + cluster(id)", rows).save(tmp_path / "fit")
    fit, twice = ps.load(tmp_path / "fit"), pd.concat([rows, rows])
    expected = ps.validate(fit, rows.drop(columns="id"), TIMES)
    assert_same(ps.validate(fit, twice, TIMES), expected)
    with pytest.raises(ps.InputError, match=r"cluster\(id\) is missing for 1 of"):
        ps.validate(fit, rows.assign(id=rows["id"].where(rows.index > 0)), TIMES)
    with pytest.raises(ps.InputError, match="different clusters"):
        ps.validate({"a": fit, "b": cox(PLAIN + "x + cluster(g)", rows)}, rows, TIMES)
    with pytest.warns(UserWarning, match="only one cluster"):
        assert ps.validate(fit, rows.assign(id=0), TIMES)["se"].isna().all()


@pytest.mark.parametrize("given", [2, "z"])
def test_cutting_rows_changes_nothing(rows, given):
    fits = pair("Surv(start, time, event) ~ ", rows, more=" + cluster(g)", id="id", weights="w")
    cut = ps.episodes.split(rows, [1, 2.5, 4], start="start", stop="time", event="event")
    cut = cut.rename(columns={"stop": "time"}).sample(frac=1, random_state=0)
    expected = ps.validate(fits, rows, [2, 4], given=given)
    assert_same(ps.validate(fits, cut, [2, 4], given=given), expected)
    assert_as_evaluate(fits, cut, [4], given=given)


def test_paired_fits_share_their_subjects(rows):
    fits, holed = pair(PLAIN, rows), rows.assign(x=rows["x"].where(rows["id"] % 10 > 0))
    with pytest.warns(UserWarning, match="81 subjects|leave out 9 rows") as caught:
        table = ps.validate(fits, holed, TIMES)
    assert len(caught) == 2
    assert_same(table, ps.validate(fits, holed.dropna(), TIMES))


def test_times_without_cases_or_controls_are_nan(rows):
    fit = cox(PLAIN + "x", rows)
    with pytest.warns(UserWarning, match="At the times 0.5, 8.0, no subject"):
        table = ps.validate(fit, rows.assign(event=1), [0.5, 3, 8])["estimate"].unstack("score")
    assert table.notna().sum().to_dict() == {"auc": 1, "brier": 3, "ipa": 1}
    with pytest.warns(UserWarning, match="fewer than 5"):
        ps.validate(fit, rows[:15], 1)


def test_what_cannot_be_scored_is_refused(rows):
    fit = cox(PLAIN + "x", rows)
    refused = {
        "followed for more than 8": (fit, [3, 9]),
        "times has inf": (fit, [3, np.inf]),
        "at least 0": (fit, [-1]),
        "times is needed": (fit, None),
        "fits is empty": ({}, 3),
        "not a list": ([fit], 3),
        "not a CoxPH": (fit.model, 3),
        "in their times": ({"a": fit, "b": cox("Surv(2 * time, event) ~ x", rows)}, 3),
        "in their events": ({"a": fit, "b": cox("Surv(time, cause == 1) ~ x", rows)}, 3),
        "weigh the rows": ({"a": fit, "b": cox(PLAIN + "x", rows, weights="w")}, 3),
    }
    for message, (fits, times) in refused.items():
        with pytest.raises(ps.InputError, match=message):
            ps.validate(fits, rows, times)
    with pytest.raises(ps.InputError, match="Leave out cause="):
        ps.validate(fit, rows, 3, cause=1)
