"""Times that are known only to a period."""

import pickle
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from definitions import differences, name_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import PARAMETRIC, heterogeneous, read, simulated

import parasurv as ps
from parasurv.data.surv import as_surv
from parasurv.losses import rowwise
from parasurv.mixing import kernels
from parasurv.reports.figures import expected_curve, observed_curve
from parasurv.results.base import estimate_of


def in_periods(data, last=8):
    """Count in quarters, and censor after the `last`."""
    time = np.ceil(data["time"] * 4)
    start = np.minimum(np.floor(data["start"] * 4), last - 1)
    return data.assign(
        start=start, time=np.minimum(time, last), event=data["event"] * (time <= last)
    )


DATA, MIXED = in_periods(simulated(200)), in_periods(heterogeneous(300, cure=0.2), 24)
GROUPED = "Surv(time, event, type='grouped') ~ x0 + x1"
ENTERED = "Surv(start, time, event, type='grouped') ~ x0 + x1"
FIXED = {ps.PiecewiseExponential: {"breaks": [2, 4]}, ps.RoystonParmar: {"knots": [1, 3, 8]}}


def by_period(formula=GROUPED, data=DATA, **options):
    return ps.PiecewiseExponential.from_formula(formula, data, breaks="periods", **options)


def test_periods_give_the_complementary_log_log_glm():
    rossi = read("rossi")[::3]
    fit = by_period("Surv(week, arrest, type='grouped') ~ fin + age", rossi).fit()
    rows = rossi.loc[rossi.index.repeat(rossi["week"])]
    week = rows.groupby(level=0).cumcount().to_numpy() + 1
    ends = np.unique(rossi["week"][rossi["arrest"] == 1])
    assert len(ends) < 52  # Some weeks have no arrest, so their dummies would run to -inf.
    rows, week = rows[np.isin(week, ends)], week[np.isin(week, ends)]
    x = np.c_[
        np.ones(len(rows)), rows[["fin", "age"]], np.eye(len(ends))[np.searchsorted(ends, week), 1:]
    ]
    y = (rows["arrest"] * (rows["week"] == week)).to_numpy()
    glm = sm.GLM(y, x, sm.families.Binomial(sm.families.links.CLogLog())).fit(tol=1e-10)
    assert_allclose(fit.params, glm.params, atol=1e-6)
    assert fit.llf == pytest.approx(glm.llf, abs=1e-8)
    observed = glm.model.hessian(glm.params, observed=True)
    assert_allclose(fit.cov_params(), np.linalg.inv(-observed), 1e-4, 1e-7)


@pytest.mark.parametrize("family", PARAMETRIC, ids=name_of)
def test_a_row_contributes_the_chance_of_its_period(family):
    terms, options = " + offset(o) + cluster(id)", {"weights": "w", **FIXED.get(family, {})}
    fit = family.from_formula(ENTERED + terms, DATA, **options).fit()
    curves = fit.predict(DATA, "survival", times=np.arange(9)).to_numpy()
    start, before, stop = (
        curves[range(200), t.astype(int)] for t in (DATA["start"], DATA["time"] - 1, DATA["time"])
    )
    chances = np.where(DATA["event"], before - stop, stop) / start
    assert fit.llf == pytest.approx(DATA["w"] @ np.log(chances), rel=1e-10)


@pytest.mark.parametrize(
    "options", [{"frailty": "gamma"}, {"cure": "x1"}, {"ancillary": "x1"}], ids=str
)
def test_grouped_rows_are_intervals(options):
    failed = MIXED["event"] == 1
    data = MIXED.assign(lower=MIXED["time"] - failed, upper=MIXED["time"].where(failed))
    grouped, intervals = (
        ps.Weibull.from_formula(formula, data, **options).fit()
        for formula in (GROUPED, "Surv(lower, upper, type='interval2') ~ x0 + x1")
    )
    assert_allclose([grouped.params, grouped.bse], [intervals.params, intervals.bse], 1e-6)
    if "frailty" in options:
        assert_allclose(grouped.frailties, intervals.frailties, 1e-6)


