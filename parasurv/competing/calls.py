"""The rows of one call under every cause's model: their chances, and draws of their fates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from parasurv.competing.race import Fates, Race
from parasurv.core.estimate import Estimate
from parasurv.data.causes import Causes
from parasurv.data.columns import comes_from
from parasurv.data.dataset import Inputs, NewRows
from parasurv.data.moments import shares_of
from parasurv.prediction.cautions import warn_of_spells
from parasurv.prediction.query import Query, check_average
from parasurv.prediction.request import Request
from parasurv.runtime.errors import InputError, UnsupportedError, check_number, listed, warn
from parasurv.runtime.types import Array

_FURTHER = ("offset", "strata", "ancillary", "cure", "frailty")


@dataclass(frozen=True, eq=False)
class CauseRows:
    """Complete rows, as each cause's model encodes them, and the time that they have survived."""

    estimates: list[Estimate]
    encoded: list[NewRows]
    given: Array

    def __len__(self) -> int:
        return len(self.encoded[0].index)

    def take(self, keep: Array) -> "CauseRows":
        """Give the rows of a mask."""
        given = self.given[keep] if self.given.ndim else self.given
        return CauseRows(self.estimates, [own.take(keep) for own in self.encoded], given)

    def blocks(self, n_answers: int) -> Iterator[tuple[Array, "CauseRows"]]:
        """Cut the rows, so that the tables of so many answers for each are small."""
        block = np.arange(len(self)) // max(2_000_000 // n_answers, 1)
        return ((block == k, self.take(block == k)) for k in np.unique(block))

    @cached_property
    def race(self) -> Race:
        """The lifetimes under each cause."""
        causes = [
            own.lifetimes(rows, self.given) for own, rows in zip(self.estimates, self.encoded)
        ]
        strata = self.encoded[0].strata
        return Race(causes, np.zeros(len(self), int) if strata is None else strata.astype(int))

    def total(self, fates: Fates, times: Array, weights: Array) -> Array:
        """Give the weighted sum of the rows' `Race.chances`."""
        blocks = self.blocks(len(fates) * len(times))
        parts = [rows.race.chances(fates, times) @ weights[own] for own, rows in blocks]
        return np.sum(parts, axis=0)


