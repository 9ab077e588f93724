"""See what the intervals of `effect` cover, and time it beside riskRegression's ate.

    python benchmarks/effects.py [coverage speed scaling] [--draws 1000]

The treatment depends on x, and so does the hazard. The true curves come from quadrature over x.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings

import numpy as np
import pandas as pd
import warm  # noqa: F401
from scipy import integrate, optimize, special
from subjects import best_times

import parasurv as ps

SHAPE, TIMES, RIVAL = 1.3, [0.4, 1.0], 0.4
ONE, TWO = "Surv(time, event) ~ a + ", "Surv(time, cause) ~ a + "
ATE = """
suppressMessages({library(survival); library(riskRegression)})
d <- read.csv(commandArgs(TRUE)[1]); d$a <- factor(d$a)
fit <- coxph(Surv(time, event) ~ a + x + u, d, x = TRUE, y = TRUE)
times <- seq(0.1, 2, length.out = 20)
took <- system.time(found <- ate(fit, data = d, treatment = "a", times = times, verbose = FALSE))
cat(took[[3]], sprintf("%.12g", c(found$diffRisk$estimate, found$diffRisk$se)))
"""


def rate(x, a):
    return np.exp(0.7 * x - 0.5 * a)


def sample(n, rng, theta=0.0, rival=0.0):
    """Give Weibull times, with a gamma frailty for each four rows, or a competing cause."""
    (x, u), group = rng.normal(size=(2, n)), np.arange(n) // 4
    a = 1 * (rng.random(n) < special.expit(0.7 * x))
    frailty = rng.gamma(1 / theta, theta, n)[group] if theta else 1.0
    own = frailty * rate(x, a)
    life = (rng.exponential(size=n) / (own + rival)) ** (1 / SHAPE)
    end = rng.exponential(3.0 + a)
    cause = (life <= end) * (1 + (rng.random(n) < rival / (own + rival)))
    columns = {"time": np.minimum(life, end), "cause": cause, "event": 1 * (cause > 0)}
    return pd.DataFrame(columns | {"a": a, "x": x, "u": u, "group": group})


def failed(t, a, theta=0.0, rival=0.0):
    """Give the true incidence of the first cause."""
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    total = (rate(x, a) + rival) * t**SHAPE
    alive = (1 + theta * total) ** (-1 / theta) if theta else np.exp(-total)
    return np.average(rate(x, a) / (rate(x, a) + rival) * (1 - alive), weights=weights)


def truth(which, point, scale, world):
    def curve(a):
        if which == "rmst":
            return integrate.quad(lambda t: 1 - failed(t, a, **world), 0, point)[0]
        if which == "quantile":
            return optimize.brentq(lambda t: failed(t, a, **world) - point, 0, 50)
        return abs((which == "survival") - failed(point, a, **world))

    return curve(1) / curve(0) if scale == "ratio" else curve(1) - curve(0)


SURVIVAL, RMST = ({"which": which, "times": TIMES} for which in ("survival", "rmst"))
PLAIN = [SURVIVAL, SURVIVAL | {"scale": "ratio"}, RMST, {"which": "quantile", "q": [0.25, 0.5]}]
CIF = {"which": "cif", "times": TIMES, "cause": 1}
FRAIL, RIGHT, WRONG = {"theta": 0.5}, {"propensity": "x"}, {"propensity": "u"}
STUDIES = {
    "Cox": (ps.CoxPH, ONE + "x", {}, PLAIN),
    "Weibull": (ps.Weibull, ONE + "x", {}, PLAIN),
    "Weibull, shared frailty": (ps.Weibull, ONE + "x + frailty(group)", FRAIL, [SURVIVAL]),
    "Cox, shared frailty": (ps.CoxPH, ONE + "x + frailty(group)", FRAIL, [SURVIVAL]),
    "competing risks": (ps.CompetingRisks, TWO + "x", {"rival": RIVAL}, [CIF, CIF | WRONG]),
    "doubly robust, wrong logit": (ps.CoxPH, ONE + "x", {}, [SURVIVAL | WRONG, RMST | WRONG]),
    "doubly robust, wrong model": (ps.CoxPH, ONE + "u", {}, [SURVIVAL | RIGHT, RMST | RIGHT]),
    "wrong model alone": (ps.CoxPH, ONE + "u", {}, [SURVIVAL]),
}


def coverage(draws):
    warnings.simplefilter("ignore", UserWarning)
    for name, (cls, formula, world, questions) in STUDIES.items():
        rng, hits = np.random.default_rng(0), np.zeros((len(questions), 2))
        truths = [
            [truth(q["which"], at, q.get("scale"), world) for at in q.get("times", q.get("q"))]
            for q in questions
        ]
        for _ in range(draws):
            fit = cls.from_formula(formula, sample(500, rng, **world)).fit()
            for row, question, true in zip(hits, questions, truths):
                found = fit.effect("a", **question).summary_frame()
                row += (found["ci_lower"] <= true) & (found["ci_upper"] >= true)
        for question, row in zip(questions, 100 * hits / draws):
            print(f"{name}: {question} covers {row[0]:.1f}% and {row[1]:.1f}%", flush=True)


def timed(n, repeats):
    data = sample(n, np.random.default_rng(0))
    model = ps.CoxPH.from_formula(ONE + "x + u", data)
    fits = [model.fit(cov_type="HC0") for _ in range(repeats + 2)]  # Each keeps what it works out.

    def job():
        return fits.pop().effect("a", "cdf", times=np.linspace(0.1, 2, 20)).summary_frame()

    return data, best_times([job], repeats)[0], job()


def speed():
    data, seconds, found = timed(5000, 5)
    print(f"effect at 20 times, 5,000 rows: {1000 * seconds:.0f} ms")
    if shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            printed = subprocess.check_output(["Rscript", "-e", ATE, file.name], text=True)
        took, *values = map(float, printed.split())
        gaps = np.abs(np.reshape(values, (2, -1)).T / found[["effect", "se"]] - 1).max()
        print(f"ate: {took:.1f} s, {took / seconds:.0f} times as long. Relative gaps:\n{gaps}")


def scaling():
    for n in (10_000, 100_000, 1_000_000):
        seconds = timed(n, 1)[1]
        print(f"{n:,} rows: {seconds:.2f} s, {1e6 * seconds / n:.1f} µs for each")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "speed", "scaling"])
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    jobs = {"coverage": lambda: coverage(options.draws), "speed": speed, "scaling": scaling}
    for part in options.parts:
        jobs[part]()
