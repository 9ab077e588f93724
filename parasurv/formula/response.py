"""What a formula remembers of its left side, so that it can read the outcomes of new rows."""

from dataclasses import dataclass

import numpy as np

from parasurv.data.causes import Label
from parasurv.data.columns import as_numbers
from parasurv.data.dataset import check_weights
from parasurv.data.foreign import Frame
from parasurv.data.surv import EventCoding, Surv
from parasurv.formula.chunk import Chunk, Variables, required_columns
from parasurv.formula.expressions import Evaluator
from parasurv.formula.factors import Factor
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Response")
@dataclass(frozen=True)
class Response:
    """Surv's arguments by role, the training rows' event `coding`, and the weights' column."""

    columns: dict[str, Factor]
    surv_type: str | None
    coding: EventCoding
    weights: str | None
    width: object
    cause: Label | None = None
    """In a model of one among several causes, that one. The others then count as censoring."""
    clusters: Factor | None = None
    """What stands in cluster(). Older files lack it."""

    def read(
        self, frame: Frame, variables: Variables, evaluator: Evaluator
    ) -> tuple[Surv, Array, Array]:
        """Give the outcomes and weights of the rows that have both, and those rows' positions."""
        factors = self.columns.values()
        weights = self.weights if self.weights in frame else None
        required = required_columns([factor.code for factor in factors], variables)
        chunk = Chunk(frame, variables, [], required + ([weights] if weights else []), [])
        columns = [chunk.series(evaluator, factor.code, factor.name) for factor in factors]
        names = [factor.name for factor in factors]
        surv = Surv._from_columns(columns, names, self.surv_type, self.coding, self.width)
        values = as_numbers(chunk.column(weights), "weights") if weights else np.ones(len(chunk))
        check_weights(values, f"weights ({weights!r})", chunk.labels)
        return surv, values, chunk.positions
