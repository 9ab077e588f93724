"""Fine and Gray's model against R's crr, and its definition with a weight for every pair."""

import pickle

import numpy as np
import pandas as pd
import pytest
from causes import R, drawn, mgus
from numpy.testing import assert_allclose
from scipy import special

import parasurv as ps

DATA = drawn(90, digits=1)
PLAIN, FULL = "Surv(time, cause) ~ x + z", "Surv(time, cause) ~ x + z + offset(o) + strata(g)"


class Slow:
    """The model of cause 1 at `beta`, from a table of each row's weight at each event."""

    def __init__(self, data, beta, step=0.0):
        """`step` changes the rows' weights. As in crr, G follows through its hazard over (T, t]."""
        self.x, w = data[["x", "z"]].to_numpy(), data.w.to_numpy() * (1 + step)
        t, cause, g = data.time.to_numpy(), data.cause.to_numpy(), data.g.to_numpy()
        same, events = g[:, None] == g, cause == 1
        tied, later = (t[:, None] == t) * same, (t[:, None] <= t) * same
        rates, moved = (tied @ (v * (cause == 0)) / (later @ v) for v in (data.w.to_numpy(), w))
        uncensored = np.where(
            later & ~tied, (1 - rates[:, None]) ** (1 / tied.sum(axis=0))[:, None], 1
        ).prod(axis=0)
        uncensored *= np.exp(((rates - moved) / tied.sum(axis=0)) @ later)
        lingering = (cause > 1) * uncensored[events, None] / uncensored
        at_risk = np.where(t >= t[events, None], 1.0, lingering) * same[events] * w
        eta = np.where(at_risk > 0, self.x @ beta + data.o.to_numpy(), -np.inf)
        top = eta.max(axis=1)
        risks = at_risk * np.exp(eta - top[:, None])
        log_sums, shares = np.log(risks.sum(axis=1)) + top, risks / risks.sum(axis=1)[:, None]
        self.llf = w[events] @ (eta[:, events].diagonal() - log_sums)
        means = shares @ self.x
        self.score = w[events] @ (self.x[events] - means)
        self.expected = w[events] @ shares
        self.information = (self.x.T * self.expected) @ self.x - (means.T * w[events]) @ means
        own = (g[events] == "a") & (t[events] <= 0.5)
        self.log_baseline = special.logsumexp(-log_sums[own], b=w[events][own])


def pulls(data, beta):
    """Differentiate the score and the log baseline by each row's log weight."""

    def moved(i, step):
        slow = Slow(data, beta, step * (np.arange(len(data)) == i))
        return np.r_[slow.score, slow.log_baseline]

    return np.array([moved(i, 1e-5) - moved(i, -1e-5) for i in range(len(data))]) / 2e-5


def test_it_agrees_with_crr():
    data = mgus()
    fit = ps.FineGray.from_formula(
        "Surv(year, cause) ~ sex + age + mspike", data, cause="pcm"
    ).fit()
    assert_allclose(fit.params, R["crr_params"], rtol=1e-7)
    assert_allclose(np.ravel(fit.cov_params()), R["crr_cov"], rtol=1e-6)
    assert_allclose([fit.llf, fit.llnull], R["crr_llf"])
    assert_allclose(np.ravel(fit.predict(data[:3], "cif", times=[2, 10, 20])), R["crr_cif"], 1e-6)
    by_time = fit.resid_schoenfeld.groupby(data.year).sum()
    assert_allclose(np.ravel(by_time), R["crr_schoenfeld"], atol=1e-5)
    assert "subhazard ratio" in fit.summary().as_text()
    assert (fit.n_events, fit.cov_type) == ((data.cause == "pcm").sum(), "HC0")


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("beta", [[0.5, -0.3], [500.0, -300.0]], ids=["usual", "extreme"])
def test_the_scans_match_the_definition(sparse, beta):
    model = ps.FineGray.from_formula(FULL, DATA, cause=1, weights="w", sparse=sparse)
    slow = Slow(DATA, np.array(beta))
    assert_allclose(model.loglike(beta), slow.llf, rtol=1e-11)
    assert_allclose(model.score(beta), slow.score, rtol=1e-9)
    assert_allclose(model.information(beta), slow.information, rtol=1e-8, atol=1e-9)
    assert_allclose(model.score_obs(beta), pulls(DATA, np.array(beta))[:, :2], atol=1e-4)


