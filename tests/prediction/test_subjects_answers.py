"""What `id=` means for errors, averages, scenarios and scores, and what is said without it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from histories import followed, recut
from numpy.testing import assert_allclose

import parasurv as ps

pytestmark = pytest.mark.filterwarnings("ignore:which=.* reaches past the last observed time")

WHOLE, MOVING = followed(200), followed(250, changing=True, late=True)
CUT, Y = recut(WHOLE, [0.2, 0.5, 1.1]), "Surv(start, stop, event) ~ x + z"
PATHS = pd.DataFrame({"id": [1, 1, 2, 2], "start": [0, 0.5] * 2, "stop": [0.5, 2] * 2, "z": 0})
PATHS = PATHS.assign(x=[1.0, 2.0, 0.5, 0.2], age=50)


@pytest.mark.parametrize("cls", [ps.CoxPH, ps.Weibull, ps.AdditiveHazards])
def test_cut_rows_with_an_id_are_the_whole_rows_without(cls):
    plain = cls.from_formula("Surv(stop, event) ~ x + ns(age, 2)", WHOLE, weights="w")
    shuffled = CUT.sample(frac=1, random_state=0).assign(id=lambda d: "no. " + d["id"].astype(str))
    named = cls.from_formula(
        "Surv(start, stop, event) ~ x + ns(age, 2)", shuffled, weights="w", id="id"
    )
    one, other = (model.fit(cov_type="HC1") for model in (plain, named))
    for name in ("params", "bse", "df_resid", "n_subjects", "concordance_se"):
        assert_allclose(getattr(other, name), getattr(one, name), 1e-6, err_msg=name)
    assert_allclose(*(m.fit_regularized(0.02, tol=1e-9).params for m in (named, plain)), 1e-6)
    assert_allclose(*(fit.predict(None, "cdf", times=1, average=True) for fit in (other, one)))
    assert_allclose(other.evaluate(shuffled), one.evaluate(WHOLE), 1e-6)
    assert_allclose(named.fit(cov_type="cluster").bse, plain.fit(cov_type="HC0").bse, 1e-6)


def test_arrays_take_an_id_and_a_dot_leaves_it_out():
    expected = ps.Weibull.from_formula(Y, CUT, id="id").fit(cov_type="robust").bse
    surv = ps.Surv(CUT["start"], CUT["stop"], CUT["event"])
    assert_allclose(
        ps.Weibull(surv, CUT[["x", "z"]], id=CUT["id"]).fit(cov_type="robust").bse, expected
    )
    columns = CUT[["id", "start", "stop", "event", "x", "z"]]
    for id in ("id", columns["id"]):
        fit = ps.Weibull.from_formula("Surv(start, stop, event) ~ .", columns, id=id)
        assert_allclose(fit.fit(cov_type="robust").bse, expected)
    assert "Subjects:" in str(
        ps.Weibull.from_formula(Y, CUT, id=CUT["id"].to_numpy()).fit().summary()
    )


def test_a_row_has_the_share_of_its_subjects_time():
    shares = (
        (MOVING["stop"] - MOVING["start"]).groupby(MOVING["id"]).transform(lambda t: t / t.sum())
    )
    sd = np.sqrt(np.cov(MOVING["z"], aweights=shares, ddof=0))
    model = ps.CoxPH.from_formula("Surv(start, stop, event) ~ z", MOVING, id="id")
    assert model.alpha_max() == pytest.approx(abs(model.score([0]).item()) / sd / shares.sum())


@pytest.mark.parametrize("cls", [ps.CoxPH, ps.AdditiveHazards, ps.Exponential])
def test_an_event_at_time_0_survives_a_split(cls):
    data = WHOLE.assign(stop=WHOLE["stop"].where(WHOLE.index % 20 > 0, 0.0))
    whole = cls.from_formula("Surv(stop, event) ~ x", data).fit(cov_type="HC0")
    cut = cls.from_formula("Surv(start, stop, event) ~ x", recut(data, [0.5]), id="id").fit(
        cov_type="HC0"
    )
    for name in ("params", "bse", "concordance", "n_events"):
        assert_allclose(getattr(cut, name), getattr(whole, name), 1e-7, err_msg=name)
    assert_allclose(*(fit.predict(None, "cdf", times=[0, 1], average=True) for fit in (cut, whole)))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"start": lambda d: d["start"].mask(d["id"] == 7, 0)}, Y, "rows of id 7 overlap"),
        ({}, "Surv(stop, event) ~ x", "overlap in time.*Give them starts"),
        ({"id": lambda d: d["id"].mask(d.index == 4)}, Y, r"id is missing in row 4"),
        (
            {"w": lambda d: d["w"] + (d["id"] == 7) * d["start"]},
            Y,
            "differ between the rows of id 7",
        ),
        (
            {"c": lambda d: (d["id"] == 7) * d["start"]},
            Y + "+ cluster(c)",
            "split the rows of id 7",
        ),
    ],
)
def test_rows_that_are_no_history_are_refused_by_name(change, formula, message):
    assert (CUT["id"] == 7).sum() > 1
    with pytest.raises(ps.InputError, match=message):
        ps.CoxPH.from_formula(formula, CUT.assign(**change), id="id", weights="w").fit()


def test_fine_and_gray_joins_rows_and_refuses_changes():
    formula = "Surv(start, stop, cause, censored=0) ~ x + z"
    whole, cut = (
        ps.FineGray.from_formula(formula, d, cause=1, id="id").fit() for d in (WHOLE, CUT)
    )
    assert_allclose(cut.bse, whole.bse)
    for data, message in [
        (followed(50, changing=True), "but z changes for id"),
        (CUT[CUT["start"] != 0.2], "without a gap"),
        (followed(50, late=True), "delayed entry"),
    ]:
        with pytest.raises(ps.UnsupportedError, match=message):
            ps.FineGray.from_formula(formula, data, cause=1, id="id")


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.fit(cov_type="robust"),
        lambda m: m.fit_regularized(0.1),
        lambda m: m.fit_path(n_alphas=3),
        lambda m: m.fit_debiased("x"),
        lambda m: m.fit().get_margeff(),
        lambda m: m.fit().predict(None, "cdf", times=1, average=True),
        lambda m: m.from_formula(Y, m._spec.data.source, frailty="gamma"),
    ],
)
def test_without_an_id_what_would_differ_warns(call):
    for data in (CUT, CUT.sample(frac=1, random_state=0), followed(100, repeated=True)):
        (model := ps.Weibull.from_formula(Y, data)).fit()
        with pytest.warns(UserWarning, match="Name the subjects with id="):
            call(model)
    for width in (None, 0.25):  # These only enter late, some of them just as others leave.
        call(ps.Weibull.from_formula(Y, followed(300, late=True, width=width)))


@pytest.mark.parametrize("id", [None, "id"])
def test_subjects_that_go_on_after_an_event_do_not_compete(id):
    formula = "Surv(start, stop, cause, censored=0) ~ x"
    with pytest.warns(UserWarning, match="go on after an event"):
        ps.CompetingRisks.from_formula(formula, followed(60, repeated=True), id=id)
    ps.CompetingRisks.from_formula(formula, recut(WHOLE, "events"), id=id)


def test_averages_hold_the_first_covariates_and_say_so():
    fit = ps.Weibull.from_formula(Y + " + age:z", MOVING, id="id").fit()
    firsts = MOVING.groupby("id").head(1).drop(columns="id")
    with pytest.warns(UserWarning, match="holds each subject's first covariates.*'z', 'age:z'"):
        found = fit.predict(None, "cdf", times=1, average=True)
    assert found == pytest.approx(fit.predict(firsts, "cdf", times=1).mean())
    with pytest.warns(UserWarning) as said:
        effects = fit.get_margeff("cdf", times=1).summary_frame()
    assert list(effects.index) == ["x"]
    assert sum("has no marginal effect" in str(w.message) for w in said) == 2
    assert_allclose(effects, fit.get_margeff("cdf", times=1, exog=firsts).summary_frame()[:1])
    with pytest.raises(ps.UnsupportedError, match="Write the change with _t"):
        fit.plot_survival(by="age")


@pytest.mark.parametrize("method", ["dydx", "dyex"])
@pytest.mark.parametrize("model", [ps.CoxPH, ps.Weibull])
def test_a_scenario_moves_a_variable_along_whole_histories(model, method):
    formula = "Surv(start, stop, cause, censored=0) ~ x + I(x^2) + z"
    fit = ps.CompetingRisks.from_formula(formula, MOVING, model, id="id").fit()
    query = {"times": 1.5, "cause": 1, "id": "id"}

    def mean(step):
        moved = PATHS["x"] * (1 + step) if method == "dyex" else PATHS["x"] + step
        return fit.predict(PATHS.assign(x=moved), average=True, **query)

    found = fit.get_margeff(exog=PATHS, method=method, **query)
    assert found.margeff[0] == pytest.approx((mean(1e-4) - mean(-1e-4)) / 2e-4, 1e-5)
    draws = fit.simulate(PATHS, id="id", nsim=8000, rng=0)
    shares = ((draws["time"] <= 1.5) & (draws["cause"] == 1)).groupby(draws["row"]).mean()
    assert_allclose(shares, fit.predict(PATHS, **query), atol=0.02)
    with pytest.warns(UserWarning, match="2 of the 2 histories stop before time 2.5"):
        fit.predict(PATHS, average=True, **query | {"times": 2.5})


def test_the_margin_on_a_hazard():
    fit = ps.Weibull.from_formula("Surv(stop, event) ~ x", WHOLE).fit()
    expected = fit.params["x"] * fit.predict(WHOLE, "hazard", times=1).mean()
    assert fit.get_margeff("hazard", times=1).margeff[0] == pytest.approx(expected, 1e-6)
    data = followed(200, width=0.5)
    fit = ps.Weibull.from_formula("Surv(stop, event, type='grouped', width=0.5) ~ x", data).fit()
    rises = fit.predict(data, "cumhazard", times=0.5, given=1)
    expected = fit.params["x"] * (rises * np.exp(-rises)).mean()
    assert fit.get_margeff("hazard", times=1.5).margeff[0] == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("given", [0.5, "now"])
def test_a_forecast_is_scored_on_those_at_risk_then(given):
    data = MOVING.assign(now=lambda d: 0.5 if given == 0.5 else 0.3 + d["id"] % 4 / 10)
    fit, times = ps.Weibull.from_formula(Y, data, id="id").fit(), [0.4, 0.8]
    live = data[(data["start"] <= data["now"]) & (data["now"] < data["stop"])]
    ends = data.groupby("id").last().loc[live["id"]]
    surv = ps.Surv(ends["stop"].to_numpy() - live["now"].to_numpy(), ends["event"].to_numpy())
    survival = fit.predict(live, "survival", times=times, given="now").to_numpy()
    found = fit.evaluate(data, times, given=given)
    assert found["auc"] == pytest.approx(ps.metrics.auc(surv, 1 - survival, times).mean())
    expected = ps.metrics.integrated_brier_score(surv, survival, times)
    assert found["integrated_brier_score"] == pytest.approx(expected)
    assert found["concordance"] == pytest.approx(ps.metrics.concordance(surv, -survival[:, 1]))
    points = fit.plot_calibration(data, 0.8, given=given, bins=2).lines
    assert any(
        np.isclose(np.mean(p.get_xdata()), 1 - survival[:, 1].mean(), atol=0.005) for p in points
    )
    with pytest.raises(ps.UnsupportedError, match="Pass given="):
        fit.evaluate(data, times)
    with pytest.warns(UserWarning, match="rows to score seem to continue"):
        fit.evaluate(recut(data, [0.7]).drop(columns="id"), 0.05, given=given, censoring="new")


def test_on_dask_an_id_makes_clusters_and_nothing_more():
    frame = dd.from_pandas(CUT, npartitions=3)
    model = ps.Weibull.from_formula(Y, frame, id="id", weights="w")
    found, expected = (
        m.fit(cov_type="HC1")
        for m in (model, ps.Weibull.from_formula(Y, CUT, id="id", weights="w"))
    )
    for name in ("params", "bse", "bic", "df_resid", "n_subjects"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-7, err_msg=name)
    for call in (
        lambda: model.fit_regularized(0.1),
        lambda: ps.Weibull.from_formula(Y, frame, id="id", frailty="gamma"),
        lambda: ps.Weibull.from_formula(Y + " + ns(age, 2)", frame, id="id"),
    ):
        with pytest.raises(ps.UnsupportedError, match="never meet"):
            call()


def test_an_additive_history_is_the_running_maximum_of_its_sum():
    fit = ps.AdditiveHazards.from_formula(Y + " + cluster(firm)", MOVING, id="id").fit()
    path = PATHS[:2].assign(x=[-6.0, 0.4])  # The sum falls at first.
    law, (early, late) = fit._estimate.laws[0], fit.predict(path)
    times = np.union1d(law.times, [0.5])
    places = np.searchsorted(law.times, times)
    rates = (np.where(times <= 0.5, early, late) - law.means[places]) * law.observed[places]
    sums = np.cumsum(
        rates * np.diff(times, prepend=0) + law.jumps[places] * np.isin(times, law.times)
    )
    peaks, asked = np.maximum.accumulate(sums.clip(0)), slice(5, None, 30)
    assert (peaks - sums)[times == 0.5] > 0.005
    assert_allclose(
        fit.predict(path, "cumhazard", times=times[asked], id="id").iloc[0],
        peaks[asked],
        atol=1e-12,
    )
    later = fit.predict(path, "cumhazard", times=times[-9] - times[60], given=times[60], id="id")
    assert later.item() == pytest.approx(peaks[-9] - peaks[60])
    for query in ({"which": "survival", "given": 0.2}, {"which": "rmst"}):
        found = fit.get_prediction(path.assign(x=1.0), times=1.5, id="id", **query)
        expected = fit.get_prediction(path[:1].assign(x=1.0), times=1.5, **query)
        assert_allclose(found.summary_frame(), expected.summary_frame(), 2e-3)
