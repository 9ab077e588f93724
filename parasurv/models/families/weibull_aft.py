"""The Weibull family as accelerated time. It borrows the Weibull's kernel."""

import numpy as np
from scipy import special

from parasurv.core.wording import Wording
from parasurv.distributions.accelerated import AcceleratedLaw
from parasurv.distributions.law import SmoothLaw
from parasurv.losses.likelihood import Kernel
from parasurv.models.base import documented
from parasurv.models.families.accelerated import AcceleratedFamily
from parasurv.models.families.weibull import WeibullKernel
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("ExtremeValueLaw")
class ExtremeValueLaw(AcceleratedLaw):
    """W is the log of a unit exponential, so T is Weibull."""

    def noise_total(self, z: Array) -> Array:
        return z

    def noise_rate(self, z: Array) -> Array:
        return z

    def noise_at(self, log_total: Array) -> Array:
        return log_total

    def log_moment(self) -> Array:
        return special.gammaln(1 + self.scale)

    def asymptotes(self) -> list[tuple[Array | float, Array | float]]:
        return [(1.0, 0.0), (1.0, 0.0)]

    def modes(self, eta: Array) -> list[Array]:
        return []


class WeibullAFTFamily(AcceleratedFamily):
    """W is the log of a unit exponential."""

    wording = Wording.accelerated("Weibull")
    special_cases = ("Exponential", "Weibull")
    reads_upper = False

    def kernel(self, center: float) -> Kernel:
        return WeibullKernel(center, offset_scales_time=True)

    def law(self, extras: Array) -> SmoothLaw:
        return ExtremeValueLaw(np.exp(extras[0]))


@documented
class WeibullAFT(ParametricModel):
    """The Weibull model as log T = η + σW, with W the log of a unit exponential.

    It estimates ``log(scale)``, the log of σ.

    Parameters
    ----------
    {arrays}
    """

    _family = WeibullAFTFamily()
