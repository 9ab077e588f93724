"""Fits that have no finite optimum say so, and awkward ones that have one do not."""

import re

import numpy as np
import pytest
from definitions import name_of
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS, PARAMETRIC, simulated

import parasurv as ps
from parasurv.runtime.errors import DataWarning

FORMULA = "Surv(time, event) ~ x0 + x1"
FRAME = simulated(150)
FRAME["spared"] = 1.0 * ((FRAME["event"] == 0) & (np.arange(150) % 3 == 0))
each_likelihood = pytest.mark.parametrize("family", MODELS[:-1], ids=name_of)


def diverges(call, message="did not converge"):
    with pytest.warns(ConvergenceWarning, match=message):
        result = call()
    assert not result.converged
    return result


def wide(family):
    frame = simulated(30, 60)
    return family(ps.Surv(frame["time"], frame["event"]), frame.filter(like="x"))


@each_likelihood
def test_a_level_without_events(family):
    model, named = family.from_formula(FORMULA + " + spared", FRAME), "estimate of 'spared' runs"
    params = diverges(model.fit, named).params
    kept = {"alpha": 0.01, "penalty_factor": {"spared": 0}}
    for tol in (1e-2, 1e-6, 1e-12):
        diverges(lambda tol=tol: model.fit_regularized(**kept, tol=tol), named)
    # So far out that the slope is below rounding error.
    further = params * np.where(params.index == "spared", 5, 1)
    diverges(lambda: model.fit(further), named)
    diverges(lambda: model.fit_regularized(**kept, start_params=further), named)
    assert model.fit_regularized(0.01).converged


@each_likelihood
def test_no_penalty_on_more_columns_than_rows(family):
    with pytest.raises(ValueError, match="60 covariates but only 30 rows.*fit_regularized"):
        wide(family).fit()
    if family in (ps.Weibull, ps.Gompertz, ps.LogNormal, ps.CoxPH):
        diverges(lambda: wide(family).fit_regularized(0.0))


@pytest.mark.parametrize("family", [ps.Weibull, ps.LogLogistic, ps.CoxPH], ids=name_of)
def test_scad_runs_away_on_more_columns_than_rows(family):
    model, penalty = wide(family), ps.SCAD(steps=None)
    path = model.fit_path(penalty=penalty, n_alphas=10)
    assert 1 < len(path) < 10 and "no finite optimum" in path.stop_reason
    diverges(lambda: model.fit_regularized(0.03, penalty=penalty))
    with pytest.warns(ConvergenceWarning, match="ends before alpha = 0.03"):
        assert len(model.fit_path([0.03, 5.0], penalty=penalty)) == 1


@pytest.mark.parametrize("family", [ps.Weibull, ps.LogNormal, ps.GeneralizedGamma], ids=name_of)
def test_a_shape_that_the_data_cannot_pin_down(family):
    frame = FRAME.head(12)
    diverges(family.from_formula(FORMULA, frame.assign(time=2.0, event=1)).fit, r"'log\(s")
    diverges(family.from_formula(FORMULA, frame.assign(event=np.arange(12) == 3)).fit)


@pytest.mark.parametrize("family", [ps.Weibull, ps.Gompertz, ps.LogLogistic], ids=name_of)
def test_one_inspection_does_not_determine_a_shape(family):
    failed = FRAME["time"] < 1
    surv = ps.Surv(np.where(failed, 0, 1), np.where(failed, 1, np.inf), type="interval2")
    model, named = family(surv, FRAME[["x0"]]), "do not determine 'Intercept', '.*(shape|scale)"
    diverges(model.fit, named)
    diverges(lambda: model.fit_regularized(0.01), named)
    assert ps.Exponential(surv, FRAME[["x0"]]).fit().converged


@each_likelihood
def test_awkward_fits_that_do_converge(family):
    frame = FRAME.assign(total=FRAME["x0"] + FRAME["x1"], near=FRAME["x0"] + 1e-5 * FRAME["x2"])
    plain = family.from_formula(FORMULA, frame).fit()
    collinear = family.from_formula(FORMULA + " + total", frame).fit_regularized(0.0)
    assert collinear.llf == pytest.approx(plain.llf)
    near, apart = (family.from_formula(f"{FORMULA} + {x}", frame).fit() for x in ("near", "x2"))
    assert near.llf == pytest.approx(apart.llf)
    assert family.from_formula(FORMULA, frame).fit_regularized(0.0, tol=0.1).converged


