"""What the penalties do for a user, and the options of penalised fits and paths."""

import numpy as np
import pandas as pd
import pytest
from definitions import name_of
from numpy.testing import assert_allclose
from support import ACCELERATED, MODELS, simulated

import parasurv as ps

FRAME = simulated(200, 5)
FORMULA = "Surv(time, event) ~ x0 + x1 + x2 + x3 + g"
SOME = [ps.Weibull, ps.LogNormal, ps.CoxPH, ps.AdditiveHazards]
some_models = pytest.mark.parametrize("family", SOME, ids=name_of)


@pytest.fixture(scope="module")
def model():
    return ps.Weibull.from_formula(FORMULA, FRAME)


@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_a_factor_enters_whole_whatever_its_reference_level(family):
    first, other = (
        family.from_formula(
            FORMULA.replace("+ g", f"+ C(g, Treatment({level!r}))"), FRAME
        ).fit_path(L1_wt=0.9, penalty=ps.Group(), n_alphas=6, tol=1e-10)
        for level in "ac"
    )
    assert_allclose(other.alphas, first.alphas, 1e-9)
    assert_allclose(other.params[["x0", "x3"]], first.params[["x0", "x3"]], 1e-6)
    b, c = first.params.filter(like="C(g").to_numpy().T
    assert_allclose(other.params.filter(like="C(g"), np.c_[-c, b - c], 1e-5, 1e-8)
    assert ((b != 0) == (c != 0)).all() and b[-1] != 0 == b[1]


@some_models
def test_scad_and_the_adaptive_lasso_come_nearer_to_the_oracle(family):
    frame = simulated(600, 25, seed=1)
    surv, exog = ps.Surv(frame["time"], frame["event"]), frame.filter(like="x")
    oracle = family(surv, exog[["x0", "x1", "x2"]]).fit().params.reindex(exog.columns).fillna(0)

    def distance(penalty):
        best = family(surv, exog).fit_path(penalty=penalty, n_alphas=30).select("bic")
        return np.linalg.norm(best.params[exog.columns] - oracle)

    assert max(map(distance, [ps.SCAD(), ps.MCP(), ps.Adaptive()])) < 0.6 * distance(None)


@some_models
def test_each_step_starts_from_the_last_solution(family):
    model = family.from_formula(FORMULA, FRAME)

    def fit(**options):
        return model.fit_regularized(0.08, penalty=ps.SCAD(**options), tol=1e-10).params

    zero = np.zeros(6)
    lasso = model.fit_regularized(0.08, tol=1e-10).params
    assert_allclose(fit(init=zero), lasso, 1e-7)
    assert_allclose(fit(init=zero, steps=3), fit(init=fit(init=lasso)), 1e-7)
    assert abs(fit(init=zero, steps=3) - lasso).max() > 0.01


@some_models
def test_the_forms_of_a_first_estimate(family):
    model = family.from_formula(FORMULA, FRAME)

    def fit(init):
        return model.fit_regularized(0.01, penalty=ps.Adaptive(init=init), tol=1e-10).params

    whole, single = model.fit().params, model.fit_univariate()["coef"]
    for init in (whole, whole[::-1].to_dict(), lambda m: m.fit().params):
        assert_allclose(fit(init), fit(None), 1e-7)
    for init in (single, single.to_numpy()):
        assert_allclose(fit(init), fit("univariate"), 1e-7)
    assert fit(single * (single.index != "x0"))["x0"] == 0


def test_given_weights_act_as_penalty_factors_of_the_lasso(model):
    weights = {"g": 0.1, "x0": np.inf, "x1": 0.0, "x2": 2.0, "x3": 1.0}
    expected = model.fit_regularized(0.02, penalty_factor=weights, tol=1e-10).params
    assert expected["x0"] == 0
    for given in (weights, lambda m: pd.Series(weights)):
        fit = model.fit_regularized(0.02, penalty=ps.Adaptive(weights=given), tol=1e-10)
        assert_allclose(fit.params, expected, 1e-8)


@some_models
def test_alpha_max_beside_a_column_that_feels_only_the_ridge(family):
    model = family.from_formula(FORMULA, FRAME)
    options = {"L1_wt": 0.3, "penalty": ps.Adaptive(weights=[1, 1, 0, 1, 1, 1])}
    top = model.alpha_max(**options)
    assert model.fit_regularized(top, **options).selected == ["x0"]
    assert len(model.fit_regularized(top * 0.9999, **options).selected) == 2


def test_the_default_grid(model):
    path = model.fit_path(L1_wt=0.5)
    assert_allclose(path.alphas, np.geomspace(1, 1e-3, 100) * 2 * model.alpha_max())
    assert model.alpha_max(0.0) == np.inf
    assert model.fit_path(L1_wt=0, n_alphas=2).alphas[0] == pytest.approx(1000 * model.alpha_max())


