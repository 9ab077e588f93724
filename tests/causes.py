"""Data with competing risks, and R's answers for some."""

import json

import numpy as np
import pandas as pd
from support import DATA

import parasurv as ps

R = {k: np.array(v) for k, v in json.loads((DATA / "r_competing.json").read_text()).items()}
TIMES = [24, 120, 240]


def mgus():
    """The rows and columns that r_competing.R makes."""
    data = ps.datasets.load("mgus2").dropna(subset="mspike").reset_index(drop=True)
    return data.assign(
        year=np.ceil(data.months / 12),
        centre=data.index % 40,
        untied=data.months + (data.index + 1) / 2000,
    )


def drawn(n=150, seed=0, digits=None):
    """Causes 1, 2 and 3, of which the first has an infinite hazard at 0, and censoring 0."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    rates = np.exp([0 * x - 0.5, 0.6 * x, 0.4 * z - 0.5 * x - 0.3, 0 * x - 0.8])
    latent = (rng.exponential(size=(4, n)) / rates) ** np.array([[1], [1.5], [0.8], [1]])
    time = latent.min(axis=0)
    time = time if digits is None else np.ceil(time * 10**digits) / 10**digits
    return pd.DataFrame({"x": x, "z": z, "time": time, "cause": latent.argmin(axis=0)}).assign(
        start=time * rng.uniform(0, 0.5, n) * (rng.random(n) < 0.5),
        w=rng.integers(1, 4, n) / 2,
        o=rng.normal(0, 0.2, n),
        g=rng.choice(["a", "b"], n),
        id=rng.integers(0, n // 4, n),
    )
