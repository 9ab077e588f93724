"""The public methods that the parametric models add."""

from collections.abc import Mapping
from typing import Any

from parasurv.mixing.points import MassPoints
from parasurv.models.base import SurvivalModel
from parasurv.models.chosen import chosen_estimate
from parasurv.results.chosen import ChosenParameters


class ParametricModel(SurvivalModel):
    """The front of a parametric family."""

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        add_intercept: bool = True,
        missing: str = "raise",
        ancillary: Any = None,
        cure: Any = None,
        frailty: str | MassPoints | None = None,
        shared: Any = None,
        id: Any = None,
    ) -> None:
        further = {"ancillary": ancillary, "cure": cure, "frailty": frailty, "shared": shared}
        arrays = endog, exog, weights, offset, None, add_intercept, missing
        self._from_arrays(*arrays, id=id, **further)

    @classmethod
    def from_params(cls, params: Mapping[str, float], **extras: Any) -> ChosenParameters:
        """Give predictions, draws and plots for chosen parameters, with no data.

        Parameters
        ----------
        params : dict or Series
            The ``Intercept`` and the coefficients, by name. It may hold the extra parameters too,
            and their coefficients, under their names in a fit.
        **extras
            The extra parameters on their natural scale (``shape``, ``scale``, ``Q``, ``theta``,
            ``cure``), the ``breaks`` or ``knots`` of the families that have them, and the kind of
            ``frailty`` where the names do not tell it: ``theta`` alone is a gamma frailty's.

        Returns
        -------
        ChosenParameters

        Examples
        --------
        >>> Weibull.from_params({"Intercept": -1.0, "x": 0.5}, shape=2.0)
        <Weibull with Intercept=-1, x=0.5, log(shape)=0.6931>
        """
        return ChosenParameters(chosen_estimate(cls.__name__, cls._family, params, extras))
