"""Adjusted curves, effects and ratios, through the data of their artists."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps

DATA = simulated(150, 2).rename(columns={"time": "months"})
DATA = DATA.assign(cause=DATA["event"] * (1 + (DATA.index % 3 == 0)), twelve=DATA.index % 12)
TIMES = [0.2, 0.5, 1.0]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("terms", ["x0 * g", "x0 + strata(g)"])
def test_an_adjusted_curve_is_the_mean_with_the_variable_set(terms):
    fit = ps.CoxPH.from_formula(f"Surv(months, event) ~ {terms}", DATA).fit()
    for rows in (None, DATA[:1]):
        ax = fit.plot_survival(rows, by="g", times=TIMES, labels={"b": "Bee"})
        own = (DATA if rows is None else rows).assign(g="b")
        band = fit.get_prediction(own, "survival", times=TIMES, average=True).summary_frame()
        assert_allclose(ax.lines[1].get_ydata(), band["predicted"])
        assert ax.collections[1].get_paths()[0].vertices[:, 1].min() == pytest.approx(
            band["ci_lower"].min()
        )
        assert texts(ax) == ["a", "Bee", "c"] and ax.get_xlabel() == "Time (months)"


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH, ps.CompetingRisks])
def test_adjusted_curves_weigh_the_training_rows(family):
    data, is_competing = (
        DATA.assign(w=4 * (DATA["x0"] > 0) + (DATA["x1"] > 0)),
        family is ps.CompetingRisks,
    )
    formula = f"Surv(months, {'cause' if is_competing else 'event'}) ~ x0 + g"
    fit = family.from_formula(formula, data, weights="w").fit()
    plot = getattr(
        fit, {ps.Weibull: "plot_hazard", ps.CoxPH: "plot_survival"}.get(family, "plot_cif")
    )
    axes = [
        plot(rows, by="g", times=TIMES) for rows in (None, data.loc[data.index.repeat(data["w"])])
    ]
    assert_allclose(*(ax.lines[1].get_ydata() for ax in axes))
    assert_allclose(*(ax.collections[1].get_paths()[0].vertices for ax in axes), 1e-6)


def test_numbers_arrays_and_causes():
    fit = ps.Weibull(ps.Surv(DATA["months"], DATA["event"]), DATA[["x0", "x1"]]).fit()
    assert len(fit.plot_hazard(by="x0").lines) == 3
    line = fit.plot_hazard(by={"x0": [-1, 1]}, times=TIMES).lines[1]
    assert_allclose(
        line.get_ydata(), fit.predict(DATA.assign(x0=1), "hazard", times=TIMES, average=True)
    )
    with pytest.raises(ps.InputError, match="not a variable"):
        fit.plot_survival(by="g")
    fit = ps.CompetingRisks.from_formula("Surv(months, cause) ~ x0 + g", DATA).fit()
    ax = fit.plot_cif(by="g", times=TIMES)
    expected = fit.predict(DATA.assign(g="b"), times=TIMES, cause=2, average=True)
    assert_allclose(ax.lines[texts(ax).index("b: cause 2")].get_ydata(), expected)


def test_twelve_curves_differ_and_follow_the_users_settings():
    fit = ps.Weibull.from_formula("Surv(months, event) ~ C(twelve)", DATA).fit()
    ax = fit.plot_survival(by="twelve")
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 12
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1
    own = {"axes.prop_cycle": matplotlib.cycler(color=["r", "g"]), "figure.figsize": (9, 3)}
    with matplotlib.rc_context(own):
        ax = fit.plot_survival(DATA[:2])
    assert [line.get_color() for line in ax.lines] == ["r", "g"] and ax.figure.get_figwidth() == 9


def test_an_effect_goes_through_splines_and_interactions():
    fit = ps.CoxPH.from_formula("Surv(months, event) ~ ns(x0, df=2) * g + x1", DATA).fit()
    ax = fit.plot_effect("x0", reference=0.5, at={"g": "c"})
    grid, ratios = ax.lines[0].get_data()
    rows = DATA.iloc[[0] * len(grid)].assign(g="c", x0=grid)
    assert_allclose(ratios, np.exp(fit.predict(rows) - fit.predict(rows.assign(x0=0.5))))
    assert ax.get_yscale() == "log" and ax.get_xlabel() == "x0, at g = c"
    lasso = ps.LogNormal.from_formula(
        "Surv(months, event) ~ C(g, Treatment('b'))", DATA
    ).fit_regularized(1e-3)
    assert_allclose(
        lasso.plot_effect("g").lines[0].get_xdata(),
        np.exp([lasso.params.iloc[1], 0, lasso.params.iloc[2]]),
    )


def test_the_forest_of_ratios_shows_the_reference():
    fit = ps.Weibull.from_formula("Surv(months, event) ~ g + x0", DATA).fit()
    ax = fit.plot_coefficients(ratios=True)
    assert [own.get_text() for own in ax.get_yticklabels()] == [
        "g[a] (reference)",
        "g[T.b]",
        "g[T.c]",
        "x0",
    ]
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fit.params.iloc[1:4]))
    assert_allclose(
        [own[:, 0] for own in ax.collections[0].get_segments()], np.exp(fit.conf_int()[1:4])
    )
    assert ax.get_xscale() == "log" and ax.lines[1].get_xydata().tolist() == [[1, 0]]
    fit = ps.CompetingRisks.from_formula("Surv(months, cause) ~ x0", DATA, model=ps.Weibull).fit()
    ax = fit.plot_coefficients(ratios=True)
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fit.params[["1:x0", "2:x0"]]))
