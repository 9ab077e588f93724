"""Labels that differ stay apart, and integers neither wrap nor round."""

import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import simulated

import parasurv as ps
from parasurv import CoxPH, Weibull
from parasurv.data.levels import Strata, cluster_codes

DATA = simulated(120)[["time", "event", "x0"]].assign(k=np.arange(120) % 4)
COLUMNS = {name: column.to_numpy() for name, column in DATA.items()}
SURV = ps.Surv(COLUMNS["time"], COLUMNS["event"])
X = DATA[["x0"]].to_numpy()


def above(base, ks):
    return [None if k is None else base + k for k in ks]


def decimals(base, ks, step="1"):
    return [None if k is None else Decimal(base) + k * Decimal(step) for k in ks]


# Each turns 0, 1, 2, 3 and None into labels, in the same order, that floats cannot tell apart.
LABELS = {
    "list": lambda ks: above(2**60, ks),
    "Int64": lambda ks: pd.array(above(2**60, ks), "Int64"),
    "UInt64": lambda ks: pd.array(above(2**63 - 2, ks), "UInt64"),
    "masked": lambda ks: np.ma.array([2**60 + (k or 0) for k in ks], mask=pd.isna(ks)),
    "Python": lambda ks: above(-(10**30), ks),
    "Decimal": lambda ks: decimals(10**20, ks),
    "Decimal in int64": lambda ks: decimals(10**18, ks),
    "fraction": lambda ks: decimals(1, ks, "1e-20"),
    "Arrow": lambda ks: pa.array(above(2**64 - 9, ks), pa.uint64()),
    "Arrow in pandas": lambda ks: pd.arrays.ArrowExtensionArray(pa.array(above(2**60, ks))),
    "Arrow decimal": lambda ks: pd.arrays.ArrowExtensionArray(pa.array(decimals(10**20, ks))),
    "Polars": lambda ks: pl.Series(above(2**64 - 9, ks), dtype=pl.UInt64),
    "Int128": lambda ks: pl.Series(above(2**100, ks), dtype=pl.Int128),
    "Polars decimal": lambda ks: pl.Series(decimals(1, ks, "1e-20"), dtype=pl.Decimal(30, 24)),
    "dictionary": lambda ks: pd.arrays.ArrowExtensionArray(
        pa.chunked_array(
            [pa.array(above(2**60, part)).dictionary_encode() for part in (ks[:3], ks[3:])]
        )
    ),
    "text": lambda ks: [None if k is None else ["1", "1.0", "1.00", "1e0"][k] for k in ks],
}


@pytest.mark.parametrize("term", ["cluster(k)", "strata(k)", "C(k)"])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_in_a_formula(kind, term, tmp_path):
    ks = [None, *DATA.k[1:].tolist()]
    data, small = COLUMNS | {"k": LABELS[kind](ks)}, COLUMNS | {"k": ks}
    formula = f"Surv(time, event) ~ x0 + {term}"
    result, expected = (Weibull.from_formula(formula, d).fit() for d in (data, small))
    assert_allclose(result.bse, expected.bse)
    result.save(tmp_path / "fit")
    assert_allclose(ps.load(tmp_path / "fit").predict(data), expected.predict(small))
    assert_allclose(
        result.predict(COLUMNS | {"k": LABELS[kind]([1] * 120)}), expected.predict(DATA.assign(k=1))
    )
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.get_margeff().margeff, expected.get_margeff().margeff)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_as_arguments(kind):
    def answers(k):
        model = Weibull(SURV, X)
        cox = CoxPH(SURV, X, strata=k).fit()
        return np.r_[
            model.fit(cov_type="cluster", cov_kwds={"groups": k}).bse,
            model.fit_cv(folds=2, groups=k, alphas=[0.1]).scores["mean"],
            model.fit_cv(folds=k, alphas=[0.1]).scores["mean"],
            cox.predict(X, "survival", times=0.5, strata=k),
            ps.metrics.concordance(SURV, X, strata=k),
        ]

    assert_allclose(answers(LABELS[kind](DATA.k.tolist())), answers(COLUMNS["k"]))


