"""The metrics against R's and scikit-survival's figures, and their slow definitions."""

from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import read, simulated

from parasurv import PiecewiseExponential, Surv, Weibull, metrics

VETERAN = read("veteran")
TRAIN = VETERAN[::2]
TEST = VETERAN[1::2][lambda rows: rows["time"] < TRAIN["time"].max()]
SURV = Surv(TEST["time"], TEST["status"])
RISK, TIMES = -TEST["karno"], np.array([20.0, 60.0, 110.0])
SURVIVAL = np.exp(-np.outer(0.5 / TEST["karno"], TIMES))


def test_agrees_with_scikit_survival_where_no_event_ties_with_a_censoring():
    # Version 0.28.0 on the same arguments: concordance_index_censored, concordance_index_ipcw,
    # brier_score and integrated_brier_score.
    seen, surv = (Surv(r["time"] + 0.5 * (1 - r["status"]), r["status"]) for r in (TRAIN, TEST))
    assert_allclose(metrics.concordance(surv, RISK), 0.72866304884)
    assert_allclose(metrics.concordance_ipcw(surv, RISK, train=seen), 0.72035497135)
    assert_allclose(metrics.concordance_ipcw(surv, RISK, train=seen, tau=100), 0.77095130238)
    scores = metrics.brier_score(surv, SURVIVAL, TIMES, train=seen)
    assert_allclose(scores, [0.13948806833, 0.18000640998, 0.17154178788])
    assert_allclose(
        metrics.integrated_brier_score(surv, SURVIVAL, TIMES, train=seen), 0.16865105014
    )


def test_uno_concordance_with_ties_agrees_with_r():
    # survival 3.5-3: concordance(Surv(...) ~ risk, reverse=TRUE, timewt="n/G2").
    rossi = read("rossi")
    surv = Surv(rossi["week"], rossi["arrest"])
    assert_allclose(metrics.concordance_ipcw(surv, rossi["prio"]), 0.58793621718)
    months = Surv(np.ceil(VETERAN["time"] / 30), VETERAN["status"])
    assert_allclose(metrics.concordance_ipcw(months, -VETERAN["karno"]), 0.72316108099)


@pytest.mark.parametrize("blur", [0, 1e-15])
def test_weights_undo_a_censoring_that_is_crossed_with_every_failure(blur):
    """Each failure time meets each censoring time, so the scores are those without censoring."""
    failures = np.array([1.0, 2, 3, 4, 5, 5, 1, 1, 2, 2, 3, 7])
    risk, times = np.arange(12) % 5, np.array([0.5, 1, 2, 2.5, 3, 5])
    survival = np.exp(-np.outer(1 + risk, times) / 9)
    t, c = np.repeat(failures, 4), np.tile([1, 2, 3, 5.0], 12)
    censored = Surv(np.minimum(t, c) * (1 + blur * (t <= c)), t <= c)
    expected = (((failures[:, None] > times) - survival) ** 2).mean(axis=0)
    assert_allclose(metrics.brier_score(censored, survival.repeat(4, axis=0), times), expected)
    assert_allclose(
        metrics.concordance_ipcw(censored, risk.repeat(4)),
        metrics.concordance(Surv(failures), risk),
    )


def test_brier_score_where_follow_up_ends():
    ended, longer = Surv([1, 2, 5, 5, 5, 5], [1, 1, 0, 0, 0, 1]), Surv([1, 9], [1, 0])
    assert metrics.brier_score(ended, np.zeros(6), 5) == pytest.approx(0.5)
    assert metrics.brier_score(ended, np.zeros(6), 5, train=longer) == pytest.approx(0.5)
    assert metrics.brier_score(longer, [0, 0], 5, train=ended) == pytest.approx(0.5)
    assert metrics.brier_score(Surv([1, 2], [0, 1]), [0.5, 0.5], 3) == pytest.approx(0.25)
    for surv, train, name in (
        (ended, None, "surv"),
        (ended, longer, "surv"),
        (longer, ended, "train"),
    ):
        with pytest.raises(ValueError, match=f"No row of {name} .* at most 5"):
            metrics.brier_score(surv, np.zeros(len(surv)), 6, train=train)


