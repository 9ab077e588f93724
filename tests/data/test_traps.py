"""Data that would give a silently wrong fit gets a message, and the message's remedy works."""

import io
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import simulated

import parasurv as ps
from parasurv import CoxPH, Surv, Weibull
from parasurv.runtime.errors import DataWarning, InputError

Y = "Surv(time, event) ~ "
ORIGIN = pd.Timestamp("2020-01-01")
FRAME = simulated(200).assign(
    time=lambda d: np.ceil(20 * d.time),
    joined=ORIGIN + pd.to_timedelta(np.arange(200), "D"),
    ended=lambda d: d.joined + pd.to_timedelta(d.time, "D"),
    status=lambda d: d.event.map({1: "Cancelled", 0: "Current"}),
)
CLEAN = Weibull.from_formula(Y + "x0", FRAME)


def in_partitions(frame):
    return dd.from_pandas(frame, npartitions=3)


def said(formula, data, pattern):
    """Give the one warning or the error that reading a formula brings."""
    with pytest.raises((DataWarning, InputError), match=pattern) as caught:
        Weibull.from_formula(formula, data)
    return str(caught.value)


def assert_clean(formula, data):
    model = Weibull.from_formula(formula, data)
    assert_array_equal(model.endog.event, FRAME.event)
    assert_allclose(model.endog.stop, FRAME.time)
    assert_allclose(model.exog, CLEAN.exog)


@pytest.mark.parametrize("form", [pd.DataFrame, in_partitions])
@pytest.mark.parametrize(
    "event", ["event", "event + 1", "!is.na(left)", "left.notna()", "status, censored='Current'"]
)
def test_blank_end_dates(event, form):
    data = FRAME.assign(left=FRAME.ended.where(FRAME.event == 1))
    said(
        f"Surv(left - joined, {event}) ~ x0", form(data), r"'left' is missing removes all \d+ cens"
    )
    assert_clean(f"Surv(left.fillna(ended) - joined, {event}) ~ x0", data)


def test_other_ways_to_lose_the_censored_rows():
    most = (FRAME.event == 0) & (FRAME.index % 4 > 0)
    said(Y + "x0", FRAME.assign(x0=FRAME.x0.mask(most)), r"'x0' is missing removes \d+ of the")
    blank = FRAME.assign(event=FRAME.event.replace(0, np.nan))
    said(Y + "x0", blank, "leaves no censored row")
    assert_clean("Surv(time, event.fillna(0)) ~ x0", blank)
    with pytest.warns(DataWarning, match="censored rows"):
        Weibull(Surv(FRAME.time.mask(most), FRAME.event), FRAME.x0, missing="drop")
    Weibull.from_formula(Y + "x0", FRAME.assign(x0=FRAME.x0.mask(FRAME.index % 4 > 0)))


@pytest.mark.parametrize(
    "formula",
    [
        Y + "time",
        Y + "x0:log(time)",
        Y + "offset(log(time))",
        Y + "x0 + copy",
        "Surv(time / 7, event) ~ I(time > 9)",
        "Surv(ended - joined, event) ~ I(ended - joined)",
        "Surv(start, time, event) ~ x0:time",
        "Surv(id, id + time, event) ~ time",
    ],
)
def test_the_responses_time_as_a_covariate(formula):
    said(formula, FRAME.assign(copy=FRAME.time), "own time")


def test_the_time_among_arrays():
    with pytest.warns(DataWarning, match="time is made of the response's own time"):
        CoxPH(Surv(FRAME.time, FRAME.event), FRAME[["x0", "time"]])


def test_what_is_known_at_entry_or_at_each_event_time_is_fair():
    Weibull.from_formula("Surv(id, id + time, event) ~ id", FRAME)
    Weibull.from_formula("Surv(ended - joined, event) ~ joined.dt.month", FRAME)
    rows = ps.episodes.split(FRAME.drop(columns="start"), "events", stop="time", event="event")
    CoxPH.from_formula("Surv(start, stop, event) ~ x0:log(stop) + strata(g)", rows)


@pytest.mark.parametrize("power", ["x0^2", "`x 0`**2", "log(w)^3"])
def test_a_power_between_terms(power):
    data = FRAME.assign(**{"x 0": FRAME.x0})
    remedy = re.search(r"write (.*)\.$", said(Y + "x1 + " + power, data, "adds no power"))[1]
    expected = np.log(data.w) ** 3 if "log" in power else data.x0**2
    assert_allclose(Weibull.from_formula(Y + remedy, data).exog[:, 0], expected)