@pytest.mark.parametrize("clustered", [False, True])
def test_errors_follow_each_rows_pull_through_the_censoring_curve(clustered):
    fit = ps.FineGray.from_formula(
        FULL + " + cluster(id)" * clustered, DATA, cause=1, weights="w"
    ).fit()
    beta, row = fit.params.to_numpy(), pd.DataFrame({"x": [0.5], "z": -1.0, "o": 0.0, "g": "a"})
    slow, own = Slow(DATA, beta), pulls(DATA, beta)
    own = pd.DataFrame(own).groupby(DATA.id if clustered else DATA.index).sum().to_numpy()
    on_beta = own[:, :2] @ np.linalg.inv(slow.information)
    assert_allclose(fit.cov_params(), on_beta.T @ on_beta, rtol=1e-6)
    assert_allclose(fit.resid_coxsnell * DATA.w, slow.expected, atol=1e-10)
    slope = [
        Slow(DATA, beta + s).log_baseline - Slow(DATA, beta - s).log_baseline
        for s in 1e-5 * np.eye(2)
    ]
    on_log = own[:, 2] + on_beta @ (np.array(slope) / 2e-5 + [0.5, -1.0])
    hazard = np.exp(slow.log_baseline + beta @ [0.5, -1.0])
    expected = -np.expm1(-hazard), np.linalg.norm(on_log) * hazard * np.exp(-hazard)
    assert_allclose(
        fit.get_prediction(row, "cif", times=0.5).summary_frame().iloc[0, :2], expected, 1e-6
    )


def test_with_one_cause_it_is_breslows_cox():
    formula = FULL.replace("cause", "cause > 0")
    gray = ps.FineGray.from_formula(formula, DATA, weights="w")
    cox = ps.CoxPH.from_formula(formula, DATA, weights="w", ties="breslow")
    assert_allclose(gray.fit().params, cox.fit().params)
    assert_allclose(gray.fit().bse, cox.fit(cov_type="HC0").bse)
    assert_allclose(gray.fit_path(n_alphas=5).params, cox.fit_path(n_alphas=5).params, atol=1e-5)


def test_without_censoring_it_is_cox_with_competing_failures_kept_at_risk():
    data = DATA[DATA.cause > 0].assign(kept=lambda d: d.time.where(d.cause == 1, 99))
    with pytest.warns(UserWarning, match="never has the censored value"):
        gray = ps.FineGray.from_formula(FULL, data, cause=1).fit()
    formula = FULL.replace("time, cause", "kept, cause == 1")
    cox = ps.CoxPH.from_formula(formula, data, ties="breslow").fit(cov_type="HC0")
    assert_allclose([gray.params, gray.bse], [cox.params, cox.bse])


def test_without_covariates_it_is_near_aalen_and_johansens_curve():
    formula, data = "Surv(time, cause) ~ 1", drawn(600)
    fit = ps.FineGray.from_formula(formula, data, cause=1).fit()
    ours = fit.get_prediction(data[:1], "cif", times=0.8).summary_frame()
    plain = ps.KaplanMeier.from_formula(formula, data).fit().summary_frame([0.8])
    assert_allclose(ours.iloc[0, :2], plain[["cif", "se"]].iloc[0], rtol=5e-3)


def test_it_serves_scikit_learn():
    surv, x = ps.Surv(DATA.time, DATA.cause, censored=0), DATA[["x", "z"]]
    wrapped = ps.sklearn.SurvivalRegressor("FineGray", model_options={"cause": 2}).fit(x, surv)
    assert wrapped.score(x, surv) == ps.FineGray(surv, x, cause=2).fit().concordance


def test_weights_repeat_rows_and_zero_drops_them():
    counts = np.arange(len(DATA)) % 3
    weighted = ps.FineGray.from_formula(FULL, DATA, cause=2, weights=counts).fit()
    repeated = ps.FineGray.from_formula(FULL, DATA.loc[DATA.index.repeat(counts)], cause=2).fit()
    assert_allclose(weighted.params, repeated.params)
    assert_allclose(*(fit.predict(DATA, "cif", times=0.8) for fit in (weighted, repeated)))
    kept = ps.FineGray.from_formula(FULL, DATA[counts > 0], cause=2, weights=counts[counts > 0])
    assert_allclose(weighted.bse, kept.fit().bse)


