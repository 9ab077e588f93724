"""What the families with a free baseline share: a loss over risk sets."""

from collections.abc import Callable, Sequence
from typing import ClassVar

from parasurv.core.family import Family, Specification
from parasurv.core.rows import Rows
from parasurv.core.support import NO_EXTRAS, Limit, refusing
from parasurv.distributions.steps import NO_DENSITY, NO_TAIL
from parasurv.runtime.types import Array


class SemiparametricFamily(Family):
    """The baseline is estimated in steps, from all rows sorted together."""

    extras: Sequence[str] = ()
    has_intercept = False
    limits: ClassVar[tuple[Limit, ...]] = (
        *NO_EXTRAS,
        *refusing(
            "{model} cannot use a Dask frame: its risk sets need all rows sorted together. Use "
            "data.compute(), or PiecewiseExponential or RoystonParmar, whose likelihoods are sums "
            "over rows.",
            "dask",
        ),
        *refusing(
            "{model} cannot use left or interval censoring, since it needs the order of the "
            "failures. Use a parametric model, such as RoystonParmar.",
            "intervals",
        ),
        *refusing(
            "{model} cannot use grouped times, since it needs the order of the failures. "
            "PiecewiseExponential with breaks='periods' leaves their baseline just as free.",
            "grouped",
        ),
        *refusing(
            "{model} has no from_params, since its baseline is estimated from data. Use a "
            "parametric class, such as PiecewiseExponential.",
            "from_params",
        ),
        *refusing(NO_DENSITY, "hazard"),
        *refusing(NO_TAIL, "mean"),
        *refusing(
            "The {what} of a curve with steps has no derivative. Use which='survival' or 'rmst'.",
            "margins of times",
        ),
    )

    def held_out_loss(
        self, whole: Specification, trained: Specification, test: Rows
    ) -> Callable[[Array, Array], Array]:
        every, part = whole.problem, trained.problem

        # Held-out rows alone may share no risk set, so they are scored by what they add to the
        # whole data's loss (Verweij and van Houwelingen).
        def added(points: Array, values: Array) -> Array:
            of_all = every.loss.values(every.from_user(part.to_user(points)))
            return of_all * every.loss.total_weight - values * part.loss.total_weight

        return added
