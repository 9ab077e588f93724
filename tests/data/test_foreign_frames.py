"""Frames and columns of Polars and Arrow answer as those of pandas do."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from support import simulated

import parasurv as ps
from parasurv import Weibull
from parasurv.data import foreign

DATA = simulated(120)[["time", "event", "x0", "x1", "g", "id", "w"]]
SURV = ps.Surv(DATA.time, DATA.event)
FORMULA = "Surv(time, event) ~ x0"


def arrow_backed(frame):
    return pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)


FRAMES = {
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "table": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "arrow in pandas": arrow_backed,
    "dict of polars": lambda d: pl.from_pandas(d).to_dict(),
    "dict of arrow": lambda d: {name: pa.array(column) for name, column in d.items()},
}


def with_awkward_columns(kind):
    frame = pl.from_pandas(DATA).with_columns(
        struct=pl.struct("x0", "g"),
        array=pl.concat_list("x0", "x1").list.to_array(2),
        hashed=pl.when(pl.col("x0") > 0).then(pl.col("id").hash()),
        far=pl.lit(2**30).cast(pl.Date),
    )
    if kind == "polars":
        things = pl.Series([object] * 120, dtype=pl.Object)
        return frame.with_columns(long=pl.col("id").cast(pl.Int128), things=things)
    union = pa.UnionArray.from_sparse(pa.array([0] * 120, pa.int8()), [pa.array(DATA.x0)])
    table = frame.to_arrow().append_column("union", union)
    return table if kind == "table" else table.to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("kind", ["table", "batch", "arrow in pandas", "dict of arrow"])
def test_ordered_categories_keep_their_order(kind):
    data = DATA.assign(g=pd.Categorical(DATA.g, ["c", "b", "a"], ordered=True).copy())
    data.loc[3, "g"] = None
    formula = "Surv(time, event) ~ g + x0:I(g > 'b')"
    expected = Weibull.from_formula(formula, data).fit()
    result = Weibull.from_formula(formula, FRAMES[kind](data)).fit()
    assert_series_equal(result.params, expected.params)
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.get_margeff().margeff, expected.get_margeff().margeff)


@pytest.mark.parametrize("kind", FRAMES)
def test_time_zones_survive(kind):
    hours = pd.to_timedelta(DATA.id % 24, "h")
    data = FRAMES[kind](DATA.assign(when=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + hours))
    model = Weibull.from_formula("Surv(time, event) ~ I(when.dt.hour)", data)
    assert_allclose(model.exog[:, 0], DATA.id % 24)


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda values: pa.chunked_array([values])])
def test_booleans_are_a_mask(column):
    mask = column([None, *(DATA.x1[1:] > 0).tolist()])
    model = Weibull.from_formula(FORMULA, pl.from_pandas(DATA), subset=mask)
    assert_allclose(model.exog[:, 0], DATA.x0[1:][DATA.x1[1:] > 0])


@pytest.mark.parametrize("kind", ["polars", "table"])
def test_unused_columns_are_not_converted(kind, monkeypatch):
    data = with_awkward_columns(kind)
    seen = []
    for name in ("_from_polars", "_from_arrow"):
        convert = getattr(foreign, name)
        monkeypatch.setattr(foreign, name, lambda c, f=convert: seen.append(f(c)) or seen[-1])
    result = Weibull.from_formula(FORMULA, data, subset=DATA.x1 > 0, weights=np.ones(120)).fit()
    assert len(seen) == 3
    result.predict(data)
    assert len(seen) == 4
    of_arrays = Weibull(SURV, DATA[["x1", "x0"]]).fit()
    assert_allclose(of_arrays.predict(data), of_arrays.predict(DATA))
    assert len(seen) == 6


@pytest.mark.parametrize("kind", ["polars", "table", "arrow in pandas"])
def test_unused_columns_can_be_asked_for_later(kind):
    def answers(model):
        result = model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
        cv = model.fit_cv(folds="g", alphas=[0.1], scoring=lambda fit, surv, rows: rows.x1.mean())
        return np.r_[result.bse, result.predict(None, "median", given="w"), cv.scores["mean"]]

    model = Weibull.from_formula(FORMULA, with_awkward_columns(kind))
    expected = answers(Weibull.from_formula(FORMULA, DATA))
    assert_allclose(answers(pickle.loads(pickle.dumps(model))), expected)
    assert_allclose(answers(model), expected)


def test_a_pickle_remembers_that_rows_had_no_labels():
    model = pickle.loads(pickle.dumps(Weibull.from_formula(FORMULA, pl.from_pandas(DATA))))
    groups = DATA.id.sample(frac=1, random_state=0)
    fits = [model.fit(cov_type="cluster", cov_kwds={"groups": g}) for g in (groups, groups.array)]
    assert_series_equal(fits[0].bse, fits[1].bse)


def test_a_table_keeps_its_names_and_its_index():
    data = DATA.set_axis(pd.Index(np.arange(120) ** 2, name="row"))[["time", "event", "x1", "x0"]]
    table = pa.Table.from_pandas(data)
    result = Weibull.from_formula("Surv(time, event) ~ .", table).fit()
    assert_series_equal(result.predict(table), result.predict(data))
    assert_series_equal(Weibull(SURV, table.select(["x1", "x0"])).fit().params, result.params)
