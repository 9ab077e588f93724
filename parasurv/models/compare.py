"""Fit several models at once."""

import itertools
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.fitting.folds import make_splits
from parasurv.models.base import SurvivalModel
from parasurv.models.competing import CompetingRisks
from parasurv.results.comparison import Comparison
from parasurv.results.crossval import CVResults
from parasurv.runtime.errors import InputError, UnsupportedError

_Entry = tuple[type[SurvivalModel], dict[str, Any]]


def compare(
    models: Any,
    formula: str | list[str],
    data: Any,
    *,
    cv: dict[str, Any] | None = None,
    **model_options: Any,
) -> Comparison:
    """Fit several model classes, or several formulas, at once.

    Parameters
    ----------
    models : list
        Model classes. An entry may be a ``(class, options)`` pair, such as
        ``(RoystonParmar, {"df": 4})``.
    formula : str or list of str
        One formula for all, one for each class, or several for one class.
    data : DataFrame
        As for `from_formula`.
    cv : dict, optional
        Options of `fit_cv`. Each model is then penalised and tuned, on the same folds.
    **model_options
        Passed to every `from_formula`.

    Returns
    -------
    Comparison
    """
    if not (cv is None or isinstance(cv, dict)):
        raise InputError(
            f"cv must be a dict of fit_cv's options, such as {{'folds': 5}}, not {cv!r}."
        )
    built, names, texts = [], [], []
    for (cls, options), text in _match(_read_entries(models), formula):
        built.append(cls.from_formula(text, data, **(model_options | options)))
        names.append(_name(cls, options))
        texts.append(text)
    fits = [model.fit() for model in built] if cv is None else _tune_together(built, cv)
    responses = [model.endog_names for model in built]
    return Comparison(dict(zip(_distinct(names, responses, texts), fits)))


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], dict)


def _read_entries(models: Any) -> list[_Entry]:
    """Give each model class with its own options."""
    if isinstance(models, str) or not np.iterable(models) or _is_pair(models):
        models = [models]
    entries: list[_Entry] = []
    for entry in models:
        cls, options = entry if _is_pair(entry) else (entry, {})
        if cls is CompetingRisks:
            raise UnsupportedError(
                "compare takes models of one event. The causes' likelihoods are separate, so "
                "compare the families for each, with Surv(time, cause == ...), and give the best "
                "to CompetingRisks as a dict."
            )
        if not (isinstance(cls, type) and issubclass(cls, SurvivalModel)):
            raise InputError(
                "models must hold model classes, such as Weibull, or pairs such as "
                f"(RoystonParmar, {{'df': 4}}), not {entry!r}."
            )
        entries.append((cls, options))
    return entries


def _match(entries: list[_Entry], formula: str | list[str]) -> list[tuple[_Entry, str]]:
    """Give each model its formula. A single one of either serves all of the other."""
    formulas = [formula] if isinstance(formula, str) else list(formula)
    if entries and formulas:
        if len(entries) == len(formulas):
            return list(zip(entries, formulas))
        if len(entries) == 1 or len(formulas) == 1:
            return list(itertools.product(entries, formulas))
    raise InputError(
        f"There are {len(entries)} models and {len(formulas)} formulas. Give one formula, one "
        "for each model, or one model."
    )


def _name(cls: type, options: dict[str, Any]) -> str:
    if not options:
        return cls.__name__
    spelled = [
        f"{name}={value}" if np.size(value) < 9 else f"{name}=..."
        for name, value in options.items()
    ]
    return f"{cls.__name__}({', '.join(spelled)})"


def _distinct(names: list[str], responses: list[str], formulas: list[str]) -> list[str]:
    """Tell equal names apart by the outcome, or else the formula, or else a number."""
    for details in (responses, formulas):
        longer = [f"{n}: {d}" if names.count(n) > 1 else n for n, d in zip(names, details)]
        if len(set(longer)) == len(longer):
            return longer
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} ({seen[name]})" if names.count(name) > 1 else name)
    return numbered


def _tune_together(models: list[SurvivalModel], cv: dict[str, Any]) -> list[CVResults]:
    """Cut the folds once for each set of rows, since a splitter or generator may not repeat."""
    seed = cv.get("rng", 0)
    if not isinstance(seed, int):
        seed = int(np.random.default_rng(seed).integers(2**63))
    folds = cv.get("folds", 10)
    groups = cv.get("groups")
    repeats = cv.get("repeats", 1)
    splits: dict[bytes, Any] = {}
    fits = {}
    if not models[0]._spec.has_rows:
        # Dask's folds may go by the rows' values, so all must read the same columns.
        parts: list[Any] = [model._spec.data for model in models]
        columns = frozenset().union(*(data.columns for data in parts))
        for model, data in zip(models, parts):
            model._spec = replace(model._spec, data=replace(data, columns=columns))
    # Models with clusters cut first, so that the shared folds keep their subjects together.
    schemas = [model._spec.schema for model in models]
    for k in np.argsort(
        [not (s.has_clusters or s.has_groups or s.id) for s in schemas], kind="stable"
    ):
        options: dict[str, Any] = cv | {"rng": seed}
        spec = models[k]._spec
        if isinstance(spec.data, SurvivalData):
            key = spec.data.positions.tobytes() + str(spec.sample.checksum).encode()
            if key not in splits:
                splits[key] = make_splits(spec, folds, groups, repeats, seed)
            options["folds"] = splits[key]
        fits[k] = models[k].fit_cv(**options)
    return [fits[k] for k in range(len(models))]
