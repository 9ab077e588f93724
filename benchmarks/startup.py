"""Time first calls in new processes, with an empty cache of kernels and with a full one.

    python benchmarks/startup.py [PAGE ...]

This lists the manual's slowest first calls. The job `startup` of speed.py has the whole table.
"""

import ast
import contextlib
import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import cloudpickle
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "docs"))
from render import EXAMPLE, PAGES

LUNG = """
import parasurv as ps
given = "Surv(time, status) ~ age + sex + ph.ecog", ps.datasets.load("lung")
print(ps.Weibull.from_formula(*given).fit().summary())
ps.Weibull.from_formula(*given).fit_path()
print(ps.CoxPH.from_formula(*given).fit().summary())
"""
TALL = """
import numpy as np, parasurv as ps
rng = np.random.default_rng(0)
x = rng.normal(size=(100_000, 20))
ps.{}(ps.Surv(rng.weibull(1.5, len(x)) * np.exp(x[:, 0] / 2), rng.random(len(x)) < 0.7), x).{}()
"""
FAMILIES = ["Weibull", "Gompertz", "LogNormal", "GeneralizedGamma", "CoxPH", "AdditiveHazards"]


def process_seconds(code, cache, mode="auto"):
    """Time a new process."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PARASURV_COMPILE": mode}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def cold_seconds(code, count=1):
    """Give the median time of new processes with empty caches."""

    def once():
        with tempfile.TemporaryDirectory() as cache:
            return process_seconds(code, cache)

    return np.median([once() for _ in range(count)])


def tall_waits(full):
    """Give the time that an empty cache adds to each first fit and path of 100,000 × 20."""
    for family in FAMILIES:
        for method in ("fit", "fit_path"):
            code = TALL.format(family, method)
            process_seconds(code, full, "always")
            yield f"{family}.{method}", cold_seconds(code) - process_seconds(code, full)


def _apart(function, cache, mode, *arguments):
    """Call a function in a fork of this process, which has never run a kernel."""
    with multiprocessing.get_context("fork").Pool(1, _set_up, (cache, mode)) as pool:
        return pool.apply(function, arguments)


def _set_up(cache, mode):
    import numba

    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = cache
    os.environ["PARASURV_COMPILE"] = mode
    multiprocessing.current_process().daemon = False  # An example may start processes.
    sys.stdout = io.StringIO()
    warnings.simplefilter("ignore")


def _statements(page):
    """Run a page. Give each statement that reaches a kernel, with its variables and its rows."""
    from parasurv.data.surv import Surv
    from parasurv.runtime.tiers import Tiered

    found, namespace, calls, sizes = [], {"__name__": "__main__"}, [], [0]
    Tiered.__call__ = lambda self, *arguments: calls.append(1) or self.run(*arguments)
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        for node in ast.parse(example["code"]).body:
            code, variables = ast.unparse(node), _pickled(namespace)
            calls.clear()
            exec(code, namespace)
            used = [namespace.get(n.id) for n in ast.walk(node) if isinstance(n, ast.Name)]
            own = [_rows(value, Surv) for value in used]
            sizes.append(max(own, default=0) or sizes[-1])
            if calls:
                found.append((code, variables, sizes[-1]))
    return found


def _rows(value, response):
    for holder in (value, getattr(value, "model", None)):
        with contextlib.suppress(Exception):
            return len(holder.endog)
    with contextlib.suppress(Exception):
        return len(value) if isinstance(value, response) else int(value.shape[0])
    return 0


def _pickled(namespace):
    variables = {}
    for name, value in namespace.items():
        with contextlib.suppress(Exception):  # Such as a Dask client.
            variables[name] = cloudpickle.dumps(value) if name != "__builtins__" else b"N."
    return variables


def _seconds(code, variables):
    namespace = {name: pickle.loads(value) for name, value in variables.items() if value != b"N."}
    start = time.perf_counter()
    exec(code, namespace)
    return time.perf_counter() - start


def manual_waits(full, pages=PAGES):
    """Give the time that an empty cache adds to each statement of the manual, and its rows."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot

    import parasurv.sklearn  # noqa: F401

    for page in pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for code, variables, rows in _apart(_statements, full, "always", page):
                with tempfile.TemporaryDirectory() as empty:
                    cold = _apart(_seconds, empty, "auto", code, variables)
                warm = _apart(_seconds, full, "auto", code, variables) if cold > 0.5 else 0.0
                yield cold - warm, rows, page.name, " ".join(code.split())[:90]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        chosen = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
        waits = list(manual_waits(os.environ.get("NUMBA_CACHE_DIR", cache), chosen))
    for wait in sorted(waits, reverse=True)[:30]:
        print("{:5.1f} s {:7,} rows  {:24}{}".format(*wait))
