"""Frailties that groups share, where events are known only to a period."""

import numpy as np
import pytest
from definitions import differences
from numpy.testing import assert_allclose
from scipy import special, stats
from support import heterogeneous

import parasurv as ps
from parasurv.mixing.continuous import Gamma, InverseGaussian
from parasurv.mixing.joint import GroupLoss

DATA = heterogeneous(150, size=3).assign(
    start=lambda d: 1.0 * (d["start"] > 0) * (d["time"] > 0.25),
    stop=lambda d: np.ceil(d["time"] * 4).clip(upper=3),
    event=lambda d: d["event"] * (d["time"] <= 0.75),
    w=lambda d: 1 + d["id"] % 3,
)
FORMULA = "Surv(start, stop, event, type='grouped') ~ x0 + offset(o) + frailty(id)"
each_prior = pytest.mark.parametrize("prior", [Gamma(), InverseGaussian()], ids=lambda p: p.label)


def grid(label, theta):
    """Give values of v, and the logs of their weights in a fine trapezoid rule."""
    w, step = np.linspace(-40, 10, 5001, retstep=True)
    law = (
        stats.gamma(1 / theta, scale=theta)
        if "gamma" in label
        else stats.invgauss(theta, scale=1 / theta)
    )
    return np.exp(w), law.logpdf(np.exp(w)) + w + np.log(step)


