"""Where each parameter stands in `params`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.data.dataset import Schema
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Layout:
    """Positions among `names`: an intercept for each stratum, and a row of `extras` for each.

    An extra parameter that all strata share has one position in every row. `ancillary` has the
    position of each covariate of an extra parameter, and `owners` says whose it is.
    """

    names: list[str]
    intercepts: Array
    coefficients: Array
    extras: Array
    ancillary: Array
    owners: Array

    @classmethod
    def of(cls, schema: Schema, extras: Sequence[str], n_shared: int = 0) -> "Layout":
        """Lay out the design's columns, and then each extra parameter with its covariates."""
        suffixes = [""] if schema.strata is None else [f"[{s}]" for s in schema.strata.labels]
        taken = set(schema.names)

        def unclaimed(name: str) -> str:
            return unclaimed(name + "_") if name in taken else name

        intercepts = [unclaimed(schema.intercept + s) for s in suffixes] if schema.intercept else []
        at = schema.intercept_at
        names = schema.names[:at] + intercepts + schema.names[at:]
        coefficients = np.arange(len(schema.names))
        coefficients[at:] += len(intercepts)
        owners = np.array([extras.index(column.parameter) for column in schema.ancillary], int)
        places = np.empty((len(suffixes), len(extras)), int)
        ancillary = np.empty(len(owners), int)
        for a, name in enumerate(extras):
            endings = suffixes if a < len(extras) - n_shared else [""]
            places[:, a] = len(names) + np.arange(len(endings))
            names += [unclaimed(name + suffix) for suffix in endings]
            for j in np.flatnonzero(owners == a):
                ancillary[j] = len(names)
                names.append(unclaimed(f"{name}:{schema.ancillary[j].name}"))
        return cls(names, at + np.arange(len(intercepts)), coefficients, places, ancillary, owners)

    @cached_property
    def shapes(self) -> Array:
        """For each stratum, its extra parameters and then all their coefficients."""
        return np.hstack([self.extras, np.tile(self.ancillary, (len(self.extras), 1))])

    @cached_property
    def runs(self) -> list[tuple[slice, slice]]:
        """The coefficients before and after the intercepts, each with their positions."""
        p, skip = len(self.coefficients), len(self.intercepts)
        at = int(self.intercepts[0]) if skip else 0
        return [(slice(at), slice(at)), (slice(at, p), slice(at + skip, p + skip))][not at :]

    @property
    def others(self) -> Array:
        """The positions of the parameters that are never penalised."""
        return np.setdiff1d(np.arange(len(self.names)), self.coefficients)

    def linear(self, params: Array, exog: Array, offset: Array, strata: Array | None) -> Array:
        """Give η for the rows of a design: a vector, or one for each row of `params`."""
        eta = (exog @ params[..., self.coefficients].T).T + offset
        if len(self.intercepts):
            eta += params[..., self.intercepts][..., slice(1) if strata is None else strata]
        return eta

    def row_extras(
        self, params: Array, ancillary: Array | None, strata: Array | None, n: int
    ) -> Array:
        """Give the value of each extra parameter (first axis) in each of n rows."""
        values = params[self.extras.T][:, np.zeros(n, int) if strata is None else strata]
        if ancillary is None:
            return values
        is_own = self.owners == np.arange(len(values))[:, None]
        return values + params[self.ancillary] * is_own @ ancillary.T

    def gradient(
        self,
        by_eta: Array,
        by_extras: list[Array],
        exog: Array,
        ancillary: Array | None,
        strata: Array,
    ) -> Array:
        """Sum derivatives by the rows' η and extras (last axis) into those by the parameters."""
        out = np.zeros((len(self.names), *by_eta.shape[:-1]))
        out[self.coefficients] = (by_eta @ exog).T
        if len(self.intercepts):
            np.add.at(out, self.intercepts[strata], by_eta.T)
        for places, by_extra in zip(self.extras.T, by_extras):
            np.add.at(out, places[strata], by_extra.T)
        if ancillary is not None:
            out[self.ancillary] = [
                by_extras[a] @ column for a, column in zip(self.owners, ancillary.T)
            ]
        return out.T
