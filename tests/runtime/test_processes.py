"""Fits work in threads and after a fork, and compiled kernels are cached safely."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps
from parasurv.runtime import blas
from parasurv.runtime.threads import serial_blas

PACKAGE = Path(ps.__file__).parent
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


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


def cross_validate(during, **options):
    model = ps.Weibull.from_formula("Surv(time, event) ~ x0", FRAME[:100])
    model.fit_cv(folds=2, alphas=[0.1], scoring=lambda *_: during() or 0.0, **options)


def test_blas_is_serial_inside_threaded_folds():
    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        cross_validate(lambda: seen.append(blas_threads()), n_jobs=2)
        assert (seen, blas_threads()) == ([{1}, {1}], {2})


def test_the_last_of_overlapping_fits_lifts_the_blas_limit():
    started, first_is_done, seen = threading.Event(), threading.Event(), []

    def linger():
        started.set()
        first_is_done.wait(60)
        seen.append(blas_threads())

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        with serial_blas():
            second = pool.submit(cross_validate, linger)
            started.wait(60)
        first_is_done.set()
        second.result()
        assert (seen, blas_threads()) == ([{1}, {1}], {2})


def test_a_blas_with_a_limit_for_each_thread(monkeypatch):
    class Library(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library, seen = Library(), []
    monkeypatch.setattr(blas, "libraries", lambda: ([], [library]))
    with serial_blas():
        cross_validate(lambda: seen.append(library.num_threads), n_jobs=2)
    assert (seen, library.num_threads) == ([1, 1], 4)


def run(code, folder=PACKAGE.parent, **env):
    """Give what code prints in a new process."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | env,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and done.stdout, done.stderr
    return done.stdout


LATE = """
import threading, parasurv as ps
from support import simulated

def late():
    threading.main_thread().join()
    print(model.fit_cv(folds=2, alphas=[0.01], n_jobs=2).scores["mean"].item())

ps.set_num_threads(2)
frame = simulated(20_000, 30)
{prepare}
model = ps.Weibull.from_formula("Surv(time, event) ~ . - start - id", frame)
threading.Thread(target=late).start()
"""


@pytest.mark.parametrize(
    "prepare", ["", "import dask.dataframe as d; frame = d.from_pandas(frame, 2)"]
)
def test_a_thread_that_outlives_the_main_one(prepare):
    model = ps.Weibull.from_formula("Surv(time, event) ~ . - start - id", FRAME)
    expected = model.fit_cv(folds=2, alphas=[0.01]).scores["mean"].item()
    printed = run(LATE.format(prepare=prepare), PYTHONPATH=str(Path(__file__).parents[1]))
    assert float(printed) == pytest.approx(expected)


@pytest.fixture
def call_kernel(tmp_path):
    """Give a call of a kernel whose callee is in another file, in a bare copy of the package."""
    copy = tmp_path / "parasurv"
    shutil.copytree(PACKAGE / "runtime", copy / "runtime", ignore=shutil.ignore_patterns("__pyc*"))
    (copy / "__init__.py").touch()
    head = "from parasurv.runtime.jit import kernel\n"
    (copy / "inner.py").write_text(head + "@kernel\ndef inner(): return 1234567")
    (copy / "outer.py").write_text(
        head + "from parasurv.inner import inner\n@kernel\ndef outer(): return inner()"
    )
    code = "from parasurv.outer import outer; print(outer(), bool(outer.stats.cache_hits))"
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return lambda: run(code, tmp_path, **env).strip()


def test_a_changed_callee_is_compiled_again(call_kernel, tmp_path):
    assert [call_kernel(), call_kernel()] == ["1234567 False", "1234567 True"]
    callee = tmp_path / "parasurv" / "inner.py"
    callee.write_text(callee.read_text().replace("1234567", "7654321"))
    assert call_kernel() == "7654321 False"


def test_a_damaged_cache_is_compiled_again(call_kernel, tmp_path):
    call_kernel()
    for pattern, damage in [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-20]),
        ("*.nbc", lambda content: content[::-1]),
        ("*.nbc", lambda content: content.replace(b"outer", b"OUTER")),
    ]:
        for file in tmp_path.rglob(pattern):
            file.write_bytes(damage(file.read_bytes()))
        assert call_kernel() == "1234567 False"
    assert call_kernel() == "1234567 True"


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
    assert float(run(READ_ONLY)) == pytest.approx(8 / 2)
