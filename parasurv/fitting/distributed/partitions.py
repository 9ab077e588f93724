"""Pieces of data that live on Dask workers, and the formula that is read over them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.dataframe.dask_expr._expr import are_co_aligned

from parasurv.core import support
from parasurv.data.columns import as_frame, comes_from
from parasurv.data.dataset import Schema
from parasurv.data.memory import machine_memory
from parasurv.fitting.distributed.clusters import Clusters
from parasurv.fitting.distributed.computing import run_tasks
from parasurv.fitting.distributed.folds import partitioned_splits
from parasurv.fitting.distributed.loss import SummedLoss
from parasurv.formula.chunk import Chunk, columns_in
from parasurv.formula.learning import read_chunks
from parasurv.formula.memorising import memorise
from parasurv.formula.names import Names
from parasurv.formula.plan import Plan
from parasurv.losses.rowwise import RowLoss
from parasurv.runtime.caller import caller_scope
from parasurv.runtime.errors import UnsupportedError, check_choice
from parasurv.runtime.threads import alone
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class _Call:
    """Hides its arguments from Dask, which would otherwise search them for tasks."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *pieces: Any) -> Any:
        with alone():  # Dask has a thread on each core already.
            return self.function(*pieces, *self.args)


def _has_client() -> bool:
    return "Client.get" in repr(dask.base.get_scheduler())


@dataclass(frozen=True)
class DaskPartitions:
    """Lazy `Partitions`. Each computation may bring their rows in another order.

    `frame` is the Dask frame that they come from, and its `columns` tell the rows apart. `step`
    is the last transform, which makes a piece from the one before.
    """

    pieces: list[Any]
    frame: Any
    columns: frozenset[str] | None = None
    step: _Call | None = None

    def lazily(self, function: Callable[..., Any], *args: Any, each: Any = None) -> list[Any]:
        """Describe function(piece, *args), or with `each` function(piece, its entry, *args)."""
        call = dask.delayed(_Call(function, args), pure=False)
        if each is None:
            return [call(piece) for piece in self.pieces]
        return [call(piece, argument) for piece, argument in zip(self.pieces, each)]

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Give function(piece, *args) for each piece, in one round trip."""
        return run_tasks(dask.compute, self.lazily(function, *args))

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """Give the sum of `map` in one round trip. The workers add, in a fixed order."""
        parts = self.lazily(function, *args)
        while len(parts) > 1:
            parts = [dask.delayed(sum)(parts[i : i + 8]) for i in range(0, len(parts), 8)]
        return run_tasks(dask.compute, parts)[0]

    def transform(self, function: Callable[..., Any], *args: Any, each: Any = None) -> Any:
        """Give the partitions whose pieces are function(piece, *args)."""
        pieces = self.lazily(function, *args, each=each)
        return replace(self, pieces=pieces, step=_Call(function, args))

    def summed(
        self, size: float, n_free: int, n_columns: int, total_weight: float, roots: Array
    ) -> SummedLoss:
        """Add up pieces that are losses, which take `size` bytes in all."""
        parts = self
        # Workers spill to disk what they cannot hold. The local scheduler cannot, so there large
        # data is read again for each pass.
        if _has_client():
            marked = run_tasks(dask.persist, self.lazily(_marked))
            parts = _WorkerLosses(marked, self.frame, step=self.step)
        elif size < machine_memory() / 4:
            parts = replace(self, pieces=run_tasks(dask.persist, self.pieces))
        return SummedLoss(parts, n_free, n_columns, total_weight, roots)

    def clusters(self, groups: Any) -> Clusters:
        """Give the clusters of a column, or with None those of the formula."""
        return Clusters(self, groups)

    def subjects(self, id: str) -> tuple[int, float]:
        """Count the subjects of a column that have weight, and add up their weights."""
        return Clusters(self, id).as_subjects()

    def splits(self, folds: Any, groups: Any, seeds: list[int], schema: Schema) -> list[Any]:
        """Give the splits of a cross-validation."""
        return partitioned_splits(self, folds, groups, seeds, schema)


def _marked(loss: RowLoss) -> tuple[RowLoss, Array]:
    """Pair a loss with sums that depend on which rows it has, but not on their order."""
    outcomes = np.abs(loss.table[np.isfinite(loss.table)]).sum()
    return loss, np.r_[outcomes, loss.design.squares(np.arange(loss.n_columns), loss.weights)]


def _beside_mark(piece: tuple[RowLoss, Array], function: Callable[..., Any], *args: Any) -> Array:
    loss, mark = piece
    return np.fromiter([function(loss, *args), mark], object)  # Unlike tuples, these add up.


@dataclass(frozen=True)
class _WorkerLosses(DaskPartitions):
    """Marked losses. Dask rebuilds a lost worker's from the source, maybe with other rows."""

    marks: list[Array] = field(default_factory=list)

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        answer, mark = super().total(_beside_mark, function, *args)
        if not self.marks:
            self.marks.append(mark)
        if not np.allclose(mark, self.marks[0], rtol=1e-10, atol=0, equal_nan=True):
            raise UnsupportedError(
                "Dask rebuilt lost partitions with other rows than they had, so some rows would "
                "count twice and some not at all. Write the frame to Parquet, and fit from there."
            )
        return answer


