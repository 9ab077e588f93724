"""Fits work in threads and after a fork."""

import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from support import run_python, simulated

import parasurv as ps
from parasurv.runtime import blas
from parasurv.runtime.threads import serial_blas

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
    printed = run_python(LATE.format(prepare=prepare)).stdout
    assert float(printed) == pytest.approx(expected)
