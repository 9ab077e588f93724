"""`KaplanMeier` against R, against definitions, and under changes that must not matter."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import DATA, read, simulated

import parasurv as ps
from parasurv import KaplanMeier, Surv

R = json.loads((DATA / "r_describe.json").read_text())
LUNG, HEART = read("lung"), read("heart")
VETERAN = read("veteran").assign(
    month=lambda v: np.ceil(v.time / 30), cause=lambda v: v.status * (1 + v.age % 2)
)
VETERAN["w"] = 1 + VETERAN.age % 3


def fit(formula, data=VETERAN, **options):
    return KaplanMeier.from_formula(formula, data, **options).fit()


def assert_close(got, expected, tolerance=1e-9):
    got, expected = (np.ravel(np.asarray(x, float)) for x in (got, expected))
    np.testing.assert_allclose(got, expected, rtol=tolerance, atol=1e-12)


def test_curves_agree_with_r():
    lung = fit("Surv(time, status) ~ sex", LUNG)
    assert_close(lung.summary_frame([2000, 0, 100, 365, 600]), R["lung"])
    assert_close(lung.rmst(500)[["rmst", "se"]], R["rmst"])
    assert_close(fit("Surv(month, status) ~ trt", weights="w").summary_frame(), R["weighted"])
    heart = fit("Surv(start, stop, event) ~ transplant", HEART)
    assert_close(heart.summary_frame([10, 50, 300]), R["heart"])
    assert_close(fit("Surv(time, status) ~ celltype").table.iloc[:, 2:], R["medians"])


def test_incidences_agree_with_r():
    frame = fit("Surv(month, cause) ~ trt").summary_frame([1, 4, 12])
    assert_close(frame[["cif", "se", "ci_lower", "ci_upper"]], R["causes"])
    assert frame.index.names == ["trt", "time", "cause"]
    assert_close(frame.cif.groupby(["trt", "time"]).sum(), 1 - frame.survival.iloc[::2])


def test_tests_agree_with_r():
    curves = fit("Surv(month, status) ~ celltype + strata(trt)")
    assert_close([curves.logrank(rho).statistic for rho in (0, 1, -0.5)], R["logrank"])
    assert (len(curves.table), curves.logrank().df) == (8, 3)
    curves = fit("Surv(month, cause) ~ celltype + strata(trt)")
    gray = [curves.logrank(rho, cause=cause).statistic for cause in (1, 2) for rho in (0, 1)]
    assert_close(gray, R["gray"])


def test_the_log_rank_test_is_coxs_score_test(monkeypatch):
    monkeypatch.setattr("parasurv.distributions.nonparametric.scores._BLOCK", 1)
    data = simulated(4000)
    formula = "Surv(start, time, event) ~ g + strata(x0 > 1.5)"
    cox = ps.CoxPH.from_formula(formula, data)
    score, hessian = (np.asarray(method(np.zeros(2))) for method in (cox.score, cox.hessian))
    curves = fit(formula, data)
    assert_close(curves.logrank().statistic, -score @ np.linalg.solve(hessian, score), 1e-7)
    in_blocks = curves.logrank(1)
    monkeypatch.undo()
    assert_close(in_blocks, curves.logrank(1))


def test_incidence_errors_are_the_delta_method_with_delayed_entry():
    data = VETERAN.assign(entry=VETERAN.month // 3 * (VETERAN.age % 5 == 0))
    frame = fit("Surv(entry, month, cause) ~ 1", data).summary_frame().loc[:8]
    n = frame.at_risk.to_numpy()[::2]
    rates = frame.events.to_numpy().reshape(-1, 2) / n[:, None]

    def last(rates):
        return np.r_[1, np.cumprod(1 - rates.sum(axis=1))[:-1]] @ rates[:, 0]

    nudges = 1e-20j * np.eye(rates.size).reshape(-1, *rates.shape)
    slopes = np.array([last(rates + nudge).imag * 1e20 for nudge in nudges]).reshape(rates.shape)
    parts = [g @ (np.diag(p) - np.outer(p, p)) @ g / m for g, p, m in zip(slopes, rates, n)]
    assert_close(frame.iloc[-2][["cif", "se"]], [last(rates), np.sqrt(sum(parts))])


@pytest.mark.parametrize(("event", "cause"), [("status", None), ("cause", 2)])
def test_weights_copies_pieces_and_order_give_the_same(event, cause):
    data = VETERAN.assign(w=VETERAN.age % 3 * (VETERAN.celltype != "large"))
    copies = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    pieces = ps.episodes.split(data, [1, 2.5, 7], stop="month", event=event)
    fits = [
        fit(f"Surv(month, {event}) ~ celltype", copies),
        fit(f"Surv(month, {event}) ~ celltype", data, weights="w"),
        fit("Surv(start, stop, event) ~ celltype", pieces, weights=pieces.w),
    ]
    for other in fits[1:]:
        pd.testing.assert_frame_equal(other.summary_frame(), fits[0].summary_frame())
        assert_close(other.table.iloc[:, 1:], fits[0].table.iloc[:, 1:])
        assert_close(other.rmst(5), fits[0].rmst(5))
        assert_close(other.logrank(1, cause=cause), fits[0].logrank(1, cause=cause))


def test_a_curve_falls_to_exactly_zero_and_says_when_that_is_early():
    data = {"a": [0, 0, 3, 3], "b": [1, 2, 4, 5], "w": [0.1, 0.7, 0.2, 1e9]}
    curves = fit("Surv(a, b, b > 0) ~ 1", data, weights="w")
    assert curves.summary_frame().survival.tolist() == [pytest.approx(0.875), 0, 0, 0]
    assert "before all its rows have entered" in " ".join(curves.summary().extra_txt)


@pytest.mark.parametrize(
    ("events", "median"),
    [([1, 1, 1, 1], 2.5), ([1, 1, 0, 1], 5.5), ([1, 1, 0, 0], 5.5), ([0, 0, 0, 0], np.nan)],
)
def test_the_median_of_a_stretch_at_one_half(events, median):
    assert_close(KaplanMeier(Surv([1, 2, 3, 9], events)).fit().table["median"], median)


def test_times_that_differ_by_rounding_are_tied():
    curves = KaplanMeier(Surv([0, 0.1 + 0.2, 0.3, 1], [1, 1, 0, 1])).fit()
    for time in (0.3, 0.1 + 0.2):
        assert_close(curves.summary_frame([0, time]).iloc[:, :3], [4, 1, 0.75, 3, 1, 0.5])


def test_arrays_polars_and_formulas_agree():
    pl = pytest.importorskip("polars")
    data = VETERAN.assign(how=VETERAN.cause.map({0: "alive", 1: "even", 2: "odd"}))
    data.loc[[3, 5], ["how", "prior"]] = None
    formula = "Surv(month, how, censored='alive') ~ celltype * trt + strata(prior)"
    expected, surv = fit(formula, data), Surv(data.month, data.how, censored="alive")
    groups, strata = data[["celltype", "trt"]][::-1], data.prior
    for other in (
        KaplanMeier(surv, groups, strata=strata, missing="drop").fit(),
        KaplanMeier.from_formula("surv ~ celltype + trt + strata(prior)", data).fit(),
        fit("Surv(month, how.astype('category')) ~ celltype:trt + strata(prior)", data),
        fit(formula, pl.from_pandas(data)),
    ):
        pd.testing.assert_frame_equal(other.summary_frame(), expected.summary_frame())
        assert_close(other.logrank(cause="odd"), expected.logrank(cause="odd"))


def test_curves_come_in_the_order_of_their_levels():
    order = ["squamous", "large", "unused", "adeno", "smallcell"]
    expected = fit("Surv(time, status) ~ celltype").table.loc[np.delete(order, 2)]
    groups = pd.Categorical(VETERAN.celltype, order)
    for table in (
        fit(f"Surv(time, status) ~ factor(celltype, levels={order})").table,
        KaplanMeier(Surv(VETERAN.time, VETERAN.status), groups).fit().table,
    ):
        assert table.index.tolist() == expected.index.tolist()
        assert_close(table, expected)


def test_a_row_without_a_group_is_dropped():
    with pytest.warns(UserWarning, match="is missing in 12 rows"):
        table = fit("Surv(time, status) ~ cut(age, c(40, 60, 99))").table
    assert table.n.tolist() == [VETERAN.age.between(41, 60).sum(), (VETERAN.age > 60).sum()]


def test_turnbull_is_the_maximum():
    data = read("bcdeter").fillna({"lower": 0, "upper": np.inf})
    curves = fit("Surv(lower, upper, type='interval2') ~ 1", data)
    grid = np.arange(0.5, 62, 0.5)
    mass = -np.diff(np.r_[1, curves.summary_frame(grid).survival.to_numpy()[:-1], 0])
    lower, upper = data[["lower"]].to_numpy(), data[["upper"]].to_numpy()
    holds = ((lower < grid) | (lower == upper) & (lower == grid)) & (grid <= upper)
    # No time would raise the likelihood by taking mass from the others.
    assert (holds.T @ (1 / (holds @ mass))).max() == pytest.approx(len(data), rel=1e-8)


def test_turnbull_on_a_grid_of_visits_is_kaplan_meier():
    data = VETERAN.assign(lower=VETERAN.month - VETERAN.status)
    data["upper"] = data.month.where(data.status == 1)
    intervals = fit("Surv(lower, upper, type='interval2') ~ trt", data, weights="w")
    exact = fit("Surv(month, status) ~ trt", weights="w")
    assert_close(intervals.summary_frame(), exact.summary_frame(), 1e-6)
    with pytest.warns(UserWarning, match="upper bound"):
        assert_close(intervals.rmst(7.5), exact.rmst(7.5), 1e-6)


def test_turnbull_of_one_visit_is_the_share_failed():
    surv = Surv([0, 2, 2, 2, 5], [2, *[np.nan] * 4], type="interval2")
    frame = KaplanMeier(surv, list("aaaab")).fit().summary_frame(3)
    assert_close(frame[["survival", "se"]], [0.75, 3**0.5 / 8, 1, 0])


@pytest.mark.parametrize(
    "response", ["month, cause", "month - 1, month, status", "month - 1, month, type='interval2'"]
)
def test_files_and_pickles_lose_nothing(response, tmp_path):
    model = KaplanMeier.from_formula(f"Surv({response}) ~ celltype + trt", VETERAN)
    curves = model.fit()
    curves.save(tmp_path / "curves")
    copied, again = pickle.loads(pickle.dumps((curves, model)))
    for other in (ps.load(tmp_path / "curves"), copied, again.fit()):
        pd.testing.assert_frame_equal(other.summary_frame(), curves.summary_frame())
        assert other.summary().as_text() == curves.summary().as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("Surv(time, status) ~ strata(trt)").logrank(), "only one group"),
        (lambda: fit("Surv(time, status) ~ 1").logrank(), "only one group"),
        (lambda: fit("Surv(time, status * 0) ~ trt").logrank(), "No event happens"),
        (lambda: fit("Surv(time, status) ~ trt").logrank(cause=1), "Leave out cause"),
        (lambda: fit("Surv(time, status) ~ trt").logrank("peto"), "rho must be"),
        (lambda: fit("Surv(time, cause) ~ trt").logrank(), r"not None.* 1 \(\d+\), 2 \(\d+\)"),
        (lambda: fit("Surv(time / 2, time, cause) ~ trt").logrank(cause=1), "delayed entry"),
        (lambda: fit("Surv(time, status, type='left') ~ trt").logrank(), "interval-censored"),
        (lambda: fit("Surv(time, status) ~ offset(trt)"), "neither offset"),
        (lambda: fit("Surv(time, celltype) ~ 1"), "Say which means no event"),
        (lambda: fit("Surv(time, age) ~ 1"), "'age' has 40 values"),
        (lambda: KaplanMeier(Surv(LUNG.time), LUNG.inst), "'inst' is missing"),
        (lambda: fit("Surv(status, time) ~ 1"), "wrong way round"),
        (lambda: fit("Surv(time, status) ~ 1", weights=0 * VETERAN.w), "Every weight is 0"),
        (lambda: fit("Surv(time, status) ~ 1").summary_frame([1, np.nan]), "at least 0"),
        (lambda: fit("Surv(time, status) ~ 1").rmst([1, 2]), "one number"),
        (lambda: KaplanMeier(Surv([1, 2]), "trt"), "from_formula"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_doubtful_answers_come_with_a_warning():
    with pytest.warns(UserWarning, match="never has the censored value 9"):
        fit("Surv(time, cause, censored=9) ~ 1")
    with pytest.warns(UserWarning, match="ends before time 1000 for 2.*at most 965"):
        fit("Surv(time, status) ~ sex", LUNG).rmst(1000)
    with pytest.warns(UserWarning, match="not whole"):
        fit("Surv(time, status) ~ trt", weights=VETERAN.w / 2).logrank()
