"""The lifetimes of a population that mixes over v, and those at a known v."""

from dataclasses import dataclass

import numpy as np

from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.numerics import local_maxima
from parasurv.mixing.base import Mixing
from parasurv.mixing.cure import Cure
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


def mixed_law(inner: SmoothLaw, mixing: Mixing, values: Array) -> SmoothLaw:
    """Average a law over v. At the boundary, v is always 1."""
    if np.isneginf(values).all():
        return inner
    if isinstance(mixing, Cure):
        return CuredLaw(inner, mixing, values)
    return MixedLaw(inner, mixing, values)


@dataclass(frozen=True)
class _Derived(SmoothLaw):
    """A law whose hazard is that of `inner` times a smooth factor."""

    inner: SmoothLaw

    @property
    def defect(self) -> str:
        return self.inner.defect

    def cuts(self, eta: Array) -> list[Array]:
        return self.inner.cuts(eta)

    def modes(self, eta: Array) -> list[Array]:
        grid = self.inner.time_at(eta, np.linspace(-25, 25, 400)[:, None])
        edges = [np.nextafter(cut, np.inf) for cut in self.cuts(eta)]
        return edges + local_maxima(lambda t: self.log_rate(eta, t), grid)


@stored("KnownLaw")
@dataclass(frozen=True)
class KnownLaw(_Derived):
    """The hazard times a known frailty."""

    log_factor: Array

    def log_total(self, eta: Array, t: Array) -> Array:
        return self.inner.log_total(eta, t) + self.log_factor

    def log_rate(self, eta: Array, t: Array) -> Array:
        return self.inner.log_rate(eta, t) + self.log_factor

    def time_at(self, eta: Array, log_total: Array) -> Array:
        return self.inner.time_at(eta, log_total - self.log_factor)

    def modes(self, eta: Array) -> list[Array]:
        return self.inner.modes(eta)


@stored("ResumedLaw")
@dataclass(frozen=True)
class ResumedLaw(_Derived):
    """A row that takes over from earlier ones, which have gathered a further hazard `shift`.

    It is valid only from the row's start on.
    """

    shift: Array

    def log_total(self, eta: Array, t: Array) -> Array:
        return np.log(np.maximum(self.inner.total(eta, t) + self.shift, 0.0))

    def log_rate(self, eta: Array, t: Array) -> Array:
        return self.inner.log_rate(eta, t)

    def time_at(self, eta: Array, log_total: Array) -> Array:
        return self.inner.time_at(eta, np.log(np.maximum(np.exp(log_total) - self.shift, 0.0)))


@stored("MixedLaw")
@dataclass(frozen=True)
class MixedLaw(_Derived):
    """The population's law: its hazard is the inner one times the survivors' mean v."""

    mixing: Mixing
    values: Array

    def log_total(self, eta: Array, t: Array) -> Array:
        return np.log(self.mixing.total(self.inner.log_total(eta, t), self.values))

    def log_rate(self, eta: Array, t: Array) -> Array:
        if not np.isinf(t).any():
            return self._log_rate(eta, t)
        # Both factors are extreme there, so see where their product heads as floats run out.
        fars = (np.minimum(self.inner.time_at(eta, np.array(h)), 1e300) for h in (300.0, 600.0))
        near, far = (self._log_rate(eta, np.where(np.isinf(t), far_time, t)) for far_time in fars)
        return np.where(np.abs(far - near) > 1e-6, np.copysign(np.inf, far - near), far)

    def _log_rate(self, eta: Array, t: Array) -> Array:
        log_mean = self.mixing.log_mean(self.inner.log_total(eta, t), self.values)
        return np.where(log_mean == -np.inf, -np.inf, self.inner.log_rate(eta, t) + log_mean)

    def time_at(self, eta: Array, log_total: Array) -> Array:
        return self.inner.time_at(eta, self.mixing.log_h_at(np.exp(log_total), self.values))


@stored("CuredLaw")
class CuredLaw(MixedLaw):
    """Having survived for a while only raises the odds of cure, which keeps every digit."""

    def _odds(self, eta: Array, given: Array) -> Array:
        return (self.values[0] + self.inner.total(eta, given))[None] if given.any() else self.values

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        return self.mixing.total(
            np.log(self.inner.cumhazard(eta, given, t)), self._odds(eta, given)
        )

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        inner = np.exp(self.mixing.log_h_at(h, self._odds(eta, given)))
        return np.where(h == 0, 0.0, self.inner.inverse(eta, given, inner))

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        ill = 1 / (1 + np.exp(self._odds(eta, given)[0]))
        return (1 - ill) * t + ill * self.inner.rmst(eta, given, t)

    def mean(self, eta: Array, given: Array) -> Array:
        return np.full(np.shape(eta), np.inf)
