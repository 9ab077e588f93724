"""Whole periods, causes and dated changes, against pandas' calendar and loops over the rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import parasurv as ps
from parasurv import episodes

DATES = {"origin": "joined", "end": "left"}
SPELLS = {"id": "id", "start": "start", "stop": "stop", "event": "event"}


def customers(n=300, zone=None):
    rng = np.random.default_rng(0)
    joined = pd.Timestamp("2019-12-25") + pd.to_timedelta(rng.integers(0, 500, n), "D")
    joined = pd.Series(joined)
    renewals = [
        day + pd.DateOffset(months=int(k)) for day, k in zip(joined, rng.integers(0, 25, n))
    ]
    left = pd.Series(renewals) + pd.to_timedelta(rng.choice([0, 0, 1, 17, 27], n), "D")
    seen = joined + (left - joined) * rng.choice([0, 0.3], n)
    frame = pd.DataFrame({"joined": joined, "seen": seen.dt.floor("D"), "left": left})
    frame["left"] = frame["left"].mask(rng.random(n) < 0.3)
    frame = frame[frame["seen"] <= "2021-11-20"]
    return frame.apply(lambda dates: dates.dt.tz_localize(zone))


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("unit", ["months", "years", "weeks"])
def test_whole_periods_are_those_that_a_walk_through_the_calendar_sees(unit, zone):
    frame, until = customers(zone=zone), pd.Timestamp("2021-11-20", tz=zone)
    got = episodes.from_dates(frame, **DATES, entry="seen", until=until, unit=unit, grouped=True)
    assert 0 < got["event"].sum() < len(got)
    for row in got.head(120).itertuples():
        covered, event, k = [], 0, 1
        while (end := row.joined + pd.DateOffset(**{unit: k})) <= until:
            has_left = row.left <= end
            if row.joined + pd.DateOffset(**{unit: k - 1}) >= row.seen:
                covered.append(k)
                event = int(has_left)
            if has_left:
                break
            k += 1
        assert (list(range(int(row.start) + 1, int(row.stop) + 1)), row.event) == (covered, event)


def test_a_month_runs_from_renewal_to_renewal():
    left = ["2024-01-31", "2024-02-29", "2024-03-01", "2024-03-31", "2024-04-05", None]
    frame = pd.DataFrame({"joined": "2024-01-31", "left": left})
    got = episodes.from_dates(frame, **DATES, until="2024-04-10", unit="months", grouped=True)
    assert got["stop"].tolist() == [1, 1, 2, 2, 2, 2]
    assert got["event"].tolist() == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("until", ["2024-01-23", "last contact", "blank for exits"])
def test_whole_periods_give_the_true_hazard_with_short_follow_up(until):
    rng, n = np.random.default_rng(1), 40_000
    joined = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.uniform(0, 21, n), "D")
    frame = {"joined": joined, "left": joined + pd.to_timedelta(rng.exponential(35, n), "D")}
    frame, cutoff = pd.DataFrame(frame), pd.Timestamp("2024-01-23")
    frame["last contact"] = frame["left"].clip(upper=cutoff)
    frame["blank for exits"] = frame["last contact"].where(frame["left"] > cutoff)
    rows = episodes.from_dates(frame, **DATES, until=until, unit="weeks", grouped=True)
    fit = ps.Exponential.from_formula("Surv(stop, event, type='grouped') ~ 1", rows).fit()
    assert fit.params["Intercept"] == pytest.approx(np.log(7 / 35), abs=3 * fit.bse["Intercept"])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("why", "expected"),
    [
        (["price", "moved", "price", None], ["price", "moved", "censored", "censored"]),
        ([2, 1, 2, None], [2, 1, 0, 0]),
    ],
)
def test_a_cause_after_the_end_of_observation_is_censored(kind, why, expected):
    left = ["2024-01-05", "2024-01-09", "2024-03-01", None]
    frame = kind({"joined": ["2024-01-01"] * 4, "left": left, "why": why})
    rows = episodes.from_dates(frame, **DATES, until="2024-02-01", cause="why")
    assert list(rows["event"]) == expected
    assert "why" not in rows.columns
    curves = ps.KaplanMeier.from_formula("Surv(stop, event) ~ 1", rows).fit()
    assert curves.summary_frame(times=[10])["cif"].tolist() == [0.25, 0.25]


@pytest.mark.parametrize("why", [None, "", "censored", 0])
def test_an_end_needs_a_cause(why):
    frame = pd.DataFrame({"joined": ["2024-01-01"], "left": ["2024-01-05"], "why": [why]})
    with pytest.raises(ps.InputError, match="cause='why' is missing or .* in row 0"):
        episodes.from_dates(frame, **DATES, until="2024-02-01", cause="why")


def test_causes_1_and_2_are_not_read_as_censored_and_event():
    frame = pd.DataFrame({"joined": "2020-01-15", "left": "2020-09-20", "why": [1, 2]})
    spells = episodes.from_dates(frame, **DATES, until="2021-12-31", cause="why")
    rows = episodes.split(spells, [100], start="start", stop="stop", event="event")
    assert rows["event"].tolist() == [0, 1, 0, 2]


def test_doubtful_causes_are_warned_of():
    left = ["2020-03-01", "2020-04-01", None]
    frame = pd.DataFrame({"joined": "2020-01-15", "left": left, "why": ["a", "b", "a"]})
    with pytest.warns(UserWarning, match="names an exit in row 2, but the end is missing"):
        episodes.from_dates(frame, **DATES, until="2021-12-31", cause="why")
    with pytest.warns(UserWarning, match="which of several causes came first"):
        episodes.from_dates(frame[:2], **DATES, until="2021-12-31", cause="why", grouped=True)


def test_the_latest_date_stands_in_whatever_the_zones_and_resolutions():
    left = pd.to_datetime(["2020-02-10", None, "2020-07-03"], utc=True).as_unit("s")
    last = pd.to_datetime([None, "2020-07-10 01:02:03.5", None], utc=True).tz_convert("Asia/Tokyo")
    frame = pd.DataFrame(
        {"joined": pd.Timestamp("2020-01-01", tz="UTC"), "left": left, "last": last}
    )
    got = episodes.from_dates(frame, **DATES, until="last", unit="months", grouped=True)
    assert got[["stop", "event"]].to_numpy().tolist() == [[2, 1], [6, 0], [6, 0]]


def test_one_entry_for_all_and_quarters():
    frame = pd.DataFrame({"joined": ["2019-11-01", "2020-05-01"], "left": [None, "2020-08-02"]})
    window = {"entry": "2020-03-01", "until": "2021-01-01"}
    got = episodes.from_dates(frame, **DATES, **window, unit="quarters", grouped=True)
    assert got[["start", "stop", "event"]].to_numpy().tolist() == [[2, 4, 0], [0, 2, 1]]


def changes_of(frame):
    rng = np.random.default_rng(2)
    changes = frame[["id", "joined"]].sample(900, replace=True, random_state=0)
    changes["date"] = changes.pop("joined") + pd.to_timedelta(rng.integers(-9, 130, 900), "D")
    changes["price"] = np.where(rng.random(900) < 0.2, np.nan, rng.random(900))
    changes["seats"] = np.where(rng.random(900) < 0.5, np.nan, rng.random(900))
    return changes.drop_duplicates(["id", "date"]).reset_index(drop=True)


def test_dated_changes_are_those_with_the_origin_subtracted():
    frame = customers().reset_index(names="id").assign(price=0.0, seats=0.0)
    spells = episodes.from_dates(frame, **DATES, until="2021-11-20", unit="weeks")
    changes = changes_of(frame)
    got = episodes.merge(spells, changes, at="date", origin="joined", unit="weeks", **SPELLS)
    joined = changes["id"].map(frame.set_index("id")["joined"])
    weeks = changes.assign(date=(changes["date"] - joined).dt.days / 7)
    pd.testing.assert_frame_equal(got, episodes.merge(spells, weeks, at="date", **SPELLS))


def test_each_period_has_the_values_with_which_it_began():
    frame = customers().reset_index(names="id").assign(price=0.0, seats=0.0)
    clock = {"origin": "joined", "unit": "months", "grouped": True}
    spells = episodes.from_dates(frame, end="left", until="2021-11-20", **clock)
    changes = changes_of(frame)
    got = episodes.merge(spells, changes, at="date", **clock, **SPELLS)
    assert (got["stop"] > got["start"]).all()
    assert (got["stop"] - got["start"]).sum() == spells["stop"].sum()
    assert got["event"].sum() == spells["event"].sum()
    own = dict(list(changes.sort_values("date").groupby("id")))
    for row in got[got["id"].isin(own)].head(150).itertuples():
        for k in (row.start, row.stop - 1):
            before = own[row.id][own[row.id]["date"] <= row.joined + pd.DateOffset(months=int(k))]
            for name in ("price", "seats"):
                assert getattr(row, name) == [0.0, *before[name].dropna()][-1]


def test_dated_changes_need_their_clock():
    frame = pd.DataFrame({"id": [1], "joined": ["2024-01-01"], "left": ["2024-06-01"], "x": 0})
    spells = episodes.from_dates(frame, **DATES, until="2025-01-01")
    changes = pd.DataFrame({"id": [1], "date": pd.to_datetime(["2024-02-01"]), "x": 1})
    zoned = changes.assign(date=changes["date"].dt.tz_localize("UTC"))
    twice = pd.concat([spells, spells.assign(joined="2024-01-02", start=200, stop=300)])
    clock = {"origin": "joined", "unit": "days"}
    for data, later, options, message in [
        (spells, changes, {}, "Pass origin= and unit="),
        (spells, changes, {"origin": "joined"}, "origin= needs unit="),
        (spells, changes.assign(date=3), {"grouped": True}, "are for dates"),
        (spells, changes.assign(date=3), clock, "must hold dates"),
        (spells, zoned, clock, "has a time zone"),
        (spells, pd.concat([changes] * 2), clock | {"grouped": True}, "two changes at one moment"),
        (twice, changes, clock, "differs from the subject's other rows"),
    ]:
        with pytest.raises(ps.InputError, match=message):
            episodes.merge(data, later, at="date", **options, **SPELLS)
    with pytest.warns(UserWarning, match="spells are in days, but unit='months'"):
        episodes.merge(spells, changes, at="date", origin="joined", unit="months", **SPELLS)


@pytest.mark.parametrize("why", [["a", "a", "b"], pd.Categorical(list("aaa"), ["a", "alive", "b"])])
def test_a_cause_that_is_not_seen_in_time_keeps_the_incidences(why):
    dates = {"joined": "2020-01-01", "left": ["2020-02-01", "2020-03-01", "2022-01-01"], "why": why}
    rows = episodes.from_dates(dates, origin="joined", end="left", until="2021-01-01", cause="why")
    found = ps.KaplanMeier.from_formula("Surv(stop, event) ~ 1", rows).fit().summary_frame(99)
    assert found["cif"].tolist() == pytest.approx([2 / 3, 0])
    formula = "Surv(stop, event, censored='censored') ~ 1"
    assert ps.Weibull.from_formula(formula, rows).fit().n_events == 2
