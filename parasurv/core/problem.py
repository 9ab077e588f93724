"""A loss together with the map between its coordinates and the user's parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from parasurv.data.layout import Layout
from parasurv.data.moments import Moments
from parasurv.losses.base import DataLoss
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.cox.anchors import Anchors
from parasurv.losses.divergence import is_curved, runaways, undetermined
from parasurv.losses.likelihood import Likelihood
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution, minimise
from parasurv.solver.protocol import Evaluation

TIGHT = 1e-10
"""The tolerance of fits that the user gives none for."""


@dataclass(frozen=True)
class Scaling:
    """Columns enter the loss as (x - center) / scale.

    The scale is `sd`, the penalty's unit, except in anchored columns. `usable` leaves out the
    constant ones. In a model with no intercept the first of those stays, as `stand_in`, and is
    never penalised.
    """

    mean: Array
    sd: Array
    center: Array
    scale: Array
    usable: Array
    stand_in: Array

    @classmethod
    def of(cls, moments: Moments, centred: bool) -> "Scaling":
        """Standardise; centring needs an intercept or a free baseline to absorb it."""
        varies, size = moments.sd > 0, np.abs(moments.mean)
        stand_in = np.zeros(len(varies), bool)
        stand_in[np.flatnonzero(~varies & (size > 0))[: 0 if centred else 1]] = True
        scale = np.where(varies, moments.sd, np.where(size > 0, size, 1.0))
        return cls(moments.mean, scale, moments.mean * centred, scale, varies | stand_in, stand_in)

    def anchored(self, anchors: Anchors, weights: Array) -> "Scaling":
        """Give the scaling of a design to which the anchors were applied."""
        center, scale = self.center.copy(), self.scale.copy()
        size = np.sqrt(anchors.local**2 @ weights / weights.sum())
        center[anchors.columns] = 0.0
        scale[anchors.columns] = np.where(size > 0, size, scale[anchors.columns])
        return replace(self, center=center, scale=scale)


@dataclass(frozen=True)
class Simpler:
    """The `problem` without the "frailty" or the "cure", whose parameters stand at `places`.

    The `starts`, the `long_shots` and the `boundary`, where there is one, are full vectors to add
    to those.
    """

    name: str
    problem: "Problem"
    places: Array
    starts: list[Array]
    long_shots: list[Array]
    boundary: Array | None
    far_start: Array | None = None

    def embedded(self, params: Array, rest: Array) -> Array:
        """Give the parameters of the full model."""
        full = rest.copy()
        full[self.places] += params
        return full


@dataclass(frozen=True)
class Problem:
    """`coordinates` is None for the models whose only parameters are coefficients.

    A parametric model has a `likelihood`. One with a frailty or a cure fraction has `simpler` ones.
    """

    loss: DataLoss
    scaling: Scaling
    layout: Layout
    coordinates: Coordinates | None
    start: Array
    likelihood: Likelihood | None = None
    simpler: tuple[Simpler, ...] = ()
    memo: dict[str, Any] = field(default_factory=dict)
    """First estimates and null fits that several penalised fits can share."""

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        """The coordinates of each stratum's intercept, if any, and of its shapes."""
        slots = self.layout.shapes
        lead = int(len(self.layout.intercepts) > 0)
        if self.coordinates is not None:
            slots = self.coordinates.slots(len(slots), bool(lead))
        return slots[:, :lead], slots[:, lead:]

    def unit(self, x: Array) -> Array | float:
        """Give the coordinate of a standardised coefficient of 1, at each point (last axis)."""
        if self.coordinates is None:
            return 1.0
        return self.coordinates.unit(x[..., self._slots[1][:1]])

    def to_user(self, x: Array) -> Array:
        """Give the parameters at a point, or at one in each row."""
        layout, b = self.layout, x[..., self.loss.n_free :] / self.scaling.scale
        if self.coordinates is None:
            return b
        leads, shapes = self._slots
        params = np.empty(x.shape, x.dtype)
        eta = x[..., leads].sum(axis=-1) - (b @ self.scaling.center)[..., None]
        eta, params[..., layout.shapes] = self.coordinates.natural(eta, x[..., shapes])
        params[..., layout.intercepts] = eta[..., : len(layout.intercepts)]
        b /= self.unit(x)
        for run, places in layout.runs:
            np.add(b[..., run], 0.0, out=params[..., places])  # The sum turns -0 into 0.
        return params

    def from_user(self, params: Array) -> Array:
        """Give the point of some parameters, or of those in each row."""
        layout = self.layout
        if self.coordinates is None:
            return params * self.scaling.scale
        leads, shapes = self._slots
        x = np.empty(params.shape, params.dtype)
        eta = params[..., layout.intercepts] if leads.size else np.zeros(1)
        with np.errstate(all="ignore"):  # The loss is infinite at a shape that overflows.
            eta, x[..., shapes] = self.coordinates.inner(eta, params[..., layout.shapes])
            b = params[..., layout.coefficients] * self.unit(x)
            x[..., leads] = (eta + (b @ self.scaling.center)[..., None])[..., None]
        x[..., self.loss.n_free :] = b * self.scaling.scale
        return x

    def name_slots(self, slots: Array) -> list[str]:
        """Name the parameters behind some coordinates."""
        layout, (leads, shapes) = self.layout, self._slots
        places = np.r_[np.zeros(self.loss.n_free, int), layout.coefficients]
        places[leads.ravel()], places[shapes] = layout.intercepts, layout.shapes
        return [layout.names[j] for j in places[slots]]

    def moved_by(self, directions: Array) -> Array:
        """Give the coordinates whose parameters change along some of the directions."""
        moved, leads = directions != 0, self._slots[0].ravel()
        # An intercept's coordinate also makes up for the centring of each column.
        shifts = directions[:, self.loss.n_free :] @ (self.scaling.center / self.scaling.scale)
        sizes = np.abs(directions).max(axis=1, keepdims=True, initial=0.0)
        moved[:, leads] = np.abs(directions[:, leads] - shifts[:, None]) > 0.05 * sizes
        return np.flatnonzero(moved.any(axis=0))

    @cached_property
    def _null(self) -> tuple[Solution, Array]:
        """The fit without covariates, and the Hessian of its free coordinates."""
        loss, roots = self.loss.quick, self.loss.roots
        found: list[tuple[Solution, Evaluation]] = []
        for start in self._null_starts():
            try:
                solution, at = minimise(loss, start, np.arange(0), TIGHT / 10)
            except InputError:
                if not found:
                    raise
                continue  # A later start may be too far.
            found.append((solution, at))
            if len(roots) and solution.converged and solution.x[roots].all():
                break
        best, at = min(found, key=lambda attempt: round(attempt[0].value, 12))
        with np.errstate(all="ignore"):  # Far down an endless slope, it may overflow.
            return best, loss.curvature(at).free_hessian if loss.n_free else np.zeros((0, 0))

    @property
    def null(self) -> Solution:
        """The fit without covariates."""
        return self._null[0]

    def _null_starts(self) -> Iterator[Array]:
        for simpler in self.simpler[:1]:
            params = simpler.problem.to_user(simpler.problem.warm_start)
            yield from (self.from_user(simpler.embedded(params, rest)) for rest in simpler.starts)
        if not self.simpler:
            yield self.start

    @cached_property
    def null_runaways(self) -> Array:
        """The directions in which there is no finite optimum even without covariates."""
        null, free_hessian = self._null
        if null.converged and is_curved(free_hessian):
            return np.zeros((0, len(null.x)))
        return runaways(self.loss, null.x, np.arange(0))

    @cached_property
    def null_undetermined(self) -> Array:
        """The free coordinates that the data cannot tell apart even without covariates."""
        return undetermined(self._null[1]) if self.has_null else np.arange(0)

    @property
    def has_null(self) -> bool:
        """Whether the fit without covariates exists."""
        return self.null.kkt < 1e-7 and not len(self.null_runaways)

    @property
    def warm_start(self) -> Array:
        """A good point to start from."""
        return self.null.x if self.loss.n_free and self.has_null else self.start


def jacobian(function: Callable[[Array], Array], at: Array) -> Array:
    """Differentiate by complex steps, which is exact to rounding error. Points come in rows."""
    size = max(1, 1_000_000 // (len(at) + 1))  # Bounds the memory of the steps.
    steps = (np.eye(min(size, len(at) - lo), len(at), lo) for lo in range(0, len(at) or 1, size))
    return np.concatenate([function(at + 1e-100j * step).imag for step in steps]).T * 1e100
