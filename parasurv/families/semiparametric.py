"""What the families with a free baseline share: a loss over risk sets."""

from collections.abc import Callable, Sequence

from parasurv.core.family import Family, Specification
from parasurv.core.rows import Rows
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.types import Array


class SemiparametricFamily(Family):
    """The baseline is estimated in steps, from all rows sorted together."""

    extras: Sequence[str] = ()
    has_intercept = False
    takes_events_at_zero = True

    def check_partitions(self, name: str) -> None:
        raise UnsupportedError(
            f"{name} cannot use a Dask frame: its risk sets need all rows sorted together. Use "
            "data.compute(), or PiecewiseExponential or RoystonParmar, whose likelihoods are sums "
            "over rows."
        )

    def settled(self, spec: Specification) -> Family:
        if spec.sample.n_inexact:
            raise UnsupportedError(
                f"{spec.name} cannot use left or interval censoring, since it needs the order of "
                "the failures. Use a parametric model, such as RoystonParmar."
            )
        if spec.sample.width:
            raise UnsupportedError(
                f"{spec.name} cannot use grouped times, since it needs the order of the failures. "
                "PiecewiseExponential with breaks='periods' leaves their baseline just as free."
            )
        return self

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
