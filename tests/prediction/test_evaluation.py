"""The AUC, scores on new rows, and calibration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import read, simulated

import parasurv as ps
from parasurv import metrics

DATA = simulated(300, 2).assign(time=lambda d: np.ceil(d["time"] * 20) / 20)
DATA["cause"] = DATA["event"] * (1 + (DATA.index % 3 == 0))
TRAIN, TEST, TIMES = DATA[:180], DATA[180:], [0.3, 0.6, 1.0]


def test_the_auc_is_riskregressions():
    data = read("veteran")
    found = metrics.auc(ps.Surv(data["untied"], data["status"]), -data["karno"], [30, 100, 200])
    assert_allclose(found, [0.858632435273, 0.794069942841, 0.68326721376], 1e-10)


@pytest.mark.parametrize("cause", [None, 1])
def test_the_auc_is_the_weighted_share_of_pairs(cause):
    column = "cause" if cause else "event"
    time, codes, risk = (
        TEST["time"].to_numpy(),
        TEST[column].to_numpy(),
        TEST["x0"].round(1).to_numpy(),
    )

    def uncensored(t):  # An event leaves before a censoring at the same time.
        stop, event = TRAIN["time"], TRAIN["event"]
        ends = np.unique(stop[(event == 0) & (stop <= t)])
        return np.prod(
            [(stop > u).sum() / ((stop > u) | (stop == u) & (event == 0)).sum() for u in ends]
        )

    before, expected = np.array([uncensored(t - 1e-6) for t in time]), []
    for t in TIMES:
        weights = np.where(time > t, 1 / uncensored(t), (codes > 0) / before)
        is_case = (time <= t) & (codes == 1)
        pairs = np.outer(weights * is_case, weights * ~is_case)
        expected.append((pairs * (1 + np.sign(risk[:, None] - risk))).sum() / 2 / pairs.sum())
    surv, train = (ps.Surv(own["time"], own[column], censored=0) for own in (TEST, TRAIN))
    assert_allclose(metrics.auc(surv, risk, TIMES, train=train, cause=cause), expected)
    assert_allclose(
        metrics.auc(surv, np.outer(risk, [1, -1, 2]), TIMES, train=train, cause=cause)[1],
        1 - expected[1],
    )
    with pytest.raises(ps.InputError, match="no AUC at the time 0.01"):
        metrics.auc(surv, risk, 0.01, cause=cause)


def by_hand(surv, train, risk, table, **cause):
    return [
        metrics.concordance(surv, risk, **cause),
        metrics.concordance_ipcw(surv, risk, train=train, **cause),
        metrics.integrated_brier_score(surv, table, TIMES, train=train, **cause),
        metrics.auc(surv, table if cause else 1 - table, TIMES, train=train, **cause).mean(),
    ]


@pytest.mark.parametrize(("family", "sign"), [(ps.CoxPH, 1), (ps.LogNormal, -1)])
def test_evaluate_gives_the_metrics(family, sign, tmp_path):
    fit = family.from_formula("Surv(time, event) ~ x0 + x1", TRAIN).fit()
    surv, parts = (
        ps.Surv(TEST["time"], TEST["event"]),
        (sign * fit.predict(TEST), fit.predict(TEST, "survival", times=TIMES)),
    )
    scores = fit.evaluate(TEST, TIMES)
    assert list(scores.index) == [
        "concordance",
        "concordance_ipcw",
        "integrated_brier_score",
        "auc",
    ]
    assert_allclose(scores, by_hand(surv, fit.model.endog, *parts))
    of_arrays = family(fit.model.endog, fit.model.exog).fit()
    assert_allclose(of_arrays.evaluate((surv, TEST[["x0", "x1"]].to_numpy()), TIMES), scores)
    fit.save(tmp_path / "fit")
    with pytest.warns(UserWarning, match="come from the new rows"):
        assert_allclose(
            ps.load(tmp_path / "fit").evaluate(TEST, TIMES), by_hand(surv, None, *parts)
        )


def test_evaluate_with_competing_causes():
    surv, train = (ps.Surv(own["time"], own["cause"], censored=0) for own in (TEST, TRAIN))
    formula = "Surv(time, cause) ~ x0 + x1"
    fits = [(ps.FineGray.from_formula(formula, TRAIN, cause=2).fit(), {})]
    fits.append((ps.CompetingRisks.from_formula(formula, TRAIN).fit(), {"cause": 2}))
    for fit, cause in fits:
        table = fit.predict(TEST, "cif", times=TIMES, **cause)
        assert_allclose(
            fit.evaluate(TEST, TIMES, **cause), by_hand(surv, train, table[1.0], table, cause=2)
        )


def test_one_causes_result_scores_that_cause():
    part = ps.CompetingRisks.from_formula("Surv(time, cause) ~ x0", TRAIN).fit()[2]
    plain = ps.CoxPH.from_formula("Surv(time, cause == 2) ~ x0", TRAIN).fit()
    assert_allclose(part.evaluate(TEST), plain.evaluate(TEST))
    with pytest.raises(ps.InputError, match="events"):
        part.evaluate(TEST[TEST["cause"] < 2])


def test_weights_are_repeated_rows_and_incomplete_rows_are_left_out():
    formula = "Surv(time, event) ~ x0 + strata(g)"
    repeated = [own.loc[own.index.repeat(own["w"])] for own in (TRAIN, TEST)]
    expected = ps.Weibull.from_formula(formula, repeated[0]).fit().evaluate(repeated[1], TIMES)
    gappy = pd.concat([TRAIN[:1].assign(x0=np.nan), TEST, TRAIN[1:2].assign(time=np.nan)])
    with pytest.warns(UserWarning, match="leave out 2 rows"):
        found = ps.Weibull.from_formula(formula, TRAIN, weights="w").fit().evaluate(gappy, TIMES)
    assert_allclose(found, expected)


def test_default_times_codings_and_refusals():
    short = TRAIN.assign(
        time=TRAIN["time"].clip(upper=0.5), event=1 + TRAIN["event"] * (TRAIN["time"] < 0.5)
    )
    fit = ps.CoxPH.from_formula("Surv(time, event) ~ x0", short).fit()
    assert fit.evaluate(TEST.assign(event=TEST["event"] + 1)).between(0.05, 0.9).all()
    with pytest.raises(ps.InputError, match="no events"):  # Under 1/2, these are all censored.
        fit.evaluate(TEST.assign(event=1))
    with pytest.raises(ps.UnsupportedError, match="start-stop"):
        ps.CoxPH.from_formula("Surv(start, time, event) ~ x0 + cluster(id)", TRAIN).fit().evaluate(
            TEST
        )


def test_the_auc_as_a_scoring():
    model, folds = ps.CoxPH.from_formula("Surv(time, event) ~ x0", DATA), DATA.index % 2
    tuned = model.fit_cv(folds=folds, scoring="auc", alphas=[9, 0.01])
    ends = np.quantile(DATA["time"][DATA["event"] == 1], [0.1, 0.9])
    parts = [DATA[folds == k] for k in range(2)]
    areas = [
        metrics.auc(
            ps.Surv(own["time"], own["event"]), own["x0"], np.linspace(*ends, 10), train=model.endog
        )
        for own in parts
    ]
    assert_allclose(tuned.scores["mean"], [0.5, np.mean(areas)])
    assert tuned.alpha == 0.01


def test_calibration_is_each_groups_kaplan_meier():
    import matplotlib.pyplot as plt

    fit = ps.Weibull.from_formula("Surv(time, event) ~ x0 + x1", TRAIN).fit()
    risk = fit.predict(TEST, "cdf", times=0.5)
    rows = TEST.assign(group=pd.qcut(risk, 3, labels=False))
    curves = (
        ps.KaplanMeier.from_formula("Surv(time, event) ~ group", rows).fit().summary_frame([0.5])
    )
    points = fit.plot_calibration(TEST, 0.5, bins=3).lines[0].get_xydata()
    assert_allclose(points, np.c_[risk.groupby(rows["group"]).mean(), 1 - curves["survival"]])
    plt.close("all")


def test_grouped_rows_are_scored_at_the_ends_of_periods():
    formula = "Surv(time, event, type='grouped', width=0.05) ~ x0"
    fit = ps.Weibull.from_formula(formula, TRAIN).fit()
    assert fit.evaluate(TEST).notna().all()
    with pytest.warns(UserWarning, match="within a period"):
        fit.evaluate(TEST, [0.3, 0.52])


def test_rows_with_shorter_follow_up_need_their_own_censoring_weights():
    rng = np.random.default_rng(0)
    truth = ps.Exponential.from_params({"Intercept": 0.0, "x": 1.0})
    rows = pd.DataFrame({"x": rng.normal(size=8000)})
    rows = rows.join(truth.simulate(rows, rng=rng)[["time", "event"]])
    early, later = rows[:4000], rows[4000:]
    end = rng.uniform(0, 1.5, 4000)
    cut = later.assign(time=np.minimum(later["time"], end), event=later["time"] <= end)
    fit = ps.Exponential.from_formula("Surv(time, event) ~ x", early).fit()
    uncensored = np.mean(((later["time"] > 1) - fit.predict(later, "survival", times=1)) ** 2)
    own = fit.evaluate(cut, 1, censoring="new")["integrated_brier_score"]
    assert own == pytest.approx(uncensored, abs=0.01)
    with pytest.warns(UserWarning, match="censored sooner than the training rows"):
        assert fit.evaluate(cut, 1)["integrated_brier_score"] < 0.7 * uncensored
    with pytest.warns(UserWarning, match="censored later than the training rows"):
        ps.Exponential.from_formula("Surv(time, event) ~ x", cut).fit().evaluate(early, 1)
    with pytest.raises(ps.InputError, match="'training', 'new'"):
        fit.evaluate(cut, censoring="test")


def test_one_row_with_a_further_period_does_not_stand_for_all_survivors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    time = rng.exponential(5 / np.exp(0.8 * x))
    rows = pd.DataFrame({"x": x, "t": np.minimum(np.ceil(time), 5), "e": 1 * (time <= 5)})
    fit = ps.Weibull.from_formula("Surv(t, e, type='grouped') ~ x", rows).fit()
    more = pd.concat([rows, pd.DataFrame({"x": [1.5], "t": [6], "e": [0]})], ignore_index=True)
    scores = [fit.evaluate(own, 5, censoring="new") for own in (rows, more)]
    assert_allclose(*scores, atol=2e-3)
