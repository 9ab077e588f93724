"""A `Family`, and a `Specification` that ties one to data. Each takes the other as an argument."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from parasurv.core import support
from parasurv.core.problem import Problem
from parasurv.core.rows import Rows
from parasurv.core.support import NO_EVENTS_AT_ZERO, PARAMETRIC, Limit
from parasurv.core.wording import Wording
from parasurv.data.causes import Expected
from parasurv.data.continuing import seem_to_continue
from parasurv.data.dataset import CURE, Schema, SurvivalData
from parasurv.data.layout import Layout
from parasurv.data.moments import Moments
from parasurv.data.sample import Sample
from parasurv.data.times import has_durations, time_label, warn_of_days
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.law import Law
from parasurv.losses.cox.partial import CoxPoint
from parasurv.mixing.base import Mixing
from parasurv.mixing.continuous import Gamma
from parasurv.runtime.errors import InputError, UnsupportedError, listed
from parasurv.runtime.state import stored
from parasurv.runtime.threads import serial_blas, serial_blas_for
from parasurv.runtime.types import Array


@stored("Family")
@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Everything that differs between models. Its fields are the model's options."""

    limits: ClassVar[tuple[Limit, ...]] = (*PARAMETRIC, *NO_EVENTS_AT_ZERO)
    """The features, and the pairs of them, that the family cannot serve."""
    has_intercept: ClassVar[bool] = True
    """Whether η has an intercept. Otherwise a free baseline stands in for it."""
    risk_sign: ClassVar[float] = 1.0
    """1 if a higher η means earlier failure, and -1 if later."""
    special_cases: ClassVar[tuple[str, ...]] = ()
    """The kinds of the families that this one contains."""
    causes: ClassVar[Expected] = "one"
    """How many causes the response may have."""
    keeps_rows: ClassVar[bool] = False
    """Whether it cannot take rows that are cut, and so reads even steps of `_t` at each event."""

    frailty: Mixing | None = field(default=None, kw_only=True)
    cure: Mixing | None = field(default=None, kw_only=True)

    # Names

    @property
    @abstractmethod
    def wording(self) -> Wording:
        """What summaries and plots call things."""

    @property
    @abstractmethod
    def extras(self) -> Sequence[str]:
        """The names of the parameters beside the intercept and the coefficients."""

    @property
    def mixings(self) -> dict[str, Mixing]:
        """The "frailty" and the "cure", as far as there are any. The second wraps the first."""
        return {name: mixing for name in ("frailty", "cure") if (mixing := getattr(self, name))}

    @property
    def parameters(self) -> list[str]:
        """The names of the extra parameters, and then those of the mixings."""
        return [*self.extras, *(name for mixing in self.mixings.values() for name in mixing.names)]

    @property
    def kind(self) -> str:
        """The family's name, or that of the simpler one to which its options reduce it."""
        return type(self).__name__.removesuffix("Family")

    @property
    def has_free_baseline(self) -> bool:
        """Whether the baseline only follows the data, and so knows nothing of later times."""
        return not self.has_intercept

    def wording_with(self, schema: Schema) -> Wording:
        """Give the wording with the mixings, and the covariates of the extra parameters."""
        varied = [name for name in schema.varied if name in self.extras]
        wording = self.wording.varying(varied) if varied else self.wording
        return wording.mixed(
            self.frailty.label if self.frailty else None, schema.has_groups, bool(self.cure)
        )

    def notes(self) -> list[str]:
        """Give the family's own lines of a summary."""
        return []

    def natural(self, name: str) -> tuple[str, bool] | None:
        """Give a summary's label for an extra parameter, if any, and whether it is a logarithm."""
        return name.removeprefix("log(").removesuffix(")").capitalize(), name.startswith("log(")

    # Options

    @property
    def options(self) -> dict[str, Any]:
        """The options, by name."""
        return dict(vars(self))

    def with_options(self, options: dict[str, Any]) -> "Family":
        """Give the family with other options."""
        return replace(self, **options)

    def _state(self, with_rows: bool) -> dict[str, object]:
        name = next(name for name, front in FRONTS.items() if type(front.family) is type(self))
        return {"name": name, "options": self.options}

    @staticmethod
    def _restore(name: str, options: dict[str, Any]) -> "Family":
        return FRONTS[name].family.with_options(options)

    def ancillary_parameter(self, name: str) -> str:
        """Give the parameter that a plain `ancillary` acts on. `name` is the model's."""
        support.require(name, self.limits, ["ancillary"])
        return self.extras[0]

    def focused(self, data: Rows, schema: Schema) -> Rows:
        """Give the rows as the model needs them, with the event that it is about."""
        return data

    def settled(self, spec: "Specification") -> "Family":
        """Check the options against the data, and fill in what is learned from it."""
        return self

    def without_data(self) -> "Family":
        """Check the options of `from_params`."""
        return self

    # Fitting

    @abstractmethod
    def pose(self, spec: "Specification", moments: Moments) -> Problem:
        """Build the loss."""

    @abstractmethod
    def held_out_loss(
        self, whole: "Specification", trained: "Specification", test: Rows
    ) -> Callable[[Array, Array], Array]:
        """Give the held-out rows' summed loss, from a fold's points and its own loss there."""

    # Comparing fits

    def log_likelihood(self, spec: "Specification", losses: Array) -> Array:
        """Turn values of the loss into log-likelihoods."""
        return losses * -spec.sample.total_weight

    def deviances(self, spec: "Specification", params: Array, losses: Array) -> Array:
        """Give the first term of the information criteria along a path."""
        return -2 * self.log_likelihood(spec, losses)

    def bic_size(self, spec: "Specification") -> float:
        """Give the n in Schwarz's criterion."""
        return spec.sample.total_weight

    def why_other_likelihood(self, spec: "Specification", other: "Specification") -> str:
        """Say why two criteria of the same name and rows still differ, if they do."""
        return ""

    def why_not_containing(self, small: "Family") -> str:
        """Say why another family is not a special case of this one, if it is not."""
        if small.kind in (self.kind, *self.special_cases):
            return ""
        return f"{small.kind} is not a special case of {self.kind}"

    # Predicting and checking

    @abstractmethod
    def laws(self, spec: "Specification", params: Array) -> list[Law]:
        """Give each stratum's law."""

    def row_law(self, values: Array) -> Law:
        """Give the law of rows that each have their own `parameters`."""
        raise NotImplementedError

    def given_frailty(self, lifetimes: Distribution, values: Array, logs: Array) -> Distribution:
        """Give some rows' lifetimes at known log frailties. `values` are their `parameters`."""
        raise NotImplementedError

    def unmixed(self, lifetimes: Distribution, values: Array) -> Distribution:
        """Give some rows' lifetimes at a frailty of 1 and without a cure."""
        raise NotImplementedError

    def along_histories(
        self, pieces: Distribution, values: Array, before: Array, logs: Array | None
    ) -> Distribution:
        """Give the population's lifetimes in rows that follow others, under a frailty or a cure.

        `pieces` are the `unmixed` rows, `values` are their `parameters`, and `before` is the hazard
        that their subjects have gathered when they come into force. `logs` are any known frailties.
        """
        raise NotImplementedError

    def frailties(self, spec: "Specification", params: Array) -> pd.Series:
        """Give the posterior mean of each group's frailty, or of each subject's."""
        raise NotImplementedError

    @abstractmethod
    def accumulated(self, spec: "Specification", params: Array) -> Array:
        """Give the hazard that each training row accumulated."""

    def given_the_past(
        self, spec: "Specification", params: Array, data: SurvivalData, times: Array
    ) -> Array:
        """Give the rows' cumulative hazards where subjects are mixed, given each subject's past.

        Only their rises within a row have a meaning. `times` broadcasts against the rows.
        """
        raise NotImplementedError

    def eta_unit(self, extras: Array) -> float:
        """Give a change of η that matters, from the extra parameters of some rows or strata."""
        return 1.0

    def baseline_errors(
        self,
        spec: "Specification",
        params: Array,
        robust: bool,
        clusters: Array | None,
        factor: float | Array,
        cov: Array,
    ) -> BaselineErrors | None:
        """Give the uncertainty of a step baseline, where predictions can use it."""
        return None

    def jump_influence(self, spec: "Specification", params: Array) -> Callable[[Array], Array]:
        """Give what turns derivatives by the baseline's jumps into each row's influence on them."""
        raise NotImplementedError

    def risk_sets(self, spec: "Specification", params: Array, what: str) -> CoxPoint:
        """Give the sums behind the checks of proportional hazards; `what` names the request."""
        raise NotImplementedError


