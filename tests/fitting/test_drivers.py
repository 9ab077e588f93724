"""A kernel and Python drive one solver, so they must arrive at the same answers."""

import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import parasurv as ps
from parasurv.fitting import compiled as kernels
from parasurv.fitting import walker
from parasurv.losses import base
from parasurv.runtime.jit import logarithm
from parasurv.solver.matrix import assemble
from parasurv.solver.vectors import largest

RNG = np.random.default_rng(7)
X = RNG.normal(size=(150, 60))
STOP = np.ceil(20 * RNG.exponential(np.exp(X[:, 0] - X[:, 1] / 2))) / 4
START = STOP * RNG.uniform(0, 0.8, 150) * (RNG.random(150) < 0.5)
CAUSE = RNG.choice(3, 150, p=[0.25, 0.55, 0.2])
PLAIN, LATE = ps.Surv(STOP, CAUSE > 0), ps.Surv(START, STOP, CAUSE > 0)
EXTRAS = {
    "weights": RNG.integers(0, 4, 150),
    "offset": RNG.normal(size=150) / 5,
    "strata": RNG.integers(0, 3, 150),
}


def stratified_weibull(x):
    frame = pd.DataFrame(x).add_prefix("x").assign(a=START, b=STOP, d=CAUSE > 0, **EXTRAS)
    formula = "Surv(a, b, d) ~ . + strata(strata) + offset(offset)"
    return ps.Weibull.from_formula(formula, frame, weights="weights")


MODELS = {
    "Weibull": stratified_weibull,
    "no intercept": lambda x: ps.Gompertz(PLAIN, x, add_intercept=False),
    "Efron": lambda x: ps.CoxPH(PLAIN, x, **EXTRAS),
    "Breslow with entry": lambda x: ps.CoxPH(LATE, x, ties="breslow", **EXTRAS),
    "Fine-Gray": lambda x: ps.FineGray(ps.Surv(STOP, CAUSE, censored=0), x, cause=1, **EXTRAS),
    "additive": lambda x: ps.AdditiveHazards(LATE, x, **EXTRAS),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_a_link_has_the_derivatives_of_its_loss(build):
    problem = build(X[:, :5])._spec.problem
    loss, columns = problem.loss, np.arange(5)
    x = problem.start + np.r_[np.zeros(loss.n_free), 0.3, 0, -0.2, 0.1, 0]
    general, quick = loss.evaluate(x, columns), base.Quick(loss, loss.small)
    own = quick.evaluate(x, columns)
    assert_allclose([own.value, *loss.values(x[None])], general.value, 1e-13)
    assert_allclose(own.gradient, general.gradient, 1e-11, 1e-14)
    expected = assemble(loss.curvature(general), columns)
    assert_allclose(assemble(quick.curvature(own), columns), expected, 1e-10, 1e-13)


@pytest.mark.parametrize("L1_wt", [1.0, 0.4])
@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_both_drivers_follow_one_path(build, L1_wt, monkeypatch):
    options = {"L1_wt": L1_wt, "n_alphas": 25, "alpha_min_ratio": 0.05, "tol": 1e-10}
    with monkeypatch.context() as patch:
        patch.setattr(walker, "follow", None)  # Python must not have to take over.
        compiled = build(X).fit_path(**options)
    monkeypatch.setattr(base.DataLoss, "compiled", None)
    monkeypatch.setattr(kernels, "follow_compiled", None)
    driven = build(X).fit_path(**options)
    assert_allclose(compiled.alphas, driven.alphas, 1e-10)
    assert_allclose(compiled.params, driven.params, 0, 1e-7)
    assert_array_equal(compiled.df, driven.df)


def test_a_path_is_the_same_however_often_the_kernel_hands_back(monkeypatch):
    whole = ps.Weibull(PLAIN, X).fit_path()
    monkeypatch.setattr(walker, "_TURN", 1e5)
    assert_array_equal(ps.Weibull(PLAIN, X).fit_path().params, whole.params)


def test_python_takes_over_where_the_risks_outgrow_one_level():
    offset = -10.0 * np.argsort(np.argsort(STOP))
    model = ps.CoxPH(ps.Surv(STOP, CAUSE > 0), X[:, :3], offset=offset, ties="breslow")
    loss = model._spec.problem.loss
    assert np.isinf(loss.assess(np.zeros((1, 3)))[0]).all()
    path = model.fit_path(n_alphas=4, alpha_min_ratio=0.5)
    assert len(path) == 4 and path.kkt.max() < 1e-6
    assert_allclose(loss.values(np.zeros((1, 3))), loss.value(np.zeros(3)))


def test_no_address_is_pickled():
    model = ps.Weibull(PLAIN, X[:, :3])
    model.fit_path(n_alphas=2)
    loss = model._spec.problem.loss
    assert "_compiled" in vars(loss)
    assert "_compiled" not in vars(pickle.loads(pickle.dumps(loss)))


def test_the_vectorised_logarithm():
    values = np.r_[np.geomspace(1e-300, 1e300, 301), 1 + np.linspace(-0.4, 0.5, 90)]
    assert_allclose([logarithm(value) for value in values], np.log(values), 1e-15)


def test_selection_agrees_with_sorting():
    values = np.r_[RNG.integers(0, 9, 40), np.inf, np.inf, -1]
    assert [largest(values, k + 1) for k in range(43)] == sorted(values, reverse=True)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="It needs an alarm.")
def test_ctrl_c_inside_the_kernel_arrives_as_itself(monkeypatch):
    model, follow = ps.Weibull(PLAIN, X), kernels.follow_compiled
    model.fit_path(n_alphas=2)

    def interrupted(*arguments):
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.002)
        return follow(*arguments)

    monkeypatch.setattr(kernels, "follow_compiled", interrupted)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit_path(n_alphas=50_000)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
