"""The piecewise exponential family: a hazard that is constant between breaks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parasurv.core.family import Family, Specification
from parasurv.core.rows import Rows
from parasurv.core.support import PARAMETRIC
from parasurv.core.wording import Wording
from parasurv.data.dataset import SurvivalData
from parasurv.data.event_times import event_quantiles, events_between
from parasurv.data.periods import Periods
from parasurv.data.pieces import SLACK
from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.proportional import ProportionalLaw
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.likelihood import Likelihood, Spells, add_all
from parasurv.mixing.points import MassPoints
from parasurv.models.base import documented
from parasurv.models.families.parametric import (
    ParametricFamily,
    are_among,
    increasing_times,
    spelled,
)
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.errors import InputError, check_choice
from parasurv.runtime.jit import at, exponentiate, kernel
from parasurv.runtime.loops import each, larger, smaller
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


def _active_time(t: Array, idle: Array) -> Array:
    """Give the time up to t that lies outside the stretches (a, b] in the rows of `idle`."""
    if not len(idle):
        return t
    opens, closes = np.r_[0.0, idle[:, 1]], np.r_[idle[:, 0], np.inf]
    k = np.searchsorted(opens, t, "right") - 1
    k = np.minimum(k, np.count_nonzero(opens < np.inf) - 1)
    before = np.r_[0.0, np.cumsum(closes[:-1] - opens[:-1])]
    return before[k] + (np.minimum(t, closes[k]) - opens[k])


class PiecewiseKernel(NamedTuple):
    """log h = η up to ends[0], and η + θ[k] from there to ends[k + 1]. The last end is inf.

    Its clock stands still during the `idle` stretches, which have no hazard.
    """

    ends: Array
    idle: Array

    def table(self, spells: Spells) -> Array:
        start, stop = (_active_time(t, self.idle) for t in (spells.start, spells.stop))
        return np.array([spells.weights, spells.exact, start, stop])

    @kernel
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        weights, events, starts, stops = table[0, lo:], table[1, lo:], table[2, lo:], table[3, lo:]
        k, ends = len(theta), self.ends
        risk, total = out[1], out[2 + k]
        for i in each(len(eta)):
            risk[i] = eta[i]
        exponentiate(risk)
        for i in each(len(eta)):
            risk[i] *= weights[i]
            total[i] = risk[i] * larger(smaller(stops[i], ends[0]) - starts[i], 0.0)
            out[0, i] = -weights[i] * events[i] * eta[i]
        for a in range(k):
            levels = theta[a]
            ratios = np.exp(theta[a])
            left = ends[a]
            right = ends[a + 1]
            for i in each(len(eta)):
                exposure = larger(smaller(stops[i], right) - larger(starts[i], left), 0.0)
                h = risk[i] * at(ratios, i) * exposure
                d = weights[i] * events[i] * ((left < stops[i]) & (stops[i] <= right))
                total[i] += h
                out[0, i] -= d * at(levels, i)
                out[2 + a, i] = h - d
                out[3 + k + a, i] = h
            add_all(free_hessian, a, a, out[3 + k + a])
        for i in each(len(eta)):
            out[0, i] += total[i]
            out[1, i] = total[i] - weights[i] * events[i]


@stored("PiecewiseLaw")
@dataclass(frozen=True)
class PiecewiseLaw(ProportionalLaw):
    """log h₀ is `levels[k]` on (edges[k], edges[k + 1]]. The edges start at 0.

    A level of -inf is a piece without hazard.
    """

    edges: Array
    levels: Array

    @cached_property
    def _totals(self) -> Array:
        rises = (np.diff(self.edges) * np.exp(self.levels[:-1].T)).T
        return np.insert(rises.cumsum(axis=0), 0, 0.0, axis=0)

    def _piece(self, k: Array) -> tuple[Array, Array, Array]:
        """Give the edge, the hazard accumulated up to it and the level of each row's piece k."""
        place = (k,) if self.levels.ndim == 1 else (k, np.arange(self.levels.shape[1]))
        return self.edges[k], self._totals[place], self.levels[place]

    def baseline_total(self, t: Array) -> Array:
        edge, total, level = self._piece(np.searchsorted(self.edges[1:], t))
        return np.log(total + np.where(level == -np.inf, 0.0, (t - edge) * np.exp(level)))

    def baseline_rate(self, t: Array) -> Array:
        return self._piece(np.searchsorted(self.edges[1:], t))[2]

    def baseline_time(self, log_total: Array) -> Array:
        h = np.exp(log_total)
        edge, total, level = self._piece(np.asarray(sum(total < h for total in self._totals[1:])))
        return np.where(h == 0, 0.0, edge + (h - total) * np.exp(-level))

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        area = np.zeros(np.broadcast(eta, given, t).shape)
        survival = np.ones(())
        for left, right, level in zip(self.edges, np.r_[self.edges[1:], np.inf], self.levels):
            length = np.maximum(np.minimum(t, right - given) - np.maximum(left - given, 0.0), 0.0)
            h = np.where(level == -np.inf, 0.0, np.exp(eta + level + np.log(length)))
            area += survival * np.where(h < 1e-16, length, -np.expm1(-h) * np.exp(-eta - level))
            survival = survival * np.exp(-h)
        return area

    def mean(self, eta: Array, given: Array) -> Array:
        return self.rmst(eta, given, np.array(np.inf))

    def cuts(self, eta: Array) -> list[Array]:
        return list(self.edges[1:])

    def modes(self, eta: Array) -> list[Array]:
        # The first instant of each piece. A hazard that only rises peaks at inf, as in other laws.
        only_rises = (np.diff(self.levels, axis=0) >= 0).all(axis=0)
        return [np.where(only_rises, 0.0, edge) for edge in np.nextafter(self.edges[1:], np.inf)]


