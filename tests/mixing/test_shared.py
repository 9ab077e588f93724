"""Frailties that groups share, in parametric models and in Cox's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from definitions import Rows, cox, differences, name_of
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import heterogeneous

import parasurv as ps

DATA = heterogeneous(240, size=6).assign(w=lambda d: 1 + d["id"] % 3)
FORMULA = "Surv(start, time, event) ~ x0 + x1 + frailty(id)"
each_model = pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH], ids=name_of)


def test_a_group_contributes_the_mean_over_its_frailty():
    fit = ps.Weibull.from_formula(FORMULA, DATA, weights="w").fit()
    theta, v = np.exp(fit.params["log(theta)"]), np.exp(np.linspace(-25, 5, 3000))
    hazards = fit.predict(DATA, "cumhazard", times=1, frailty=1).to_numpy()
    shape = np.exp(fit.params["log(shape)"])
    rows = DATA.assign(
        s=hazards * (DATA["time"] ** shape - DATA["start"] ** shape),
        log_h=DATA["event"] * np.log(hazards * shape * DATA["time"] ** (shape - 1)),
    )
    sums = rows.groupby("id").agg({"s": "sum", "log_h": "sum", "event": "sum", "w": "first"})
    prior = stats.gamma.pdf(v, 1 / theta, scale=theta) * v * 30 / 2999
    joint = prior * v ** sums[["event"]].to_numpy() * np.exp(-v * sums[["s"]].to_numpy())
    assert fit.llf == pytest.approx(sums["w"] @ (sums["log_h"] + np.log(joint.sum(1))), rel=1e-9)
    assert_allclose(fit.frailties, joint @ v / joint.sum(1), 1e-7)
    assert_allclose(fit.resid_coxsnell, rows["s"] * fit.frailties[DATA["id"]].to_numpy(), 1e-9)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_maximises_the_integrated_likelihood(ties):
    data = DATA.head(90).assign(time=lambda d: np.ceil(d["time"] * 10) / 10)
    fit = ps.CoxPH.from_formula(FORMULA + " + strata(x2 > 0)", data, ties=ties).fit()
    x = np.c_[data[["x0", "x1"]], pd.get_dummies(data["id"])].astype(float)
    upper = data["time"].where(data["event"] == 1, np.inf)
    parts = data["start"], data["time"], upper, np.ones(90), np.zeros(90), data["x2"] > 0
    rows, d = Rows(x, *map(np.asarray, parts)), data.groupby("id")["event"].sum().to_numpy()

    def profile(log_theta):
        nu, b = np.exp(-log_theta), np.r_[fit.params[:2], np.log(fit.frailties)]
        for _ in range(4):
            value, scores, hessian = cox(rows, b, ties)
            w = b[2:]
            information = np.diag(np.r_[0, 0, nu * np.exp(w)]) - hessian
            b = b + np.linalg.solve(information, scores.sum(0) - np.r_[0, 0, nu * np.expm1(w)])
        rest = d + nu * np.log(nu) - (nu + d) * np.log(nu + d) + special.gammaln(nu + d)
        value += nu * (w - np.expm1(w)).sum() + (rest - special.gammaln(nu)).sum()
        return value, b, np.linalg.inv(information)

    at = fit.params["log(theta)"]
    (low, _, _), (value, b, cov), (high, _, _) = (profile(at + s) for s in (-1e-3, 0, 1e-3))
    assert fit.llf == pytest.approx(value, abs=1e-8)
    assert_allclose(b, np.r_[fit.params[:2], np.log(fit.frailties)], atol=1e-7)
    assert abs(high - low) < 1e-8
    assert_allclose(
        fit.bse, [*np.sqrt(cov.diagonal()[:2]), 1e-3 / np.sqrt(2 * value - low - high)], 1e-4
    )


def test_cox_has_the_derivatives_of_its_likelihood():
    model, params = ps.CoxPH.from_formula(FORMULA, DATA, weights="w"), np.array([0.5, -0.3, -0.4])
    assert_allclose(model.score(params), differences(model.loglike, params), 1e-6)
    assert_allclose(model.hessian(params), differences(model.score, params), 1e-6)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), 1e-7)


@each_model
def test_a_weight_repeats_a_group(family):
    options = {"ties": "breslow"} if family is ps.CoxPH else {}
    data = DATA.assign(w=DATA["id"] % 3)
    copies = pd.concat(
        [data[data["w"] > k].assign(id=lambda d, k=k: d["id"] + 100 * k) for k in (0, 1)]
    )
    weighted = family.from_formula(FORMULA, data, weights="w", **options).fit()
    repeated = family.from_formula(FORMULA, copies, **options).fit()
    assert weighted.llf == pytest.approx(repeated.llf)
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], 1e-6)
    bands = (fit.get_prediction(DATA.head(2), "cdf", times=0.5) for fit in (weighted, repeated))
    assert_allclose(*(band.summary_frame() for band in bands), 1e-3)


@each_model
def test_robust_errors_are_the_jackknifes_over_groups(family):
    options = {"ties": "breslow"} if family is ps.CoxPH else {}
    data = DATA.head(120)
    robust = family.from_formula(FORMULA, data, **options).fit(cov_type="HC0")

    def refit(group, step):
        weights = 1 + step * (data["id"] == group)
        return family.from_formula(FORMULA, data, weights=weights, **options).fit().params

    pulls = np.array([(refit(group, 1e-4) - refit(group, -1e-4)) / 2e-4 for group in range(20)])
    assert_allclose(robust.cov_params(), pulls.T @ pulls, 1e-4, 1e-8)
    coarser = robust.model.fit(cov_type="cluster", cov_kwds={"groups": data["id"] // 2})
    pairs = pulls.reshape(10, 2, -1).sum(axis=1)
    assert_allclose(coarser.cov_params(), pairs.T @ pairs, 1e-4, 1e-8)
    with pytest.raises(ValueError, match="split a group"):
        robust.model.fit(cov_type="cluster", cov_kwds={"groups": "g"})


@each_model
def test_the_population_is_the_mean_of_the_conditional_curves(family):
    fit = family.from_formula(FORMULA + " + strata(x2 > 0)", DATA).fit()
    theta, row = np.exp(fit.params["log(theta)"]), DATA.drop(columns="id").iloc[[0] * 4000]
    v = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 1 / theta, scale=theta)
    for which, query in [("survival", {"times": [0.3, 1]}), ("rmst", {"times": 2}), ("median", {})]:
        for given in (None, 0.2):
            population = np.ravel(fit.predict(row.head(1), which, given=given, **query))
            alive = fit.predict(row, "survival", times=given or 0, frailty=v).to_numpy()
            if which == "median":
                which, query, population = "cdf", {"times": population[0]}, [0.5]
                assert fit.predict(row.head(1), which, given=given, **query).item() >= 0.5 - 1e-9
                which, query = "median", {}
                continue
            each = fit.predict(row, which, given=given, frailty=v, **query).to_numpy()
            assert_allclose(population, np.ravel(alive @ each / alive.sum()), 2e-3)


@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_cox_bands_come_from_the_whole_information(which):
    """The jumps' logs, β and the log frailties are the parameters of one Poisson likelihood."""
    data = DATA.head(60).assign(start=0.0)
    fit, row = ps.CoxPH.from_formula(FORMULA, data, ties="breslow").fit(), data.head(1)
    times, ids = np.sort(data["time"][data["event"] == 1]), pd.get_dummies(data["id"]).to_numpy()
    x, at_risk = np.c_[data[["x0", "x1"]], ids], data[["time"]].to_numpy() >= times

    def solve(log_theta):
        def parts(b):
            rates = at_risk * np.exp(x @ b)[:, None]
            return rates / rates.sum(axis=0), -np.log(rates.sum(axis=0))

        def score(w):  # As in the reported covariance, β does not move with θ.
            expected = parts(np.r_[fit.params[:2], w])[0].sum(axis=1)
            return (data["event"].to_numpy() - expected) @ ids - np.expm1(w) * np.exp(-log_theta)

        b = np.r_[fit.params[:2], optimize.fsolve(score, np.log(fit.frailties), xtol=1e-12)]
        return np.r_[b, parts(b)[1]], parts(b)[0]

    def predicted(b, log_theta):
        h = np.exp(x[0, :2] @ b[:2] + b[12:]).cumsum()
        curve = np.r_[1, (1 + np.exp(log_theta) * h) ** -np.exp(-log_theta)]
        curve /= curve[np.searchsorted(times, 0.2)]
        lengths = np.diff(np.clip(np.r_[0, times, np.inf], 0.2, 0.9))
        return curve @ lengths if which == "rmst" else curve[np.searchsorted(times, 0.9)]

    at = fit.params["log(theta)"]
    b, means = solve(at)
    information = np.block(
        [[x.T * means.sum(axis=1) @ x, x.T @ means], [means.T @ x, np.eye(len(times))]]
    )
    information[2:12, 2:12] += np.diag(np.exp(b[2:12] - at))
    slopes = differences(lambda b: predicted(b, at), b)
    along = np.subtract(*(predicted(solve(at + s)[0], at + s) for s in (1e-4, -1e-4))) / 2e-4
    variance = slopes @ np.linalg.solve(information, slopes) + (along * fit.bse["log(theta)"]) ** 2
    found = fit.get_prediction(row, which, times=0.7, given=0.2)
    assert found.predicted.item() == pytest.approx(predicted(b, at), rel=1e-8)
    assert found.se.item() == pytest.approx(np.sqrt(variance), rel=1e-5)


