"""The rows that `episodes` builds, against slow definitions and R, and its refusals."""

import datetime
import itertools

import numpy as np
import pandas as pd
import pytest
from support import read

import parasurv as ps
from parasurv import episodes

pl = pytest.importorskip("polars")

SPELL = {"stop": "time", "event": "status"}
KEYS = {"id": "id", "at": "day", **SPELL}
PEOPLE = pd.DataFrame({"id": [7, 8], "time": [45, 20], "status": [1, 0], "dose": [0, 5]})
DOSES = pd.DataFrame({"id": [7, 7], "day": [30, 10], "dose": [2, 1]})
DATES = pd.DataFrame(
    {
        "born": ["2020-01-01", "2020-02-01", "2020-03-01", "2020-12-01"],
        "seen": ["2019-06-01", "2020-02-11", "2020-03-01", "2020-12-01"],
        "died": ["2020-03-01", None, "2021-01-01", "2020-12-31"],
    },
    index=list("abcd"),
)
WHEN = {"origin": "born", "end": "died", "until": "2020-12-31"}


def spells(rng, n=40):
    entry = rng.integers(0, 4, n) * (rng.random(n) < 0.5)
    columns = {"entry": entry, "time": entry + rng.integers(1, 8, n)}
    return pd.DataFrame({"id": rng.permutation(n), **columns, "status": rng.integers(0, 3, n)})


def pieces(row, cuts):
    ends = [row.entry, *sorted(c for c in set(cuts) if row.entry < c < row.time), row.time]
    return [(a, b, row.status * (b == row.time)) for a, b in itertools.pairwise(ends)]


@pytest.mark.parametrize("seed", range(3))
def test_split_follows_its_definition(seed):
    data = spells(np.random.default_rng(seed))
    for at, cuts in (
        ([6, 2, 2, 0, 3.5], [2, 3.5, 6]),
        ("events", data.time[data.status > 0]),
        (99, []),
    ):
        expected = [
            [row.id, *piece, sum(c <= piece[0] for c in set(cuts))]
            for row in data.itertuples()
            for piece in pieces(row, cuts)
        ]
        assert episodes.split(data, at, start="entry", **SPELL).to_numpy().tolist() == expected


@pytest.mark.parametrize("seed", range(3))
def test_merge_follows_its_definition(seed):
    rng = np.random.default_rng(seed)
    data = spells(rng).assign(a=-1.0, b=-2.0)
    changes = pd.DataFrame({"id": rng.integers(0, 40, 120), "day": rng.integers(-1, 10, 120)})
    changes = changes.drop_duplicates()
    changes[["a", "b"]] = rng.choice([1.0, 2.0, 3.0, np.nan], (len(changes), 2))
    expected = []
    for row in data.itertuples():
        own = changes[changes.id == row.id].dropna(how="all", subset=["a", "b"]).sort_values("day")
        for piece in pieces(row, own.day):
            past = own[own.day <= piece[0]]
            a, b = [row.a, *past.a.dropna()][-1], [row.b, *past.b.dropna()][-1]
            expected.append([row.id, a, b, *piece])
    at_once = episodes.merge(data, changes, start="entry", **KEYS)
    assert at_once.to_numpy().tolist() == expected
    first = episodes.merge(data, changes.drop(columns="b"), start="entry", **KEYS)
    again = {"id": "id", "at": "day", "start": "start", "stop": "stop", "event": "event"}
    pd.testing.assert_frame_equal(
        episodes.merge(first, changes.drop(columns="a"), **again), at_once
    )


def test_effects_that_change_with_time_agree_with_r():
    veteran = read("veteran")
    # coxph(Surv(tstart, time, status) ~ trt + karno + karno:I(episode - 1),
    #       survSplit(Surv(time, status) ~ ., veteran, cut = c(30, 90, 180), episode = "episode"))
    rows = episodes.split(veteran, [30, 90, 180], **SPELL)
    fit = ps.CoxPH.from_formula(
        "Surv(start, stop, event) ~ trt + karno + karno:episode", rows
    ).fit()
    assert (len(rows), fit.llf) == (320, pytest.approx(-476.340303514))
    # coxph(Surv(time, status) ~ karno + tt(karno), veteran, tt = function(x, t, ...) x * log(t))
    rows = episodes.split(veteran, "events", **SPELL)
    fit = ps.CoxPH.from_formula("Surv(start, stop, event) ~ karno + karno:log(stop)", rows).fit()
    assert fit.params.tolist() == pytest.approx([-0.08372263921, 0.01340783701])


