"""Terms in `_t` under a frailty or a cure, for subjects that enter late."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from histories import followed, recut
from numpy.testing import assert_allclose
from scipy import special

import parasurv as ps

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up is too short")

STEPS = "x + z + I(x * (_t > 0.25)) + I(1 * (_t > on))"
FORMULA = "Surv(start, stop, event) ~ " + STEPS


def subjects(n, **options):
    return followed(n, late=True, **options).assign(on=lambda d: 0.25 * (1 + d["id"] % 5))


def slow(params, data, width):
    """Give each subject's log-likelihood, posterior mean if it is not cured, and hazard given B."""
    p, found = params.to_numpy(), []
    theta = np.exp(params.get("log(theta)", -np.inf))

    def rate_and_shape(row, t):
        timed = np.log(t) if width else t > 0.25
        rate = np.exp(p[:5] @ [1, row.x, row.z, row.x * timed, t > row.on])
        moved = params.filter(like="log(shape):").sum() * (t > 0.5)
        return rate, np.exp(params["log(shape)"] + moved)

    def hazard(row, low, high):
        grid, total = np.arange(13) * 0.25, 0.0
        edges = np.r_[low, grid[(low < grid) & (grid < high)], high]
        for a, b in pairwise(edges):
            rate, shape = rate_and_shape(row, b)
            total += rate * (b**shape - a**shape)
        return total

    def laplace(s, d=0):
        return (1 + theta * s) ** (-1 / theta - d) if theta else np.exp(-s)

    for _, rows in data.groupby("id"):
        rows = list(rows.itertuples())
        first, last = rows[0], rows[-1]
        before = hazard(first, 0, first.start) if first.start else 0.0
        total = before + sum(hazard(row, row.start, row.stop) for row in rows)
        whole, moment = laplace(total), laplace(total, 1)
        if last.event and width:
            alive = total - hazard(last, last.stop - width, last.stop)
            whole, moment = laplace(alive) - whole, laplace(alive, 1) - moment
        elif last.event:
            rate, shape = rate_and_shape(last, last.stop)
            h = rate * shape * last.stop ** (shape - 1)
            whole, moment = h * moment, h * (1 + theta) * laplace(total, 2)
        odds = params.get("logit(cure)", -np.inf) + params.get("logit(cure):z", 0) * first.z
        cured = special.expit(odds)
        entered = cured + (1 - cured) * laplace(before)
        value = (cured * (not last.event) + (1 - cured) * whole) / entered
        survived = (cured + (1 - cured) * laplace(total)) / entered
        found.append((np.log(value), moment / whole, -np.log(survived)))
    return np.transpose(found)


@pytest.mark.parametrize("id", ["id", None])
@pytest.mark.parametrize("width", [None, 0.25])
@pytest.mark.parametrize(
    "options",
    [
        {"frailty": "gamma", "sparse": True},
        {"cure": "z"},
        {"frailty": "gamma", "cure": "z", "ancillary": "I(1 * (_t > 0.5))"},
    ],
)
def test_the_likelihood_and_its_derivatives(options, width, id):
    data = subjects(40, changing=bool(id), width=width)
    formula = FORMULA
    if width:
        formula = formula.replace("event)", f"event, type='grouped', width={width})")
        formula = formula.replace("(_t > 0.25)", "log(_t)")
    model = ps.Weibull.from_formula(formula, data, id=id, **options)
    spec = model._spec
    params = pd.Series(np.random.default_rng(0).uniform(-0.6, 0.6, len(spec.names)), spec.names)
    each, means, hazards = slow(params, data, width)
    assert model.loglike(params) == pytest.approx(each.sum(), 1e-10)
    steps = np.eye(len(params)) * 1e-5
    for function, slope in ((model.loglike, model.score), (model.score, model.hessian)):
        differences = [(function(params + s) - function(params - s)) / 2e-5 for s in steps]
        assert_allclose(slope(params), differences, 1e-5, 1e-5)
    step = params * 1e-5
    along = (slow(params + step, data, width)[0] - slow(params - step, data, width)[0]) / 2
    scores = pd.Series(np.asarray(model.score_obs(params)) @ step.to_numpy())
    assert_allclose(scores.groupby(data["id"]).sum(), along, 1e-5, 1e-11)
    if "cure" not in options:
        assert_allclose(spec.family.frailties(spec, params.to_numpy()), means, 1e-8)
    if not width:
        expected = pd.Series(spec.data.by_row(spec.family.accumulated(spec, params.to_numpy())))
        assert_allclose(expected.groupby(data["id"]).sum(), hazards, 1e-8)


@pytest.mark.parametrize("cls", [ps.Weibull, ps.LogLogistic, ps.RoystonParmar])
def test_cutting_rows_changes_nothing(cls):
    data = subjects(300, changing=True)
    models = [
        cls.from_formula(FORMULA + " + strata(g)", rows, id="id", weights="w", frailty="gamma")
        for rows in (data, recut(data, [0.1, 0.25, 0.6, 1.7]))
    ]
    whole, cut = (model.fit(cov_type="robust") for model in models)
    for name in ("params", "bse", "llf", "bic", "frailties", "concordance"):
        assert_allclose(getattr(cut, name), getattr(whole, name), 1e-5, 1e-7, err_msg=name)


def test_a_weight_is_a_repeated_subject():
    data = subjects(200, changing=True).assign(w=lambda d: d["id"] % 3)
    again = data[data["w"] == 2]
    repeated = pd.concat([data[data["w"] > 0], again.assign(id=-again["id"])], ignore_index=True)
    models = [
        ps.Weibull.from_formula(FORMULA, rows, id="id", weights=weights, frailty="gamma")
        for rows, weights in ((data, "w"), (repeated, None))
    ]
    weighted, plain = (model.fit() for model in models)
    for name in ("params", "bse", "llf"):
        assert_allclose(getattr(weighted, name), getattr(plain, name), 1e-5, err_msg=name)
    assert_allclose(*(model.fit_regularized(alpha=0.01).params for model in models), 1e-4, 1e-6)


@pytest.mark.parametrize("step", [0.25, 1e-3])  # The second cuts no row of those who enter late.
def test_errors_predictions_and_files_agree_with_the_likelihood(step, tmp_path):
    data = subjects(400).query("start > 0.001").reset_index(drop=True)
    formula = f"Surv(start, stop, event) ~ x + I(x * z * (_t > {step}))"
    model = ps.Weibull.from_formula(formula, data, frailty="gamma")
    plain, fit = model.fit(), model.fit(cov_type="HC0")
    influence = np.asarray(model.score_obs(fit.params)) @ plain.cov_params().to_numpy()
    assert_allclose(fit.cov_params(), influence.T @ influence, 1e-5, 1e-9)
    assert_allclose(fit.resid_dfbeta, influence, 1e-5, 1e-8)
    assert_allclose(pickle.loads(pickle.dumps(fit)).frailties, fit.frailties)
    fit.save(tmp_path / "fit")
    row = data.loc[[data["start"].idxmax()]]
    length = (row["stop"] - row["start"]).item()
    found = ps.load(tmp_path / "fit").predict(row, "cumhazard", times=length, given="start")
    assert_allclose(found, (data["event"] - fit.resid_martingale)[row.index])


def test_a_step_in_which_nobody_is_at_risk_is_refused():
    data = subjects(100).query("start > 0.1")
    formula = "Surv(start, stop, event) ~ x:cut(_t, c(0, 0.1, 1, Inf))"
    with pytest.raises(ps.InputError, match="from time 0 to each subject's entry"):
        ps.Weibull.from_formula(formula, data, frailty="gamma").fit()
