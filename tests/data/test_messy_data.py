"""Data as people have it gives the answer of the clean frame."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from support import MODELS, simulated

import parasurv as ps
from parasurv import CoxPH, Gompertz, Weibull

FORMULA = "Surv(time, event) ~ x0 + log(k) + g + b"

# Multiples of 1/64 survive float32 and decimals unchanged.
CLEAN = simulated(150).assign(
    time=lambda d: np.ceil(d.time * 64) / 64,
    x0=lambda d: np.round(d.x0 * 64) / 64,
    k=lambda d: d.id + 1,
    b=lambda d: d.x1 > 0,
)[["time", "event", "x0", "k", "g", "b", "w", "id"]]


def read_only(frame):
    columns = {name: column.to_numpy(copy=True) for name, column in frame.items()}
    for values in columns.values():
        values.flags.writeable = False
    return columns


def polars(frame):
    return pl.from_pandas(frame.convert_dtypes())


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": lambda d: pa.Table.from_pandas(d),
    "objects": lambda d: d.astype(object),
    "pd.NA in objects": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "None in objects": lambda d: d.astype(object).where(d.notna(), None),
    "decimals": lambda d: d.assign(x0=d.x0.map(Decimal, na_action="ignore")),
    "strings": lambda d: d.astype({"g": "string"}),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["none", "a", "b", "c", "z", "zz"])),
    "float32": lambda d: d.astype({"x0": "float32", "time": "float32", "k": "float32"}),
    "read-only": read_only,
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "multi-level index": lambda d: d.set_index([np.arange(len(d)) % 7, np.arange(len(d)) % 2]),
    "dict": lambda d: d.to_dict("list"),
    "polars": polars,
    "polars categories": lambda d: polars(d).with_columns(pl.col("g").cast(pl.Categorical)),
    "yes and no": lambda d: d.assign(event=d.event.map({1: "Yes", 0: "NO"})),
    "TRUE and FALSE": lambda d: d.assign(event=d.event.map({1: "TRUE", 0: "false"})),
    "durations": lambda d: d.assign(time=pd.to_timedelta(d.time, unit="D")),
}


def with_gaps(frame):
    """Add a row for each column, in which it is missing. They alone have the level 'z'."""
    extra = frame.head(frame.shape[1]).assign(g="z")
    extra = extra.mask(np.eye(frame.shape[1], dtype=bool))
    return pd.concat([frame[:50], extra, frame[50:]], ignore_index=True)


def fit(cls, data):
    return cls.from_formula(FORMULA + " + cluster(id)", data, weights="w").fit()


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(form, gaps):
    data = FORMS[form](with_gaps(CLEAN) if gaps else CLEAN)
    for cls in (Weibull, CoxPH):
        result, expected = fit(cls, data), fit(cls, CLEAN)
        assert_series_equal(result.params, expected.params, rtol=1e-8)
        assert_series_equal(result.bse, expected.bse, rtol=1e-7)
    if not gaps:
        assert_allclose(np.sort(result.predict(data)), np.sort(expected.predict(CLEAN)), atol=1e-8)


@pytest.mark.parametrize("cls", MODELS)
def test_every_model_drops_rows_and_counts_them(cls):
    data = with_gaps(CLEAN).convert_dtypes(dtype_backend="pyarrow")
    result = fit(cls, data)
    assert_series_equal(result.params, fit(cls, CLEAN).params)
    assert result.nobs == 150
    assert any("dropped" in line and " 8" in line for line in str(result.summary()).splitlines())


def test_weights_and_groups_of_full_length():
    data = CLEAN.assign(x0=CLEAN.x0.mask(CLEAN.k < 5))
    model = Weibull.from_formula(FORMULA, data, weights=data.w.to_numpy())
    result = model.fit(cov_type="cluster", cov_kwds={"groups": data.id.to_numpy()})
    assert_series_equal(result.bse, fit(Weibull, data.dropna()).bse)


@pytest.mark.parametrize("term", ["standardize(x0)", "bs(x0, df=4)"])
def test_transforms_learn_from_complete_rows(term):
    data = CLEAN.assign(time=CLEAN.time.mask(CLEAN.x0 > 1))
    formula = f"Surv(time, event) ~ {term}"
    expected = Weibull.from_formula(formula, data.dropna()).exog
    assert_allclose(Weibull.from_formula(formula, data).exog, expected)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_missing_status_is_not_censored(dtype):
    status = CLEAN.event.map({1: "dead", 0: "alive"}).mask(CLEAN.k < 5).astype(dtype)
    model = Weibull.from_formula('Surv(time, status == "dead") ~ x0', CLEAN.assign(status=status))
    assert_allclose(model.endog.event, CLEAN.event[CLEAN.k >= 5])


def test_filling_one_column_does_not_excuse_another():
    data = CLEAN.assign(x0=CLEAN.x0.mask(CLEAN.w == 1), k=CLEAN.k.mask(CLEAN.k < 5))
    model = Weibull.from_formula("Surv(time, event) ~ I(x0.fillna(0) * (k > 9))", data)
    assert_allclose(model.exog[:, 0], (data.x0.fillna(0) * (data.k > 9))[data.k.notna()])


@pytest.mark.parametrize("form", ["objects", "arrow", "polars", "shuffled"])
def test_differences_of_dates_are_days(form):
    days = (CLEAN.time * 64).astype(int)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(CLEAN.k, unit="D")
    data = FORMS[form](CLEAN.assign(start=start, end=start + pd.to_timedelta(days, unit="D")))
    result = Weibull.from_formula("Surv(end - start, event) ~ x0", data).fit()
    assert_allclose(result.params, Weibull(ps.Surv(days, CLEAN.event), CLEAN.x0).fit().params)
    assert "read as days" in str(result.summary())


@pytest.mark.parametrize("cls", MODELS)
def test_extreme_scales(cls):
    data = simulated(150)

    def z_values(**changes):
        result = cls.from_formula("Surv(time, event) ~ x0 + x1", data.assign(**changes)).fit()
        assert result.converged
        return result.tvalues[["x0", "x1"]]

    expected = z_values()
    assert_allclose(z_values(x0=20_000 + 10 * data.x0, x1=1e-9 * data.x1), expected, rtol=1e-6)
    assert_allclose(z_values(time=1e9 * data.time), expected, rtol=1e-6)
    assert_allclose(z_values(time=1e-6 * data.time), expected, rtol=1e-6)


def test_gompertz_on_age_with_delayed_entry():
    rng = np.random.default_rng(0)
    entry, x = rng.uniform(60, 80, 2000), rng.normal(size=2000)
    death = (
        np.log(np.exp(0.1 * entry) + 0.1 * rng.exponential(size=2000) / np.exp(x / 2 - 11)) / 0.1
    )
    result = Gompertz(ps.Surv(entry, np.minimum(death, entry + 15), death < entry + 15), x).fit()
    assert (np.abs(result.params - [-11, 0.5, 0.1]) < 3 * result.bse).all()


@pytest.mark.parametrize("cls", MODELS)
def test_rows_at_time_zero(cls):
    data, formula = simulated(150), "Surv(time, event) ~ x0"
    censored, failed = (pd.concat([data, data[:1].assign(time=0.0, event=e)]) for e in (0, 1))
    expected = cls.from_formula(formula, data).fit().params
    assert_series_equal(cls.from_formula(formula, censored).fit().params, expected, rtol=1e-7)
    if cls in (ps.Exponential, Gompertz, ps.PiecewiseExponential, CoxPH, ps.AdditiveHazards):
        nearly = cls.from_formula(formula, failed.assign(time=failed.time.clip(1e-12)))
        assert_allclose(cls.from_formula(formula, failed).fit().params, nearly.fit().params, 1e-6)
    else:
        with pytest.raises(ValueError, match="event at time 0 in row 0.*Exponential, Gompertz"):
            cls.from_formula(formula, failed)


def test_a_column_named_like_an_extra_parameter():
    data = CLEAN.rename(columns={"x0": "shape"})
    params = Gompertz.from_formula("Surv(time, event) ~ shape", data).fit().params
    assert list(params.index) == ["Intercept", "shape", "shape_"]
    assert_allclose(params, Gompertz.from_formula("Surv(time, event) ~ x0", CLEAN).fit().params)


def test_names_stay_text_in_summaries_and_plots():
    import matplotlib.pyplot as plt

    data = CLEAN[["time", "event", "x0", "g"]].rename(columns={"x0": "<b>50%_$\\x$"})
    model = Weibull.from_formula("Surv(time, event) ~ .", data.replace({"g": {"c": "c&<i>"}}))
    for result in (model.fit(), model.fit_regularized(1e-3, 0.0)):
        html, latex = result.summary().as_html(), result.summary().as_latex()
        assert "&lt;b&gt;50%" in html
        assert "<b>50" not in html
        assert "<i>" not in html
        assert r"50\%\_\$" in latex
        assert r"c\&" in latex
        ax = result.plot_coefficients()
        ax.figure.canvas.draw()  # As mathematics, \x would be an error.
        assert any("<b>50%_" in label.get_text() for label in ax.get_yticklabels())
        plt.close(ax.figure)
