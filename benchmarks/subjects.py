"""Time `_t` beside R's tt and beside rows that are cut by hand, and measure what id= costs.

    python benchmarks/subjects.py tt memory steps id [--no-r]

Each timed job is a whole call from a formula, with its standard errors.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
import warm  # noqa: F401

import parasurv as ps

SMOOTH = "Surv(time, event) ~ x0 + x1 + x0:log(_t)"
TT = """
d <- read.csv(commandArgs(TRUE)[1])
library(survival)
f <- Surv(time, event) ~ x0 + x1 + tt(x0)
took <- system.time(fit <- coxph(f, d, tt = function(x, t, ...) x * log(t), timefix = FALSE))
cat(took[[3]], sprintf("%.12g", c(coef(fit), sqrt(diag(vcov(fit))))))
"""


def people(n, p):
    """Give untied Weibull times, of which about a third are censored."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j}" for j in range(p)])
    failure = (rng.exponential(size=n) / np.exp(0.5 * data["x0"] - 0.3 * data["x1"])) ** (1 / 1.3)
    censoring = rng.exponential(2.0, n)
    return data.assign(time=np.minimum(failure, censoring), event=1 * (failure <= censoring))


def best_times(jobs, repeats):
    """Run the jobs in turn, so that each meets the same load, and give the best time of each."""
    times = np.empty((repeats + 1, len(jobs)))
    for row in times:
        for k, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[k] = time.perf_counter() - start
    return times[1:].min(axis=0)


def beside_tt(with_r):
    data = people(5000, 2)
    (seconds,) = best_times([job := lambda: ps.CoxPH.from_formula(SMOOTH, data).fit()], 7)
    print(f"x:log(_t), 5,000 rows: {1000 * seconds:.0f} ms")
    if with_r and shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            printed = subprocess.check_output(["Rscript", "-e", TT, file.name], text=True)
        took, *values = map(float, printed.split())
        gap = np.abs(np.r_[(fit := job()).params, fit.bse] - values).max()
        print(f"  R's tt: {took:.1f} s, so {took / seconds:.0f} times; they differ by {gap:.0e}")


def large_fit():
    data, start = people(100_000, 2), time.perf_counter()
    ps.CoxPH.from_formula(SMOOTH, data).fit()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"x:log(_t), 100,000 rows: {time.perf_counter() - start:.0f} s, a peak of {peak:.0f} MB")


def steps():
    data = people(500_000, 10)
    terms = " + ".join(data.columns[:10])

    def cut():
        return ps.episodes.split(data, [0.5], stop="time", event="event")

    rows, timed = cut(), f"Surv(time, event) ~ {terms} + I(x0 * (_t > 0.5))"
    by_hand = f"Surv(start, stop, event) ~ {terms} + I(x0 * (start >= 0.5))"
    for cls in (ps.CoxPH, ps.Weibull):
        jobs = [
            lambda cls=cls: cls.from_formula(timed, data).fit(),
            lambda cls=cls: cls.from_formula(by_hand, rows).fit(),
            cut,
        ]
        ours, fit, cutting = best_times(jobs, 7)
        print(
            f"a step, {cls.__name__}, 500,000 × 11: {ours:.2f} s, which is {ours / fit:.2f} of the "
            f"fit on cut rows, and {ours / (fit + cutting):.2f} of that with the cutting"
        )


def price_of_id():
    data = people(330_000, 10).assign(id=np.arange(330_000))
    rows = ps.episodes.split(data, np.arange(1, 40) / 4, stop="time", event="event")[:1_000_000]
    formula = "Surv(start, stop, event) ~ " + " + ".join(data.columns[:10])
    shuffled = rows.sample(frac=1, random_state=0)
    for name, frame in (("in order", rows), ("shuffled", shuffled)):
        for cls in (ps.CoxPH, ps.Weibull):
            jobs = [
                lambda cls=cls, frame=frame, id=id: cls.from_formula(formula, frame, id=id).fit()
                for id in (None, "id")
            ]
            plain, named = best_times(jobs, 7)
            print(
                f"id=, {cls.__name__}, {len(frame):,} rows {name}: {named:.2f} s, "
                f"{named / plain - 1:+.0%}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=["tt", "memory", "steps", "id", "large"])
    parser.add_argument("--no-r", action="store_true")
    options = parser.parse_args()
    # A new process inherits its parent's peak of memory, so that job comes before the others.
    for name in sorted(options.jobs, key=lambda name: name != "memory"):
        {
            "tt": lambda: beside_tt(not options.no_r),
            # The peak is the process's, so this job gets a new one.
            "memory": lambda: subprocess.run([sys.executable, __file__, "large"], check=True),
            "large": large_fit,
            "steps": steps,
            "id": price_of_id,
        }[name]()
