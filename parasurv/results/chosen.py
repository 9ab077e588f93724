"""The result of `from_params`."""

from typing import Self

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.results.base import Results
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("ChosenParameters")
class ChosenParameters(Results):
    """A parametric model with chosen parameters and no data, as `from_params` returns it.

    Attributes
    ----------
    params : Series
        The parameters.
    """

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"model": self._estimate.spec, "params": self._estimate.params, "laws": None}

    @classmethod
    def _restore(cls, model: Specification, params: Array, laws: None) -> Self:
        return cls(Estimate(model, params))

    def __repr__(self) -> str:
        values = [f"{name}={value:.4g}" for name, value in self.params.iloc[:8].items()]
        if len(self.params) > 8:
            values.append("...")
        return f"<{self._estimate.spec.name} with {', '.join(values)}>"

    def _repr_html_(self) -> str:
        return self.params.to_frame(self._estimate.spec.name).to_html(max_rows=60)
