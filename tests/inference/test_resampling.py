"""The jackknife and the bootstrap, against slow loops of real fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import parasurv as ps
from parasurv.inference.influence import on_parameters
from parasurv.inference.resampling import drawn_counts
from parasurv.runtime import threads


def sample(n=96, seed=0):
    rng = np.random.default_rng(seed)
    x, z, firm = rng.normal(size=n), rng.normal(size=n), np.arange(n) % 8
    risk = np.exp(0.5 * x + rng.normal(size=8)[firm])
    time = np.ceil(20 * rng.exponential(size=n) / risk)
    event = 1 * (rng.random(n) < 0.8)
    columns = {"time": time, "event": event, "x": x, "z": z, "firm": firm, "id": np.arange(n)}
    columns |= {"cause": event * rng.integers(1, 3, n), "start": np.floor(time * rng.random(n) / 3)}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), half=np.arange(n) // 8 % 2)


DATA = sample()
PLAIN, CAUSES = "Surv(time, event) ~ x + z", "Surv(time, cause) ~ x + z"
ROW = pd.DataFrame({"x": [0.5], "z": [0.0]})
BY_FIRM = {"cov_type": "jackknife", "cov_kwds": {"groups": "firm"}}
MODELS = {
    "Efron": (ps.CoxPH, PLAIN, {}),
    "entry": (ps.CoxPH, "Surv(start, time, event) ~ x + offset(z / 5) + strata(half)", {}),
    "a stratum for each cluster": (ps.CoxPH, f"{PLAIN} + strata(firm)", {}),
    "smooth time": (ps.CoxPH, "Surv(time, event) ~ x + x:log(_t)", {}),
    "Fine and Gray": (ps.FineGray, CAUSES, {"cause": 1}),
    "additive": (ps.AdditiveHazards, PLAIN, {}),
    "Weibull": (ps.Weibull, PLAIN, {"ancillary": "z"}),
    "causes": (ps.CompetingRisks, CAUSES, {}),
}


def jackknifed(measure, data=DATA):
    values = [measure(data[data["firm"] != firm]) for firm in data["firm"].unique()]
    return np.atleast_2d(np.cov(np.transpose(values), ddof=0)) * (len(values) - 1)


@pytest.mark.parametrize("name", MODELS)
def test_both_are_loops_of_fits(name):
    cls, formula, options = MODELS[name]

    def model(data):
        return cls.from_formula(formula, data, weights="w", **options)

    expected = jackknifed(lambda rest: model(rest).fit().params)
    assert_allclose(model(DATA).fit(**BY_FIRM).cov_params(), expected, 1e-6, 1e-12)
    drawn = (DATA.assign(w=DATA["w"] * counts[DATA["firm"]]) for counts in drawn_counts(8, 3, 0, 5))
    values = [model(rows[rows["w"] > 0]).fit().params for rows in drawn]
    fit = model(DATA).fit(cov_type="bootstrap", cov_kwds={"groups": "firm", "reps": 5, "rng": 3})
    assert_allclose(fit.cov_params(), np.cov(np.transpose(values)), 1e-6, 1e-12)


@pytest.mark.parametrize(
    ("cls", "options"), [(ps.Exponential, {}), (ps.CoxPH, {"ties": "breslow"})]
)
def test_a_group_that_is_drawn_twice_is_two_groups(cls, options):
    def model(data):
        return cls.from_formula("Surv(time, event) ~ x + frailty(firm)", data, **options)

    fit = model(DATA).fit(cov_type="bootstrap", cov_kwds={"reps": 3})
    copied = ps.bootstrap(lambda rows: model(rows).fit().params, DATA, cluster="firm", reps=3)
    assert_allclose(fit.cov_params(), copied.draws.cov(), 1e-5)


@pytest.mark.parametrize("cls", [ps.PiecewiseExponential, ps.RoystonParmar])
def test_knots_and_breaks_stay(cls):
    model = cls.from_formula(PLAIN, DATA)
    fixed = {name: getattr(model, name) for name in ("breaks", "knots") if hasattr(model, name)}
    expected = jackknifed(lambda rest: cls.from_formula(PLAIN, rest, **fixed).fit().params)
    assert_allclose(model.fit(**BY_FIRM).cov_params(), expected, 1e-6)


@pytest.mark.parametrize("options", [{}, {"cov_kwds": {"reps": 20}}])
def test_cuts_and_weightless_subjects_change_nothing(options):
    def answers(data):
        model = ps.CoxPH.from_formula(
            "Surv(start, time, event) ~ x + z", data, id="id", weights="w"
        )
        fit = model.fit(cov_type="bootstrap" if options else "jackknife", use_t=True, **options)
        limits = fit.get_prediction(ROW, "survival", times=10).summary_frame()
        return np.r_[fit.pvalues, limits.iloc[0]]

    cut = ps.episodes.split(DATA, [3, 9], start="start", stop="time", event="event")
    cut = cut.rename(columns={"stop": "time"})
    cut = pd.concat([cut, DATA.head(3).assign(id=[-1, -2, -3], w=0.0)])
    assert_allclose(answers(cut.sample(frac=1, random_state=0)), answers(DATA), 1e-8)


def test_the_threads_change_nothing():
    model, before = ps.CoxPH.from_formula(PLAIN, DATA), threads.allowed()
    found = []
    try:
        for count in (1, 3):
            ps.set_num_threads(count)
            found.append(model.fit(cov_type="bootstrap", cov_kwds={"reps": 600}).cov_params())
    finally:
        ps.set_num_threads(before)
    assert_array_equal(*found)


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_influences_deviate_as_the_draws_do(cov_type):
    fit = ps.CoxPH.from_formula(PLAIN, sample(300)).fit(cov_type=cov_type)._fit
    draws = fit.draws
    assert_array_equal(draws.params @ draws.params.T, fit.cov)
    for linear, exact in zip(draws.of_rows(on_parameters(fit)), draws.params):
        assert np.corrcoef(linear, exact)[0, 1] > 0.97
        assert np.linalg.norm(linear) == pytest.approx(np.linalg.norm(exact), 0.1)


@pytest.mark.parametrize(
    ("cls", "formula", "asked"),
    [
        (ps.CoxPH, PLAIN, {}),
        (ps.CoxPH, f"{PLAIN} + frailty(firm)", {}),
        (ps.AdditiveHazards, PLAIN, {}),
        (ps.CompetingRisks, CAUSES, {"cause": 1}),
    ],
)
def test_predictions_follow(cls, formula, asked, tmp_path):
    data = sample(160)
    data["firm"] += 8 * (data["id"] // 8 % 2)
    asked = {"exog": ROW, "which": "cif" if asked else "cdf", "times": 8, **asked}
    expected = jackknifed(lambda rest: cls.from_formula(formula, rest).fit().predict(**asked), data)
    fit = cls.from_formula(formula, data).fit(**BY_FIRM, use_t=True)
    pickled = pickle.loads(pickle.dumps(fit))
    found = fit.get_prediction(**asked).summary_frame()
    assert found["se"].item() == pytest.approx(expected.item() ** 0.5, 0.08)
    fit.save(tmp_path / "fit")
    for other in (pickled, ps.load(tmp_path / "fit")):
        assert_allclose(other.get_prediction(**asked).summary_frame(), found)
        assert str(other.summary()) == str(fit.summary())


def test_all_causes_share_a_generators_draws():
    model = ps.CompetingRisks.from_formula(CAUSES, DATA)
    for fit in (model.fit, model.fit_regularized(0.001).refit):
        res = fit(cov_type="bootstrap", cov_kwds={"reps": 5, "rng": np.random.default_rng(1)})
        assert len({res[cause]._fit.draws.resampling.seed for cause in res}) == 1


@pytest.mark.parametrize("cls", [ps.CoxPH, ps.Exponential])
def test_failed_draws_are_reported_and_omitted_columns_are_not_failures(cls):
    data = DATA.assign(rare=1 * (DATA["firm"] == 2), twice=2 * DATA["x"])
    with pytest.warns(UserWarning, match="1 of 8 jackknife draws failed.*'rare'"):
        fit = cls.from_formula(f"{PLAIN} + rare", data).fit(**BY_FIRM)
    assert "1 of 8" in str(fit.summary())
    assert "draws failed" in " ".join(str(ps.summary_table(fit)).split())
    assert not fit._fit.draws.params[:, 2].any()
    with pytest.warns(UserWarning, match="Omitted"):
        wider = cls.from_formula("Surv(time, event) ~ x + twice + z", data).fit(**BY_FIRM)
    plain = cls.from_formula(PLAIN, data).fit(**BY_FIRM)
    assert_allclose(wider.bse.drop("twice"), plain.bse)
    row = ROW.assign(twice=1.0)
    assert_allclose(*(one.get_prediction(row, "cdf", times=9).se for one in (wider, plain)))


def test_an_infinite_estimate_in_a_draw_is_a_failure():
    data = DATA.assign(rare=1 * ((DATA["firm"] == 2) | (DATA["event"] == 0)))
    with pytest.warns(UserWarning, match="1 of 8 jackknife draws failed.*infinity"):
        ps.CoxPH.from_formula(f"{PLAIN} + rare", data).fit(**BY_FIRM)


def test_boundaries_fail_no_draw():
    at_boundary, near_boundary = 1, 3

    def model(seed, term=" + frailty(g)"):
        data = DATA.assign(g=np.random.default_rng(seed).permutation(DATA["firm"]))
        return ps.Exponential.from_formula(f"Surv(time, event) ~ x + cluster(g){term}", data)

    fit = model(at_boundary).fit(cov_type="jackknife")
    assert fit.params["log(theta)"] == -np.inf
    assert_allclose(fit.bse.iloc[:2], model(at_boundary, "").fit(cov_type="jackknife").bse)
    with pytest.warns(UserWarning, match="log.theta. is at its boundary in"):
        near = model(near_boundary).fit(cov_type="jackknife")
    assert np.isfinite(near.bse).all()
    assert near._fit.draws.is_fitted.all()


def test_what_cannot_be_resampled():
    model = ps.CoxPH.from_formula(PLAIN, DATA)
    for call, text in [
        (
            lambda: model.fit(cov_type="jackknife", cov_kwds={"groups": ["firm", "half"]}),
            "two ways",
        ),
        (lambda: model.fit_debiased("x", cov_type="bootstrap"), "parasurv.bootstrap"),
        (lambda: model.fit(cov_type="jackknife", firth=True), "firth"),
        (lambda: model.fit(use_t=True, firth=True), "use_t"),
    ]:
        with pytest.raises(ps.UnsupportedError, match=text):
            call()
    for options, text in [
        ({"cov_kwds": {"reps": 1}}, "reps"),
        ({"cov_kwds": {"rng": "a"}}, "rng"),
        ({"cov_kwds": {"use_correction": True}}, "cannot be used"),
        ({"maxiter": 1}, "a fit that converges"),
    ]:
        with pytest.raises(ps.InputError, match=text):
            model.fit(cov_type="bootstrap", **options)
    with pytest.raises(ps.InputError, match="8 of the 8 jackknife draws have no fit"):
        ps.CoxPH.from_formula("Surv(time, event) ~ C(firm)", DATA).fit(**BY_FIRM)
