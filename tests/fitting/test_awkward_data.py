"""On small awkward data, every call is optimal, warns, or raises the package's own error."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import MODELS

import parasurv as ps
from parasurv.runtime.errors import DataWarning, InputError

SEEDED = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "positive": lambda rng, n: rng.exponential(size=n),
    "counts": lambda rng, n: rng.integers(1, 4, n),
    "rare": lambda rng, n: (rng.random(n) < 0.15).astype(float),
    "far": lambda rng, n: rng.normal(20_000, 10, n),
    "tiny": lambda rng, n: 1e-9 * rng.exponential(size=n),
    "outlying": lambda rng, n: rng.standard_cauchy(n),
    "gaps": lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
    "constant": lambda rng, n: np.full(n, 0.1),
    "flags": lambda rng, n: rng.random(n) < 0.5,
    "text": lambda rng, n: rng.choice(np.array(["u", "v", None]), n),
}
TIMES = {
    "smooth": lambda rng, n: rng.exponential(size=n),
    "tied": lambda rng, n: rng.integers(1, 4, n).astype(float),
    "spread": lambda rng, n: np.exp(rng.normal(0, 5, n)),
    "narrow": lambda rng, n: rng.normal(100, 1, n),
    "zeros": lambda rng, n: rng.integers(0, 9, n).astype(float),
    "equal": lambda rng, n: np.ones(n),
}
RESPONSES = ["time, event"] * 3 + ["start, time, event", "time", "time, event, type='left'"]
RESPONSES += ["start, time, type='interval2'"]
TERMS = ["a", "b", "g", "a + b", "a:b", "a:g", "a*g", "log(a)", "standardize(b)", "I(a ** 2)"]
TERMS += ["bs(b, df=3)", "I(a > 0)", "strata(g)", "offset(o)", "cluster(g)", "I(-time)", "0", "1"]


@st.composite
def cases(draw):
    n = draw(st.sampled_from([30, 30, 30, 12, 12, 6, 3, 2, 1]))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    time = TIMES[draw(st.sampled_from(list(TIMES)))](rng, n) * draw(st.sampled_from([1, 1e9, 1e-6]))
    frame = pd.DataFrame(
        {
            "time": time,
            "start": time * rng.choice([0, 0.5, 0.9], n),
            "event": rng.random(n) < draw(st.sampled_from([0.7, 0.2, 1.0])),
            "g": rng.choice(["p", "q", "r"], n, p=[0.5, 0.4, 0.1]),
            "o": rng.normal(size=n),
            "w": rng.choice([0, 0.5, 1, 3], n),
        }
        | {name: COLUMNS[draw(st.sampled_from(list(COLUMNS)))](rng, n) for name in "ab"}
    )
    terms = " + ".join(draw(st.lists(st.sampled_from(TERMS), min_size=1, max_size=3)))
    options = {"weights": draw(st.sampled_from([None, "w"])), "sparse": draw(st.booleans())}
    formula = f"Surv({draw(st.sampled_from(RESPONSES))}) ~ {terms}"
    return draw(st.sampled_from(MODELS)), formula, frame, options


def quiet_result(case, call):
    """Give the result, or None where the package spoke up. Any other complaint fails the test."""
    cls, formula, frame, options = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(cls.from_formula(formula, frame, **options))
            assert str(result.summary())
        except InputError:
            result = None
    assert [str(w) for w in caught if w.category not in (DataWarning, ConvergenceWarning)] == []
    event("error" if result is None else "warning" if caught else "fit")
    return None if caught else result


@SEEDED
@given(cases())
def test_unpenalised_fits(case):
    if (result := quiet_result(case, lambda model: model.fit())) is None:
        return
    assert result.converged
    assert np.isfinite([*result.params, *result.bse]).all()
    if case[0] is ps.AdditiveHazards:  # It has no likelihood; its estimate is a linear solve.
        return
    # No step of a hundredth of a standard error, along any axis, raises the likelihood.
    model, params = result.model, result.params.to_numpy()
    top, slack = model.loglike(params), 1e-7 * (1 + abs(result.llf))
    assert abs(top - result.llf) <= slack
    for step in np.diag(result.bse / 100):
        assert not max(model.loglike(params + step), model.loglike(params - step)) > top + slack


def penalised_objective(model, params, weights, alpha, share):
    """Give the objective as the manual defines it."""
    exog = model.exog if isinstance(model.exog, np.ndarray) else model.exog.toarray()
    mean = np.average(exog, axis=0, weights=weights)
    b = params[model.exog_names] * np.sqrt(np.average((exog - mean) ** 2, axis=0, weights=weights))
    b = b / np.exp(params.get("log(scale)", 0.0))
    penalty = share * np.abs(b).sum() + (1 - share) * (b**2).sum() / 2
    return alpha * penalty - model.loglike(params.to_numpy()) / weights.sum()


@SEEDED
@given(cases(), st.sampled_from([0.1, 0.01, 1.0]), st.sampled_from([1.0, 0.5, 0.0]))
def test_penalised_fits(case, alpha, share):
    result = quiet_result(case, lambda model: model.fit_regularized(alpha, share, tol=1e-8))
    if result is None:
        return
    assert result.converged
    assert result.kkt <= 1e-8
    assert np.isfinite(result.params).all()
    if case[0] is ps.AdditiveHazards:
        return
    model, params = result.model, result.params
    rows = case[2].loc[result.predict().index]
    weights = rows.w.to_numpy() if case[3]["weights"] else np.ones(len(rows))
    best = penalised_objective(model, params, weights, alpha, share)
    for step in np.diag(1e-3 * np.where(params == 0, 1.0, params)):
        for moved in (params + step, params - step):
            with np.errstate(all="ignore"):
                value = penalised_objective(model, moved, weights, alpha, share)
            assert not value < best - 1e-7 * (1 + abs(best))


@settings(SEEDED, max_examples=100)
@given(cases())
def test_paths(case):
    if (path := quiet_result(case, lambda model: model.fit_path(n_alphas=4))) is not None:
        assert (np.asarray(path.kkt) <= 1e-6).all()
        assert np.isfinite(path.params.to_numpy()).all()


@SEEDED
@given(
    st.lists(st.sampled_from([*"abg+-*:/^().`~,'|10 ", "C(", "I(", "strata(", "**"]), max_size=7)
)
def test_any_text_is_a_formula_or_a_clear_error(tokens):
    frame = pd.DataFrame({"t": [1, 2, 3], "a": [0.5, 1, 4], "b": [1, 0, 2], "g": ["p", "q", "p"]})
    try:
        model = ps.Weibull.from_formula("Surv(t) ~ " + "".join(tokens), frame)
    except InputError as error:
        assert "_v0_" not in str(error)
        assert "_v1_" not in str(error)
    else:
        assert model.exog.shape == (3, len(model.exog_names))
        assert np.isfinite(model.exog).all()
