"""Maxima at no frailty or no cure, their tests, and the warnings of awkward likelihoods."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import heterogeneous

import parasurv as ps

FORMULA = "Surv(time, event) ~ x0 + x1"
# Times that vary less than a Weibull's, and groups that differ less than by chance.
EVEN = heterogeneous(300, variance=0).assign(id=lambda d: d["time"].rank().astype(int) % 20)
EVEN["time"] = np.minimum(
    EVEN["time"], 1.2 * np.exp(0.25 * EVEN["x1"] - 0.35 * EVEN["x0"] - 0.5) + 1e-3 * EVEN["time"]
)


@pytest.mark.parametrize(
    ("family", "terms", "options", "name"),
    [
        (ps.Weibull, "", {"frailty": "gamma"}, "log(theta)"),
        (ps.Weibull, "", {"frailty": "invgauss"}, "log(theta)"),
        (ps.Weibull, " + frailty(id)", {}, "log(theta)"),
        (ps.CoxPH, " + frailty(id)", {}, "log(theta)"),
        (ps.Weibull, "", {"cure": True}, "logit(cure)"),
    ],
)
def test_a_maximum_at_the_boundary_is_the_plain_fit(family, terms, options, name, tmp_path):
    plain, model = (
        family.from_formula(FORMULA, EVEN).fit(),
        family.from_formula(FORMULA + terms, EVEN, **options),
    )
    fit = model.fit()
    assert fit.converged and fit.params[name] == -np.inf and np.isnan(fit.bse[name])
    assert_allclose([fit.params[:-1], fit.bse[:-1]], [plain.params, plain.bse], 1e-9)
    assert fit.llf == plain.llf == pytest.approx(model.loglike(fit.params))
    assert "boundary" in str(fit.summary())
    assert fit.compare_lr_test(plain) == (0, 1, 1)
    assert fit.wald_test("x0 = 0").pvalue == pytest.approx(plain.wald_test("x0 = 0").pvalue)
    assert fit.t_test("x0 = 0").pvalue == pytest.approx(plain.pvalues["x0"])
    fit.save(tmp_path / "fit")
    for result in (fit, ps.load(tmp_path / "fit"), model.fit(fit.params)):
        bands = (own.get_prediction(EVEN.head(2), "cdf", times=0.5) for own in (result, plain))
        assert_allclose(*(band.summary_frame() for band in bands), 1e-6)
    assert_allclose(fit.resid_martingale, plain.resid_martingale, atol=1e-8)
    assert model.fit_regularized(1e-3).params[name] == -np.inf


def test_a_path_reaches_the_boundary_and_leaves_it():
    model = ps.Weibull.from_formula(FORMULA, EVEN, frailty="gamma")
    path = model.fit_path(n_alphas=30)
    logs = path.params["log(theta)"]
    assert not path.stop_reason and np.isfinite(logs.iloc[0]) and logs.iloc[-1] == -np.inf
    again = model.fit_regularized(path.alphas[0], start_params=path.params.iloc[-1])
    assert_allclose(again.params, path.params.iloc[0], atol=1e-3)
    assert np.isfinite(model.fit_cv(folds=3, n_alphas=5).scores["mean"]).all()


def test_one_parameter_at_a_boundary_is_tested_against_the_mixture():
    data = heterogeneous(150, variance=0.4)
    plain, fit = (
        ps.Weibull.from_formula(FORMULA, data, frailty=own).fit() for own in (None, "gamma")
    )
    statistic = 2 * (fit.llf - plain.llf)
    assert fit.compare_lr_test(plain) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 1) / 2, 1)
    )
    assert f"{statistic:.2f}, p = {stats.chi2.sf(statistic, 1) / 2:.3g}" in " ".join(
        str(fit.summary()).split()
    )
    smaller = ps.Weibull.from_formula("Surv(time, event) ~ x0", data).fit()
    statistic, pvalue, _ = fit.compare_lr_test(smaller)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean())
    with pytest.warns(UserWarning, match="not nested"):
        ps.Weibull.from_formula(FORMULA + " + x2", data, frailty="invgauss").fit().compare_lr_test(
            ps.Weibull.from_formula("Surv(time, event) ~ x0", data, frailty="gamma").fit()
        )


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"frailty": ps.MassPoints()}, {"points": True}),
        ({"cure": "x0"}, {"variance": 0, "cure": 0.3}),
    ],
)
def test_what_is_unidentified_under_the_null_gets_no_p_value(options, truth):
    data = heterogeneous(500, **truth)
    plain, fit = (ps.Weibull.from_formula(FORMULA, data, **own).fit() for own in ({}, options))
    with pytest.warns(UserWarning, match="not identified"):
        statistic, pvalue, _ = fit.compare_lr_test(plain)
    assert statistic > 10 and np.isnan(pvalue)
    assert "no p-value" in " ".join(str(fit.summary()).split())
    pd.testing.assert_series_equal(fit.params, fit.model.fit().params, check_exact=True)


def test_covariates_on_the_cure_are_tested_as_usual_against_a_constant_one():
    data = heterogeneous(500, variance=0, cure=0.3)
    constant, varied = (
        ps.Weibull.from_formula(FORMULA, data, cure=own).fit() for own in (True, "x0")
    )
    statistic, pvalue, _ = varied.compare_lr_test(constant)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))


def test_short_follow_up_is_reported(tmp_path):
    data = heterogeneous(500, variance=0, cure=0.3)
    short = data.assign(
        time=data["time"].clip(upper=0.5), event=data["event"] * (data["time"] < 0.5)
    )
    with pytest.warns(UserWarning, match="Follow-up is too short"):
        ps.Weibull.from_formula(FORMULA, short, cure=True).fit().save(tmp_path / "fit")
    assert "Follow-up is too short" in str(ps.load(tmp_path / "fit").summary())


def test_needless_mass_points_are_reported():
    with pytest.warns(UserWarning) as caught:
        ps.Exponential.from_formula(FORMULA, EVEN, frailty=ps.MassPoints()).fit()
    assert any("do not support 2" in str(own.message) for own in caught)


def test_a_variance_that_runs_away_is_reported():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": 1 + rng.pareto(1, 200), "event": 1})
    with pytest.warns(UserWarning) as caught:
        fit = ps.Weibull.from_formula("Surv(time, event) ~ 1", data, frailty="gamma").fit()
    assert not fit.converged and ConvergenceWarning in {own.category for own in caught}
    assert any("variance" in str(own.message) and "infinity" in str(own.message) for own in caught)


def test_the_population_never_failing():
    model = ps.Weibull.from_params({"Intercept": 0.0}, shape=2.0, cure=0.25, theta=0.5)
    ill = (1 + 0.5 * 1.5**2) ** -2
    assert model.predict(None, "survival", times=np.inf).item() == pytest.approx(0.25)
    assert model.predict(None, "survival", times=np.inf, given=1.5).item() == pytest.approx(
        0.25 / (0.25 + 0.75 * ill)
    )
    assert model.predict(None, "survival", times=1, frailty=2).item() == pytest.approx(
        0.25 + 0.75 * np.exp(-2)
    )
    assert (
        model.predict(None, "mean").item()
        == model.predict(None, "quantile", q=0.8).item()
        == np.inf
    )
    assert (model.simulate(nsim=4000, rng=0)["event"] == 0).mean() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("theta", [0.3, 1.5, 2.5])
def test_the_mean_under_a_gamma_frailty(theta):
    model = ps.Weibull.from_params({"Intercept": 0.0}, shape=2.0, theta=theta)
    expected = np.inf
    if theta < 2:
        expected = integrate.quad(lambda t: (1 + theta * t**2) ** (-1 / theta), 0, np.inf)[0]
    assert model.predict(None, "mean").item() == pytest.approx(expected, rel=1e-7)
    assert model.predict(None, "peak_hazard").item() == pytest.approx(theta**-0.5, rel=1e-6)


def test_a_rows_own_frailty_is_its_posterior_mean():
    data = heterogeneous(600, variance=0.7, cure=0.3)
    data["lower"] = data["time"] * np.where(data["event"] * (data.index % 2), 0.5, 1)
    data["upper"] = data["time"].where(data["event"] == 1)
    fit = ps.Weibull.from_formula(
        "Surv(lower, upper, type='interval2') ~ x0 + x1", data, frailty="gamma", cure=True
    ).fit()
    theta, v = np.exp(fit.params["log(theta)"]), np.exp(np.linspace(-25, 5, 2000))
    prior = stats.gamma.pdf(v, 1 / theta, scale=theta) * v
    for i in range(12):
        row, each = data.loc[i], fit.get_distribution(data.iloc[[i] * 2000], frailty=v)
        chances = each.sf(row["lower"]) - np.nan_to_num(each.sf(row["upper"]))
        chances = each.pdf(row["lower"]) if row["lower"] == row["upper"] else chances
        assert fit.frailties[i] == pytest.approx(prior * chances @ v / (prior @ chances), rel=1e-6)


def test_start_stop_rows_with_their_own_frailty_get_a_note():
    fit = ps.Weibull.from_formula(
        "Surv(start, time, event) ~ x0", heterogeneous(300), frailty="gamma"
    ).fit()
    assert "name it with id=" in " ".join(fit.summary().extra_txt)


def test_the_cure_takes_a_matrix_beside_arrays():
    data = heterogeneous(400, variance=0, cure=0.3)
    expected = ps.Weibull.from_formula(FORMULA, data, cure="x2", ancillary="x3").fit()
    x, z, a = (data[names].to_numpy() for names in (["x0", "x1"], "x2", "x3"))
    fit = ps.Weibull(ps.Surv(data["time"], data["event"]), x, cure=z, ancillary=a).fit()
    assert_allclose(
        fit.predict(x, "cdf", times=1, cure=z, ancillary=a), expected.predict(data, "cdf", times=1)
    )
    with pytest.raises(ValueError, match="cure= is required"):
        fit.predict(x, ancillary=a)
    with pytest.raises(ValueError, match="no frailty"):
        expected.predict(data, "median", frailty=2)
    chosen = ps.Weibull.from_params(expected.params)
    assert_allclose(chosen.predict(data, "cdf", times=1), expected.predict(data, "cdf", times=1))


@pytest.mark.filterwarnings("ignore:The first row of .* groups starts after time 0")
def test_a_history_of_constant_covariates_is_one_row():
    data = heterogeneous(400, variance=0.7, cure=0.3)
    formula = "Surv(start, time, event) ~ x0"
    fit = ps.Weibull.from_formula(formula, data, frailty="gamma", cure=True).fit()
    rows = pd.DataFrame({"start": [0, 0.3], "time": [0.3, 1], "x0": 0.5, "id": 1})
    whole = fit.get_prediction(rows.head(1), "survival", times=[0.2, 2]).summary_frame()
    pieces = fit.get_prediction(rows, "survival", times=[0.2, 2], id="id").summary_frame()
    assert_allclose(pieces, whole, 1e-5)
    shared = ps.Weibull.from_formula(formula + " + frailty(id)", data).fit()
    medians = shared.predict(rows, "median", id="id"), shared.predict(rows.head(1), "median")
    assert_allclose(*medians, 1e-8)


@pytest.mark.parametrize(
    ("family", "options", "llf"),
    [
        (ps.LogLogistic, {"cure": "age"}, -1152.543),
        (ps.RoystonParmar, {"frailty": ps.MassPoints()}, -1144.022),
    ],
)
def test_a_far_maximum_is_found(family, options, llf):
    """The values are the best of ten random starts."""
    model = family.from_formula(
        "Surv(time, status) ~ age + sex", ps.datasets.load("lung"), **options
    )
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit()
    assert fit.converged and fit.llf == pytest.approx(llf, abs=1e-3)


def test_a_path_waits_for_the_covariates_that_identify_a_frailty():
    data = heterogeneous(1500, variance=1.0)
    data["lower"] = np.floor(np.minimum(data["time"], 1.0) * 2) / 2
    data["upper"] = (data["lower"] + 0.5).where(data["time"] < 1)
    data = data[(data["event"] == 1) | (data["time"] >= 1)]
    model = ps.Weibull.from_formula(
        "Surv(lower, upper, type='interval2') ~ x0 + x1", data, frailty="gamma"
    )
    path = model.fit_path(n_alphas=8, alpha_min_ratio=1e-6)
    assert path.stop_reason.startswith("The path begins after") and len(path) == 7
    assert path.llf[-1] == pytest.approx(model.fit().llf, abs=1e-5)


def test_the_hazards_limit_under_mass_points():
    points = {"Intercept": 0.0, "point[1]": 1.0, "logit(share[1])": 0.0}
    models = (ps.Weibull.from_params(points, shape=shape) for shape in (0.5, 1, 2))
    limits = [model.predict(None, "hazard", times=np.inf).item() for model in models]
    assert limits == pytest.approx([0, 1, np.inf])


def test_chosen_parameters_may_be_at_the_boundary_or_shared():
    plain = ps.Weibull.from_params({"Intercept": 0.0}, shape=2.0)
    none = ps.Weibull.from_params({"Intercept": 0.0}, shape=2.0, theta=0, cure=0)
    assert none.predict(None, "mean").item() == plain.predict(None, "mean").item()
    frail = ps.Weibull.from_params({"Intercept": 0.0}, shape=2.0, theta=2.0)
    draws = frail.simulate(pd.DataFrame(index=[0, 1]), nsim=2000, rng=0, shared=[7, 7])
    tau = stats.kendalltau(*draws["time"].to_numpy().reshape(-1, 2).T).statistic
    assert tau == pytest.approx(2 / (2 + 2), abs=0.04)  # Clayton's θ/(θ + 2).


def test_frailties_are_looked_up_by_group():
    data = heterogeneous(120, variance=1.0).assign(id=lambda d: d["time"].rank().astype(int) // 4)
    fit = ps.Weibull.from_formula(FORMULA + " + frailty(id)", data).fit()
    expected = fit.predict(data, "median", frailty=data["id"].map(fit.frailties).to_numpy())
    assert_allclose(fit.predict(which="median", frailty=fit.frailties), expected)
    for given in (fit.frailties, fit.frailties[data["id"][:9]]):
        assert_allclose(fit.predict(data[:9], "median", frailty=given), expected[:9])
    with pytest.raises(ValueError, match="no value for the group"):
        fit.predict(data.assign(id=99), "median", frailty=fit.frailties)
    with pytest.raises(ValueError, match="which group"):
        fit.predict(data.drop(columns="id"), "median", frailty=fit.frailties)
    mixed = data.assign(id=np.roll(data["id"], 1))
    other = ps.Weibull.from_formula("Surv(time, event) ~ 1 + frailty(id)", mixed).fit()
    with pytest.warns(UserWarning, match="different groups"):
        fit.compare_lr_test(other)
