"""A subject's own frailty and cure, against the likelihood as it is defined."""

import numpy as np
import pandas as pd
import pytest
from histories import followed
from numpy.testing import assert_allclose
from scipy import special, stats

import parasurv as ps

pytestmark = pytest.mark.filterwarnings("ignore:(Follow-up is too short|A mass point|Two mass)")

LOGS = np.linspace(-60, 6, 3000)


def nodes(params, frailty):
    """Give the values of v and their chances."""
    if frailty is None:
        return np.ones(1), np.ones(1)
    v, theta = np.exp(LOGS), np.exp(params["log(theta)"])
    law = (
        stats.gamma(1 / theta, scale=theta)
        if frailty == "gamma"
        else stats.invgauss(theta, scale=1 / theta)
    )
    return v, law.pdf(v) * v * (LOGS[1] - LOGS[0])


def likelihoods(params, data, frailty, width):
    """Give each subject's likelihood, and its posterior mean frailty if it is not cured."""
    (v, chances), shape, found = nodes(params, frailty), np.exp(params["log(shape)"]), []
    for _, rows in data.groupby("id"):
        rate = np.exp(params["Intercept"] + rows[["x", "z"]] @ params[["x", "z"]]).to_numpy()
        start, stop, failed = (
            rows["start"].to_numpy(),
            rows["stop"].to_numpy(),
            rows["event"].to_numpy() > 0,
        )
        alive = stop - (width or 0) * failed
        before = rate[0] * start[0] ** shape
        terms = np.exp(-v * (before + rate @ (alive**shape - start**shape)))
        for r, low, high in zip(rate[failed], alive[failed], stop[failed]):
            terms *= (
                -np.expm1(-v * r * (high**shape - low**shape))
                if width
                else v * r * shape * high ** (shape - 1)
            )
        cured = 0.0
        if "logit(cure)" in params:
            cured = special.expit(
                params["logit(cure)"] + params["logit(cure):z"] * rows["z"].iloc[0]
            )
        whole = cured * (not failed.any()) + (1 - cured) * chances @ terms
        entered = cured + (1 - cured) * chances @ np.exp(-v * before)
        found.append((whole / entered, chances * v @ terms / (chances @ terms)))
    return np.transpose(found)


@pytest.mark.parametrize("width", [None, 0.25])
@pytest.mark.parametrize(
    ("frailty", "cure"), [("gamma", None), ("invgauss", None), (None, "z"), ("gamma", "z")]
)
def test_the_likelihood_and_its_derivatives(frailty, cure, width):
    data = followed(60, changing=True, late=True, repeated=True, width=width)
    data = data.drop(index=data.index[5::7])  # This leaves gaps.
    y = "Surv(start, stop, event" + (f", type='grouped', width={width})" if width else ")")
    model = ps.Weibull.from_formula(f"{y} ~ x + z", data, id="id", frailty=frailty, cure=cure)
    values = {"Intercept": 0.1, "x": 0.4, "z": 0.5, "log(shape)": 0.3}
    values |= {"log(theta)": -0.4} if frailty else {}
    params = pd.Series(values | ({"logit(cure)": -1.2, "logit(cure):z": 0.7} if cure else {}))
    each, means = likelihoods(params, data, frailty, width)
    assert model.loglike(params) == pytest.approx(np.log(each).sum(), 1e-8)
    steps = np.eye(len(params)) * 1e-5
    for function, slope in ((model.loglike, model.score), (model.score, model.hessian)):
        slow = [(function(params + s) - function(params - s)) / 2e-5 for s in steps]
        assert_allclose(slope(params), slow, 1e-5, 1e-5)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), 1e-8, 1e-9)
    if frailty and not cure:
        assert_allclose(model._spec.family.frailties(model._spec, params.to_numpy()), means, 1e-6)


def test_subjects_of_one_row_are_mixed_as_rows_are():
    data, options = followed(400, late=True), {"frailty": "gamma", "cure": "x", "ancillary": "z"}
    rows, subjects = (
        ps.Weibull.from_formula("Surv(start, stop, event) ~ x + z", data, id=id, **options).fit(
            cov_type="HC1"
        )
        for id in (None, "id")
    )
    for name in ("params", "bse", "llf", "bic", "frailties", "resid_martingale", "concordance_se"):
        assert_allclose(getattr(subjects, name), getattr(rows, name), 1e-5, 1e-8, err_msg=name)
    assert subjects.frailties.index.name == "id"
    found = subjects.predict(data[::-1], "cdf", times=1, frailty=subjects.frailties)
    assert_allclose(found[::-1], rows.predict(data, "cdf", times=1, frailty=rows.frailties), 1e-5)


def test_a_history_is_mixed_as_a_whole_and_keeps_its_first_cure():
    data = followed(500, changing=True)
    fit = ps.Weibull.from_formula(
        "Surv(start, stop, event) ~ x + z", data, id="id", frailty="gamma", cure="z"
    ).fit()
    path = pd.DataFrame(
        {"id": 1, "start": [0, 0.4], "stop": [0.4, 2], "x": 0.3, "z": [0, 1], "event": 0}
    )
    expected = likelihoods(fit.params, path, "gamma", None)[0]
    assert_allclose(fit.predict(path, "survival", times=2, id="id"), expected, 1e-7)
    early = likelihoods(fit.params, path.assign(stop=[0.4, 0.9]), "gamma", None)[0]
    assert_allclose(
        fit.predict(path, "survival", times=1.1, id="id", given=0.9), expected / early, 1e-7
    )
    draws = fit.simulate(path, id="id", nsim=20_000, rng=0)
    assert (draws["time"] > 2).mean() == pytest.approx(expected.item(), abs=0.012)


def test_a_stock_sample_gives_the_truth_only_with_conditioning():
    rng, n = np.random.default_rng(0), 12_000
    x, v, entry = rng.normal(size=n), rng.gamma(1, 1, n), rng.uniform(0, 3, n)
    t = (rng.exponential(size=n) / (v * np.exp(x - 1))) ** (1 / 1.5)
    data = pd.DataFrame({"id": range(n), "x": x, "entry": entry, "t": np.minimum(t, entry + 3)})
    data = data.assign(e=t < entry + 3)[t > entry]
    rows = ps.episodes.split(data, [1, 2], start="entry", stop="t", event="e")
    fit = ps.Weibull.from_formula(
        "Surv(start, stop, event) ~ x", rows, id="id", frailty="gamma"
    ).fit()
    assert fit.params["x"] == pytest.approx(1, abs=2.5 * fit.bse["x"])
    for id in (None, "id"):
        with pytest.warns(UserWarning, match="not conditioned on survival"):
            ps.Weibull.from_formula("Surv(start, stop, event) ~ x + frailty(id)", rows, id=id)


def test_coxs_own_frailty_is_that_of_the_subjects_as_groups():
    data, y = followed(80, repeated=True), "Surv(start, stop, event) ~ x + z"
    own = ps.CoxPH.from_formula(y, data, id="id", frailty="gamma").fit()
    shared = ps.CoxPH.from_formula(y + " + frailty(id)", data).fit()
    assert_allclose(own.params, shared.params, 1e-6)
    found = (fit.predict(data[:5], "cdf", times=1, frailty=fit.frailties) for fit in (own, shared))
    assert_allclose(*found, 1e-6)
    with pytest.raises(ps.UnsupportedError, match="followed from time 0"):
        ps.CoxPH.from_formula(y, followed(80, late=True), id="id", frailty="gamma")
