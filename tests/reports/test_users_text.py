"""Labels stay as they are, and figures keep their parts."""

import copy
import io
import uuid

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import read

import parasurv as ps

RATS = read("rats")[:90].assign(status=lambda own: 1 * (own.index % 4 > 0))


class Tag:
    def __init__(self, number):
        self.number = number

    def __lt__(self, other):
        return self.number < other.number


TAGS = [Tag(k) for k in range(40)]


@pytest.mark.parametrize("label", ["other {unknown}", "a}"])
def test_a_cause_may_have_braces(label):
    data = RATS.assign(cause=np.resize(["none", label, "b", "b", label], 90))
    fit = ps.CompetingRisks.from_formula("Surv(time, cause, censored='none') ~ rx", data).fit()
    assert f"{label}:rx" in fit.summary().as_text()
    assert fit.summary_frame().index.equals(fit.wald_test_terms().table.index)


def test_latex_rewrites_only_numbers():
    fit = ps.CoxPH.from_formula("Surv(time, status) ~ rx", RATS).fit()
    text = ps.summary_table([fit], names=["inf rate, infants -1"]).as_latex()
    assert "inf rate, infants -1" in text and f"$-${-fit.llf:.1f}" in text


@pytest.mark.parametrize(
    "make", [lambda k: uuid.UUID(int=k), lambda k: bytes([k]), TAGS.__getitem__]
)
def test_any_label_of_a_group_is_saved(make, tmp_path):
    data = RATS.assign(g=[make(k) for k in RATS["litter"]])
    fit = ps.Exponential.from_formula("Surv(time, status) ~ rx + frailty(g)", data).fit()
    fit.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    assert_allclose(*(own.predict(data, "mean", frailty=own.frailties) for own in (fit, loaded)))


def test_an_extrapolation_is_drawn_whole_over_the_observed_curve():
    formula, times = "Surv(time, status) ~ 1", np.linspace(0, 1500, 20)
    compared = ps.compare([ps.Weibull, ps.LogNormal], formula, RATS).plot(times=times)
    assert "Kaplan-Meier" in [line.get_label() for line in compared.lines]
    ax = ps.KaplanMeier.from_formula(formula, RATS).fit().plot()
    ps.Weibull.from_formula(formula, RATS).fit().plot_survival(times=times, ax=ax)
    assert min(ax.get_xlim()[1], compared.get_xlim()[1]) >= 1500
    copy.deepcopy(ax.figure).savefig(io.BytesIO())
    plt.close("all")
