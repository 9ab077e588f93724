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
DATA["wait"] = pd.to_timedelta(DAYS, unit="D").as_unit("s")
DATA["typed"] = [0.1, 0.2, 0.3, 0.3, 0.1]
MONTH, FIFTH = np.timedelta64(1, "M"), np.float32(0.2)


def cube(values):
    return values**3


def capped(values):
    return np.minimum(values, 365)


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
        ("I(typed %in% seq(0.2, 0.3, 0.1))", [0, 1, 1, 1, 0]),
        ("round(x / 300, 1.6)", [0.13, 0.17, 0.23, 0.27, 0.67]),
        ("round(x / 300, Inf)", X / 300),
        ("as.numeric(as.Date(x, origin=10))", X + 10),
        ("as.numeric(as.Date(x / 4, '1970-01-03'))", X / 4 + 2),
        ("as.numeric(as.Date(x, origin='02/01/1970', format='%d/%m/%Y'))", X + 1),
        ("I(as.Date(late.dt.tz_localize('UTC'), 'Asia/Tokyo') - begin)", DAYS + 1),
        ("I(end > as.Date('2020-01-01') + 30)", DAYS > 30),
        ("I(ifelse(x > 60, end, begin + 1) - begin)", np.where(X > 60, DAYS, 1)),
        ("capped(wait)", np.minimum(DAYS, 365)),
        ("np.select([x > 60], [wait], 5)", np.where(X > 60, DAYS, 5)),
        ("np.digitize(wait, [0, 30, 365])", [1, 2, 3, 2, 1]),
        ("np.interp(wait, [0, 1000], [0, 1])", DAYS / 1000),
        ("np.remainder(wait, 7)", DAYS % 7),
        ("np.equal(wait, 31)", DAYS == 31),
        ("np.tanh(wait / 100)", np.tanh(DAYS / 100)),
        ("I(wait.floordiv(7))", DAYS // 7),
        ("ifelse(no=5, test=x > 60, yes=wait)", np.where(X > 60, DAYS, 5)),
        ("ifelse(x > 60, wait, x > 45)", np.where(X > 60, DAYS, X > 45)),
        ("I(wait * (wait > 30))", DAYS * (DAYS > 30)),
        ("I(x / wait)", X / DAYS),
        ("I(wait / 1024)", DAYS / 1024),
        ("I(wait / MONTH)", DAYS / 30.4375),
        ("pmin(wait * 1000, 200000)", np.minimum(DAYS * 1000, 200_000)),
        ("pmin(wait, Inf)", DAYS),
        ("I(dose * 10 > 2)", [0, 0, 1, 0, 1]),
        ("floor(dose * 10)", [1, 2, 3, 2, 7]),
        ("I(dose > typed)", [0, 0, 0, 0, 1]),
        ("cut(dose, quantile(dose, c(0, 0.5, 1)), include.lowest=TRUE)", [0, 0, 1, 0, 1]),
        ("I(dose >= FIFTH)", [0, 1, 1, 1, 1]),
        ("I(dose >= median(dose))", [0, 1, 1, 1, 1]),
        ("np.prod([income, income, income], axis=0)", DATA["income"].to_numpy(float) ** 3),
        ("I(x.astype(int).apply(lambda v: len(str(v))))", [2, 2, 2, 2, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:The covariate")
def test_a_term_has_the_value_that_was_meant(term, expected):
    model = ps.CoxPH.from_formula(f"Surv(t) ~ {term}", DATA)
    assert_allclose(model.exog[:, 0], expected, 1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "standardize(x, 60)",
        "I(x - mean(x, TRUE))",
        "I(x %in% seq(1, 9, 2, 3))",
        "I(as.Date(late, tz='Asia/Tokyo') - begin)",
        "I(as.Date(x, '%Y%m%d') - begin)",
    ],
)
def test_an_argument_that_would_be_misread_is_refused(term):
    with pytest.raises(ps.InputError):
        ps.CoxPH.from_formula(f"Surv(t) ~ {term}", DATA)


def test_an_index_into_one_of_rs_vectors_warns():
    with pytest.warns(UserWarning, match=r"quantile\(x\)\[2\] is indexed as in Python"):
        ps.CoxPH.from_formula("Surv(t) ~ I(x > quantile(x)[2])", DATA)


@pytest.mark.parametrize("term", ["I((v - 35) ** 2)", "log(v)", "ns(v, 2)"])
@pytest.mark.parametrize("ends", [(36, 38), (36.1, 37.9)])
def test_a_smooth_term_of_single_precision_has_its_derivative(term, ends):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.exponential(size=60), "v": np.linspace(*ends, 60).round(1)})
    found, expected = (
        ps.Weibull.from_formula(f"Surv(t) ~ {term}", rows).fit().get_margeff("median").margeff
        for rows in (data.astype({"v": np.float32}), data)
    )
    assert_allclose(found, expected, 1e-5)


@pytest.mark.filterwarnings("ignore:The covariate")
def test_days_added_to_a_local_midnight_end_at_a_midnight():
    first = pd.Timestamp("2023-10-01", tz="CET")
    ends = pd.to_datetime(["2023-10-30", "2023-10-31", "2023-11-01"]).tz_localize("CET")
    data = pd.DataFrame({"a": first, "b": ends})
    for term in ("I(b > a + 30)", "I(b > first + 30)"):
        model = ps.CoxPH.from_formula(f"Surv(b - first) ~ {term}", data)
        assert model.endog.stop.tolist() == [29, 30, 31]
        assert model.exog[:, 0].tolist() == [0, 0, 1]


def test_single_precision_times_tie_with_the_decimals_that_were_typed():
    curve = ps.KaplanMeier.from_formula("Surv(dose) ~ 1", DATA).fit()
    assert_allclose(curve.summary_frame([0.1, 0.2, 0.3])["survival"], [0.8, 0.4, 0.2])


def test_numpy_months_have_one_length():
    assert_allclose(ps.Surv(np.array([1, 2, 12], "m8[M]")).stop, [30.4375, 60.875, 365.25])
    records = np.array([(1,), (2,)], [("t", "m8[M]")])
    assert_allclose(ps.CoxPH.from_formula("Surv(t) ~ 1", records).endog.stop, [30.4375, 60.875])
    assert_allclose(ps.CoxPH(ps.Surv([2, 1]), records["t"]).exog[:, 0], [30.4375, 60.875])
    mixed = [np.timedelta64(1, "Y"), np.timedelta64(3, "D"), pd.Timedelta(days=2)]
    assert_allclose(ps.Surv(mixed).stop, [365.25, 3, 2])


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
