"""Rows in which some variables are set to chosen values."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.core.family import Specification
from parasurv.data.columns import as_numbers
from parasurv.data.dataset import Inputs, NewRows, Schema
from parasurv.data.matrices import dense_column
from parasurv.formula.encoder import Formula, rows_of, variables_of
from parasurv.runtime.errors import InputError, listed, nearest


def check_variable(schema: Schema, name: object, argument: str) -> None:
    """Refuse a name on which no prediction depends."""
    if name not in (known := variables_of(schema)):
        raise InputError(
            f"{argument} names {name!r}, which is not a variable of the model."
            f"{nearest(name, known)} Its variables are: {listed(known, 12) or 'none'}."
        )


def counted_rows(spec: Specification, what: str) -> NewRows:
    """Give the training rows that have weight. Rows that only go on as they were are joined."""
    data = spec.rows(what).uncut.counted()
    rows = rows_of(spec.schema, data)
    if (subjects := data.subjects) is None:
        return rows
    is_new = subjects.is_first
    for name in variables_of(spec.schema):
        is_new |= subjects.changes(values_of(spec.schema, rows, name))
    is_new, order = is_new[subjects.order], subjects.order
    weights = np.add.reduceat(data.shares[order], np.flatnonzero(is_new)).round(12)
    return replace(rows.at(order[is_new], with_frame=True), weights=weights)


def values_of(schema: Schema, rows: NewRows, name: str) -> pd.Series:
    """Give a variable's values in the complete rows."""
    if isinstance(schema.encoder, Formula) and rows.frame is not None:
        return rows.frame[name].iloc[np.flatnonzero(rows.complete)]
    if name in schema.names:
        return pd.Series(dense_column(rows.exog, schema.names.index(name)), name=name)
    assert rows.ancillary is not None
    return pd.Series(
        rows.ancillary[:, [column.name for column in schema.ancillary].index(name)], name=name
    )


def repeated(rows: NewRows, schema: Schema, count: int) -> NewRows:
    """Give so many copies of the first complete row."""
    first, frame = np.zeros(count, int), rows.frame
    if isinstance(schema.encoder, Formula) and frame is not None:
        frame = frame[variables_of(schema)].iloc[first + rows.complete.argmax()]
        return schema.encode(Inputs(frame.reset_index(drop=True)))
    strata, ancillary = (
        None if part is None else part[first] for part in (rows.strata, rows.ancillary)
    )
    parts = rows.exog[first], rows.offset[first], strata
    return NewRows(pd.RangeIndex(count), first == 0, *parts, ancillary=ancillary)


def with_values(schema: Schema, rows: NewRows, values: Mapping[str, object]) -> NewRows:
    """Set each named variable to one value, or to one for each row."""
    if isinstance(schema.encoder, Formula) and rows.frame is not None:
        frame = rows.frame[variables_of(schema)].copy()
        for name, value in values.items():
            dtype, frame[name] = frame[name].dtype, value
            if isinstance(dtype, pd.CategoricalDtype) and frame[name].isin(dtype.categories).all():
                frame[name] = frame[name].astype(dtype)
        found = schema.encode(Inputs(frame))
        if rows.weights is not None and found.complete.all():
            found = replace(found, weights=rows.weights)
        if rows.frailty is None:
            return found
        frailty = np.ones(len(frame))
        frailty[rows.complete] = rows.frailty
        return replace(found, frailty=frailty[found.complete])
    exog = rows.exog
    ancillary = None if rows.ancillary is None else rows.ancillary.copy()
    exog = exog.tolil() if scipy.sparse.issparse(exog) else np.array(exog, float)
    for name, value in values.items():
        column = np.zeros(exog.shape[0]) + as_numbers(pd.Series(value), name)
        if (
            ancillary is not None
        ):  # Arrays do not say which columns are one variable, but values do.
            before = values_of(schema, rows, name).to_numpy()[:, None]
            ancillary[:, (rows.ancillary == before).all(axis=0)] = column[:, None]
        if name in schema.names:
            exog[:, [schema.names.index(name)]] = column[:, None]
    return replace(
        rows, exog=exog if isinstance(exog, np.ndarray) else exog.tocsc(), ancillary=ancillary
    )
