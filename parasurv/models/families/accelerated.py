"""What the families of log T = η + σW share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.support import refusing
from parasurv.data.dataset import SurvivalData
from parasurv.losses.accelerated import SharedLocation
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.likelihood import Kernel, Likelihood
from parasurv.models.families.parametric import ParametricFamily
from parasurv.runtime.types import Array


def _offset_sum(data: SurvivalData) -> float:
    return float(data.shares @ data.offset)


class AcceleratedFamily(ParametricFamily):
    """The first extra parameter is log σ. `further_start` has starting values for the others."""

    risk_sign = -1.0
    limits = (
        *ParametricFamily.limits,
        *refusing(
            "{model} cannot have both a penalty and covariates on log(scale): the penalty acts on "
            "the coefficients over the scale, and each row has its own scale. Leave out ancillary, "
            "or use Weibull, Gompertz or RoystonParmar.",
            "penalty",
            beside=["ancillary"],
        ),
        *refusing(
            "{model} cannot have both a penalty and strata: the penalty acts on the coefficients "
            "over the scale, and each stratum has its own scale. Use the strata's column as a "
            "factor, or a proportional-hazards model.",
            "penalty",
            beside=["strata"],
        ),
    )
    extras: Sequence[str] = ("log(scale)",)
    further_start: ClassVar[tuple[float, ...]] = ()
    reads_upper: ClassVar[bool] = True

    @abstractmethod
    def kernel(self, center: float) -> Kernel:
        """Give the kernel of W = η + θ₀·(log t - offset - center)."""

    def likelihood(self, spec: Specification) -> Likelihood:
        offset = sum(spec.require_data("Fitting").map(_offset_sum)) / spec.sample.total_weight
        location = spec.sample.log_time - offset
        count = len(self.extras)
        center = self.center(spec, location)
        is_scale = 1.0 * (np.arange(count) == 0)
        kernel = self.kernel(center)
        coordinates = Coordinates(-is_scale, np.eye(count), center * is_scale, -1.0, True)
        if spec.schema.n_strata > 1:
            kernel = SharedLocation(kernel, center)
            coordinates = Coordinates(-is_scale, np.eye(count), np.zeros(count), -1.0)
        start = np.r_[location + np.log(2), 0.0, self.further_start]
        return Likelihood(kernel, coordinates, start, self.reads_upper, offset_scales_time=True)

    def eta_unit(self, extras: Array) -> float:
        return np.exp(extras[:, 0].min())