def test_the_unit_of_time_and_its_rounding_change_nothing():
    noise = 1 + 2e-16 * (DATA.index % 3 - 1)
    tenths = DATA.assign(start=DATA["start"] * 0.1, time=DATA["time"] * 0.1 * noise)
    fit, other = (
        by_period(ENTERED).fit(),
        by_period(ENTERED.replace("')", "', width=0.1)"), tenths).fit(),
    )
    assert_allclose(other.model.breaks, fit.model.breaks / 10)
    assert_allclose(other.params - np.log(10) * (fit.params.index == "Intercept"), fit.params, 1e-7)
    with pytest.raises(ValueError, match=r"\(0.2, 0.3\] has no events"):
        gap = tenths.assign(event=DATA["event"] * (DATA["time"] != 3))
        ps.PiecewiseExponential.from_formula(
            GROUPED.replace("')", "', width=0.1)"), gap, breaks=[0.2, 0.3]
        )


def test_a_last_period_in_which_all_fail_joins_the_one_before():
    fit = by_period(data=DATA.assign(event=DATA["event"] | (DATA["time"] == 8))).fit()
    assert fit.converged
    assert fit.model.breaks.tolist() == [1, 2, 3, 4, 5, 6]
    assert "Everyone at risk fails in the last" in " ".join(str(fit.summary()).split())


def test_residuals_scores_and_the_plotted_curve():
    fit = by_period(ENTERED, weights="w").fit()
    assert abs(DATA["w"] @ fit.resid_martingale) < 1e-6
    assert abs(DATA["w"] * DATA["x0"] @ fit.resid_martingale) < 1e-6
    fit, plain = by_period().fit(), ps.Surv(DATA["time"], DATA["event"])
    assert fit.concordance == pytest.approx(ps.metrics.concordance(plain, fit.predict()))
    curves, grouped = fit.predict(DATA, "survival", times=[2, 4]), fit.model.endog
    assert_allclose(*(ps.metrics.brier_score(surv, curves, [2, 4]) for surv in (grouped, plain)))
    # By the ends of periods, the expected curve multiplies the mean chances of those at risk.
    fit = by_period(ENTERED).fit()
    curves = fit.predict(DATA, "survival", times=np.arange(5)).to_numpy()
    at_risk = [(DATA["start"] < t) & (t <= DATA["time"]) for t in range(1, 5)]
    expected = np.average((curves[:, 1:] / curves[:, :-1]).T, 1, at_risk).prod()
    assert expected_curve(estimate_of(fit)).iloc[150] == pytest.approx(expected, rel=0.01)
    assert observed_curve(estimate_of(fit).spec.data)[0] == "Kaplan-Meier"


def test_the_width_travels_with_the_rows(tmp_path):
    data = DATA.assign(time=DATA["time"] * 7, why=DATA["event"].map({0: "stayed", 1: "left"}))
    surv = ps.Surv(
        pd.to_timedelta(data["time"], "D"),
        data["event"],
        type="grouped",
        width=pd.Timedelta(weeks=1),
    )
    week, expected = 7, by_period().fit().llf
    formula = "Surv(time, why, type='grouped', width=week, censored='stayed') ~ x0 + x1"
    models = []
    for text, rows in [(formula, data), (formula, dd.from_pandas(data, 2)), ("surv ~ x0+x1", data)]:
        models.append(ps.PiecewiseExponential.from_formula(text, rows, breaks="periods"))
    for y in (surv[:], as_surv(np.asarray(surv)), pickle.loads(pickle.dumps(surv))):
        models.append(ps.PiecewiseExponential(y, data[["x0", "x1"]].to_numpy(), breaks="periods"))
    assert_allclose([model.fit().llf for model in models], expected, 1e-10)
    (fit := models[0].fit()).save(tmp_path / "fit")
    assert str(ps.load(tmp_path / "fit").summary()) == str(fit.summary())
    assert f"in periods of width: {week} " in " ".join(str(fit.summary()).split())
    copied = pickle.loads(pickle.dumps(fit))
    assert_allclose(copied.resid_martingale, fit.resid_martingale)


