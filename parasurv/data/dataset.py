"""The checked rows that a model is fitted to, and what is remembered of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from parasurv.data.columns import aligned, has_labels
from parasurv.data.foreign import Frame, dimensions
from parasurv.data.levels import Strata
from parasurv.data.subjects import Subjects
from parasurv.data.surv import Surv
from parasurv.data.timed import Timed
from parasurv.runtime.errors import InputError, at_rows, listed, nearest
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

Answer = TypeVar("Answer")

CURE = "logit(cure)"
"""The parameter whose covariates come as `cure`, and not as `ancillary`."""


class Partitions(Protocol):
    """Pieces of data, in memory or on workers. Whole-data statistics are built on these calls."""

    def map(self, function: Callable[..., Answer], *args: Any) -> list[Answer]:
        """Give function(piece, *args) for each piece."""

    def transform(self, function: Callable[..., Any], *args: Any) -> Any:
        """Give the partitions whose pieces are function(piece, *args)."""


class InMemory:
    """Makes an object the only piece of its own `Partitions`."""

    def map(self, function: Callable[..., Answer], *args: Any) -> list[Answer]:
        """Give function(self, *args), in a list."""
        return [function(self, *args)]

    def transform(self, function: Callable[..., Any], *args: Any) -> Any:
        """Give function(self, *args)."""
        return function(self, *args)


@stored("SurvivalData")
@dataclass(frozen=True, eq=False)
class SurvivalData(InMemory):
    """Complete rows. `exog` has no intercept; `strata` and `clusters` are codes.

    `source` is the frame that the user passed, or one with just its index, and `positions` says
    where in it these rows are. `ancillary` holds the covariates of the extra parameters, densely.
    The rows that share a frailty have one code in `groups`, which is a place in `group_labels`.

    Without `subjects`, each row is one. Where `_t` has cut the user's rows into pieces, `origins`
    numbers the row of each piece, and the pieces of a row stand together and have one subject.
    If the user gave no id, that subject is the row, and the subjects' labels have no name.
    """

    surv: Surv
    exog: Any
    weights: Array
    offset: Array
    strata: Array | None
    clusters: Array | None
    source: Frame
    positions: Array
    ancillary: Array | None = None
    groups: Array | None = None
    group_labels: pd.Index | None = None
    subjects: Subjects | None = None
    origins: Array | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def shares(self) -> Array:
        """Each row's part of its subject's weight. Whatever averages over rows weighs them so."""
        return self.weights if self.subjects is None else self.weights * self.subjects.shares

    @property
    def total_weight(self) -> float:
        """The sum of the subjects' weights."""
        rows = slice(None) if self.subjects is None else self.subjects.firsts
        return float(self.weights[rows].sum())

    @property
    def labels(self) -> Array | None:
        """The codes of the clusters, or else of the groups, if there are any."""
        return self.groups if self.clusters is None else self.clusters

    @cached_property
    def units(self) -> Array | None:
        """Number the smallest sets of rows that are independent, unless those are the rows."""
        return joined(self.groups, None if self.subjects is None else self.subjects.codes)

    @cached_property
    def first_pieces(self) -> Array:
        """The position of the first piece of each of the user's rows."""
        if self.origins is None:
            return np.arange(len(self))
        return np.flatnonzero(np.diff(self.origins, prepend=-1))

    @cached_property
    def _uncut(self) -> "SurvivalData":
        assert self.subjects is not None
        firsts, start = self.first_pieces, self.subjects.start
        rows = self.take(np.r_[firsts[1:], len(self)] - 1)
        rows.surv.start = start[firsts] if start[firsts].any() else None
        assert rows.subjects is not None
        subjects = replace(rows.subjects, start=start[firsts])
        return replace(rows, subjects=subjects if subjects.labels.name else None, origins=None)

    @property
    def uncut(self) -> "SurvivalData":
        """The rows as the user gave them, with the covariates that they have at their stops."""
        return self if self.origins is None else self._uncut

    @cached_property
    def _outcomes(self) -> "SurvivalData":
        return replace(self, exog=np.empty((len(self), 0)), ancillary=None).uncut

    @property
    def outcomes(self) -> "SurvivalData":
        """The `uncut` rows, maybe without their covariates, which take long to copy."""
        return self if self.origins is None else self._outcomes

    def by_row(self, values: Array) -> Array:
        """Sum the values (first axis) of the pieces of each of the user's rows."""
        return values if self.origins is None else np.add.reduceat(values, self.first_pieces)

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        index = self.source.index
        is_whole = len(index) == len(self) and (np.diff(self.positions) > 0).all()
        return index if is_whole else index[self.positions]

    def take(self, rows: Array) -> "SurvivalData":
        """Give some of the rows."""
        return SurvivalData(
            surv=self.surv[rows],
            exog=self.exog[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            strata=None if self.strata is None else self.strata[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
            source=self.source,
            positions=self.positions[rows],
            ancillary=None if self.ancillary is None else self.ancillary[rows],
            groups=None if self.groups is None else self.groups[rows],
            group_labels=self.group_labels,
            subjects=self.subjects and self.subjects.take(rows),
            origins=None if self.origins is None else self.origins[rows],
        )

    def counted(self) -> "SurvivalData":
        """Give the rows that have weight."""
        return self if self.weights.all() else self.take(np.flatnonzero(self.weights))

    def with_subjects(self, ids: pd.Series) -> "SurvivalData":
        """Make the rows with one label a subject's history."""
        subjects = Subjects.of(ids, self.surv.start, self.surv._times)
        if self.origins is None:
            subjects.check(self.weights, ids.index, self.surv.start is not None)
        else:  # The messages are about the user's own rows.
            self.outcomes.with_subjects(ids.iloc[self.first_pieces])
        return replace(self, subjects=subjects)

    def select(self, columns: Array) -> "SurvivalData":
        """Give some of the columns."""
        return replace(self, exog=self.exog[:, columns])

    def select_ancillary(self, columns: list[int]) -> "SurvivalData":
        """Give some of the columns of `ancillary`."""
        return replace(
            self,
            ancillary=self.ancillary[:, columns]
            if columns and self.ancillary is not None
            else None,
        )

    def grouped(self, labels: pd.Series) -> "SurvivalData":
        """Let the rows with one label share a frailty."""
        try:
            groups, distinct = pd.factorize(labels, sort=True)
        except TypeError:  # Such labels as an Enum's have no order.
            groups, distinct = pd.factorize(labels)
        name = labels.name or "shared"  # It tells values by group from values by row.
        return replace(self, groups=groups, group_labels=pd.Index(distinct, name=name))

    def lookup(self, values: Any, name: str) -> pd.Series:
        """Read a column's name, or a vector for the rows that were passed or that were kept."""
        if self.origins is not None:
            counts = np.diff(self.first_pieces, append=len(self))
            return self.outcomes.lookup(values, name).repeat(counts)
        if isinstance(values, str):
            if values not in self.source:
                hint = nearest(values, self.source.columns)
                raise InputError(f"{name}={values!r} is not a column of the data.{hint}")
            name = f"{name} ({values!r})"
            values = self.source[values]
        by_label = has_labels(self.source)
        if dimensions(values) and len(values) == len(self) != len(self.source):
            column = aligned(values, self.index, name, by_label)
        else:
            column = aligned(values, self.source.index, name, by_label).iloc[self.positions]
        if column.hasnans:
            raise InputError(
                f"{name} is missing in {at_rows(column.isna(), column.index)}. Fill it in, or put "
                "cluster(...) in the formula, which drops such rows."
            )
        return column


def joined(one: Array | None, other: Array | None) -> Array | None:
    """Label the smallest sets of rows that split neither of two kinds of group."""
    if one is None or other is None:
        return other if one is None else one
    size = one.max() + other.max() + 2
    edges = scipy.sparse.coo_array((np.ones(len(one)), (one, one.max() + 1 + other)), (size, size))
    return connected_components(edges, directed=False)[1][one]


@dataclass(frozen=True)
class NewRows:
    """Rows to predict for. The arrays cover the `complete` ones; `frame` is the source, if any."""

    index: pd.Index
    complete: Array
    exog: Any
    offset: Array
    strata: Array | None
    frame: Frame | None = None
    has_labels: bool = True
    ancillary: Array | None = None
    frailty: Array | None = None
    weights: Array | None = None
    """The rows' weights in a mean curve, if those differ."""
    timed: Timed | None = None
    """What changes with `_t`. Those columns of the designs then hold a placeholder."""

    @classmethod
    def of(cls, data: SurvivalData) -> "NewRows":
        """Present the training rows."""
        every = np.ones(len(data), bool)
        labelled = has_labels(data.source)
        weights = data.weights if len(data) and np.ptp(data.weights) else None
        parts = data.exog, data.offset, data.strata, None, labelled, data.ancillary
        return cls(data.index, every, *parts, weights=weights)

    def take(self, keep: Array) -> "NewRows":
        """Give the rows of a mask, which marks only complete ones."""
        return self if keep.all() else self.at(np.flatnonzero(keep))

    def at(self, places: Array, with_frame: bool = False) -> "NewRows":
        """Give the rows at some places, which may repeat."""
        complete = self.complete[places]
        rows = (np.cumsum(self.complete) - 1)[places[complete]]
        parts = self.strata, self.ancillary, self.frailty, self.weights
        strata, ancillary, frailty, weights = (
            None if part is None else part[rows] for part in parts
        )
        plain = NewRows(self.index[places], complete, self.exog[rows], self.offset[rows], strata)
        if with_frame and self.frame is not None:
            plain = replace(plain, frame=self.frame.iloc[places], has_labels=self.has_labels)
        timed = self.timed and self.timed.take(rows)
        return replace(plain, ancillary=ancillary, frailty=frailty, weights=weights, timed=timed)


@dataclass(frozen=True)
class Inputs:
    """New rows as the user gives them. Only a model of arrays takes the `further` ones."""

    exog: object
    offset: object = None
    strata: object = None
    ancillary: object = None
    cure: object = None
    frailty: object = None

    @classmethod
    def of(cls, exog: object, further: Mapping[str, object]) -> "Inputs":
        """Take the keywords that a method passes on."""
        known = [field.name for field in fields(cls)][1:]
        if unknown := [name for name in further if name not in known]:
            raise TypeError(
                f"There is no argument {listed(unknown)}. The rows may come with {listed(known)}."
            )
        return cls(exog, **further)

    @property
    def further(self) -> list[str]:
        """Name the parts of the rows that were given beside `exog`."""
        return [
            n for n in ("offset", "strata", "ancillary", "cure") if getattr(self, n) is not None
        ]


class Encoder(Protocol):
    """Turns new data into the columns of the training design."""

    def encode(self, inputs: Inputs, known: Strata | None) -> NewRows:
        """Encode new rows."""

    def select(self, columns: Array) -> "Encoder":
        """Give the encoder of some of the columns."""


@stored("SideColumn")
@dataclass(frozen=True)
class AncillaryColumn:
    """A covariate of an extra parameter."""

    parameter: str
    name: str
    term: str


@stored("Schema")
@dataclass(frozen=True, eq=False)
class Schema:
    """The layout of a design, which outlives its rows.

    Column j is called `names[j]` and belongs to the term `terms[j]`. The intercept, if there is
    one, stands before the column `intercept_at` among the parameters. `ancillary` describes the
    columns of the ancillary design. `id` names the subjects' column, if the rows have subjects.
    `timing` says how `_t` is read, if it is: in "steps", by "periods", or at all "events".
    """

    encoder: Encoder
    names: list[str]
    terms: list[str]
    intercept: str | None
    intercept_at: int = 0
    strata: Strata | None = None
    response: str = "Surv"
    formula: str | None = None
    has_clusters: bool = False
    n_dropped: int = 0
    ancillary: tuple[AncillaryColumn, ...] = ()
    has_groups: bool = False
    id: str | None = None
    timing: str | None = None

    @property
    def n_strata(self) -> int:
        """Count the strata; data without any is one."""
        return 1 if self.strata is None else len(self.strata.cells)

    @property
    def varied(self) -> list[str]:
        """Name the extra parameters that have covariates."""
        return list(dict.fromkeys(column.parameter for column in self.ancillary))

    def term_columns(self) -> dict[str, list[int]]:
        """Give the columns of each term."""
        columns: dict[str, list[int]] = {}
        for j, term in enumerate(self.terms):
            columns.setdefault(term, []).append(j)
        return columns

    def encode(self, inputs: Inputs) -> NewRows:
        """Encode new rows."""
        return self.encoder.encode(inputs, self.strata)

    def select(self, columns: Array) -> "Schema":
        """Give the layout of some of the columns."""
        return replace(
            self,
            encoder=self.encoder.select(columns),
            names=[self.names[j] for j in columns],
            terms=[self.terms[j] for j in columns],
            intercept_at=int(np.searchsorted(columns, self.intercept_at)),
        )


def check_weights(weights: Array, name: str, labels: Any) -> None:
    """Refuse weights that are negative or infinite."""
    if (faulty := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"{name} is negative or infinite in {at_rows(faulty, labels)}. Weights must be finite "
            "and at least 0."
        )
