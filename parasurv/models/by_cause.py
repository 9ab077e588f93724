"""Make an ordinary model for each cause of one response."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from parasurv.core.family import Specification
from parasurv.data.causes import Causes, Label, own_note
from parasurv.data.columns import comes_from
from parasurv.data.continuing import go_on_after_events
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.surv import Surv, as_surv
from parasurv.formula.encoder import Formula
from parasurv.formula.reading import read_formula
from parasurv.models.base import SurvivalModel
from parasurv.models.options import ModelOptions
from parasurv.runtime.errors import InputError, UnsupportedError, concerning, warn

Entry = tuple[type[SurvivalModel], dict[str, Any]]
_MOST_CAUSES = 50


def _entry(given: object, shared: dict[str, Any]) -> Entry:
    """Read a class, or a pair of a class and its own options."""
    cls, options = given if isinstance(given, tuple | list) and len(given) == 2 else (given, {})
    is_model = isinstance(cls, type) and issubclass(cls, SurvivalModel)
    if not (is_model and cast(type[SurvivalModel], cls)._family.causes == "one"):
        raise InputError(
            "model must be a class that models a hazard, such as CoxPH or Weibull, a pair such as "
            f"(RoystonParmar, {{'df': 2}}), or a dict of those by cause, not {given!r}."
        )
    if not isinstance(options, dict):
        raise InputError(f"A pair in model holds a class and a dict of options, not {options!r}.")
    return cast(type[SurvivalModel], cls), shared | options


def _check_shared(model: object, options: dict[str, Any]) -> None:
    """Explain an option for all causes that is misplaced, or that only some classes take."""
    if options.keys() & {"cause", "censored"}:
        raise TypeError(
            "CompetingRisks fits every cause, so cause= goes to predict, and censored= goes in the "
            "response: Surv(time, cause, censored=...)."
        )
    classes = (
        [_entry(entry, {})[0] for entry in model.values()] if isinstance(model, Mapping) else []
    )
    for name in (name for name, value in options.items() if value is not None):
        lacking = [cls for cls in classes if name not in inspect.signature(cls).parameters]
        if 0 < len(lacking) < len(classes):
            raise TypeError(
                f"{name}= would go to every cause, but {lacking[0].__name__} has no such option. "
                f"Give it to the others in pairs, as in (class, {{{name!r}: ...}})."
            )


def _entries(
    model: object, options: dict[str, Any], causes: Causes, counts: list[int]
) -> list[Entry]:
    """Check that each cause has events, and give each its class and options."""
    causes.check_reading()
    if len(counts) > _MOST_CAUSES:
        raise InputError(
            f"There are {len(counts):,} causes. {causes.inventory(counts)} Merge them."
        )
    if not (counts and all(counts)) or (causes.unused and len(counts) > 1):
        raise InputError(
            f"Each cause needs events. {causes.inventory(counts)} List one without events in "
            "censored=, or drop its category."
        )
    if not isinstance(model, Mapping):
        return [_entry(model, options)] * len(counts)
    found = {causes.code_of(key, counts): _entry(entry, options) for key, entry in model.items()}
    if not len(found) == len(model) == len(counts):
        raise InputError(f"model needs one entry for each cause. {causes.inventory(counts)}")
    return [found[code] for code in sorted(found)]


def _check_order(surv: Surv) -> None:
    """Refuse grouped times, under which the causes' likelihoods are not separate."""
    if surv._width is not None and len(surv._by_cause()[0].labels) > 1:
        raise UnsupportedError(
            "CompetingRisks cannot use grouped times: a row that failed from one cause was at risk "
            "of the others for an unknown part of its last period. If the periods are short, leave "
            "out type='grouped', which puts each failure at the end of its period."
        )


def _of_cause(surv: Surv, label: Label) -> Surv:
    causes, codes = surv._by_cause()
    notes = causes.notes()
    if len(causes.labels) > 1:
        notes = [*notes, own_note(causes, label)]
    return surv._with_event(codes == causes.find(label), *notes)


def models_of_arrays(
    model: object, endog: Any, exog: Any, options: dict[str, Any]
) -> tuple[Causes, list[Specification]]:
    """Give the causes, and the model of each."""
    _check_shared(model, options)
    surv = as_surv(endog, causes="several")
    _check_order(surv)
    causes, specs = surv._by_cause()[0], []
    for label, (cls, chosen) in zip(
        causes.labels, _entries(model, options, causes, surv._counts())
    ):
        with concerning(f"Cause {label!r}"):
            specs.append(cls(_of_cause(surv, label), exog, **chosen)._spec)
    return causes, _on_same_rows(specs)


def models_of_formula(
    model: object,
    formula: str,
    data: Any,
    reading: tuple[Any, Any, str, bool],
    id: object,
    options: dict[str, Any],
) -> tuple[Causes, list[Specification]]:
    """Do the same for a formula. `reading` holds the subset, weights, missing and sparse."""
    if comes_from(data, "dask"):
        raise UnsupportedError(
            "CompetingRisks cannot use a Dask frame. Use data.compute(), or fit a parametric "
            "family to each cause, with Surv(time, cause == ...)."
        )
    _check_shared(model, options)
    readings: dict[str, tuple[SurvivalData, Schema]] = {}

    def read(
        cls: type[SurvivalModel], given: dict[str, Any]
    ) -> tuple[ModelOptions, SurvivalData, Schema]:
        given = dict(given)
        further = [given.pop(name, None) for name in ("ancillary", "cure", "frailty")]
        asked = cls._model_options(given, *further)
        baseline = not cls._family.has_intercept
        if (key := repr((baseline, asked.ancillary))) not in readings:  # Causes share their design.
            readings[key] = read_formula(
                formula, data, *reading, asked.ancillary, id=id, baseline=baseline, causes="several"
            )
        return asked, *readings[key]

    first = next(iter(model.values()), model) if isinstance(model, Mapping) else model
    rows = read(*_entry(first, options))[1]
    _check_order(rows.surv)
    causes, specs = rows.surv._by_cause()[0], []
    entries = _entries(model, options, causes, rows.surv._counts(rows.weights))
    for label, entry in zip(causes.labels, entries):
        asked, given, schema = read(*entry)
        encoder = schema.encoder
        assert isinstance(encoder, Formula) and encoder.response is not None
        encoder = replace(encoder, response=replace(encoder.response, cause=label))
        schema = replace(schema, encoder=encoder)
        with concerning(f"Cause {label!r}"):
            specs.append(asked.on(replace(given, surv=_of_cause(given.surv, label)), schema))
    return causes, _on_same_rows(specs)


def _on_same_rows(specs: list[Specification]) -> list[Specification]:
    first, *others = (spec.rows("Fitting") for spec in specs)
    for rows in others:
        if not all(
            np.array_equal(getattr(rows, part), getattr(first, part))
            for part in ("positions", "weights", "strata", "groups")
        ):
            raise InputError(
                "The causes' models must have the same rows, weights, strata and groups, but their "
                "own options make them differ. Drop incomplete rows first, and share those options."
            )
    events = np.sum([rows.surv.event for rows in (first, *others)], axis=0)
    if others and go_on_after_events(replace(first, surv=first.surv._with_event(events)).outcomes):
        seem = "" if specs[0].schema.id else "seem to "
        remedy = "" if specs[0].schema.id else " Name the subjects with id= to be sure."
        warn(
            f"Some subjects {seem}go on after an event, so the causes do not compete for a first "
            "one: the hazards pool all later rows with the first, and the incidences treat every "
            f"event as final. Keep each subject's rows up to its first event.{remedy}"
        )
    return specs
