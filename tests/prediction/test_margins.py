"""The options of get_margeff, against differences of predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps

DATA = simulated(120, 2).assign(
    d=lambda rows: 1 * (rows["x1"] > 0), x0=lambda rows: rows["x0"] + 0.2
)
DATA["cause"] = DATA["event"] * (1 + (DATA.index % 3 == 0))


def effects(predict, rows, method="dydx", dummy=False):
    """Give those of g[T.b], x0 and d."""

    def at(**values):
        answer = predict(rows.assign(**values)).to_numpy()
        return np.log(answer) if method.startswith("ey") else answer

    def slope(name):
        change = (at(**{name: rows[name] + 1e-5}) - at(**{name: rows[name] - 1e-5})) / 2e-5
        return change * (rows[name] if method.endswith("ex") else 1)

    return np.mean(
        [at(g="b") - at(g="a"), slope("x0"), at(d=1) - at(d=0) if dummy else slope("d")], 1
    )


def ours(result):
    return result.summary_frame().loc[["g[T.b]", "x0", "d"]].to_numpy()[:, :2].T


@pytest.mark.parametrize(
    "options",
    [
        {"method": "eydx", "dummy": True},
        {"method": "dyex"},
        {"method": "eyex", "atexog": {"x0": 0.7}},
        {"dummy": True, "atexog": {"d": 1, "g": "c"}},
    ],
)
def test_effects_and_their_errors(options):
    model = ps.Weibull.from_formula(
        "Surv(time, event) ~ x0 * d + I(x0**2) + g", DATA, ancillary="d"
    )
    fit, rows = model.fit(), DATA.assign(**options.get("atexog", {}))
    how = {name: value for name, value in options.items() if name != "atexog"}

    def at(params):
        return effects(lambda own: model.predict(params, own, "cdf", times=0.7), rows, **how)

    slopes = (
        np.array([at(fit.params + s) - at(fit.params - s) for s in 1e-4 * np.eye(len(fit.params))])
        / 2e-4
    )
    errors = np.sqrt(np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes))
    assert_allclose(
        ours(fit.get_margeff("cdf", times=0.7, **options)), [at(fit.params), errors], 1e-4
    )


def test_competing_risks_and_arrays_take_them_too():
    fit = ps.CompetingRisks.from_formula("Surv(time, cause) ~ x0 + d + g", DATA).fit()
    how, asked = {"method": "eydx", "dummy": True}, {"times": 0.7, "cause": 2}
    expected = effects(lambda own: fit.predict(own, **asked), DATA.assign(x0=1.0), **how)
    assert_allclose(ours(fit.get_margeff(**asked, **how, atexog={"x0": 1.0}))[0], expected, 1e-5)
    formula = ps.Weibull.from_formula("Surv(time, event) ~ x0 + d", DATA).fit()
    arrays = ps.Weibull(formula.model.endog, formula.model.exog).fit()
    found = [
        own.get_margeff(dummy=True, atexog={1: 0.5}).summary_frame() for own in (arrays, formula)
    ]
    assert_allclose(*found, 1e-5, 1e-12)


def test_an_elasticity_of_an_accelerated_model_is_its_coefficient():
    fit = ps.LogLogistic.from_formula("Surv(time, event) ~ log(w)", DATA).fit()
    frame = fit.get_margeff(method="eyex").summary_frame()
    assert_allclose(
        frame[["d(lny)/d(lnx)", "Std. Err."]].iloc[0], [fit.params.iloc[1], fit.bse.iloc[1]], 1e-5
    )
    with pytest.raises(ps.InputError, match="dummy=True cannot"):
        fit.get_margeff(method="eyex", dummy=True)
    with pytest.raises(ps.InputError, match="not a variable"):
        fit.get_margeff(atexog={"x0": 1})
