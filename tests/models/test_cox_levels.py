"""A Cox model sees only the spread of η within each risk set, however wide it is over all rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from support import read

import parasurv as ps
from parasurv.distributions.windows import RunningTotal, Windows, highest

VETERAN = read("veteran").assign(id=lambda d: np.arange(len(d)) // 2)
EARLY = VETERAN.assign(
    start=0,
    stop=VETERAN["time"].clip(upper=100),
    event=VETERAN["status"] * (VETERAN["time"] <= 100),
)
LATE = VETERAN[VETERAN["time"] > 100].assign(
    start=100, stop=lambda d: d["time"], event=lambda d: d["status"]
)
PHASES = pd.concat([EARLY, LATE], ignore_index=True).assign(o=0.0)
FORMULA = "Surv(start, stop, event) ~ karno + age + offset(o)"
VARIANTS = {
    "plain": (FORMULA, {}),
    "clusters": (FORMULA + " + cluster(id)", {"ties": "breslow", "weights": "w"}),
    "strata": (FORMULA + " + strata(trt)", {"sparse": True}),
}


def estimates(result, n=None):
    rows = slice(n)
    return {
        "params": result.params,
        "cov": result.cov_params(),
        "likelihoods": [result.llf, result.llnull, result.concordance],
        "martingale": result.resid_martingale[rows],
        "schoenfeld": result.resid_schoenfeld,
        "scores": result.model.score_obs(result.params)[rows],
        "test_ph": result.test_ph(),
        "univariate": result.model.fit_univariate(),
    }


def forecasts(result, rows, given):
    found = {}
    for average in (False, True):
        for which, options in {
            "survival": {"times": [10, 80]},
            "rmst": {"times": 80},
            "quantile": {"q": 0.2},
        }.items():
            prediction = result.get_prediction(rows, which, given=given, average=average, **options)
            found[which, average] = prediction.summary_frame()
    return found


def assert_same(found, expected, rtol=1e-7):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol, 1e-9, err_msg=str(name))


ASKED = (([3, 9], None), ([140, 170], 100), ([9, 170], [5, 110]))


@cache
def unshifted(variant):
    formula, options = VARIANTS[variant]
    fit = ps.CoxPH.from_formula(formula, PHASES, **options).fit()
    return estimates(fit), [forecasts(fit, PHASES.iloc[rows], given) for rows, given in ASKED]


@pytest.mark.parametrize(
    "shifts",
    [{"karno": 500}, {"karno": 1200}, {"karno": -1200}, {"karno": -1e6}, {"o": 50}, {"o": -5000}],
    ids=str,
)
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_shift_that_all_rows_at_risk_share(variant, shifts, tmp_path):
    formula, options = VARIANTS[variant]
    is_late = PHASES["start"] > 0
    moved = PHASES.assign(**{name: PHASES[name] + by * is_late for name, by in shifts.items()})
    shifted, (numbers, curves) = (
        ps.CoxPH.from_formula(formula, moved, **options).fit(),
        unshifted(variant),
    )
    assert_same(estimates(shifted), numbers)
    shifted.save(tmp_path / "fit")
    for (rows, given), expected in zip(ASKED, curves):
        assert_same(forecasts(shifted, moved.iloc[rows], given), expected)
    assert_same(forecasts(ps.load(tmp_path / "fit"), moved.iloc[rows], given), expected)


@pytest.mark.parametrize("penalty", [None, ps.SCAD(), ps.Adaptive()], ids=repr)
@pytest.mark.filterwarnings("ignore:These start-stop rows seem to continue")
def test_a_shared_shift_changes_no_penalised_fit_in_the_data_units(penalty):
    moved = PHASES.assign(karno=PHASES["karno"] + 1e6 * (PHASES["start"] > 0))
    options = {"penalty": penalty, "standardize": False, "tol": 1e-9, "n_alphas": 5, "folds": 3}
    plain, shifted = (
        ps.CoxPH.from_formula(FORMULA, d).fit_cv(groups="id", **options) for d in (PHASES, moved)
    )
    assert_allclose(shifted.scores, plain.scores, 1e-6)
    assert_allclose(shifted.best.params, plain.best.params, 1e-6)


@pytest.mark.parametrize("groups", [[0, 1], [0, 0]], ids=str)
@pytest.mark.filterwarnings("ignore:These start-stop rows seem to continue")
def test_the_penalty_still_uses_the_spread_over_all_rows(groups):
    moved = PHASES.assign(karno=PHASES["karno"] + 3000 * (PHASES["start"] > 0))
    model = ps.CoxPH.from_formula(FORMULA, moved)
    beta = model.fit_regularized(0.002, penalty=ps.Group(groups), tol=1e-10).params.to_numpy()
    cov = np.cov(model.exog.T, ddof=0) * np.equal.outer(groups, groups)
    sizes = np.sqrt(np.bincount(groups, beta * (cov @ beta)) / np.bincount(groups))[groups]
    assert_allclose(model.score(beta) / len(moved), 0.002 * cov @ beta / sizes, 1e-5)
    if groups == [0, 1]:
        assert_allclose(model.fit_regularized(0.002, tol=1e-10).params, beta, 1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("value", [3e4, -1e6, 1e15, -1e80])
@pytest.mark.parametrize("column", ["karno", "o"])
def test_an_extreme_row_that_is_in_no_risk_set(variant, value, column):
    formula, options = VARIANTS[variant]
    whole = VETERAN.assign(start=0, stop=VETERAN["time"], event=VETERAN["status"], o=0.0)
    idle = whole.head(1).assign(stop=0.5, event=0)
    plain, extreme = (
        ps.CoxPH.from_formula(formula, pd.concat([whole, row]), **options).fit()
        for row in (idle, idle.assign(**{column: value}))
    )
    assert_same(estimates(extreme), estimates(plain))
    assert_same(forecasts(extreme, whole.head(2), 20), forecasts(plain, whole.head(2), 20))


def overlapping_spells(n=500):
    """Short spells in calendar time, whose hazard falls steeply with the date of birth."""
    rng = np.random.default_rng(0)
    born, x = np.linspace(0, 250, n), rng.normal(size=n)
    stop = born + 1 + rng.weibull(8, n) * np.exp(-x / 16) * 1.5
    return pd.DataFrame({"born": born, "x": x, "stop": np.ceil(10 * stop) / 10, "event": x < 1.5})


def test_overlapping_risk_sets_whose_level_drifts():
    data = overlapping_spells()
    model = ps.CoxPH.from_formula("Surv(born, stop, event) ~ born + x", data, ties="breslow")
    result, x = model.fit(), model.exog
    eta = x @ result.params.to_numpy()
    assert result.converged and np.ptp(eta) > 1300

    born, stop = data["born"].to_numpy(), data["stop"].to_numpy()
    times = stop[data["event"]]
    logs = np.where((born < times[:, None]) & (times[:, None] <= stop), eta, -np.inf)
    shares, levels = softmax(logs, axis=1), logsumexp(logs, axis=1)
    means = shares @ x
    gaps = x - means[:, None]
    cov = np.linalg.inv(np.einsum("ki,kia,kib->ab", shares, gaps, gaps))
    assert result.llf == pytest.approx((eta[data["event"]] - levels).sum())
    assert_allclose((x[data["event"]] - means).sum(axis=0), 0, atol=1e-7)
    assert_allclose(result.cov_params(), cov, 1e-7)
    assert_allclose(result.resid_coxsnell, shares.sum(axis=0), 1e-7)

    rows = [5, 150, 290]
    found = result.get_prediction(data.iloc[rows], "cumhazard", times=2.51, given="born")
    for i, predicted, se in zip(rows, found.predicted, found.se):
        inside = (born[i] < times) & (times <= born[i] + 2.51)
        rises = np.exp(eta[i] - levels[inside])
        slope = rises @ (x[i] - means[inside])
        assert predicted == pytest.approx(rises.sum())
        assert se == pytest.approx(np.sqrt(slope @ cov @ slope + rises @ rises))


@pytest.mark.parametrize("size", [1, 2, 37, 64])
def test_window_sums_match_their_definition(size):
    rng = np.random.default_rng(size)
    first, last = np.sort(rng.integers(0, size + 1, (2, 50)), axis=0)
    first[0], last[0] = 0, size
    inside = (first[:, None] <= np.arange(size)) & (np.arange(size) < last[:, None])
    heights, logs = 3000 * rng.normal(size=50), 100 * rng.normal(size=size).cumsum()

    levels = highest(first, last, heights, size)
    assert_allclose(levels, np.where(inside, heights[:, None], -np.inf).max(axis=0))
    matrix = np.exp(np.where(inside, heights[:, None] - levels, -np.inf))
    windows = Windows(first, last, heights, levels)
    assert_allclose(windows.by_place(np.eye(50)), matrix, atol=1e-300)
    assert_allclose(windows.by_window(np.eye(size)), matrix.T, atol=1e-300)

    running, values = RunningTotal(np.ones(size), -logs), rng.normal(size=(size, 2))
    first, last, terms = (a[first < last] for a in (first, last, np.where(inside, logs, -np.inf)))
    assert_allclose(running.log_sums(first, last) - running.floor, logsumexp(terms, axis=1))
    assert_allclose(running.means(values, first, last), softmax(terms, axis=1) @ values)