def test_a_column_that_only_early_competing_failures_have_is_kept():
    data = drawn(60).sort_values("time", ignore_index=True)
    data.loc[:2, "cause"] = 2
    data = data.assign(w=1.0, g="a", o=0.0, z=np.r_[1e3, -1e3, 50, np.zeros(57)])
    model = ps.FineGray.from_formula(PLAIN, data, cause=1)
    assert_allclose(model.loglike([0.3, 1e-3]), Slow(data, np.array([0.3, 1e-3])).llf)


def test_the_lasso_meets_its_conditions_and_every_penalty_runs():
    model = ps.FineGray.from_formula(FULL, DATA, cause=1, weights="w")
    beta = model.fit_regularized(0.05, standardize=False, tol=1e-10).params.to_numpy()
    slopes = Slow(DATA, beta).score / DATA.w.sum()
    assert beta[0] > 0 == beta[1]
    assert abs(slopes[1]) < 0.05 == pytest.approx(slopes[0])
    for penalty in (ps.Adaptive(), ps.SCAD(), ps.MCP(), ps.Group()):
        assert_allclose(
            model.fit_path([0.05, 0], penalty=penalty).params.iloc[1], model.fit().params, 1e-4
        )


@pytest.mark.parametrize("scoring", ["concordance", "brier"])
def test_cross_validation_scores_the_cause(scoring):
    data = drawn(200, 1)
    model, surv = (
        ps.FineGray.from_formula(PLAIN, data, cause=1),
        ps.Surv(data.time, data.cause, censored=0),
    )
    times = np.linspace(*np.quantile(data.time[data.cause == 1], [0.1, 0.9]), 100)

    def score(fit, test, rows):
        if scoring == "concordance":
            return ps.metrics.concordance(test, fit.predict(rows), cause=1)
        risks = fit.predict(rows, "cif", times=times)
        return ps.metrics.integrated_brier_score(test, risks, times, train=surv, cause=1)

    own, given = (model.fit_cv(folds=3, n_alphas=3, scoring=s).scores for s in (scoring, score))
    assert_allclose(own["mean"], given["mean"])
    assert model.fit().concordance == ps.metrics.concordance(
        model.endog, model.fit().predict(), cause=1
    )
    assert "x" in model.fit_cv(folds=3, n_alphas=10).best.selected


def test_arrays_one_term_fits_margins_and_files(tmp_path):
    surv = ps.Surv(DATA.time, DATA.cause, censored=0)
    model = ps.FineGray(surv, DATA[["x", "z"]], cause=2)
    fit = model.fit()
    assert_allclose(fit.bse, ps.FineGray.from_formula(PLAIN, DATA, cause=2).fit().bse)
    assert surv.event.sum() == model.endog.event.sum() == (DATA.cause > 0).sum()
    alone = ps.FineGray(surv, DATA[["z"]], cause=2).fit()
    assert_allclose(model.fit_univariate().loc["z"][:2], [*alone.params, *alone.bse], 1e-6)
    up, down = (
        fit.predict(DATA.assign(x=DATA.x + s), "cif", times=1).mean() for s in (1e-4, -1e-4)
    )
    assert_allclose(fit.get_margeff("cif", times=1).margeff[0], (up - down) / 2e-4, 1e-5)
    fit.save(tmp_path / "fit")
    for copy in (ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        frames = (
            own.get_prediction(DATA[:3], "cif", times=1).summary_frame() for own in (fit, copy)
        )
        assert_allclose(*frames)
        assert copy.summary().as_text() == fit.summary().as_text()
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().bse, fit.bse)