def test_each_fold_finds_its_own_periods_and_is_scored_at_their_ends():
    data = in_periods(simulated(150), 12)
    folds, ends = data.index % 2, np.arange(1, 8)
    assert np.quantile(data["time"][data["event"] == 1], [0.1, 0.9]).round().tolist() == [1, 7]
    deviances, briers, breaks = [], [], []
    for fold in range(2):
        fit, test = by_period(data=data[folds != fold]).fit(), data[folds == fold]
        curves = fit.predict(test, "survival", times=np.arange(13)).to_numpy()
        before, stop = (curves[range(75), test["time"].astype(int) - lag] for lag in (1, 0))
        failed = (test["event"] == 1) & (before > stop)  # An event in an idle period is left out.
        deviances.append(-2 * np.log(np.where(failed, before - stop, stop)).mean())
        own, whole = (ps.Surv(d["time"], d["event"], type="grouped") for d in (test, data))
        briers.append(ps.metrics.integrated_brier_score(own, curves[:, ends], ends, train=whole))
        breaks.append(fit.model.breaks.tolist())
    assert breaks[0] != breaks[1]
    for scoring, scores in [("deviance", deviances), ("brier", briers)]:
        tuned = by_period(data=data).fit_cv(folds=folds, alphas=[0], scoring=scoring)
        assert tuned.scores["mean"][0] == pytest.approx(np.mean(scores), rel=1e-5)


def test_curves_are_those_of_the_periods_model():
    rows = ps.episodes.split(DATA, [1, 2, 5], start="start", stop="time", event="event")
    formula = "Surv(start, stop, event, type='grouped') ~ 1"
    curves = ps.KaplanMeier.from_formula(formula, rows, weights="w").fit()
    fit, ends = by_period(formula, rows, weights="w").fit(), np.arange(1, 9)
    expected = fit.predict(rows.head(1), "survival", times=ends).iloc[0]
    assert_allclose(curves.summary_frame(ends)["survival"], expected, 1e-8)
    assert "ends of their periods" in str(curves.summary())


def test_the_smoothed_hazard_spreads_events_over_their_periods():
    periods = np.arange(1, 12)  # The expected counts at a hazard of 0.2, censored after 10.
    shares = -np.diff(np.r_[np.exp(-0.2 * np.arange(11)), 0])
    surv = ps.Surv(periods.clip(max=10), periods < 11, type="grouped")
    ax = ps.KaplanMeier(surv, weights=1e4 * shares).fit().plot("hazard", ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), 0.2, 0.01)


