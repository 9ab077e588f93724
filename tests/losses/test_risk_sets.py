"""The linear-time scans of the Cox and additive models against their quadratic definitions."""

from dataclasses import replace

import numpy as np
import pytest
from definitions import cox, differences, lin_ying, name_of, rows
from numpy.testing import assert_allclose

import parasurv as ps
from parasurv.losses.cox.anchors import _islands
from parasurv.losses.cox.risksets import RiskSets


def awkward(kind, seed=0):
    """Give rows of which some have no weight, and with a gap in which nobody is at risk."""
    data = rows("tied" if kind == "gap" else kind, n=150, seed=seed)
    if kind == "gap":
        late = 100.0 * (np.arange(150) % 2)
        data = replace(
            data, start=data.start + late, lower=data.lower + late, upper=data.upper + late
        )
    return replace(data, weights=data.weights * (np.arange(150) % 11 > 0))


KINDS = ["right", "entry", "tied", "gap"]


@pytest.mark.parametrize("span", [1, 300, 900, 20_000])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("kind", KINDS)
def test_cox_scans(kind, ties, span):
    data, beta = awkward(kind), np.array([0.7, -0.5, 0.3])
    beta *= span / np.ptp(data.x @ beta)
    model, (loglike, residuals, hessian) = data.model(ps.CoxPH, ties=ties), cox(data, beta, ties)
    assert model.loglike(beta) == pytest.approx(loglike, rel=1e-12)
    assert_allclose(model.score(beta), residuals.sum(axis=0), 1e-10)
    assert_allclose(model.score_obs(beta), residuals, 1e-9, 1e-10)
    assert_allclose(model.hessian(beta), hessian, 1e-8, 1e-10)


def test_cox_derivatives_by_finite_differences():
    model, beta = awkward("tied").model(ps.CoxPH), np.array([0.7, -0.5, 0.3])
    assert_allclose(model.score(beta), differences(model.loglike, beta), 1e-8)
    assert_allclose(model.hessian(beta), differences(model.score, beta), 1e-8)


def test_a_cox_fit_ignores_the_level_of_each_stratum():
    data = awkward("tied")
    raised = replace(data, offset=data.offset + 400.0 * data.strata)
    assert_allclose(raised.model(ps.CoxPH).fit().params, data.model(ps.CoxPH).fit().params, 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_additive_scans(kind):
    data = awkward(kind)
    model = data.model(ps.AdditiveHazards)
    result = model.fit()
    big_d, d, big_b, residuals = lin_ying(data, result.params.to_numpy())
    bread = np.linalg.inv(big_d)
    assert_allclose(result.params, bread @ d, 1e-10)
    assert_allclose(result.cov_params(), bread @ big_b @ bread, 1e-9)
    robust = model.fit(cov_type="HC0").cov_params()
    assert_allclose(robust, bread @ residuals.T @ residuals @ bread, 1e-9)


def test_additive_bic_follows_its_definition():
    data = rows("tied", n=150, p=8)
    path = data.model(ps.AdditiveHazards).fit_path(n_alphas=12, alpha_min_ratio=0.05)
    big_d, d, big_b, _ = lin_ying(data, np.zeros(8))
    used, beta = np.flatnonzero(path.params.any()), path.params.to_numpy()
    over, under = (d[used] @ np.linalg.solve(m[used][:, used], d[used]) for m in (big_b, big_d))
    deviance = over / under * (np.einsum("ka,ab,kb->k", beta, big_d, beta) - 2 * beta @ d)
    best = np.argmin(deviance + path.df * np.log(data.weights.sum()))
    assert 0 < best < 11
    assert path.select("bic").alpha == path.alphas[best]


@pytest.mark.parametrize("family", [ps.CoxPH, ps.AdditiveHazards], ids=name_of)
def test_times_that_differ_by_rounding_are_tied(family):
    data = rows("tied")
    blur = 1 + 1e-14 * np.random.default_rng(0).normal(size=(2, 120))
    start, lower, upper = data.start * blur[0], data.lower * blur[1], data.upper * blur[1]
    blurred = replace(data, start=start, lower=lower, upper=upper)
    assert_allclose(blurred.model(family).fit().params, data.model(family).fit().params, 1e-10)


@pytest.mark.parametrize("family", [ps.CoxPH, ps.AdditiveHazards], ids=name_of)
@pytest.mark.parametrize("kind", ["left", "interval"])
def test_inexact_times_are_refused(family, kind):
    with pytest.raises(ValueError, match="cannot use left or interval censoring"):
        rows(kind).model(family)


@pytest.mark.parametrize("family", [ps.CoxPH, ps.AdditiveHazards], ids=name_of)
def test_a_column_that_no_event_sees_gets_no_p_value(family):
    """The one exposed row is censored before the first event."""
    time = np.arange(1.0, 21)
    model = family(ps.Surv(time, time > 1), {"rare": 1.0 * (time == 1), "x": np.sin(time)})
    with pytest.raises(ValueError, match="'rare' is constant within each stratum or risk set"):
        model.fit(collinear="raise")
    with pytest.warns(UserWarning, match="Omitted.*'rare'"):
        assert model.fit().pvalues.isna().tolist() == [True, False]
    with pytest.warns(UserWarning, match="'rare'"):
        assert model.fit_univariate()["pvalue"].isna().tolist() == [True, False]


@pytest.mark.parametrize("seed", range(20))
def test_the_short_way_to_one_island_agrees_with_the_search(seed):
    rng = np.random.default_rng(seed)
    time, failed = rng.integers(1, 9, 30), rng.random(30) < 0.2
    failed[0] = True
    data = ps.CoxPH(ps.Surv(time, failed), rng.normal(size=(30, 1)))._spec.rows("The test")
    sets = RiskSets.of(data, 1)
    stays = ~failed[sets.order] & (rng.random(30) < 0.3)  # As Fine and Gray's competing failures.
    sets = replace(sets, last=np.where(stays, len(sets.times) - 1, sets.last))
    searched = _islands(replace(sets, first=np.zeros(30, int)), failed)
    for short, long in zip(_islands(sets, failed), searched):
        assert short.tolist() == long.tolist()