@each_model
def test_a_group_draws_one_frailty(family):
    fit = family.from_formula(FORMULA, DATA).fit()
    rows = DATA.iloc[[0, 0, 0]].assign(id=["a", "a", "b"]).reset_index(drop=True)
    alive = (fit.simulate(rows, nsim=20_000, rng=0)["time"] > 0.5).to_numpy().reshape(-1, 3)
    theta, h = (
        np.exp(fit.params["log(theta)"]),
        fit.predict(rows, "cumhazard", times=0.5, frailty=1)[0],
    )
    one, both = (1 + theta * h * np.array([1, 2])) ** (-1 / theta)
    found = [alive.mean(), (alive[:, 0] & alive[:, 1]).mean(), (alive[:, 0] & alive[:, 2]).mean()]
    assert_allclose(found, [one, both, one**2], atol=0.012)


@each_model
def test_paths_are_optimal_and_folds_keep_groups_whole(family):
    model = family.from_formula(FORMULA + " + x3", DATA)
    path = model.fit_path([model.alpha_max(), 0.03, 0], tol=1e-9)
    assert path.df[0] == 0
    assert_allclose(path.params.iloc[2], model.fit().params, 1e-5)
    pulls = pd.Series(model.score(path.params.iloc[1]), path.params.columns) / 240
    assert pulls["x0"] / DATA["x0"].std(ddof=0) == pytest.approx(0.03, rel=1e-5)
    assert abs(pulls["log(theta)"]) < 1e-8
    held = []
    model.fit_cv(folds=3, n_alphas=2, scoring=lambda fit, surv, rows: held.append(rows["id"]) or 0)
    assert all((ids.value_counts() == 6).all() for ids in held)
    assert model.fit_cv(folds=3, n_alphas=4).best.selected[:2] == ["x0", "x1"]
    assert model.fit_regularized(0.03, penalty=ps.Group()).converged
    with pytest.raises(ValueError, match="both sides"):
        model.fit_cv(folds=np.arange(240) % 3)
    alone = family.from_formula("Surv(start, time, event) ~ x0 + frailty(id)", DATA).fit()
    assert_allclose(
        model.fit_univariate().loc["x0"][:2], [alone.params["x0"], alone.bse["x0"]], 1e-6
    )


