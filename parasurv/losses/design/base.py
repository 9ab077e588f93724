"""The standardised design matrix, and the few products that losses take with it."""

from abc import ABC, abstractmethod

import numpy as np

from parasurv.runtime import threads
from parasurv.runtime.types import Array

Span = tuple[int, int]


class Design(ABC):
    """Columns (x - center) / scale. A `span` is a range of rows, and vectors match its length."""

    n_rows: int
    n_columns: int
    widest_matrix: int
    density: float

    @abstractmethod
    def block_rows(self, n_columns: int) -> int:
        """Give the number of rows that stay in the cache between two products."""

    @abstractmethod
    def add_product(self, columns: Array, coefficients: Array, span: Span, out: Array) -> None:
        """Add X·coefficients to `out`."""

    @abstractmethod
    def transposed(self, columns: Array, vector: Array, span: Span) -> Array:
        """Give Xᵀ·vector."""

    @abstractmethod
    def squares(self, columns: Array, weights: Array) -> Array:
        """Give the diagonal of Xᵀ·diag(weights)·X."""

    @abstractmethod
    def gram(self, left: Array, right: Array, weights: Array, dtype: type) -> Array:
        """Give X[:, left]ᵀ·diag(weights)·X[:, right]."""

    @abstractmethod
    def cross(self, columns: Array, vectors: Array, span: Span) -> Array:
        """Give vectors·X, for one vector in each row, in the vectors' precision."""

    @abstractmethod
    def take(self, columns: Array) -> Array:
        """Give a few columns densely, one in each row of the answer."""

    @property
    def nbytes(self) -> int:
        """Count the bytes held, roughly."""
        return int(self.n_rows * self.n_columns * self.density * (8 if self.density == 1 else 16))

    def work(self, columns: Array) -> float:
        """Count the numbers that one product reads."""
        return self.n_rows * len(columns) * self.density

    def batches(self, columns: Array) -> list[Array]:
        """Cut columns into batches that are small enough to `take`."""
        size = max(1, min(1_000_000 // max(self.n_rows, 1), 256))
        return [columns[a:b] for a, b in threads.spans(0, len(columns), size) if b > a]

    def times(self, columns: Array, coefficients: Array, start: Array) -> Array:
        """Give start + X·coefficients over all rows."""
        out, used = start.copy(), (coefficients != 0).nonzero()[0]
        columns, coefficients = columns[used], coefficients[used]
        threads.run(
            lambda span: self.add_product(columns, coefficients, span, out[span[0] : span[1]]),
            threads.spans(0, self.n_rows, self.block_rows(len(columns))),
            self.work(columns),
        )
        return out

    def gradient(self, columns: Array, vector: Array) -> Array:
        """Give Xᵀ·vector over all rows."""
        work, everything = self.work(columns), (0, self.n_rows)
        if work < 400_000:
            return self.transposed(columns, vector, everything)
        parts = threads.run(
            lambda part: self.transposed(columns[part[0] : part[1]], vector, everything),
            threads.shares(len(columns), 4),
            work,
        )
        return np.concatenate(parts)

    def screen(self, columns: Array, vector: Array, limits: Array | None) -> Array:
        """Give `gradient`, except that entries surely smaller than `limits` may be rough."""
        return self.gradient(columns, vector)
