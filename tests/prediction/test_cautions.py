"""Predictions that can be computed, but would mislead, and statsmodels' habits in predicting."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps
from parasurv import CoxPH, InputError, Surv, Weibull
from parasurv.runtime.errors import DataWarning
from parasurv.sklearn import SurvivalRegressor

Y = "Surv(time, event) ~ "
FRAME = simulated(150).assign(time=lambda d: np.ceil(6 * d.time), id=range(150))
SPELLS = FRAME.loc[FRAME.index.repeat(FRAME.time.astype(int))].reset_index(drop=True)
SPELLS["stop"] = SPELLS.groupby("id").cumcount() + 1
SPELLS["event"] *= SPELLS.stop == SPELLS.time


@pytest.mark.parametrize("cls", [CoxPH, ps.AdditiveHazards])
def test_a_forecast_wholly_past_its_stratums_data(cls, tmp_path):
    formula = Y + "x0 + strata(g)"
    cls.from_formula(formula, FRAME).fit().save(tmp_path / "fit")
    result, ends = ps.load(tmp_path / "fit"), FRAME.groupby("g").time.max()
    row = FRAME[FRAME.g == ends.idxmin()].head(1)
    assert ends.min() < ends.max()
    with pytest.warns(DataWarning, match=f"last observed time of its stratum, {ends.min():g}"):
        assert result.predict(row, "cdf", times=5, given=ends.min()).item() == 0
    with pytest.warns(DataWarning, match="reaches past the last observed time of its stratum"):
        result.predict(row, "cdf", times=500, given=ends.min() - 1)
    result.predict(row, "cdf", times=1, given=ends.min() - 1)
    smooth = Weibull.from_formula(formula, FRAME).fit()
    assert smooth.predict(row, "cdf", times=5, given=ends.max()).item() > 0


def test_a_duration_for_a_model_of_plain_numbers():
    span, rows = pd.Timedelta("3D"), FRAME.head(2).assign(age=pd.Timedelta("1D"))
    calls = [
        lambda fit: fit.predict(rows, "cdf", times=span),
        lambda fit: fit.predict(rows, "median", given="age"),
        lambda fit: fit.predict(dd.from_pandas(rows, 1), "cdf", times=[span]).compute(),
        lambda fit: fit.get_prediction(rows, "cdf", times=[span.to_pytimedelta()]).se,
        lambda fit: fit.get_distribution(rows).pdf(span),
        lambda fit: fit.get_margeff("rmst", times=span).margeff,
    ]
    response = Surv(pd.to_timedelta(FRAME.time, "D"), FRAME.event)
    timed = Weibull.from_formula("response ~ x0", FRAME).fit()
    plain = Weibull.from_formula(Y + "x0", FRAME).fit()
    for call in calls:
        expected = call(timed)
        with pytest.warns(DataWarning, match="is a duration.*plain numbers"):
            assert_allclose(call(plain), expected)
    x = FRAME[["x0"]]
    SurvivalRegressor().fit(x, response).predict_survival_function(x)[0](span)
    with pytest.warns(DataWarning, match="is a duration"):
        SurvivalRegressor().fit(x, plain.model.endog).predict_survival_function(x)[0](span)


@pytest.mark.parametrize("more", ["", " + cluster(id)"])
@pytest.mark.parametrize(
    "rows",
    [SPELLS, SPELLS.sample(frac=1, random_state=0), SPELLS[SPELLS.stop > SPELLS.id % 3]],
    ids=["in order", "shuffled", "late entries"],
)
def test_averages_over_a_subjects_rows(rows, more):
    result = Weibull.from_formula("Surv(stop - 1, stop, event) ~ x0 + x1" + more, rows).fit()
    for call in (
        result.get_margeff,
        lambda: result.predict(which="median", average=True),
        lambda: result.get_prediction(rows.assign(x0=1), "cdf", times=3, average=True),
    ):
        with pytest.warns(DataWarning, match="counts a subject once for each"):
            call()
    first = rows.groupby("id").head(1)
    average = result.predict(first, "cdf", times=3, average=True)
    subjects = FRAME[FRAME.id.isin(rows.id)]
    assert average == pytest.approx(result.predict(subjects, "cdf", times=3).mean())


def test_an_average_over_histories_counts_each_subject_once():
    result = Weibull.from_formula(
        "Surv(start, stop, event) ~ x0", SPELLS.assign(start=SPELLS.stop - 1)
    ).fit()
    averages = (
        result.predict(rows, "cdf", times=3, average=True, id=id)
        for rows, id in [(None, "id"), (FRAME, None)]
    )
    with pytest.warns(DataWarning, match="histories stop before time 3"):
        assert_allclose(*averages)


@pytest.mark.parametrize("more", ["", " + cluster(k)"])
def test_delayed_entry_alone_is_no_cause_for_a_warning(more):
    data = FRAME.assign(age=50 + FRAME.id % 7, k=FRAME.id // 10)
    Weibull.from_formula("Surv(age, age + time, event) ~ x0" + more, data).fit().get_margeff()


def test_a_few_late_entries_at_common_times_are_none_either():
    data = FRAME.assign(start=1.0 * (FRAME.id % 30 == 0), time=FRAME.time + (FRAME.id % 30 == 0))
    assert ((data.time == 1) & (data.event == 0)).sum() >= 5
    Weibull.from_formula("Surv(start, time, event) ~ x0", data).fit().get_margeff()


@pytest.mark.parametrize("cls", [Weibull, CoxPH])
def test_transform_false_takes_a_design(cls):
    model = cls.from_formula(Y + "g * center(x0)", FRAME)
    result, design = model.fit(), patsy.dmatrix("g * center(x0)", FRAME, return_type="dataframe")
    expected = result.get_prediction(FRAME, "cdf", times=3, transform=True).summary_frame()
    for exog in (model.exog, design, design.to_numpy(), design.iloc[:, ::-1]):
        assert_allclose(result.predict(exog, "cdf", times=3, transform=False), expected.predicted)
    assert_allclose(result.get_prediction(design, "cdf", times=3, transform=False).se, expected.se)
    with pytest.raises(InputError, match="no intercept"):
        result.predict(design.to_numpy()[:, ::-1], transform=False)


def test_a_design_needs_the_formulas_offset_and_strata():
    model = Weibull.from_formula(Y + "x0 + offset(o) + strata(g)", FRAME, ancillary="log(w)")
    result, beside = model.fit(), {"strata": FRAME.g, "ancillary": np.log(FRAME.w).to_numpy()}
    with pytest.raises(InputError, match="offset="):
        result.predict(model.exog, transform=False, **beside)
    medians = result.predict(model.exog, "median", transform=False, offset=FRAME.o, **beside)
    assert_allclose(medians, result.predict(which="median"))


def test_save_takes_remove_data_and_leaves_the_result_whole(tmp_path):
    result = Weibull.from_formula(Y + "x0", FRAME).fit()
    result.save(tmp_path / "fit", remove_data=True)
    assert_allclose(ps.load(tmp_path / "fit").predict(FRAME), result.predict())
