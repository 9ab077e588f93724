"""The weights that make up for censoring, and their influences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parasurv.distributions.nonparametric.censoring import CensoringWeights


def test_failures_leave_before_censorings():
    rows = np.array([1.0, 2, 2, 3, 4]), np.array([0, 1, 0, 1, 0]), np.ones(5)
    plain, inclusive = CensoringWeights.of(*rows), CensoringWeights.of(*rows, inclusive=True)
    for t in (2.0, 2 - 1e-12, 2 + 1e-12):
        assert_allclose(plain.at(t), [0, 5 / 4, 0, 15 / 8, 15 / 8])
        assert_allclose(inclusive.at(t), [0, 5 / 4, 5 / 4, 5 / 4, 5 / 4])
    assert_allclose(plain.at(0.5), 1)
    assert_allclose(plain.at(4), [0, 5 / 4, 0, 15 / 8, 0])
    assert_allclose(inclusive.at(4), [0, 5 / 4, 0, 15 / 8, 15 / 8])


@pytest.mark.parametrize("inclusive", [False, True])
@pytest.mark.parametrize("t", [0.5, 3.0, 4.5, 6.0, 9.0])
def test_the_influence_is_the_derivative_by_the_log_of_a_weight(t, inclusive):
    rng = np.random.default_rng(0)
    stop, ended = rng.integers(1, 7, 40).astype(float), rng.integers(0, 2, 40)
    weights = rng.uniform(0.5, 2, 40) * (np.arange(40) > 1)
    values = weights * rng.normal(size=40)

    def total(change):
        return values @ CensoringWeights.of(stop, ended, weights * np.exp(change), inclusive).at(t)

    expected = [(total(step) - total(-step)) / 2e-5 for step in 1e-5 * np.eye(40)]
    found = CensoringWeights.of(stop, ended, weights, inclusive)
    assert_allclose(found.influence(t, values * found.at(t)), expected, atol=1e-8)
