"""Time the bootstrap beside a loop over R's coxph, and see what intervals cover with 10 clusters.

python benchmarks/resampling.py [speed coverage] [--draws 1000]
"""

import argparse
import shutil
import subprocess
import time

import numpy as np
import pandas as pd
import warm  # noqa: F401
from scipy import special

import parasurv as ps

FORMULA = "Surv(time, status) ~ age + sex + ph.ecog"
LOOP = f"""
library(survival)
rows <- na.omit(lung[, c("time", "status", "age", "sex", "ph.ecog")])
set.seed(0)
one <- function() coef(coxph({FORMULA}, rows[sample(nrow(rows), replace = TRUE), ]))
seconds <- replicate(3, system.time(draws <<- replicate(999, one()))[["elapsed"]])
cat(min(seconds), apply(draws, 1, sd))
"""
EFFECT = 0.5
ERRORS = {
    "cluster": {},
    "cluster, use_t": {"cov_kwds": {"use_correction": True}, "use_t": True},
    "jackknife, use_t": {"cov_type": "jackknife", "use_t": True},
}


def speed():
    lung, seconds = ps.datasets.load("lung"), []
    for _ in range(3):
        start = time.perf_counter()
        fit = ps.CoxPH.from_formula(FORMULA, lung).fit(cov_type="bootstrap")
        seconds.append(time.perf_counter() - start)
    print(f"parasurv: {min(seconds):.3f} s (first {seconds[0]:.3f}), errors {fit.bse.to_numpy()}")
    if not shutil.which("Rscript"):
        print("Rscript is not on the PATH, so there is no comparison.")
        return
    output = subprocess.run(["Rscript", "-e", LOOP], capture_output=True, text=True, check=True)
    in_r, *errors = map(float, output.stdout.split())
    print(f"coxph: {in_r:.3f} s, errors {np.array(errors)}")
    print(f"parasurv is {in_r / min(seconds):.1f} times as fast.")


def sample(rng, sizes):
    """Draw exponential times that a normal copula ties together, so the marginal model holds."""
    firm = np.repeat(np.arange(len(sizes)), sizes)

    def correlated(share):
        common, own = rng.normal(size=len(sizes))[firm], rng.normal(size=len(firm))
        return np.sqrt(share) * common + np.sqrt(1 - share) * own

    x = correlated(0.5)
    failure = -special.log_ndtr(correlated(0.2)) / np.exp(EFFECT * x)
    censoring = rng.exponential(2.5, len(firm))
    times = np.minimum(failure, censoring)
    return pd.DataFrame({"time": times, "event": failure <= censoring, "x": x, "firm": firm})


def coverage(draws):
    sizes = {"equal": np.full(10, 40), "unequal": [10, 10, 15, 20, 25, 30, 40, 60, 80, 110]}
    table = {}
    for cls in (ps.CoxPH, ps.Weibull):
        for label, counts in sizes.items():
            rng, covered = np.random.default_rng(0), []
            for _ in range(draws):
                model = cls.from_formula(
                    "Surv(time, event) ~ x + cluster(firm)", sample(rng, counts)
                )
                limits = (model.fit(**options).conf_int().loc["x"] for options in ERRORS.values())
                covered.append([low <= EFFECT <= high for low, high in limits])
            table[cls.__name__, label] = 100 * np.mean(covered, axis=0)
    print(pd.DataFrame(table, list(ERRORS)).T.round(1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "coverage"])
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    if "speed" in options.parts:
        speed()
    if "coverage" in options.parts:
        coverage(options.draws)


if __name__ == "__main__":
    main()
