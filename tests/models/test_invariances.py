"""Changes to the data whose effect on a fit is known, and models that contain each other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from definitions import name_of, rows
from numpy.testing import assert_allclose
from support import ACCELERATED, MODELS, PARAMETRIC, simulated

import parasurv as ps

FORMULA = "Surv(start, time, event) ~ x0 + x1 + x2 + x3"
COLUMNS = ["x0", "x1", "x2", "x3"]
FRAME = simulated(150)
each_model = pytest.mark.parametrize("family", MODELS, ids=name_of)


def estimates(family, frame=FRAME, **options):
    """Give the coefficients, their errors, and the coefficients under two penalties."""
    model = family.from_formula(FORMULA, frame, **options)
    fit = model.fit()
    net = model.fit_regularized(0.08, 1.0, tol=1e-10)
    scad = model.fit_regularized(0.08, penalty=ps.SCAD(), tol=1e-10)
    assert net.selected
    return np.array([values[COLUMNS] for values in (fit.params, fit.bse, net.params, scad.params)])


@each_model
def test_shifting_and_rescaling_covariates(family):
    moved = FRAME.assign(x0=FRAME["x0"] * 1e8, x1=FRAME["x1"] + 1e6, x2=FRAME["x2"] * 1e-8 + 1e-6)
    assert_allclose(estimates(family, moved) * [1e8, 1, 1e-8, 1], estimates(family), 1e-6)


@each_model
@pytest.mark.parametrize("unit", [31_557_600, 1 / 31_557_600])
def test_changing_the_unit_of_time(family, unit):
    frame = FRAME.assign(start=FRAME["start"] * unit, time=FRAME["time"] * unit)
    rate = unit if family is ps.AdditiveHazards else 1  # Its coefficients are per unit of time.
    assert_allclose(estimates(family, frame) * rate, estimates(family), 1e-6)
    if family in PARAMETRIC:
        old, new = (family.from_formula(FORMULA, data).fit() for data in (FRAME, frame))
        assert new.llf == pytest.approx(old.llf - old.n_events * np.log(unit), rel=1e-10)


@each_model
def test_reordering_rows(family):
    assert_allclose(
        estimates(family, FRAME.sample(frac=1, random_state=0)), estimates(family), 1e-7
    )


@each_model
def test_a_whole_weight_is_a_repeated_row(family):
    # Efron's method would see the copies as ties, and a weighted row as one event.
    options = {"ties": "breslow"} if family is ps.CoxPH else {}
    frame = FRAME.assign(w=FRAME["w"] * (np.arange(150) % 10 > 0))
    repeated = frame.loc[frame.index.repeat(frame["w"])]
    weighted = estimates(family, frame, weights="w", **options)
    assert_allclose(weighted, estimates(family, repeated, **options), 1e-7)


@each_model
def test_splitting_rows(family):
    share = np.random.default_rng(0).choice([1e-6, 0.3, 0.8, 1 - 1e-6], 150)
    cut = FRAME["start"] + share * (FRAME["time"] - FRAME["start"])
    halves = pd.concat([FRAME.assign(time=cut, event=0), FRAME.assign(start=cut)])
    whole, split = (family.from_formula(FORMULA + " + offset(o)", d) for d in (FRAME, halves))
    for options in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}):
        expected, found = whole.fit(**options), split.fit(**options)
        assert_allclose(found.params, expected.params, 1e-6)
        assert_allclose(found.bse, expected.bse, 1e-6)


@each_model
def test_an_offset_is_a_known_coefficient(family):
    plain = family.from_formula(FORMULA, FRAME).fit()
    moved = family.from_formula(FORMULA + " + offset(0.4 * x0)", FRAME).fit()
    assert_allclose(moved.params + 0.4 * (moved.params.index == "x0"), plain.params, 1e-7)
    assert_allclose(moved.bse, plain.bse, 1e-6)


@pytest.mark.parametrize("penalty", [None, ps.Adaptive(), ps.SCAD(), ps.Group([0, 0, 1])], ids=str)
@pytest.mark.parametrize("kind", ["entry", "interval"])
def test_the_two_weibulls_are_one_penalised_model(kind, penalty):
    data = replace(rows(kind), offset=np.zeros(120))
    hazards, times = (
        data.model(family).fit_path(L1_wt=0.7, penalty=penalty, n_alphas=5, tol=1e-10)
        for family in (ps.Weibull, ps.WeibullAFT)
    )
    assert_allclose(times.alphas, hazards.alphas, 1e-8)
    assert_allclose(times.llf, hazards.llf, 1e-8)
    a, b = hazards.params.to_numpy(), times.params.to_numpy()
    assert_allclose(b, np.c_[-a[:, :-1] / np.exp(a[:, -1:]), -a[:, -1]], 1e-6, 1e-9)


@pytest.mark.parametrize("kind", ["entry", "interval"])
def test_nested_families(kind):
    data = rows(kind)
    weibull, spline = data.model(ps.Weibull).fit(), data.model(ps.RoystonParmar, df=1, knots=None)
    assert spline.fit().llf == pytest.approx(weibull.llf, rel=1e-12)
    assert_allclose(spline.fit().params, np.r_[weibull.params[:-1], np.exp(weibull.params[-1:])])

    exponential = data.model(ps.Exponential).fit()
    one_piece = data.model(ps.PiecewiseExponential, breaks=[]).fit()
    assert_allclose(one_piece.params, exponential.params, 1e-12)
    for family in (ps.Weibull, ps.Gompertz):
        assert data.model(family).loglike([*exponential.params, 0]) == pytest.approx(one_piece.llf)

    gamma, params = data.model(ps.GeneralizedGamma), [0.1, -0.4, 0.3, -0.2, -0.3]
    for q, family in ((1, ps.WeibullAFT), (0, ps.LogNormal)):
        model = data.model(family)
        assert gamma.loglike([*params, q]) == pytest.approx(model.loglike(params), rel=1e-12)
        assert_allclose(gamma.score([*params, q])[:-1], model.score(params), 1e-10)


TRUTHS = [
    (ps.Exponential, {}, {}),
    (ps.Weibull, {"log(shape)": -0.4}, {}),
    (ps.Gompertz, {"shape": 0.6}, {}),
    (ps.Gompertz, {"shape": -0.5}, {}),
    (ps.PiecewiseExponential, {"piece[1]": 0.7, "piece[2]": -0.4}, {"breaks": [0.4, 1.2]}),
    (ps.RoystonParmar, {"spline[1]": 1.6, "spline[2]": 0.04}, {"knots": [0.1, 0.8, 4]}),
    *((family, {"log(scale)": -0.3}, {}) for family in ACCELERATED[:3]),
    (ps.GeneralizedGamma, {"log(scale)": -0.3, "Q": -0.7}, {}),
]


@pytest.mark.parametrize("seen", ["entry", "visits"])
@pytest.mark.parametrize(("family", "extras", "options"), TRUTHS, ids=name_of)
def test_known_parameters_are_recovered(family, extras, options, seen):
    rng, n = np.random.default_rng(5), 3000
    truth = {"Intercept": -0.2, "a": 0.5, "b": -0.3} | extras
    exog = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(0, 2, n)})
    life = family.from_params(truth, **options).simulate(exog, rng=rng)["time"].to_numpy()
    if seen == "entry":
        start = rng.uniform(0, 0.5, n)
        kept = life > start
        surv, exog = ps.Surv(start[kept], np.minimum(life, 3)[kept], (life < 3)[kept]), exog[kept]
    else:
        gap = rng.uniform(0.1, 0.5, n)
        lower = np.minimum(np.floor(life / gap), 8) * gap
        surv = ps.Surv(lower, np.where(life < 8 * gap, lower + gap, np.inf), type="interval2")
    fit = family(surv, exog, **options).fit()
    assert fit.bse.max() < 0.15
    assert (abs(fit.params - pd.Series(truth)) < 3.5 * fit.bse).all()
