"""Condition rows on known frailties, or draw those that their groups share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.columns import aligned, as_numbers
from parasurv.data.dataset import NewRows
from parasurv.formula.encoder import Formula
from parasurv.prediction.hazard import Hazard
from parasurv.runtime.errors import InputError, at_rows, listed
from parasurv.runtime.types import Array


def with_frailty(spec: Specification, rows: NewRows, frailty: Any, is_training: bool) -> NewRows:
    """Give the rows at a frailty: a number, a vector, or a result's `frailties` by group."""
    if not spec.family.frailty:
        raise InputError("The model has no frailty to condition on. Leave out frailty=.")
    is_posterior = isinstance(frailty, pd.Series) and frailty.name == "frailty"
    if (
        (spec.schema.has_groups or spec.schema.id)
        and is_posterior
        and frailty.index.name not in (None, rows.index.name)
    ):
        frailty = _by_group(frailty, _labels(spec, rows, is_training), rows.complete)
    given = frailty if np.ndim(frailty) else [frailty] * len(rows.index)
    values = as_numbers(aligned(given, rows.index, "frailty", rows.has_labels), "frailty")
    if (faulty := ~((values > 0) & (values < np.inf)) & rows.complete).any():
        raise InputError(
            f"frailty must be a finite number above 0, unlike in {at_rows(faulty, rows.index)}. "
            "The average is 1, so use that for a new group, or leave frailty out for the "
            "population."
        )
    return replace(rows, frailty=values[rows.complete])


def _by_group(frailties: pd.Series, labels: pd.Series | None, complete: Array) -> Array:
    if labels is None:
        raise InputError(
            "frailty has a value for each group, but exog does not say which group a row is in. "
            "Add that column, or pass frailties[labels].to_numpy()."
        )
    if frailties.index.inferred_type == "string":  # A file may hold only the labels' texts.
        labels = labels.map(str, na_action="ignore")
    values = frailties[~frailties.index.duplicated()].reindex(labels).to_numpy()
    if (is_new := np.isnan(values) & complete).any():
        raise InputError(
            f"frailty has no value for the group {listed(labels[is_new].unique())}. Leave "
            "frailty out for such rows, which then get the population's curve."
        )
    return values


def _labels(spec: Specification, rows: NewRows, is_training: bool) -> pd.Series | None:
    """Give each row's group under the model's frailty(g), or else its subject, if that is known."""
    if is_training:
        data = spec.rows("Finding the groups").uncut
        if data.group_labels is not None:
            return data.group_labels[data.groups].to_series()
        return data.subjects and data.subjects.labels[data.subjects.codes].to_series()
    if not isinstance(encoder := spec.schema.encoder, Formula) or rows.frame is None:
        return None
    if encoder.groups is None and spec.schema.id in rows.frame:
        return rows.frame[spec.schema.id]
    return encoder.groups_in(rows.frame)


def groups_of(
    spec: Specification, rows: NewRows, is_training: bool, shared: object
) -> Array | None:
    """Number the rows that share a frailty, if any are known to. One without a label is alone."""
    is_chosen = spec.counts is None and spec.family.frailty and not spec.family.cure
    if shared is None:
        labels = _labels(spec, rows, is_training) if spec.schema.has_groups else None
    elif spec.schema.has_groups or is_chosen:
        labels = aligned(shared, rows.index, "shared", rows.has_labels)
    else:
        raise InputError("The model has no shared frailty. Leave out shared=.")
    if labels is None:
        return None
    codes = pd.factorize(labels)[0]
    return np.where(codes < 0, len(codes) + np.arange(len(codes)), codes)


def shared_draws(hazard: Hazard, groups: Array, nsim: int, rng: np.random.Generator) -> Array:
    """Draw lifetimes with one frailty for each group, among those that fit its time survived."""
    estimate, rows, frailty = hazard.estimate, hazard.rows, hazard.estimate.spec.family.frailty
    groups = groups if hazard.history is None else groups[hazard.history.firsts]
    codes = np.unique(groups, return_inverse=True)[1]
    assert frailty is not None
    values = estimate.params[estimate.spec.places_of(frailty.names)]
    hazards = rng.standard_exponential((nsim, len(codes)))
    if not np.isneginf(values).all():
        sums = np.tile(np.bincount(codes, hazard.gathered), (nsim, 1))
        with np.errstate(divide="ignore", over="ignore"):
            hazards /= frailty.draw(rng, sums, values)[:, codes]
    unit = replace(hazard, rows=replace(rows, frailty=np.ones(len(rows.offset))))
    return unit.lifetimes._apply("inverse", hazards)
