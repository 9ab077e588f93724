"""The parametric models with proportional hazards and a monotone baseline."""

from typing import ClassVar

import numpy as np

from parasurv.distributions.law import Law
from parasurv.distributions.proportional import GompertzLaw, PiecewiseLaw, WeibullLaw
from parasurv.losses.likelihood import Likelihood
from parasurv.losses.monotone import GompertzLikelihood, WeibullLikelihood
from parasurv.losses.piecewise import PiecewiseLikelihood
from parasurv.models.core import documented
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.types import Array


@documented
class Exponential(ParametricModel):
    """A constant hazard: h = exp(η), with η = Xβ + offset.

    Parameters
    ----------
    {arrays}
    """

    _title = "Exponential proportional hazards"
    _takes_events_at_zero = True

    def _likelihood(self, center: float) -> Likelihood:
        return PiecewiseLikelihood(np.empty(0))

    def _law(self, extras: Array) -> Law:
        return PiecewiseLaw(np.zeros(1), np.zeros(1))


@documented
class Weibull(ParametricModel):
    """A hazard that is a power of time: h = α·t^(α − 1)·exp(η). It estimates ``log(shape)``.

    Parameters
    ----------
    {arrays}

    Examples
    --------
    >>> lung = datasets.load("lung")
    >>> Weibull.from_formula("Surv(time, status) ~ age + sex", data=lung).fit()
    <Weibull fit: 4 parameters, 228 rows, 165 events>
    """

    _title = "Weibull proportional hazards"
    _extras: ClassVar[list[str]] = ["log(shape)"]

    def _likelihood(self, center: float) -> Likelihood:
        return WeibullLikelihood(center)

    def _law(self, extras: Array) -> Law:
        return WeibullLaw(np.exp(extras[0]))


@documented
class Gompertz(ParametricModel):
    """A hazard that is exponential in time: h = exp(η + α·t). It estimates ``shape``, α.

    With a negative shape, a share exp(exp(η)/α) never fails.

    Parameters
    ----------
    {arrays}
    """

    _title = "Gompertz proportional hazards"
    _extras: ClassVar[list[str]] = ["shape"]
    _takes_events_at_zero = True

    def _likelihood(self, center: float) -> Likelihood:
        sample = self._sample
        middle = sample.mean_time if self._schema.intercept else 0.0
        return GompertzLikelihood(middle, sample.sd_time or sample.mean_time)

    def _law(self, extras: Array) -> Law:
        return GompertzLaw(extras[0])
