"""Surv(time, cause, censored=): one cause is an ordinary event, and several are kept apart."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import parasurv
import parasurv as ps
from parasurv import CoxPH, Surv, Weibull, datasets, metrics
from parasurv.formula.learning import read_chunks
from parasurv.formula.reading import open_formula

LUNG = datasets.load("lung")[["time", "status", "age"]]
DEAD = LUNG.status == 2
THREE = LUNG.assign(how=np.where(DEAD, np.where(LUNG.age > 60, "old", "young"), "alive"))
COUNTS = r"2 causes.*'old' \(101 rows\), 'young' \(64 rows\)"
WORDS = DEAD.map({True: "dead", False: "alive"})


@pytest.mark.parametrize(
    ("how", "censored"),
    [
        (WORDS, "alive"),
        (WORDS.astype("string"), "alive"),
        (pd.Categorical(WORDS, ["unused", "dead", "alive"]), "alive"),
        (DEAD * 7, 0),
        (DEAD * 7.0, "0"),
        (1 - DEAD, 1),
        (~DEAD, True),
        (WORDS.mask(~DEAD & (LUNG.age > 60), "lost"), ["alive", "lost"]),
    ],
)
def test_one_cause_is_the_event(how, censored, tmp_path):
    data = LUNG.assign(how=how, entry=LUNG.age % 2)
    for times in ("time", "entry, time"):
        expected = CoxPH.from_formula(f"Surv({times}, status) ~ age", data).fit().params
        surv = Surv(*(data[name] for name in times.split(", ")), data.how, censored=censored)
        for model in (
            CoxPH.from_formula(f"Surv({times}, how, censored={censored!r}) ~ age", data),
            CoxPH.from_formula(f"Surv({times}, how, censored=censored) ~ age", data),
            CoxPH.from_formula("surv ~ age", data),
            CoxPH(surv, data[["age"]]),
        ):
            pickle.loads(pickle.dumps(model)).fit().save(tmp_path / "fit")
            pd.testing.assert_series_equal(parasurv.load(tmp_path / "fit").params, expected)


def test_several_causes_are_refused_with_their_counts():
    surv = Surv(THREE.time, THREE.how, censored="alive")
    for call in (
        lambda: Weibull.from_formula("Surv(time, how, censored='alive') ~ age", THREE),
        lambda: Weibull(surv, THREE[["age"]]),
        lambda: Weibull(pickle.loads(pickle.dumps(surv))[::-1]),
        lambda: metrics.concordance(surv, THREE.age),
        lambda: np.asarray(surv),
    ):
        with pytest.raises(ValueError, match=COUNTS):
            call()
    with pytest.raises(ValueError, match=COUNTS):
        Weibull.from_formula("surv ~ age", THREE)
    assert Weibull(surv[THREE.age > 60]).fit().n_events == 101


def test_partitions_agree_on_the_causes():
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(THREE.sort_values("how", ignore_index=True), npartitions=5)
    with pytest.raises(ValueError, match=COUNTS):
        Weibull.from_formula("Surv(time, how, censored='alive') ~ age", frame)
    fit = Weibull.from_formula("Surv(time, how, censored=['alive', 'old']) ~ 1", frame).fit()
    assert fit.llf == pytest.approx(Weibull(Surv(THREE.time, THREE.how == "young")).fit().llf)


@pytest.mark.parametrize(
    ("how", "expected", "labels", "codes"),
    [
        ([2, 0, 1, np.nan], "either", [1, 2], [2, 0, 1]),
        ([2, 1, 1, 2], "several", [1, 2], [2, 1, 1, 2]),
        (pd.Categorical(list("bzab"), list("zba")), "either", ["b", "a"], [1, 0, 2, 1]),
        ([2, 1, 1, 2], "either", None, [1, 0, 0, 1]),
    ],
)
def test_the_default_label(how, expected, labels, codes):
    data = {"time": [3, 4, 5, 6], "how": how}
    opened = open_formula("Surv(time, how) ~ 1", data, None, None, "drop")
    surv = read_chunks(*opened, baseline=True, causes=expected)[0].surv
    assert (surv._causes and surv._causes.labels) == labels
    assert (surv._cause if labels else surv.event).tolist() == codes


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("Surv(time, how, censored='Alive')", "No row has the censored value 'Alive'"),
        ("Surv(time, how, censored=age)", "names a column"),
        ("Surv(time, how, censored=np.nan)", "cannot be a missing value"),
        ("Surv(time, how, censored=[])", "the value that means no event"),
        ("Surv(time, censored=0)", "needs a column of causes"),
        ("Surv(time, how)", "censored="),
    ],
)
def test_faults_are_named(response, message):
    with pytest.raises(ValueError, match=message):
        Weibull.from_formula(f"{response} ~ age", THREE)


def curves_of(causes, right="1", **options):
    data = pd.DataFrame({"t": range(1, len(causes) + 1), "c": causes})
    data["g"] = np.where(data["t"] < 5, 1, np.nan)
    return ps.KaplanMeier.from_formula(f"Surv(t, c) ~ {right}", data, **options).fit()


def test_causes_stay_causes_once_no_censored_row_is_left():
    codes = [1, 2, 1, 2, 0, 0]
    dates = pl.DataFrame({"o": ["2024-01-01"] * 4, "e": ["2024-02-01"] * 4, "c": codes[:4]})
    spells = ps.episodes.from_dates(dates, origin="o", end="e", until="2024-03-01", cause="c")
    for fit in (
        curves_of(codes, subset=np.arange(6) < 4),
        curves_of(codes, "g"),
        curves_of(pd.Categorical.from_codes(codes[:4], ["0", "1", "2"])),
        ps.KaplanMeier.from_formula("Surv(stop, event) ~ 1", spells).fit(),
    ):
        assert fit.table["events"].item() == 4
    with pytest.raises(ps.InputError, match="has the values 0, 1, 2"):
        ps.CoxPH.from_formula("Surv(t, c) ~ 1", {"t": range(6), "c": codes}, subset=[0, 1, 2, 3])


def test_a_declared_cause_that_never_occurs_has_the_incidence_0():
    causes = pd.Categorical(["b", "none", "b", "none"], ["none", "a", "b"])
    assert curves_of(causes).summary_frame(3)["cif"].to_dict() == {(3, "a"): 0, (3, "b"): 0.625}


def test_a_blank_cell_is_no_cause():
    with pytest.raises(ps.InputError, match="blank cells"):
        ps.Surv([1, 2, 3], ["a", " ", "none"], censored="none")


def test_a_blank_is_no_cause_whether_invisible_or_only_declared():
    formula = "Surv(t, why, censored='none') ~ 1"
    data = pd.DataFrame({"t": [1, 2, 3], "why": ["none", "a", "\u200b"]})
    with pytest.raises(ps.InputError, match="blank cells"):
        ps.KaplanMeier.from_formula(formula, data)
    data["why"] = pd.Categorical(["none", "a", "b"], ["none", "", "a", "b"])
    found = ps.KaplanMeier.from_formula(formula, data).fit().summary_frame(3)
    assert found.index.get_level_values(-1).tolist() == ["a", "b"]
