"""How a model is made from data, and what it tells the rest of the package about itself."""

import inspect
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from parasurv.data.arrays import read_arrays
from parasurv.data.columns import comes_from
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.layout import Layout
from parasurv.data.moments import Moments
from parasurv.data.sample import Sample
from parasurv.data.surv import Surv
from parasurv.distributions.law import Law
from parasurv.fitting.problem import Problem
from parasurv.formula.reading import read_formula
from parasurv.models.cox_diagnostics import Diagnostics
from parasurv.results.baseline import BaselineErrors
from parasurv.results.summary import counted
from parasurv.runtime.errors import InputError, UnsupportedError, listed
from parasurv.runtime.state import Class, Portable, stored
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array

_ARRAYS = """endog : Surv or structured array
    The response. A scikit-survival array is accepted.
exog : array_like, DataFrame or sparse matrix, optional
    The covariates. `from_formula` codes factors and transforms.
weights : array_like, optional
    Each row's contribution is multiplied by its weight.
offset : array_like, optional
    Added to the linear predictor.
add_intercept : bool
    Add an intercept, where the model has one and `exog` has no column of ones.
missing : {"raise", "drop"}
    What to do with a row that has a missing value."""


def documented(cls: Class) -> Class:
    """Put the arguments that all models share into a class's docstring."""
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("{arrays}", _ARRAYS)
    return cls


