"""Profile-likelihood intervals, and Firth's correction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import heterogeneous, read, simulated

import parasurv as ps

DATA = simulated(80, 2)
SEPARATED = DATA.assign(safe=1 * ((DATA["event"] == 0) & (DATA.index % 2 == 0)))
CRITICAL = stats.chi2.ppf(0.95, 1)


def held(objective, params, j, value):
    """Maximise over the other parameters, with no derivatives of ours."""
    rest = np.delete(np.maximum(np.asarray(params), -5), j)
    return -optimize.minimize(lambda own: -objective(np.insert(own, j, value)), rest).fun


def test_the_limits_are_rs():
    """From Poisson glm fits, with the shape or the coefficient in an offset."""
    fit = ps.Weibull.from_formula("Surv(time, status) ~ age + sex", read("kidney")).fit()
    expected = [
        [-4.67575574454, -1.47314333491],
        [-0.0142885069705, 0.0224871663554],
        [-1.42316550549, -0.289644123262],
        [-0.291603897824, 0.0774769839885],
    ]
    assert_allclose(fit.conf_int(method="profile"), expected, 1e-6)


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        (ps.LogNormal, "x0 + offset(o)", {"ancillary": "x1"}),
        (ps.Gompertz, "x0 + strata(x1 > 0)", {"weights": "w"}),
        (ps.RoystonParmar, "x0", {"df": 2}),
        (ps.CoxPH, "x0 + x1 + strata(g)", {"weights": "w"}),
    ],
)
def test_the_deviance_at_each_limit_is_the_critical_value(family, terms, options):
    model = family.from_formula(f"Surv(start, time, event) ~ {terms}", DATA, **options)
    fit = model.fit()
    limits = fit.conf_int(method="profile").to_numpy()
    ends, cov = limits[range(len(limits)), np.arange(len(limits)) % 2], fit.cov_params().to_numpy()
    starts = (
        fit.params.to_numpy() + cov * ((ends - fit.params.to_numpy()) / cov.diagonal())[:, None]
    )
    with np.errstate(all="ignore"):
        best = [held(model.loglike, start, j, start[j]) for j, start in enumerate(starts)]
    assert_allclose(2 * (fit.llf - np.array(best)), CRITICAL, atol=1e-4)


@pytest.mark.parametrize("variance", [0, 0.3])
def test_a_variance_that_may_be_zero_has_an_open_interval(variance):
    data = heterogeneous(60, variance=variance, seed=2)
    model = ps.Weibull.from_formula("Surv(time, event) ~ x0 + x1", data, frailty="gamma")
    fit = model.fit()
    limits = fit.conf_int(method="profile").to_numpy()
    assert limits[-1, 0] == -np.inf
    best = [held(model.loglike, fit.params, j, limits[j, 1]) for j in (1, 4)]
    assert_allclose(2 * (fit.llf - np.array(best)), CRITICAL, atol=1e-3)


@pytest.mark.parametrize("family", [ps.CoxPH, ps.Weibull, ps.LogLogistic])
def test_an_infinite_estimate_has_one_limit(family):
    model = family.from_formula("Surv(time, event) ~ x0 + safe", SEPARATED)
    with pytest.warns(ConvergenceWarning) as caught:
        fit = model.fit()
    assert ("firth=True" in str(caught[0].message)) == (family is ps.CoxPH)
    limits, j = fit.conf_int(method="profile"), fit.params.index.get_loc("safe")
    open_end, closed = limits.loc["safe"][:: -1 if family is ps.LogLogistic else 1]
    assert open_end == np.sign(fit.params["safe"]) * np.inf
    assert 2 * (fit.llf - held(model.loglike, fit.params, j, closed)) == pytest.approx(
        CRITICAL, 1e-4
    )
    without = family.from_formula("Surv(time, event) ~ x0", SEPARATED.query("safe == 0")).fit()
    assert_allclose(limits.drop("safe"), without.conf_int(method="profile"), 1e-5)


def test_limits_follow_a_columns_units_and_pass_over_an_omitted_one():
    data = DATA.assign(year=2000 + DATA["x0"] / 1000, copy=DATA["x1"])
    plain = ps.Weibull.from_formula("Surv(time, event) ~ x0 + x1", data).fit()
    with pytest.warns(UserWarning, match="Omitted"):
        fit = ps.Weibull.from_formula("Surv(time, event) ~ year + x1 + copy", data).fit()
    limits, expected = (own.conf_int(0.1, method="profile") for own in (fit, plain))
    assert_allclose(limits.loc["year"], 1000 * expected.loc["x0"], 1e-5)
    assert limits.loc["copy"].isna().all()


def test_what_has_no_profile_is_refused(tmp_path):
    formula = "Surv(time, event) ~ x0"
    ps.Weibull.from_formula(formula, DATA).fit().save(tmp_path / "fit")
    for fit, reason in [
        (ps.Weibull.from_formula(formula, DATA).fit(cov_type="HC0"), "robust"),
        (ps.AdditiveHazards.from_formula(formula, DATA).fit(), "likelihood"),
        (ps.load(tmp_path / "fit"), "training rows"),
    ]:
        with pytest.raises(ps.UnsupportedError, match=reason):
            fit.conf_int(method="profile")
    for family, terms in [
        (ps.Weibull, ""),
        (ps.CoxPH, "+ frailty(id)"),
        (ps.CoxPH, "+ cluster(id)"),
    ]:
        with pytest.raises(ps.UnsupportedError, match="firth=True"):
            family.from_formula(formula + terms, DATA).fit(firth=True)


def test_firths_fit_is_coxphfs(tmp_path):
    model = ps.CoxPH.from_formula("Surv(time, status) ~ rx * male", read("rats"), ties="breslow")
    fit = model.fit(firth=True)
    fit.save(tmp_path / "fit")
    for own in (fit, ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(own.params, [0.891063528532, -2.04078903559, -1.8636693014], 1e-6)
        assert_allclose(own.bse, [0.32079539414, 0.688284873572, 1.61833247268], 1e-6)
        assert_allclose(own.pvalues, [0.00483625638177, 0.000130641654584, 0.170207363191], 1e-5)
        assert_allclose(own.conf_int().iloc[2], [-6.81509125524, 0.725130836757], 1e-5)
        assert "Firth" in str(own.summary())
    assert fit.llf == pytest.approx(model.loglike(fit.params))


@pytest.mark.parametrize("sparse", [False, True])
def test_firths_fit_maximises_the_penalised_likelihood(sparse):
    data = SEPARATED.assign(time=np.ceil(SEPARATED["time"] * 5) / 5)
    formula = "Surv(start, time, event) ~ x0 + safe + strata(g) + offset(o)"
    model = ps.CoxPH.from_formula(formula, data, weights="w", sparse=sparse)
    fit = model.fit(firth=True)

    def penalised(params):
        return model.loglike(params) + np.linalg.slogdet(model.information(params))[1] / 2

    steps = 1e-4 * np.eye(2)
    assert_allclose(
        [penalised(fit.params + s) - penalised(fit.params - s) for s in steps], 0, atol=1e-9
    )
    drop = penalised(fit.params) - held(penalised, fit.params, 1, fit.conf_int(0.1).iloc[1, 0])
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)
    pd.testing.assert_frame_equal(fit.conf_int(), fit.conf_int(method="profile"))
