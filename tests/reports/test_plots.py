"""The plots draw the right numbers, and stay readable."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps

DATA = simulated(100)
FORMULA = "Surv(time, event) ~ x0 + x1"


@pytest.fixture
def ax():
    return Figure(figsize=(6.8, 4.2), layout="constrained").subplots()


@pytest.mark.parametrize("which", ["survival", "hazard", "pdf"])
def test_curves_are_the_predictions_with_bands(which, ax):
    fit = ps.Weibull.from_formula(FORMULA, DATA).fit()
    assert getattr(fit, f"plot_{which}")(DATA[:2], ax=ax) is ax
    expected = fit.predict(DATA[:2], which, times=ax.lines[0].get_xdata())
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert len(ax.collections) == 2


def test_fits_are_drawn_over_kaplan_meier(ax):
    ps.compare([ps.Weibull, ps.CoxPH], "Surv(time) ~ x0", DATA).plot(ax=ax)
    assert [line.get_label() for line in ax.lines] == ["Kaplan-Meier", "Weibull", "CoxPH"]
    assert_allclose(ax.lines[0].get_ydata(), np.linspace(1, 0, 101), atol=1e-12)


@pytest.mark.parametrize("kind", ["martingale", "deviance", "schoenfeld"])
def test_residual_plots(kind, ax):
    fit = ps.CoxPH.from_formula("Surv(time, event) ~ x0", DATA).fit()
    expected = np.ravel(getattr(fit, f"resid_{kind}"))
    if kind == "schoenfeld":
        expected = fit.params["x0"] + fit.n_events * fit.bse["x0"] ** 2 * expected
    assert_allclose(
        fit.plot_residuals(kind, ax=ax).collections[0].get_offsets()[:, 1], expected, 1e-6
    )


@pytest.mark.parametrize("p", [1, 5000])
def test_path_labels_do_not_collide(p, ax):
    exog = np.c_[DATA["x0"], np.random.default_rng(0).normal(size=(100, p - 1))]
    path = ps.Exponential(ps.Surv(DATA["time"]), exog).fit_path(n_alphas=7, alpha_min_ratio=0.05)
    path.plot(ax=ax).figure.draw_without_rendering()
    assert len(ax.get_legend().get_texts()) == min(p, 10)
    assert [int(text.get_text()) for text in ax.texts] == list(path.df)
    boxes = [t.get_window_extent() for t in ax.get_xticklabels(which="both") if t.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert len(path[-1].plot_coefficients(ax=Figure().subplots()).get_yticks()) == min(p, 30)


def test_cv_plot_marks_the_chosen_point(ax):
    cv = ps.Weibull.from_formula(FORMULA, DATA).fit_cv([0.5, 1], folds=3, n_alphas=4)
    assert len(cv.plot(ax=ax).containers) == 2
    assert_allclose(ax.lines[-1].get_xydata(), [[cv.alpha, cv.scores["mean"].min()]])


def test_schoenfeld_residuals_are_spread_evenly_over_a_time_axis(ax):
    fit = ps.CoxPH.from_formula(FORMULA, DATA).fit()
    times = fit.plot_residuals("schoenfeld", ax=ax).collections[0].get_offsets()[:, 0]
    assert_allclose(times, DATA["time"][DATA["event"] == 1])
    gaps = np.diff(ax.xaxis.get_transform().transform(np.sort(times)))
    assert_allclose(gaps, 1 / fit.n_events)
    assert ax.get_xlim()[0] < times.min() < times.max() < ax.get_xlim()[1]
