"""The response, the array constructor and the bundled data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import simulated

from parasurv import CoxPH, Surv, Weibull, datasets
from parasurv.data.surv import as_surv

NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    "event",
    [
        [1, 0, 1],
        [2, 1, 2],
        [1.0, 0.0, 1.0],
        [True, False, True],
        ["TRUE", "false", " True"],
        ["Yes", "NO", "yes"],
        pd.Categorical(["yes", "no", "yes"]),
        pd.array([True, False, True], "boolean"),
        np.array([[1], [0], [1]], np.uint8),
    ],
)
def test_event_codings(event):
    assert_array_equal(Surv([3, 1, 2], event).event, [1, 0, 1])


def test_forms():
    assert_array_equal(Surv([3, 1]).event, [1, 1])
    entry = Surv([0, 1], [3, 2], [1, 0])
    assert_array_equal([entry.start, entry.stop, entry.event], [[0, 1], [3, 2], [1, 0]])
    left = Surv([3, 2], [1, 0], type="left")
    assert_array_equal([left.stop, left.upper], [[3, 0], [3, 2]])
    both = Surv([1, NAN, 0, 2, 2, 3, NAN], [2, 4, 4, NAN, INF, 3, NAN], type="interval2")
    assert_array_equal(both.stop[:-1], [1, 0, 0, 2, 2, 3])
    assert_array_equal(both.upper[:-1], [2, 4, 4, INF, INF, 3])
    assert_array_equal(both.event, [1, 1, 1, 0, 0, 1, NAN])


def test_the_summary_says_when_one_and_two_were_read():
    lung = datasets.load("lung")
    result = Weibull.from_formula("Surv(time, status) ~ age", lung).fit()
    assert result.n_events == 165
    assert "1/2" in str(result.summary())


def test_ones_left_of_a_one_two_coding_are_censored():
    lung = datasets.load("lung")
    with pytest.raises(ValueError, match="no events"):
        Weibull.from_formula("Surv(time, status) ~ age", lung, subset=lung.status == 1)


@pytest.fixture(scope="module")
def frame():
    """Its labels are 0 to n - 1 out of order, so that a wrong match by label would succeed."""
    return simulated(100).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def expected(frame):
    return Weibull.from_formula("Surv(time, event) ~ x0 + x1 + offset(o)", frame, weights="w").fit()


@pytest.mark.parametrize("bare", range(32))
def test_any_mix_of_arrays_and_series_keeps_rows_together(frame, expected, bare):
    parts = [frame.time, frame.event, frame[["x0", "x1"]], frame.w, frame.o]
    time, event, x, w, o = (p.to_numpy() if bare >> j & 1 else p for j, p in enumerate(parts))
    result = Weibull(Surv(time, event), x, weights=w, offset=o).fit()
    assert_allclose(result.params, expected.params)
    assert_allclose(result.predict(x, offset=o), expected.predict(frame))
    local = Weibull.from_formula("Surv(time, event) ~ x + offset(o)", weights=w)
    assert_allclose(local.fit().params, expected.params)


def test_series_go_by_position_beside_data_without_labels(frame, expected):
    columns = {name: column.to_numpy() for name, column in frame.items()}
    text, robust = "Surv(time, event) ~ x0 + x1 + offset(o)", {"cov_type": "cluster"}
    model = Weibull.from_formula(text, columns, weights=frame.w, subset=frame.x2 > -1)
    known = Weibull.from_formula(text, frame[frame.x2 > -1], weights="w")
    assert_allclose(
        model.fit(**robust, cov_kwds={"groups": frame.id}).bse,
        known.fit(**robust, cov_kwds={"groups": "id"}).bse,
    )
    cox = CoxPH(Surv(columns["time"], columns["event"]), columns["x0"], strata=frame.g)
    stratified = CoxPH.from_formula("Surv(time, event) ~ x0 + strata(g)", frame)
    assert_allclose(cox.fit().params, stratified.fit().params)


def test_labelled_inputs_are_matched_by_label(frame, expected):
    tidy = frame.sort_index()
    x = frame[["x0", "x1"]]
    model = Weibull(Surv(tidy.time, frame.event), x, weights=tidy.w, offset=tidy.o[::-1])
    assert_allclose(model.fit().params, expected.params)
    local = Weibull.from_formula("Surv(time, event) ~ x + offset(o)", tidy, weights=frame.w)
    assert_allclose(local.fit().params, expected.params)


def test_the_intercept(frame):
    y, x = Surv(frame.time, frame.event), frame[["x0", "x1"]]
    added = Weibull(y, x).fit().params
    own = Weibull(y, x.assign(const=1.0)).fit().params
    assert list(own.index) == ["x0", "x1", "const", "log(shape)"]
    assert_allclose(own[["const", "x0", "x1", "log(shape)"]], added)
    without = Weibull.from_formula("Surv(time, event) ~ 0 + x0 + x1", frame).fit().params
    pd.testing.assert_series_equal(Weibull(y, x, add_intercept=False).fit().params, without)
    assert list(Weibull(y).fit().params.index) == ["Intercept", "log(shape)"]


def test_a_structured_array(frame):
    y = np.array(list(zip(frame.event, frame.time)), [("dead", bool), ("days", float)])
    expected = Weibull(Surv(frame.time, frame.event), frame.x0).fit().params
    assert_allclose(Weibull(y, frame.x0).fit().params, expected)


def test_arrays_drop_missing_rows_only_when_asked(frame):
    y, x = Surv(frame.time, frame.event), frame[["x0"]].mask(frame.x1 > 1)
    with pytest.raises(ValueError, match="'x0' is missing in .*missing='drop'"):
        Weibull(y, x)
    kept = frame[frame.x1 <= 1]
    assert_allclose(
        Weibull(y, x, weights=frame.w, missing="drop").fit().params,
        Weibull(Surv(kept.time, kept.event), kept.x0, weights=kept.w).fit().params,
    )


@pytest.mark.parametrize(
    ("name", "response", "rows", "events"),
    [
        ("lung", "time, status", 228, 165),
        ("veteran", "time, status", 137, 128),
        ("heart", "start, stop, event", 172, 75),
        ("colon", "time, event", 929, 452),
        ("rossi", "week, arrest", 432, 114),
    ],
)
def test_bundled_data(name, response, rows, events):
    data = datasets.load(name)
    result = Weibull.from_formula(f"Surv({response}) ~ 1", data).fit()
    assert (result.nobs, result.n_events) == (rows, events)
    assert "licence" in data.attrs["credit"]
    assert all(isinstance(t, pd.CategoricalDtype) or t.kind in "if" for t in data.dtypes)


def test_an_unknown_data_set_lists_the_known():
    with pytest.raises(ValueError, match="'lung', 'veteran'"):
        datasets.load("lungs")


@pytest.mark.parametrize(
    "surv",
    [
        Surv([1, 2, 3], [1, 0, None]),
        Surv([0, 1, None], [1, 2, 3], [1, 0, 1]),
        Surv([1, 2, 3], [1, 0, None], type="left"),
        Surv([1, None, 2, 2, None], [3, 1, None, 2, None], type="interval2"),
    ],
)
def test_an_array_of_records_reads_back(surv):
    back = as_surv(np.asarray(surv))
    np.testing.assert_array_equal(back.event, surv.event)
    for name in ("start", "stop", "upper"):
        np.testing.assert_array_equal(getattr(back[:-1], name), getattr(surv[:-1], name))
    with pytest.raises(ValueError, match="not one number a row"):
        np.asarray(surv, float)
