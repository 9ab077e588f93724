"""What a distribution of the unseen factor v must define."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

import numpy as np

from parasurv.runtime.types import Array

Jets = tuple[Array, Array, Array]
"""Values, gradients and Hessians, with the rows along the last axis."""


class LaplaceTransform(Protocol):
    """F = -log E[v^D·exp(-v·s)], for a cumulative hazard s and D events. It is a NamedTuple."""

    def jets(self, s: Array, events: Array, shapes: Array) -> Jets:
        """Differentiate F by s and the m shapes. It is compiled; read those with `at`."""


class Mixing(ABC):
    """A distribution of v. `values` are its parameters, each a number or a vector over the rows.

    A parameter whose `power` is ½ is the log of something that may be 0. The kernel takes the
    square root of that, so a maximum at the boundary is an ordinary one.
    """

    power: ClassVar[float] = 0.5
    far_start: ClassVar[float | None] = None
    """A large variance, near which the likelihood often has a second maximum."""

    @property
    @abstractmethod
    def label(self) -> str:
        """What a title calls it."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the parameters."""

    @property
    @abstractmethod
    def transform(self) -> LaplaceTransform:
        """The kernel."""

    @abstractmethod
    def starts(self, censored: float) -> list[Array]:
        """Give values from which to climb, where this share of the rows is censored."""

    def long_shots(self) -> list[Array]:
        """Give extreme values from which to climb too, where the evidence is weak."""
        return []

    def log_level(self, values: Array) -> float:
        """Give the log of the mean of v, as far as the intercept should make up for it."""
        return 0.0

    def concerns(self, values: Array) -> list[str]:
        """Say what is odd about an estimate."""
        return []

    @abstractmethod
    def total(self, log_h: Array, values: Array) -> Array:
        """Give the population's cumulative hazard, from the log of that at v = 1."""

    @abstractmethod
    def log_h_at(self, total: Array, values: Array) -> Array:
        """Invert `total`; inf where it is never reached."""

    @abstractmethod
    def log_mean(self, log_h: Array, values: Array) -> Array:
        """Give the log of the mean of v among the survivors."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, s: Array, values: Array) -> Array:
        """Draw v for those who have survived each cumulative hazard s."""
