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

    Where the extra parameters have covariates, ψ is first multiplied by `centring`. Arguments have
    ψ or θ along the last axis. They may be complex, for differentiation.
    """

    powers: Array
    mixing: Array
    centers: Array
    sign: float = 1.0
    over_scale: bool = False
    centring: Array | None = None

    @classmethod
    def plain(cls, count: int) -> "Coordinates":
        """Give those of a kernel that takes the user's parameters as they are."""
        return cls(np.zeros(count), np.eye(count), np.zeros(count))

    def extended(self, count: int) -> "Coordinates":
        """Append parameters that the kernel takes as they are."""
        powers, centers = (np.r_[own, np.zeros(count)] for own in (self.powers, self.centers))
        mixing = block_diag(self.mixing, np.eye(count))
        return replace(self, powers=powers, mixing=mixing, centers=centers)

    @cached_property
    def positive(self) -> Array:
        """The shapes that must be above 0. `mixing` leaves them alone."""
        return np.flatnonzero(self.powers)

    @cached_property
    def _unmixing(self) -> Array:
        return np.linalg.inv(self.mixing)

    def unit(self, theta: Array) -> Array | float:
        """Give the kernel's η for a user's η of 1."""
        return self.sign * theta[..., 0] if self.over_scale else self.sign

    def natural(self, eta: Array, theta: Array) -> tuple[Array, Array]:
        """Give the user's η and ψ."""
        psi, own = theta @ self._unmixing.T, self.positive
        psi[..., own] = np.log(psi[..., own]) / self.powers[own]
        if self.centring is not None:
            psi = psi @ np.linalg.inv(self.centring).T
        return (eta - theta @ self.centers) / self.unit(theta), psi

    def inner(self, eta: Array, psi: Array) -> tuple[Array, Array]:
        """Give the kernel's η and θ."""
        phi, own = psi.copy() if self.centring is None else psi @ self.centring.T, self.positive
        phi[..., own] = np.exp(phi[..., own] * self.powers[own])
        theta = phi @ self.mixing.T
        return eta * self.unit(theta) + theta @ self.centers, theta
