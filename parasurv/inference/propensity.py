"""A logit for the chance of being treated."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from parasurv.runtime.types import Array

_FAR = np.log(100)  # Odds that are so many times those of the whole sample leave nobody to compare.


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted logit. The columns of `basis` are orthonormal, and span the covariates and 1."""

    basis: Array
    is_treated: Array
    weights: Array
    log_odds: Array

    @classmethod
    def fit(cls, exog: Array, is_treated: Array, weights: Array) -> "Propensity":
        """Fit by Newton's method. Where the covariates part the arms, the odds just end far out."""
        fit = cls(_basis(exog, weights), is_treated, weights, np.zeros(len(weights)))
        for _ in range(50):
            score = fit.basis.T @ (weights * (is_treated - fit.chances))
            step = fit._solve(score)
            move = fit.basis @ step
            while (better := fit._moved(move))._loss > fit._loss * (1 + 1e-12):
                move = move / 2
            fit = better
            if step @ score < 1e-11 * weights.sum():
                break
        return fit

    @property
    def chances(self) -> Array:
        """Each subject's chance of being treated."""
        return special.expit(self.log_odds)

    @property
    def _loss(self) -> float:
        against = np.where(self.is_treated, -self.log_odds, self.log_odds)
        return float(self.weights @ np.logaddexp(0.0, against))

    def _moved(self, move: Array) -> "Propensity":
        return Propensity(self.basis, self.is_treated, self.weights, self.log_odds + move)

    def _solve(self, slopes: Array) -> Array:
        """Divide by the information."""
        curvatures = self.weights * self.chances * special.expit(-self.log_odds)
        return np.linalg.lstsq((self.basis.T * curvatures) @ self.basis, slopes, rcond=1e-13)[0]

    def influence(self, by_log_odds: Array) -> Array:
        """Give each subject's influence, through the fit, on answers that have these derivatives.

        Both tables have a row for each answer and a column for each subject.
        """
        residuals = self.weights * (self.is_treated - self.chances)
        return self._solve((by_log_odds @ self.basis).T).T @ self.basis.T * residuals

    def share_unmatched(self, of_treated: bool) -> float:
        """Give the share of all, or of the treated, for whom one arm has hardly a match."""
        overall = special.logit(np.average(self.is_treated, weights=self.weights))
        excess = self.log_odds - overall
        if of_treated:
            return float(np.average(excess > _FAR, weights=self.weights * self.is_treated))
        return float(np.average(np.abs(excess) > _FAR, weights=self.weights))


def _basis(exog: Array, weights: Array) -> Array:
    shares = weights / weights.sum()
    centred = exog[:, np.ptp(exog[weights > 0], axis=0) > 0]
    centred = centred - shares @ centred
    centred /= np.sqrt(shares @ centred**2)
    sizes, axes = np.linalg.eigh((centred.T * shares) @ centred)
    kept = sizes > 1e-12 * sizes.max(initial=0.0)
    return np.c_[np.ones(len(exog)), centred @ (axes[:, kept] / np.sqrt(sizes[kept]))]
