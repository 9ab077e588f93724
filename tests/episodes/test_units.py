"""Durations and dates beside spells in another unit."""

import io

import pandas as pd
import polars as pl
import pytest

import parasurv as ps
from parasurv import episodes

PEOPLE = pd.DataFrame({"id": [1, 2], "o": "2024-01-01", "e": ["2027-01-01", None], "x": 0})
COLUMNS = {"start": "start", "stop": "stop", "event": "event"}
DAYS = pd.Timedelta(days=20)


def in_months(people=PEOPLE):
    return episodes.from_dates(people, origin="o", end="e", until="2028-01-01", unit="months")


def test_a_duration_is_converted_where_the_unit_is_known_and_else_warns():
    changes = {"id": [1], "at": [DAYS], "x": [1]}
    merged = episodes.merge(in_months(), changes, id="id", at="at", **COLUMNS)
    cut = episodes.split(in_months(), DAYS, **COLUMNS)
    assert merged["stop"][0] == cut["stop"][0] == pytest.approx(20 / 30.4375)
    with pytest.warns(UserWarning, match="read as days, but the spells' unit is not known"):
        episodes.split(pl.from_pandas(in_months()), DAYS, **COLUMNS)
    with pytest.warns(UserWarning, match="is a duration"):
        ps.KaplanMeier.from_formula("Surv(stop, event) ~ 1", in_months()).fit().rmst(DAYS)


@pytest.mark.parametrize(
    "spells", [in_months(pl.from_pandas(PEOPLE)), in_months().merge(PEOPLE[["id"]])]
)
def test_the_dates_show_a_unit_that_was_lost(spells):
    options = {"id": "id", "at": "at", "origin": "o"} | COLUMNS
    changes = {"id": [1], "at": ["2024-01-21"], "x": [1]}
    assert len(episodes.merge(spells, changes, unit="months", **options)) == 3
    with pytest.warns(UserWarning, match="suggest unit='months'"):
        episodes.merge(spells, changes, unit="days", **options)


def test_odd_dates():
    options = {"origin": "o", "end": "e"}
    never = {"o": ["2024-01-01"], "e": ["9999-12-31 23:59:59.9999999"]}
    assert episodes.from_dates(never, until="2024-01-11", **options)["stop"].item() == 10
    dates = pd.to_datetime(["2024-01-01", None]).tz_localize("America/Santiago")
    spells = episodes.from_dates({"o": dates[:1], "e": dates[1:]}, until="2024-09-08", **options)
    assert spells["stop"].item() == pytest.approx(251, abs=0.05)  # That day begins at 1 o'clock.
    numbers = pd.DataFrame({"o": [45000], "e": [45100]}).apply(pd.to_datetime)
    with pytest.warns(UserWarning, match="read as nanoseconds"):
        episodes.from_dates(numbers, until="e", **options)
    with pytest.raises(ps.InputError, match="sep=';'"):
        episodes.from_dates(pd.read_csv(io.StringIO("o;e\n1;2")), until="2024-01-01", **options)
