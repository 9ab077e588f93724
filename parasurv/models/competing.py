"""The public class `CompetingRisks`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.causes import Causes, Label
from parasurv.fitting.vectors import as_floats, is_named
from parasurv.inference.fit import Inference, infer
from parasurv.inference.joint import joint_names, with_common_df
from parasurv.inference.resampling import with_one_seed
from parasurv.models.base import SurvivalModel
from parasurv.models.by_cause import models_of_arrays, models_of_formula
from parasurv.models.families.cox import CoxPH
from parasurv.results.competing import CompetingRisksResults
from parasurv.results.competing_penalised import CompetingCVResults, CompetingRegularizedResults
from parasurv.results.unpenalised import SurvivalResults
from parasurv.runtime.caller import is_called_by_mice
from parasurv.runtime.errors import InputError, UnsupportedError, concerning, listed
from parasurv.runtime.state import Portable, stored

Answer = TypeVar("Answer")


@stored("CompetingRisks")
class CompetingRisks(Portable):
    """A hazard for each cause, from which every cause's cumulative incidence follows.

    ``model[cause]`` is one cause's ordinary model, in which the other causes count as censoring.

    Parameters
    ----------
    endog : Surv
        The response, as ``Surv(time, cause, censored=...)``, also with a start.
    exog : array_like, DataFrame or sparse matrix, optional
        The covariates. `from_formula` codes factors and transforms.
    model : class, pair or dict
        A model class, a ``(class, options)`` pair, or a dict of those by cause.
    **model_options
        Passed to every class, such as ``weights``, ``strata``, ``id`` or ``ties``.
    """

    def __init__(
        self, endog: Any, exog: Any = None, *, model: object = CoxPH, **model_options: Any
    ) -> None:
        self._set(*models_of_arrays(model, endog, exog, model_options))

    def _set(self, causes: Causes, specs: list[Specification]) -> Self:
        self._causes, self._specs = causes, specs
        self._models = [cast(SurvivalModel, spec.model()) for spec in specs]
        return self

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"causes": self._causes, "specs": self._specs}

    @classmethod
    def _restore(cls, causes: Causes, specs: list[Specification]) -> Self:
        return object.__new__(cls)._set(causes, specs)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        model: object = CoxPH,
        *,
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        sparse: bool = False,
        id: Any = None,
        **model_options: Any,
    ) -> Self:
        """Create the models from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, cause, censored='alive') ~ age + sex"``. ``censored`` defaults to
            0, or to the first level of a categorical.
        data : pandas or Polars frame, or dict, optional
            Names that it lacks are looked up where the call is made.
        model : class, pair or dict
            A model class, a ``(class, options)`` pair, or a dict of those by cause.
        subset, weights, missing, sparse, id
            As for the `from_formula` of any model.
        **model_options
            Passed to every class, such as ``ties`` or ``ancillary``. Frailties are independent
            from one cause to the next.

        Returns
        -------
        CompetingRisks
        """
        reading = subset, weights, missing, sparse
        return cls._restore(*models_of_formula(model, formula, data, reading, id, model_options))

    @property
    def causes(self) -> list[Label]:
        """The causes, in the order of a fit's `params`."""
        return list(self._causes.labels)

    @property
    def exog_names(self) -> list[str]:
        """The names of the first cause's covariates."""
        if is_called_by_mice():
            return joint_names(self.causes, self._specs)
        return self._models[0].exog_names

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._models[0].endog_names

    def _place(self, cause: object) -> int:
        return self._causes.code_of(cause, [spec.sample.n_events for spec in self._specs]) - 1

    def __getitem__(self, cause: object) -> SurvivalModel:
        return self._models[self._place(cause)]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.causes)

    def _each(self, function: Callable[[int, Any], Answer], start_params: Any) -> list[Answer]:
        """Call a function with each cause's place, and its part of the starting values."""
        starts: list[Any] = [None] * len(self._specs)
        if start_params is not None:
            names = joint_names(self.causes, self._specs)
            values = (
                pd.Series(start_params).reindex(names) if is_named(start_params) else start_params
            )
            if np.shape(values) != (len(names),) or len(start_params) != len(names):
                raise InputError(f"start_params needs a value for each of {listed(names)}.")
            ends = np.cumsum([len(spec.names) for spec in self._specs])
            starts = np.split(as_floats(values, "start_params"), ends[:-1])
        answers = []
        for k, cause in enumerate(self):
            with concerning(f"Cause {cause!r}"):
                answers.append(function(k, starts[k]))
        return answers

    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        collinear: str = "omit",
        maxiter: int | None = None,
        disp: bool = False,
        use_t: bool = False,
    ) -> CompetingRisksResults:
        """Fit every cause without a penalty.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values, like the `params` of all causes.
        cov_type, cov_kwds, collinear, maxiter, disp, use_t
            As for the `fit` of any model. A robust covariance has the blocks between causes, and
            all causes have the same draws and degrees of freedom.

        Returns
        -------
        CompetingRisksResults
        """
        options = cov_type, with_one_seed(cov_kwds), collinear, maxiter

        def fit(k: int, start: Any) -> Inference:
            inference = infer(self._specs[k], start, *options, use_t=use_t)
            if disp:
                outcome = inference.estimate.trouble or "The fit converged."
                print(f"Cause {self.causes[k]!r}: {outcome}")
            return inference

        parts = map(SurvivalResults, with_common_df(self._each(fit, start_params)), self._models)
        return CompetingRisksResults(self, self._causes, list(parts))

    def fit_regularized(
        self, alpha: Any, L1_wt: float = 1.0, *, start_params: Any = None, **options: Any
    ) -> CompetingRegularizedResults:
        """Fit every cause with a penalty.

        Parameters
        ----------
        alpha : float, vector or dict
            The penalty's strength, as any model takes it, or a dict or Series of those by cause.
        L1_wt, **options
            As for the `fit_regularized` of any model.
        start_params : array_like, optional
            Starting values, like the `params` of all causes.

        Returns
        -------
        CompetingRegularizedResults
        """
        alphas = dict.fromkeys(range(len(self._specs)), alpha)
        # pandas may give the causes 1, 2, ... a RangeIndex, so `is_named` cannot tell.
        if isinstance(alpha, Mapping | pd.Series) and all(map(self._causes.find, alpha.keys())):
            alphas = {self._place(cause): strength for cause, strength in alpha.items()}
            if len(alphas) < len(self._specs):
                raise InputError(f"alpha needs a value for each of the causes {listed(self, 20)}.")
        parts = self._each(
            lambda k, start: self._models[k].fit_regularized(
                alphas[k], L1_wt, start_params=start, **options
            ),
            start_params,
        )
        return CompetingRegularizedResults(self, self._causes, parts)

    def fit_cv(
        self, L1_wt: Any = 1.0, *, start_params: Any = None, **options: Any
    ) -> CompetingCVResults:
        """Choose each cause's own penalty by cross-validation.

        Parameters
        ----------
        L1_wt, **options
            As for the `fit_cv` of any model. Drawn folds are balanced on each cause's own events.
        start_params : array_like, optional
            Starting values, like the `params` of all causes.

        Returns
        -------
        CompetingCVResults
        """
        if options.get("scoring") == "brier" and len(self._specs) > 1:
            raise UnsupportedError(
                "scoring='brier' cannot tune the causes one at a time, since an incidence depends "
                "on them all. Use 'deviance', which adds up over causes, or FineGray."
            )
        parts = self._each(
            lambda k, start: self._models[k].fit_cv(L1_wt, start_params=start, **options),
            start_params,
        )
        best = CompetingRegularizedResults(self, self._causes, [part.best for part in parts])
        return CompetingCVResults(best, parts)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(SurvivalModel, name):
            raise AttributeError(f"CompetingRisks has no {name}. Use model[cause].{name}.")
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        parts = (f"{spec.name} for {cause!r}" for cause, spec in zip(self, self._specs))
        return f"<CompetingRisks: {', '.join(parts)}; {self._specs[0].sample.n_rows:,} rows>"
