"""The Hessian XᵀMX of a loss whose Hessian by η, M, is known only by its products."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from parasurv.losses.design import Design
from parasurv.runtime import threads
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class OperatorCurvature:
    """`apply` multiplies each row of its argument by M."""

    design: Design
    apply: Callable[[Array], Array]
    corner: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def _bent(self, values: Array) -> Array:
        """Apply M a few vectors at a time, so that the scans stay in the cache."""
        out = np.empty_like(values)

        def scan(span: tuple[int, int]) -> None:
            out[span[0] : span[1]] = self.apply(values[span[0] : span[1]])

        size = max(30_000 // max(self.design.n_rows, 1), 1)
        threads.run(scan, threads.spans(0, len(values), size), 10 * values.size)
        return out

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        design = self.design
        parts = [
            design.cross(columns, self._bent(design.take(batch)), (0, design.n_rows))
            for batch in design.batches(new)
        ]
        return np.vstack([np.empty((0, len(columns))), *parts], dtype=dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        move = self.design.times(columns, vector, np.zeros(self.design.n_rows))
        return self.design.gradient(columns, self.apply(move[None])[0])

    def diagonal(self, columns: Array) -> Array:
        batches = map(self.design.take, self.design.batches(columns))
        parts = [np.einsum("mn,mn->m", values, self._bent(values)) for values in batches]
        return np.concatenate([np.empty(0), *parts])