class Model(Protocol):
    """The public front of a specification, which a result shows as its `model`."""

    @property
    def exog_names(self) -> list[str]:
        """The names of the covariates."""


class Front(NamedTuple):
    """A model class, its family, and what makes one of it from a specification."""

    cls: type[Model]
    family: Family
    make: Callable[["Specification"], Model]


FRONTS: dict[str, Front] = {}
"""The model classes, by the names under which they are saved."""


@stored("Model")
@dataclass(frozen=True, eq=False)
class Specification:
    """A family with its data: all that the package needs to know of a model.

    Attributes
    ----------
    name : that of the model's class
    requested, family : with the options as they were given, and as the data settled them
    data : None after loading
    counts : None where there never were any rows
    """

    name: str
    requested: Family
    family: Family
    schema: Schema
    data: Rows | None = None
    counts: Sample | None = None

    @classmethod
    def of(
        cls, name: str, family: Family, data: Rows, schema: Schema, varied: Iterable[str] = ()
    ) -> "Specification":
        """Check the rows, and settle the family's options on them.

        `varied` names the parameters that were given terms, even if those make no column.
        """
        data = family.focused(data, schema)
        with serial_blas_for(len(data) if isinstance(data, SurvivalData) else np.inf):
            sample = Sample.of(data, schema.n_strata)
        if schema.id and not isinstance(data, SurvivalData):
            count, weight = data.subjects(schema.id)
            sample = replace(sample, n_subjects=count, n_weightless=0, total_weight=weight)
        if not sample.events.sum() > 0:
            weighted = " with a positive weight" if sample.n_events else ""
            raise InputError(
                f"{schema.response} has no events{weighted}: every row is censored, so there is "
                "nothing to fit. Check the coding of the event column."
            )
        spec = cls(name, family, family, schema, data, sample)
        spec.require(what=f"{schema.response} has an event at time 0 in {sample.events_at_zero}")
        settled = family.settled(spec)
        if schema.has_groups:
            _check_groups(spec.rows("A shared frailty"))
        for parameter in (*varied, *(set(schema.varied) - {CURE})):
            if parameter not in settled.extras:
                raise InputError(
                    f"{name} has no parameter {parameter!r} to give covariates to. Its extra "
                    f"parameters are: {listed(settled.extras, 20) or 'none'}."
                )
        return replace(spec, family=settled)

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {
            "family": self.name,
            "data": self.data if with_rows else None,
            "schema": self.schema,
            "sample": self.counts,
            "options": (self.requested if with_rows else self.family).options,
            "settings": self.family.options,
        }

    @classmethod
    def _restore(cls, family: str, **state: Any) -> "Specification":
        families = (
            FRONTS[family].family.with_options(state[key]) for key in ("options", "settings")
        )
        requested, settled = families
        return cls(family, requested, settled, state["schema"], state["data"], state["sample"])

    def model(self) -> Model:
        """Put a public front on it."""
        return FRONTS[self.name].make(self)

    def on_rows(self, data: Rows) -> "Specification":
        """Give the same model of other rows. Whatever is learned from data is learned again."""
        return Specification.of(self.name, self.requested, data, self.schema)

    def on_columns(self, columns: Array) -> "Specification":
        """Give the model of some of the covariates."""
        data = self.require_data("refit").transform(SurvivalData.select, columns)
        return replace(self, data=data, schema=self.schema.select(columns))

    def without(self, mixing: str) -> "Specification":
        """Give the model without its "frailty" or its "cure"."""
        family = self.family.with_options({mixing: None})
        schema = self.schema
        data = self.data
        kept = [
            j for j, column in enumerate(schema.ancillary) if column.parameter in family.parameters
        ]
        if data is not None and len(kept) < len(schema.ancillary):
            data = data.transform(SurvivalData.select_ancillary, kept)
        ancillary = tuple(schema.ancillary[j] for j in kept)
        has_groups = schema.has_groups and bool(family.frailty)
        schema = replace(schema, ancillary=ancillary, has_groups=has_groups)
        return replace(self, family=family, requested=family, schema=schema, data=data)

    def places_of(self, names: Iterable[str]) -> Array:
        """Give the positions of some of the family's `parameters`, in the first stratum."""
        return self.layout.extras[0, [self.family.parameters.index(name) for name in names]]

    @property
    def mixing_names(self) -> list[str]:
        """Name the parameters of the frailty and the cure, for which 0 is no null hypothesis."""
        names = self.family.parameters[len(self.family.extras) :]
        return [self.layout.names[j] for j in self.places_of(names)]

    def without_rows(self) -> "Specification":
        """Give what a saved file holds."""
        return replace(self, data=None, requested=self.family)

    @cached_property
    def features(self) -> list[str]:
        """The features that the data and the options give this model, as far as any has a limit."""
        family, schema, sample = self.family, self.schema, self.counts
        is_gamma = isinstance(family.frailty, Gamma)
        found = {
            "strata": schema.strata is not None,
            "ancillary": set(schema.varied) - {CURE, "Q"},  # Q alone leaves the scale as it is.
            "frailty": family.frailty and not schema.has_groups,
            "shared gamma": schema.has_groups and is_gamma,
            "shared other": schema.has_groups and family.frailty and not is_gamma,
            "cure": family.cure,
            "dask": self.data is not None and not self.has_rows,
            "entry": sample and sample.enters_late,
            "intervals": sample and sample.n_inexact,
            "grouped": sample and sample.width,
            "events at 0": sample and sample.events_at_zero,
            "subjects": schema.id,
            "late": sample and sample.n_late,
            "time steps": schema.timing in ("steps", "periods"),
            "smooth time": schema.timing == "events",
        }
        return [feature for feature, is_present in found.items() if is_present]

    def serves(self, *features: str) -> bool:
        """Say whether the model, as it is, can serve some further features."""
        return not support.first_limit(self.family.limits, [*self.features, *features])

    def require(self, *features: str, what: str = "") -> None:
        """Refuse features that the model cannot serve. `what` is the user's word for them."""
        what = what or "".join(features[-1:])
        support.require(self.name, self.family.limits, [*self.features, *features], what)

    @cached_property
    def seems_cut(self) -> bool:
        """Whether the rows lack an id, and yet seem to be pieces of subjects' histories."""
        data = self.data
        if self.schema.id or not (isinstance(data, SurvivalData) and self.sample.enters_late):
            return False
        return seem_to_continue(data.outcomes.surv, data.outcomes.weights, data.outcomes.labels)

    @property
    def mixes_subjects(self) -> bool:
        """Whether a frailty or a cure fraction belongs to subjects that may have several rows."""
        schema = self.schema
        return bool(self.family.mixings and (schema.id or schema.timing)) and not schema.has_groups

    @property
    def has_rows(self) -> bool:
        """Whether the training rows are in memory."""
        return isinstance(self.data, SurvivalData)

    def require_data(self, what: str) -> Rows:
        """Give the training rows, or explain that `what` needs them."""
        if self.data is not None:
            return self.data
        if self.counts is None:
            raise UnsupportedError(
                f"{what} needs the training rows, and a model from from_params has none. Pass new "
                "rows where the call takes them."
            )
        raise UnsupportedError(
            f"{what} needs the training rows, and they are not saved with a result. Pass new "
            "rows where the call takes them; pickle keeps the training rows."
        )

    def rows(self, what: str) -> SurvivalData:
        """Give the training rows in memory, or explain that `what` needs them there."""
        if not isinstance(data := self.require_data(what), SurvivalData):
            raise UnsupportedError(support.IN_MEMORY.format(what=what))
        return data

    @property
    def sample(self) -> Sample:
        """The size of the data."""
        assert self.counts is not None, "Only a model of chosen parameters has none."
        return self.counts

    @property
    def has_unknown_unit(self) -> bool:
        """Whether the training times were plain numbers, to which no duration can be related."""
        return self.counts is not None and not self.counts.is_in_days

    def check_unit(self, times: object, name: str) -> None:
        """Warn of durations that the model cannot relate to its own times."""
        if self.has_unknown_unit and has_durations(times):
            warn_of_days(name)

    @property
    def time_label(self) -> str:
        """The label of a time axis."""
        return time_label(self.schema.response, self.counts is not None and self.counts.is_in_days)

    def has_strata_of(self, other: "Specification") -> bool:
        """Say whether two models of the same outcomes split their rows alike."""
        mine, theirs = self.sample, other.sample
        if mine.strata_checksum is None or theirs.strata_checksum is None:  # An older file.
            return np.array_equal(np.sort(mine.events), np.sort(theirs.events))
        return np.array_equal(np.sort(mine.strata_checksum), np.sort(theirs.strata_checksum))

    @property
    def wording(self) -> Wording:
        """What summaries and plots call things."""
        return self.family.wording_with(self.schema)

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter stands."""
        names = self.family.parameters
        return Layout.of(self.schema, names, len(names) - len(self.family.extras))

    @cached_property
    def names(self) -> pd.Index:
        """The parameters' names."""
        return _index_of(tuple(self.layout.names)).copy()

    @cached_property
    def problem(self) -> Problem:
        """The loss, which all fits of this model share."""
        data = self.require_data("Fitting")
        with serial_blas():
            return self.family.pose(self, Moments.of(data))

    def log_likelihood(self, loss: float) -> float:
        """Turn a value of the loss into the log-likelihood."""
        return float(self.family.log_likelihood(self, np.array(loss)))


def _check_groups(data: SurvivalData) -> None:
    """Refuse weights that differ among the rows that share a frailty."""
    assert data.group_labels is not None
    is_uneven = pd.Series(data.weights).groupby(data.groups).nunique() > 1
    if is_uneven.any():
        labels = data.group_labels[is_uneven.index[is_uneven]]
        raise InputError(
            f"The weights differ within the group {listed(labels)}. "
            "A weight multiplies a whole group's log-likelihood, so give its rows the same one."
        )


@lru_cache(16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))  # With Arrow's strings, this takes as long as a small fit's step.
