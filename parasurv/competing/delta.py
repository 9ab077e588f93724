"""Intervals and marginal effects of incidences, by the delta method.

A parametric cause is differentiated numerically, by η and its extra parameters. For Cox's, a step
changes the gain at its own time, and shrinks all later gains in proportion.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from parasurv.competing.calls import Call, CauseRows
from parasurv.competing.joint import Joint
from parasurv.competing.race import Fates, Race
from parasurv.core.estimate import AT_ORIGIN
from parasurv.data.dataset import NewRows
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.steps import CoxLaw
from parasurv.prediction.cautions import warn_of_horizon, warn_of_spells
from parasurv.prediction.delta import Delta
from parasurv.prediction.intervals import Intervals
from parasurv.prediction.margins import Margins
from parasurv.prediction.query import Query
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class _Slopes:
    """Differentiates the chances of some `fates` at some times. A pair of those is an *answer*."""

    joint: Joint
    rows: CauseRows
    fates: Fates
    times: Array

    @cached_property
    def _smooth(self) -> dict[int, tuple[Array, list[Array]]]:
        """For each parametric cause, each row's derivatives by η and by the extra parameters."""
        race, found = self.rows.race, {}
        for k in set(range(len(race.causes))) - set(race.stepped):

            def measure(own: Distribution, k: int = k) -> Array:
                moved = replace(race, causes=[*race.causes[:k], own, *race.causes[k + 1 :]])
                return np.concatenate(moved.chances(self.fates, self.times))

            delta = Delta(self.joint.fits[k], self.rows.encoded[k], self.rows.given)
            found[k] = delta.partials(measure)
        return found

    def of(self, some: Array, weights: Array) -> Array:
        """Differentiate a weighted sum over some rows, as `Joint.variances` takes it."""
        race, parts = self.rows.race.take(some), []
        stepped = self._by_steps(race, weights) if race.stepped else {}
        for k, (fit, rows) in enumerate(zip(self.joint.fits, self.rows.encoded)):
            if errors := fit.baseline_errors:
                by_eta, by_jump = map(np.concatenate, stepped[k])
                parts += [by_eta @ rows.exog[some] + by_jump @ errors.slopes, by_jump]
            else:
                parts.append(self._by_parameters(k, some, weights))
        return np.hstack(parts)

    def _by_parameters(self, k: int, some: Array, weights: Array) -> Array:
        """Give the derivatives by the parameters of a parametric cause."""
        fit, rows, strata = self.joint.fits[k], self.rows.encoded[k], self.rows.race.strata[some]
        layout = fit.estimate.spec.layout
        by_eta = self._smooth[k][0][:, some] * weights
        by_extras = [own[:, some] * weights for own in self._smooth[k][1]]
        side = None if rows.side is None else rows.side[some]
        return layout.gradient(by_eta, by_extras, rows.exog[some], side, strata)

    def _by_steps(self, race: Race, weights: Array) -> dict[int, list[Array]]:
        """For each Cox cause, the weighted derivatives by each row's η, and by each jump."""
        laws = {k: cast(list[CoxLaw], race.causes[k]._laws) for k in race.stepped}
        starts = {k: np.cumsum([0, *(len(law.times) for law in own)]) for k, own in laws.items()}
        shape = len(self.fates), len(self.times)
        found = {k: [np.zeros((*shape, n)) for n in (len(weights), starts[k][-1])] for k in laws}
        for rows, course in race.courses(self.times, by_given=True):
            stratum, own = race.strata[rows[0]], race.take(rows)
            given = np.atleast_1d(own.causes[0]._given)[:1]
            chances = own.read(course, self.fates, self.times)
            for k, (by_eta, by_jump) in found.items():
                law, steps = laws[k][stratum], course.steps[k] * weights[rows]
                first, ends = law.window(given, course.edges)
                # Each row's steps of this cause are its jumps in turn, at whichever edges they are.
                is_jump = np.broadcast_to(np.diff(ends, axis=0, prepend=first[0]) > 0, steps.shape)
                jumps = ends[np.flatnonzero(is_jump[:, 0]), 0] - 1
                is_past = jumps < law.window(given, self.times[:, None])[1]
                steps = steps.T[is_jump.T].reshape(len(rows), -1)
                for f, (fate, values) in enumerate(zip(self.fates, chances)):
                    # By the log of a past step, a chance moves by that step's `pulls`, less the
                    # step times the chance. η moves the logs of all past steps.
                    pulls = steps * course.spared(fate, k).T[is_jump.T].reshape(steps.shape)
                    by_eta[f][:, rows] = is_past @ pulls.T - values * (is_past @ steps.T)
                    by_log = (pulls.sum(axis=0) - values @ steps) * is_past
                    by_jump[f][:, starts[k][stratum] + jumps] += by_log / law.jumps[jumps]
        return found


