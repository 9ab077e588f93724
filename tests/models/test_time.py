"""Formulas with `_t`, against fits to rows that were cut by hand, and against R."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from causes import drawn
from histories import followed, recut
from numpy.testing import assert_allclose
from support import read, simulated

import parasurv as ps

pytestmark = pytest.mark.filterwarnings("ignore:which=.* reaches past the last observed time")

DATA = simulated(120).assign(
    time=lambda d: np.ceil(d["time"] * 20) / 20,
    on=lambda d: np.where(d.index % 3, d.index % 11 / 10, np.inf),
    who=range(120),
)
DATA["start"] = np.minimum(DATA["start"], DATA["time"] / 2)
ROWS, TIMES = DATA.head(4), [0.3, 0.5, 0.9]
Y = "Surv(start, time, event) ~ x0 + "
CUT = "Surv(start, stop, event) ~ x0 + "


def cut_at(at, data=DATA):
    return ps.episodes.split(data, at, start="start", stop="time", event="event")


def paths(at):
    """Give each of `ROWS` a history from time 0 that is cut at some times."""
    return cut_at(at, ROWS.assign(start=0.0, time=99.0, event=0))


def by_hand(cls, terms, at, **options):
    formula = CUT + terms.replace("_t", "stop")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The covariate .* own time")
        return cls.from_formula(formula, cut_at(at), id="who", **options)


EVENTS = np.unique(DATA["time"][DATA["event"] == 1])
SMOOTH = [
    "x1:log(_t)",
    "g:sqrt(_t) + x1:_t",
    "I(x1 * log(_t)) + x2:_t",
    "x1:ns(log(_t), knots=-0.7, Boundary_knots=c(-3, 5)) + log(_t + x2^2)",
]
R_COX = [
    [0.027609355038, -0.082482394996, 0.013110684565],
    [0.18925703422, 0.017149190669, 0.0043329751553],
]
R_GRAY = [[0.025442293978, -0.00042180915177], [0.0090461317998, 7.2839335414e-05]]


def test_r_values():
    """R's coxph with tt and its survfit along a history, and cmprsk's crr with cov2."""
    formula = "Surv(time, status) ~ trt + karno + karno:log(_t)"
    fit = ps.CoxPH.from_formula(formula, read("veteran"), ties="breslow").fit()
    assert_allclose(fit.params, R_COX[0], 1e-6)
    assert_allclose(fit.bse, R_COX[1], 1e-5)
    plain = ps.CoxPH.from_formula("Surv(time, status) ~ karno + karno:log(_t)", read("veteran"))
    assert_allclose(plain.fit().predict({"karno": [30]}, "survival", times=30), 0.35163981, 1e-6)
    formula = "Surv(months, cause, censored='censored') ~ age + age:_t"
    fit = ps.FineGray.from_formula(formula, read("mgus2"), cause="pcm").fit()
    assert_allclose(fit.params, R_GRAY[0], 1e-4)
    assert_allclose(fit.bse, R_GRAY[1], 1e-4)


@pytest.mark.parametrize("terms", SMOOTH)
@pytest.mark.parametrize("further", ["", " + strata(g) + offset(o) + cluster(id)"])
def test_cox_reads_any_function_at_each_event_time(terms, further):
    options = {"weights": "w", "ties": "breslow"} if "I(" in terms else {"weights": "w"}
    terms = terms.replace("g:", "x3:" if further else "g:") + further
    model = ps.CoxPH.from_formula(Y + terms, DATA, id="who", **options)
    with pytest.warns(UserWarning) if "g:" in terms else np.errstate():
        fit, hand = model.fit(), by_hand(ps.CoxPH, terms, EVENTS, **options).fit()
    for name in ("params", "bse", "llf", "llnull", "concordance", "concordance_se"):
        assert_allclose(getattr(fit, name), getattr(hand, name), 1e-6, 1e-9, err_msg=name)
    assert_allclose(fit.test_ph("rank"), hand.test_ph("rank"), 1e-5, 1e-7)
    assert_allclose(fit.resid_schoenfeld, hand.resid_schoenfeld, atol=1e-7)
    for name in ("resid_martingale", "resid_dfbeta"):
        sums = getattr(hand, name).groupby(cut_at(EVENTS)["who"].to_numpy()).sum()
        assert_allclose(getattr(fit, name), sums, atol=1e-7)
    for query in [
        {"which": "survival", "times": TIMES},
        {"which": "cumhazard", "times": TIMES, "given": 0.2},
        {"which": "rmst", "times": 0.8, "given": 0.2},
        {"which": "quantile", "q": 0.2},
        {"which": "cdf", "times": TIMES, "average": True},
    ]:
        found = fit.get_prediction(ROWS, **query).summary_frame()
        expected = hand.get_prediction(paths(EVENTS), id="who", **query).summary_frame()
        assert_allclose(found, expected, 1e-6, 1e-9, err_msg=str(query))


def test_penalties_standardise_a_column_over_each_subjects_time():
    data = DATA.assign(time=EVENTS[np.searchsorted(EVENTS, DATA["time"]).clip(max=len(EVENTS) - 1)])
    data = data[data["start"] < data["time"]]
    rows = cut_at(EVENTS, data)
    for terms in ("x1 + x2:log(_t) + x1:_t", "x1 + x3:poly(_t, 2, raw=TRUE) + I(x2 * _t)"):
        model = ps.CoxPH.from_formula(Y + terms, data)
        hand = ps.CoxPH.from_formula(CUT + terms.replace("_t", "stop"), rows, id="who")
        for penalty in (None, ps.Group(), ps.SCAD()):
            found, expected = (
                m.fit_regularized(0.04, penalty=penalty, tol=1e-9) for m in (model, hand)
            )
            assert_allclose(found.params, expected.params, atol=1e-7)
        found, expected = (m.fit_regularized(0.7 * m.alpha_max(), tol=1e-9) for m in (model, hand))
        assert 0 < len(found.selected) < len(found.params)
        along = expected.predict(paths(EVENTS), "cdf", times=TIMES, id="who")
        assert_allclose(found.predict(ROWS, "cdf", times=TIMES), along, 1e-6)
    assert_allclose(model.fit_univariate(), hand.fit_univariate(), 1e-6)


def test_fine_and_gray_streams_what_it_would_scan():
    """A term that reads `_t` and stands still has the errors of the plain one."""
    data = drawn(150, digits=1)
    formula = "Surv(time, cause) ~ x + {} + strata(g) + cluster(id)"
    plain, *timed = (
        ps.FineGray.from_formula(formula.format(term), data, cause=2, weights="w").fit()
        for term in ("z", "z:I(1 + 0 * _t)", "I(z + 0 * _t)")
    )
    for fit in timed:
        for name in ("params", "bse", "resid_dfbeta", "resid_martingale", "concordance_se"):
            assert_allclose(getattr(fit, name), getattr(plain, name), 1e-7, 1e-10, err_msg=name)
        found = (one.get_prediction(data[:3], "cif", times=[0.2, 0.6]).se for one in (fit, plain))
        assert_allclose(*found, 1e-7)


STEPS = {
    "I(x1 * (_t > 0.5))": [0.5],
    "x1:cut(_t, c(0, 0.3, 0.7, Inf))": [0.3, 0.7],
    "I(_t > on)": np.arange(11) / 10,
    "I(on < _t - 0.25) + ifelse(log(_t) <= log(0.5), x1, 0)": [0.5, *np.arange(11) / 10 + 0.25],
    "x1:I(0.25 < _t & _t <= 0.5)": [0.25, 0.5],
}


@pytest.mark.parametrize("terms", STEPS)
@pytest.mark.parametrize("cls", [ps.CoxPH, ps.Weibull, ps.LogNormal, ps.AdditiveHazards])
def test_steps_are_rows_that_are_cut_there(cls, terms):
    at = np.round(STEPS[terms], 9) + (0.013 if "on <" in terms else 0)
    terms = terms.replace("- 0.25", "- 0.263").replace("log(0.5)", "log(0.513)")
    fit = cls.from_formula(Y + terms, DATA, weights="w").fit(cov_type="HC1")
    # Halfway through a piece, rounding cannot put it on the wrong side of a step.
    middle = terms.replace("_t", "((start + stop) / 2)")
    hand = by_hand(cls, middle, at, weights="w").fit(cov_type="HC1")
    assert (fit.nobs, len(fit.resid_deviance), len(fit.model.exog)) == (120,) * 3
    for name in ("params", "bse", "concordance", "concordance_se", "bic"):
        assert_allclose(getattr(fit, name), getattr(hand, name), 1e-6, 1e-9, err_msg=name)
    queries = [{"which": "survival", "times": TIMES}, {"which": "median", "given": 0.1}]
    queries += [{"which": "hazard", "times": TIMES}, {"which": "mean"}] * hasattr(
        cls._family, "law"
    )
    for query in queries:
        found = fit.get_prediction(ROWS, **query).summary_frame()
        expected = hand.get_prediction(paths(at), id="who", **query).summary_frame()
        assert_allclose(found, expected, 1e-5, 1e-9, err_msg=str(query))


@pytest.mark.parametrize("cls", [ps.CoxPH, ps.Weibull])
def test_an_event_at_a_step_that_is_closed_on_the_left_comes_after_it(cls):
    assert (DATA["time"][DATA["event"] == 1] == 0.5).any()
    closed, early = (
        cls.from_formula(Y + f"I(x1 * (_t {mark}))", DATA).fit()
        for mark in (">= 0.5", "> 0.499999")
    )
    assert_allclose(closed.params, early.params, 1e-4)
    assert_allclose(*(fit.predict(ROWS, "cdf", times=0.5) for fit in (closed, early)), 1e-4)


@pytest.mark.parametrize("terms", ["x:log(_t)", "I(x * (_t >= 1))", "I(x * (_t > 0.6))", "C(_t)"])
def test_grouped_times_read_it_at_the_end_of_each_period(terms):
    data = followed(300, width=0.5)
    y, ends = "Surv(start, stop, event, type='grouped', width=0.5) ~ x + ", np.arange(1, 12) / 2
    fit = ps.Exponential.from_formula(y + terms, data).fit()
    hand = ps.Exponential.from_formula(
        y + terms.replace("_t", "stop"), recut(data, ends), id="id"
    ).fit()
    assert_allclose(fit.params, hand.params, 1e-6)
    assert_allclose(fit.bse, hand.bse, 1e-6)
    last = 3.0 if "C(" in terms else 5.0
    rows = recut(data[:3].assign(stop=last, cause=0), ends)
    query = {"which": "survival", "times": [1, 1.25, last]}
    found = fit.get_prediction(data[:3], **query).summary_frame()
    assert_allclose(found, hand.get_prediction(rows, id="id", **query).summary_frame(), 1e-5)


def test_beyond_the_last_period_a_quantile_warns():
    y = "Surv(start, stop, event, type='grouped', width=0.5) ~ x:log(_t)"
    fit = ps.Exponential.from_formula(y, followed(200, width=0.5)).fit()
    assert fit.predict({"x": [0.0]}, "quantile", q=0.2).item() < 3
    with pytest.warns(UserWarning, match="past the last observed period"):
        fit.predict({"x": [0.0]}, "mean")


def test_a_frailty_and_a_cure_stay_with_a_row_through_its_steps():
    data, options = followed(400), {"frailty": "gamma", "cure": "x"}
    fit = ps.Weibull.from_formula(
        "Surv(stop, event) ~ x + I(x * (_t > 0.5))", data, **options
    ).fit()
    formula = "Surv(start, stop, event) ~ x + I(x * (start >= 0.5))"
    hand = ps.Weibull.from_formula(formula, recut(data, [0.5]), id="id", **options).fit()
    assert_allclose(fit.params, hand.params, 1e-6)
    assert_allclose(fit.frailties, hand.frailties, 1e-6)
    path = recut(data[:2].assign(stop=9.0), [0.5])
    for options in ({"given": 0.7}, {"frailty": 2.0}):
        found = fit.predict(data[:2], "survival", times=[0.2, 1], **options)
        assert_allclose(
            found, hand.predict(path, "survival", times=[0.2, 1], id="id", **options), 1e-6
        )
    # A history that begins late has still been through the earlier step.
    late = fit.model.from_formula(
        "Surv(start, stop, event) ~ x + I(x * (_t > 0.5))", data, frailty="gamma"
    )
    rows, query = data[:2].assign(start=0.7, stop=2.0), {"times": 1, "given": 0.7}
    late = late.fit()
    assert_allclose(late.predict(rows, "cdf", id="id", **query), late.predict(rows, "cdf", **query))


@pytest.mark.parametrize(
    ("cls", "terms"), [(ps.CoxPH, "x1:log(_t) + I(x2 * _t)"), (ps.Weibull, "I(x1 * (_t > 0.5))")]
)
def test_margins_and_draws_follow_time(cls, terms):
    fit = cls.from_formula(Y + terms, DATA).fit()

    def mean(step):
        return fit.predict(DATA.assign(x1=DATA["x1"] + step), "cdf", times=0.9, average=True)

    effects = fit.get_margeff("cdf", times=0.9).summary_frame()
    assert effects.loc["x1"].iloc[0] == pytest.approx((mean(1e-4) - mean(-1e-4)) / 2e-4, 1e-5)
    draws = fit.simulate(ROWS, nsim=4000, given=0.2, rng=0)
    shares = (draws["time"] <= 0.6 + 1e-9).groupby(draws["row"]).mean()
    assert_allclose(shares, fit.predict(ROWS, "cdf", times=0.6, given=0.2), atol=0.03)
    assert fit.simulate(DATA, censoring=0.5, nsim=20, rng=0)["event"].mean() == pytest.approx(
        0.5, abs=0.04
    )
    copy = pickle.loads(pickle.dumps(fit.get_distribution(ROWS)))
    assert_allclose(copy.sf(0.5), fit.predict(ROWS, "survival", times=0.5))


def test_incidences_follow_time():
    data = drawn(200, digits=1).assign(who=range(200), start=0.0)
    events = np.unique(data["time"][data["cause"] > 0])

    def cut(frame):
        return ps.episodes.split(
            frame, events, start="start", stop="time", event="cause", censored=0
        )

    fit = ps.CompetingRisks.from_formula("Surv(time, cause) ~ x + z:log(_t)", data).fit()
    hand = ps.CompetingRisks.from_formula(
        "Surv(start, stop, event) ~ x + z:log(stop)", cut(data), id="who"
    )
    path = cut(data[:3].assign(time=9.0))
    for query in ({"average": True}, {"given": 0.2}):
        query = query | {"times": [0.3, 0.6], "cause": 2}
        expected = hand.fit().get_prediction(path, id="who", **query).summary_frame()
        assert_allclose(fit.get_prediction(data[:3], **query).summary_frame(), expected, 1e-6)


def test_transforms_learn_from_the_event_times():
    fit = ps.CoxPH.from_formula(Y + "x1:center(log(_t))", DATA).fit()
    mean = np.log(DATA["time"][DATA["event"] == 1]).mean()
    row = pd.DataFrame({"x0": [0.0], "x1": 1.0, "_t": np.exp(mean + 1)})
    assert fit.predict(row).item() == pytest.approx(fit.params.iloc[1])
    assert fit.contrast(row, row.assign(x1=0.0))["coef"].item() == pytest.approx(fit.params.iloc[1])
    with pytest.raises(ps.InputError, match="column _t"):
        fit.predict(ROWS)
    # For a curve, the meaning was fixed at the fit.
    assert_allclose(*(fit.predict(d, "cdf", times=1) for d in (ROWS, ROWS.assign(_t=5.0))))


def test_a_column_or_a_variable_comes_first():
    expected = ps.CoxPH.from_formula(Y + "x1:x2", DATA).fit().params
    assert_allclose(
        ps.CoxPH.from_formula(Y + "x1:_t", DATA.assign(_t=DATA["x2"])).fit().params, expected
    )
    _t = DATA["x2"]
    assert_allclose(ps.CoxPH.from_formula(Y + "x1:_t", DATA).fit().params, expected)
    with pytest.warns(UserWarning, match="column _t that equals the stop time"):
        ps.CoxPH.from_formula(Y + "x1:_t", DATA.assign(_t=DATA["time"]))


def test_a_curve_of_rows_with_their_stop_as_a_term_is_refused():
    fit = by_hand(ps.CoxPH, "x1:log(_t)", EVENTS).fit()
    row = ROWS[:1].assign(start=0.3, stop=0.35)
    for call in (
        lambda: fit.predict(row, "survival", times=1),
        lambda: fit.get_margeff("cdf", times=1),
        lambda: fit.simulate(row),
        lambda: fit.plot_survival(),
    ):
        with pytest.raises(ps.UnsupportedError, match="Write _t in its place"):
            call()
    assert 0 < fit.predict(row, "cdf", times=0.05, given="start").item() < 1


@pytest.mark.parametrize(
    ("cls", "terms", "options", "message"),
    [
        (ps.Weibull, "x1:log(_t)", {}, "ancillary"),
        (ps.Weibull, "I(abs(_t - 0.5) < 0.1)", {}, "only in comparisons"),
        (ps.Weibull, "I(_t == 0.5)", {}, "only in comparisons"),
        (ps.AdditiveHazards, "x1:_t", {}, "only in comparisons"),
        (ps.CoxPH, "strata(_t > 1)", {}, "only covariates can"),
        (ps.CoxPH, "x1:_t + frailty(id)", {}, "smooth function"),
        (ps.Weibull, "x1", {"cure": "I(_t > 1)"}, "settled at time 0"),
        (ps.Weibull, "cut(_t, c(0, 0.2, 0.4))", {}, "Make it cover all times"),
    ],
)
def test_refusals(cls, terms, options, message):
    with pytest.raises(ps.InputError, match=message):
        cls.from_formula(Y + terms, DATA, **options)


def test_a_blank_date_of_treatment_warns():
    data = DATA.assign(on=DATA["on"].replace(np.inf, np.nan))
    with pytest.warns(UserWarning, match=r"on.fillna\(Inf\)"):
        ps.CoxPH.from_formula(Y + "I(_t > on)", data)
    expected = ps.CoxPH.from_formula(Y + "I(_t > on)", DATA).fit().params
    for term in ("I(_t > on.fillna(Inf))", "I(!is.na(on) & _t > on)"):
        assert_allclose(ps.CoxPH.from_formula(Y + term, data).fit().params, expected)
