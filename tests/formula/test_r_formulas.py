"""A formula in R's spelling gives R's fit, and what it learns lasts."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import DATA, simulated

import parasurv as ps
from parasurv import CoxPH, Weibull
from parasurv.runtime.errors import DataWarning, InputError, UnsupportedError

Y = "Surv(time, status) ~ "
FITS = pd.read_csv(DATA / "r_formulas.csv", keep_default_na=False).set_index("formula")
LUNG = ps.datasets.load("lung").assign(
    cell=pd.Categorical.from_codes(np.arange(1, 229) % 3, ["small", "large", "adeno"]),
    code=lambda d: (d.age // 10).astype(str),
    **{".size.": lambda d: d.age % 7},
)
BEYOND = LUNG.iloc[[0, 3, 7, 8, 19]].assign(age=[30, 50, 61.5, 75, 95])


def numbers(text):
    return np.array(text.split(), float)


def design(terms, data=LUNG, **options):
    model = CoxPH.from_formula(Y + terms, data, **options)
    return pd.DataFrame(model.exog, columns=model.exog_names)


@pytest.mark.filterwarnings("ignore:.*(whose data is there|outside the range)")
@pytest.mark.parametrize("formula", FITS.index)
def test_the_fit_is_rs_and_new_rows_are_coded_alike(formula, tmp_path):
    expected, result = FITS.loc[formula], CoxPH.from_formula(formula, LUNG).fit()
    assert result.nobs == expected.n
    assert result.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(np.sort(result.params), np.sort(numbers(expected.params)), 1e-5, 1e-8)
    result.save(tmp_path / "fit")
    loaded, fitted = ps.load(tmp_path / "fit"), result.predict()
    for rows in (fitted.index[:1], fitted.index[::-20]):
        assert_allclose(loaded.predict(LUNG.loc[rows]), fitted[rows], atol=1e-10)
    if expected.linear:
        assert_allclose(loaded.predict(BEYOND), numbers(expected.linear), 1e-5, 1e-7)


LEARNING = """ns(age, 4) + poly(ph.karno, 2); bs(age, df=5); cut(age, 3):sex; relevel(cell, 'adeno')
interaction(sex, cell); as.numeric(factor(ph.karno)); age * strata(sex, cell); I(age > median(age))
cut(age, quantile(age), include.lowest=TRUE); ifelse(is.na(meal.cal), mean(meal.cal), meal.cal)
ifelse(age > 70, NA, age); factor(sex, labels=c('m', 'f'))"""


@pytest.mark.parametrize("terms", LEARNING.replace("\n", "; ").split("; "))
def test_partitions_and_other_frames_learn_what_one_frame_does(terms):
    ordered = LUNG.sort_values(["sex", "age"], ignore_index=True)  # No partition is typical.
    expected = Weibull.from_formula(Y + terms, ordered).fit()
    result = Weibull.from_formula(Y + terms, dd.from_pandas(ordered, npartitions=3)).fit()
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-6)
    again = pickle.loads(pickle.dumps(expected))
    assert_allclose(again.predict(pl.from_pandas(LUNG)), result.predict(LUNG), 1e-6)


@pytest.mark.parametrize("digits", [0, 8])
def test_knots_over_large_partitions_are_the_exact_quantiles(digits):
    data = simulated(9000).assign(x0=lambda d: (5 * d.x0).round(digits)).sort_values("x1")
    fits = [
        Weibull.from_formula("Surv(time, event) ~ ns(x0, 6)", frame).fit()
        for frame in (data, dd.from_pandas(data.reset_index(), npartitions=3))
    ]
    assert_allclose(fits[0].params, fits[1].params, 1e-6)


def test_folds_use_the_columns_that_were_learned():
    model = CoxPH.from_formula(Y + "ns(age, 3) + cut(age, 3) + poly(age, 2):strata(sex)", LUNG)
    arrays = CoxPH(model.endog, model.exog, strata=LUNG.sex)
    assert_allclose(*(m.fit_cv(folds=3, n_alphas=4).scores for m in (model, arrays)))


@pytest.mark.parametrize(
    "condition",
    ["ph.ecog %in% c(1, 2)", "!(ph.ecog > 0)", "ph.ecog > 0 & age > 90", "ph.ecog > 0 | age > 50"],
)
def test_a_missing_value_is_never_false(condition):
    for term in (f"I({condition})", f"ifelse({condition}, 1, 2)"):
        assert len(design(term)) == 227
    result = CoxPH.from_formula(Y + f"I(age + ({condition}))", LUNG).fit()
    assert_array_equal(result.predict(LUNG).isna(), LUNG["ph.ecog"].isna())


def test_rows_without_a_value_are_dropped_with_a_warning():
    formula, inside = Y + "cut(age, c(50, 60, 70))", LUNG.age.between(51, 70)
    with pytest.warns(DataWarning, match=r"cut\(age.* missing in 72 rows"):
        result = CoxPH.from_formula(formula, LUNG, subset=LUNG.age > 0).fit()
    assert_allclose(result.params, CoxPH.from_formula(formula, LUNG[inside]).fit().params)
    assert any("dropped" in line and " 72" in line for line in str(result.summary()).splitlines())
    with pytest.warns(DataWarning, match="NaN"):
        assert_array_equal(result.predict(LUNG).notna(), inside)
    with pytest.raises(InputError, match="cut.* is missing in 72 rows"):
        CoxPH.from_formula(formula, LUNG, missing="raise")


def test_a_new_row_may_lack_all_the_text_that_a_term_handles():
    data = LUNG.assign(code=LUNG.code.mask(LUNG.index < 9))
    result = CoxPH.from_formula(Y + "I(is.na(code) | code > '5')", data).fit()
    assert_allclose(result.predict(data.head(1)), result.params)


def test_na_is_an_open_bound():
    formula = "Surv(time, ifelse(status == 2, time, NA), type='interval2') ~ age"
    assert_allclose(*(Weibull.from_formula(f, LUNG).fit().params for f in (formula, Y + "age")))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("age & 4 > 0", lambda age, sex: age & 4 > 0),
        ("age & MASK == MASK", lambda age, sex: age & 6 == 6),
        ("0 < age & 4", lambda age, sex: age & 4 > 0),
        ("4 & age > 0", lambda age, sex: age & 4 > 0),
        ("age & 1 << 2 > 0", lambda age, sex: age & 4 > 0),
        ("age & 4 | sex & 2 > 0", lambda age, sex: (age & 4 | sex & 2) > 0),
        ("age & sex", lambda age, sex: age & sex),
        ("(age & 4 > 0) & sex == 2", lambda age, sex: (age & 4 > 0) & (sex == 2)),
        ("~(age > 60)", lambda age, sex: age <= 60),
        ("age > 60 & USE", lambda age, sex: age > 60),
        ("age > 60 & MASK > 1", lambda age, sex: age > 60),
        (
            "age.map(lambda v: 50 < v < 60 or v in (70, 71))",
            lambda a, s: a.isin([*range(51, 60), 70, 71]),
        ),
        ("np.array([v & 1 == 1 for v in age])", lambda age, sex: age % 2),
        ("np.c_[age, sex][:, 1:].sum(axis=1)", lambda age, sex: sex),
        ("sex.map({1: 5, 2: -1})", lambda age, sex: 11 - 6 * sex),
        ("np.where(*[age > 60, 1, 0])", lambda age, sex: age > 60),
    ],
)
def test_python_keeps_its_meaning(code, expected):
    MASK, USE = 6, True  # noqa: F841
    exog = CoxPH.from_formula(Y + f"I({code})", LUNG).exog
    assert_array_equal(exog[:, 0], expected(LUNG.age, LUNG.sex))


def test_a_product_of_conditions_keeps_its_name():
    assert list(design("I((age > 60) * (sex == 2))")) == ["I((age > 60) * (sex == 2))[T.True]"]


def test_the_users_own_names_come_first():
    def cut(x, at):
        return x.clip(upper=at)

    c, data = 3, LUNG.assign(poly=LUNG.age, NA=LUNG.sex)
    terms = "cut(age, 60) + I(age %in% c(60, 61) * c) + poly(poly, 1, raw=T) + NA"
    expected = [cut(data.age, 60), data.age.isin([60, 61]) * c, data.age, data.sex]
    assert_array_equal(CoxPH.from_formula(Y + terms, data).exog.T, expected)
    assert len(CoxPH.from_formula(Y + "base::cut(age, 3)", data).exog_names) == 2


def test_a_dollar_reads_the_frame_that_it_names():
    lung, other = LUNG[["time", "status", "age"]], pl.DataFrame({"age": LUNG.age[::-1].to_numpy()})
    model = CoxPH.from_formula("Surv(lung$time, lung$status) ~ . + other$age", lung)
    assert model.exog_names == ["age", "other$age"]
    assert_array_equal(model.exog.T, [lung.age, other["age"]])
    result = CoxPH.from_formula("Surv(lung$time, lung$status) ~ lung$age").fit()
    assert_allclose(result.predict({"age": [2]}), 2 * result.params["lung$age"])


@pytest.mark.parametrize("cls", [CoxPH, Weibull, ps.LogNormal, ps.AdditiveHazards])
@pytest.mark.parametrize("terms", ["strata(sex) / (age + cell)", "(age + cell):strata(sex)"])
def test_effects_by_stratum_are_separate_fits(cls, terms):
    result = cls.from_formula(Y + terms, LUNG).fit()
    for _, part in LUNG.groupby("sex"):
        alone = cls.from_formula(Y + "age + cell", part).fit()
        curves = (fit.predict(part, "survival", times=200) for fit in (result, alone))
        assert_allclose(*curves, 1e-6)


def test_a_marginal_effect_leaves_each_row_in_its_stratum():
    result = Weibull.from_formula(Y + "age * strata(sex)", LUNG).fit()
    high, low = (result.predict(LUNG.assign(age=LUNG.age + h), "median") for h in (0.01, -0.01))
    assert_allclose(result.get_margeff().margeff, [(high - low).mean() / 0.02], 1e-5)


@pytest.mark.parametrize("term", ["bs(age)", "ns(age, 2)", "cr(age, df=3, constraints='center')"])
def test_a_spline_warns_only_beyond_its_range(term):
    result = Weibull.from_formula(Y + term, LUNG).fit()
    result.predict(LUNG)
    result.get_margeff()
    with pytest.warns(DataWarning, match=r"age lies outside .* 39 to 82, in 2 rows \(0, 19\)"):
        result.predict(BEYOND)


def test_knots_that_tie_with_an_end_are_left_out():
    with pytest.warns(DataWarning, match="very ends"):
        tied = design("ns(pmax(age, 62), 3)")
    assert_allclose(tied, design("ns(pmax(age, 62), knots=quantile(pmax(age, 62), 2 / 3))"))


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("pspline(age, df=4)", "ns(x, df=4)"),
        ("survival::pspline(age)", "ns(x, df=4)"),
        ("nsk(age, 3)", "ns(x, df=3)"),
        ("lsp(age, 60)", "bs(x, knots=c(50, 60), degree=1)"),
        ("ordered(sex)", "factor(x)"),
        ("sex + tt(age)", "x:log(stop)"),
        ("ridge(age, theta=1)", "fit_regularized"),
        ("frailty.gaussian(inst)", "cluster(id)"),
    ],
)
def test_an_r_function_that_we_lack_is_called_that(term, remedy):
    ridge, data = 0.5, LUNG.assign(tt=1, x=LUNG.age)  # noqa: F841
    with pytest.raises(UnsupportedError, match="R function that parasurv lacks") as caught:
        CoxPH.from_formula(Y + term, data)
    assert remedy in str(caught.value)
    if "(x" in remedy:
        assert design(remedy, data).shape[1] > 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("digamma(age)", r"digamma\(\), a function that parasurv lacks"),
        ("ifelze(age > 1, 1, 0)", "Did you mean 'ifelse'"),
        ("cut", "'cut', which is neither a column"),
        ("lung$agee", "Did you mean 'age'"),
        ("I(age & 4 > 0 & sex == 2)", "bit test needs brackets"),
        ("I(50 < age < 60)", r"Use & and \|"),
        ("I(age > 60 &)", "not valid Python or R"),
        ("age - 60 > 0", "compares two constants"),
        ("log(.)", "dot must be a term"),
        ("I(strata(sex))", "terms of their own"),
        ("poly(sex, 2)", r"poly\(sex, 2\) cannot be set up.*2 distinct values"),
        ("poly(age, sex)", "one column"),
        ("ns(age, dof=2)", r"ns\(age, dof=2\) cannot be set up.*'dof'"),
        ("ns(age, knots=20)", "between its ends, 39 and 82"),
        ("ns(cell, 2)", r"ns\(cell, 2\) cannot be set up: its input must hold numbers"),
        ("cut(age, c(1, 1, 99))", "breaks must differ"),
        ("cut(age, 3, labels=c('a', 'b'))", "each of its 3 pieces"),
        ("relevel(cell, 'big')", "levels are 'small'"),
        ("as.numeric(as.character(cell))", r"factor\(\) inside"),
        ("ifelse(cell, 1, 0)", "a condition is needed"),
    ],
)
def test_errors_name_the_term_and_the_cause(terms, message):
    with pytest.raises(InputError, match=message):
        design(terms)


@pytest.mark.parametrize("term", ["relevel(cell, 2)", "as.numeric(cell)", "interaction(cell, sex)"])
def test_a_new_level_is_refused(term):
    result = CoxPH.from_formula(Y + term, LUNG).fit()
    with pytest.raises(InputError, match="huge.*has not seen"):
        result.predict(LUNG.assign(cell="huge"))


def test_no_break_spaces_in_a_pasted_formula_and_a_header():
    data = LUNG.rename(columns={"age": "age\xa0now"})
    for terms in ("sex\xa0+\xa0`age now`", "sex + age\xa0now"):
        assert_array_equal(design(terms, data), LUNG[["sex", "age"]])
