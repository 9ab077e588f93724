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
from parasurv.formula.chunk import columns_in
from parasurv.formula.encoder import Formula
from parasurv.runtime.errors import InputError, listed, nearest


def variables_of(schema: Schema) -> list[str]:
    """Name the columns that predictions depend on."""
    if not isinstance(formula := schema.encoder, Formula):
        return list(dict.fromkeys([*schema.names, *(column.name for column in schema.ancillary)]))
    codes = [part.code for part in (*formula.factors.values(), *formula.offsets, *formula.strata)]
    return list(dict.fromkeys([*formula.plain_columns, *columns_in(codes, formula.variables)]))


def check_variable(schema: Schema, name: object, argument: str) -> None:
    """Refuse a name on which no prediction depends."""
    if name not in (known := variables_of(schema)):
        raise InputError(
            f"{argument} names {name!r}, which is not a variable of the model."
            f"{nearest(name, known)} Its variables are: {listed(known, 12) or 'none'}."
        )


def training_rows(spec: Specification, what: str) -> NewRows:
    """Give the training rows, with a formula's variables as their frame."""
    data = spec.rows(what)
    if not isinstance(spec.schema.encoder, Formula):
        return NewRows.of(data)
    frame = data.source[variables_of(spec.schema)].iloc[data.positions]
    return replace(NewRows.of(data), frame=frame)


def counted_rows(spec: Specification, what: str) -> NewRows:
    """Give those of the `training_rows` that have weight."""
    data = spec.rows(what)
    return training_rows(replace(spec, data=data.take(np.flatnonzero(data.weights))), what)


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
