"""The exponential family: a constant hazard. It is a piecewise one with one piece."""

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.support import NO_EXTRAS, PARAMETRIC
from parasurv.core.wording import Wording
from parasurv.distributions.law import SmoothLaw
from parasurv.losses.likelihood import Likelihood
from parasurv.models.base import documented
from parasurv.models.families.parametric import ParametricFamily
from parasurv.models.families.piecewise import PiecewiseFamily
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.types import Array


class ExponentialFamily(ParametricFamily):
    """h = exp(η)."""

    wording = Wording.proportional("Exponential")
    extras = ()
    limits = (*PARAMETRIC, *NO_EXTRAS)

    def likelihood(self, spec: Specification) -> Likelihood:
        return PiecewiseFamily(np.empty(0)).likelihood(spec)

    def law(self, extras: Array) -> SmoothLaw:
        return PiecewiseFamily(np.empty(0)).law(extras)


@documented
class Exponential(ParametricModel):
    """A constant hazard: h = exp(η), with η = Xβ + offset.

    Parameters
    ----------
    {arrays}
    """

    _family = ExponentialFamily()
