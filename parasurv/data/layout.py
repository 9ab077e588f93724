"""Where each parameter stands in `params`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parasurv.data.dataset import Schema
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Layout:
    """Positions among `names`: an intercept for each stratum, and a row of `extras` for each."""

    names: list[str]
    intercepts: Array
    coefficients: Array
    extras: Array

    @classmethod
    def of(cls, schema: Schema, extras: Sequence[str]) -> "Layout":
        """Lay out the design's columns, and then the extra parameters."""
        suffixes = [""] if schema.strata is None else [f"[{s}]" for s in schema.strata.labels]
        taken = set(schema.names)

        def unclaimed(name: str) -> str:
            return unclaimed(name + "_") if name in taken else name

        intercepts = [unclaimed(schema.intercept + s) for s in suffixes] if schema.intercept else []
        at = schema.intercept_at
        names = schema.names[:at] + intercepts + schema.names[at:]
        coefficients = np.arange(len(schema.names))
        coefficients[at:] += len(intercepts)
        places = len(names) + np.arange(len(extras) * len(suffixes))
        return cls(
            names=names + [unclaimed(name + suffix) for name in extras for suffix in suffixes],
            intercepts=at + np.arange(len(intercepts)),
            coefficients=coefficients,
            extras=places.reshape(len(extras), len(suffixes)).T,
        )

    @property
    def others(self) -> Array:
        """The positions of the parameters that are never penalised."""
        return np.setdiff1d(np.arange(len(self.names)), self.coefficients)

    def linear(self, params: Array, exog: Array, offset: Array, strata: Array | None) -> Array:
        """Give η for the rows of a design."""
        eta = exog @ params[self.coefficients] + offset
        if len(self.intercepts):
            eta += params[self.intercepts][0 if strata is None else strata]
        return eta
