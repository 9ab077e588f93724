"""The likelihood-ratio test warns where the smaller model is no special case of the larger."""

import numpy as np
import pytest
from support import simulated

import parasurv as ps

DATA = simulated(150)


def fit(cls, terms, **options):
    return cls.from_formula(f"Surv(time, event) ~ {terms}", DATA, **options).fit()


@pytest.mark.parametrize(
    ("large", "small"),
    [
        ((ps.Weibull, "x0 + x1"), (ps.Exponential, "x0")),
        ((ps.GeneralizedGamma, "x0"), (ps.Weibull, "x0")),
        ((ps.GeneralizedGamma, "x0"), (ps.LogNormal, "x0")),
        ((ps.RoystonParmar, "x0"), (ps.WeibullAFT, "x0")),
        ((ps.CoxPH, "bs(x0, df=4)"), (ps.CoxPH, "x0")),
        ((ps.CoxPH, "x0 + x1"), (ps.CoxPH, "I(1e6 + x0 - x1)")),
        ((ps.CoxPH, "g + x0"), (ps.CoxPH, "I(g == 'a')")),
        ((ps.Weibull, "strata(g) + x0"), (ps.Weibull, "g + x0")),
    ],
)
def test_nested_fits_pass_quietly(large, small):
    large, small = fit(*large), fit(*small)
    assert large.compare_lr_test(small)[0] == pytest.approx(2 * (large.llf - small.llf))


def test_other_families_and_columns_warn():
    large = fit(ps.Weibull, "x0 + x1")
    with pytest.warns(UserWarning, match="LogNormal is not a special case of Weibull"):
        large.compare_lr_test(fit(ps.LogNormal, "x0"))
    with pytest.warns(UserWarning, match="do not span its 'x3'"):
        large.compare_lr_test(fit(ps.Weibull, "x3", sparse=True))


def test_breaks_and_knots_must_be_among_the_larger_fits():
    large = fit(ps.PiecewiseExponential, "x0 + x1", breaks=[0.3, 0.8])
    large.compare_lr_test(fit(ps.PiecewiseExponential, "x0", breaks=[0.8]))
    with pytest.warns(UserWarning, match="its breaks"):
        large.compare_lr_test(fit(ps.PiecewiseExponential, "x0", breaks=[0.5]))
    large = fit(ps.RoystonParmar, "x0 + x1", df=4)
    for df in (1, 2):
        assert np.isfinite(large.compare_lr_test(fit(ps.RoystonParmar, "x0", df=df))[1])
    with pytest.warns(UserWarning, match="its knots"):
        large.compare_lr_test(fit(ps.RoystonParmar, "x0", df=3))
