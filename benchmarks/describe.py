"""Time curves, the log-rank test, split and merge on a million rows, beside R's survival.

Each job starts from a frame in memory, so reading the formula counts. Both sides report one
figure of their answer, which must agree. A last job fits grouped times in 100 periods, and reports
its memory too.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import warm  # noqa: F401

from parasurv import KaplanMeier, PiecewiseExponential, episodes

FORMULA, SPELL = "Surv(time, status) ~ group", {"stop": "time", "event": "status"}


def draw(n):
    """Give subjects in two groups, with few tied times, and as many changes as subjects."""
    rng = np.random.default_rng(0)
    group = rng.integers(0, 2, n)
    failure, censoring = rng.exponential(1 + 0.01 * group), rng.exponential(2.3, n)
    outcome = {"time": np.minimum(failure, censoring), "status": 1.0 * (failure <= censoring)}
    data = pd.DataFrame({"id": np.arange(n), "group": group, "x": rng.normal(size=n), **outcome})
    owners = rng.integers(0, n, n)
    moments = data["time"].to_numpy()[owners] * rng.uniform(0.01, 0.99, n)
    return data, pd.DataFrame({"id": owners, "at": moments, "x": rng.normal(size=n)})


def jobs(data, changes):
    def fit():
        return KaplanMeier.from_formula(FORMULA, data).fit()

    return {
        "curves": lambda: fit().summary_frame()["cumhazard"].max(),
        "log-rank": lambda: fit().logrank()["statistic"],
        "split": lambda: len(episodes.split(data, [0.25, 0.5, 1.0], **SPELL)),
        "merge": lambda: episodes.merge(data, changes, id="id", at="at", **SPELL)["x"].sum(),
    }


def best_of(job, repeats, clock):
    seconds = []
    for _ in range(repeats):
        began = clock()
        answer = job()
        seconds.append(clock() - began)
    return min(seconds), answer


def periods(n, clock):
    """Fit a piece to each of 100 periods. The true coefficient is 0.3."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "group": rng.integers(0, 2, n)})
    period = np.ceil(rng.exponential(60 * np.exp(-0.3 * data["x"])))
    data = data.assign(period=np.minimum(period, 100), event=period <= 100)

    def fit(rows):
        formula = "Surv(period, event, type='grouped') ~ x + group"
        return PiecewiseExponential.from_formula(formula, rows, breaks="periods").fit()

    fit(data.head(2000))  # Compiles.
    seconds, result = best_of(lambda: fit(data), 1, clock)
    tracemalloc.start()  # In a run of its own, since tracing takes time.
    fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    count = len(result.model.breaks) + 1
    return (
        f"{count} periods: {seconds:.1f} seconds, coefficient {result.params['x']:.4f}, a peak of "
        f"{peak / 1e6:,.0f} MB. One table of rows by periods takes {8 * n * count / 1e6:,.0f} MB."
    )


def in_r(data, changes, cpu):
    with tempfile.TemporaryDirectory() as folder:
        np.r_[data.to_numpy(float).T, changes.to_numpy(float).T].tofile(f"{folder}/data.bin")
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, f"{folder}/data.bin", str(len(data)), str(int(cpu))]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.array(printed.split(), float).reshape(-1, 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    parser.add_argument("--no-r", action="store_true", help="time parasurv alone")
    options = parser.parse_args()
    frames, clock = draw(options.rows), time.process_time if options.cpu else time.perf_counter
    timed = {name: best_of(job, 5, clock) for name, job in jobs(*frames).items()}
    table = pd.DataFrame(timed, ["seconds", "answer"]).T
    if shutil.which("Rscript") and not options.no_r:
        table[["R seconds", "R answer"]] = in_r(*frames, options.cpu)
        table["times as fast"] = table["R seconds"] / table["seconds"]
        table["agree"] = np.isclose(table["answer"], table["R answer"], rtol=1e-4)
    print(table.round(4).to_string())
    print(periods(options.rows, clock))


if __name__ == "__main__":
    main()