def test_refusals_give_the_reason():
    model = ps.FineGray.from_formula(PLAIN, DATA, cause=1)
    fit, counts = model.fit(), r"1 \(\d+ events\), 2 \(\d+ events\), 3"

    def build(formula=PLAIN, **options):
        return ps.FineGray.from_formula(formula, DATA, **({"cause": 1} | options))

    for call, message in [
        (lambda: build(cause=None), f"cause= is needed.*{counts}"),
        (lambda: build(cause=[1, 2]), f"takes one label.*{counts}"),
        (lambda: build(cause=0), f"0 has no events.*{counts}"),
        (lambda: build(weights=1.0 * (DATA.cause != 1)), r"1 \(0 events\)"),
        (lambda: build("Surv(start, time, cause) ~ x"), "delayed entry"),
        (lambda: build(PLAIN + " + frailty(id)"), "frailty"),
        (lambda: build(cure=True), "cure"),
        (lambda: build(ties="efron"), "Breslow"),
        (lambda: model.fit(cov_type="nonrobust"), "sandwich"),
        (lambda: fit.predict(DATA, "survival", times=1), "free of the others"),
        (lambda: fit.get_prediction(DATA, "survival", times=1), "free of the others"),
        (lambda: fit.predict(DATA, "cif", times=1, given=0.5), "given"),
        (lambda: fit.predict(DATA, "cif", times=1, id="id"), "'id'"),
        (lambda: fit.predict(DATA, "rmst", times=1), "rmst"),
        (fit.plot_fit, "plot_fit"),
        (fit.plot_residuals, "Cox-Snell"),
        (fit.simulate, "simulate"),
        (fit.get_distribution, "get_distribution"),
        (fit.get_margeff, "which='cif'"),
        (lambda: ps.metrics.concordance(model.endog, DATA.x), "takes cause="),
        (lambda: ps.Weibull.from_formula(PLAIN, DATA), "CompetingRisks and FineGray"),
        (lambda: ps.CoxPH(model.endog), "CompetingRisks or FineGray"),
        (
            lambda: (
                ps.compare(
                    [(ps.FineGray, {"cause": 1}), ps.CoxPH],
                    [PLAIN, "Surv(time, cause == 1) ~ x"],
                    DATA,
                ).best
            ),
            "outcomes",
        ),
    ]:
        with pytest.raises(ps.InputError, match=message):
            call()


def named(order):
    labels = DATA.cause.clip(upper=2).map({0: "none", 1: "job", 2: "retired"})
    return DATA.assign(cause=labels)[labels.isin(order)].astype(
        {"cause": pd.CategoricalDtype(order)}
    )


@pytest.mark.parametrize("order", [["job", "retired"], ["job", "none", "retired"]])
@pytest.mark.parametrize(
    "model",
    [
        lambda data: ps.FineGray.from_formula(PLAIN, data, cause="retired"),
        lambda data: ps.CompetingRisks.from_formula(PLAIN, data),
        lambda data: ps.KaplanMeier.from_formula("Surv(time, cause) ~ 1", data),
    ],
)
def test_a_doubtful_first_category_is_not_censored_in_silence(model, order):
    with pytest.warns(UserWarning, match="'job' is read as censored, because it is the first"):
        fit = model(named(order)).fit()
    assert "cause = 'job' was read as censored" in " ".join(str(fit.summary()).split())


@pytest.mark.filterwarnings("error")
def test_a_first_category_that_says_no_event_needs_no_warning():
    fit = ps.FineGray.from_formula(PLAIN, named(["none", "job", "retired"]), cause="job").fit()
    assert_allclose(fit.params, ps.FineGray.from_formula(PLAIN, DATA, cause=1).fit().params)


def test_the_remedy_for_text_causes_suggests_no_cause_as_the_censored_value():
    for order, hint in [(["job", "none", "retired"], "'none'"), (["job", "retired"], r"\.\.\.")]:
        with pytest.raises(ValueError, match=f"censored={hint}"):
            ps.FineGray.from_formula(PLAIN, named(order).astype({"cause": str}), cause="job")


def test_a_result_says_that_its_cause_is_fixed():
    one, two = (ps.FineGray.from_formula(PLAIN, DATA, cause=cause).fit() for cause in (1, 2))
    with pytest.raises(TypeError, match="chosen at the fit"):
        one.evaluate(DATA, cause=2)
    with pytest.raises(ValueError, match="the same event or cause"):
        one.compare_lr_test(two)