@pytest.mark.parametrize("form", [pd.DataFrame, in_partitions])
@pytest.mark.parametrize(
    "event",
    ["status == 'Cancelled'", "status %in% c('Cancelled')", "status.isin(['Cancelled', 'Gone'])"],
)
def test_event_text_that_nearly_matches(event, form):
    nearly = FRAME.status.mask((FRAME.event == 1) & (FRAME.index > 150), "cancelled\xa0")
    formula, data = f"Surv(time, {event}) ~ x0", FRAME.assign(status=nearly)
    remedy = re.search(r"with (\..*)\.$", said(formula, form(data), "only in case or spaces"))[1]
    assert_clean(formula, data.assign(status=eval("nearly" + remedy)))
    assert_clean("Surv(time, status.str.strip().str.lower() == 'cancelled') ~ x0", data)


def test_event_text_that_never_matches_is_refused():
    with pytest.raises(InputError, match="'Cancelled', which differs from 'cancelled'"):
        Weibull.from_formula("Surv(time, status == 'cancelled') ~ x0", FRAME)


@pytest.mark.parametrize(
    ("name", "event", "censored", "is_known"),
    [
        ("status", "Y", "N", True),
        ("vital status", "Dead", "Alive", True),
        ("status", "Cancelled", "Current", True),
        ("status", 1, -1, True),
        ("alive", "N", "Y", False),
        ("status", "Gone", "Billed", False),
    ],
)
def test_the_event_hint_never_proposes_the_censored_value(name, event, censored, is_known):
    data = FRAME.assign(**{name: FRAME.event.map({1: event, 0: censored})})
    for order in (True, False):
        rows = data.sort_values("event", ascending=order)
        message = said(f"Surv(time, `{name}`) ~ x0", rows, "has the values")
        assert repr(event) in message
        assert f"== {censored!r}" not in message
        remedy = re.search(r"as in (Surv.*\)),", message)[1]
        assert ("..." not in remedy) == is_known
        assert_clean(remedy.replace("...", repr(event)) + " ~ x0", data)


FORMATS = ["%Y-%m-%d", "%m/%d/%Y", "%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y", "%B %d %Y %H:%M"]


@pytest.mark.parametrize("spelling", FORMATS)
def test_dates_as_text_point_to_to_datetime(spelling):
    data = FRAME.assign(**{k: FRAME[k].dt.strftime(spelling) for k in ("joined", "ended")})
    formula = "Surv(ended - joined, event) ~ x0"
    for wrong in (formula, Y + "joined", "Surv(ended, event) ~ x0"):
        assert "to_numeric" not in said(wrong, data, "dates as text.*to_datetime")
    dates = {k: pd.to_datetime(data[k], format=spelling) for k in ("joined", "ended")}
    assert_clean(formula, data.assign(**dates))


@pytest.mark.parametrize("spelling", ["%B", "%b %Y", "%Y-%m", "Market %d"])
def test_months_and_numbered_words_are_labels(spelling):
    Weibull.from_formula(Y + "g", FRAME.assign(g=FRAME.joined.dt.strftime(spelling)))


def test_day_numbers_read_as_nanoseconds():
    days = {k: (FRAME[k] - pd.Timestamp("1899-12-30")).dt.days for k in ("joined", "ended")}
    formula = "Surv(ended - joined, event) ~ x0"
    data = FRAME.assign(**{k: pd.to_datetime(v) for k, v in days.items()})
    options = re.search(r"\(numbers, (.*)\)", said(formula, data, "nanoseconds"))[1]
    mended = {k: pd.to_datetime(v, **eval(f"dict({options})")) for k, v in days.items()}
    assert_clean(formula, FRAME.assign(**mended))
    with pytest.warns(DataWarning, match="nanoseconds"):
        Surv(data.ended - data.joined, data.event)


@pytest.mark.parametrize("codes", [["1", "2", "3", "missing"], ["0.0", "1.0", "?"]])
def test_codes_with_a_word_among_them_are_a_factor(codes):
    data = FRAME.assign(**{"the grade": np.resize(codes, 200)})
    with pytest.warns(DataWarning, match=re.escape(repr(codes[-1])) + r".*C\(`the grade`\)"):
        exog = Weibull.from_formula(Y + "`the grade`", data).exog
    assert_array_equal(exog, Weibull.from_formula(Y + "C(`the grade`)", data).exog)
    assert exog.shape[1] == len(codes) - 1


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("customer", "{:04d}-ABCDE".format),
        ("Customer No", "C{}".format),
        ("account", "{:06d}".format),
        ("patient_id", int),
    ],
)
def test_an_id_caught_by_the_dot(name, spell):
    data = FRAME[["time", "event", "x0"]].assign(**{name: list(map(spell, range(200)))})
    remedy = re.search(r"with '(.*?)'", said(Y + ".", data, f"{name} looks like an id"))[1]
    assert_clean(Y + remedy, data)


