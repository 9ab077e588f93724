"""Time frailty and cure fits, and check by simulation that their intervals cover the truth.

    python benchmarks/heterogeneity.py [speed scaling r coverage] [--draws 1000]

The job `r` needs Rscript with the survival package.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import warm  # noqa: F401
from joblib import Parallel, delayed
from scipy import special

import parasurv as ps

THETA, SHAPE, CURE, POINT = 0.8, 1.5, 0.3, 2.5
R_FIT = """
library(survival)
d <- read.csv(commandArgs(TRUE))
f <- as.formula(paste("Surv(time, event) ~ frailty(id) +", paste0("x", 0:19, collapse = "+")))
cat(system.time(coxph(f, d))[["elapsed"]])
"""


def draw(kind, n, p, size, seed):
    """Give Weibull times with the effects 0.5 and -0.5, and a frailty that `size` rows share."""
    rng = np.random.default_rng(seed)
    x, ids, count = rng.normal(size=(n, p)), np.arange(n) // size, -(-n // size)
    v = {
        "gamma": lambda: rng.gamma(1 / THETA, THETA, count),
        "invgauss": lambda: rng.wald(1, 1 / THETA, count),
        "points": lambda: np.exp(POINT * (rng.random(count) < 0.5)),
        "cure": lambda: 1.0 * (rng.random(count) > CURE),
    }[kind]()[ids]
    with np.errstate(divide="ignore"):
        failure = (rng.exponential(size=n) / (v * np.exp((x[:, 0] - x[:, 1]) / 2))) ** (1 / SHAPE)
    censoring = rng.uniform(0, 10, n)
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(time=np.minimum(failure, censoring), event=failure < censoring, id=ids)


def best_of(function, count=3):
    function()
    seconds = []
    for _ in range(count):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def fitter(cls, data, is_shared=False, **options):
    """Give the whole public call, from a formula."""
    terms = "Surv(time, event) ~ . " + ("+ frailty(id)" if is_shared else "- id")
    return lambda: cls.from_formula(terms, data, **options).fit()


JOBS = {
    "Weibull, gamma": (ps.Weibull, "gamma", 1, {"frailty": "gamma"}),
    "Weibull, shared gamma": (ps.Weibull, "gamma", 10, {"is_shared": True}),
    "Weibull, cure": (ps.Weibull, "cure", 1, {"cure": True}),
    "Cox, shared gamma": (ps.CoxPH, "gamma", 10, {"is_shared": True}),
}


def speed(options):
    print("100,000 × 20; shared frailties have 10,000 groups")
    for name, (cls, kind, size, extra) in JOBS.items():
        data = draw(kind, 100_000, 20, size, 0)
        calls = fitter(cls, data), fitter(cls, data, **extra)
        # In turns, so that a slow spell of the machine falls on both.
        plain, own = np.min([[best_of(call, 2) for call in calls] for _ in range(5)], axis=0)
        print(f"  {name}: {own:.3f} s, {own / plain:.1f} times the plain fit's {plain:.3f} s")


def scaling(options):
    print("Four times the rows and groups, from 100,000 × 20")
    for name, (cls, kind, size, extra) in JOBS.items():
        found = []
        for n in (100_000, 400_000):
            call = fitter(cls, draw(kind, n, 20, size, 0), **extra)
            seconds = best_of(call, 1)
            tracemalloc.start()
            call()
            found.append([seconds, tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
        longer, larger = np.divide(found[1], found[0])
        print(f"  {name}: {longer:.1f} times the time, {larger:.1f} times the memory")


def r(options):
    data = draw("gamma", 10_000, 20, 10, 0).astype({"event": int})
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", "-e", R_FIT.strip().replace("\n", "; "), path]
        peer = float(subprocess.run(command, capture_output=True, check=True).stdout)
    own = best_of(fitter(ps.CoxPH, data, is_shared=True))
    print(f"Cox, 10,000 rows in 1,000 groups: {own:.3f} s, R {peer:.1f} s, ratio {peer / own:.0f}")


TRUTH = {"x0": 0.5, "log(shape)": np.log(SHAPE), "log(theta)": np.log(THETA)}
TRUTH |= {"logit(cure)": special.logit(CURE), "point[1]": POINT, "logit(share[1])": 0.0}
STUDIES = JOBS | {
    "Weibull, inverse Gaussian": (ps.Weibull, "invgauss", 1, {"frailty": "invgauss"}),
    "Weibull, shared inverse Gaussian": (
        ps.Weibull,
        "invgauss",
        10,
        {"is_shared": True, "frailty": "invgauss"},
    ),
    "Weibull, shared mass points": (
        ps.Weibull,
        "points",
        10,
        {"is_shared": True, "frailty": ps.MassPoints()},
    ),
    "Weibull, mass points": (ps.Weibull, "points", 1, {"frailty": ps.MassPoints()}),
}


def one_study(name, seed):
    cls, kind, size, extra = STUDIES[name]
    with warnings.catch_warnings(action="ignore"):
        fit = fitter(cls, draw(kind, 2000, 2, size, seed), **extra)()
    truth = pd.Series(TRUTH).reindex(fit.params.index).dropna()
    errors = (fit.params - truth)[truth.index]
    table = pd.DataFrame(
        {"error": errors, "covered": errors.abs() < 1.959964 * fit.bse[truth.index]}
    )
    if name == "Weibull, inverse Gaussian":
        with warnings.catch_warnings(action="ignore"):
            lower, upper = fit.conf_int(method="profile").loc["log(shape)"]
        table.loc["log(shape), profile"] = errors["log(shape)"], lower < np.log(SHAPE) < upper
    survival = {"gamma": (1 + THETA) ** (-1 / THETA), "cure": CURE + (1 - CURE) / np.e}.get(kind)
    if survival is not None:
        row = pd.DataFrame({"x0": [0.0], "x1": [0.0]})
        band = fit.get_prediction(row, "survival", times=1).summary_frame().iloc[0]
        table.loc["S(1)"] = (
            band["predicted"] - survival,
            band["ci_lower"] < survival < band["ci_upper"],
        )
    return table.astype(float)


def coverage(options):
    print(f"{options.draws:,} draws of 2,000 rows; groups have 10")
    for name in STUDIES:
        tables = Parallel(options.jobs_at_once)(
            delayed(one_study)(name, seed) for seed in range(options.draws)
        )
        found = (
            pd.concat(tables)
            .groupby(level=0, sort=False)
            .agg({"error": "median", "covered": "mean"})
        )
        cells = [f"{key} {row.covered:.1%} ({row.error:+.3f})" for key, row in found.iterrows()]
        print(f"  {name}: {', '.join(cells)}", flush=True)
    print("Each cell has the coverage of the 95% interval, and the median error.")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (speed, scaling, r, coverage)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(jobs), help=f"any of {list(jobs)}")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs-at-once", type=int, default=-1)
    arguments = parser.parse_args()
    for job in arguments.jobs:
        jobs[job](arguments)