@dataclass(frozen=True, eq=False)
class Call:
    """What the user asked about: a request to each cause's model."""

    causes: Causes
    requests: list[Request]

    @classmethod
    def of(
        cls,
        causes: Causes,
        estimates: list[Estimate],
        exog: Any,
        given: Any,
        further: dict[str, Any],
    ) -> "Call":
        """Encode the rows. `further` holds the parts of them that a model of arrays needs."""
        if "id" in further or comes_from(exog, "dask"):
            raise UnsupportedError(
                "CompetingRisks predicts for rows in memory whose covariates stay as they are, so "
                "it takes neither id= nor a Dask frame. The result of each cause takes both."
            )
        if unknown := further.keys() - set(_FURTHER):
            raise TypeError(f"There is no argument {listed(unknown)}.")
        parts = {name: _by_cause(causes, value) for name, value in further.items()}
        requests = []
        for k, estimate in enumerate(estimates):
            inputs = Inputs(exog, **{name: values[k] for name, values in parts.items()})
            requests.append(Request.of(estimate, inputs, given))
        return cls(causes, requests)

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.requests[0].index

    @cached_property
    def known(self) -> Array:
        """Mark the rows that every model can answer for."""
        return np.logical_and.reduce([own.lifetimes._is_known for own in self.requests])

    @cached_property
    def rows(self) -> CauseRows:
        """The known rows."""
        estimates, encoded = zip(*((own.estimate, own.rows) for own in self.requests))
        return CauseRows(list(estimates), list(encoded), self.requests[0].given).take(self.known)

    @cached_property
    def shares(self) -> Array:
        """The known rows' weights in an average."""
        first, count = self.requests[0], len(self.rows)
        if not count:
            raise InputError("There is no complete row to average over.")
        warn_of_spells(first.estimate.spec, None if first.is_training else first.rows)
        if count < len(self.known):
            warn(f"The average leaves out {len(self.known) - count:,} rows with missing values.")
        return shares_of(self.rows.encoded[0].weights, count)

    def spread(self, table: Array) -> Array:
        """Put values of the known rows (last axis) among all."""
        out = np.full((*table.shape[:-1], len(self.known)), np.nan)
        out[..., self.known] = table
        return out

    def answer(self, fates: Fates, query: Query, average: bool) -> Array:
        """Give each fate's table: a row for each time, and a column for each row or the cohort."""
        check_average(average)
        free = (own for own in self.requests if own.estimate.spec.family.has_free_baseline)
        next(free, self.requests[0]).check(query)
        if average:
            return np.minimum(self.rows.total(fates, query.points, self.shares), 1.0)[..., None]
        return self.spread(self.rows.race.chances(fates, query.points))

    def simulate(self, nsim: int, censoring: float, rng: Any, shared: object) -> pd.DataFrame:
        """Draw a time for each cause, and keep the first. That gives the right incidences."""
        if censoring != 0:
            check_number("censoring", censoring, 0, 1, strict=True)
        generator = np.random.default_rng(rng)
        frames = [own.simulate(nsim, 0.0, generator, shared) for own in self.requests]
        draws = np.array([frame["time"] for frame in frames]).reshape(len(frames), nsim, -1)
        first, ends = draws.min(axis=0), np.array(np.inf)
        codes = 1 + np.where(draws == first, self._turns(first, generator), np.inf).argmin(axis=0)
        if censoring and self.known.any():
            rate = _censoring_rate(self.rows.race, censoring, generator)
            ends = generator.standard_exponential(first.shape) / rate
        events = (first < ends).ravel()
        labels = pd.Series([[*self.causes.censored, *self.causes.absent][0], *self.causes.labels])
        frame = frames[0].assign(time=np.minimum(first, ends).ravel(), event=events.astype(int))
        frame["cause"] = labels.to_numpy()[codes.ravel() * events]
        frame[["event", "cause"]] = frame[["event", "cause"]].where(frame["time"].notna(), axis=0)
        return frame

    def _turns(self, times: Array, rng: np.random.Generator) -> Array:
        """Draw how far into a jump each cause would strike, which decides among tied ones."""
        turns = rng.random((len(self.requests), *times.shape))
        for turn, own in zip(turns, (request.lifetimes for request in self.requests)):
            if own._laws[0].is_drawn_in_steps:
                before = times * (1 - 1e-12) - 1e-12 * (own._given + 1e-200)
                rise = np.maximum(own.cumhazard(times) - own.cumhazard(before), 1e-100)
                turn[:] = -np.log1p(turn * np.expm1(-rise)) / rise
        return turns


def _by_cause(causes: Causes, value: object) -> list[object]:
    """Give each cause its entry in a dict by cause, or None. Anything else is for them all."""
    if not (isinstance(value, Mapping) and any(map(causes.find, value))):
        return [value] * len(causes.labels)
    if unknown := [key for key in value if not causes.find(key)]:
        raise InputError(f"{listed(unknown)} is not among the causes {listed(causes.labels, 20)}.")
    by_code = {causes.find(key): own for key, own in value.items()}
    return [by_code.get(k + 1) for k in range(len(causes.labels))]


def _censoring_rate(race: Race, share: float, rng: np.random.Generator) -> float:
    """Find the rate of exponential censoring that catches a share of many trial draws."""
    n = len(race.strata)
    never = race.survival(np.array([np.inf])).mean()
    times = np.min([own.rvs((-(-200_000 // n), n), rng) for own in race.causes], axis=0)
    with np.errstate(divide="ignore"):
        logs = np.log(times[times < np.inf])

    def excess(log_rate: float) -> float:
        caught = -np.expm1(-np.exp(np.minimum(log_rate + logs, 700.0))).sum() / max(len(logs), 1)
        return never + (1 - never) * caught - share

    if share <= never or excess(700.0) < 0:
        raise InputError(
            f"censoring={share:g} cannot be reached: {never:.1%} of these rows never fail, and any "
            f"censoring catches them all. Ask for between {never:.4g} and "
            f"{excess(700.0) + share:.4g}, or for 0."
        )
    return float(np.exp(optimize.brentq(excess, -1400.0, 700.0, xtol=1e-6)))
