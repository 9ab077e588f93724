"""`use_t` reaches every test and interval."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import parasurv as ps

DATA = ps.datasets.load("veteran").assign(firm=np.arange(137) % 7)
FORMULA = "Surv(time, status) ~ karno + celltype"
MODEL = ps.CoxPH.from_formula(f"{FORMULA} + cluster(firm)", DATA)
NORMAL, FIT = MODEL.fit(), MODEL.fit(use_t=True)
ROWS, STUDENT = DATA.head(2), stats.t(6)
SAME_ALPHA = 2 * stats.norm.sf(STUDENT.ppf(0.975))  # The normal interval that is as wide.


def text(summary):
    return " ".join(str(summary).split())


def test_tests(tmp_path):
    FIT.save(tmp_path / "fit")
    expected = 2 * STUDENT.sf(abs(NORMAL.tvalues))
    for fit in (FIT, pickle.loads(pickle.dumps(FIT)), ps.load(tmp_path / "fit")):
        assert fit.use_t
        for found in (fit.pvalues, fit.summary_frame()["pvalue"], fit.t_test(np.eye(4)).pvalue):
            assert_allclose(found, expected)
    assert not NORMAL.use_t
    assert_allclose(FIT.t_test(np.eye(4), use_t=False).pvalue, NORMAL.pvalues)
    chi2, terms = NORMAL.wald_test_terms().table, FIT.wald_test_terms().table
    counts = chi2["df_constraint"]
    assert_allclose(terms["pvalue"], stats.f.sf(chi2["statistic"] / counts, counts, 6))
    assert terms["df_constraint"].equals(counts)
    assert FIT.wald_test(np.eye(4)).pvalue == NORMAL.f_test(np.eye(4)).pvalue
    pairs = FIT.t_test_pairwise("celltype").result_frame
    assert_allclose(pairs["P>|t|"], 2 * STUDENT.sf(abs(pairs["t"])))
    margins = FIT.get_margeff("survival", times=90)
    assert_allclose(margins.pvalues, 2 * STUDENT.sf(abs(margins.tvalues)))


@pytest.mark.parametrize(
    "limits",
    [
        lambda fit, a: fit.conf_int(a),
        lambda fit, a: fit.summary_frame(a).filter(like="lower"),
        lambda fit, a: fit.contrast(ROWS, ROWS.head(1), alpha=a).filter(like="upper"),
        lambda fit, a: fit.get_prediction(ROWS).summary_frame(a),
        lambda fit, a: fit.get_prediction(ROWS, "median").summary_frame(a),
        lambda fit, a: pickle.loads(
            pickle.dumps(fit.get_prediction(ROWS, "survival", times=90))
        ).summary_frame(a),
        lambda fit, a: fit.get_margeff("survival", times=90).conf_int(a),
        lambda fit, a: fit.plot_effect("karno", alpha=a).collections[0].get_paths()[0].vertices,
        lambda fit, a: fit.plot_survival(ROWS, alpha=a).collections[0].get_paths()[0].vertices,
    ],
)
def test_intervals(limits):
    found = limits(FIT, 0.05)
    plt.close("all")
    assert_allclose(found, limits(NORMAL, SAME_ALPHA))
    plt.close("all")


def test_summaries_and_tables():
    for shown in (FIT.summary(), FIT.get_margeff("cdf", times=90).summary()):
        assert "P>|t|" in text(shown)
        assert "6 degrees of freedom" in text(shown)
    assert "F test, 4 and 6 df" in text(FIT.summary())
    assert "only 7 clusters" in text(NORMAL.summary())
    table = text(ps.summary_table([NORMAL, FIT], below="z"))
    for part in ("(1): With only 7 clusters", "(2): Tests and intervals use", "z or t statistics"):
        assert part in table
    assert MODEL.fit_debiased("karno", use_t=True).t_test("karno").df_denom == 6
    assert MODEL.fit_regularized(0.01).refit(use_t=True).use_t


def test_without_clusters_the_causes_share_the_degrees_of_freedom():
    data = DATA.assign(status=DATA["status"] * (1 + DATA.index % 2))
    models = {1: ps.CoxPH, 2: ps.LogNormal}
    fit = ps.CompetingRisks.from_formula(FORMULA, data, models).fit(use_t=True)
    student = stats.t(fit.df_resid)
    assert fit.use_t
    assert_allclose(fit.pvalues, 2 * student.sf(abs(fit.tvalues)))
    assert_allclose(fit.conf_int()[1], fit.params + student.ppf(0.975) * fit.bse)
    assert (fit.wald_test_terms().table["df_denom"] == fit.df_resid).all()
    assert "P>|t|" in text(fit.summary())