@stored("Model")
class ModelCore(Portable, LikelihoodModel):
    """Data with a family. `_data` is in memory, on Dask partitions, or None after loading."""

    _title: ClassVar[str]
    _meaning: ClassVar[str] = "A positive coefficient means a higher hazard, so earlier failure."
    _effect: ClassVar[str | None] = "hazard ratio"
    _risk_sign: ClassVar[float] = 1.0
    _has_baseline: ClassVar[bool] = False
    """Whether the baseline is left free, and estimated in steps."""
    _has_likelihood: ClassVar[bool] = True
    _takes_events_at_zero: ClassVar[bool] = False
    _defaults: ClassVar[dict[str, Any]] = {}
    """The family's own options."""
    _families: ClassVar[dict[str, type]] = {}

    _data: Any
    _schema: Schema
    _sample: Any
    _options: dict[str, Any]
    _settings: dict[str, Any]
    """The options with everything that is learned from the data filled in."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        ModelCore._families.setdefault(cls.__name__, cls)

    def _from_arrays(self, *arrays: Any, **options: Any) -> None:
        if any(comes_from(array, "dask") for array in arrays):
            raise UnsupportedError("Dask data goes through from_formula, as a frame.")
        rows, schema = read_arrays(*arrays, baseline=self._has_baseline)
        self._attach(rows, schema, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        sparse: bool = False,
        **options: Any,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, event) ~ age + C(stage)"``. It is patsy's language, plus ``.``,
            dotted and backticked names, ``log``, ``exp``, ``sqrt``, ``factor``, ``offset(x)``,
            ``strata(g)`` and ``cluster(id)``.
        data : pandas, Polars or Dask frame, or dict, optional
            Names that it lacks are looked up where the call is made.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        weights : str or array_like, optional
            A column's name or a vector. Each row's contribution is multiplied by its weight.
        missing : {"drop", "raise"}
            What to do with a row that has a missing value.
        sparse : bool
            Build a sparse design, for factors with many levels.
        **options
            The family's own options, such as ``ties``, ``breaks``, ``df`` or ``knots``.

        Returns
        -------
        model
        """
        if unknown := options.keys() - cls._defaults.keys():
            own = f"Its options are {listed(cls._defaults)}. " if cls._defaults else ""
            raise TypeError(
                f"{cls.__name__}.from_formula has no argument {listed(unknown)}. {own}Offsets, "
                "strata and clusters go in the formula."
            )
        read = read_formula
        if comes_from(data, "dask"):
            if cls._has_baseline:
                raise UnsupportedError(
                    f"{cls.__name__} cannot use a Dask frame: its risk sets need all rows sorted "
                    "together. Use data.compute(), or PiecewiseExponential or RoystonParmar, "
                    "whose likelihoods are sums over rows."
                )
            from parasurv.distributed.partitions import read_dask_formula

            read = read_dask_formula
        rows, schema = read(
            formula, data, subset, weights, missing, sparse, baseline=cls._has_baseline
        )
        model = cls.__new__(cls)
        model._attach(rows, schema, options)
        return model

    def _attach(self, data: Any, schema: Schema, options: dict[str, Any]) -> None:
        self._data = data
        self._schema = schema
        self._options = self._defaults | options
        with serial_blas():
            self._sample = sample = Sample.of(data, schema.n_strata)
        if not sample.events.sum() > 0:
            weighted = " with a positive weight" if sample.n_events else ""
            raise InputError(
                f"{schema.response} has no events{weighted}: every row is censored, so there is "
                "nothing to fit. Check the coding of the event column."
            )
        if sample.events_at_zero and not self._takes_events_at_zero:
            raise InputError(
                f"{schema.response} has an event at time 0 in {sample.events_at_zero}, where "
                f"{type(self).__name__} has no finite density. Exponential, Gompertz, "
                "PiecewiseExponential, CoxPH and AdditiveHazards take such rows. Or give them a "
                "small time, or left-censor them at one."
            )
        self._settings = self._settle(self._options)

    def _settle(self, options: dict[str, Any]) -> dict[str, Any]:
        """Check the family's options against the data, and fill in what is learned from it."""
        return options

    def _state(self, with_rows: bool) -> dict[str, Any]:
        return {
            "family": type(self).__name__,
            "data": self._data if with_rows else None,
            "schema": self._schema,
            "sample": self._sample,
            "options": self._options if with_rows else self._settings,
            "settings": self._settings,
        }

    @classmethod
    def _restore(cls, family: str, **parts: Any) -> Self:
        model: Self = object.__new__(cls._families[family])
        model.__dict__.update({f"_{name}": value for name, value in parts.items()})
        return model

    def _without_rows(self) -> Self:
        return self._restore(**self._state(with_rows=False))

    def _on_rows(self, data: Any) -> Self:
        """Give the same model of other rows. Whatever is learned from data is learned again."""
        model = object.__new__(type(self))
        model._attach(data, self._schema, self._options)
        return model

    def _on_columns(self, columns: Array) -> Self:
        data = self._require_data("refit").transform(SurvivalData.select, columns)
        state = self._state(with_rows=True)
        state.update(data=data, schema=self._schema.select(columns))
        return self._restore(**state)

    # The rows

    @property
    def _has_rows(self) -> bool:
        return isinstance(self._data, SurvivalData)

    @property
    def _lazy_frame(self) -> Any:
        return getattr(self._data, "frame", None)

    def _require_data(self, what: str) -> Any:
        if self._sample is None:
            raise UnsupportedError(
                f"{what} needs the training rows, and a model from from_params has none. Pass new "
                "rows where the call takes them."
            )
        if self._data is None:
            raise UnsupportedError(
                f"{what} needs the training rows, and they are not saved with a result. Pass new "
                "rows where the call takes them; pickle keeps the training rows."
            )
        return self._data

    def _rows(self, what: str) -> SurvivalData:
        if not isinstance(data := self._require_data(what), SurvivalData):
            raise UnsupportedError(
                f"{what} needs all rows in one place, and these are on Dask partitions. Use a "
                "sample that fits in memory."
            )
        return data

    @property
    def endog(self) -> Surv:
        """The response of the rows used."""
        return self._rows("endog").surv

    @property
    def exog(self) -> Any:
        """The covariates of the rows used, without the intercept."""
        exog = self._rows("exog").exog
        if isinstance(exog, np.ndarray):
            exog = exog.view()
            exog.flags.writeable = False
        return exog

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._schema.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`, in the order that vectors such as `alpha` follow."""
        return list(self._schema.names)

    @property
    def data(self) -> SimpleNamespace:
        """The names under which statsmodels looks for the parameters."""
        names = self._layout.names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    # The parameters

    def _extra_names(self) -> list[str]:
        return []

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self._schema, self._extra_names())

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._layout.names)

    @cached_property
    def _problem(self) -> Problem:
        data = self._require_data("Fitting")
        with serial_blas():
            return self._pose(Moments.of(data))

    def _pose(self, moments: Moments) -> Problem:
        """Build the loss."""
        raise NotImplementedError

    def _laws(self, params: Array) -> list[Law]:
        """Give each stratum's law."""
        raise NotImplementedError

    def _accumulated(self, result: Any) -> Array:
        """Give the hazard that each training row accumulated."""
        raise NotImplementedError

    def _notes(self) -> list[str]:
        """Give the family's own lines of a summary."""
        return []

    def _defects(self, params: Array) -> list[str]:
        """Say why the parameters do not make a proper distribution, if they do not."""
        return []

    def _eta_unit(self, params: Array) -> float:
        """Give a change of η that matters."""
        return 1.0

    def _baseline_errors(
        self, params: Array, robust: bool, clusters: Array | None, correction: float
    ) -> BaselineErrors | None:
        """Give the uncertainty of a step baseline, where predictions can use it."""
        return None

    def _diagnostics(self, params: Array, what: str) -> Diagnostics:
        """Give the checks of proportional hazards; `what` names the user's request."""
        raise UnsupportedError(
            f"Schoenfeld residuals and test_ph belong to CoxPH, not {type(self).__name__}. Fit "
            "CoxPH to the same formula to check proportional hazards."
        )

    # Comparing fits

    @property
    def _bic_size(self) -> float:
        return self._sample.total_weight

    def _log_likelihood(self, loss: Any) -> Any:
        return loss * (-self._sample.total_weight if self._has_likelihood else np.nan)

    def _path_deviances(self, params: Array, losses: Array) -> Array:
        return -2 * self._log_likelihood(losses)

    def _other_strata(self, other: "ModelCore") -> bool:
        """Tell, from the events in each stratum, whether two models split their rows otherwise."""
        return not np.array_equal(np.sort(self._sample.events), np.sort(other._sample.events))

    def _incomparable(self, other: "ModelCore", *, by_likelihood: bool = True) -> str:
        """Say why two models' fits cannot be ranked, if they cannot."""
        mine, theirs = self._sample, other._sample
        if (mine.n_rows, mine.checksum) != (theirs.n_rows, theirs.checksum):
            return (
                f"they have different outcomes, weights or rows ({mine.n_rows:,} and "
                f"{theirs.n_rows:,} rows). Drop incomplete rows first, so that all use the same."
            )
        if not by_likelihood:
            return ""
        if not (self._has_likelihood and other._has_likelihood):
            return "AdditiveHazards has no likelihood."
        if self._has_baseline != other._has_baseline:
            return "one is a partial likelihood and the other a full one."
        if self._has_baseline and (self._other_strata(other) or self._settings != other._settings):
            return "they are partial likelihoods with different strata or ties."
        return ""

    def __repr__(self) -> str:
        text = self._schema.formula or self._schema.response
        if len(text) > 80:
            text = text[:77] + "..."
        sizes = [counted(len(self._schema.names), "covariate")]
        if (sample := self._sample) is not None:
            sizes = [counted(sample.n_rows, "row"), counted(sample.n_events, "event"), *sizes]
        return f"<{type(self).__name__}: {text}; {', '.join(sizes)}>"