def test_pairs_of_strata_keep_their_own_types():
    pairs = [[2**60 + k // 2, k % 2 / 2] for k in DATA.k]
    expected = CoxPH(SURV, X, strata=DATA.k).fit().params
    for strata in (pairs, pl.DataFrame(pairs, orient="row")):
        assert_allclose(CoxPH(SURV, X, strata=strata).fit().params, expected)


@pytest.mark.parametrize(
    ("seen", "new"),
    [(-1, 2**64 - 1), (2.0**60, 2**60 + 1), (Decimal("0.1"), Decimal("0.10000000000000000001"))],
)
def test_a_near_miss_is_a_new_level_except_in_old_files(seen, new):
    data = DATA.assign(k=[seen if k else 5 for k in DATA.k])
    for term in ("C(k)", "strata(k)"):
        result = Weibull.from_formula(f"Surv(time, event) ~ {term}", data).fit()
        with pytest.raises(ValueError, match="has not seen"):
            result.predict({"k": [new]})
    known = result.model._spec.schema.strata
    old = Strata(known.names, known.levels, known.cells)
    assert_array_equal(*(s.codes([pd.Series([k])], None) for s, k in [(old, new), (known, seen)]))


def test_levels_are_named_by_their_digits():
    def names(term, levels):
        data = DATA.assign(k=[levels[k % 2] for k in DATA.k])
        return Weibull.from_formula(f"Surv(time, event) ~ {term}", data).exog_names

    big = [Decimal(10**20), Decimal(10**20 + 1)]
    assert names("C(k)", big) == ["C(k)[T.100000000000000000001]"]
    assert names("C(k)", [Decimal("0.10"), Decimal("2")]) == ["C(k)[T.2.0]"]
    assert names("C(k * 2)", [1, 2]) == ["C(k * 2)[T.4]"]
    assert names("C(k, Treatment(10**20 + 1))", big)[0].endswith("[T.100000000000000000000]")
    assert names("k", big) == ["k"]


def test_partitions_agree_on_a_label_whatever_its_type():
    def hashes(*labels, dtype=None):
        return cluster_codes(pd.Series(labels, dtype=dtype), streamed=True)

    expected = hashes(0, 7, 10**18)
    assert_array_equal(hashes(-0.0, 7.0, 1e18), expected)
    assert_array_equal(hashes(Decimal(0), Decimal("7.00"), Decimal("1e18")), expected)
    assert len(set(hashes(1, "1", "1.0", 2**60, 2**60 + 1, dtype=object))) == 5


@pytest.mark.parametrize("kind", ["UInt64", "Arrow decimal", "text"])
def test_clusters_in_partitions(kind):
    data = dd.from_pandas(DATA.assign(k=LABELS[kind](DATA.k.tolist())), npartitions=2)
    formula = "Surv(time, event) ~ x0 + cluster(k)"
    assert_allclose(*(Weibull.from_formula(formula, d).fit().bse for d in (data, DATA)), 1e-6)


@pytest.mark.parametrize(
    ("base", "dtype", "term", "value"),
    [
        (250, "uint8", "I(k + k)", lambda k: 2 * k),
        (0, "uint64", "I(k - 2)", lambda k: k - 2),
        (2**63, "uint64", "k", lambda k: k),
        (2**63, "uint64", "sqrt(k - 2**63)", lambda k: (k - 2**63) ** 0.5),
        (2**63, "uint64", "center(k % 4)", lambda k: k % 4 - 1.5),
        (2**63, "uint64", "np.arcsinh(k)", lambda k: np.log(2.0 * k)),
        (2**62, "int64", "I(k + k)", lambda k: 2 * k),
        (2**60, "int64", "I(k == 2**60 + 1)", lambda k: k == 2**60 + 1),
        (2**60, "int64", "I((k - 2**60) * 0.5)", lambda k: (k - 2**60) / 2),
        (10**10, "int64", "np.square(k)", lambda k: k**2),
        (10**10, "int64", "I(k.pow(3))", lambda k: k**3),
        (Decimal(10**18), object, "k", lambda k: k),
        (Decimal(10**18), object, "sqrt(k - 10**18)", lambda k: float(k - 10**18) ** 0.5),
        (Decimal(10**18), object, "np.arcsinh(k)", lambda k: np.log(2 * float(k))),
        (10**30, object, "log(k)", lambda k: np.log(float(k))),
    ],
)
def test_arithmetic_on_integers(base, dtype, term, value):
    ks = above(base, DATA.k.tolist())
    model = Weibull.from_formula(f"Surv(time, event) ~ {term}", DATA.assign(k=np.array(ks, dtype)))
    assert_allclose(model.exog[:, 0], [float(value(k)) for k in ks])


@pytest.mark.parametrize("label", ["one * 10**17 + k", "k * 2**32 * 2**32"])
@pytest.mark.parametrize("term", ["cluster({})", "strata({})", "C({})"])
def test_computed_labels(term, label):
    data = DATA.assign(one=1)
    result, expected = (
        Weibull.from_formula(f"Surv(time, event) ~ x0 + {term.format(code)}", data).fit()
        for code in (label, "k")
    )
    assert_allclose(result.bse, expected.bse)
    assert_allclose(result.predict(data[:1]), expected.predict(data[:1]))
