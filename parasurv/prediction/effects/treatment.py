"""The two values of a treatment that are compared, and whether the data can compare them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.columns import as_frame
from parasurv.data.dataset import NewRows
from parasurv.data.foreign import is_foreign_frame
from parasurv.data.matrices import dense
from parasurv.formula.chunk import columns_in
from parasurv.formula.encoder import Formula, rows_of, variables_of
from parasurv.inference.fit import Inference
from parasurv.inference.propensity import Propensity
from parasurv.prediction.request import Request
from parasurv.prediction.settings import check_variable, values_of, with_values
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array

# The check of overlap reads at most so many rows, columns and strata, for a few arms.
_ROWS, _COLUMNS, _STRATA, _ARMS = 20_000, 300, 50, 10


@dataclass(frozen=True)
class Treatment:
    """A variable with its two values. `place` is that of the first hazard that reads it."""

    name: str
    control: object
    treated: object
    place: int

    @classmethod
    def of(cls, fits: list[Inference], name: str, values: object, exog: object) -> "Treatment":
        """Check the values, or find them in the training rows, or else in `exog`."""
        specs = [fit.estimate.spec for fit in fits]
        place = next((k for k, spec in enumerate(specs) if name in variables_of(spec.schema)), 0)
        check_variable((spec := specs[place]).schema, name, "treatment")
        seen = _seen(spec, name, exog)
        if spec.has_rows and len(seen) == 1:
            raise InputError(
                f"{name!r} is {listed(seen)} in all training rows, so they show no effect of it. "
                "Fit data that has both arms."
            )
        if values is None:
            if len(seen) != 2:
                known = f"has the values {listed(seen)}" if len(seen) > 2 else "has unknown values"
                raise InputError(f"{name!r} {known}. Pass values=(control, treated).")
            control, treated = seen[::-1] if _is_reference(spec, name, seen[1]) else seen
            return cls(name, control, treated, place)
        pair = list(values) if isinstance(values, list | tuple | np.ndarray | pd.Series) else []
        is_pair = len(pair) == 2 and all(pd.api.types.is_scalar(v) and pd.notna(v) for v in pair)
        if not is_pair or pair[0] == pair[1]:
            raise InputError(
                f"values must be two different values of {name!r}, as (control, treated), not "
                f"{values!r}."
            )
        if spec.has_rows:
            _check_range(name, pair, seen)
        return cls(name, pair[0], pair[1], place)

    def completed(self, exog: object) -> object:
        """Add the variable to new rows that lack it, since it is set anyway."""
        if is_foreign_frame(exog):
            exog = as_frame(exog, "exog")
        if isinstance(exog, pd.DataFrame) and self.name not in exog:
            return exog.assign(**{self.name: self.control})
        if isinstance(exog, Mapping) and self.name not in exog:
            sizes = [len(column) for column in exog.values() if np.ndim(column)]
            return {**exog, self.name: [self.control] * sizes[0] if sizes else self.control}
        return exog

    def received(self, request: Request) -> tuple[Array, Array]:
        """Mark the subjects that were controls in all their rows, and those treated in any."""
        hazard = request.with_frames().hazards[self.place]
        rows, history = hazard.rows, hazard.history
        values = values_of(hazard.estimate.spec.schema, rows, self.name)
        marks = np.zeros((2, len(rows.complete)), bool)
        marks[:, rows.complete] = values.eq(self.control), values.eq(self.treated)
        if history is None:
            return marks[0], marks[1]
        others, treated = (np.bincount(history.subjects, row) for row in (~marks[0], marks[1]))
        return others == 0, treated > 0

    def check_identified(self, fit: Inference, of_treated: bool, checks_overlap: bool) -> None:
        """Refuse a treatment that the fit could not estimate, and warn where it extrapolates."""
        spec = fit.estimate.spec
        if not (spec.has_rows and self.name in variables_of(spec.schema)):
            return
        rows = _some_rows(spec)
        values = values_of(spec.schema, rows, self.name)
        arms = [
            with_values(spec.schema, rows, {self.name: v}) for v in (self.control, self.treated)
        ]
        if not all(arm.complete.all() for arm in arms):
            return  # Predicting will say what is wrong.
        self._check_omitted(fit, arms)
        is_treated = values.eq(self.treated).to_numpy(bool)
        either = is_treated | values.eq(self.control).to_numpy(bool)
        has_arms = values.nunique() <= _ARMS and 0 < is_treated.sum() < either.sum()
        if checks_overlap and has_arms and len(spec.layout.names) <= _COLUMNS:
            weights = np.ones(len(either)) if rows.weights is None else rows.weights
            logit = Propensity.fit(_others(arms)[either], is_treated[either], weights[either])
            self.check_overlap(logit, of_treated, 0.1, "rests on the model's extrapolation")

    def _check_omitted(self, fit: Inference, arms: list[NewRows]) -> None:
        control, treated = arms
        is_moved = np.ravel(abs(treated.exog - control.exog).sum(axis=0)) > 0
        moved = {fit.estimate.spec.schema.names[j] for j in np.flatnonzero(is_moved)}
        if omitted := [name for name in fit.omitted_names if name in moved]:
            fault = (
                f"{listed(omitted)} was omitted from the fit, since the other columns or the "
                f"strata determine it: there, {self.name!r} has no overlap"
            )
            if len(omitted) == len(moved):
                raise InputError(f"{fault}, and no effect to estimate. Drop what determines it.")
            warn(f"{fault}, and the effect takes that coefficient for 0. Simplify the terms.")

    def check_overlap(self, logit: Propensity, of_treated: bool, most: float, result: str) -> None:
        """Warn if more than the share `most` has hardly a match in the other arm."""
        if (share := logit.share_unmatched(of_treated)) > most:
            warn(
                f"{self.name!r} has poor overlap: {share:.0%} of the "
                f"{'treated' if of_treated else 'subjects'} have covariates that hardly occur in "
                f"one arm, so the effect {result}. Keep to those who could have had either."
            )


def _seen(spec: Specification, name: str, exog: object) -> list[object]:
    """Give the distinct values, in their order."""
    if spec.has_rows or exog is None:
        rows = rows_of(spec.schema, spec.rows("An effect without exog").uncut.counted())
        column = values_of(spec.schema, rows, name)
    elif _has_columns(exog) and name in (frame := as_frame(exog, "exog")):
        column = frame[name]
    else:
        return []
    distinct = column.dropna().drop_duplicates()
    try:
        return distinct.sort_values().tolist()
    except TypeError:  # Such labels as an Enum's have no order.
        return distinct.tolist()


def _has_columns(exog: object) -> bool:
    return isinstance(exog, pd.DataFrame | Mapping) or is_foreign_frame(exog)


def _is_reference(spec: Specification, name: str, value: object) -> bool:
    """Say whether a factor of the variable alone has this value as its reference level."""
    if not isinstance(formula := spec.schema.encoder, Formula):
        return False
    return any(
        columns_in([code], formula.variables) == [name]
        and factor.levels[formula.reference(code)] == value
        and not isinstance(factor.levels[0], bool | np.bool_)
        for code, factor in formula.factors.items()
        if factor.levels
    )


def _check_range(name: str, pair: list[object], seen: list[object]) -> None:
    numbers = np.array([seen[0], seen[-1], *pair])
    if numbers.dtype.kind not in "iuf":
        return
    # A column of float32 holds the user's 0.3 only roughly.
    if not np.allclose(numbers[2:], numbers[2:].clip(*numbers[:2]), rtol=1e-7, atol=0):
        warn(
            f"values={tuple(numbers[2:].tolist())} has no overlap with the data on one side: "
            f"{name!r} goes from {numbers[0]:g} to {numbers[1]:g}. The effect rests on the "
            "model's extrapolation."
        )


def _some_rows(spec: Specification) -> NewRows:
    """Give the training subjects' first rows, or a fixed sample of them."""
    data = spec.rows("An effect").uncut.counted()
    places = np.arange(len(data)) if data.subjects is None else data.subjects.firsts
    if len(places) > _ROWS:
        places = np.random.default_rng(0).choice(places, _ROWS, replace=False)
    return rows_of(spec.schema, data.take(np.sort(places)))


def _others(arms: list[NewRows]) -> Array:
    """Give columns that span what the model knows of the subjects, apart from their treatment."""
    parts = [dense(part) for arm in arms for part in (arm.exog, arm.ancillary) if part is not None]
    if (strata := arms[0].strata) is not None and len(levels := np.unique(strata)) <= _STRATA:
        parts.append(strata[:, None] == levels)
    return np.hstack(parts)
