"""Bad input gets a message that names the column, the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS, simulated

import parasurv as ps
from parasurv import Surv, Weibull
from parasurv.runtime.errors import DataWarning, InputError

Y = "Surv(time, event) ~ "
FRAME = simulated(100).set_axis([f"r{i}" for i in range(100)])


def spoilt(column, value):
    values = FRAME[column].astype(object if isinstance(value, str) else float)
    return FRAME.assign(**{column: values.mask(FRAME.index == "r7", value)})


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (Y + "x0", spoilt("time", -1), "'time' is negative in row 'r7'.*drop"),
        (Y + "x0", spoilt("time", np.inf), "'time' is infinite in row 'r7'.*Censor"),
        (Y + "x0", spoilt("time", "n/a"), "'time' must hold numbers.*'n/a'"),
        (Y + "x0", spoilt("x0", np.inf), "'x0' is inf in row 'r7'"),
        (Y + "x0", spoilt("event", 2), "'event' has the values.*row 'r7'.*event == 2"),
        (Y + "x0", spoilt("event", "dead"), "event == 'dead'"),
        (Y + "x0", FRAME.assign(event=0), "no events"),
        (Y + "x0", FRAME.assign(time=pd.Timestamp("2020")), "'time' holds dates.*end - start"),
        (Y + "x0", FRAME.assign(x0=pd.Timestamp("2020")), "x0 holds dates"),
        (Y + "x0", FRAME.assign(x0=np.nan), "No rows are left.*'x0'"),
        (Y + "x0", FRAME.head(0), "empty"),
        (Y + "x0", pd.DataFrame(), "empty"),
        (Y + "x0", FRAME.to_numpy(), "data must be a data frame"),
        (Y + "x0", FRAME.rename(columns={"x1": "x0"}), "more than one column named 'x0'"),
        (Y + ".", FRAME.rename(columns={"x1": "x0"}), "more than one column named 'x0'"),
        (Y + "x0", {"time": [1, 2], "event": [1], "x0": [1, 2]}, "differ in length"),
        (Y + "x0", pd.DataFrame({"time;event;x0": ["1;1;2"]}), "sep=';'"),
        (Y + "age", FRAME, "'age'.*The columns are 'event', 'g'"),
        (Y + "strat", FRAME, "'strat'.*Did you mean 'start'"),
        (Y + "log(x0)", FRAME, r"log\(x0\) is nan in \d+ rows \('r"),
        (Y + "log(w - 1)", FRAME, r"log\(w - 1\) is -inf in \d+ rows"),
        (Y + "offset(log(w - 1))", FRAME, r"offset.* is -inf in \d+ rows"),
        (Y + "standardize(log(w - 1))", FRAME, r"log\(w - 1\)\) is -inf in \d\d rows"),
        (Y + "log(g)", FRAME, r"log\(g\) cannot be computed.*text"),
        (Y + "x0 + (1 | id)", FRAME, r"random effect.*cluster\(id\)"),
        (Y + "x0:cluster(g)", FRAME, "terms of their own"),
        (Y + "log(x0", FRAME, "brackets"),
        (Y + "x0, x1", FRAME, r"Join terms with \+"),
        (Y + "C(g, 1)", FRAME, "contrast of"),
        (Y + "strata(g **)", FRAME, "not valid Python"),
        (Y + "x0 x1", FRAME, "x0 x1"),
        (Y + "x0 * 2", FRAME, r"inside I\("),
        (Y + "C(g, Treatment('z'))", FRAME, "reference level"),
        ("Surv(start, time, event) ~ x0", spoilt("start", 99), "'time' is not after 'start'.*'r7'"),
        ("Surv(time, time, event) ~ x0", FRAME, "is not after"),
        ("Surv(time, start, type='interval2') ~ x0", FRAME, "lower bound 'time' is above"),
        ("Surv(time, event, type='middle') ~ x0", FRAME, "type='middle'"),
        ("Surv(event, time) ~ x0", FRAME, r"wrong way round.*Surv\(time, event\)"),
        ("Surv(event, time / 100) ~ x0", FRAME, "wrong way round"),
        ("Surv(e, time) ~ x0", FRAME.assign(e=np.where(FRAME.event, "yes", "no")), "wrong way"),
        ("time ~ x0", FRAME, r"must be Surv\("),
        ("log(time) ~ x0", FRAME, r"must be Surv\("),
        ("x0 + x1", FRAME, r"must read 'Surv\("),
    ],
)
def test_formula_errors(formula, data, message):
    with pytest.raises(InputError, match=message):
        Weibull.from_formula(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": spoilt("w", -1).w}, "weights.* is negative.*row 'r7'"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": np.ones(5)}, "weights has 5 values.*100 rows"),
        ({"weights": np.zeros(100)}, "no events with a positive weight"),
        ({"weights": spoilt("w", np.nan).w, "missing": "raise"}, "missing in row 'r7'"),
        ({"missing": "skip"}, "missing='skip'"),
        ({"subset": ["r1", "q"]}, "subset has labels.*'q'"),
        ({"subset": FRAME.event}, "subset == 1"),
    ],
)
def test_option_errors(options, message):
    with pytest.raises(InputError, match=message):
        Weibull.from_formula(Y + "x0", FRAME, **options)


def test_array_errors():
    y = Surv(FRAME.time, FRAME.event)
    for arguments, message in [
        ((FRAME.time, FRAME.x0), "endog must be a Surv"),
        ((y, FRAME.x0[:5]), "exog has 5 rows"),
        ((y, FRAME[["g"]]), "'g' must hold numbers"),
        ((y, FRAME[["g"]].astype("category")), "from_formula"),
        ((y, FRAME[["x0", "x0"]]), "more than one column named 'x0'"),
        ((y, spoilt("x0", np.inf).x0), "'x0' is inf in row 'r7'"),
    ]:
        with pytest.raises(InputError, match=message):
            Weibull(*arguments)
    with pytest.raises(InputError, match="weights is negative"):
        Weibull(y, weights=-FRAME.w)
    with pytest.raises(InputError, match="alpha"):
        Weibull(y, FRAME.x0).fit_regularized(-0.1)


@pytest.mark.parametrize("stray", ["1,5", "12 ", "1,200", "n/a", "."])
@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_as_text_name_the_value_in_the_way(stray, dtype):
    data = spoilt("x0", stray).astype({"x0": dtype})
    with pytest.raises(InputError, match=r"x0 looks like numbers.*C\(x0\)") as caught:
        Weibull.from_formula(Y + "x0", data)
    assert f"in the way: {stray!r}." in str(caught.value)
    assert len(Weibull.from_formula(Y + "C(x0)", data).exog_names) == 99


@pytest.mark.parametrize("pattern", ["{} kg", "<{}", "19{:02}-01-31", "${}.50"])
def test_units_and_dates_as_text_are_no_silent_factor(pattern):
    with pytest.raises(InputError, match="x0 looks like numbers or dates"):
        Weibull.from_formula(Y + "x0", FRAME.assign(x0=[pattern.format(i) for i in range(100)]))


def test_a_few_digits_as_text_warn():
    with pytest.warns(DataWarning, match=r"w holds digits as text.*C\(w\)"):
        Weibull.from_formula(Y + "w", FRAME.astype({"w": str}))


@pytest.mark.parametrize("twin", ["A", "a ", "a.", "ａ"])
def test_levels_that_differ_in_case_or_spaces_warn(twin):
    with pytest.warns(DataWarning, match=f"g has levels that differ only.*{twin!r}"):
        Weibull.from_formula(Y + "g", spoilt("g", twin))


@pytest.mark.parametrize("cls", MODELS)
def test_collinear_constant_and_too_many_columns(cls):
    data = FRAME.assign(total=FRAME.x0 + FRAME.x1, flat=0.1)
    with pytest.raises(InputError, match="'x0', 'x1', 'total' are collinear"):
        cls.from_formula(Y + "x0 + x2 + x1 + total", data).fit(collinear="raise")
    with pytest.raises(InputError, match="'flat' is constant"):
        cls.from_formula(Y + "x0 + flat", data).fit(collinear="raise")
    result = cls.from_formula(Y + "x0 + x1 + total + flat", data).fit_regularized(0.02)
    assert result.converged
    assert result.params["flat"] == 0
    wide = simulated(40, 50)
    model = cls(Surv(wide.time, wide.event), wide.filter(like="x"))
    with pytest.raises(InputError, match="fit_regularized"):
        model.fit()
    assert model.fit_regularized(0.7 * model.alpha_max()).converged


@pytest.mark.parametrize("cls", [cls for cls in MODELS if cls is not ps.AdditiveHazards])
@pytest.mark.parametrize(("level", "named"), [("c", r"g\[T.c\]"), ("a", r"g\[T.b\]")])
def test_a_level_without_events_warns(cls, level, named):
    data = FRAME.assign(event=FRAME.event * (FRAME.g != level))
    with pytest.warns(ConvergenceWarning, match=named) as caught:
        assert not cls.from_formula(Y + "x0 + g", data).fit().converged
    assert caught[0].filename == __file__


def test_an_identifier_caught_by_a_dot_is_refused():
    data = pd.DataFrame({"time": 1.0, "event": 1, "id": [f"u{i}" for i in range(200_000)]})
    with pytest.raises(InputError, match=r"'id' has 199,999 columns.*\. - id.*sparse=True"):
        Weibull.from_formula(Y + ".", data)


def test_new_rows_that_the_model_cannot_read():
    result = Weibull.from_formula(Y + "x0 + g", FRAME).fit()
    for data, message in [
        (spoilt("g", "z"), "g has 'z' in row 'r7'"),
        (spoilt("x0", "1,5"), "'x0' must hold numbers.*'1,5'"),
        (FRAME.drop(columns="x0"), "no column 'x0'"),
    ]:
        with pytest.raises(InputError, match=message):
            result.predict(data)


@pytest.mark.parametrize("name", ["weights", "offset", "strata"])
def test_a_gap_is_seen_in_a_column_named_like_an_argument(name):
    data = simulated(60)
    exog = pd.DataFrame({name: data.x0.mask(data.index == 7)})
    surv = Surv(data.time, data.event)
    with pytest.raises(InputError, match=f"'{name}' is missing in row 7"):
        ps.CoxPH(surv, exog, strata=data.g)
    model = ps.CoxPH(surv, exog, strata=data.g, missing="drop")
    assert model.exog[:, 0].tolist() == data.x0.drop(7).tolist()


def test_an_infinite_offset_of_new_rows_is_refused():
    data = simulated(60)
    result = Weibull(Surv(data.time, data.event), data[["x0"]], offset=data.o).fit()
    with pytest.raises(InputError, match="offset is -inf in row 1"):
        result.predict(data.head(3), offset=[0.0, -np.inf, np.nan])
