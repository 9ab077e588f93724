"""The Weibull and Gompertz likelihoods."""

from dataclasses import dataclass

import numpy as np

from parasurv.losses.likelihood import ProportionalHazards, Spells
from parasurv.runtime.jit import exponentiate, kernel, summing_kernel
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class WeibullLikelihood(ProportionalHazards):
    """log H = η + θ·(log t - center); θ is the shape."""

    center: float
    n_shapes = 1

    def spell_table(self, spells: Spells) -> Array:
        facts = [spells.weights, spells.exact, spells.log_stop - self.center]
        return np.array([*facts, spells.log_gap] if spells.start.any() else facts)

    def spell_derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array
    ) -> Array:
        rows = _weibull if len(table) == 3 else _weibull_with_entry
        return np.array([[rows(table, lo, theta[0], self.center, eta, out)]])

    def feasible(self, theta: Array) -> bool:
        return theta[0] > 0

    def start(self, rate: float) -> tuple[float, Array]:
        return np.log(rate) + self.center, np.ones(1)

    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        return intercept - theta[:, 0] * self.center, np.log(theta)

    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        return intercept + np.exp(extras[:, 0]) * self.center, np.exp(extras)


@summing_kernel
def _weibull(table: Array, lo: int, shape: float, center: float, eta: Array, out: Array) -> float:
    weights, events, log_time = table[0, lo:], table[1, lo:], table[2, lo:]
    hazard, constant, corner = out[3], np.log(shape) - center, 0.0
    for i in range(len(eta)):
        hazard[i] = eta[i] + shape * log_time[i]
    exponentiate(hazard)
    for i in range(len(eta)):
        h, d, t = weights[i] * hazard[i], weights[i] * events[i], log_time[i]
        out[0, i] = h - d * (eta[i] + (shape - 1) * t + constant)
        out[1, i] = h - d
        out[2, i] = (h - d) * t - d * (1 / shape)
        out[3, i] = h
        out[4, i] = h * t
        corner += h * t * t + d * (1 / shape**2)
    return corner


@kernel
def _weibull_with_entry(
    table: Array, lo: int, shape: float, center: float, eta: Array, out: Array
) -> float:
    constant, corner = np.log(shape) - center, 0.0
    for i in range(len(eta)):
        w, t, gap = table[0, lo + i], table[2, lo + i], table[3, lo + i]
        d, at_stop = w * table[1, lo + i], w * np.exp(eta[i] + shape * t)
        h = -at_stop * np.expm1(-shape * gap)
        first, second = h * t, h * t * t
        if gap < np.inf:  # Written with the gap, so that a short spell loses no digits.
            entry = gap * at_stop * np.exp(-shape * gap)
            first, second = first + entry, second + entry * (2 * t - gap)
        out[0, i] = h - d * (eta[i] + (shape - 1) * t + constant)
        out[1, i] = h - d
        out[2, i] = first - d * (t + 1 / shape)
        out[3, i] = h
        out[4, i] = first
        corner += second + d / shape**2
    return corner


@dataclass(frozen=True)
class GompertzLikelihood(ProportionalHazards):
    """log h = η + θ·(t - center) / unit."""

    center: float
    unit: float
    n_shapes = 1

    def spell_table(self, spells: Spells) -> Array:
        stop, length = (spells.stop - self.center) / self.unit, spells.stop - spells.start
        return np.array([spells.weights, spells.exact, stop, length / self.unit])

    def spell_derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array
    ) -> Array:
        return np.array([[_gompertz(table, lo, theta[0], self.unit, eta, out)]])

    def start(self, rate: float) -> tuple[float, Array]:
        return np.log(rate), np.zeros(1)

    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        return intercept - theta[:, 0] * self.center / self.unit, theta / self.unit

    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        return intercept + extras[:, 0] * self.center, extras * self.unit


@kernel
def _exponential_moments(lengths: Array, rate: float, m0: Array, m1: Array, m2: Array) -> None:
    """Give ∫₀¹ vᵏ·exp(x·v) dv for k = 0, 1, 2 and x = rate·length ≤ 0."""
    for i in range(len(m0)):
        m0[i] = rate * lengths[i]
    exponentiate(m0)
    for i in range(len(m0)):
        x, e = rate * lengths[i], m0[i]
        # The recurrence in k is stable downwards for small x, from a series, and upwards else.
        s = 1 / 443520 + x * (1 / 4354560 + x * (1 / 47174400 + x * (1 / 558835200)))
        s = 1 / 168 + x * (1 / 960 + x * (1 / 6480 + x * (1 / 50400 + x * s)))
        down2 = 1 / 3 + x * (1 / 4 + x * (1 / 10 + x * (1 / 36 + x * s)))
        down1 = (e - x * down2) / 2
        inverse = 1 / x
        up0 = (e - 1) * inverse
        up1 = (e - up0) * inverse
        small = x > -0.25
        m0[i] = e - x * down1 if small else up0
        m1[i] = down1 if small else up1
        m2[i] = down2 if small else (e - 2 * up1) * inverse


@summing_kernel
def _gompertz(table: Array, lo: int, shape: float, unit: float, eta: Array, out: Array) -> float:
    weights, events, stops, lengths = table[0, lo:], table[1, lo:], table[2, lo:], table[3, lo:]
    # Integrating away from the end with the higher hazard keeps the exponent from overflowing.
    back, sign, corner = (0.0, -1.0, 0.0) if shape > 0 else (1.0, 1.0, 0.0)
    peak, m0, m1, m2 = out[3], out[0], out[1], out[2]
    for i in range(len(eta)):
        peak[i] = eta[i] + shape * (stops[i] - back * lengths[i])
    exponentiate(peak)
    _exponential_moments(lengths, -abs(shape), m0, m1, m2)
    for i in range(len(eta)):
        end, reach = stops[i] - back * lengths[i], sign * lengths[i]
        size, d = weights[i] * unit * lengths[i] * peak[i], weights[i] * events[i]
        h, lean = size * m0[i], size * reach * m1[i]
        corner += end * (end * h + 2 * lean) + size * reach * reach * m2[i]
        out[0, i] = h - d * (eta[i] + shape * stops[i])
        out[1, i] = h - d
        out[2, i] = end * h + lean - d * stops[i]
        out[3, i] = h
        out[4, i] = end * h + lean
    return corner
