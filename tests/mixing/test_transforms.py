"""The Laplace transforms and their derivatives against quadrature and finite differences."""

import numpy as np
import pytest
from definitions import differences
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from parasurv.mixing.continuous import Gamma, InverseGaussian
from parasurv.mixing.cure import Cure
from parasurv.mixing.points import Points

CASES = [
    (Gamma(), [np.log(0.7)]),
    (Gamma(), [np.log(0.004)]),
    (InverseGaussian(), [np.log(2.0)]),
    (InverseGaussian(), [np.log(0.004)]),
    (Points(2), [1.2, -0.5]),
    (Points(3), [0.7, 2.5, 0.4, -1.0]),
    (Cure(), [-0.6]),
]
each_mixing = pytest.mark.parametrize(("mixing", "values"), CASES, ids=str)


def jets(mixing, s, d, shapes):
    found = mixing.transform.jets(np.array([s], float), np.array([d], float), np.array(shapes))
    return [part[..., 0] for part in found]


def shapes_of(mixing, values):
    return np.exp(np.array(values) / 2) if mixing.power else np.array(values)


def log_expectation(mixing, values, s, d):
    """Give log E[v^d·exp(-v·s)] from the distribution of v."""
    if isinstance(mixing, Cure):
        return np.log(special.expit(values[0]) * (d == 0) + special.expit(-values[0]) * np.exp(-s))
    if isinstance(mixing, Points):
        points, odds = (np.r_[0, part] for part in np.split(np.array(values), 2))
        return special.logsumexp(special.log_softmax(odds) + d * points - np.exp(points) * s)
    theta = np.exp(values[0])
    law = stats.gamma(1 / theta, scale=theta)
    if isinstance(mixing, InverseGaussian):
        law = stats.invgauss(theta, scale=1 / theta)
    w = np.linspace(-40, 12, 100_001)
    logs = law.logpdf(np.exp(w)) + (d + 1) * w - np.exp(w) * s
    return logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), w))


@each_mixing
@pytest.mark.parametrize(("s", "d"), [(0.01, 0), (0.9, 1), (30, 0), (4, 7), (650, 700), (3, 400)])
def test_the_transform_is_the_expectation(mixing, values, s, d):
    if isinstance(mixing, Cure):
        s, d = min(s, 30), min(d, 1)
    at = np.r_[s, shapes_of(mixing, values)]
    value, gradient, hessian = jets(mixing, s, d, at[1:])
    assert value == pytest.approx(-log_expectation(mixing, values, s, d), rel=1e-8, abs=1e-10)
    for found, order in ((gradient, 0), (hessian, 1)):
        expected = differences(lambda x, k=order: jets(mixing, x[0], d, x[1:])[k], at, 1e-5)
        assert_allclose(found, expected, 1e-6, 1e-7 * (1 + abs(value)))


@each_mixing
def test_the_law_uses_the_same_transform(mixing, values):
    values, sums = np.array(values), np.array([1e-9, 0.3, 5.0])
    expected = [jets(mixing, s, 0, shapes_of(mixing, values)) for s in sums]
    with np.errstate(all="ignore"):
        totals = mixing.total(np.log(sums), values)
        assert_allclose(mixing.log_h_at(totals, values), np.log(sums), 1e-9)
    assert_allclose(totals, [own[0] for own in expected], 1e-10, 1e-15)
    means = [own[1][0] for own in expected]
    assert_allclose(np.exp(mixing.log_mean(np.log(sums), values)), means, 1e-10)
    draws = mixing.draw(np.random.default_rng(0), np.full(100_000, 0.3), values)
    assert draws.mean() == pytest.approx(means[1], rel=0.02)


@pytest.mark.parametrize("mixing", [Gamma(), InverseGaussian()])
def test_no_variance_is_no_frailty(mixing):
    value, gradient, hessian = jets(mixing, 2.5, 4, [0.0])
    assert_allclose([value, *gradient], [2.5, 1, 0])
    assert hessian[1, 1] == pytest.approx(4 - (4 - 2.5) ** 2)  # Twice minus the score for θ.