@pytest.mark.parametrize(
    "options", [{}, {"frailty": "gamma", "cure": True}, {"shared": MIXED.index // 2}], ids=list
)
def test_many_pieces_are_streamed_to_the_same_answers(options, monkeypatch):
    def answers():
        surv = ps.Surv(MIXED["start"], MIXED["time"], MIXED["event"], type="grouped")
        model = ps.PiecewiseExponential(
            surv, MIXED[["x0", "x1"]], breaks=[1, 2, 3, 5, 8], **options
        )
        problem = model._spec.problem
        loss, x, columns = problem.loss, problem.start + 0.1, np.arange(2)
        at = loss.evaluate(x, columns)
        bend = loss.curvature(at)
        assert_allclose(
            bend.product(columns, x),
            differences(lambda t: loss.evaluate(x + t * x, columns).gradient, np.zeros(1))[:, 0],
            1e-6,
            1e-9,
        )
        products = (loss.score_products(x, columns, c) for c in (None, np.arange(300) // 2))
        return (
            at.value,
            at.gradient,
            bend.free_hessian,
            bend.border(columns, columns, float),
            *products,
        )

    expected = answers()
    monkeypatch.setattr(rowwise, "MANY_SHAPES", 2)
    monkeypatch.setattr(kernels, "MANY_SHAPES", 2)
    for found, value in zip(answers(), expected):
        assert_allclose(found, value, 1e-9, 1e-12)


def test_a_hundred_periods_hold_no_table_of_rows_by_periods():
    rng, n = np.random.default_rng(0), 60_000
    x = rng.normal(size=(n, 1))
    time = np.ceil(rng.exponential(60 * np.exp(-0.3 * x[:, 0])))
    surv = ps.Surv(np.minimum(time, 100), time <= 100, type="grouped")
    ps.PiecewiseExponential(surv[:500], x[:500], breaks="periods").fit(cov_type="HC0")  # Compiles.
    tracemalloc.start()
    try:
        fit = ps.PiecewiseExponential(surv, x, breaks="periods").fit(cov_type="HC0")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(fit.params) == 101
    assert peak < 8 * n * 100


def test_what_cannot_work_is_refused():
    exact = ps.Weibull.from_formula("Surv(time, event) ~ x0", DATA).fit()
    for call, message in [
        (lambda: ps.CoxPH.from_formula(GROUPED, DATA), "breaks='periods'"),
        (lambda: ps.AdditiveHazards.from_formula(GROUPED, DATA), "breaks='periods'"),
        (lambda: by_period("Surv(time, event) ~ x0"), "needs grouped times"),
        (lambda: by_period(data=DATA.assign(time=DATA["time"] - 1)), "'time' is 0 for an event"),
        (lambda: by_period(GROUPED.replace("')", "', width=2)")), "do not overlap"),
        (lambda: by_period(GROUPED.replace("x0 + x1", "1"), cure=True), "Without covariates"),
        (lambda: by_period(GROUPED + " + strata(id % 9)"), "In place of 'periods'"),
        (lambda: by_period(GROUPED.replace("')", "', width=w)")), "names a column"),
        (lambda: ps.Surv([1], [1], width=2), "needs type='grouped'"),
        (lambda: ps.Surv([1], [1], type="grouped", width=0), "above 0, not 0"),
        (lambda: ps.Surv([1], [1], type="grouped", width=pd.Timedelta(days=1)), "times are not"),
        (
            lambda: ps.Weibull.from_formula(GROUPED, DATA).fit().compare_lr_test(exact),
            "grouped alike",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_rows_that_do_not_fit_their_periods_are_warned_of():
    with pytest.warns(UserWarning, match="as in width=30"):
        ps.Weibull.from_formula(GROUPED, DATA.assign(time=DATA["time"] * 30))
    with pytest.warns(UserWarning, match="If the times number the periods"):
        ps.Weibull.from_formula(GROUPED.replace("')", "', width=30)"), DATA)
    rows = ps.episodes.split(DATA, [1.5], start="start", stop="time", event="event")
    with pytest.warns(UserWarning, match="Cut only at the ends of periods"):
        by_period(ENTERED.replace("time", "stop"), rows)
    by_period(ENTERED, DATA.assign(start=DATA["start"] + 0.5))  # A late entry is no cut.
    surv = ps.Surv(DATA["time"], DATA["event"], type="grouped")
    with pytest.warns(UserWarning, match="times has 2.5, within a period"):
        ps.metrics.brier_score(surv, np.full((200, 3), 0.5), [2, 2.5, 3])


@pytest.mark.parametrize("periods", [(2, 3, 4), (1, 2, 6), (12, 24, 36)])
def test_a_period_without_events_has_the_hazard_0(periods, tmp_path):
    """The values are those of R's glm with the cloglog link."""
    counts = [60, 42, 29, 69, 120, 48, 19, 13]
    cells = {"x": np.repeat([0, 1], 4), "t": [*periods, periods[-1] + 2] * 2, "e": [1, 1, 1, 0] * 2}
    fit = by_period("Surv(t, e, type='grouped') ~ x", cells, weights=counts).fit()
    assert fit.params["x"] == pytest.approx(0.94341183, abs=1e-6)
    fit.save(tmp_path / "fit")
    times, row = [periods[0] - 1, *periods, periods[-1] + 2], {"x": [1]}
    for own in (fit, ps.load(tmp_path / "fit")):
        found = own.predict(row, "survival", times=times).iloc[0]
        assert_allclose(found, [1, 0.400012, 0.160012, 0.064985, 0.064985], atol=1e-6)
    assert periods[1] - 1 < fit.predict(row, "quantile", q=0.7).item() < periods[1]
    grid = np.linspace(0, periods[-1], 3601)
    area = np.trapezoid(fit.predict(row, "survival", times=grid).iloc[0], grid)
    assert fit.predict(row, "rmst", times=periods[-1]).item() == pytest.approx(area, rel=1e-4)
    with pytest.warns(UserWarning, match="'mean' reaches past the last observed time"):
        assert fit.predict(row, "mean").item() == np.inf
