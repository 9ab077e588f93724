"""Standard errors of the population's curves under Cox's model with a frailty."""

from typing import cast

import numpy as np

from parasurv.data.moments import shares_of
from parasurv.distributions.steps import flat
from parasurv.mixing.steps import FrailCoxLaw
from parasurv.prediction.step_delta import StepDelta
from parasurv.runtime.types import Array


class FrailDelta(StepDelta):
    """The last parameter is log θ, for which `exog` has a column of zeros."""

    def row_errors(self, which: str, points: Array) -> Array:
        values, errors = self.lifetimes.cumhazard(points[:, None]), []
        for i, row in enumerate(map(self.one, range(len(self.lifetimes)))):
            errors.append([row.cohort_variance(which, t, h) for t, h in zip(points, values[:, i])])
        return np.sqrt(np.maximum(errors, 0.0)).reshape(-1, len(points)).T

    def gradient(self, which: str, t: float, weights: Array | None = None) -> Array:
        n = len(self.lifetimes)
        shares = shares_of(weights, n)
        by_eta, by_theta = np.zeros((2, n))
        by_jump = np.zeros(len(self.errors.variances))
        for step_law, jumps, rows in self._strata():
            law = cast(FrailCoxLaw, step_law)
            own = self.lifetimes._take(rows)
            differentiate = law.area_pulls if which == "rmst" else law.survival_pulls
            arguments = flat(own._eta, own._given, np.array(t), shares[rows])
            _, by_eta[rows], by_theta[rows], pulls = differentiate(*arguments)
            by_jump[jumps] = pulls / law.inner.jumps
        by_params = (shares * by_eta) @ self.exog + by_jump @ self.errors.slopes
        by_params[-1] += shares @ by_theta
        return np.r_[by_params, by_jump]
