"""Apart from R's operators, unused levels and incomplete rows, the design is patsy's."""

import datetime

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps
from parasurv import Weibull
from parasurv.runtime.errors import InputError

Y = "Surv(time, event) ~ "
RNG = np.random.default_rng(3)
FRAME = simulated(90).assign(
    g=lambda d: d.g.astype(object),
    k=RNG.integers(1, 5, 90),
    b=RNG.random(90) < 0.5,
    c=pd.Categorical(RNG.choice(["lo", "mid", "hi"], 90), ["lo", "mid", "hi"], ordered=True),
    band=lambda d: pd.cut(d.x3, [-9, 0, 0.5, 9]),
    day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.k, "D"),
)


def summed(x):
    return patsy.builtins.C(x, patsy.Sum)


@patsy.stateful_transform
class frequency:
    """Replaces a text by its share of the training rows."""

    def memorize_chunk(self, x):
        self.shares = x.value_counts(normalize=True).to_dict()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x.map(self.shares)


FACTORS = """x0; x1; x2; g; b; c; k; C(k); C(b); C(g, Sum); C(k,Helmert); C(c, Poly); C(g, Diff)
C(g, Treatment(-1)); C(c, Treatment(1)); C(k, Treatment(reference = 3)); C(g, Sum(omit=0))
C(g, levels=['c', 'a', "b"]); summed(g); C(summed(k), levels=[4, 3, 2, 1]); frequency(g)
c.cat.codes; center(x0); standardize(x1, ddof=1); bs(x2, 4); bs(w, 5)
bs(x0, df=2, degree=0); cr(x1, df=3)
bs(x1, knots=[0], degree=1, include_intercept=True); I(x0**2); I(-x1 + 2*x0 // 1); np.log( w )
I(k % 2 == 0); k % 3; x0 > 0; I((x0>0) & ~b); I(b * x1); np.maximum(x0, -.5); (x0 >= x1)
g.str.upper(); g.map({'a': 1, 'b': -2, 'c': 4}); x0.clip(0); I(c > 'lo')"""
FACTORS = FACTORS.replace("\n", "; ").split("; ")


def random_terms(rng, factors, depth=0):
    """Draw a sum of products, whose operands may be sums in brackets."""

    def operand():
        if depth < 2 and rng.random() < 0.25:
            inner = f"({random_terms(rng, factors, depth + 1)})"
            return inner + "**2" * (" + " in inner and "-" not in inner and rng.random() < 0.3)
        return rng.choice(factors)

    def summand():
        if rng.random() < 0.15:
            return rng.choice(["0", "1"])
        marks = rng.choice([":", "*", " / "], rng.choice(3, p=[0.6, 0.3, 0.1]))
        return operand() + "".join(mark + operand() for mark in marks)

    signs = rng.choice([" + ", " - "], rng.integers(3), p=[0.8, 0.2])
    return summand() + "".join(sign + summand() for sign in signs)


def assert_as_patsy(terms, sparse=False):
    expected = patsy.dmatrix(terms, FRAME, return_type="dataframe")
    model = Weibull.from_formula(Y + terms, FRAME, sparse=sparse)
    assert model.data.param_names == [*expected.columns, "log(shape)"], terms
    exog = model.exog.toarray() if sparse else model.exog
    assert_allclose(exog, expected[model.exog_names], atol=1e-12, err_msg=terms)
    return model, expected


@pytest.mark.filterwarnings("ignore:.*adds no power")
@pytest.mark.parametrize("seed", range(8))
def test_random_formulas_give_patsys_design(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        terms = random_terms(rng, rng.choice(FACTORS, 4))
        try:
            patsy.ModelDesc.from_formula(terms)
        except patsy.PatsyError:
            with pytest.raises(InputError):
                Weibull.from_formula(Y + terms, FRAME)
        else:
            assert_as_patsy(terms, sparse=rng.random() < 0.3)


@pytest.mark.parametrize("terms", [*FACTORS, "0 + x0 + (1 + k)", "x0 + (0 + k)", "x0 - (1 + k)"])
def test_each_factor_codes_new_rows_as_patsy_does(terms):
    model, expected = assert_as_patsy(terms)
    result = model.fit_regularized(0.01, 0.0)
    new = FRAME.iloc[[7, 3]]
    assert_allclose(result.predict(new), (expected @ result.params[:-1]).iloc[[7, 3]])


@pytest.mark.parametrize(
    "term",
    [
        "C(band, Treatment(pd.Interval(0, 0.5)))",
        "C(band, Sum(pd.Interval(0, 0.5)))",
        "C(day, Treatment(pd.Timestamp('2020-01-03')))",
        "C(unused, Treatment(2))",
        "C(g, Treatment(2), levels=['z', 'c', 'b', 'a'])",
    ],
)
def test_the_reference_level_is_patsys(term):
    data = FRAME.assign(unused=FRAME.c.cat.set_categories(["none", "lo", "mid", "hi"]))
    expected = np.asarray(patsy.dmatrix(term, data))[:, 1:]
    assert_allclose(Weibull.from_formula(Y + term, data).exog, expected[:, expected.any(axis=0)])


@pytest.mark.parametrize("term", ["c.cat.codes", "I(c > 'lo')"])
@pytest.mark.parametrize("dtype", ["category", object])
def test_new_rows_get_the_training_categories(term, dtype):
    result = Weibull.from_formula(Y + term, FRAME).fit()
    rows = FRAME[FRAME.c != "lo"]
    assert_allclose(
        result.predict(rows.astype({"c": str}).astype({"c": dtype})), result.predict(rows)
    )
    with pytest.raises(InputError, match="c has 'top'"):
        result.predict(rows.assign(c="top"))


@pytest.mark.parametrize("term", ["center({})", "standardize({})", "ns({}, 2)", "cr({}, df=3)"])
def test_a_transform_takes_a_duration_as_days(term):
    data = FRAME.assign(wait=pd.to_timedelta(FRAME.id, "D"))
    assert_allclose(*(Weibull.from_formula(Y + term.format(x), data).exog for x in ("wait", "id")))


@pytest.mark.parametrize(
    ("term", "constant"),
    [
        ("I(day > constant)", datetime.date(2020, 1, 3)),
        ("I(day.dt.date > constant)", datetime.date(2020, 1, 3)),
        ("I(day - constant)", datetime.datetime(2019, 5, 1, 12)),
        ("I(day - constant)", np.datetime64("2019-05-01")),
        ("I(day - constant)", pd.Timestamp("2019-05-01")),
        ("I((day + constant).dt.day)", datetime.timedelta(days=28, hours=1)),
        ("I((day + constant).dt.day)", np.timedelta64(28, "D")),
        ("I((day + constant).dt.day)", pd.DateOffset(months=1, days=26)),
        ("I(day.dt.to_period('D') > constant)", pd.Period("2020-01-03")),
        ("day.isin(constant)", {pd.Timestamp("2020-01-03")}),
        ("I(day > as.Date(constant))", "2020-01-03"),
        ("I(day > datetime.datetime(2020, 1, constant))", 3),
    ],
)
def test_a_formula_with_a_date_constant_is_saved(term, constant, tmp_path):
    result = Weibull.from_formula(Y + term, FRAME).fit()
    result.save(tmp_path / "fit")
    assert_allclose(ps.load(tmp_path / "fit").predict(FRAME), result.predict())