def _gradient(joint: Joint, rows: CauseRows, fates: Fates, times: Array, weights: Array) -> Array:
    """Differentiate `CauseRows.total`."""
    parts = [
        _Slopes(joint, block, fates, times).of(np.arange(len(block)), weights[own])
        for own, block in rows.blocks(len(fates) * len(times))
    ]
    return np.sum(parts, axis=0)


def _variances(joint: Joint, call: Call, fates: Fates, times: Array, average: bool) -> Array:
    """Give the variances of `Call.answer`."""
    shape = len(fates), len(times)
    if average:
        gradient = _gradient(joint, call.rows, fates, times, call.shares)
        return joint.variances(gradient).reshape(*shape, 1)
    by_row = []
    for _, block in call.rows.blocks(len(fates) * len(times)):
        slopes = _Slopes(joint, block, fates, times)
        by_row += [joint.variances(slopes.of(np.array([i]), np.ones(1))) for i in range(len(block))]
    return call.spread(np.reshape(np.transpose(by_row), (*shape, len(by_row))))


def _check(joint: Joint) -> None:
    if reason := joint.why_no_interval():
        raise UnsupportedError(reason)


def intervals(
    joint: Joint, call: Call, fates: Fates, query: Query, average: bool
) -> list[Intervals]:
    """Give each fate's chances with their errors. The limits are symmetric in log(−log(1 − F))."""
    _check(joint)
    tables = call.answer(fates, query, average)
    index = None if average else call.index
    found = []
    variances = _variances(joint, call, fates, query.points, average)
    for fate, values, variance in zip(fates, tables, variances):
        with np.errstate(all="ignore"):
            hazards = 0.0 - (np.log(values) if fate is None else np.log1p(-values))
            errors = np.where(variance == 0, 0.0, np.sqrt(variance) * np.exp(hazards))
        found.append(Intervals(query, index, call.known, errors, hazards))
    return found


def marginal_effects(
    joint: Joint, cause: int | None, query: Query, margins: Margins
) -> list[tuple[str, float, float]]:
    """Give each variable's name, its effect through all causes, and the standard error."""
    _check(joint)
    estimates, effects = [fit.estimate for fit in joint.fits], []
    data, found = zip(*(margins.rows(own.spec, query) for own in estimates))
    warn_of_spells(estimates[0].spec)
    for estimate, rows in zip(estimates, data):
        if estimate.spec.family.has_free_baseline:
            warn_of_horizon(estimate, NewRows.of(rows), AT_ORIGIN, query)
            break
    changes = [{change.name: change for change in own} for own in found]
    for name, change in {name: own[name] for own in changes for name in own}.items():
        pairs = []
        for rows, own in zip(data, changes):
            still = replace(change, high=(same := (rows.exog, rows.side, rows.offset)), low=same)
            pairs.append(margins.contrast(rows, own.get(name, still)))
        *ends, weights = zip(*pairs)
        effect, gradient = 0.0, np.zeros(())
        for sign, end in zip((1, -1), ends):
            moved = CauseRows(estimates, list(end), AT_ORIGIN)
            chances = moved.race.chances([cause], query.points)[0, 0]
            total, slopes = margins.total(chances, weights[0], query.which)
            effect += sign * total
            gradient = gradient + sign * _gradient(joint, moved, [cause], query.points, slopes)
        # A variable that only omitted columns hold moves nothing, and its 0 is no estimate.
        is_void = effect == 0 and not joint.normal.is_free.all()
        error = np.nan if is_void else joint.variances(gradient).item() ** 0.5
        effects.append((name, effect, error))
    return effects