@pytest.mark.parametrize(
    ("family", "frailty", "options"),
    [
        (ps.Weibull, "gamma", {"ancillary": "x1"}),
        (ps.LogNormal, "invgauss", {}),
        (ps.RoystonParmar, "gamma", {"knots": [1, 2, 3]}),
        (ps.PiecewiseExponential, ps.MassPoints(2), {"breaks": "periods"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The first row of .* groups starts after time 0")
def test_a_group_contributes_the_mean_of_its_rows_chances(family, frailty, options):
    assert set(DATA.groupby("id")["event"].sum()) == {0, 1, 2, 3}
    model = family.from_formula(FORMULA, DATA, weights="w", frailty=frailty, **options)
    fit, rows = model.fit(), range(len(DATA))
    if isinstance(frailty, str):
        v, prior = grid(frailty, np.exp(fit.params["log(theta)"]))
    else:
        v, prior = np.exp([0, fit.params.iloc[-2]]), special.log_softmax([0, fit.params.iloc[-1]])
    totals = fit.predict(DATA, "cumhazard", times=np.arange(4), frailty=1).to_numpy()
    start, before, stop = (
        totals[rows, t.astype(int), None] * v
        for t in (DATA["start"], DATA["stop"] - DATA["event"], DATA["stop"])
    )
    logs = start - before + np.log(np.where(DATA[["event"]], -np.expm1(before - stop), 1))
    joint = np.exp(logs.reshape(50, 3, -1).sum(axis=1) + prior)
    # Where no row fails, a gamma's mass below the grid still counts.
    below = (1 - np.exp(prior).sum()) * (DATA.groupby("id")["event"].sum() == 0).to_numpy()
    chances = joint.sum(axis=1) + below
    assert fit.llf == pytest.approx(DATA["w"][::3] @ np.log(chances), rel=1e-9)
    assert_allclose(fit.frailties, joint @ v / chances, 1e-8)
    if family is not ps.LogNormal:
        assert abs(DATA["w"] @ fit.resid_martingale) < 1e-6
    params = fit.params.to_numpy() + 0.1
    assert_allclose(model.score(params), differences(model.loglike, params), 1e-6, 1e-7)
    assert_allclose(model.hessian(params), differences(model.score, params), 1e-6, 1e-7)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), 1e-8)


@pytest.mark.filterwarnings("ignore:The first row of .* groups starts after time 0")
def test_cutting_rows_at_the_ends_of_periods_changes_nothing():
    rows = ps.episodes.split(DATA, [1, 2], start="start", stop="stop", event="event")
    formula = FORMULA + " + strata(x2 > 0)"
    whole, cut = (ps.Weibull.from_formula(formula, d).fit(cov_type="HC0") for d in (DATA, rows))
    assert cut.llf == pytest.approx(whole.llf, rel=1e-10)
    assert_allclose([cut.params, cut.bse], [whole.params, whole.bse], 1e-6)


@each_prior
@pytest.mark.parametrize("theta", [0.01, 0.3, 4, 50])
def test_the_nodes_cover_awkward_groups(prior, theta):
    v, logs = grid(prior.label, theta)
    for s, u in [
        (2, [1e-12]),
        (0, [1e-4]),
        (0, [50, 80]),
        (300, [0.01, 2]),
        (0, [3] * 150),
        (90, [0.2] * 400),
    ]:
        terms = logs - v * s + np.log(-np.expm1(-np.outer(u, v))).sum(axis=0)
        joint = GroupLoss.of_periods(
            prior.transform, np.r_[s, u] * 1.0, np.zeros(len(u), int), np.sqrt([theta])
        )
        assert joint.value[0] == pytest.approx(-special.logsumexp(terms), rel=1e-9, abs=1e-9)
        assert joint.slopes[0] == pytest.approx(special.softmax(terms) @ v, rel=1e-7)


@each_prior
@pytest.mark.parametrize("root", [0.0, 1e-6, -0.2, 1.5])
def test_the_derivatives_hold_through_a_variance_of_zero(prior, root):
    owners = np.repeat([0, 1, 2], [1, 2, 90])

    def joint(at):
        return GroupLoss.of_periods(prior.transform, at[:-1].copy(), owners, at[-1:])

    def gradient(at):
        return np.r_[(found := joint(at)).slopes, found.by_shapes.sum()]

    at = np.r_[1, 2, 30, np.linspace(0.2, 1, 93), root]
    found, moves = joint(at), np.vstack([np.r_[np.cos(np.arange(96)), 0], np.eye(97)[-1]])
    slopes = differences(lambda t: joint(at + t @ moves).value.sum(), np.zeros(2))
    assert_allclose(moves @ gradient(at), slopes, 1e-6, 1e-7)
    bends = [
        np.r_[found.hessian_times(moves[:1, :-1])[0], found.cross @ moves[0, :-1]],
        np.r_[found.cross[0], found.free_hessian.sum()],
    ]
    assert_allclose(
        bends, differences(lambda t: gradient(at + t @ moves), np.zeros(2)).T, 1e-6, 1e-6
    )


def test_groups_that_are_too_alike_give_the_plain_fit():
    data = DATA.sort_values(["stop", "event"]).assign(id=np.arange(150) % 30)
    fit = ps.Weibull.from_formula(FORMULA, data).fit()
    plain = ps.Weibull.from_formula(FORMULA.removesuffix(" + frailty(id)"), data).fit()
    assert fit.converged
    assert fit.params["log(theta)"] == -np.inf
    assert_allclose([fit.params[:-1], fit.bse[:-1]], [plain.params, plain.bse], 1e-6)
    assert_allclose(fit.resid_martingale, plain.resid_martingale, 1e-6)


def test_a_subject_cut_into_rows_has_its_own_frailty_and_a_path():
    data = DATA.assign(id=DATA.index, start=0.0)
    rows = ps.episodes.split(data, [1, 2], start="start", stop="stop", event="event")
    own, shared = (
        ps.PiecewiseExponential.from_formula(formula, d, breaks="periods", frailty="gamma")
        for formula, d in [(FORMULA.removesuffix(" + frailty(id)"), data), (FORMULA, rows)]
    )
    one, other = own.fit(), shared.fit()
    assert np.isfinite(one.params).all()
    assert_allclose([other.params, other.bse], [one.params, one.bse], 1e-5)
    assert_allclose(other.frailties, one.frailties, 1e-5)
    assert_allclose(own.fit_path([0.05, 0]).params.iloc[-1], one.params, atol=1e-3)
