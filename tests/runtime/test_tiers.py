"""Kernels give the same answers as Python and as machine code."""

import importlib
import os
import pickle
import pkgutil
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import run_python

import parasurv as ps
from parasurv import __main__, rehearsal
from parasurv.runtime import compiler, ledger
from parasurv.runtime.tiers import Tiered

JOBS = dict(rehearsal.jobs())


def outcome(title):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        tables = JOBS[title]()
    return [np.asarray(table, float) for table in tables], [str(own.message) for own in said]


def kernels():
    found = set()
    for info in pkgutil.walk_packages(ps.__path__, "parasurv."):
        values = list(vars(importlib.import_module(info.name)).values())
        values += [own for cls in values if isinstance(cls, type) for own in vars(cls).values()]
        found |= {value for value in values if isinstance(value, Tiered)}
    return found


def rehearse(path):
    """Store each job's outcome, and the names of the kernels that Python did not run."""
    outcomes = {title: outcome(title) for title in JOBS}
    idle = sorted(own.name for own in kernels() if "python" not in vars(own))
    with open(path, "wb") as file:
        pickle.dump((outcomes, idle), file)


@pytest.fixture(scope="module")
def interpreted(tmp_path_factory):
    own = tmp_path_factory.mktemp("interpreted")
    # The workers of one run have sibling folders, and the second can read what the first found.
    path = (own.parents[1] if "PYTEST_XDIST_WORKER" in os.environ else own) / "outcomes"
    if not path.exists():
        code = f"from runtime.test_tiers import rehearse; rehearse({str(own / 'new')!r})"
        run_python(code, NUMBA_DISABLE_JIT="1")
        (own / "new").replace(path)
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize("title", JOBS)
def test_both_give_the_same_zeros_warnings_and_values(title, interpreted):
    (tables, said), (others, also_said) = outcome(title), interpreted[0][title]
    assert said == also_said
    for table, other in zip(tables, others, strict=True):
        assert_array_equal(table == 0, other == 0)
        assert_allclose(table, other, rtol=1e-5, atol=1e-5)


def test_the_rehearsal_runs_every_kernel(interpreted):
    """Only the compiled solver calls the first two of these, and the last is never called."""
    idle = [".".join(name.split(".")[-2:]) for name in interpreted[1]]
    assert idle == [
        "QuadraticEtaLoss.differentiate",
        "QuadraticEtaLoss.multiply",
        "LogGamma.log_tail",
    ]


def test_a_newcomer_compiles_nothing(tmp_path):
    code = """
from numba.core import event
import parasurv.__main__ as tour
with event.install_recorder("numba:compile") as compilations:
    tour.tour()
    lung = tour.datasets.load("lung")
    tour.rehearsal.ps.CoxPH.from_formula("Surv(time, status) ~ age + sex", lung).fit().summary()
assert not compilations.buffer
"""
    # Any price would make the test depend on the machine's speed.
    code = f"from parasurv.runtime import tiers; tiers._PRICE = tiers._HABIT = 1e9\n{code}"
    run_python(code, NUMBA_CACHE_DIR=str(tmp_path), PARASURV_COMPILE="auto")


def test_the_solver_is_compiled_for_whoever_keeps_fitting(monkeypatch):
    accounts = {}
    monkeypatch.setenv("PARASURV_COMPILE", "auto")
    monkeypatch.setattr(ledger, "_accounts", lambda: accounts)
    monkeypatch.setattr(ledger, "_save", lambda: None)
    monkeypatch.setattr("parasurv.fitting.walker._PYTHON_STEP", 0.02)
    model = ps.Weibull.from_formula("Surv(week, arrest) ~ .", ps.datasets.load("rossi"))
    loss = model._spec.problem.loss
    assert loss.compiled is None
    first = model.fit_path(tol=1e-10)
    assert loss.compiled is not None
    assert_allclose(model.fit_path(tol=1e-10).params, first.params, atol=1e-8)


def test_python_drives_if_numba_cannot_compile_the_solver(monkeypatch, caplog):
    def model():
        return ps.Weibull.from_formula("Surv(week, arrest) ~ .", ps.datasets.load("rossi"))

    expected = model().fit_path(n_alphas=5, tol=1e-10).params
    monkeypatch.setattr(compiler, "_faults", [])
    monkeypatch.setattr("parasurv.fitting.compiled._follow", None)
    for _ in range(2):
        assert_allclose(model().fit_path(n_alphas=5, tol=1e-10).params, expected, atol=1e-8)
    assert caplog.text.count("uses plain njit") == 1


def test_the_command_runs_each_job_compiled(monkeypatch, capsys):
    seen = []
    monkeypatch.setenv("PARASURV_COMPILE", "auto")
    monkeypatch.setattr("sys.argv", ["parasurv", "--compile"])
    jobs = [("one job", lambda: seen.append(ledger.always_compiles()))]
    monkeypatch.setattr(rehearsal, "jobs", lambda: jobs)
    __main__.main()
    assert seen == [True]
    assert "Compiling one job\nThe kernels are in" in capsys.readouterr().out