def test_a_cut_within_rounding_of_an_end_leaves_no_sliver():
    data = {"entry": [0, 0.3, 0], "time": [0.1 + 0.2, 1, 0.3], "status": [1, 1, 1]}
    for at in (0.3, 0.1 + 0.2, "events"):
        assert episodes.split(data, at, start="entry", **SPELL).episode.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("status", "censored", "expected"),
    [
        ([2, 1], None, [0, 1, 0, 0]),
        (["yes", "no"], None, [0, 1, 0, 0]),
        ([3, 1], None, [0, 3, 0, 1]),
        ([2, 1], 0, [0, 2, 0, 1]),
        (["job", "none"], "none", ["none", "job", "none", "none"]),
        (pd.Categorical(["a", "b"], ["z", "a", "b"]), None, ["z", "a", "z", "b"]),
    ],
)
def test_earlier_pieces_have_no_event(status, censored, expected):
    rows = episodes.split(PEOPLE.assign(status=status), 10, censored=censored, **SPELL)
    assert rows.event.tolist() == expected


def test_an_incomplete_row_stays_whole():
    data = {"time": [45, np.nan, 45], "status": [np.nan, 1, 1]}
    rows = episodes.split(data, 10, **SPELL)
    assert (len(rows), rows.dropna().stop.tolist()) == (4, [10, 45])


def test_pandas_keeps_its_dtypes_and_its_frames():
    others = {
        "small": np.array([1, 2], "int8"),
        "gap": pd.array([2**60 + 1, None], "Int64"),
        "level": pd.Categorical(["x", "y"], ["y", "x"]),
        "flag": [True, False],
        "when": pd.to_datetime(["2020-01-01", None], utc=True),
        "text": pd.array(["a", None], "string"),
    }
    data = PEOPLE.assign(**others).rename_axis("key")
    changes = DOSES.assign(small=[np.nan, 3], level=["y", "x"], flag=[0, 1], text=["b", None])
    before = data.copy(), changes.copy()
    for rows in (episodes.split(data, 10, **SPELL), episodes.merge(data, changes, **KEYS)):
        assert rows.dtypes[list(others)].equals(data.dtypes[list(others)])
        assert (rows.index.name, rows.gap.iloc[0]) == ("key", 2**60 + 1)
        rows.iloc[:, :2] = 0
    assert data.equals(before[0]) and changes.equals(before[1])
    wider = episodes.merge(data, DOSES.assign(small=[0.5, 300], level="z"), **KEYS)
    assert (wider.small.tolist(), wider.level.tolist()) == ([1, 300, 0.5, 2], list("xzzy"))


def test_polars_keeps_its_dtypes():
    data = pl.DataFrame(PEOPLE.to_dict("list")).with_columns(
        pl.col("dose").cast(pl.UInt8),
        level=pl.Series(["x", "y"], dtype=pl.Enum(["y", "x"])),
        nested=pl.Series([[1], None]),
        born=datetime.date(2020, 1, 1),
    )
    changes = DOSES.assign(level=["y", None])
    kept = data.drop("time", "status").schema
    for later in (changes, pl.from_pandas(changes)):
        rows = episodes.merge(data.lazy(), later, **KEYS)
        assert rows.select(kept.names()).schema == kept
        assert rows["dose"].to_list() == [0, 1, 2, 5]
        assert rows["level"].to_list() == list("xxyy")
    assert episodes.merge(data, DOSES.assign(dose=-0.5), **KEYS)["dose"][1] == -0.5
    assert episodes.merge(PEOPLE, pl.from_pandas(DOSES), **KEYS).dose.tolist() == [0, 1, 2, 5]
    bare = episodes.split(data.select("time", status="level"), 30, **SPELL)
    assert bare.rows() == [(0, 30, "y", 0), (30, 45, "x", 1), (0, 20, "y", 0)]
    assert bare.schema["event"] == kept["level"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.fillna(""),
        lambda frame: frame.apply(pd.to_datetime),
        lambda frame: frame.apply(lambda column: pd.to_datetime(column).dt.date),
        lambda frame: frame.apply(lambda c: pd.to_datetime(c).dt.tz_localize("Asia/Tokyo")),
        lambda frame: frame.apply(pd.to_datetime).astype("date32[pyarrow]"),
        lambda frame: pl.from_pandas(frame.fillna("9999-12-31")).select(pl.all().str.to_date()),
    ],
)
def test_dates_of_every_type(convert):
    data = convert(DATES)
    rows = episodes.from_dates(data, entry="seen", **WHEN)
    assert type(rows) is type(data) and list(data.columns) == list(DATES)
    assert list(rows["start"]) == [0, 10, 0, 0]
    assert list(rows["stop"]) == [60, 334, 305, 30]
    assert list(rows["event"]) == [1, 0, 0, 1]


