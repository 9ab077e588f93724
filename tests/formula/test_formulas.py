"""Formulas give patsy's design, and take what R users type."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import simulated

from parasurv import CoxPH, Surv, Weibull

Y = "Surv(time, event) ~ "


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    return simulated(120).assign(
        h=rng.choice(["u", "v"], 120).astype(object),
        g=lambda d: d.g.astype(object),
        k=rng.integers(1, 5, 120),
        b=rng.random(120) < 0.5,
        c=pd.Categorical(rng.choice(["lo", "mid", "hi"], 120), ["lo", "mid", "hi"]),
    )


def design(terms, data, **options):
    model = Weibull.from_formula(Y + terms, data, **options)
    exog = model.exog.toarray() if options.get("sparse") else model.exog
    return pd.DataFrame(exog, columns=model.exog_names)


PATSY = """x0; x1 + x0; x0 + g; g + h; h + g + x0; c; b; b:x0; b*g; C(k); C(b); g*h; g:h; h:g
0 + g; g - 1; 0 + g + h; 0 + g:h; 0 + x0; 0 + x0 + 1; 0 + b; 0 + x0:g + h; g + g:h
g/h; g/x0; x0*g; g*x0; x0:g; x0 + x0:g; x0:g + x0; x1 + x0:g + x0 + h; x0:x1; x0*x1*g; g*h*c
g:h:c; g:h + h:c; x0:g:h; x0:x1:g + x1:x0; (x0 + x1 + g)**2; (g + h)*(x0 + x1); g*h - g; x0 + x0
g*h - h:g; x0 + x1 + x2 - (x1 + x2); x0:x0; (x0 + g):(x1 + h); I(x0 ** 2) + x0; I(x0 + x1)
I(x0 > 0); I(x0 > 0):g; I(k * 2); I(1e-3 * x0); np.log(w); np.exp(x0):h; center(x0); Q('x0')
standardize(x0)*g; standardize(x0, ddof=1); scale(x0); center(x0):center(x1); I(center(x0) ** 2)
standardize(center(x0) ** 2); bs(x0, df=4); bs(x0, df=4):g; h*bs(x0, knots=[0], degree=2)
bs(x0, df=3):bs(x1, df=3); cr(x0, df=3); cc(x0, df=3); cr(x0, df=3, constraints='center')
te(cr(x0, df=3), cr(x1, df=3)); C(g, Treatment('b')); C(g, Treatment(reference=2)); C(g, Sum)
C(k, Treatment(2)); C(k, Poly); C(g, Helmert); C(g, Diff); 0 + C(g, Sum); 0 + C(k, Poly)
C(g, Sum)*C(h, Sum); C(g, Sum):x0; C(g, Sum('a')); C(g, levels=['c', 'a', 'b']); C(k * 2)
C(g, [[1, 0], [0, 1], [2, 3]]); C(g, Diff):h; 0 + C(k, Helmert):h; np.where(x0 > 0, x1, 0)
I(x0**2); np.log( w ); I(x0+x1); C(g,Sum); C(g, Treatment("b")); I(-x0); I(g == 'a')"""


@pytest.mark.parametrize("terms", [t.strip() for t in PATSY.replace("\n", ";").split(";")])
def test_names_order_and_values_are_patsys(frame, terms):
    expected = patsy.dmatrix(terms, frame, return_type="dataframe")
    model = Weibull.from_formula(Y + terms, frame)
    assert model.data.param_names == [*expected.columns, "log(shape)"]
    expected = expected.drop(columns="Intercept", errors="ignore")
    assert_allclose(model.exog, expected, atol=1e-12)
    assert_allclose(design(terms, frame, sparse=True), expected, atol=1e-12)


@pytest.mark.parametrize("terms", ["g*standardize(x0)", "bs(x0, df=4) + C(k, Sum)", "c:h + b"])
def test_new_rows_are_coded_as_the_training_rows_were(frame, terms):
    result = Weibull.from_formula(Y + terms, frame).fit_regularized(0.01, 0.0)
    expected = patsy.dmatrix(terms, frame) @ result.params.to_numpy()[:-1]
    assert_allclose(result.predict(frame.iloc[[7, 3]]), np.asarray(expected)[[7, 3]])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("log(w) + exp(x0) + sqrt(w)", "np.log(w) + np.exp(x0) + np.sqrt(w)"),
        ("factor(k)", "C(k)"),
        ("`x0`:g", "x0:g"),
        ("I(x0^2)", "I(x0**2)"),
        ("(x0 + x1 + g)^2", "(x0 + x1 + g)**2"),
        (".", "x0 + x1 + g + k + w"),
        (". - k - w", "x0 + x1 + g"),
        (". - k + C(k)", "x0 + x1 + g + w + C(k)"),
        (".^2", "(x0 + x1 + g + k + w)**2"),
        (". + strata(g) + offset(x1) + cluster(k)", "x0 + w"),
        ("x0 +\n  `x1`", "x0 + x1"),
    ],
)
def test_what_r_users_type(frame, ours, theirs):
    data = frame[["time", "x0", "x1", "event", "g", "k", "w"]]
    assert_allclose(design(ours, data), patsy.dmatrix(theirs, data)[:, 1:])


def test_a_dot_leaves_out_the_weights(frame):
    data = frame[["time", "event", "x0", "w"]]
    assert list(design(".", data, weights="w")) == list(design(".", data, weights=data.w)) == ["x0"]


def test_thousands_of_columns():
    wide = simulated(20, 3000).drop(columns=["start", "w", "o", "g"])
    names = [f"x{j}" for j in range(3000)]
    assert_array_equal(design(". - id", wide), wide[names])
    assert list(design(" + ".join(names), wide)) == names


def test_cox_keeps_treatment_coding_without_an_intercept(frame):
    for terms in ("g", "0 + g"):
        assert CoxPH.from_formula(Y + terms, frame).exog_names == ["g[T.b]", "g[T.c]"]


def test_local_variables(frame):
    time, event, x0, g = (frame[name].to_numpy() for name in ("time", "event", "x0", "g"))
    y, matrix, cut = Surv(time, event), frame[["x0", "x1"]].to_numpy(), 0.5
    expected = Weibull.from_formula(Y + "x0 + g", frame).fit().params
    pd.testing.assert_series_equal(Weibull.from_formula(Y + "x0 + g").fit().params, expected)
    pd.testing.assert_series_equal(Weibull.from_formula("y ~ x0 + g").fit().params, expected)
    assert_array_equal(Weibull.from_formula("y ~ matrix").exog, matrix)
    assert_array_equal(Weibull.from_formula(Y + "I(x0 > cut)", frame).exog[:, 0], x0 > cut)
    assert_array_equal(Weibull.from_formula("y ~ frame.x0 + frame['x1']").exog, matrix)
    assert len(y) == len(g)


def test_the_data_comes_before_local_variables(frame):
    x0 = np.zeros(len(frame))  # noqa: F841
    assert_array_equal(Weibull.from_formula(Y + "x0", frame).exog[:, 0], frame.x0)


NAMES = ["a b", "ph.ecog", "âge", "年齢", "आयु", "shape", "Q", "C", "I", "log", "class", "lambda"]
NAMES += ["np", "Surv", "strata", "offset", "weights", "_v0_", "x-1", "50%", "a:b", "it's", "T"]


@pytest.mark.parametrize("name", NAMES)
def test_any_column_name(frame, name):
    data = frame[["time", "event", "w"]].rename(columns={"w": name})
    written = name if name.replace(".", "").isidentifier() else f"`{name}`"
    assert list(design(".", data)) == list(design(written, data)) == [name]
    assert_allclose(design(f"log({written})", data).iloc[:, 0], np.log(frame.w))
    assert_allclose(design(f"Q({name!r})", data).iloc[:, 0], frame.w)
    assert design(f"C({written})", data).shape[1] == 2


def test_a_dot_never_runs_a_name(frame):
    calls = []
    name = "calls.append(1)"
    data = frame[["time", "event", "x0", "g"]].rename(columns={"x0": name, "g": "1/0"})
    assert name in Weibull.from_formula(Y + ".^2", data).exog_names
    assert calls == []


def test_integer_powers_do_not_wrap_around(frame):
    data = frame.assign(income=frame.k * 3_000_000)
    assert_allclose(design("I(income ** 3)", data).iloc[:, 0], (frame.k * 3e6) ** 3)
    assert_allclose(design("I(k ** -1)", data).iloc[:, 0], 1 / frame.k)


def test_subset_as_a_mask_or_labels(frame):
    data = frame.set_axis(frame.index + 1000)
    for subset in (data.x0 > 0, (data.x0 > 0).to_numpy(), data.index[data.x0 > 0]):
        assert_array_equal(design("x1", data, subset=subset).x1, data.x1[data.x0 > 0])


@pytest.fixture(scope="module")
def unremarkable():
    """Data whose first rows, and whose last row, say nothing unusual about the whole."""
    data = simulated(600).assign(k=np.resize([1, 2, 3, 4, 5, 3], 600))
    data["g"] = np.resize(["a", "b", "a", "c", "a", "a"], 600)
    data["gappy"] = data.x1.mask(data.index == 400)
    data["top"] = np.resize([1.0, 2.0, 4.0], 600)
    data["items"] = [[0] * k for k in data.k]
    data["day"] = pd.date_range("2020-01-01", periods=600, tz="UTC")
    return data


@pytest.mark.parametrize(
    "term",
    [
        "I(x0 - x0.mean())",
        "I(k > k.median())",
        "I(k < np.median(k))",
        "I(top / top.max())",
        "k.clip(upper=k.quantile(0.75))",
        "gappy.fillna(gappy.mean())",
        "I(g == g.mode()[0])",
        "scale(x0)",
    ],
)
def test_a_term_that_depends_on_other_rows_cannot_predict(unremarkable, term):
    def scale(x):  # The caller's, which learns nothing, hides the formula's own.
        return x - x.mean()

    result = Weibull.from_formula(Y + term, unremarkable).fit()
    with pytest.raises(ValueError, match="depends on the other rows"):
        result.predict(unremarkable.head(3))


@pytest.mark.parametrize(
    "term",
    [
        "k.clip(upper=4)",
        "gappy.fillna(0) + gappy.isna()",
        "g.str.upper()",
        "items.str.len()",
        "day.dt.month",
        "g.map({'a': 1, 'b': 2.5, 'c': 3})",
        "pd.cut(k, [0, 2, 5])",
        "I(standardize(x0) * k)",
    ],
)
def test_a_term_of_its_own_row_predicts_one_row_alike(unremarkable, term):
    result = Weibull.from_formula(Y + term, unremarkable).fit_regularized(0.01, 0.0)
    for row in (0, 4, 400):
        assert_allclose(result.predict(unremarkable.loc[[row]]), result.predict()[row])
