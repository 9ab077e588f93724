"""Units, precision and R's arguments inside a formula's code."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import parasurv as ps

X = np.array([40.0, 50, 70, 80, 200])
DAYS = np.array([10, 100, 500, 31, 7])
DATA = pd.DataFrame({"t": [5.0, 4, 3, 2, 1], "x": X, "income": 5_000_000 + np.arange(5)})
DATA["begin"] = pd.Timestamp("2020-01-01")
DATA["end"] = DATA["begin"] + pd.to_timedelta(DAYS, unit="D")
DATA["dose"] = np.float32([0.1, 0.2, 0.3, 0.2, 0.7])
DATA["grade"] = pd.Categorical.from_codes([99, 0, 1, 2, 3], range(100))
DATA["late"] = DATA["end"] + pd.Timedelta(hours=23)
DATA["gap"] = pd.arrays.ArrowExtensionArray(pa.array([np.nan, 1.0, -1.0, 2.0, -3.0]))


def cube(values):
    return values**3


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("pmin(end - begin, 365)", np.minimum(DAYS, 365)),
        ("np.maximum(30, end - begin)", np.maximum(DAYS, 30)),
        ("I((end - begin).clip(upper=90))", np.minimum(DAYS, 90)),
        ("np.where(x > 60, end - begin, 1)", np.where(X > 60, DAYS, 1)),
        ("ifelse(end - begin > 30, end - begin, 0)", DAYS * (DAYS > 30)),
        ("I((end - begin) %/% 7)", DAYS // 7),
        ("I((end - begin) %% 7)", DAYS % 7),
        ("I(end + 1 - begin)", DAYS + 1),
        ("floor((end - begin) / 30)", DAYS // 30),
        ("I(as.Date(late) - begin)", DAYS),
        ("I(as.Date(x, origin='2020-01-02') - begin)", X + 1),
        ("I(dose > 0.2)", [0, 0, 1, 0, 1]),
        ("I(dose %in% c(0.1, 0.7))", [1, 0, 0, 0, 1]),
        ("I(dose.between(0.2, 0.3))", [0, 1, 1, 1, 0]),
        ("cut(dose, c(0, 0.2, 1))", [0, 0, 1, 0, 1]),
        ("I(gap > 0)", [1, 0, 1, 0]),
        ("I(end.dt.year ** 3)", DATA["end"].dt.year.to_numpy(float) ** 3),
        ("I(end.dt.isocalendar().week - 26)", [-24, -11, -7, -21, -24]),
        ("I(grade.cat.codes * 12)", [1188, 0, 12, 24, 36]),
        ("log(cube(income))", 3 * np.log(DATA["income"])),
        ("np.power(income.astype(int), 3)", DATA["income"].to_numpy(float) ** 3),
        ("scale(x, center=60, scale=10)", (X - 60) / 10),
        ("scale(x, FALSE)", X / np.sqrt(np.mean(X**2))),
        ("I(x - mean(x, trim=0.2))", X - 200 / 3),
        ("round(x / 200 - 0.05, digits=1)", [0.2, 0.2, 0.3, 0.4, 0.9]),
        ("I(x %in% seq(from=40, by=30, length.out=2))", [1, 0, 1, 0, 0]),
        ("I(t %in% seq(3))", [0, 0, 1, 1, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:The covariate")
def test_a_term_has_the_value_that_was_meant(term, expected):
    model = ps.CoxPH.from_formula(f"Surv(t) ~ {term}", DATA)
    assert_allclose(model.exog[:, 0], expected, 1e-12)


@pytest.mark.parametrize(
    "term", ["standardize(x, 60)", "I(x - mean(x, TRUE))", "I(x %in% seq(1, 9, 2, 3))"]
)
def test_an_argument_that_would_be_misread_is_refused(term):
    with pytest.raises(ps.InputError):
        ps.CoxPH.from_formula(f"Surv(t) ~ {term}", DATA)


def test_single_precision_times_tie_with_the_decimals_that_were_typed():
    curve = ps.KaplanMeier.from_formula("Surv(dose) ~ 1", DATA).fit()
    assert_allclose(curve.summary_frame([0.1, 0.2, 0.3])["survival"], [0.8, 0.4, 0.2])


def test_numpy_months_have_one_length():
    assert_allclose(ps.Surv(np.array([1, 2, 12], "m8[M]")).stop, [30.4375, 60.875, 365.25])


def test_midnights_are_whole_days_apart_across_a_change_of_the_clocks():
    dates = {"a": ["2023-10-01", "2023-01-01"], "b": ["2023-10-31", "2023-01-31"]}
    data = pd.DataFrame(dates).apply(lambda own: pd.to_datetime(own).dt.tz_localize("CET"))
    assert ps.CoxPH.from_formula("Surv(b - a) ~ 1", data).endog.stop.tolist() == [30, 30]
    for kind in (
        data["a"].dtype,
        object,
        "category",
        str,
        pd.ArrowDtype(pa.timestamp("us", "CET")),
    ):
        spells = ps.episodes.from_dates(data.astype(kind), origin="a", end="b", until="2024-01-01")
        assert spells["stop"].tolist() == [30, 30]
