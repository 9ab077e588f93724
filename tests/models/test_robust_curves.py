"""`KaplanMeier` with subjects and robust errors, and its quantiles, differences and tests."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import DATA, read

import parasurv as ps
from parasurv import KaplanMeier, Surv

R = json.loads((DATA / "r_robust_curves.json").read_text())
TIMES = [1, 4, 12]
VETERAN = read("veteran").assign(
    month=lambda v: np.ceil(v.time / 30),
    cause=lambda v: v.status * (1 + v.age % 2),
    w=lambda v: 0.5 + v.age % 3 / 1.7,
    row=lambda v: np.arange(1, len(v) + 1),
    clinic=lambda v: v.row % 23,
    entry=lambda v: v.month // 3 * (v.age % 5 == 0),
)
ERRORS = ["survival", "se", "ci_lower", "ci_upper", "cumhazard", "cumhazard_se"]


def fit(formula, data=VETERAN, cov_type=None, **options):
    return KaplanMeier.from_formula(formula, data, **options).fit(cov_type=cov_type)


def assert_close(got, expected, tolerance=1e-9):
    got, expected = (np.ravel(np.asarray(x, float)) for x in (got, expected))
    np.testing.assert_allclose(got, expected, rtol=tolerance, atol=1e-12)


def histories(n=24):
    """Subjects with late entries, gaps, ties, repeated events of two causes, and moves."""
    rng, rows = np.random.default_rng(3), []
    for person in range(n):
        time, weight = rng.choice([0, 0, 0, 2]), rng.uniform(0.3, 3)
        for _ in range(rng.integers(1, 4)):
            stop = time + rng.integers(1, 7)
            rows.append((person, person % 7, weight, time, stop, rng.choice(3), rng.choice(2)))
            time = stop + rng.choice([0, 0, 1])
    columns = ["person", "clinic", "w", "start", "stop", "event", "arm"]
    return pd.DataFrame(rows, columns=columns).sample(frac=1, random_state=0)


def split(data, at, **columns):
    return ps.episodes.split(data, at, **columns).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("by_row", "Surv(month, status) ~ trt"),
        ("by_clinic", "Surv(month, status) ~ trt + cluster(clinic)"),
        ("entering", "Surv(entry, month, status) ~ trt + cluster(clinic)"),
    ],
)
def test_robust_errors_agree_with_r(name, formula):
    curves = fit(formula, cov_type="HC0", weights="w")
    assert_close(curves.summary_frame(TIMES, cumhazard_se=True)[ERRORS], R[name])


def test_repeated_events_get_robust_errors_by_default():
    bladder, formula = read("bladder"), "Surv(start, stop, event) ~ rx"
    curves = fit(formula, bladder, id="id")
    assert_close(curves.summary_frame([5, 20, 40], cumhazard_se=True)[ERRORS], R["repeated"])
    assert (curves.n_subjects, curves.table.n.tolist()) == (85, [47, 38])
    assert "robust, by subject" in curves.summary().as_text()
    plain = fit(formula, bladder, "nonrobust", id="id")
    assert_close(plain.summary_frame(), fit(formula, bladder).summary_frame())


def test_other_answers_agree_with_r():
    causes = fit("Surv(month, cause) ~ trt + cluster(clinic)", weights="w")
    assert_close(causes.summary_frame(TIMES)[["cif", "se"]], R["causes"])
    curves = fit("Surv(month, status) ~ trt + cluster(clinic)", weights="w")
    assert_close(curves.quantile([0.8, 0.25, 0.5]), R["quantiles"])
    assert_close(np.transpose([curves.rmst(time).se for time in TIMES]), R["rmst"])
    errors = [curves.difference(which, times=TIMES).se for which in ("survival", "rmst")]
    assert_close(np.transpose(errors), R["differences"])
    formula = "Surv(entry, month, status) ~ celltype + strata(trt) + cluster(clinic)"
    assert_close(fit(formula, weights="w").logrank().statistic, R["logrank"])


def test_plain_answers_agree_with_r():
    lung = fit("Surv(time, status) ~ sex", read("lung"))
    assert_close(lung.quantile([0.1, 0.75]), R["plain_quantiles"])
    assert_close(lung.quantile(0.5), lung.table.iloc[:, 2:])
    assert lung.summary_frame([200, 400, 900], censored=True).censored.tolist() == R["censored"]
    frame = fit("Surv(month, status) ~ trt").summary_frame(TIMES, cumhazard_se=True)
    assert_close(frame.cumhazard_se, R["plain_cumhazard"])
    pairs = fit("Surv(month, status) ~ celltype").logrank(pairwise=True)
    assert_close(pairs[["pvalue", "pvalue_unadjusted"]], R["pairs"])
    assert pairs.index[1] == ("adeno", "smallcell")


@pytest.mark.parametrize("unit", ["person", "clinic"])
def test_errors_are_the_derivatives_by_the_clusters_weights(unit):
    data, times = histories(), [0.5, 3, 5.5, 9]

    def answers(weights, term="", cov_type="nonrobust"):
        causes, pooled = (
            fit(
                f"Surv(start, stop, {event}) ~ arm{term}",
                data,
                cov_type,
                weights=weights,
                id="person",
            )
            for event in ("event", "event > 0")
        )
        frame = causes.summary_frame(times, cumhazard_se=True)
        parts = [
            frame[["cif", "se"]],
            frame[["cumhazard", "cumhazard_se"]],
            pooled.summary_frame(times)[["survival", "se"]],
            causes.rmst(7.5).iloc[:, :2],
            *(causes.difference(w, times=times).iloc[:, :2] for w in ("survival", "rmst", "cif")),
        ]
        return np.vstack(parts).T

    def nudged(label, step):
        return answers(data.w * (1 + step * (data[unit] == label)))[0]

    slopes = [(nudged(label, 1e-5) - nudged(label, -1e-5)) / 2e-5 for label in data[unit].unique()]
    se = answers(data.w, " + cluster(clinic)" * (unit == "clinic"), "cluster")[1]
    assert_close(se, np.sqrt(np.square(slopes).sum(axis=0)), 1e-7)


def test_robust_errors_of_single_rows_are_greenwoods():
    """They keep their digits to the end of a long curve, whose table would not fit in memory."""
    rng, n = np.random.default_rng(0), 60_000
    model = KaplanMeier(Surv(rng.integers(1, 10**5, n), rng.choice(3, n), censored=0))
    robust, plain = (model.fit(cov_type=kind) for kind in ("HC0", "nonrobust"))
    assert_close(robust.summary_frame().se, plain.summary_frame().se, 1e-7)
    assert_close(robust.rmst(9e4), plain.rmst(9e4))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_fleming_and_harringtons_test_follows_its_definition(cov_type):
    times = np.unique(VETERAN.month)
    at_risk = VETERAN.month.to_numpy()[:, None] >= times
    failing = (VETERAN.month.to_numpy()[:, None] == times) & (VETERAN[["status"]].to_numpy() == 1)
    n, d, is_second = at_risk.sum(axis=0), failing.sum(axis=0), VETERAN.trt.to_numpy() == 2
    before = np.r_[1, np.cumprod(1 - d / n)[:-1]]
    weights, share = before**0.5 * (1 - before) ** 2, is_second @ at_risk.astype(float) / n
    parts = ((is_second[:, None] - share) * (failing - at_risk * d / n)) @ weights
    plain = weights**2 @ (share * (1 - share) * d * (n - d) / np.maximum(n - 1, 1))
    expected = parts.sum() ** 2 / (parts @ parts if cov_type == "HC0" else plain)
    curves = fit("Surv(month, status) ~ trt", cov_type=cov_type)
    assert_close(curves.logrank(0.5, gamma=2).statistic, expected)


@pytest.mark.parametrize(
    ("event", "term", "cause"), [("status", "+ cluster(clinic)", None), ("cause", "", 2)]
)
def test_a_pair_is_tested_on_its_own_rows(event, term, cause):
    formula = f"Surv(month, {event}) ~ celltype + strata(trt) {term}"
    pairs = fit(formula).logrank(1, gamma=1, cause=cause, pairwise=True)
    two = fit(formula, subset=VETERAN.celltype.isin(["large", "squamous"]))
    expected = two.logrank(1, gamma=1, cause=cause).statistic
    assert_close(pairs.statistic["large", "squamous"], expected)


def test_a_pair_that_never_meets_has_no_test():
    data = VETERAN.assign(site=VETERAN.celltype.where(VETERAN.celltype == "large", "other"))
    pairs = fit("Surv(month, status) ~ celltype + strata(site)", data).logrank(pairwise=True)
    assert pairs.pvalue.isna().sum() == 3
    assert_close(pairs.pvalue.min(), 3 * pairs.pvalue_unadjusted.min())


def test_differences_are_taken_within_strata():
    curves = fit("Surv(month, status) ~ celltype + strata(trt)")
    got, frame = curves.difference(times=[1, 3], reference="large"), curves.summary_frame([1, 3])
    assert got.index.names == ["celltype", "trt", "time"]
    assert got.index.unique("celltype").tolist() == ["adeno", "smallcell", "squamous"]
    one, other = frame.loc["squamous"], frame.loc["large"]
    assert_close(got.difference["squamous"], one.survival - other.survival)
    assert_close(got.se["squamous"], np.hypot(one.se, other.se))
    risks = curves.difference("cif", times=[1, 3], reference="large")
    assert_close(risks[["difference", "se", "pvalue"]] * [-1, 1, 1], got.iloc[:, [0, 1, 4]])
    crossed = fit("Surv(month, status) ~ celltype + trt")
    assert len(crossed.difference(times=1, reference=("large", 2))) == 7


def test_a_curve_and_its_copy_do_not_differ():
    twice = pd.concat([VETERAN.assign(copy=0), VETERAN.assign(copy=1)], ignore_index=True)
    got = fit("Surv(month, status) ~ copy + cluster(row)", twice).difference(times=TIMES)
    assert not got[["difference", "se"]].to_numpy().any()


def everything(curves, cause=None):
    frame = curves.summary_frame(censored=True, cumhazard_se=True)
    at_times = curves.summary_frame([0, 2, 2.5, 7], censored=True)
    answers = [curves.table, frame, at_times, curves.rmst(6), curves.quantile([0.1, 0.6])]
    answers += [curves.difference(which, times=[0, 3]) for which in ("survival", "rmst", "cif")]
    return [*answers, curves.logrank(1, cause=cause).to_frame()]


def assert_same(got, expected):
    for one, other in zip(got, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("event", "cov_type", "cause"),
    [("status", None, None), ("status", "HC0", None), ("cause", None, 1)],
)
def test_cutting_changes_nothing_even_with_events_at_time_zero(event, cov_type, cause):
    data = VETERAN.assign(month=VETERAN.month - 1, w=1 + VETERAN.age % 3)
    expected = everything(fit(f"Surv(month, {event}) ~ trt", data, cov_type, weights="w"), cause)
    rows = split(data.assign(start=0.0), [1, 2, 2.5, 7], start="start", stop="month", event=event)
    formula = "Surv(start, stop, event) ~ trt"
    assert_same(everything(fit(formula, rows, cov_type, weights="w", id="row"), cause), expected)
    surv = Surv(rows.start, rows.stop, rows.event, censored=0 if cause else None)
    arrays = KaplanMeier(surv, rows.trt, weights=rows.w, id=rows.row).fit(cov_type=cov_type)
    assert_same(everything(arrays, cause), expected)
    if cov_type is None:
        without_id = fit(formula, rows, weights="w")
        assert_same(
            [without_id.summary_frame()], [expected[1].drop(columns=["censored", "cumhazard_se"])]
        )
        assert_same(
            [without_id.summary_frame([0, 2, 2.5, 7])], [expected[2].drop(columns="censored")]
        )
        assert_close(without_id.logrank(1, cause=cause), expected[-1])


def test_cutting_histories_changes_nothing():
    data = histories().assign(event=lambda rows: rows.event > 0)
    rows = split(data, [1, 2.5, 4, 7], start="start", stop="stop", event="event")
    formula = "Surv(start, stop, event) ~ arm"
    whole, cut = (fit(formula, part, weights="w", id="person") for part in (data, rows))
    assert_same(everything(cut), everything(whole))
    assert cut.n_subjects == whole.n_subjects == 24


def test_a_subject_is_at_risk_at_time_zero_once():
    rows = {"id": [1, 1, 2, 3], "start": [0] * 4, "stop": [0, 2, 3, 4], "event": [1, 1, 1, 0]}
    frame = fit("Surv(start, stop, event) ~ 1", rows, id="id").summary_frame()
    assert frame.at_risk.tolist() == [3, 3, 2]


def test_a_weight_is_a_repeated_subject_and_zero_an_absent_one():
    data = histories().assign(w=lambda rows: rows.person % 3)
    copies = pd.concat(data[data.w > k].eval(f"person = person + {100 * k}") for k in (0, 1))
    formula = "Surv(start, stop, event) ~ arm"
    weighted = fit(formula, data, "nonrobust", weights="w", id="person")
    repeated = fit(formula, copies.reset_index(), "nonrobust", id="person")
    assert_close(*(curves.summary_frame(censored=True) for curves in (weighted, repeated)))
    assert weighted.n_subjects == 16


def test_files_and_pickles_keep_the_robust_errors(tmp_path):
    formula = "Surv(start, stop, event > 0) ~ arm + cluster(clinic)"
    model = KaplanMeier.from_formula(formula, histories(), weights="w", id="person")
    curves = model.fit()
    curves.save(tmp_path / "curves")
    copied, again = pickle.loads(pickle.dumps((curves, model)))
    for other in (ps.load(tmp_path / "curves"), copied, again.fit()):
        assert_same(everything(other), everything(curves))
        assert other.summary().as_text() == curves.summary().as_text()
    assert "only 7 clusters" in " ".join(curves.summary().extra_txt)


def test_cut_rows_without_an_id_warn_only_where_it_matters():
    rows = split(VETERAN, [1, 2.5, 7], stop="month", event="status")
    formula = "Surv(start, stop, event) ~ trt"
    with pytest.warns(UserWarning, match="robust errors take each row.*id="):
        fit(formula, rows, "HC0")
    curves = fit(formula, rows)
    with pytest.warns(UserWarning, match="counted as censored.*id="):
        curves.summary_frame(censored=True)
    fit(formula + " + cluster(row)", rows).logrank()
    fit("Surv(entry, month, status) ~ trt", cov_type="HC0").summary_frame(censored=True)


def test_doubtful_answers_come_with_a_warning():
    data = VETERAN.assign(clinic=VETERAN.clinic.where(VETERAN.trt == 1, 99))
    with pytest.warns(UserWarning, match="curve of 2 rests on one cluster"):
        curves = fit("Surv(month, status) ~ trt + cluster(clinic)", data)
    assert curves.summary_frame(3).se.isna().tolist() == [False, True]
    assert curves.rmst(3).se.isna().tolist() == [False, True]
    with pytest.raises(ps.InputError, match="group 2 rests on one cluster"):
        curves.logrank()
    with pytest.warns(UserWarning, match="cov_type='HC0'"):
        fit("Surv(month, status) ~ trt", weights="w").logrank()
    with pytest.warns(UserWarning, match="so the difference assumes"):
        fit("Surv(time, status) ~ sex", read("lung")).difference(times=1000)
    with pytest.warns(UserWarning, match="therefore left out"):
        partial = fit(
            "Surv(month, status) ~ trt + strata(prior)",
            subset=(VETERAN.trt == 2) | (VETERAN.prior == 0),
        )
        assert len(partial.difference(times=1)) == 1


def of_histories(term="", **changes):
    data = histories().assign(**changes)
    return fit(f"Surv(start, stop, event) ~ arm{term}", data, weights="w", id="person")


PLAIN, LEFT = "Surv(month, status) ~ trt", "Surv(month, status, type='left') ~ trt"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: of_histories(start=0), r"rows of person \d+.* overlap"),
        (lambda: of_histories(w=lambda d: d.stop), r"weights differ between the rows of person \d"),
        (lambda: of_histories(person=lambda d: d.person.replace(3, np.nan)), "'person'.* missing"),
        (lambda: of_histories(" + cluster(stop)"), r"clusters split the rows of person \d"),
        (lambda: of_histories(" + I(_t > 3)"), "cannot use _t"),
        (lambda: of_histories().logrank(cause=1), "delayed entry"),
        (lambda: fit(PLAIN, cov_type="cluster"), r"needs cluster\(g\)"),
        (lambda: fit(PLAIN, cov_type="HC3"), "cov_type='HC3' is not known"),
        (lambda: fit(PLAIN + " + cluster(age > 0)"), "at least two clusters"),
        (lambda: fit("Surv(month, status) ~ celltype + cluster(trt)").logrank(), "4 groups needs"),
        (lambda: fit("Surv(month, cause) ~ trt + cluster(clinic)").logrank(cause=1), "no robust"),
        (lambda: fit(LEFT + " + cluster(clinic)"), "Turnbull's estimate.* no robust"),
        (lambda: fit(LEFT).summary_frame(cumhazard_se=True), "interval-censored"),
        (lambda: fit(PLAIN).quantile([0.5, 50]), "between 0 and 1"),
        (lambda: fit(PLAIN).quantile("median"), "between 0 and 1"),
        (lambda: fit(PLAIN).logrank(gamma=-1), "gamma must be"),
        (lambda: fit(PLAIN).difference("hazard", times=1), "which='hazard' is not known"),
        (lambda: fit(PLAIN).difference(times=[]), "at least one time"),
        (lambda: fit(PLAIN).difference(times=1, reference=3), "must be one of 1, 2"),
        (lambda: fit("Surv(month, status) ~ 1").difference(times=1), "only one group"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
