"""Tune several models on the same folds."""

from dataclasses import replace
from typing import Any

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.models.base import SurvivalModel
from parasurv.tuning.folds import make_splits
from parasurv.tuning.results import CVResults


def tune_together(models: list[SurvivalModel], cv: dict[str, Any]) -> list[CVResults]:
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
    for k in np.argsort([not (s.has_clusters or s.has_groups) for s in schemas], kind="stable"):
        options: dict[str, Any] = cv | {"rng": seed}
        spec = models[k]._spec
        if isinstance(spec.data, SurvivalData):
            key = spec.data.positions.tobytes() + str(spec.sample.checksum).encode()
            if key not in splits:
                splits[key] = make_splits(spec, folds, groups, repeats, seed)
            options["folds"] = splits[key]
        fits[k] = models[k].fit_cv(**options)
    return [fits[k] for k in range(len(models))]