def test_values_in_the_way_are_those_at_fault():
    text = FRAME.x0.map(" {!r}".format).mask(FRAME.index == 150, "n/a")
    for formula in (Y + "x0", "Surv(x0, event) ~ x1"):
        said(formula, FRAME.assign(x0=text), r"in the way: 'n/a'\. .*errors='coerce'")
    assert "in the way" not in said(Y + "x0", FRAME.astype({"x0": str}), "to_numeric")
    mended = Weibull.from_formula(Y + "x0", FRAME.assign(x0=pd.to_numeric(text, errors="coerce")))
    assert_allclose(mended.exog[:, 0], FRAME.x0.drop(150))


@pytest.mark.parametrize(
    "twin", ["one year ", "One\xa0year", "One  year", "One year.", "One\u200b year"]
)
def test_the_remedy_for_levels_that_look_alike(twin):
    plan = pd.Series(np.resize(["One year", "Monthly", twin], 200))
    remedy = re.search(r"with (\..*)\.$", said(Y + "g", FRAME.assign(g=plan), "differ only"))[1]
    assert eval("plan" + remedy).nunique() == 2


@pytest.mark.parametrize(
    ("spelling", "remedy"), [("\xa0", ".str.split().str.join('')"), (",", "thousands=','")]
)
def test_numbers_with_separators_are_never_coerced_away(spelling, remedy):
    text = pd.Series([f"{9 * i:,}".replace(",", spelling) for i in range(200)])
    message = said(Y + "x0", FRAME.assign(x0=text), re.escape(remedy))
    assert "coerce" not in message
    if spelling == ",":
        mended = pd.read_csv(io.StringIO(text.to_csv(index=False)), thousands=",")["0"]
    else:
        mended = pd.to_numeric(eval("text" + remedy))
    assert_array_equal(mended, 9 * FRAME.index)


def test_minus_infinity_is_an_open_lower_bound():
    surv = Surv([-np.inf, 1, -np.inf], [2, np.inf, np.inf], type="interval2")
    assert_array_equal(
        [surv.stop, surv.upper, surv.event], [[0, 1, 0], [2, np.inf, np.inf], [1, 0, 0]]
    )


@pytest.mark.parametrize("dtype", [bool, int, float])
@pytest.mark.parametrize("fields", ["t e", "e t", "start t e", "e start t"])
def test_records_in_either_order(fields, dtype):
    data = FRAME.assign(t=FRAME.time, e=FRAME.event.astype(dtype))
    surv = Weibull(data[fields.split()].to_records(index=False)).endog
    assert_array_equal([surv.stop, surv.event], [FRAME.time, FRAME.event])
    assert (surv.start is None) == ("start" not in fields)


def test_records_are_refused_for_the_true_reason():
    with pytest.raises(InputError, match="event column 'status' has the values"):
        Weibull(FRAME[["time", "status"]].to_records(index=False))
    with pytest.raises(InputError, match="has the fields 'index', 'start', 'time', 'event'"):
        Weibull(FRAME[["start", "time", "event"]].to_records())


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("lung", "Surv(time, status) ~ age + factor(sex) + log(meal.cal)"),
        ("veteran", "Surv(time, status) ~ celltype + I(karno / 7) + age"),
    ],
)
@pytest.mark.parametrize(
    ("writing", "cause"),
    [
        ({"quoting": 1, "lineterminator": "\r\n"}, None),
        ({"float_format": "%.5e"}, None),
        ({"sep": ";"}, "sep=';'"),
        ({"float_format": "%.1f", "decimal": ","}, "must hold numbers|Values in the way"),
        ({"float_format": "%.0f\xa0"}, "must hold numbers|Values in the way"),
    ],
)
def test_a_file_saved_otherwise_gives_the_same_fit_or_the_cause(name, formula, writing, cause):
    clean = ps.datasets.load(name)
    floats = clean.astype(dict.fromkeys(["time", "age"], float))
    data = pd.read_csv(io.StringIO(floats.to_csv(index=False, **writing)))
    if cause:
        said(formula, data, cause)
    else:
        assert CoxPH.from_formula(formula, data).fit().llf == pytest.approx(
            CoxPH.from_formula(formula, clean).fit().llf
        )
