"""The log-normal family."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from parasurv.core.wording import Wording
from parasurv.distributions.accelerated import AcceleratedLaw, log_total_of
from parasurv.distributions.law import SmoothLaw
from parasurv.losses.accelerated import LocationScale
from parasurv.losses.likelihood import Kernel
from parasurv.losses.noise import LOG_ROOT_2PI, Density
from parasurv.models.base import documented
from parasurv.models.families.accelerated import AcceleratedFamily
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.jit import kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


class StandardNormal(NamedTuple):
    """The standard normal law, as a `Noise`."""

    is_symmetric: bool = True

    @kernel
    def shaped(self, q: float) -> "StandardNormal":
        return self

    @kernel
    def log_density(self, z: float) -> Density:
        return -z * z / 2 - LOG_ROOT_2PI, -z, -1.0, 0.0, 0.0, 0.0

    @kernel
    def log_tail(self, z: float) -> tuple[float, float, float]:
        log_f = -z * z / 2 - LOG_ROOT_2PI
        if z > 6:  # Laplace's continued fraction for the hazard less z.
            excess = 0.0
            for n in range(30, 0, -1):
                excess = n / (z + excess)
            return log_f - np.log(z + excess), -(z + excess), -(z + excess) * excess
        smaller = 0.5 * math.erfc(abs(z) / math.sqrt(2.0))
        log_s = np.log(smaller) if z > 0 else np.log1p(-smaller)
        hazard = np.exp(log_f - log_s)
        return log_s, -hazard, -hazard * (hazard - z)

    @kernel
    def widest_panel(self, z: float, direction: float) -> float:
        return np.inf


@stored("NormalLaw")
class NormalLaw(AcceleratedLaw):
    """W is standard normal."""

    def noise_total(self, z: Array) -> Array:
        log_sf = special.log_ndtr(-z)
        return log_total_of(special.log_ndtr(z), log_sf) if (z < -8).any() else np.log(-log_sf)

    def noise_rate(self, z: Array) -> Array:
        right = np.log(np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)))
        return np.where(z > -20, right, -(z * z + np.log(2 * np.pi)) / 2)

    def noise_at(self, log_total: Array) -> Array:
        left = special.ndtri_exp(log_total)
        right = -special.ndtri_exp(-np.exp(log_total))
        return np.where(log_total < -35, left, right)

    def log_moment(self) -> Array:
        return self.scale**2 / 2

    def asymptotes(self) -> list[tuple[Array | float, Array | float]]:
        return [(np.inf, 0.0), (0.0, 0.0)]


class LogNormalFamily(AcceleratedFamily):
    """W is standard normal."""

    wording = Wording.accelerated("Log-normal")

    def kernel(self, center: float) -> Kernel:
        return LocationScale(center, StandardNormal())

    def law(self, extras: Array) -> SmoothLaw:
        return NormalLaw(np.exp(extras[0]))


@documented
class LogNormal(ParametricModel):
    """The model log T = η + σW, with W standard normal. The hazard rises and then falls.

    It estimates ``log(scale)``, the log of σ.

    Parameters
    ----------
    {arrays}
    """

    _family = LogNormalFamily()
