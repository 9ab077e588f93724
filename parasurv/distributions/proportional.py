"""Laws with proportional hazards: H(t) = exp(η)·H₀(t)."""

from abc import abstractmethod

import numpy as np

from parasurv.distributions.law import SmoothLaw
from parasurv.runtime.types import Array


def exp_of_sum(a: Array, b: Array) -> Array:
    """Give exp(a + b), as the far cheaper product where neither factor can overflow."""
    is_table = np.size(a) + np.size(b) < np.broadcast(a, b).size
    if is_table and np.abs(a).max() < 300 and np.abs(b).max() < 300:
        return np.exp(a) * np.exp(b)
    return np.exp(a + b)


class ProportionalLaw(SmoothLaw):
    """A subclass defines the baseline."""

    @abstractmethod
    def baseline_total(self, t: Array) -> Array:
        """Give log H₀."""

    @abstractmethod
    def baseline_rate(self, t: Array) -> Array:
        """Give log h₀."""

    @abstractmethod
    def baseline_time(self, log_total: Array) -> Array:
        """Invert `baseline_total`."""

    def log_total(self, eta: Array, t: Array) -> Array:
        return eta + self.baseline_total(t)

    def total(self, eta: Array, t: Array) -> Array:
        return exp_of_sum(eta, self.baseline_total(t))

    def log_rate(self, eta: Array, t: Array) -> Array:
        return eta + self.baseline_rate(t)

    def time_at(self, eta: Array, log_total: Array) -> Array:
        return self.baseline_time(log_total - eta)
