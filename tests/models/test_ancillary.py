"""Covariates on the extra parameters: names, arrays, reports and refusals."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from definitions import OPTIONS, name_of, row_loglikes, rows
from numpy.testing import assert_allclose
from support import PARAMETRIC, simulated

import parasurv as ps

DATA = simulated(300)
FORMULA = "Surv(time, event) ~ x0 + x1"
SHAPED = [family for family in PARAMETRIC if family is not ps.Exponential]


def weibull(ancillary, formula=FORMULA, data=DATA, **options):
    return ps.Weibull.from_formula(formula, data, ancillary=ancillary, **options)


@pytest.mark.parametrize("kind", ["entry", "interval"])
@pytest.mark.parametrize("family", SHAPED, ids=name_of)
def test_the_likelihood_is_the_definition_row_by_row(family, kind):
    data = rows(kind, n=30, p=2)
    extras = data.model(family).fit().params.iloc[3:]
    z = np.random.default_rng(0).uniform(1, 2, 30)
    model = data.model(family, ancillary=dict.fromkeys(extras.index, z))
    slopes = 0.02 * np.abs(extras.to_numpy())
    eta, total = -0.2 + data.x @ [0.3, -0.2] + data.offset, 0.0
    for i in range(30):
        row = replace(data, **{k: v[[i]] for k, v in vars(data).items() if v is not None})
        total += row_loglikes(family, row, eta[[i]], extras.to_numpy() + slopes * z[i]).item()
    params = np.r_[-0.2, 0.3, -0.2, np.c_[extras, slopes].ravel()]
    assert model.loglike(params) == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("family", SHAPED, ids=name_of)
def test_a_factor_on_every_parameter_is_a_stratum(family):
    options = OPTIONS.get(family, {})
    extras = family.from_formula("Surv(time, event) ~ 1", DATA, **options).data.param_names[1:]
    ancillary = dict.fromkeys(extras, "g")
    varied = family.from_formula(FORMULA + " + g", DATA, ancillary=ancillary, **options).fit()
    stratified = family.from_formula(FORMULA + " + strata(g)", DATA, **options).fit()
    assert varied.llf == pytest.approx(stratified.llf, abs=1e-8)
    for which, query in [("cdf", {"times": 1}), ("median", {}), ("rmst", {"times": 2})]:
        bands = (fit.get_prediction(DATA.head(), which, **query) for fit in (varied, stratified))
        assert_allclose(*(band.summary_frame() for band in bands), 1e-5)


@pytest.mark.parametrize(
    "family", [ps.WeibullAFT, ps.Gompertz, ps.LogNormal, ps.RoystonParmar], ids=name_of
)
def test_the_units_of_time_and_the_origin_of_a_covariate_do_not_matter(family):
    formula = FORMULA + " + x2"
    plain = family.from_formula(formula, DATA, ancillary="x2").fit()
    data = DATA.assign(time=DATA["time"] * 3e7, x2=2000 + 10 * DATA["x2"])
    moved = family.from_formula(formula, data, ancillary="x2").fit()
    assert moved.llf + DATA["event"].sum() * np.log(3e7) == pytest.approx(plain.llf, abs=1e-6)
    found, expected = (
        moved.get_prediction(data.head(), "cdf", times=3e7),
        plain.get_prediction(DATA.head(), "cdf", times=1),
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-4)


def test_coefficients_follow_their_parameter():
    ancillary = {"Q": "x2", "log(scale)": "~ g"}
    model = ps.GeneralizedGamma.from_formula(
        "Surv(time, event) ~ x0 + strata(x1 > 0)", DATA, ancillary=ancillary
    )
    assert model.data.param_names[3:] == [
        *("log(scale)[False]", "log(scale)[True]", "log(scale):g[T.b]", "log(scale):g[T.c]"),
        *("Q[False]", "Q[True]", "Q:x2"),
    ]
    assert weibull("1").data.param_names == ["Intercept", "x0", "x1", "log(shape)"]


def test_the_terms_share_the_row_mask_and_remember_what_they_learned():
    data = DATA.assign(x2=DATA["x2"].where(DATA.index % 10 > 0))
    fit = weibull("standardize(x2)", data=data).fit()
    assert fit.nobs == 270
    assert_allclose(fit.params, weibull("standardize(x2)", data=data.dropna()).fit().params)
    medians = fit.predict(data.head(3), "median")
    assert np.isnan(medians[0])
    assert_allclose(medians[1:], fit.predict(which="median")[:2])
    assert fit.get_prediction(data.head(1), "median").se.isna().all()


def test_arrays_give_the_fit_of_the_formula(tmp_path):
    expected = weibull("x0 + x2").fit()
    surv, exog, side = ps.Surv(DATA["time"], DATA["event"]), DATA[["x0", "x1"]], DATA[["x0", "x2"]]
    medians, effects = expected.predict(DATA.head(), "median"), expected.get_margeff()
    named = ps.Weibull(
        surv, exog, ancillary=side.assign(one=1).sample(frac=1, random_state=0)
    ).fit()
    pd.testing.assert_series_equal(named.params, expected.params)
    assert_allclose(named.predict(DATA.head(), "median"), medians)
    assert_allclose(named.predict(exog.head(), "median", ancillary=side[::-1]), medians)
    for values in (side.to_numpy(), scipy.sparse.csr_array(side), {"log(shape)": side.to_numpy()}):
        fit = ps.Weibull(surv, exog.to_numpy(), ancillary=values).fit()
        fit.save(tmp_path / "fit")
        for result in (ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            found = result.predict(exog.to_numpy()[:5], "median", ancillary=side.to_numpy()[:5])
            assert_allclose(found, medians)
        assert_allclose(fit.get_margeff().summary_frame(), effects.summary_frame(), 1e-4)
    with pytest.raises(ValueError, match="ancillary= is required"):
        fit.predict(exog.to_numpy())
    with pytest.raises(ValueError, match="has 5 values, but the data has 300"):
        fit.predict(exog.to_numpy(), ancillary=side.to_numpy()[:5])
    with pytest.raises(ValueError, match="Leave out ancillary"):
        expected.predict(DATA, ancillary=side)
    with pytest.raises(ValueError, match=r"log\(shape\):x2"):
        ps.Weibull(surv, exog, ancillary=side["x2"].where(side.index > 0))


def test_effects_at_the_mean_move_both_designs():
    fit = weibull("x0 + x2").fit()
    mean = DATA[["x0", "x1", "x2"]].mean().to_frame().T
    ends = [fit.predict(mean.assign(x0=mean["x0"] + s), "median").item() for s in (1e-4, -1e-4)]
    effects = fit.get_margeff(at="mean").summary_frame()["dy/dx"]
    assert effects["x0"] == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-6)
    assert list(effects.index) == ["x0", "x1", "x2"]


def test_chosen_parameters_can_have_covariates():
    fit = weibull("x2").fit()
    chosen = ps.Weibull.from_params(fit.params[::-1])
    assert_allclose(chosen.predict(DATA, "cdf", times=1), fit.predict(DATA, "cdf", times=1))


def test_the_summary_groups_the_rows_and_shows_no_ratio():
    fit = weibull("g").fit()
    for summary in (fit.summary(), fit.model.fit_regularized(0.01).summary()):
        assert "hazard ratio" not in summary.as_text().lower()
        assert "proportional" not in summary.as_text()
        assert "-\nlog(shape) " in summary.as_text()
        assert "\\hline\nlog(shape) &" in summary.as_latex()
    assert fit.wald_test_terms().table["df_constraint"].to_dict() == {
        "Intercept": 1,
        "x0": 1,
        "x1": 1,
        "log(shape):g": 2,
    }


def test_the_concordance_ranks_by_the_median():
    fit = weibull("x0", data=DATA.assign(time=DATA["time"] * 365)).fit()
    expected = ps.metrics.concordance(fit.model.endog, -fit.predict(which="median"))
    assert fit.concordance == pytest.approx(expected) and expected > 0.65


def test_the_ratio_test_looks_at_these_columns_too():
    plain, small, large = (weibull(terms).fit() for terms in (None, "I(2 * x2)", "x2 + x3"))
    assert large.compare_lr_test(plain)[2] == 2
    assert large.compare_lr_test(small)[2] == 1
    with pytest.warns(UserWarning, match=r"do not span its 'log\(shape\):I\(2 \* x2\)'"):
        weibull("x3 + x0", FORMULA + " + x2").fit().compare_lr_test(small)


def test_a_refit_and_a_comparison_keep_the_terms():
    refit = weibull("x1", FORMULA + " + x3").fit_regularized(0.1).refit()
    assert_allclose(refit.predict(DATA, "median"), weibull("x1").fit().predict(DATA, "median"))
    fits = ps.compare([ps.Weibull, ps.Gompertz], FORMULA, DATA, ancillary="x2")
    assert fits.table["n_params"].tolist() == [5, 5]
    tuned = ps.compare(
        [ps.Weibull],
        FORMULA,
        DATA,
        ancillary="x2",
        cv={"folds": 2, "scoring": "concordance", "n_alphas": 3},
    )
    assert "log(shape):x2" in tuned.best.params


def test_a_penalty_goes_with_covariates_on_q_alone():
    model = ps.GeneralizedGamma.from_formula(FORMULA + " + x3", DATA, ancillary={"Q": "I(x2 > 0)"})
    params = model.fit_regularized(0.05, tol=1e-9).params
    pulls = pd.Series(model.score(params), params.index) / 300 * np.exp(params["log(scale)"])
    assert abs(pulls["x0"]) / DATA["x0"].std(ddof=0) == pytest.approx(0.05, rel=1e-6)
    assert abs(pulls["Q:I(x2 > 0)[T.True]"]) < 1e-8


def test_a_spline_that_falls_for_some_rows_is_reported():
    fit = ps.RoystonParmar.from_formula(FORMULA, DATA, ancillary="x2").fit()
    far = DATA.head(1).assign(x2=-50 / fit.params["spline[1]:x2"])
    with pytest.warns(UserWarning, match="hazard is negative"):
        fit.predict(far, "survival", times=1)


@pytest.mark.parametrize(
    ("family", "ancillary", "message"),
    [
        (ps.Exponential, "x2", "no extra parameter"),
        (ps.CoxPH, "x2", "no extra parameter"),
        (ps.AdditiveHazards, {"shape": "x2"}, "no extra parameter"),
        (ps.PiecewiseExponential, "x2", r"\{'piece\[1\]': 'sex'"),
        (ps.Weibull, {"shape": "x2"}, r"parameters are: 'log\(shape\)'"),
        (ps.GeneralizedGamma, {"q": "1"}, r"'log\(scale\)', 'Q'"),
        (ps.Weibull, "x2 - 1", "cannot drop the intercept"),
        (ps.Weibull, "strata(g)", "go in the formula"),
        (ps.Weibull, ["x2"], "must be terms"),
        (ps.Weibull, "", "must be terms"),
        (ps.Weibull, "x22", "Did you mean 'x2'"),
        (ps.Weibull, "I(0 * x2)", "is constant"),
        (ps.Weibull, "x2 + I(2 * x2)", "is collinear"),
    ],
)
def test_refusals(family, ancillary, message):
    with pytest.raises(ValueError, match=message):
        family.from_formula(FORMULA, DATA, ancillary=ancillary).fit()


def test_a_covariate_that_the_strata_determine_is_named():
    with pytest.raises(ValueError, match=r"log\(shape\):g\[T.b\].*the strata"):
        weibull("g", FORMULA + " + strata(g)").fit()


def test_a_namesake_in_exog_is_not_taken_for_the_covariate():
    surv, exog, side = ps.Surv(DATA["time"], DATA["event"]), DATA[["x0"]], DATA["x2"].rename("x0")
    fit = ps.Weibull(surv, exog, ancillary=side).fit()
    with pytest.raises(ValueError, match="ancillary= is required"):
        fit.predict(exog, "median")
    assert_allclose(fit.predict(exog, "median", ancillary=side), fit.predict(which="median"))


def test_the_overall_test_covers_all_covariates_and_so_ignores_the_unit_of_time():
    for unit in (1, 365):
        data = DATA.assign(time=DATA["time"] * unit)
        fit, null = (
            weibull("g", "Surv(time, event) ~ g", data).fit(),
            weibull(None, "Surv(time, event) ~ 1", data).fit(),
        )
        assert (fit.llnull, fit.df_model) == (pytest.approx(null.llf), 4)


def test_nesting_across_families_and_strata():
    small = weibull("x0").fit()
    with pytest.warns(UserWarning, match="not nested"):
        ps.WeibullAFT.from_formula(FORMULA, DATA, ancillary="x0 + x1").fit().compare_lr_test(small)
    assert weibull(None, FORMULA + " + strata(g)").fit().compare_lr_test(weibull("g").fit())[2] == 2


def test_chosen_terms_for_a_parameter_that_the_family_lacks():
    with pytest.raises(ValueError, match=r"parameters are: 'log\(shape\)'"):
        ps.Weibull.from_params({"Intercept": -1, "log(scale):z": 0.3}, shape=2)
