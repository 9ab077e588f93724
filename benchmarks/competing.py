"""Time Fine and Gray's model beside R's crr and our Cox model, and count how often intervals cover.

    python benchmarks/competing.py crr large path [--cpu] [--no-r]
    python benchmarks/competing.py coverage [--draws 1000]

Each timed job is a whole call from arrays, with its standard errors.
"""

import argparse
import shutil
import subprocess
import tempfile
import time

import numpy as np
import pandas as pd
import warm  # noqa: F401
from describe import best_of
from scipy import integrate

import parasurv as ps

BETA, TIME, NEW = 0.5, 0.8, pd.DataFrame({"x": [0.5]})
CRR = """
arguments <- commandArgs(TRUE)
d <- matrix(readBin(arguments[1], "double", 5000 * 12), 5000)
took <- system.time(fit <- cmprsk::crr(d[, 1], d[, 2], d[, -(1:2)]))
cat(took[[if (arguments[2] == "1") 1 else 3]], sprintf("%.12g", c(fit$coef, sqrt(diag(fit$var)))))
"""


def subdistribution(rng, eta):
    """Draw from Fine and Gray's design, where cause 1 has F = 1 − (1 − (1 − e^−t)/2)^exp(η)."""
    reached = 2 * -np.expm1(-rng.exponential(size=len(eta)) / np.exp(eta))
    is_first = reached < 1
    failure = np.where(is_first, -np.log1p(-reached * is_first), rng.exponential(np.exp(eta / 2)))
    censoring = rng.exponential(2.3, len(eta))
    return np.minimum(failure, censoring), (2 - is_first) * (failure <= censoring)


def problem(n, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    return *subdistribution(rng, x[:, :10] @ np.resize([0.3, -0.3], 10)), x


def gray(t, cause, x):
    return ps.FineGray(ps.Surv(t, cause, censored=0), x, cause=1)


def cox(t, cause, x):
    return ps.CoxPH(ps.Surv(t, cause == 1), x)


def beside_crr(clock, with_r):
    data = problem(5000, 10)
    seconds, fit = best_of(lambda: gray(*data).fit(), 30, clock)
    print(f"fit, 5,000 × 10: {1000 * seconds:.1f} ms")
    if with_r and shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile() as file:
            np.column_stack(data).T.tofile(file.name)
            command = ["Rscript", "-e", CRR, file.name, str(int(clock is time.process_time))]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        theirs, *values = map(float, printed.split())
        gap = np.abs(values / np.r_[fit.params, fit.bse] - 1).max()
        print(f"  crr: {theirs:.1f} s, so {theirs / seconds:,.0f} times; answers within {gap:.0e}")


def beside_cox(method, n, p, clock):
    data = problem(n, p)

    def seconds(make):
        return best_of(lambda: getattr(make(*data), method)(), 5, clock)[0]

    ours, plain = seconds(gray), seconds(cox)
    print(f"{method}, {n:,} × {p:,}: {ours:.2f} s, Cox {plain:.2f} s, ratio {ours / plain:.2f}")


def true_incidence(x, t):
    """Give that of cause 1, under the Weibull hazards of `hazards`."""
    first, second = np.exp(BETA * x), np.exp(-0.3 * x)
    return integrate.quad(
        lambda h: first * np.exp(-first * h - second * h ** (1.4 / 0.8)), 0, t**0.8
    )[0]


def hazards(rng, x):
    """Draw the first of two Weibull failures, whose shapes are 0.8 and 1.4."""
    totals = rng.exponential(size=(2, len(x))) / np.exp([BETA * x, -0.3 * x])
    latent = totals ** (1 / np.array([[0.8], [1.4]]))
    censoring = rng.exponential(2.3, len(x))
    failure = latent.min(axis=0)
    return np.minimum(failure, censoring), (1 + latent.argmin(axis=0)) * (failure <= censoring)


def covers(rng, model, clustered):
    """Fit one data set of 400 subjects. A clustered one has half of them twice."""
    x = rng.normal(size=400)
    t, cause = subdistribution(rng, BETA * x) if model is ps.FineGray else hazards(rng, x)
    data = pd.DataFrame({"x": x, "time": t, "cause": cause, "id": range(400)})
    data = pd.concat([data, data[:200]], ignore_index=True) if clustered else data
    formula = "Surv(time, cause) ~ x" + " + cluster(id)" * clustered
    if model is ps.FineGray:
        fit, asked = model.from_formula(formula, data, cause=1).fit(), {}
        truth, test = 1 - (1 + np.expm1(-TIME) / 2) ** np.exp(0.5 * BETA), f"x = {BETA}"
    else:
        fit, asked = ps.CompetingRisks.from_formula(formula, data, model).fit(), {"cause": 1}
        truth, test = true_incidence(0.5, TIME), f"1:x - 2:x = {BETA + 0.3}"
    low, high = fit.get_prediction(NEW, "cif", times=TIME, **asked).summary_frame().iloc[0, 2:]
    return {
        "coefficient or contrast": fit.t_test(test).pvalue > 0.05,
        "incidence": low < truth < high,
    }


def coverage(draws):
    mixed, rows = {1: ps.CoxPH, 2: ps.Weibull}, {}
    models = {
        "FineGray": ps.FineGray,
        "Cox": ps.CoxPH,
        "Weibull": ps.Weibull,
        "Cox, Weibull": mixed,
    }
    for name, model in models.items():
        for clustered in (False, True):
            rng = np.random.default_rng(0)
            found = pd.DataFrame(covers(rng, model, clustered) for _ in range(draws))
            rows[name, "clustered" if clustered else "independent"] = 100 * found.mean()
    print(pd.DataFrame(rows).T.round(1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=["crr", "large", "path", "coverage"])
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    parser.add_argument("--no-r", action="store_true", help="time parasurv alone")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    jobs = {
        "crr": lambda: beside_crr(clock, not options.no_r),
        "large": lambda: beside_cox("fit", 1_000_000, 20, clock),
        "path": lambda: beside_cox("fit_path", 5000, 1000, clock),
        "coverage": lambda: coverage(options.draws),
    }
    for name in options.jobs:
        jobs[name]()


if __name__ == "__main__":
    main()
