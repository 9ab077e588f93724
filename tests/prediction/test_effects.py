"""Treatment effects on curves, against their definitions and the infinitesimal jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from histories import followed, recut
from numpy.testing import assert_allclose
from scipy import integrate, special

import parasurv as ps

TIMES = [0.4, 1.1]
ONE, TWO = "Surv(time, event) ~ ", "Surv(time, cause) ~ "


def confounded(n, seed=0, strength=0.8):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < special.expit(strength * x))
    frailty = rng.gamma(1.0, size=n)[np.arange(n) // 4]
    life = (rng.exponential(size=n) / frailty / np.exp(0.6 * x - 0.5 * a)) ** 0.8
    end = rng.uniform(0.3, 4, n)
    cause = (life <= end) * (1 + (rng.random(n) < 0.35))
    columns = {"time": np.minimum(life, end), "cause": cause, "event": 1 * (cause > 0)}
    return pd.DataFrame(columns | {"a": a, "x": x, "u": u, "firm": np.arange(n) // 4})


DATA = confounded(120)
MODELS = {
    "cox": lambda d, **k: ps.CoxPH.from_formula(ONE + "a * x", d, **k),
    "strata": lambda d, **k: ps.CoxPH.from_formula(ONE + "strata(a) + x", d, **k),
    "steps": lambda d, **k: ps.CoxPH.from_formula(ONE + "a + a:I(_t > 0.5) + x", d, **k),
    "smooth": lambda d, **k: ps.CoxPH.from_formula(ONE + "a + a:log(_t) + x", d, **k),
    "additive": lambda d, **k: ps.AdditiveHazards.from_formula(ONE + "a", d, **k),
    "shape": lambda d, **k: ps.Weibull.from_formula(ONE + "x", d, ancillary="a", **k),
    "frailty": lambda d, **k: ps.Weibull.from_formula(ONE + "a + x + frailty(firm)", d, **k),
    "frail cox": lambda d, **k: ps.CoxPH.from_formula(ONE + "a + x + frailty(firm)", d, **k),
    "fine-gray": lambda d, **k: ps.FineGray.from_formula(TWO + "a + x", d, cause=1, **k),
    "causes": lambda d, **k: ps.CompetingRisks.from_formula(TWO + "a + x", d, **k),
    "weibulls": lambda d, **k: ps.CompetingRisks.from_formula(
        TWO + "a + x", d, model=ps.Weibull, **k
    ),
}
CIF, ROBUST = {"which": "cif", "cause": 1}, {"propensity": "x + u"}


@pytest.fixture(scope="module")
def cox():
    return MODELS["cox"](DATA).fit()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cox", {"which": "survival"}),
        ("cox", {"which": "rmst"}),
        ("cox", {"which": "quantile", "q": [0.2, 0.4], "times": None}),
        ("strata", {"which": "cdf"}),
        ("smooth", {"which": "survival"}),
        ("shape", {"which": "hazard"}),
        ("frailty", {"which": "quantile", "q": [0.2, 0.4], "times": None}),
        ("fine-gray", {"which": "cif"}),
        ("causes", CIF),
    ],
)
def test_the_curves_are_averaged_predictions(name, options):
    fit, options = MODELS[name](DATA).fit(), {"times": TIMES} | options
    for on, rows in (("all", DATA), ("treated", DATA[DATA["a"] == 1])):
        found = fit.effect("a", on=on, **options).summary_frame()
        arms = [fit.predict(rows.assign(a=a), average=True, **options) for a in (0, 1)]
        assert_allclose(found[["control", "treated"]].T, arms, 1e-9)
        assert_allclose(found["effect"], arms[1] - arms[0], 1e-8)


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("cox", {"scale": "ratio"}, 1e-4),
        ("cox", {"which": "rmst", **ROBUST}, 1e-4),
        ("strata", {"which": "cdf", "on": "treated", **ROBUST}, 1e-4),
        ("steps", {"which": "rmst"}, 1e-4),
        ("smooth", ROBUST, 1e-4),
        ("additive", {"which": "rmst"}, 2e-2),  # Its errors are before the running maximum.
        ("shape", {"which": "hazard", "on": "treated"}, 1e-4),
        ("frailty", {"which": "quantile", "q": [0.2, 0.4], "times": None}, 1e-4),
        ("frailty", ROBUST, 1e-4),
        ("frail cox", ROBUST, 1e-4),
        ("frail cox", {"exog": DATA[:3]}, 1e-3),
        ("fine-gray", CIF, 1e-2),  # The baseline's errors take the censoring curve as known.
        ("causes", CIF | ROBUST, 1e-4),
        ("causes", {"which": "rmst"}, 1e-4),
        ("weibulls", {"which": "quantile", "q": [0.2, 0.4], "times": None}, 1e-4),
    ],
)
def test_clustered_errors_are_the_infinitesimal_jackknife(name, options, tolerance):
    groups, options = DATA["firm"] % 5, {"times": TIMES} | options

    def effect(weights):
        model = MODELS[name](DATA, weights=weights)
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        return fit.effect("a", **options)

    found = effect(np.ones(len(DATA)))
    moved = [effect(1 + 1e-5 * (groups == g)).summary_frame()["effect"] for g in range(5)]
    slopes = (np.array(moved) - found.summary_frame()["effect"].to_numpy()) / 1e-5
    expected = slopes.T @ slopes
    assert_allclose(found.cov_params(), expected, atol=2 * tolerance * expected.max())


@pytest.mark.parametrize(("name", "options"), [("shape", {}), ("cox", ROBUST), ("causes", CIF)])
def test_the_jackknife_carries_over_with_its_degrees_of_freedom(name, options):
    data = confounded(1200).assign(town=lambda d: d["firm"] % 12)
    fit = MODELS[name](data).fit(cov_type="jackknife", cov_kwds={"groups": "town"}, use_t=True)
    found = fit.effect("a", times=1, **options).summary_frame().iloc[0]
    others = (MODELS[name](data[data["town"] != g]).fit() for g in range(12))
    draws = [one.effect("a", times=1, **options).summary_frame()["effect"].item() for one in others]
    assert found["se"] == pytest.approx(np.sqrt(11 * np.var(draws)), 0.02)
    assert found["ci_upper"] - found["effect"] == pytest.approx(2.200985 * found["se"])


def test_plain_errors_add_the_sampling_of_the_covariates():
    fit = ps.Exponential.from_formula(ONE + "a + x", DATA).fit()

    def differences(params):
        rates = np.exp(params[0] + params[2] * DATA["x"].to_numpy())
        return np.exp(-np.outer(TIMES, rates * np.exp(params[1]))) - np.exp(-np.outer(TIMES, rates))

    at = fit.params.to_numpy()
    slopes = np.transpose(
        [differences(at + 1e-20j * e).imag.mean(axis=1) * 1e20 for e in np.eye(3)]
    )
    of_model = slopes @ fit.cov_params().to_numpy() @ slopes.T
    sampled = np.cov(differences(at), bias=True) / len(DATA)
    assert_allclose(fit.effect("a", times=TIMES).cov_params(), of_model + sampled, 1e-7)
    assert_allclose(fit.effect("a", times=TIMES, exog=DATA[["x"]]).cov_params(), of_model, 1e-7)


def test_the_errors_are_those_of_r():
    """The values are from riskRegression's ate, on Rossi's data with the ties broken."""
    rossi = ps.datasets.load("rossi")
    rossi = rossi.assign(week=rossi["week"] + np.arange(len(rossi)) / 1000)
    fit = ps.CoxPH.from_formula("Surv(week, arrest) ~ fin + age + prio", rossi).fit(cov_type="HC0")
    found = fit.effect("fin", "cdf", times=[20, 45]).summary_frame()
    assert_allclose(found["effect"], [-0.02680020660, -0.06286458505], 1e-6)
    assert_allclose(found["se"], [0.01504428072, 0.03456719009], 2e-3)


@pytest.mark.parametrize("on", ["all", "treated"])
def test_the_doubly_robust_estimate_follows_its_definition(cox, on):
    p, t = smf.logit("a ~ x + u", DATA).fit(disp=0).predict(), 1.1
    target = np.ones(len(p)) if on == "all" else DATA["a"]
    found = cox.effect("a", times=t, on=on, **ROBUST).summary_frame()
    for a, column in enumerate(["control", "treated"]):
        own = DATA[DATA["a"] == a]
        censored = own["time"][own["event"] == 0].to_numpy()
        factors = 1 - 1 / (own["time"].to_numpy() >= censored[:, None]).sum(axis=1)
        stayed = [factors[censored < min(s, t)].prod() for s in DATA["time"]]
        weights = (DATA["a"] == a) * ((DATA["time"] > t) | (DATA["event"] == 1)) / stayed
        weights = weights * (1 if on == "all" else p) / (p if a else 1 - p)
        predicted = cox.predict(DATA.assign(a=a), "survival", times=t)
        total = target @ predicted + weights @ ((DATA["time"] > t) - predicted)
        assert found[column].item() == pytest.approx(total / target.sum(), 1e-7)


def test_the_first_exit_of_any_kind_has_a_mean_a_hazard_and_quantiles():
    fit = MODELS["weibulls"](DATA).fit()

    def alive(t):
        return fit.predict(DATA.assign(a=1), "survival", times=t, average=True)

    def treated(which, **options):
        return fit.effect("a", which, **options).summary_frame()["treated"].item()

    grid = np.linspace(0, 1, 401) ** 2
    area = integrate.simpson(alive(grid), x=grid)
    assert treated("rmst", times=1) == pytest.approx(area, 1e-7)
    slope = np.log(alive(1 - 1e-5) / alive(1 + 1e-5)) / 2e-5
    assert treated("hazard", times=1) == pytest.approx(slope, 1e-7)
    assert alive(treated("quantile", q=0.3)) == pytest.approx(0.7)
    assert treated("cdf", times=1) == pytest.approx(1 - alive(1))


def test_a_quantile_of_steps_has_about_the_error_of_a_smooth_one():
    data = confounded(3000)
    fits = (m.from_formula(ONE + "a + x", data).fit() for m in (ps.CoxPH, ps.RoystonParmar))
    steps, smooth = (fit.effect("a", "quantile", q=[0.25, 0.5]).summary_frame() for fit in fits)
    assert_allclose(steps["se"], smooth["se"], 0.25)


def test_a_ratio_is_bounded_on_the_log_scale(cox):
    found = cox.effect("a", times=TIMES, scale="ratio").summary_frame(0.1)
    assert_allclose(found["effect"], found["treated"] / found["control"])
    reach = np.exp(1.6448536 * found["se"] / found["effect"])
    assert_allclose(found[["ci_lower", "ci_upper"]].T, found["effect"].values * [1 / reach, reach])
    z = np.log(found["effect"]) * found["effect"] / found["se"]
    assert_allclose(found["pvalue"], 2 * special.ndtr(-z.abs()))


@pytest.mark.parametrize("options", [{}, ROBUST, {"on": "treated", "which": "rmst", **ROBUST}])
@pytest.mark.parametrize("model", [ps.Weibull, ps.CoxPH])
def test_a_weight_of_two_is_a_repeated_row(model, options):
    counts = np.arange(len(DATA)) % 3
    ties = {"ties": "breslow"} if model is ps.CoxPH else {}
    fits = (
        model.from_formula(ONE + "a + x", DATA, weights=counts, **ties).fit(),
        model.from_formula(ONE + "a + x", DATA.loc[DATA.index.repeat(counts)], **ties).fit(),
    )
    assert_allclose(
        *(fit.effect("a", times=TIMES, **options).summary_frame() for fit in fits), 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"propensity": "x + age"}, {"on": "treated"}])
@pytest.mark.parametrize(("cov_type", "width"), [(None, None), ("HC0", None), (None, 0.25)])
def test_cutting_rows_changes_nothing(options, cov_type, width):
    whole, found = followed(150, width=width), []
    grouped = f", type='grouped', width={width}" if width else ""
    for rows in (whole, recut(whole, [0.25, 0.75]).sample(frac=1, random_state=0)):
        model = ps.Weibull if width else ps.CoxPH
        fit = model.from_formula(f"Surv(start, stop, event{grouped}) ~ z + x", rows, id="id")
        found.append(fit.fit(cov_type=cov_type).effect("z", times=[0.5, 1], **options))
    assert_allclose(*(one.summary_frame() for one in found), 1e-6)


def test_histories_are_averaged_as_they_are():
    rows = followed(100, changing=True)
    fit = ps.CoxPH.from_formula("Surv(start, stop, event) ~ z + g", rows, id="id").fit()
    with pytest.raises(ps.UnsupportedError, match="z changes within subjects"):
        fit.effect("z", times=1)
    paths = pd.DataFrame(
        {"id": [1, 1, 2], "start": [0, 0.5, 0], "stop": [0.5, 2, 2], "z": [0, 1, 0]}
    )
    found = fit.effect("g", times=1, exog=paths, id="id").summary_frame()
    expected = fit.predict(paths.assign(g="b"), "survival", times=1, id="id").mean()
    assert found["treated"].item() == pytest.approx(expected)


def test_the_control_is_the_reference_level(cox):
    data = DATA.assign(arm=DATA["a"].map({0: "placebo", 1: "drug"}), on=DATA["a"] == 1)
    expected = cox.effect("a", times=TIMES).summary_frame()
    for name, term, values in [
        ("arm", "C(arm, Treatment('placebo'))", None),
        ("arm", "arm", ("placebo", "drug")),
        ("on", "on", None),
    ]:
        fit = ps.CoxPH.from_formula(f"{ONE}{term} * x", data).fit()
        assert_allclose(
            fit.effect(name, times=TIMES, values=values).summary_frame(), expected, 1e-6
        )


def test_a_model_of_arrays_has_effects():
    fit = ps.CoxPH(ps.Surv(DATA["time"], DATA["event"]), DATA[["a", "x"]]).fit()
    other = ps.CoxPH.from_formula(ONE + "a + x", DATA).fit()
    frames = (one.effect("a", times=TIMES, propensity="x").summary_frame() for one in (fit, other))
    assert_allclose(*frames)


def test_a_loaded_fit_averages_over_given_rows(cox, tmp_path):
    cox.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    frames = (one.effect("a", times=TIMES, exog=DATA).summary_frame() for one in (cox, loaded))
    assert_allclose(*frames)
    with pytest.raises(ps.UnsupportedError, match="training rows"):
        loaded.effect("a", times=1, values=(0, 1))


def test_the_result_is_printed_drawn_tabled_and_pickled(cox):
    found = pickle.loads(pickle.dumps(cox.effect("a", **ROBUST, times=np.linspace(0.2, 2, 10))))
    frame = found.summary_frame()
    assert "independent of the covariates" in " ".join(found.summary().as_text().split())
    assert_allclose(found.plot().lines[0].get_ydata(), frame["effect"])
    assert f"({frame['se'].iloc[0]:.3f})" in ps.summary_table([found]).as_text()
    assert 10 < len(cox.effect("a").summary_frame()) <= 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "u"}, "'u', which is not a variable"),
        ({"treatment": "x"}, "Pass values="),
        ({"values": (1, 1)}, "two different values"),
        ({"which": "hazard"}, "hazard"),
        ({"cause": 1}, "one kind of event"),
        ({"state": "ill"}, "no states"),
        ({"on": "controls"}, "on="),
        ({"propensity": "a + x"}, "cannot use it"),
        ({"propensity": "strata(firm)"}, "no strata"),
        ({"propensity": "height"}, "height"),
        ({"propensity": "x + frim"}, "Did you mean 'firm'"),
        ({"propensity": "."}, "must be terms"),
        ({"propensity": "x + time"}, "cannot use the outcome 'time'"),
        ({"propensity": "x", "exog": DATA}, "Leave out exog"),
        ({"propensity": "x", "which": "quantile", "times": None, "q": 0.3}, "no mean"),
        ({"on": "treated", "exog": DATA.assign(a=0)}, "there are none"),
    ],
)
def test_what_cannot_be_answered_is_refused(cox, options, message):
    with pytest.raises((ps.InputError, ps.UnsupportedError), match=message):
        cox.effect(**{"treatment": "a", "times": 1} | options)


@pytest.mark.parametrize("name", ["cox", "causes"])
def test_a_penalised_fit_points_to_fit_debiased(name):
    model = MODELS[name](DATA)
    for fit in (model.fit_regularized(0.01), model.fit_cv([0.1, 0.01], folds=2)):
        with pytest.raises(ps.UnsupportedError, match="fit_debiased"):
            fit.effect("a", times=1)


def test_a_treatment_that_the_data_cannot_show_is_refused():
    for terms, data, message in [
        ("a + x", DATA.assign(a=1), "is 1 in all training rows"),
        ("u + a", DATA.assign(u=2 * DATA["a"]), "no overlap"),
    ]:
        with pytest.warns(UserWarning, match="mitted"):
            fit = ps.Weibull.from_formula(ONE + terms, data).fit()
        with pytest.raises(ps.InputError, match=message):
            fit.effect("a", times=1)


def test_extrapolation_warns(cox):
    parted = ps.CoxPH.from_formula(ONE + "a + x", DATA.assign(a=DATA["x"] > 0)).fit()
    strong = ps.CoxPH.from_formula(ONE + "a + x", confounded(400, strength=3)).fit()
    smooth = ps.Weibull.from_formula(ONE + "a + x", DATA).fit()
    for fit, options, message in [
        (parted, {}, "poor overlap"),
        (parted, ROBUST, "poor overlap"),
        (strong, ROBUST, "poor overlap"),
        (cox, {"treatment": "x", "values": (0, 9)}, "no overlap with the data"),
        (cox, {"which": "quantile", "times": None, "q": 0.99}, "never reaches"),
        (cox, {"which": "cdf", "times": 0, "scale": "ratio"}, "ratio has no value"),
        (smooth, {"times": 9, **ROBUST}, "followed beyond"),
    ]:
        with pytest.warns(UserWarning, match=message):
            fit.effect(**{"treatment": "a", "times": 1} | options)


def test_the_caller_lends_variables_and_gets_the_warnings(cox):
    limit = 0.5  # noqa: F841
    found = cox.effect("a", times=1, propensity="I(u > limit)").summary_frame()
    assert_allclose(found, cox.effect("a", times=1, propensity="I(u > .5)").summary_frame())
    with pytest.warns(UserWarning, match="reaches past") as heard:
        cox.effect("a", times=9)
    assert {one.filename for one in heard} == {__file__}


def test_a_confounder_that_is_missing_is_named():
    fit = MODELS["cox"](DATA.assign(u=DATA["u"].where(DATA.index != 7))).fit()
    with pytest.raises(ps.InputError, match="'u' in row 7, which the fit used"):
        fit.effect("a", times=1, **ROBUST)


def test_default_times_end_while_both_arms_are_followed():
    is_cut = (DATA["a"] == 1) & (DATA["time"] > 1)
    data = DATA.assign(time=DATA["time"].mask(is_cut, 1), event=DATA["event"].mask(is_cut, 0))
    found = MODELS["shape"](data).fit().effect("a", **ROBUST)
    assert 0.8 < found.summary_frame().index.max() <= 1


def test_a_table_tells_its_times_apart(cox):
    text = ps.summary_table([cox.effect("a", times=[1, 1, 1.0000001])]).as_text()
    assert text.count("time = 1") == 2 and "time = 1.0000001" in text


def test_polars_rows_serve_as_exog(cox, tmp_path):
    rows = pytest.importorskip("polars").DataFrame({name: DATA[name].to_numpy() for name in "ax"})
    cox.save(tmp_path / "fit")
    expected = cox.effect("a", times=1, exog=DATA).summary_frame()
    for fit, exog in ((cox, rows.drop("a")), (ps.load(tmp_path / "fit"), rows)):
        assert_allclose(fit.effect("a", times=1, exog=exog).summary_frame(), expected)


def test_rounded_doses_are_no_extrapolation():
    fit = MODELS["cox"](DATA.assign(a=(0.2 + 0.1 * DATA["a"]).astype("float32"))).fit()
    assert fit.effect("a", times=1, values=(0.2, 0.3)).summary_frame().notna().all(axis=None)


def test_cutting_the_times_into_blocks_changes_nothing(cox, monkeypatch):
    expected = cox.effect("a").cov_params()
    monkeypatch.setattr("parasurv.prediction.gradients.BLOCK_CELLS", 1000)
    assert_allclose(cox.effect("a").cov_params(), expected, 1e-9, 1e-15)
