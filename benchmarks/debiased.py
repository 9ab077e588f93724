"""Check by simulation that fit_debiased's intervals cover a confounded treatment's effect.

python benchmarks/debiased.py [coverage speed] [--draws 1000] [--only WORD]
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import warm  # noqa: F401
from joblib import Parallel, delayed
from scipy import special

import parasurv as ps

EFFECT = 0.5


@dataclass(frozen=True)
class Design:
    """Ten confounders, whose effects on the log hazard and on the treatment fall as 1/j."""

    model: type = ps.Weibull
    n: int = 500
    p: int = 600
    rho: float = 0.5
    binary: bool = False
    strength: float = 0.5
    censored: float = 0.3
    cluster: int = 1


DESIGNS = {
    "Weibull, continuous": Design(),
    "Weibull, binary": Design(binary=True),
    "Weibull, continuous, weak confounding": Design(strength=0.2),
    "Weibull, binary, strong confounding": Design(binary=True, strength=1.0),
    "Weibull, continuous, strong confounding": Design(strength=1.0),
    "Weibull, 50 controls": Design(p=50),
    "Weibull, correlation 0.9": Design(rho=0.9),
    "Weibull, independent controls": Design(rho=0.0),
    "Weibull, 75% censored": Design(censored=0.75),
    "Weibull, 100 clusters": Design(cluster=5),
    "Cox, continuous": Design(ps.CoxPH),
    "Cox, binary": Design(ps.CoxPH, binary=True),
    "Cox, binary, 200 rows": Design(ps.CoxPH, binary=True, n=200),
    "log-normal, continuous": Design(ps.LogNormal),
    "additive, binary": Design(ps.AdditiveHazards, binary=True),
    "Fine-Gray, continuous": Design(ps.FineGray),
}


def failures(design, eta, rng, normal):
    """Give times under the design's model, and their causes."""
    noise, causes = -special.log_ndtr(normal()), np.ones(design.n, int)
    if design.model is ps.LogNormal:
        return np.exp(eta + normal()), causes
    if design.model is ps.AdditiveHazards:
        return noise / np.maximum(1.0 + eta, 0.01), causes
    if design.model is ps.FineGray:  # At η = 0, 70% ever fail from the first cause.
        reached = -np.expm1(-noise / np.exp(eta)) / 0.7
        is_first = reached < 1
        times = -np.log1p(-np.where(is_first, reached, rng.random(design.n)))
        return times, 2 - is_first
    return (noise / np.exp(eta)) ** (1 / 1.5), causes


def draw(design, seed):
    """Give the response, the columns with the treatment first, and the clusters."""
    rng, n = np.random.default_rng(seed), design.n
    ids = np.arange(n) // design.cluster

    def normal(*shape):  # Half of the variance is shared within a cluster.
        own = rng.standard_normal((*shape, n))
        if design.cluster == 1:
            return own
        return (own + rng.standard_normal((*shape, ids[-1] + 1))[..., ids]) / np.sqrt(2)

    x = normal(design.p)
    for j in range(1, design.p):
        x[j] = design.rho * x[j - 1] + np.sqrt(1 - design.rho**2) * x[j]
    confounding = design.strength / np.arange(1, 11) @ x[:10]
    treatment = confounding + normal()
    treatment = 1.0 * (treatment > 0) if design.binary else treatment
    shrink = 0.3 if design.model is ps.AdditiveHazards else 1.0  # A hazard must stay positive.
    times, causes = failures(design, EFFECT * treatment + shrink * confounding, rng, normal)
    censoring = rng.exponential(size=n)
    censoring *= np.quantile(times / censoring, 1 - design.censored)
    surv = ps.Surv(np.minimum(times, censoring), causes * (times <= censoring), censored=0)
    return surv, pd.DataFrame(np.vstack([treatment, x]).T).add_prefix("x"), ids


def one_draw(design, seed):
    surv, x, ids = draw(design, seed)
    options = {"cause": 1} if design.model is ps.FineGray else {}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": ids}} if design.cluster > 1 else {}
    with warnings.catch_warnings(action="ignore"):
        fit = design.model(surv, x, **options).fit_debiased("x0", **errors)
        oracle = design.model(surv, x.iloc[:, :11], **options).fit(**errors)
    covers = [abs(own.params["x0"] - EFFECT) < 1.959964 * own.bse["x0"] for own in (fit, oracle)]
    bias = (fit.params["x0"] - EFFECT) / fit.bse["x0"]
    return *covers, fit.bse["x0"] / oracle.bse["x0"], bias, len(fit.controls)


def coverage(options):
    print(
        "| design | coverage | with the true controls | width over theirs | bias / se | controls |"
    )
    print("|---|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        if options.only in name:
            seeds = range(options.seed, options.seed + options.draws)
            rows = Parallel(options.jobs_at_once)(delayed(one_draw)(design, s) for s in seeds)
            cells = "{:.1%} | {:.1%} | {:.2f} | {:+.2f} | {:.1f}".format(*np.mean(rows, axis=0))
            print(f"| {name} | {cells} |", flush=True)


def speed(options):
    for cls in (ps.Weibull, ps.CoxPH):
        surv, x, _ = draw(Design(cls), 0)
        seconds = []
        for call in (lambda m: m.fit_debiased("x0"), lambda m: m.fit_cv(progress=False)):
            call(cls(surv, x))
            start = time.perf_counter()
            call(cls(surv, x))
            seconds.append(time.perf_counter() - start)
        own, share = seconds[0], seconds[0] / seconds[1]
        print(f"{cls.__name__}, 500 × 600: {own:.3f} s, {share:.2f} of fit_cv's")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (coverage, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(jobs), help=f"any of {list(jobs)}")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=10_000, help="that of the first draw")
    parser.add_argument("--only", default="", help="run the designs whose names hold this")
    parser.add_argument("--jobs-at-once", type=int, default=-1)
    arguments = parser.parse_args()
    for job in arguments.jobs:
        jobs[job](arguments)