@each_model
def test_a_wide_sparse_path_agrees_with_the_dense_one(family):
    data = DATA.assign(many=np.arange(240) * 7 % 231)
    fits = [
        family.from_formula(FORMULA + " + C(many)", data, sparse=sparse).fit_regularized(
            0.05, 0.0, tol=1e-8
        )
        for sparse in (False, True)
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-5)


@each_model
def test_arrays_files_and_pickles(family, tmp_path):
    expected = family.from_formula(FORMULA, DATA).fit()
    surv, exog = ps.Surv(DATA["start"], DATA["time"], DATA["event"]), DATA[["x0", "x1"]]
    fit = family(surv, exog, shared="g" + DATA["id"].astype(str)).fit()
    fit.save(tmp_path / "fit")
    for result in (fit, ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert result.frailties["g3"] == pytest.approx(expected.frailties[3])
        assert "theta = 0" in str(result.summary())
        for frailty in (None, 2.0):
            query = {"which": "cdf", "times": 0.5, "frailty": frailty}
            bands = (own.get_prediction(exog.head(2), **query) for own in (result, expected))
            assert_allclose(*(band.summary_frame() for band in bands), 1e-6)
    assert_allclose(
        fit.get_margeff("rmst", times=1).margeff_se,
        fit.get_margeff("rmst", times=1, at="mean").margeff_se,
        0.5,
    )


@pytest.mark.parametrize(
    ("family", "frailty"),
    [
        (ps.Weibull, "gamma"),
        (ps.Weibull, "invgauss"),
        (ps.Weibull, ps.MassPoints()),
        (ps.CoxPH, "gamma"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The first row of .* groups starts after time 0")
def test_a_group_may_have_thousands_of_events(family, frailty):
    data = heterogeneous(12_000, size=2000, seed=3, points=not isinstance(frailty, str))
    data.loc[:4, "id"] = np.arange(10, 15)
    fit = family.from_formula(FORMULA, data, frailty=frailty).fit()
    assert fit.converged and np.isfinite(fit.frailties).all()
    assert fit.params["x0"] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(
    ("family", "formula", "options", "message"),
    [
        (ps.Weibull, FORMULA, {"cure": True}, "cannot go with a cure"),
        (ps.Weibull, FORMULA, {"weights": DATA["x0"].abs()}, "weights differ within the group 0"),
        (ps.Weibull, "Surv(time, event, type='left') ~ frailty(id)", {}, "not left or interval"),
        (ps.Weibull, FORMULA + " + frailty(g)", {}, "one frailty"),
        (ps.Weibull, FORMULA + " + x2:frailty(id)", {}, "terms of their own"),
        (ps.Weibull, FORMULA, {"frailty": "lognormal"}, "'gamma', 'invgauss' or MassPoints"),
        (ps.Weibull, FORMULA, {"ancillary": {"log(theta)": "x0"}}, "has no parameter"),
        (ps.CoxPH, FORMULA, {"frailty": "invgauss"}, "only a shared gamma"),
        (ps.CoxPH, "Surv(time, event) ~ x0", {"frailty": "gamma"}, "only a shared gamma"),
        (ps.CoxPH, "Surv(time, event) ~ x0", {"cure": True}, "only a shared gamma"),
        (ps.AdditiveHazards, FORMULA, {}, "cannot have a frailty"),
    ],
)
def test_refusals(family, formula, options, message):
    with pytest.raises(ValueError, match=message):
        family.from_formula(formula, DATA, **options)
