"""Series that many subjects share, against the same changes written out for each subject."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import parasurv as ps
from parasurv import episodes

pl = pytest.importorskip("polars")

COLUMNS = {"start": "start", "stop": "stop", "event": "event"}
PEOPLE = pd.DataFrame(
    {"region": ["n", "s", "n"], "hired": [1, 2, 4], "t": [4, 3, 0], "e": [1, 0, 1]}, list("abc")
)
RATES = pd.DataFrame({"region": ["s", "n", "n", "w"], "month": [0, 3, 1, 1], "rate": [7, 6, 5, 9]})
KEYS = {"by": "region", "at": "month", "origin": "hired", "stop": "t", "event": "e"}


def test_each_spell_meets_its_series_on_its_own_clock():
    rows = episodes.merge(PEOPLE, RATES, **KEYS)
    assert rows.drop(columns="hired").to_numpy().tolist() == [
        ["n", 5, 0, 2, 0],
        ["n", 6, 2, 4, 1],
        ["s", 7, 0, 3, 0],
        ["n", 6, 0, 0, 1],
    ]
    assert rows["rate"].dtype == np.int64
    other = episodes.merge(pl.DataFrame(PEOPLE.to_dict("list")), RATES.to_dict("list"), **KEYS)
    assert other.to_dict(as_series=False) == rows.to_dict("list")


@pytest.mark.parametrize("by", [None, "region", ["region", "sex"]], ids=str)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    "unit, grouped, step",
    [("days", False, "MS"), ("months", False, "9D"), ("months", True, "9D"), ("weeks", True, "MS")],
)
def test_a_shared_series_is_a_copy_for_each_subject(by, zone, unit, grouped, step):
    rng, n = np.random.default_rng(0), 40

    def later(dates, most):
        return dates + pd.to_timedelta(rng.integers(0, most, n), "D")

    people = pd.DataFrame({"id": range(n), "region": rng.choice(list("abc"), n), "first": -1.0})
    people = people.assign(sex=rng.integers(0, 2, n), joined=later(pd.Timestamp("2020-01-31"), 400))
    people["seen"] = later(people["joined"] - pd.Timedelta(days=50), 100)
    people["left"] = later(people[["joined", "seen"]].max(axis=1), 500)
    for name in ("joined", "seen", "left"):
        people[name] = people[name].dt.tz_localize(zone)
    clock = {"origin": "joined", "unit": unit, "grouped": grouped}
    spells = episodes.from_dates(people, end="left", entry="seen", until="2022-01-01", **clock)

    keys = [by] if isinstance(by, str) else by or []
    series = pd.DataFrame({"date": pd.date_range("2019-01-01", "2023-01-01", freq=step, tz=zone)})
    if keys:
        series = series.merge(people[keys].drop_duplicates(), how="cross")
    for name in ("rate", "first"):
        series[name] = np.where(rng.random(len(series)) < 0.6, rng.random(len(series)), np.nan)
    series = series.sample(frac=0.9, random_state=0)
    copies = people[["id", *keys]].merge(series, how="inner" if keys else "cross")

    options = {"at": "date", **clock, **COLUMNS}
    expected = episodes.merge(spells, copies.drop(columns=keys), id="id", **options)
    assert len(expected) > 3 * n
    pd.testing.assert_frame_equal(episodes.merge(spells, series, by=by, **options), expected)


@pytest.mark.parametrize("convert", [list, lambda text: pd.PeriodIndex(text, freq="M")])
def test_a_month_means_its_first_moment(convert):
    people = {"hired": ["2024-01-15"], "t": [30], "e": [1]}
    rates = {"month": convert(["2024-01", "2024-02", "2024-03"]), "rate": [1, 2, 3]}
    rows = episodes.merge(people, rates, **KEYS | {"by": None, "unit": "days"})
    assert rows[["rate", "stop"]].to_numpy().tolist() == [[1, 17], [2, 30]]


def test_without_an_origin_the_series_is_on_the_spells_clock():
    rows = episodes.merge(PEOPLE.assign(rate=0), RATES, **KEYS | {"origin": None})
    assert rows["rate"].tolist() == [0, 5, 6, 7, 0]
    assert rows["stop"].tolist() == [1, 3, 4, 3, 0]


def test_the_hour_that_the_clocks_repeat_leaves_no_overlap():
    moments = pd.date_range("2023-11-05", periods=12, freq="30min", tz="America/New_York")
    people = pd.DataFrame({"hired": moments[:1], "t": [1.0], "e": [1]})
    rates = pd.DataFrame({"month": moments, "rate": range(12)})
    rows = episodes.merge(people, rates, **KEYS | {"by": None, "unit": "days"})
    assert rows["rate"].tolist() == [0, 1, *range(4, 12)]
    np.testing.assert_allclose(rows["start"] * 48, range(10))


@pytest.mark.parametrize("grouped", [False, True])
def test_memory_follows_the_result(grouped):
    n, steps = 4000, 500 if grouped else 1
    people = {"hired": np.arange(n) % 90 + 1, "t": np.full(n, 3), "e": np.ones(n, int)}
    rates = {"month": np.arange(50_000) / steps, "rate": np.arange(50_000)}
    tracemalloc.start()
    rows = episodes.merge(people, rates, **KEYS | {"by": None, "grouped": grouped})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(rows) == 3 * n
    assert (rows["rate"] == (rows["hired"] + rows["start"]) * steps).all()
    assert peak < 12e6


@pytest.mark.parametrize(
    "people, rates, options, message",
    [
        (PEOPLE, RATES, {"id": "region"}, "id and by cannot both be given"),
        (PEOPLE, RATES[1:], {}, "no row for region='s', and so no series for row 'b'"),
        (PEOPLE, RATES.assign(month=[3, 3, 1, 1]), {}, "'rate' starts after .* 'b' .* region='s'"),
        (PEOPLE, RATES.assign(month=[0, 1, 1, 1]), {}, r"2 rows \(1, 2\): region='n' at 1\."),
        (PEOPLE, RATES, {"by": None}, "two changes at one moment.* by="),
        (PEOPLE.assign(id=1), RATES.assign(id=1), {"by": None}, "Pass id='id' or by='id'"),
        (PEOPLE.assign(region=["n", None, "n"]), RATES, {}, "'region' is missing in row 'b'"),
        (PEOPLE.assign(hired=[1, None, 2]), RATES, {}, "origin='hired' is missing in row 'b'"),
        (PEOPLE, RATES, {"by": ["region", "sex"]}, "by='sex' is not a column of data"),
        (PEOPLE, RATES.assign(month=RATES["month"] + 202401), {}, "202401, which seem to spell"),
        (PEOPLE.assign(hired="2024-01-01"), RATES, {"unit": "days"}, "'month' must hold dates"),
    ],
)
def test_faulty_series_are_named(people, rates, options, message):
    with pytest.raises(ps.InputError, match=message):
        episodes.merge(people, rates, **KEYS | options)


def test_empty_frames_and_incomplete_rows_pass_through():
    assert episodes.merge(PEOPLE[:0], RATES, **KEYS | {"origin": None}).empty
    rows = episodes.merge(PEOPLE.assign(t=[None, 3, 0]), RATES, **KEYS)
    assert rows["rate"].tolist() == [5, 7, 6]


@pytest.mark.parametrize("at", [[0, 30], "events"], ids=str)
def test_a_subject_whose_time_is_0_stays_one_row(at):
    people = pd.DataFrame({"id": range(4), "t": [0, 0, 30, 60], "e": [1, 0, 1, 1], "x": 0})
    rows = episodes.split(people, at, stop="t", event="e")
    again = episodes.split(rows.drop(columns="episode"), [10], **COLUMNS)
    changes = {"id": [0, 1, 3], "day": [5, 5, 5], "x": [1, 1, 1]}
    own = episodes.merge(again, changes, id="id", at="day", **COLUMNS)
    shared = episodes.merge(own, {"day": [7], "x": [2]}, at="day", **COLUMNS)
    for found in (rows, again, own, shared):
        first = found.loc[found["id"] < 2, ["start", "stop", "event", "episode", "x"]]
        assert first.to_numpy().tolist() == [[0, 0, 1, 0, 0], [0, 0, 0, 0, 0]]
