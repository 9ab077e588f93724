"""What a family of lifetimes must define, and what follows from that."""

from abc import ABC, abstractmethod

import numpy as np

from parasurv.distributions.numerics import local_maxima, unit_rule
from parasurv.runtime.types import Array

# Integrals of the survival curve are cut where the cumulative hazard reaches these values.
_PANELS = (0.7, 6.0, 45.0, 300.0)


class Law(ABC):
    """Lifetimes of some rows, each with a linear predictor `eta`.

    All arguments broadcast, with the rows along the last axis. So do the law's own parameters, each
    of which is a number or has a value for each row. `given` is the time already survived, from
    which `t` and the answers count. Callers silence floating-point warnings: 0 and inf are
    ordinary values here.
    """

    is_smooth = True
    is_drawn_in_steps = False
    times: Array
    """The times at which a baseline in steps jumps."""

    @property
    def step_edges(self) -> Array:
        """The times at which to cut, so that no stretch holds both a jump and other hazard."""
        margins = [1.0] if self.is_drawn_in_steps else [1 - 1e-12, 1 + 1e-12]
        return np.outer(self.times, margins).ravel()

    @property
    def turning_times(self) -> Array:
        """Those of the `times` at which the curve really jumps or bends."""
        return self.times

    def cuts(self, eta: Array) -> list[Array]:
        """List the times at which an integral must be cut, such as jumps of a smooth hazard."""
        return []

    @property
    def defect(self) -> str:
        """Why the law is not a proper distribution, if it is not."""
        return ""

    @abstractmethod
    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        """Give the hazard accumulated over (given, given + t]."""

    @abstractmethod
    def log_hazard(self, eta: Array, given: Array, t: Array) -> Array:
        """Give the log of the hazard."""

    @abstractmethod
    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        """Give the time at which `cumhazard` reaches h, or inf."""

    @abstractmethod
    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        """Give the area under the survival curve up to t."""

    @abstractmethod
    def mean(self, eta: Array, given: Array) -> Array:
        """Give the mean remaining time."""

    @abstractmethod
    def peak(self, eta: Array, given: Array) -> Array:
        """Give the time of the highest hazard."""


class SmoothLaw(Law):
    """A law with a density. It defines three functions of the time since the origin."""

    @abstractmethod
    def log_total(self, eta: Array, t: Array) -> Array:
        """Give the log of the cumulative hazard."""

    @abstractmethod
    def log_rate(self, eta: Array, t: Array) -> Array:
        """Give the log of the hazard, with its limits at 0 and inf."""

    @abstractmethod
    def time_at(self, eta: Array, log_total: Array) -> Array:
        """Invert `log_total`."""

    def modes(self, eta: Array) -> list[Array]:
        """List the times at which the hazard has a local maximum. Further times do no harm."""
        levels = np.linspace(-25, 6, 250)[:, None]
        return local_maxima(lambda t: self.log_rate(eta, t), self.time_at(eta, levels))

    def total(self, eta: Array, t: Array) -> Array:
        """Give the cumulative hazard."""
        return np.exp(self.log_total(eta, t))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        if not given.any():
            return self.total(eta, t)
        start = self.log_total(eta, given)
        end = self.log_total(eta, given + t)
        h = np.exp(end + np.log(-np.expm1(np.minimum(start - end, 0.0))))
        if (short := t <= 1e-6 * given).any():  # The difference would lose its digits.
            h = np.where(short, np.exp(np.log(t) + self.log_rate(eta, given + t / 2)), h)
        return np.where((t == 0) | (end == -np.inf), 0.0, h)

    def log_hazard(self, eta: Array, given: Array, t: Array) -> Array:
        return self.log_rate(eta, given + t if given.any() else t)

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        if not given.any():
            return self.time_at(eta, np.log(h))
        t = self.time_at(eta, np.logaddexp(self.log_total(eta, given), np.log(h))) - given
        if (short := t < 1e-6 * given).any():
            guess = np.exp(np.log(h) - self.log_rate(eta, given))
            t = np.where(short, np.exp(np.log(h) - self.log_rate(eta, given + guess / 2)), t)
        return np.where(h == 0, 0.0, t)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        area, done = np.zeros(()), np.zeros(())
        for cut in self.cuts(eta):
            end = np.clip(cut - given, done, t)
            area = area + self._area(eta, given, done, end)
            done = end
        return area + self._area(eta, given, done, t)

    def _area(self, eta: Array, given: Array, start: Array, end: Array) -> Array:
        """Integrate the survival curve over a stretch of time on which it is smooth."""
        height = np.exp(-self.cumhazard(eta, given, start)) if start.any() else 1.0
        given, t = given + start, end - start
        area = np.zeros(np.broadcast(eta, given, t).shape)
        low = None
        for level in _PANELS:
            high = np.minimum(np.minimum(self.inverse(eta, given, np.array(level)), t), 1e300)
            if low is not None and not (high > low).any():
                break
            for node, weight in zip(*unit_rule()):
                if low is None:
                    s = high * node
                    width = high
                else:  # Tails may stretch over many orders of magnitude.
                    span = np.where(low > 0, np.log(high / low), 0.0)
                    s = low * np.exp(span * node)
                    width = s * span
                area += weight * width * np.exp(-self.cumhazard(eta, given, s))
            low = high
        return np.where((t > 0) & (height > 0), height * area, 0.0)

    def mean(self, eta: Array, given: Array) -> Array:
        end = self.inverse(eta, given, np.array(_PANELS[-1]))
        # What is left follows a power of time at worst, and has no mean unless that exceeds 1.
        age = given + end
        power = age * np.exp(self.log_hazard(eta, given, end))
        rest = np.where(power > 1 + 1e-9, age * np.exp(-_PANELS[-1]) / (power - 1), np.inf)
        area = self.rmst(eta, given, end) + np.where(end > 0, rest, 0.0)
        return np.where(np.isfinite(end), area, np.inf)

    def peak(self, eta: Array, given: Array) -> Array:
        now = np.zeros(np.broadcast(eta, given).shape) + given
        times = np.array([now, *(np.maximum(mode, now) for mode in self.modes(eta)), now + np.inf])
        heights = np.nan_to_num(self.log_rate(eta, times), nan=-np.inf)
        return np.take_along_axis(times, heights.argmax(axis=0)[None], axis=0)[0] - now
