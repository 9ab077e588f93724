"""Royston and Parmar's family: a natural cubic spline for the log cumulative hazard."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parasurv.core.family import Family, Specification
from parasurv.core.wording import Wording
from parasurv.data.event_times import event_quantiles
from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.numerics import local_maxima, solve_increasing
from parasurv.distributions.proportional import ProportionalLaw
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.likelihood import Likelihood, Spells, add
from parasurv.mixing.points import MassPoints
from parasurv.models.base import documented
from parasurv.models.families.parametric import (
    ParametricFamily,
    are_among,
    increasing_times,
    spelled,
)
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.errors import InputError, check_count
from parasurv.runtime.jit import at, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


def spline_basis(x: Array, knots: Array, derivative: int = 0) -> Array:
    """Evaluate the basis, or its first or second derivative, along a new first axis.

    The first function is x. Each inner knot k adds (x - k)₊³ - λ(x - first)₊³ - (1 - λ)(x - last)₊³
    with λ = (last - k) / (last - first), which is linear outside the boundary knots.
    """
    x = np.asarray(x, float)
    first, last = knots[0], knots[-1]
    # Continuing from the last knot avoids cubes that would only cancel.
    inside = np.minimum(x, last)
    rows = [(x, np.ones(x.shape), np.zeros(x.shape))[derivative]]
    for knot in knots[1:-1]:
        share = (last - knot) / (last - first)
        a = np.maximum(inside - knot, 0.0)
        b = np.maximum(inside - first, 0.0)
        slope = 3 * (a * a - share * b * b)
        if derivative == 0:
            rows.append(a * a * a - share * b * b * b + slope * np.maximum(x - last, 0.0))
        elif derivative == 1:
            rows.append(slope)
        else:
            rows.append(6 * (a - share * b))
    return np.array(rows)


class SplineKernel(NamedTuple):
    """log H = η + θ·mixingᵀ·(basis(log t) - center), with `knots` on the log scale.

    The published basis is nearly collinear; `mixing` makes it orthonormal between the knots.
    """

    knots: Array
    center: Array
    mixing: Array

    def table(self, spells: Spells) -> Array:
        x, gap = spells.log_stop, spells.log_gap
        entered = np.isfinite(gap)
        gap = np.where(entered, gap, 0.0)
        basis = spline_basis(x, self.knots)
        rise = np.where(  # Over a very short spell a difference would lose its digits.
            gap < 1e-5,
            gap * spline_basis(x - gap / 2, self.knots, 1),
            basis - spline_basis(x - gap, self.knots),
        )
        parts = basis - self.center[:, None], spline_basis(x, self.knots, 1), rise
        return np.vstack(
            [spells.weights, spells.exact, x, entered, *(self.mixing.T @ part for part in parts)]
        )

    @kernel
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        k = len(theta)
        basis, slopes, rises = table[4 : 4 + k], table[4 + k : 4 + 2 * k], table[4 + 2 * k :]
        for i in range(len(eta)):
            row = lo + i
            w, d = table[0, row], table[0, row] * table[1, row]
            z, slope, rise = eta[i], 0.0, 0.0
            for a in range(k):
                z += at(theta[a], i) * basis[a, row]
                slope += at(theta[a], i) * slopes[a, row]
                rise += at(theta[a], i) * rises[a, row]
            h, entry = w * np.exp(z), 0.0
            if table[3, row]:
                h, entry = -h * np.expm1(-rise), h * np.exp(-rise)
            slope = slope if d else 1.0
            # A hazard that sums to less than zero would be rewarded without end.
            out[0, i] = h - d * (z + np.log(slope) - table[2, row]) if h >= 0 else np.inf
            out[1, i] = h - d
            out[2 + k, i] = h
            for a in range(k):
                first = h * basis[a, row] + entry * rises[a, row]
                out[2 + a, i] = first - d * (basis[a, row] + slopes[a, row] / slope)
                out[3 + k + a, i] = first
                for b in range(k):
                    curvature = (
                        first * basis[b, row] + d * slopes[a, row] * slopes[b, row] / slope**2
                    )
                    curvature += entry * (basis[a, row] - rises[a, row]) * rises[b, row]
                    add(free_hessian, a, b, i, curvature)


@stored("SplineLaw")
@dataclass(frozen=True)
class SplineLaw(ProportionalLaw):
    """log H₀ is a natural cubic spline in log t, with `knots` on that scale."""

    knots: Array
    coefficients: Array

    def _spline(self, x: Array, derivative: int = 0) -> Array:
        inside = np.clip(x, self.knots[0], self.knots[-1])
        basis = spline_basis(inside, self.knots, derivative)
        value = np.einsum("k...,k...->...", self.coefficients, basis)
        return value if derivative else value + (x - inside) * self._end_slope(x < inside)

    def _end_slope(self, is_left: Array) -> Array:
        return np.where(is_left, self._spline(self.knots[0], 1), self._spline(self.knots[-1], 1))

    @cached_property
    def defect(self) -> str:
        # The slope is lowest at a knot, or where the second derivative crosses zero between two.
        knots = self.knots[:, None]
        curvature = self._spline(knots, 2)
        crosses = curvature[:-1] * curvature[1:] < 0
        share = curvature[:-1] * crosses / np.where(crosses, curvature[:-1] - curvature[1:], 1.0)
        x = np.vstack([knots + 0 * curvature, knots[:-1] + np.diff(knots, axis=0) * share])
        slopes = self._spline(x, 1)
        if not (slopes <= 0).any():
            return ""
        return (
            "The spline's cumulative hazard falls near time "
            f"{np.exp(x.flat[np.nanargmin(slopes)]):.4g}, so the hazard is negative there and the "
            "curves are not valid. Use fewer or other knots."
        )

    def baseline_total(self, t: Array) -> Array:
        return self._spline(np.log(t))

    def baseline_rate(self, t: Array) -> Array:
        inside = np.clip(np.log(t), self.knots[0], self.knots[-1])
        slope = self._spline(inside, 1)
        beyond = np.where(slope == 1, 0.0, (slope - 1) * (np.log(t) - inside))
        return self._spline(inside) - inside + np.log(slope) + beyond

    def baseline_time(self, log_total: Array) -> Array:
        first, last = self.knots[[0, -1]]
        inside = np.clip(log_total, self._spline(first), self._spline(last))
        low = np.full(np.shape(inside), first)
        high = np.full(np.shape(inside), last)
        x = solve_increasing(lambda x: (self._spline(x), self._spline(x, 1)), inside, low, high)
        slope = np.maximum(self._end_slope(log_total < inside), 1e-300)
        return np.exp(x + (log_total - inside) / slope)

    def modes(self, eta: Array) -> list[Array]:
        steps = np.linspace(0, len(self.knots) - 1, 100 * len(self.knots))
        grid = np.exp(np.interp(steps, np.arange(len(self.knots)), self.knots))
        return local_maxima(self.baseline_rate, grid[:, None])


@dataclass(frozen=True, eq=False)
class SplineFamily(ParametricFamily):
    """log H = η + a spline in log t, with `knots` as times."""

    df: int | None = None
    knots: Any = None

    wording = Wording.proportional("Royston-Parmar")
    special_cases = ("Exponential", "Weibull", "WeibullAFT")

    @property
    def extras(self) -> list[str]:
        return [f"spline[{k}]" for k in range(1, len(self.knots))]

    @property
    def kind(self) -> str:
        return "RoystonParmar" if len(self.knots) > 2 else "Weibull"

    def ancillary_parameter(self, name: str) -> str:
        return "spline[1]"

    def settled(self, spec: Specification) -> Family:
        spec.check_unit(self.knots, "knots")
        data = spec.require_data("Fitting")
        df = self.df
        knots = self.knots
        if knots is None:
            df = check_count("df", 3 if df is None else df)
            knots = np.exp(event_quantiles(data, np.linspace(0, 1, df + 1), log=True))
            if not (np.diff(knots) > 0).all():
                raise InputError(
                    f"The event times have too many ties for df={df}: the knots would be "
                    f"{spelled(knots)}. Lower df, or give knots."
                )
        elif df is not None and df != np.size(knots) - 1:
            raise InputError(f"{np.size(knots)} knots make df={np.size(knots) - 1}. Leave out df.")
        return replace(self, knots=knots).without_data()

    def without_data(self) -> Family:
        return replace(self, df=None, knots=increasing_times(self.knots, "knots", 2))

    def notes(self) -> list[str]:
        return [f"Knots: {spelled(self.knots)}."]

    def natural(self, name: str) -> tuple[str, bool] | None:
        return None

    def why_not_containing(self, small: Family) -> str:
        if isinstance(small, SplineFamily) and len(small.knots) > 2:
            is_among = are_among(small.knots, self.knots)
            return "" if is_among else "its knots are not among this one's"
        return super().why_not_containing(small)

    def likelihood(self, spec: Specification) -> Likelihood:
        knots, count = np.log(self.knots), len(self.knots) - 1
        grid = np.interp(np.linspace(0, count, 200), np.arange(count + 1), knots)
        basis = spline_basis(grid, knots)
        triangle: Any = np.linalg.qr((basis.T - basis.mean(axis=1)) / np.sqrt(len(grid)), mode="r")
        center = basis.mean(axis=1) * self.center(spec, 1.0)
        mixing = np.linalg.inv(triangle)
        coordinates = Coordinates(np.zeros(count), triangle, center @ mixing)
        start = np.r_[spec.sample.log_rate, np.arange(count) == 0]
        return Likelihood(
            SplineKernel(knots, center, np.ascontiguousarray(mixing)), coordinates, start
        )

    def law(self, extras: Array) -> SmoothLaw:
        return SplineLaw(np.log(self.knots), extras)


@documented
class RoystonParmar(ParametricModel):
    """A log cumulative hazard of η plus a natural cubic spline in log time.

    ``spline[1]`` multiplies log t, and the others Royston and Parmar's (2002) basis.

    Parameters
    ----------
    {arrays}
    df : int, optional
        The number of spline parameters, with knots at quantiles of the log event times. The
        default is 3, and 1 is the Weibull model.
    knots : array_like, optional
        The knots as times, boundaries included, in place of `df`.
    """

    _family = SplineFamily()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        add_intercept: bool = True,
        missing: str = "raise",
        ancillary: Any = None,
        cure: Any = None,
        frailty: str | MassPoints | None = None,
        shared: Any = None,
        id: Any = None,
        df: int | None = None,
        knots: Any = None,
    ) -> None:
        further = {"ancillary": ancillary, "cure": cure, "frailty": frailty, "shared": shared}
        arrays = endog, exog, weights, offset, None, add_intercept, missing
        self._from_arrays(*arrays, id=id, df=df, knots=knots, **further)

    @property
    def knots(self) -> Array:
        """The knots as times, boundaries included."""
        return self._spec.family.options["knots"].copy()
