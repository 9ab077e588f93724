"""Prediction intervals and marginal effects against plain finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import PARAMETRIC, simulated

import parasurv as ps

DATA = simulated(200)
NEW = DATA.head(4)
REQUESTS = [
    {"which": "linear"},
    {"which": "survival", "times": [0.3, 1.0]},
    {"which": "cdf", "times": 0.5, "given": [0, 0.1, 0.2, 0.4]},
    {"which": "hazard", "times": 0.5},
    {"which": "cumhazard", "times": 0.5},
    {"which": "pdf", "times": 0.5},
    {"which": "rmst", "times": 1.0},
    {"which": "quantile", "q": 0.2, "given": 0.1},
    {"which": "mean"},
]


def delta_method(result, function, step=1e-4):
    """Give the standard errors of function(params), moving one parameter at a time."""
    params, steps = result.params.to_numpy(), step * result.bse.to_numpy()
    rises = [np.ravel(function(params + s) - function(params - s)) for s in np.diag(steps)]
    slopes = np.transpose(rises) / (2 * steps)
    return np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T))


def check_intervals(result, **request):
    frame = result.get_prediction(NEW, **request).summary_frame()
    assert_allclose(frame["predicted"], np.ravel(result.predict(NEW, **request)))
    errors = delta_method(result, lambda params: result.model.predict(params, NEW, **request))
    assert_allclose(frame["se"], errors, 1e-4, err_msg=str(request))
    assert (frame["ci_lower"] < frame["predicted"]).all()
    assert (frame["predicted"] < frame["ci_upper"]).all()


@pytest.mark.parametrize("family", PARAMETRIC)
def test_every_family(family):
    result = family.from_formula("Surv(time, event) ~ x0 + cluster(id)", DATA).fit()
    for request in REQUESTS:
        check_intervals(result, **request)


@pytest.mark.parametrize("average", [False, True])
def test_strata_and_cohorts(average):
    result = ps.LogNormal.from_formula("Surv(time, event) ~ x0 + strata(g)", DATA).fit()
    for request in REQUESTS:
        check_intervals(result, average=average, **request)


def test_error_of_the_peak():
    result = ps.LogLogistic.from_formula("Surv(time, event) ~ x0", DATA).fit()
    check_intervals(result, which="peak_hazard")
    # The log-normal's peak has no formula, so its differences need a step above the search's noise.
    result = ps.LogNormal.from_formula("Surv(time, event) ~ x0", DATA).fit()
    errors = delta_method(result, lambda p: result.model.predict(p, NEW, "peak_hazard"), 0.03)
    assert_allclose(result.get_prediction(NEW, "peak_hazard").se, errors, 1e-3)


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH])
def test_intervals_stay_in_range(family):
    result = family.from_formula("Surv(time, event) ~ x0", DATA[:25]).fit()
    for which, top in [("survival", 1), ("cdf", 1), ("rmst", 3)]:
        frame = result.get_prediction(NEW, which, times=[0, 0.01, 0.5, 3]).summary_frame(1e-4)
        assert frame["ci_lower"].between(0, frame["predicted"] + 1e-12).all()
        assert frame["ci_upper"].between(frame["predicted"] - 1e-12, top).all()


@pytest.mark.parametrize("which", ["survival", "cumhazard", "rmst"])
def test_a_cox_cohort_of_one_row_is_that_row(which):
    result = ps.CoxPH.from_formula("Surv(time, event) ~ x0 + strata(g)", DATA).fit()
    row, cohort = (
        result.get_prediction(NEW[3:], which, times=[0.3, 1], given=0.1, average=average)
        for average in (False, True)
    )
    assert_allclose(row.summary_frame(), cohort.summary_frame(), 1e-6)


def test_cox_restricted_mean_error_without_covariates():
    # Each Nelson-Aalen jump has the variance 1/n², and moves the whole area after it.
    data = DATA.sort_values("time")
    at_risk = np.arange(len(data), 0, -1)[(data["event"] == 1) & (data["time"] <= 1)]
    times = data["time"][(data["event"] == 1) & (data["time"] <= 1)]
    areas = np.exp(-np.cumsum(1 / at_risk)) * np.diff(times, append=1)
    expected = np.linalg.norm(areas[::-1].cumsum()[::-1] / at_risk)
    result = ps.CoxPH.from_formula("Surv(time, event) ~ 1", DATA).fit()
    assert_allclose(result.get_prediction(NEW, "rmst", times=1).se, expected)


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH])
def test_robust_intervals_ignore_the_scale_of_the_weights(family):
    frames = [
        family.from_formula("Surv(time, event) ~ x0", DATA, weights=DATA["w"] * factor)
        .fit(cov_type="HC0")
        .get_prediction(NEW, "survival", times=0.5)
        .summary_frame()
        for factor in (1, 37)
    ]
    assert_allclose(*frames, 1e-6)


def test_incomplete_rows_have_no_interval():
    result = ps.CoxPH.from_formula("Surv(time, event) ~ x0 + strata(g)", DATA).fit()
    rows = NEW.assign(g=NEW["g"].mask(NEW.index == 1))
    for request in ({"which": "median"}, {"which": "cdf", "times": 1}):
        frame = result.get_prediction(rows, **request).summary_frame()
        assert frame.loc[1].isna().all()
        whole = result.get_prediction(NEW, **request).summary_frame()
        assert_allclose(frame.drop(1), whole.drop(1))


def test_refusals():
    penalised = ps.Weibull.from_formula("Surv(time, event) ~ x0", DATA).fit_regularized(0.1)
    for call in (penalised.get_prediction, penalised.get_margeff):
        with pytest.raises(NotImplementedError, match="refit"):
            call()
    additive = ps.AdditiveHazards.from_formula("Surv(time, event) ~ x0", DATA).fit()
    with pytest.raises(NotImplementedError, match="'rmst'"):
        additive.get_margeff()
    with pytest.raises(NotImplementedError, match="'rmst'"):
        ps.CoxPH.from_formula("Surv(time, event) ~ x0", DATA).fit().get_margeff()


@pytest.mark.parametrize(
    ("family", "request_"),
    [
        (ps.Weibull, {"which": "median"}),
        (ps.LogLogistic, {"which": "cdf", "times": 0.7}),
        (ps.Weibull, {"which": "rmst", "times": 1.0}),
        (ps.CoxPH, {"which": "survival", "times": 0.7}),
    ],
)
def test_marginal_effects_match_differences_of_predict(family, request_):
    formula = "Surv(time, event) ~ x0 * g + I(x0**2) + log(x1 + 5) + offset(o)"
    result = family.from_formula(formula, DATA, weights="w").fit()
    changes = {
        "g[T.b]": ({"g": "b"}, {"g": "a"}, 1),
        "g[T.c]": ({"g": "c"}, {"g": "a"}, 1),
        "x0": ({"x0": DATA["x0"] + 1e-4}, {"x0": DATA["x0"] - 1e-4}, 2e-4),
        "x1": ({"x1": DATA["x1"] + 1e-4}, {"x1": DATA["x1"] - 1e-4}, 2e-4),
    }

    def effects(params):
        def mean(change):
            values = result.model.predict(params, DATA.assign(**change), **request_)
            return np.average(values, weights=DATA["w"])

        return pd.Series({k: (mean(a) - mean(b)) / step for k, (a, b, step) in changes.items()})

    margins = result.get_margeff(**request_)
    frame = margins.summary_frame().loc[list(changes)]
    assert_allclose(frame["dy/dx"], effects(result.params), 1e-5)
    if family is not ps.CoxPH:  # Its baseline has a noise of its own.
        assert_allclose(frame["Std. Err."], delta_method(result, effects), 1e-3)
    assert "g[T.b]" in margins.summary().as_text()


def test_marginal_effect_at_the_mean():
    result = ps.LogNormal(ps.Surv(DATA["time"], DATA["event"]), DATA[["x0", "x1"]]).fit()
    median = result.predict(DATA[["x0", "x1"]].mean().to_frame().T, "median").item()
    assert_allclose(
        result.get_margeff(at="mean").margeff, median * result.params[["x0", "x1"]], 1e-6
    )
