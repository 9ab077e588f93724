"""Tests, errors and hints that depend on more than the estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import read

import parasurv as ps

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"a": np.repeat([0, 1], 100), "b": np.tile([0, 1], 100)})
DATA = DATA.assign(x=RNG.normal(size=200), z=RNG.normal(size=200), g=np.arange(200) // 10)
DATA["t"] = RNG.exponential(np.exp(-2 * DATA["a"] - 0.5 * DATA["x"]))


def fit(terms, model=ps.Weibull, **options):
    return model.from_formula(f"Surv(t) ~ {terms}", DATA).fit(**options)


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize(
    ("large", "small", "reason"),
    [
        ("x + z + strata(a)", "x + strata(b)", "strata"),
        ("x + a + z", "x + offset(b)", "offsets"),
        ("x + z + offset(2 * a)", "x", "offsets"),
        ("x + strata(a, b)", "x + strata(b)", None),
    ],
)
def test_other_strata_or_offsets_are_not_nested(large, small, reason, is_saved):
    fits = fit(large), fit(small)
    for own in fits if is_saved else ():
        own.remove_data()
    if reason is None:
        assert fits[0].compare_lr_test(fits[1])[2] == 4
    else:
        with pytest.warns(UserWarning, match=f"not nested.*{reason}"):
            fits[0].compare_lr_test(fits[1])


def test_what_imitates_a_stratum_or_an_offset_is_nested():
    assert fit("x + a").compare_lr_test(fit("x + offset(2 * a)"))[2] == 1
    assert fit("x + a", ps.Exponential).compare_lr_test(fit("strata(a)", ps.Exponential))[2] == 1
    with pytest.raises(ps.InputError, match="different strata"):
        fit("x + z + strata(a)", ps.CoxPH).compare_lr_test(fit("x + strata(b)", ps.CoxPH))


@pytest.mark.parametrize("model", [ps.Weibull, ps.CoxPH, ps.AdditiveHazards])
def test_every_sandwich_keeps_the_formulas_clusters(model):
    clustered = fit("x + cluster(g)", model)
    assert_allclose(fit("x + cluster(g)", model, cov_type="HC0").bse, clustered.bse)
    factor = np.sqrt(200 / (200 - len(clustered.params)))
    assert_allclose(fit("x + cluster(g)", model, cov_type="HC1").bse, factor * clustered.bse)


def test_effects_for_the_clusters_get_no_advice_to_add_them():
    with pytest.warns(UserWarning, match=r"If C\(g\) is constant within clusters, only its own"):
        fit("x + C(g) + cluster(g)")


def test_the_robust_test_of_proportional_hazards_has_its_size_under_sampling_weights():
    def pvalue(weights, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        model = ps.CoxPH(ps.Surv(rng.exponential(np.exp(-x))), x, weights=weights(x, rng))
        return model.fit(cov_type="robust").test_ph()["pvalue"]["GLOBAL"]

    assert pvalue(lambda x, _: 1000 + 0 * x, 0) == pytest.approx(pvalue(lambda *_: None, 0))
    pvalues = [pvalue(lambda x, rng: rng.uniform(20, 100, 300), seed) for seed in range(200)]
    assert 0.05 < np.mean(np.less(pvalues, 0.1)) < 0.17


def test_weights_with_plain_errors_get_a_hint():
    model = ps.Weibull.from_formula("Surv(t) ~ x", DATA, weights=0.5 + DATA["b"])
    assert "sampling or propensity" in " ".join(model.fit().summary().extra_txt)
    assert "sampling" not in " ".join(model.fit(cov_type="robust").summary().extra_txt)


def test_the_inverse_gaussian_frailty_reaches_its_far_maximum():
    rng, n = np.random.default_rng(16), 300
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    time = (rng.exponential(size=n) / (rng.wald(1, 0.5, n) * np.exp(0.6 * x - 0.4 * z))) ** (2 / 3)
    limit = rng.uniform(1, 8, n)
    surv = ps.Surv(np.minimum(time, limit), time < limit)
    model = ps.Weibull(surv, np.c_[x, z], frailty="invgauss")
    found = model.fit()
    assert found.llf >= model.loglike([1.5, 0.83, -0.44, 0.59, 3.0])
    assert found.summary().tables[1].loc["log(theta)", "P>|z|"] == ""
    assert "*" not in ps.summary_table(found).as_frame().loc["log(theta)"].item()


def frail_weibull(seed, n):
    rng = np.random.default_rng(seed)
    x, frailty = rng.normal(size=n), rng.wald(1, 2, n)
    time = (rng.exponential(size=n) / frailty / np.exp(x)) ** (2 / 3)
    limit = rng.exponential(2, n)
    return ps.Weibull(ps.Surv(np.minimum(time, limit), time < limit), x, frailty="invgauss")


@pytest.mark.parametrize("seed, n, far", [(75, 400, [1.51, 3.73]), (114, 150, [1.40, 3.64])])
def test_a_far_maximum_is_found_where_a_climb_from_near_it_slides_down(seed, n, far):
    found = frail_weibull(seed, n).fit().params[["x1", "log(theta)"]]
    assert_allclose(found, far, atol=0.006)


def test_firth_gives_one_answer_for_one_comparison():
    data = read("veteran").assign(old=lambda own: np.where(own["age"] > 70, "yes", "no"))
    data.loc[data["old"] == "yes", "status"] = 0
    found = ps.CoxPH.from_formula("Surv(time, status) ~ karno + old", data).fit(firth=True)
    own = [found.pvalues["old[T.yes]"], *found.conf_int().loc["old[T.yes]"]]
    contrast = found.contrast(data[:1].assign(old="yes"), data[:1].assign(old="no"))
    assert_allclose(contrast[["pvalue", "ci_lower", "ci_upper"]].iloc[0], own, 1e-6)
    assert_allclose(found.t_test_pairwise("old").result_frame.iloc[0, 3:6].tolist(), own, 1e-6)
    with pytest.warns(UserWarning, match="are Wald's"):
        found.t_test("karno")


def test_only_the_stratum_that_runs_away_is_named():
    with pytest.warns(ConvergenceWarning, match=r"estimate of 'log\(scale\)\[33.0\]' runs"):
        ps.WeibullAFT.from_formula(
            "Surv(time, status) ~ age + sex + strata(inst)", read("lung")
        ).fit()


def test_terms_fitted_alone_count_the_rows_that_they_share():
    model = ps.CoxPH.from_formula("Surv(time, status) ~ sex + meal.cal", read("lung"))
    with pytest.warns(UserWarning, match="181 complete rows, without the 47"):
        model.fit_univariate()


@pytest.mark.parametrize("model", [ps.Weibull, ps.AdditiveHazards, ps.CompetingRisks])
def test_mice_pools_the_fits(model):
    data = DATA.assign(
        z=DATA["z"].where(DATA["g"] > 1),
        e=np.minimum(np.arange(200) % 3, 1 + (model is ps.CompetingRisks)),
    )
    pooling = mice.MICE("Surv(t, e) ~ x + z", model, mice.MICEData(data), n_skip=0)
    pooled = pooling.fit(1, 2)
    assert_allclose(pooled.params, np.mean([own.params for own in pooling.results_list], axis=0))
    assert pooled.summary().tables[1].index.equals(pooling.results_list[0].params.index)


def test_a_higher_maximum_at_an_extreme_variance_is_named():
    with pytest.warns(UserWarning, match="another maximum, higher by"):
        fit = frail_weibull(12, 150).fit()
    assert "another maximum" in " ".join(fit.summary().extra_txt)


def test_a_lasso_on_a_matrix_needs_only_its_selected_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    fit = ps.CoxPH(ps.Surv(rng.exponential(np.exp(x[:, 0]))), x).fit_regularized(0.2)
    rows = np.array([[1.0, np.nan, 0.0], [np.nan, 0.0, 0.0]])
    assert_allclose(fit.predict(rows), [fit.params.iloc[0], np.nan])


def test_a_metric_warns_of_a_duration_beside_plain_times():
    surv, day = ps.Surv([1.0, 2, 3, 4], [1, 1, 0, 1]), pd.Timedelta("2D")
    for call in (
        lambda: ps.metrics.auc(surv, [4, 3, 2, 1], day),
        lambda: ps.metrics.brier_score(surv, [0.1, 0.2, 0.7, 0.9], day),
        lambda: ps.metrics.concordance_ipcw(surv, [4, 3, 2, 1], tau=day),
    ):
        with pytest.warns(UserWarning, match="is a duration"):
            call()