DURATIONS = {
    **{unit: pd.to_timedelta(TIMES, "D").as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "days": TIMES.astype(int).astype("m8[D]"),
    "hours": (24 * TIMES).astype(int).astype("m8[h]"),
    "python": [timedelta(days=t) for t in TIMES],
    "mixed": [np.timedelta64(20, "D"), pd.Timedelta("60D"), timedelta(hours=24 * 110)],
    "arrow": pd.Series(pd.to_timedelta(TIMES, "D")).astype("duration[ms][pyarrow]"),
    "polars": pl.Series([timedelta(days=t) for t in TIMES]),
}


@pytest.mark.parametrize("times", DURATIONS.values(), ids=DURATIONS)
@pytest.mark.filterwarnings("ignore:(breaks|knots) is a duration")
@pytest.mark.filterwarnings("ignore:.* is a duration, and is read as days")
def test_a_duration_is_read_as_days_wherever_a_time_is_taken(times):
    data = VETERAN.assign(time=pd.to_timedelta(VETERAN["time"], "D"))
    fit = Weibull.from_formula("Surv(time, status) ~ karno", data).fit()
    rows = data.head(3)
    lifetimes = fit.get_distribution(rows)
    calls = [
        lambda t: metrics.brier_score(SURV, SURVIVAL, t),
        lambda t: metrics.brier_score(SURV, fit.predict(TEST, "survival", times=t), t),
        lambda t: metrics.brier_score(SURV, SURVIVAL[:, 1], t[1]),
        lambda t: metrics.integrated_brier_score(SURV, SURVIVAL, t),
        lambda t: metrics.concordance_ipcw(SURV, RISK, tau=t[1]),
        lambda t: fit.predict(rows, "rmst", times=t, given=t),
        lambda t: fit.get_margeff("survival", times=t[1]).margeff,
        lambda t: fit.plot_survival(rows, times=t, ax=Figure().subplots()).lines[0].get_xydata(),
        lambda t: PiecewiseExponential(SURV, breaks=t).breaks,
        lambda t: lifetimes.sf(t[1]),
        lambda t: lifetimes.sf(np.asarray(t)[:, None]),
        *(getattr(lifetimes, name) for name in ("cdf", "pdf", "logpdf", "hazard", "cumhazard")),
    ]
    for call in calls:
        assert_allclose(call(times), call(TIMES), 1e-12)


def test_concordance_counts_every_pair():
    data = simulated(120)
    start, stop = np.floor(4 * data["start"].to_numpy()), np.ceil(4 * data["time"].to_numpy())
    event, w, g, risk = (np.array(data[name].tolist()) for name in ("event", "w", "g", "x0"))
    risk = risk.round()
    outlives = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = np.outer(w * event, w) * outlives * (start < stop[:, None]) * (g == g[:, None])
    expected = np.average((1 + np.sign(risk[:, None] - risk)) / 2, weights=pairs)
    assert_allclose(
        metrics.concordance(Surv(start, stop, event), risk, weights=w, strata=g), expected
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.concordance(SURV, [1, 2]), "risk"),
        (lambda: metrics.concordance(SURV, RISK * np.nan), "risk is missing"),
        (lambda: metrics.concordance(Surv([1, 2], [0, 1]), [1, 2]), "No pair"),
        (lambda: metrics.concordance_ipcw(Surv([0, 1], [2, 3], [1, 1]), [1, 2]), "delayed entry"),
        (lambda: metrics.brier_score(SURV, SURVIVAL.T, TIMES), "shape"),
        (lambda: metrics.brier_score(SURV, -SURVIVAL, TIMES), "probabilities"),
        (lambda: metrics.integrated_brier_score(SURV, SURVIVAL, TIMES[::-1]), "increasing"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