@dataclass(frozen=True, eq=False)
class PiecewiseFamily(ParametricFamily):
    """h = exp(η) times a constant between each two `breaks`."""

    breaks: Any = None
    _periods: str = ""
    """A note on the breaks, if they were asked for as "periods"."""
    _idle: tuple[tuple[float, float], ...] = ()
    """The runs (a, b] of periods without events, in which the hazard is 0."""

    wording = Wording.proportional("Piecewise exponential")
    special_cases = ("Exponential",)
    limits = PARAMETRIC

    @property
    def extras(self) -> list[str]:
        return [f"piece[{k + 1}]" for k in range(len(self.breaks))]

    @property
    def kind(self) -> str:
        return "PiecewiseExponential" if len(self.breaks) else "Exponential"

    def ancillary_parameter(self, name: str) -> str:
        raise InputError(
            f"{name} has a parameter for each piece after the first, so ancillary must name them, "
            "as in {'piece[1]': 'sex', 'piece[2]': 'sex'}."
        )

    def settled(self, spec: Specification) -> Family:
        data = spec.require_data("Fitting")
        strata = spec.schema.strata
        breaks = self.breaks
        note, idle = self._periods, self._idle
        if isinstance(breaks, str):
            check_choice("breaks", breaks, ("periods",))
            breaks, idle, note = _period_breaks(spec)
            if self.mixings:
                _check_not_saturated(spec)
        elif breaks is None:  # Ties may make quartiles equal, or leave no event after the last.
            *quartiles, last = event_quantiles(data, np.array([0.25, 0.5, 0.75, 1.0]))
            breaks = np.unique([time for time in quartiles if 0 < time < last])
        spec.check_unit(breaks, "breaks")
        breaks = increasing_times(breaks, "breaks", 0)
        empty = np.argwhere(events_between(data, breaks, spec.schema.n_strata) == 0)
        if len(empty):
            stratum, k = empty[0]
            edges = np.r_[0.0, breaks, np.inf]
            where = "" if strata is None else f" in the stratum {strata.labels[stratum]!r}"
            remedy = "Remove or move one of the breaks."
            if note:
                remedy = "In place of 'periods', give breaks between which each stratum has events."
            raise InputError(
                f"The piece ({edges[k]:g}, {edges[k + 1]:g}] has no events{where}, so its hazard "
                f"cannot be estimated. {remedy}"
            )
        return replace(self, breaks=breaks, _periods=note, _idle=idle)

    def without_data(self) -> Family:
        if isinstance(self.breaks, str):
            raise InputError("from_params has no rows to find periods in. Give breaks as times.")
        return replace(self, breaks=increasing_times(self.breaks, "breaks", 0))

    def notes(self) -> list[str]:
        return [f"Breaks: {spelled(self.breaks) or 'none'}.", *filter(None, [self._periods])]

    def natural(self, name: str) -> tuple[str, bool] | None:
        return None if self._periods else (f"Hazard ratio of {name} to the first piece", True)

    @property
    def has_free_baseline(self) -> bool:
        return bool(self._periods)

    def why_not_containing(self, small: Family) -> str:
        if self._idle != getattr(small, "_idle", ()):
            return "periods without events have the hazard 0, and count for no degree of freedom"
        if isinstance(small, PiecewiseFamily):
            is_among = are_among(small.breaks, self.breaks)
            return "" if is_among else "its breaks are not among this one's"
        return super().why_not_containing(small)

    def likelihood(self, spec: Specification) -> Likelihood:
        start = np.r_[spec.sample.log_rate, np.zeros(len(self.breaks))]
        idle = np.array(self._idle, float).reshape(-1, 2)
        kernel = PiecewiseKernel(np.append(_active_time(self.breaks, idle), np.inf), idle)
        return Likelihood(kernel, Coordinates.plain(len(self.breaks)), start)

    def law(self, extras: Array) -> SmoothLaw:
        edges, levels = np.r_[0.0, self.breaks], np.insert(extras, 0, 0.0, axis=0)
        if not self._idle:
            return PiecewiseLaw(edges, levels)
        opens, closes = np.transpose(self._idle)
        every = np.union1d(edges, np.r_[opens, closes[closes < np.inf]])
        levels = levels[np.searchsorted(edges, every, "right") - 1]
        levels[
            np.searchsorted(opens, every, "right") > np.searchsorted(closes, every, "right")
        ] = -np.inf
        return PiecewiseLaw(every, levels)

    def held_out_loss(
        self, whole: Specification, trained: Specification, test: Rows
    ) -> Callable[[Array, Array], Array]:
        if idle := trained.family.options["_idle"]:
            test = test.transform(_without_idle_events, np.array(idle))
        return super().held_out_loss(whole, trained, test)