@each_likelihood
def test_an_outlier_that_dwarfs_its_column(family):
    row = FRAME.index[FRAME["event"] == 0][0]
    frame = FRAME.assign(x1=FRAME["x1"].mask(FRAME.index == row, 1e5))
    without = family.from_formula(FORMULA, FRAME.drop(row)).fit()
    assert_allclose(family.from_formula(FORMULA, frame).fit().params, without.params, 1e-5)


@pytest.mark.parametrize("family", [ps.Weibull, *MODELS[-2:]], ids=name_of)
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x0 - x1)", r"'x0', 'x1', 'I\(x0 - x1\)' are collinear"),
        ("I(0 * x0)", r"'I\(0 \* x0\)' is constant"),
        ("strata(x2 > 0) + I(1.0 * (x2 > 0))", "constant within each stratum"),
    ],
)
def test_columns_that_cannot_be_told_apart(family, terms, message):
    with pytest.raises(ValueError, match=message):
        family.from_formula(f"{FORMULA} + {terms}", FRAME).fit(collinear="raise")


@pytest.mark.parametrize("family", PARAMETRIC[:3], ids=name_of)
def test_strata_that_say_nothing(family):
    diverges(family.from_formula(FORMULA + " + strata(spared)", FRAME).fit, r"Intercept\[1")
    with pytest.raises(ValueError, match="stratum 'a' has no time at risk"):
        family.from_formula(FORMULA + " + strata(g)", FRAME, weights=1 * (FRAME["g"] > "a")).fit()


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (ps.PiecewiseExponential, {"breaks": [1, 0.5]}, r"increasing order, but are \[1.0, 0.5\]"),
        (ps.PiecewiseExponential, {"breaks": [1, 90]}, r"piece \(90, inf\] has no events"),
        (ps.RoystonParmar, {"knots": [0.1, 2, 1]}, "knots must be .* in increasing order"),
        (ps.RoystonParmar, {"knots": [0, 1, 2]}, "above 0"),
        (ps.RoystonParmar, {"knots": [0.1, 1, 2], "df": 3}, "3 knots make df=2"),
        (ps.RoystonParmar, {"df": 0}, "df must be"),
        (ps.CoxPH, {"ties": "exact"}, "ties='exact' is not known"),
    ],
)
def test_bad_options_of_a_family(family, options, message):
    with pytest.raises(ValueError, match=message):
        family.from_formula(FORMULA, FRAME, **options)


def test_a_spline_that_falls_says_so():
    rng = np.random.default_rng(0)
    times = np.r_[rng.uniform(1, 1.2, 60), rng.uniform(50, 60, 60)]
    with pytest.warns(DataWarning, match="cumulative hazard"):
        ps.RoystonParmar(ps.Surv(times), df=4).fit()


@each_likelihood
@pytest.mark.parametrize("stretch", [1, 6])
def test_every_runaway_is_named(family, stretch):
    """Seven levels have no events. One is a single row, and so is a small part of any step."""
    frame = simulated(3000)
    spared = np.flatnonzero(frame["event"] == 0)
    frame["level"] = 0
    for level, rows in enumerate(np.split(spared[:600], [1, 3, 10, 30, 100, 200]), 1):
        frame.loc[rows, "level"] = level
    model = family.from_formula(FORMULA + " + C(level)", frame)
    named = re.escape(f"estimates of {str([f'C(level)[T.{k}]' for k in range(1, 8)])[1:-1]} run to")
    params = diverges(model.fit, named).params
    further = params * np.where(
        np.arange(len(params)) % 2 * params.index.str.contains("C"), stretch, 1
    )
    diverges(lambda: model.fit(further), named)
    for penalty in (None, ps.Group()):
        kept = {"alpha": 0.01, "penalty_factor": {"C(level)": 0}, "penalty": penalty}
        diverges(lambda kept=kept: model.fit_regularized(**kept), named)


def test_an_intercept_is_named_beside_a_column_if_it_runs_too():
    frame = FRAME.assign(other=(FRAME["event"] == 0) & (np.arange(150) % 3 == 1))
    strata = ps.Exponential.from_formula(FORMULA + " + spared + strata(other)", frame)
    diverges(strata.fit, r"estimates of 'Intercept\[True\]', 'spared' run")
    reference = ps.Weibull.from_formula(FORMULA + " + I(1 - spared)", frame)
    diverges(reference.fit, r"estimates of 'Intercept', 'I\(1 - spared\)' run")