def _chunk(frame: pd.DataFrame, plan: Plan) -> Chunk:
    return plan.chunk(as_frame(frame))


def _matched(series: Any, frame: Any, name: str) -> Any:
    """Let a series that is computed apart from the frame meet it by label, never by position."""
    if are_co_aligned(frame.expr, series.expr):
        return series
    problem = (
        f"{name} is computed apart from the data, and without a sorted index of unique labels "
        "their rows cannot be matched: Dask may change their order. Compute it from the frame's "
        "own columns, or merge it in on a key."
    )
    if not (frame.known_divisions and series.known_divisions):
        raise UnsupportedError(problem)
    return series.map_partitions(_with_unique_labels, problem, meta=series._meta)


def _with_unique_labels(series: pd.Series, problem: str) -> pd.Series:
    if not series.index.is_unique:
        raise UnsupportedError(problem)
    return series


def _with_weights(frame: Any, weights: Any) -> tuple[Any, str | None]:
    """Give a frame that has the weights as a column, and that column's name."""
    if weights is None or isinstance(weights, str):
        return frame, weights
    if not comes_from(weights, "dask"):
        raise UnsupportedError(
            "With a Dask frame, weights must be a column's name or a Dask series."
        )
    if weights.name in frame.columns and frame[weights.name]._name == weights._name:
        return frame, weights.name
    return frame.assign(**{"(weights)": _matched(weights, frame, "weights")}), "(weights)"


def read_dask_formula(
    text: str,
    data: Any,
    subset: Any,
    weights: Any,
    missing: str,
    sparse: bool,
    ancillary: Mapping[str, object],
    *,
    id: object = None,
    baseline: bool,
) -> tuple[Any, Schema]:
    """Read a formula over a Dask frame. Only summaries of the partitions reach the client."""
    check_choice("missing", missing, ("drop", "raise"))
    scope, given = caller_scope(), data
    # The weights join before any row leaves, since repeated labels could not match them after.
    frame, weights = _with_weights(data, weights)
    if subset is not None:
        if not comes_from(subset, "dask"):
            raise UnsupportedError("With a Dask frame, subset must be a mask such as data.x > 0.")
        subset = _matched(subset, data, "subset")
        data, frame = data[subset], frame[subset]
    meta = as_frame(frame._meta)
    names = Names(meta, scope, streamed=True, data=given)
    if not (id is None or isinstance(id, str)):
        raise UnsupportedError("With a Dask frame, id must be a column's name.")
    plan = Plan.of(text, names, meta, weights, ancillary, id, drop=missing == "drop", sparse=sparse)
    if plan.syntax.groups:
        support.require("", (), ["dask", "shared gamma"])
    if plan.reads_time:
        support.require("", (), ["dask", "time steps"])
    if id and (learning := [c for c in plan.computed if plan.evaluator.stateful_calls(c)]):
        raise UnsupportedError(
            f"With id=, {plan.shown[learning[0]]} learns from each subject once, but on Dask a "
            "subject's rows never meet. Compute the column beforehand, or use cluster(id)."
        )
    # Other columns, such as a row's number after a merge, may change between computations.
    read = [*columns_in(plan.variables, plan.variables), *plan.plain.values(), weights]
    columns = frozenset(name for name in read if name is not None)
    chunks = DaskPartitions(frame.to_delayed(), data, columns).transform(_chunk, plan)
    return read_chunks(plan, memorise(plan, chunks), baseline=baseline)
