"""Laws of log T = η + σW."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.numerics import refine_maximum
from parasurv.runtime.types import Array


def log_total_of(log_cdf: Array, log_sf: Array) -> Array:
    """Give log(-log S) from whichever tail still has its digits."""
    return np.where(log_cdf < -35, log_cdf, np.log(-log_sf))


@dataclass(frozen=True)
class AcceleratedLaw(SmoothLaw):
    """A subclass defines W."""

    scale: Array

    @abstractmethod
    def noise_total(self, z: Array) -> Array:
        """Give the log of W's cumulative hazard."""

    @abstractmethod
    def noise_rate(self, z: Array) -> Array:
        """Give the log of W's hazard."""

    @abstractmethod
    def noise_at(self, log_total: Array) -> Array:
        """Invert `noise_total`."""

    @abstractmethod
    def log_moment(self) -> Array:
        """Give log E[exp(σW)], which may be inf."""

    @abstractmethod
    def asymptotes(self) -> list[tuple[Array | float, Array | float]]:
        """Give the slope and level of `noise_rate` as z goes to -inf, and to inf."""

    def noise_mode(self) -> Array:
        """Give the W at which T's hazard peaks, or -inf if it has no inner peak."""

        def height(z: Array) -> Array:
            return self.noise_rate(z) - self.scale * z

        grid = np.sinh(np.linspace(-8, 8, 401))
        heights = np.nan_to_num(height(grid[:, None]), nan=-np.inf)
        k = np.clip(heights.argmax(axis=0), 1, len(grid) - 2)
        return refine_maximum(height, grid[k - 1], grid[k + 1])

    def log_total(self, eta: Array, t: Array) -> Array:
        return self.noise_total((np.log(t) - eta) / self.scale)

    def log_rate(self, eta: Array, t: Array) -> Array:
        rate = self.noise_rate((np.log(t) - eta) / self.scale) - np.log(t) - np.log(self.scale)
        for end, (slope, level) in zip((0.0, np.inf), self.asymptotes()):
            if (t == end).any():
                power = slope / self.scale - 1
                limit = np.where(power, power * np.log(end), level - eta - np.log(self.scale))
                rate = np.where(t == end, limit, rate)
        return rate

    def time_at(self, eta: Array, log_total: Array) -> Array:
        return np.exp(eta + self.scale * self.noise_at(log_total))

    def mean(self, eta: Array, given: Array) -> Array:
        is_finite = np.isfinite(moment := self.log_moment())
        if given.any() and is_finite.any():
            return np.where(is_finite, super().mean(eta, given), np.inf)
        return np.exp(eta + moment)

    def modes(self, eta: Array) -> list[Array]:
        return [np.exp(eta + self.scale * self.noise_mode())]
