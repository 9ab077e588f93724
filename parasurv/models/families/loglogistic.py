"""The log-logistic family."""

from typing import NamedTuple

import numpy as np
from scipy import special

from parasurv.core.wording import Wording
from parasurv.distributions.accelerated import AcceleratedLaw, log_total_of
from parasurv.distributions.law import SmoothLaw
from parasurv.losses.accelerated import LocationScale
from parasurv.losses.likelihood import Kernel
from parasurv.losses.noise import Density
from parasurv.models.base import documented
from parasurv.models.families.accelerated import AcceleratedFamily
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.jit import kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


class Logistic(NamedTuple):
    """The standard logistic law, as a `Noise`."""

    is_symmetric: bool = True

    @kernel
    def shaped(self, q: float) -> "Logistic":
        return self

    @kernel
    def log_density(self, z: float) -> Density:
        e = np.exp(-abs(z))
        slope = np.copysign((1 - e) / (1 + e), -z)
        return -abs(z) - 2 * np.log1p(e), slope, -2 * e / (1 + e) ** 2, 0.0, 0.0, 0.0

    @kernel
    def log_tail(self, z: float) -> tuple[float, float, float]:
        e = np.exp(-abs(z))
        return -max(z, 0.0) - np.log1p(e), -(1.0 if z > 0 else e) / (1 + e), -e / (1 + e) ** 2

    @kernel
    def widest_panel(self, z: float, direction: float) -> float:
        return 3 + abs(z)


@stored("LogisticLaw")
class LogisticLaw(AcceleratedLaw):
    """W is standard logistic."""

    def noise_total(self, z: Array) -> Array:
        return log_total_of(z, -np.logaddexp(0.0, z))

    def noise_rate(self, z: Array) -> Array:
        return special.log_expit(z)

    def noise_at(self, log_total: Array) -> Array:
        h = np.exp(log_total)
        return np.where(log_total < -35, log_total, h + np.log(-np.expm1(-h)))

    def log_moment(self) -> Array:
        return np.where(self.scale < 1, -np.log(np.sinc(self.scale)), np.inf)

    def asymptotes(self) -> list[tuple[Array | float, Array | float]]:
        return [(1.0, 0.0), (0.0, 0.0)]

    def noise_mode(self) -> Array:
        return special.logit(np.maximum(1 - self.scale, 0.0))


class LogLogisticFamily(AcceleratedFamily):
    """W is standard logistic."""

    wording = Wording.accelerated("Log-logistic")

    def kernel(self, center: float) -> Kernel:
        return LocationScale(center, Logistic())

    def law(self, extras: Array) -> SmoothLaw:
        return LogisticLaw(np.exp(extras[0]))


@documented
class LogLogistic(ParametricModel):
    """The model log T = η + σW, with W standard logistic.

    It estimates ``log(scale)``, the log of σ. With σ < 1 the hazard rises and then falls; otherwise
    it only falls, and the mean is infinite.

    Parameters
    ----------
    {arrays}
    """

    _family = LogLogisticFamily()
