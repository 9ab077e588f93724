"""Effects after selection, and how often a column is selected."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import MODELS, simulated

import parasurv as ps

SMALL = simulated(200, 6)


def confounded(n=300, p=400, seed=0):
    """x1 moves the treatment x0 much and the outcome little; x2 moves only the outcome."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 0] += 1.5 * x[:, 1]
    times = rng.exponential(size=n) / np.exp(x[:, :3] @ [0.3, 0.3, 0.8])
    return ps.Surv(times), pd.DataFrame(x).add_prefix("x")


@pytest.mark.parametrize("family", MODELS)
def test_the_ends_of_alpha_are_the_whole_fit_and_the_focus_alone(family):
    def model(terms):
        formula = f"Surv(start, time, event) ~ {terms} + offset(o) + cluster(id)"
        return family.from_formula(formula, SMALL, weights="w")

    whole, names = model("g + x0 + x1 + x2"), ["g[T.b]", "g[T.c]", "x0"]
    for alpha, expected, controls in [(0, whole, ["x1", "x2"]), (99, model("g + x0"), [])]:
        fit, plain = whole.fit_debiased(["x0", "g"], alpha=alpha), expected.fit()
        assert fit.controls == controls and list(fit.params.index) == names
        assert_allclose(fit.params, plain.params[names], 1e-6)
        assert_allclose(fit.cov_params(), plain.cov_params(column=names), 1e-6)
        assert_allclose(
            fit.wald_test_terms().table, plain.wald_test_terms().table.loc[["g", "x0"]], 1e-5
        )


def test_both_kinds_of_control_are_kept_whatever_the_layout_and_units(tmp_path):
    surv, x = confounded()
    fit = ps.CoxPH(surv, x).fit_debiased("x0")
    assert fit.controls == ["x1", "x2"]
    assert abs(fit.params["x0"] - 0.3) < 2 * fit.bse["x0"]
    other = ps.CoxPH(surv, scipy.sparse.csr_array(10 * x.to_numpy() + 3))
    other = other.fit_debiased(other.exog_names[0])
    assert_allclose([other.params * 10, other.bse * 10], [fit.params, fit.bse], 1e-3)
    fit.save(tmp_path / "fit")
    for own in (ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(own.summary()) == str(fit.summary())
        assert own.t_test("x0 = 0").pvalue == pytest.approx(fit.pvalues["x0"])
    assert "2 of 399" in str(fit.summary())


def test_copies_within_a_cluster_are_one_row():
    surv, x = confounded(210, 30)
    frame = x.assign(time=surv.stop, id=range(210))
    once, thrice = (
        ps.Weibull.from_formula("Surv(time) ~ . + cluster(id)", rows).fit_debiased("x0")
        for rows in (frame, pd.concat([frame] * 3, ignore_index=True))
    )
    assert once.controls == thrice.controls
    assert_allclose([once.params, once.bse], [thrice.params, thrice.bse], 1e-4)


def test_plain_weights_are_repeated_rows():
    surv, x = confounded(40, 8)
    frame = x.assign(time=surv.stop, n=[0, 9] + [3, 30] * 19)
    weighted = ps.Weibull.from_formula("Surv(time) ~ .", frame, weights="n")
    repeated = ps.Weibull.from_formula(
        "Surv(time) ~ . - n", frame.loc[frame.index.repeat(frame["n"])]
    )
    one, other = (own.fit_debiased("x0") for own in (weighted, repeated))
    assert one.controls == other.controls
    assert_allclose([one.params, one.bse], [other.params, other.bse], 1e-5)


def test_few_clusters_get_the_jackknife():
    data = SMALL.assign(id=SMALL.index % 8)
    model = ps.CoxPH.from_formula("Surv(time, event) ~ x0 + x1 + cluster(id)", data)
    whole = model.fit()
    rests = (
        ps.CoxPH.from_formula("Surv(time, event) ~ x0 + x1", data[data["id"] != k])
        for k in range(8)
    )
    shifts = np.array([own.fit().params - whole.params for own in rests])
    assert_allclose(model.fit_debiased(["x0", "x1"]).cov_params(), shifts.T @ shifts * 7 / 8, 1e-6)
    assert_allclose(
        model.fit_debiased(["x0", "x1"], cov_kwds={"use_correction": False}).bse, whole.bse
    )


def test_a_control_that_only_differs_between_strata_is_not_needed():
    data = SMALL.assign(level=SMALL["g"] == "a", d=SMALL["x3"] + 3 * (SMALL["g"] == "a"))
    model = ps.CoxPH.from_formula("Surv(time, event) ~ d + level + x0 + strata(g)", data)
    assert model.fit_debiased("d").controls == ["x0"]


def test_doubtful_and_impossible_requests():
    surv, x = confounded(60, 30)
    with pytest.warns(UserWarning, match="nearly determine 'x0'"):
        ps.CoxPH(surv, x.assign(x0=x["x1"] + 0.1 * x["x0"])).fit_debiased("x0")
    with pytest.warns(UserWarning, match="too many controls"):
        assert "too many" in str(ps.CoxPH(surv, x).fit_debiased("x0", alpha=0.02).summary())
    for data, focus, reason in [
        (x.assign(x0=x["x1"] - x["x5"]), "x0", "determined by"),
        (x.assign(x0=1.5), "x0", "constant"),
        (x, "X0", "Did you mean 'x0'"),
        (x, [], "empty"),
    ]:
        with pytest.raises(ps.InputError, match=reason):
            ps.CoxPH(surv, data).fit_debiased(focus)
    with pytest.raises(ps.UnsupportedError, match="needs an intercept"):
        ps.Weibull.from_formula("Surv(time, event) ~ 0 + g + x0", SMALL).fit_debiased("x0")


def test_frequencies_tell_signal_from_noise_and_do_not_depend_on_the_workers(capsys):
    model = ps.Weibull.from_formula("Surv(time, event) ~ x0 + x1 + x3 + x4 + x5", SMALL)
    shares = model.selection_frequencies(0.15, draws=20, penalty_factor={"x5": 0}, progress=True)
    assert "20/20" in capsys.readouterr().err
    assert shares["x0"] == shares["x5"] == 1 and shares[["x3", "x4"]].max() < 0.5
    again = model.selection_frequencies(0.15, draws=20, penalty_factor={"x5": 0}, n_jobs=2)
    pd.testing.assert_series_equal(shares, again)


def test_half_samples_hold_whole_clusters():
    seen, data = [], SMALL.assign(id=SMALL.index // 4, label=SMALL.index // 4)

    def note(model):
        seen.append(np.unique(model.exog[:, 1], return_counts=True)[1])
        return [1.0, 1.0]

    model = ps.CoxPH.from_formula("Surv(time, event) ~ x0 + label + cluster(id)", data)
    model.selection_frequencies(0.1, draws=3, penalty=ps.Adaptive(weights=note))
    assert_allclose(seen, np.full((3, 25), 4))
