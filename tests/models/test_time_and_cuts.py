"""What `_t` and cut rows must not change in the errors, the terms and the warnings."""

import numpy as np
import pytest
from histories import followed, recut
from numpy.testing import assert_allclose

import parasurv as ps

DATA = followed(200)
Y, CUT = "Surv(stop, event) ~ ", "Surv(start, stop, event) ~ "


@pytest.mark.parametrize(
    ("cls", "formula", "options", "which"),
    [
        (ps.CoxPH, Y + "age", {}, "survival"),
        (ps.FineGray, "Surv(stop, cause, censored=0) ~ age", {"cause": 1}, "cif"),
    ],
)
def test_an_omitted_timed_column_leaves_the_errors_of_curves(cls, formula, options, which):
    fits = [cls.from_formula(formula, DATA, **options).fit()]
    with pytest.warns(UserWarning, match="Omitted"):
        fits.append(cls.from_formula(formula + " + log(_t)", DATA, **options).fit())
    assert_allclose(*(fit.get_prediction(DATA.head(2), which, times=[1]).se for fit in fits), 1e-6)


@pytest.mark.parametrize(
    "terms", ["I((x - x.mean()) * _t)", "x:I(_t - _t.mean())", "I(x > x.median()) + z:I(_t > 1)"]
)
def test_code_that_reads_other_rows_is_refused_beside_time(terms):
    with pytest.raises(ps.UnsupportedError, match="depends on the other rows"):
        ps.CoxPH.from_formula(Y + terms, DATA)


def test_code_that_reads_other_rows_warns_of_cuts():
    with pytest.warns(UserWarning, match="where the subjects' rows are cut"):
        ps.CoxPH.from_formula(CUT + "I(x > x.median())", recut(DATA, [0.5]), id="id")


def test_the_margin_of_a_date_that_may_never_come():
    found = []
    for never in (np.inf, 3.5):
        data = DATA.assign(on=np.where(DATA["id"] % 3, DATA["id"] % 11 / 10 + 0.01, never))
        fit = ps.CoxPH.from_formula(Y + "x + pmax(_t - on, 0)", data).fit()
        found.append(fit.get_margeff(which="survival", times=1).margeff)
    assert_allclose(*found, 1e-3)


def test_a_row_that_is_censored_at_0_needs_no_step():
    is_void = DATA.index < 2
    data = DATA.assign(stop=DATA["stop"] * ~is_void, event=DATA["event"] * ~is_void)
    formula = Y + "x:cut(_t, c(0, 1, Inf))"
    assert_allclose(*(ps.CoxPH.from_formula(formula, d).fit().params for d in (data, data[2:])))


def test_fine_and_grays_clusters_may_not_split_a_subject():
    data = recut(DATA, [0.5]).assign(part=lambda d: d.index // 3)
    formula = "Surv(start, stop, cause, censored=0) ~ x + cluster(part)"
    with pytest.raises(ps.InputError, match="split the rows"):
        ps.FineGray.from_formula(formula, data, id="id", cause=1)


def test_a_shuffled_stock_sample_that_is_cut_warns():
    data = followed(300, changing=True, late=True).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="id="):
        ps.Weibull.from_formula(CUT + "x + z", data, frailty="gamma")


@pytest.mark.parametrize(("terms", "at"), [("x + z + x:I(_t > 0.5)", [9]), ("x + z + age", [0.5])])
def test_fits_that_are_not_nested_warn_however_they_are_cut(terms, at):
    large = ps.CoxPH.from_formula(CUT + terms, DATA, id="id").fit()
    small = ps.CoxPH.from_formula(CUT + "x + I(id % 2)", recut(DATA, at), id="id").fit()
    with pytest.warns(UserWarning, match="not nested"):
        large.compare_lr_test(small)


def test_an_average_over_rows_that_hide_their_subjects_warns():
    rows = followed(60, changing=True)
    fit = ps.Weibull.from_formula("Surv(start, stop, event) ~ x", rows, id="id").fit()
    with pytest.warns(UserWarning, match="once for each of its rows"):
        fit.predict(rows[["id", "x"]], "survival", times=1, average=True)
    with pytest.warns(UserWarning, match="leave out 1 rows"):
        fit.evaluate(
            rows.assign(
                at=np.where(
                    rows["id"] == rows["id"].drop_duplicates(keep=False).iloc[0], np.nan, 0.1
                )
            ),
            given="at",
        )
