"""Weights in averages, terms that jump, and what a forecast cannot know."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import read

import parasurv as ps

LUNG = read("lung")[["time", "status", "age", "sex"]].assign(w=lambda own: own["age"] // 20 - 1)
REPEATED = LUNG.loc[LUNG.index.repeat(LUNG["w"])].reset_index(drop=True)


def fit(terms, model=ps.CoxPH, data=LUNG, **options):
    return model.from_formula(f"Surv(time, status) ~ {terms}", data, **options).fit()


def drawn(ax):
    lines = np.concatenate([line.get_xydata().ravel() for line in ax.lines])
    plt.close(ax.figure)
    return lines


@pytest.mark.parametrize(("model", "options"), [(ps.Weibull, {}), (ps.CoxPH, {"ties": "breslow"})])
def test_a_weight_of_2_is_a_repeated_row(model, options):
    weighted = fit("age + sex", model, weights="w", **options)
    repeated = fit("age + sex", model, REPEATED, **options)
    for ask in (
        lambda own, _: own.predict(average=True),
        lambda own, _: own.get_prediction(
            None, "survival", times=300, average=True
        ).summary_frame(),
        lambda own, _: own.get_prediction(None, "median", average=True).summary_frame(),
        lambda own, data: own.evaluate(data),
        lambda own, _: drawn(own.plot_survival(by="age")),
        lambda own, _: drawn(own.plot_survival()),
        lambda own, data: drawn(own.plot_effect("age")),
        lambda own, data: drawn(own.plot_calibration(data, 300)),
    ):
        assert_allclose(ask(weighted, LUNG), ask(repeated, REPEATED), 1e-6, 1e-9)


@pytest.mark.parametrize(
    "term",
    ["ifelse(age > 65, 1, 0)", "I(1 * (age > 65.5))", "floor(age / 66)", "np.digitize(age, [66])"],
)
def test_a_step_gets_the_contrast_that_r_gives(term):
    assert fit(term).get_margeff("survival", times=300).margeff == pytest.approx([-0.08968612])


def test_a_slope_beside_a_step_or_a_hinge_is_still_a_slope():
    def margins(terms):
        return fit(terms, ps.Weibull).get_margeff().summary_frame().sort_values("dy/dx").to_numpy()

    assert_allclose(margins("age + ifelse(age > 65, 1, 0)"), margins("age + I(age > 65)"), 1e-6)
    assert_allclose(margins("ifelse(age > 60.5, age - 60.5, 0)"), margins("pmax(age, 60.5)"), 1e-5)
    assert_allclose(margins("age + offset(age / 50)"), margins("age"), 1e-5)


def test_no_variable_vanishes_without_a_word():
    with pytest.warns(UserWarning, match="'age' has no marginal effect"):
        assert len(fit("sex + I(age * (age > 65))", ps.Weibull).get_margeff().margeff) == 1
    assert "'sex'" in str(fit("age + strata(sex)", ps.Weibull).get_margeff().summary())


def test_a_forecast_partly_past_the_data_warns():
    found = fit("sex")
    for ask in (
        lambda: found.predict(LUNG[:1], "cdf", times=365, given=1021),
        lambda: found.get_margeff("rmst", times=5000),
        lambda: found.get_distribution(LUNG[:1]).sf(5000),
    ):
        with pytest.warns(UserWarning, match="reaches past the last observed time, 1022"):
            ask()


def test_a_lasso_needs_only_the_columns_that_it_kept():
    data = read("veteran")
    lasso = ps.CoxPH.from_formula(
        "Surv(time, status) ~ karno + C(trt) + age", data
    ).fit_regularized(0.2)
    expected = lasso.predict(which="survival", times=30)
    for rows in (data[["karno"]], data.assign(age=np.nan, trt=7)):
        assert_allclose(lasso.predict(rows, "survival", times=30), expected)
    with pytest.raises(TypeError, match="There is no argument 'other'"):
        lasso.evaluate(data, other=1)
