"""The training rows, in memory or on Dask partitions."""

from collections.abc import Sequence
from typing import Any, Protocol

from parasurv.data.dataset import Partitions, Schema, SurvivalData


class Countable(Protocol):
    """Clusters whose rows lie in several partitions."""

    def count(self) -> int:
        """Count those that have weight."""


class Partitioned(Partitions, Protocol):
    """Rows that never meet in one place."""

    @property
    def frame(self) -> Any:
        """The Dask frame that they come from."""

    def clusters(self, groups: object) -> Countable:
        """Give the clusters of a column, or with None those of the formula."""

    def subjects(self, id: str) -> tuple[int, float]:
        """Count the subjects of a column that have weight, and add up their weights."""

    def splits(
        self, folds: object, groups: object, seeds: list[int], schema: Schema
    ) -> Sequence["Split"]:
        """Give the splits of a cross-validation."""


Rows = SurvivalData | Partitioned


class Split(Protocol):
    """One fold of a cross-validation."""

    @property
    def fallback(self) -> "Split | None":
        """The split to use instead, should Dask move the rows."""

    def apply(self, data: Any) -> tuple[Rows, Rows]:
        """Give the training rows and the held-out rows."""
