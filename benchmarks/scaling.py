"""Measure how time and memory grow, and what formulas and predictions add to the bare work."""

import tracemalloc

import numpy as np
import pandas as pd
import warm  # noqa: F401
from problems import simulate
from speed import best_of

import parasurv as ps


def peak_bytes(function):
    """Give the most memory that NumPy and Python hold at once during a call."""
    function()
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def wide_formula():
    x, time, event = simulate(500, 10_000)
    frame = pd.DataFrame(x).add_prefix("g").assign(time=time, event=event)
    for name, fit in (
        ("path", lambda m: m.fit_path()),
        ("one fit", lambda m: m.fit_regularized(0.1)),
    ):
        arrays = best_of(lambda fit=fit: fit(ps.Weibull(ps.Surv(time, event), x)))
        dot = best_of(lambda fit=fit: fit(ps.Weibull.from_formula("Surv(time, event) ~ .", frame)))
        print(f"500 × 10,000, {name}: arrays {arrays:.3f} s, formula {dot / arrays:.2f} times that")


def growth(cls):
    seconds = []
    for n in (100_000, 1_000_000):
        x, time, event = simulate(n, 20)
        seconds.append(best_of(lambda x=x, y=(time, event): cls(ps.Surv(*y), x).fit(), 3))
    print(f"{cls.__name__}: ten times the rows takes {seconds[1] / seconds[0]:.1f} times as long")
    surv = ps.Surv(time, event)
    shares = [peak_bytes(lambda: cls(surv, x).fit()) / x.nbytes]
    x, time, event = simulate(100_000, 100)
    surv = ps.Surv(time, event)
    shares.append(peak_bytes(lambda: cls(surv, x).fit_path()) / x.nbytes)
    print(
        "  extra memory over X: {:.2f} (fit, 1,000,000 × 20), {:.2f} (path, 100,000 × 100)".format(
            *shares
        )
    )
    seconds, answers = {1: [], 2: []}, {}

    def path(threads):
        ps.set_num_threads(threads)
        answers[threads] = cls(surv, x).fit_path().params

    for threads in (1, 2) * 5:  # In turns, as the machine's speed drifts.
        seconds[threads].append(best_of(lambda threads=threads: path(threads), 1))
    timings = [np.median(own) for own in seconds.values()]
    same = answers[1].equals(answers[2])
    print(
        f"  two threads are {timings[0] / timings[1]:.2f} times as fast as one; same answer: {same}"
    )


def prediction():
    x, time, event = simulate(1_000_000, 10)
    result, times = ps.Weibull(ps.Surv(time, event), x).fit(), np.linspace(0.1, 2, 20)
    intercept, *beta, shape = result.params
    bare = best_of(lambda: np.exp(-np.exp(intercept + x @ beta)[:, None] * times ** np.exp(shape)))
    ours = best_of(lambda: result.predict(x, "survival", times=times))
    print(f"predict, 1,000,000 × 20 times: {ours:.3f} s, {ours / bare:.2f} times bare NumPy")
    peak = peak_bytes(lambda: result.predict(x, "survival", times=times, average=True))
    print(f"  average=True holds {peak / 1e6:.0f} MB; the whole table is 160 MB")


if __name__ == "__main__":
    wide_formula()
    prediction()
    for model in (ps.Weibull, ps.CoxPH, ps.AdditiveHazards):
        growth(model)
