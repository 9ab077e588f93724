"""Data and lists of models that many tests use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import parasurv as ps

DATA = Path(__file__).parent / "data"

PROPORTIONAL = [ps.Exponential, ps.Weibull, ps.Gompertz, ps.PiecewiseExponential, ps.RoystonParmar]
ACCELERATED = [ps.WeibullAFT, ps.LogNormal, ps.LogLogistic, ps.GeneralizedGamma]
PARAMETRIC = PROPORTIONAL + ACCELERATED
MODELS = [*PARAMETRIC, ps.CoxPH, ps.AdditiveHazards]


def run_python(code, folder=None, **env):
    """Run code in a new process, which sees this package, or else that in `folder`."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder or Path(ps.__file__).parents[1],
        env=os.environ | {"PYTHONPATH": str(DATA.parent)} | env,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


def read(name):
    """Read a data set as R's values saw it: no declared factors, and with the added columns."""
    if (DATA / f"{name}.csv").exists():
        return pd.read_csv(DATA / f"{name}.csv")
    frame = pd.read_csv(Path(ps.datasets.__file__).parent / f"{name}.csv")
    added = DATA / f"{name}_added.csv"
    return frame.join(pd.read_csv(added)) if added.exists() else frame


def simulated(n=200, p=4, seed=0):
    """Weibull times with a third censored; x0, x1 and x2 have effects.

    `start` is an entry time, `w` a whole weight, `o` an offset, `g` a factor and `id` a cluster.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    eta = x[:, :3] @ np.array([0.7, -0.5, 0.3])[:p]
    failure = (rng.exponential(size=n) / np.exp(eta)) ** (1 / 1.5)
    censoring = rng.exponential(2.3, n)
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)])
    time = np.minimum(failure, censoring)
    return frame.assign(
        time=time,
        event=(failure <= censoring).astype(int),
        start=time * rng.uniform(0, 0.6, n) * (rng.random(n) < 0.5),
        w=rng.integers(1, 4, n),
        o=rng.normal(0, 0.2, n),
        g=rng.choice(["a", "b", "c"], n),
        id=rng.integers(0, max(n // 5, 2), n),
    )


def heterogeneous(n, *, variance=1.0, cure=0.0, shape=2.0, size=1, points=False, seed=0):
    """As `simulated`, with a gamma frailty or two points, shared by `size` rows, or a cure."""
    rng, frame = np.random.default_rng(seed + 1), simulated(n, seed=seed)
    ids = np.arange(n) // size
    v = rng.gamma(1 / variance, variance, n)[ids] if variance else np.ones(n)
    if points:
        v = rng.choice([0.3, 6.0], n)[ids]
    risk = v * np.exp(0.7 * frame["x0"] - 0.5 * frame["x1"] + 1)
    failure = np.where(
        rng.random(n) < cure, np.inf, (rng.exponential(size=n) / risk) ** (1 / shape)
    )
    censoring = rng.uniform(0.5, 12, n)
    time = np.minimum(failure, censoring)
    start = rng.uniform(0, 0.1, n)
    frame = frame.assign(
        time=time,
        event=1 * (failure <= censoring),
        start=start * (start < time) * (frame["start"] > 0),
    )
    return frame.assign(id=ids) if size > 1 else frame