@some_models
def test_given_alphas_keep_their_order_and_may_include_zero(family):
    model, alphas = family.from_formula(FORMULA, FRAME), [0.01, 0.0, 5.0, 0.1, 0.01]
    path = model.fit_path(alphas, tol=1e-10)
    assert path.alphas.tolist() == alphas
    assert_allclose(path[1].params, model.fit().params, 1e-6)
    for k, alpha in enumerate(alphas):
        assert_allclose(path[k].params, model.fit_regularized(alpha, tol=1e-10).params, 1e-6)
    assert_allclose(path.at(0.05).params, model.fit_regularized(0.05, tol=1e-10).params, 1e-6)


def test_dfmax_ends_a_path(model):
    whole, cut = model.fit_path(n_alphas=20), model.fit_path(n_alphas=20, dfmax=2)
    assert cut.df.max() == 2 < whole.df[len(cut)]
    assert "dfmax = 2" in cut.stop_reason and not whole.stop_reason


@some_models
def test_refit_is_the_plain_fit_of_the_selected_columns(family):
    fit = family.from_formula(FORMULA, FRAME, weights="w").fit_regularized(0.1)
    plain = family.from_formula("Surv(time, event) ~ " + "+".join(fit.selected), FRAME, weights="w")
    assert_allclose(fit.refit().params, plain.fit().params, 1e-9)
    assert_allclose(fit.refit().bse, plain.fit().bse, 1e-9)


@some_models
@pytest.mark.parametrize("penalty", [None, ps.Adaptive(), ps.SCAD(), ps.Group()], ids=str)
def test_constant_and_repeated_columns(family, penalty):
    model = family.from_formula(FORMULA + " + I(0 * x0 + 2) + I(2 * x0)", FRAME)
    fit = model.fit_regularized(0.02, 0.5, penalty=penalty, tol=1e-10)
    assert fit.params["I(0 * x0 + 2)"] == 0
    assert fit.params["x0"] == pytest.approx(2 * fit.params["I(2 * x0)"], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -0.1}, "alpha must be a finite number of at least 0"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"alpha": [0.1, 0.2]}, "one value for each of the 6 covariates.*fit_path"),
        ({"alpha": {"x0": 0.1}}, "alpha has no value for 'g"),
        ({"L1_wt": 1.5}, "L1_wt must be"),
        ({"tol": 0}, "tol must be"),
        ({"standardize": "no"}, "standardize must be True or False"),
        ({"penalty": "scad"}, "penalty must be None or one of"),
        ({"penalty": ps.SCAD}, "penalty must be None or one of"),
        ({"penalty_factor": {"x1": -1}}, "negative for 'x1'"),
        ({"penalty_factor": {"X1": 0}}, "Did you mean 'x1'"),
        ({"penalty_factor": {"g[T.b]": 0}, "penalty": ps.Group()}, "differs within the group 'g'"),
        (
            {"penalty": ps.Group({term: [term] for term in ("x0", "x1", "x2", "x3", "g")})},
            "one label",
        ),
        ({"penalty": ps.SCAD(init=[np.inf] * 6)}, "init must be finite"),
        ({"penalty": ps.Adaptive(weights=[np.nan] * 6)}, "missing value"),
        ({"start_params": [0, 0]}, "start_params needs 8 finite values"),
    ],
)
def test_bad_options_of_a_fit(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit_regularized(**{"alpha": 0.1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alphas": [0.1, -0.1]}, "none of them negative"),
        ({"alphas": []}, "alphas must be"),
        ({"n_alphas": 0}, "n_alphas must be"),
        ({"alpha_min_ratio": 2}, "alpha_min_ratio must be"),
        ({"alphas": [0.1], "alpha_min_ratio": 0.1}, "Leave out alpha_min_ratio"),
        ({"dfmax": -1}, "dfmax must be"),
        ({"penalty_factor": np.zeros(6)}, "no path to follow"),
    ],
)
def test_bad_options_of_a_path(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit_path(**options)


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        (ps.SCAD, {"a": 2}, "a must be a finite number above 2"),
        (ps.MCP, {"a": 1}, "a must be a finite number above 1"),
        (ps.SCAD, {"steps": 0}, "steps must be"),
        (ps.MCP, {"c": 0}, "c must be"),
        (ps.SCAD, {"init": "ridge"}, "init='ridge' is not known"),
        (ps.Adaptive, {"power": 0}, "power must be"),
        (ps.Adaptive, {"init": "univariate", "weights": [1]}, "Leave out init"),
    ],
)
def test_bad_options_of_a_penalty(penalty, options, message):
    with pytest.raises(ValueError, match=message):
        penalty(**options)


@pytest.mark.parametrize("family", ACCELERATED, ids=name_of)
def test_accelerated_models_refuse_a_penalty_with_strata(family):
    model = family.from_formula("Surv(time, event) ~ x0 + strata(g)", FRAME)
    for call in (model.alpha_max, model.fit_path, lambda: model.fit_regularized(0.1)):
        with pytest.raises(ValueError, match="both a penalty and strata"):
            call()
