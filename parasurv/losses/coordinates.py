"""The map between a parametric family's parameters and the coordinates of its kernel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Leads from the user's η and extra parameters ψ to the kernel's η and shapes θ.

    The kernel's are chosen to make the loss convex and well conditioned. With φ = exp(power·ψ), or
    ψ where the power is 0:

        θ = mixing·φ
        kernel's η = sign·η + centers·θ, with the first term times θ₀ if `over_scale`

    A power of ½ gives a square root, on which the loss depends only through its square; it is 0
    where ψ is -inf. The last `n_shared` parameters are the same in all strata.

    Where the extra parameters have covariates, ψ is first multiplied by `centring`. Arguments have
    ψ or θ along the last axis. They may be complex, for differentiation.
    """

    powers: Array
    mixing: Array
    centers: Array
    sign: float = 1.0
    over_scale: bool = False
    centring: Array | None = None
    n_shared: int = 0

    @classmethod
    def plain(cls, count: int) -> "Coordinates":
        """Give those of a kernel that takes the user's parameters as they are."""
        return cls(np.zeros(count), np.eye(count), np.zeros(count))

    def extended(self, count: int, power: float = 0.0) -> "Coordinates":
        """Append parameters that all strata share."""
        return replace(
            self,
            powers=np.r_[self.powers, np.full(count, power)],
            mixing=block_diag(self.mixing, np.eye(count)),
            centers=np.r_[self.centers, np.zeros(count)],
            n_shared=self.n_shared + count,
        )

    def slots(self, n_strata: int, has_intercept: bool) -> Array:
        """Give the free coordinates that are each stratum's intercept, if any, and shapes."""
        width = has_intercept + len(self.powers) - self.n_shared
        slots = np.empty((n_strata, width + self.n_shared), np.int64)
        slots[:, :width] = np.arange(n_strata * width).reshape(n_strata, width)
        slots[:, width:] = n_strata * width + np.arange(self.n_shared)
        return slots

    @cached_property
    def roots(self) -> Array:
        """The shapes that are square roots."""
        return np.flatnonzero(self.powers == 0.5)

    @cached_property
    def positive(self) -> Array:
        """The shapes that must be above 0."""
        return self._logs[self.powers[self._logs] != 0.5]

    @cached_property
    def _logs(self) -> Array:
        return np.flatnonzero(self.powers)  # `mixing` leaves these alone.

    @cached_property
    def _unmixing(self) -> Array:
        return np.linalg.inv(self.mixing)

    def unit(self, theta: Array) -> Array | float:
        """Give the kernel's η for a user's η of 1."""
        return self.sign * theta[..., 0] if self.over_scale else self.sign

    def natural(self, eta: Array, theta: Array) -> tuple[Array, Array]:
        """Give the user's η and ψ."""
        psi, logs = theta @ self._unmixing.T, self._logs
        is_zero = psi[..., logs] == 0
        psi[..., logs] = np.log(psi[..., logs] ** 2 + is_zero) / (2 * self.powers[logs])
        if self.centring is not None:
            psi = psi @ np.linalg.inv(self.centring).T
        psi[..., logs] = np.where(is_zero, -np.inf, psi[..., logs])
        return (eta - theta @ self.centers) / self.unit(theta), psi

    def inner(self, eta: Array, psi: Array) -> tuple[Array, Array]:
        """Give the kernel's η and θ."""
        phi, logs = np.where(psi.real == -np.inf, -1e6, psi), self._logs
        phi = phi if self.centring is None else phi @ self.centring.T
        phi[..., logs] = np.exp(phi[..., logs] * self.powers[logs])
        theta = phi @ self.mixing.T
        return eta * self.unit(theta) + theta @ self.centers, theta
