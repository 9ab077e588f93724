"""Estimates with what moves them, to first order, and the covariance that follows from that."""

from dataclasses import dataclass

import numpy as np

from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.inference.influence import on_answers
from parasurv.inference.sandwich import summed_products
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Linear:
    """Some estimates, each with a row of `gradients` and a row of `parts`.

    The gradients are by the fit's parameters and jumps, as `Errors` takes them. The parts are the
    subjects' influences while the fit stands still.
    """

    values: Array
    gradients: Array
    parts: Array

    def chained(self, values: Array, slopes: Array) -> "Linear":
        """Give a function of each estimate, which has these values and slopes."""
        return Linear(values, slopes[:, None] * self.gradients, slopes[:, None] * self.parts)

    def __sub__(self, other: "Linear") -> "Linear":
        return Linear(
            self.values - other.values, self.gradients - other.gradients, self.parts - other.parts
        )

    def __truediv__(self, other: "Linear") -> "Linear":
        ratios = self.values / other.values
        moved = self - other.chained(self.values, ratios)
        return moved.chained(ratios, 1 / other.values)


@dataclass(frozen=True, eq=False)
class Sampling:
    """What is random in an average: the fits, and the subjects if they are the training ones.

    `places` has the position of each subject's first training row. It is None for fixed subjects.
    """

    fits: list[Inference]
    errors: Errors
    places: Array | None

    def cov(self, estimates: Linear, trusts_model: bool = True) -> Array:
        """Give the covariance. Under the model, its errors are independent of the parts."""
        fit, gradients = self.fits[0], estimates.gradients
        if self.places is None:
            return self.errors.cov(gradients)
        is_plain = fit.cov_type == "nonrobust"
        data = fit.estimate.spec.rows("An effect")
        if trusts_model and is_plain:
            cov, influences = self.errors.cov(gradients), np.zeros((len(gradients), len(data)))
        else:  # Draws have the parameters' part from their refits.
            cov = np.zeros(())
            influences = on_answers(self.fits, self.errors, gradients, not fit.draws)
        influences[:, self.places] += estimates.parts
        if fit.draws:
            deviations = fit.draws.of_rows(influences)
            for one, (by_params, _) in zip(self.fits, self.errors.by_hazard(gradients)):
                deviations += by_params @ one.deviations(None)
            return deviations @ deviations.T
        if not is_plain:
            return cov + summed_products(influences, fit.clusters, fit.correction)
        influences /= np.sqrt(np.where(data.weights > 0, data.weights, 1.0))  # They count copies.
        return cov + summed_products(influences, data.units, 1.0)
