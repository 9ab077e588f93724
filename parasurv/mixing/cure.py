"""A cure fraction: v is 0 with the chance π, and otherwise 1."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from parasurv.data.dataset import CURE
from parasurv.mixing.base import Jets, Mixing
from parasurv.runtime.jit import at, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


class CureTransform(NamedTuple):
    """The shape is the square root of the odds of cure."""

    @kernel
    def jets(self, s: Array, events: Array, shapes: Array) -> Jets:
        n, roots = len(s), shapes[0]
        value = np.empty(n)
        gradient = np.empty((2, n))
        hessian = np.empty((2, 2, n))
        constants = np.log1p(roots * roots)
        for i in range(n):
            root = at(roots, i)
            odds, ill, inverse = root * root, 1.0, 0.0  # `ill` is the chance of not being cured.
            value[i] = s[i]
            if not events[i]:
                surviving = np.exp(-s[i])
                inverse = 1 / max(odds + surviving, 1e-150)
                if odds:
                    value[i] = -np.log(odds + surviving)
                    ill = surviving / (odds + surviving)
            value[i] += at(constants, i)
            by_odds = 1 / (1 + odds) - inverse
            gradient[0, i], gradient[1, i] = ill, 2 * root * by_odds
            hessian[0, 0, i] = -ill * odds * inverse
            hessian[0, 1, i] = hessian[1, 0, i] = -2 * root * ill * inverse
            hessian[1, 1, i] = 2 * by_odds - 4 * odds * by_odds * (1 / (1 + odds) + inverse)
        return value, gradient, hessian


@stored("Cure")
@dataclass(frozen=True)
class Cure(Mixing):
    """E[exp(-v·s)] = π + (1 - π)·exp(-s)."""

    label = "a cure fraction"
    names: ClassVar[list[str]] = [CURE]
    transform = CureTransform()

    def starts(self, censored: float) -> list[Array]:
        return [special.logit([max(censored, 0.01) * share]) for share in (0.6, 0.95, 0.1)]

    def total(self, log_h: Array, values: Array) -> Array:
        h = np.exp(log_h)
        cured = special.log_expit(values[0])
        ill = special.log_expit(-values[0])
        lost = np.exp(ill) * np.expm1(-h)
        return -np.where(lost > -0.5, np.log1p(lost), np.logaddexp(cured, ill - h))

    def log_h_at(self, total: Array, values: Array) -> Array:
        lost = np.expm1(-total) / special.expit(-values[0])
        kept = (np.exp(-total) - special.expit(values[0])) / special.expit(-values[0])
        return np.log(-np.where(lost > -0.5, np.log1p(lost), np.log(np.maximum(kept, 0.0))))

    def log_mean(self, log_h: Array, values: Array) -> Array:
        return special.log_expit(-values[0] - np.exp(log_h))

    def draw(self, rng: np.random.Generator, s: Array, values: Array) -> Array:
        return 1.0 * (rng.random(s.shape) > special.expit(values[0] + s))
