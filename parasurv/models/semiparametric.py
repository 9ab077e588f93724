"""What the models with a free baseline share."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NoReturn, TypeVar, cast

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.losses.additive import AdditiveLoss
from parasurv.losses.cox import CoxLoss
from parasurv.models.base import SurvivalModel
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.types import Array

Loss = TypeVar("Loss", bound=CoxLoss | AdditiveLoss)


def sorted_rows(data: SurvivalData, order: Array) -> tuple[Array, Array, Array]:
    """Put the events, weights and offset in order, without copying what is all the same."""
    weights, offset = (v if np.ptp(v) == 0 else v[order] for v in (data.weights, data.offset))
    return data.surv.event[order] == 1, weights, offset


class SemiparametricModel(SurvivalModel, Generic[Loss]):
    """A family gives a loss over risk sets."""

    _has_baseline = True
    _takes_events_at_zero = True

    @classmethod
    def from_params(cls, params: Any, **extras: Any) -> NoReturn:
        """Refuse: the baseline comes from data."""
        raise UnsupportedError(
            f"{cls.__name__} has no from_params, since its baseline is estimated from data. Use a "
            "parametric class, such as PiecewiseExponential."
        )

    def _settle(self, options: dict[str, Any]) -> dict[str, Any]:
        if self._sample.n_inexact:
            raise UnsupportedError(
                f"{type(self).__name__} cannot use left or interval censoring, since it needs the "
                "order of the failures. Use a parametric model, such as RoystonParmar."
            )
        return options

    def _held_out_loss(self, trained: Any, test: Any) -> Callable[[Array], float]:
        whole, part = self._problem, trained._problem

        # Held-out rows alone may share no risk set, so they are scored by what they add to the
        # whole data's loss (Verweij and van Houwelingen).
        def added(x: Array) -> float:
            of_all = whole.loss.value(whole.from_user(part.to_user(x))) * whole.loss.total_weight
            return of_all - part.loss.value(x) * part.loss.total_weight

        return added

    @property
    def _training_loss(self) -> Loss:
        return cast(Loss, self._problem.loss)

    def _strata_spans(self) -> Iterator[slice]:
        """Give each stratum's part of the grid of times."""
        bounds = self._training_loss.sets.bounds
        return map(slice, bounds[:-1], bounds[1:])

    def _in_data_order(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self._training_loss.order] = values
        return out
