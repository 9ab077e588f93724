"""What `KaplanMeier`'s plot shows, and that its text stays legible."""

import itertools

import numpy as np
import pytest
from support import read, simulated

import parasurv as ps

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fit(formula, data):
    return ps.KaplanMeier.from_formula(formula, data).fit()


def numbers(ax):
    ax.figure.canvas.draw()
    return [(text.xy[0], int(text.get_text())) for text in ax.texts if text.get_text().isdigit()]


@pytest.mark.parametrize(
    ("event", "which", "column"),
    [
        ("event", "survival", "survival"),
        ("event", "cumhazard", "cumhazard"),
        ("event * (1 + (x0 > 0))", "cdf", "cif"),
    ],
)
def test_the_lines_are_the_table(event, which, column):
    curves = fit(f"Surv(start, time, {event}) ~ g", simulated())
    ax, times = curves.plot(which), [0.3, 0.8]
    drawn = [y[np.searchsorted(x, times, "right") - 1] for x, y in (k.get_data() for k in ax.lines)]
    np.testing.assert_allclose(drawn, curves.summary_frame(times)[column].unstack("time"))
    assert len(ax.collections) == 2 * len(ax.lines)  # A band and the marks.


def test_the_numbers_follow_the_ticks():
    ax = fit("Surv(time, status) ~ sex", read("lung")).plot()
    assert numbers(ax)[:2] == [(0, 138), (200, 78)]
    ax.set_xticks([0, 365])
    assert numbers(ax) == [(0, 138), (365, 35), (0, 90), (365, 30)]


def test_numbers_beyond_narrower_limits_take_no_room():
    ax = fit("Surv(time, status) ~ sex", read("lung")).plot()
    ax.set_xlim(0, 100)
    ax.figure.canvas.draw()
    assert ax.get_position().x1 > 0.9
    assert ax.get_position().y0 > 0.2


def test_one_cause_alone():
    curves = fit("Surv(months, cause, censored='censored') ~ sex", ps.datasets.load("mgus2"))
    both, one = curves.plot("cdf"), curves.plot("cdf", cause="pcm")
    assert (len(one.lines), one.get_ylabel()) == (2, "Cumulative incidence: pcm")
    np.testing.assert_array_equal(one.lines[1].get_ydata(), both.lines[3].get_ydata())
    with pytest.raises(ps.UnsupportedError, match="which='cdf'"):
        curves.plot(cause="pcm")


def test_pieces_of_a_spell_are_drawn_as_the_spell():
    lung = read("lung")
    pieces = ps.episodes.split(lung, [50, 400], stop="time", event="status")
    whole, cut = fit("Surv(time, status) ~ 1", lung), fit("Surv(start, stop, event) ~ 1", pieces)
    whole, cut = whole.plot(), cut.plot()
    assert numbers(cut) == numbers(whole)
    np.testing.assert_allclose(*(ax.collections[1].get_offsets() for ax in (whole, cut)))


@pytest.mark.parametrize("late", [0, 0.5])
def test_a_constant_hazard_is_flat_up_to_its_ends(late):
    rng = np.random.default_rng(0)
    start = rng.uniform(0, late, 100_000)
    time = start + rng.exponential(1 / 2, len(start))
    surv = ps.Surv(start, np.minimum(time, 1), time < 1)
    times, hazard = ps.KaplanMeier(surv).fit().plot("hazard", False).lines[0].get_data()
    assert times[0] < 0.01 and times[-1] == 1
    np.testing.assert_allclose(hazard, 2, rtol=0.1)


@pytest.mark.parametrize("count", [2, 14])
def test_no_text_overlaps_or_leaves_the_figure(count):
    data = simulated(600).assign(many=100_000)
    data["arm"] = [f"_a long name of an arm, at $5 or $6 a dose, {k % count}" for k in data.id]
    ax = ps.KaplanMeier.from_formula("Surv(time, event) ~ arm", data, "many").fit().plot()
    ax.figure.canvas.draw()
    boxes = [part.get_window_extent() for part in (*ax.texts, ax.xaxis.label, ax.get_legend())]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert ax.bbox.width / ax.figure.dpi > 4.5


def test_odd_curves_are_drawn_or_refused():
    data = simulated(150)
    for which in ("survival", "cdf", "cumhazard", "hazard"):
        assert fit("Surv(time, event * (x0 > 1)) ~ id", data).plot(which, at_risk=False).lines
    with pytest.raises(ValueError, match="at_risk=False"):
        fit("Surv(time, event) ~ id", data).plot()
    left = fit("Surv(time, event, type='left') ~ 1", data)
    assert left.plot("cumhazard").lines
    with pytest.raises(NotImplementedError, match="interval-censored"):
        left.plot("hazard")


def test_the_log_log_plot_shows_the_table_on_its_scales():
    curves = fit("Surv(time, status) ~ sex", read("lung"))
    ax, times = curves.plot("loglog"), [30, 365]
    drawn = [y[np.searchsorted(x, times, "right") - 1] for x, y in (k.get_data() for k in ax.lines)]
    expected = np.log(-np.log(curves.summary_frame(times).survival.unstack("time")))
    np.testing.assert_allclose(drawn, expected)
    assert (ax.get_xscale(), ax.get_xlim()[0]) == ("log", 5)
    with pytest.raises(ps.InputError, match="nothing to draw"):
        fit("Surv(time, time < 0) ~ sex", read("lung")).plot("loglog")


def test_events_and_censorings_are_counted_by_subject():
    lung = read("lung").assign(person=lambda d: np.arange(len(d)), died=lambda d: d.status == 2)
    rows = ps.episodes.split(lung, [100, 300], stop="time", event="died")
    cut = ps.KaplanMeier.from_formula("Surv(start, stop, event) ~ 1", rows, id="person").fit()
    whole = fit("Surv(time, died) ~ 1", lung)
    axes = [curves.plot(events=True, censored=True) for curves in (whole, cut)]
    for ax in axes:
        ax.set_xticks([300])
        by_then = lung.died[lung.time <= 300]
        expected = [(lung.time >= 300).sum(), by_then.sum(), (~by_then).sum()]
        assert [count for _, count in numbers(ax)] == expected
    np.testing.assert_array_equal(*(ax.collections[-1].get_offsets() for ax in axes))
    with pytest.warns(UserWarning, match="id="):
        fit("Surv(start, stop, event) ~ 1", rows).plot(censored=True)