def _without_idle_events(data: SurvivalData, idle: Array) -> SurvivalData:
    """Censor the events that a fold's fit holds impossible. Their loss is inf at every alpha."""
    surv = data.surv
    middles = surv.stop - (surv._width or 0.0) / 2
    is_idle = np.searchsorted(idle.ravel(), middles) % 2 == 1
    return replace(data, surv=surv._with_event(surv.event * ~is_idle))


def _period_breaks(spec: Specification) -> tuple[Array, tuple[tuple[float, float], ...], str]:
    """Give a break after each period with events but the last, the idle runs, and a note."""
    if (width := spec.sample.width) is None:
        raise InputError(
            f"breaks='periods' needs grouped times, unlike {spec.schema.response}. Add "
            "type='grouped' to Surv, or use CoxPH for a free baseline in exact times."
        )
    openings, ends, survived = Periods.of(spec.require_data("Fitting"), width)
    if len(overlaps := np.flatnonzero(openings[1:] < ends[:-1] - SLACK * width)):
        first, second = ends[overlaps[0] :][:2]
        raise InputError(
            f"breaks='periods' needs periods that do not overlap, but {spec.schema.response} has "
            f"events at {first:g} and {second:g}, less than the width of {width:g} apart. Correct "
            "the width, round the events' times up to the ends of periods, or give breaks as times."
        )
    breaks, note = ends[:-1], "Each period with events ends a piece."
    slack = SLACK * width
    pairs = zip(np.r_[0.0, breaks].tolist(), (ends - width).tolist())
    idle = [(a, b) for a, b in pairs if b - a > slack]
    if survived > ends[-1] + slack:
        idle.append((float(ends[-1]), np.inf))
    if idle:
        note += " Periods without events have the hazard 0."
    if len(breaks) and survived <= ends[-1] - width + slack:  # The hazard would be infinite.
        breaks = breaks[:-1]
        note += f" Everyone at risk fails in the last, at {ends[-1]:g}, so it joins the one before."
    return breaks, tuple(idle), note


def _check_not_saturated(spec: Specification) -> None:
    """Refuse a frailty or a cure where the pieces alone match any curve that the rows can show."""
    schema, data = spec.schema, spec.require_data("Fitting")
    if not (
        len(schema.names) or schema.ancillary or schema.has_groups or any(data.map(_has_offset))
    ):
        raise InputError(
            "Without covariates, breaks='periods' already fits the curve exactly, so the data say "
            "nothing of a frailty or a cure fraction. Add covariates, or give fewer breaks."
        )


def _has_offset(data: SurvivalData) -> bool:
    return bool(data.offset.any())


@documented
class PiecewiseExponential(ParametricModel):
    """A hazard of exp(η) times a constant on each piece (a, b] of time.

    ``piece[k]`` is the log ratio of the piece after break k to the first piece.

    Parameters
    ----------
    {arrays}
    breaks : array_like or "periods", optional
        The times between the pieces. The default is the quartiles of the event times. With grouped
        times, "periods" gives a piece to each period that has events, which is Prentice and
        Gloeckler's complementary log-log model. The other periods have the hazard 0.
    """

    _family = PiecewiseFamily()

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
        breaks: Any = None,
    ) -> None:
        further = {"ancillary": ancillary, "cure": cure, "frailty": frailty, "shared": shared}
        arrays = endog, exog, weights, offset, None, add_intercept, missing
        self._from_arrays(*arrays, id=id, breaks=breaks, **further)

    @property
    def breaks(self) -> Array:
        """The times between the pieces."""
        return self._spec.family.options["breaks"].copy()
