"""One lifetime distribution for each row, with the methods of a frozen SciPy distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parasurv.data.times import as_times, has_durations, warn_of_days
from parasurv.distributions.law import Law
from parasurv.runtime.errors import InputError, warn
from parasurv.runtime.state import Portable, stored
from parasurv.runtime.types import Array

_MOST_ROWS = 8192  # The search for a peak may hold a grid of times for each row.


@stored("RowExtras")
@dataclass(frozen=True)
class RowExtras:
    """Each row's own extra parameters, in a column for each, and what makes their law."""

    values: Array
    law: Callable[[Array], Law]


@stored("Distribution")
@dataclass(frozen=True, repr=False)
class Distribution(Portable):
    """The lifetimes of some rows, as `get_distribution` returns them.

    Arguments broadcast against the rows as in NumPy: ``sf(t)`` pairs one time with each row, and
    ``sf(t[:, None])`` gives every time for every row. A row with a missing value gives NaN.
    Durations are read as days.
    """

    _laws: list[Law]
    _eta: Array
    _strata: Array | None
    _given: Array
    _extras: RowExtras | None = None
    _has_unknown_unit: bool = False
    _last_time: float = np.inf
    """The time after which a free baseline only guesses."""

    def __len__(self) -> int:
        return len(self._eta)

    @property
    def _is_known(self) -> Array:
        return ~np.isnan(self._eta + self._given)

    def __repr__(self) -> str:
        return f"<Distribution of {len(self):,} lifetimes>"

    def _take(self, rows: Any) -> "Distribution":
        strata = None if self._strata is None else self._strata[rows]
        given = self._given[rows] if self._given.ndim else self._given
        extras = self._extras and replace(self._extras, values=self._extras.values[:, rows])
        return replace(self, _eta=self._eta[rows], _strata=strata, _given=given, _extras=extras)

    def _law(self, stratum: int) -> Law:
        """Give the law of these rows, which are all known and of one stratum."""
        return self._extras.law(self._extras.values) if self._extras else self._laws[stratum]

    @property
    def _defects(self) -> set[str]:
        with np.errstate(all="ignore"):
            laws = [self._take(self._is_known)._law(0)] if self._extras else self._laws
            return {law.defect for law in laws} - {""}

    @property
    def _are_alike(self) -> bool:
        parts = self._eta, self._given, self._strata, getattr(self._extras, "values", None)
        return not any(np.ptp(np.atleast_1d(p), axis=-1).any() for p in parts if p is not None)

    def _apply(self, method: str, *args: Any) -> Array:
        """Call a method of each row's law."""
        args = tuple(np.asarray(arg, float) for arg in args)
        try:
            shape = np.broadcast_shapes(self._eta.shape, *(arg.shape for arg in args))
        except ValueError:
            raise InputError(
                f"An argument of shape {args[0].shape} does not broadcast with {len(self):,} rows. "
                "Give one value, one for each row, or a column such as t[:, None]."
            ) from None
        known = self._is_known
        with np.errstate(all="ignore"):
            most = _MOST_ROWS if method == "peak" else len(self)
            if self._strata is None and known.all() and 0 < len(self) <= most:
                out = np.asarray(getattr(self._law(0), method)(self._eta, self._given, *args))
                out = out if out.shape == shape else np.broadcast_to(out, shape).copy()
            else:
                out = self._by_stratum(method, args, known, shape, most)
        for arg in args:
            if np.isnan(arg).any():
                out = np.where(np.isnan(arg), np.nan, out)
        return out

    def _by_stratum(
        self, method: str, args: tuple[Array, ...], known: Array, shape: tuple[int, ...], most: int
    ) -> Array:
        """Answer for the `known` rows, `most` of one stratum at a time, and else with NaN."""
        out = np.full(shape, np.nan)
        codes = np.where(known, 0 if self._strata is None else self._strata, -1)
        for code in np.unique(codes[known]):
            every = np.flatnonzero(codes == code)
            for some in np.split(every, range(most, len(every), most)):
                rows = slice(None) if len(self) == 1 else some  # One row broadcasts along the axis.
                part = self._take(rows)
                of_rows = [
                    arg[..., rows] if arg.ndim and arg.shape[-1] > 1 else arg for arg in args
                ]
                out[..., rows] = getattr(part._law(code), method)(part._eta, part._given, *of_rows)
        return out

    def _times(self, t: Any, name: str) -> Array:
        if self._has_unknown_unit and has_durations(t):
            warn_of_days(name)
        times = as_times(t, name)
        if (
            self._last_time < np.inf
            and (times + self._given.max() > self._last_time * (1 + 1e-9)).any()
        ):
            self._warn_of_guess(name)
        return times

    def _warn_of_guess(self, what: str) -> None:
        warn(
            f"{what} reaches past the last observed time, {self._last_time:g}, after which the "
            "baseline is a guess. To extrapolate, fit a model such as Weibull or RoystonParmar."
        )

    def cumhazard(self, t: Any) -> Array:
        """Give the cumulative hazard at `t`."""
        t = self._times(t, "t")
        h = self._apply("cumhazard", np.maximum(t, 0.0))
        return np.where(np.less(t, 0), 0 * h, h) if np.less(t, 0).any() else h

    def _log_hazard(self, t: Any) -> Array:
        t = self._times(t, "t")
        return np.where(np.less(t, 0), -np.inf, self._apply("log_hazard", np.maximum(t, 0.0)))

    def hazard(self, t: Any) -> Array:
        """Give the hazard at `t`."""
        with np.errstate(over="ignore"):
            return np.exp(self._log_hazard(t))

    def logsf(self, t: Any) -> Array:
        """Give the log of the survival function at `t`."""
        h = self.cumhazard(t)
        return np.negative(h, out=h)

    def sf(self, t: Any) -> Array:
        """Give the chance of surviving beyond `t`."""
        log = self.logsf(t)
        return np.exp(log, out=log)

    def cdf(self, t: Any) -> Array:
        """Give the chance of failing by `t`."""
        return 0.0 - np.expm1(self.logsf(t))

    def logpdf(self, t: Any) -> Array:
        """Give the log of the density at `t`."""
        h = self.cumhazard(t)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(h), -np.inf, self._log_hazard(t) - h)

    def pdf(self, t: Any) -> Array:
        """Give the density at `t`."""
        with np.errstate(over="ignore"):
            return np.exp(self.logpdf(t))

    def _reached(self, times: Array) -> Array:
        """What lies beyond a step baseline is unknown, not infinite."""
        return times if self._laws[0].is_smooth else np.where(np.isinf(times), np.nan, times)

    def ppf(self, q: Any) -> Array:
        """Give the time by which a fraction `q` has failed."""
        with np.errstate(all="ignore"):
            h = np.where(np.less(q, 0), np.nan, 0.0 - np.log1p(np.negative(q, dtype=float)))
        return self._reached(self._apply("inverse", h))

    def isf(self, q: Any) -> Array:
        """Give the time beyond which a fraction `q` survives."""
        with np.errstate(all="ignore"):
            h = np.where(np.greater(q, 1), np.nan, 0.0 - np.log(q))
        return self._reached(self._apply("inverse", h))

    def median(self) -> Array:
        """Give the median time."""
        return self.ppf(0.5)

    def mean(self) -> Array:
        """Give the mean time, or inf where there is none."""
        means = self._apply("mean")
        if self._last_time < np.inf:
            self._warn_of_guess("The mean")
        return means

    def _rmst(self, t: Any) -> Array:
        area = self._apply("rmst", np.where(np.isinf(t), 0.0, t))
        return np.where(np.isinf(t), self.mean(), area) if np.isinf(t).any() else area

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Draw lifetimes; one that never ends is inf.

        Parameters
        ----------
        size : int or tuple, optional
            The shape of the draws, whose last axis runs over the rows. The default is one each.
        random_state : int or numpy.random.Generator, optional
            The seed or generator.
        """
        legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if legacy else np.random.default_rng(random_state)
        return self._apply("inverse", rng.standard_exponential(len(self) if size is None else size))
