"""Fits work in threads, after a fork, and where no folder can be written to."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps

FRAME = simulated(20_000, 30)  # Large enough for the package's own threads to take part.
CLASSES = [ps.Weibull, ps.CoxPH, ps.LogNormal, ps.Gompertz]


def path(cls):
    model = cls.from_formula("Surv(time, event) ~ . - start - id", FRAME)
    return model.fit_path(n_alphas=3).params.to_numpy()


@pytest.fixture(scope="module")
def expected():
    return [path(cls) for cls in CLASSES]


def test_several_threads_at_once(expected):
    with ThreadPoolExecutor(4) as pool:
        for found, known in zip(pool.map(path, CLASSES), expected):
            assert_allclose(found, known, rtol=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="Forking is only safe on Linux.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_pool_after_a_fit(expected):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for found, known in zip(pool.map_async(path, CLASSES).get(timeout=300), expected):
            assert_allclose(found, known, rtol=1e-10)


# Permissions do not bind root, so the folders refuse by other means: Numba tries each candidate by
# making a temporary file in it.
READ_ONLY = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = refuse

import parasurv as ps
from parasurv.runtime.jit import exponentiate
assert exponentiate.stats.cache_path is None
print(ps.Exponential(ps.Surv([1, 2, 5], [1, 1, 0])).fit().predict(which="mean").iloc[0])
"""


def test_no_writable_folder():
    root = Path(ps.__file__).parent.parent
    done = subprocess.run(
        [sys.executable, "-c", READ_ONLY], cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(8 / 2)