def test_each_subject_may_have_its_own_last_date():
    data = DATES.assign(last=[None, "2020-02-15", "2021-01-01", "2020-12-08"])
    rows = episodes.from_dates(data, **WHEN | {"until": "last"}, unit="weeks")
    assert rows.stop.to_dict() == {"a": 60 / 7, "b": 2, "c": 306 / 7, "d": 1}
    assert rows.event.tolist() == [1, 0, 1, 0]
    alive = episodes.from_dates(DATES.assign(died=np.nan), **WHEN, unit="years")
    assert (alive.event.sum(), alive.stop["a"]) == (0, 365 / 365.25)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"died": "2020-02-15"}, {}, r"'died' is before origin='born' in 2 rows \('c', 'd'\)"),
        ({}, {"until": datetime.date(2020, 6, 1)}, "is before origin='born' in row 'd'"),
        ({"seen": "2020-04-01"}, {"entry": "seen"}, "entry='seen' is after .* in row 'a'"),
        ({"born": DATES.died}, {}, "origin='born' is missing in row 'b'"),
        ({"born": "01/02/2020"}, {}, "'born' must hold dates.*'01/02/2020'"),
        ({"born": 2020}, {}, "'born' must hold dates"),
        ({}, {"until": "31/12/2020"}, "'until' must hold dates"),
        ({}, {"until": "Seen"}, "Did you mean 'seen'"),
        ({"born": "2020-01-01T00:00+01:00"}, {}, "has a time zone, but end='died' has none"),
        ({"event": 1}, {}, "already has a column 'event'"),
        ({}, {"unit": "moons"}, "Use one of"),
    ],
)
def test_faulty_dates_are_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        episodes.from_dates(DATES.assign(**columns), **WHEN | options)


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (PEOPLE.assign(id=7), DOSES, r"duplicate 'id', 7, in 2 rows \(0, 1\)"),
        (PEOPLE.assign(id=[7, None]), DOSES, "'id' is missing in row 1"),
        (PEOPLE, DOSES.assign(day=3), r"one moment in 2 rows \(0, 1\): subject 7 at 3"),
        (PEOPLE.assign(stop=1), DOSES, "data already has a column 'stop'"),
        (PEOPLE, DOSES.assign(event=1), "changes already has a column 'event'"),
        (PEOPLE, DOSES.assign(time=1), "'time', which cannot change"),
        (PEOPLE, DOSES.drop(columns="dose"), "no column beside"),
        (PEOPLE, DOSES.assign(dose="high"), "'dose' has values such as 0, 5 in data"),
        (PEOPLE, DOSES.assign(day=pd.Timestamp("2020-01-01")), "Pass origin= and unit="),
        (PEOPLE.assign(status=["a", "b"]), DOSES, "censored="),
        (PEOPLE.set_index("id"), DOSES, "reset_index"),
    ],
)
def test_faulty_changes_are_named(data, changes, message):
    with pytest.raises(ValueError, match=message):
        episodes.merge(data, changes, **KEYS)


@pytest.mark.parametrize(
    ("changes", "message", "count"),
    [
        (DOSES.assign(id=[7, 9]), "unknown 'id', 9, in row 1", 3),
        (DOSES.assign(id="7"), "unknown 'id', '7'.*such as 7, 8", 2),
        (DOSES.assign(day=[3, None]), "'day' is missing in row 1", 3),
        (DOSES.assign(new=1), "data has no column 'new'", 4),
    ],
)
def test_doubtful_changes_are_warned_of(changes, message, count):
    for data in (PEOPLE, pl.from_pandas(PEOPLE)):
        with pytest.warns(UserWarning, match=message):
            assert len(episodes.merge(data, changes, **KEYS)) == count


def test_faulty_splits_are_refused():
    long = {"time": np.arange(1.0, 1e6), "status": np.ones(999_999)}
    for data, at, message in [
        (long, "events", "499,999,500,000 rows of the result would take"),
        (PEOPLE.assign(episode=1), 10, "already has a column 'episode'"),
        (PEOPLE.assign(start=0, stop=1), 10, "already has a column 'start', 'stop'"),
        (PEOPLE, [10, np.nan], "at least 0"),
        (PEOPLE, "event", "Use one of 'events'"),
    ]:
        with pytest.raises(ValueError, match=message):
            episodes.split(data, at, **SPELL)


def test_empty_frames_pass_through():
    assert len(episodes.split(PEOPLE[:0], "events", **SPELL)) == 0
    assert episodes.merge(PEOPLE, DOSES[:0], **KEYS).dose.tolist() == [0, 5]
    assert len(episodes.from_dates(DATES[:0], **WHEN)) == 0


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_causes_1_and_2_stay_causes_where_nothing_is_cut_or_censored(kind):
    people = kind({"time": [1, 2, 3, 4], "status": [1, 2, 1, 1]})
    rows = episodes.split(people, [9], **SPELL, censored=0)
    found = ps.KaplanMeier.from_formula("Surv(start, stop, event) ~ 1", rows).fit().summary_frame(4)
    assert found["cif"].tolist() == pytest.approx([0.75, 0.25])
