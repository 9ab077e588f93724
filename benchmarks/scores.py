"""Time the AUC on a million rows, beside scikit-survival's.

python benchmarks/scores.py
"""

import time

import numpy as np
import warm  # noqa: F401
from problems import simulate
from sksurv.metrics import cumulative_dynamic_auc
from sksurv.util import Surv

from parasurv import metrics

x, stop, event = simulate(1_000_000, 10)
event[stop.argmax()] = 1  # scikit-survival needs its censoring curve above 0 to the end.
outcomes, times = Surv.from_arrays(event == 1, stop), np.quantile(stop, np.linspace(0.1, 0.9, 10))
for name, risk in {"one score": x[:, 0], "a score for each time": x}.items():
    found = []
    for call in (
        lambda own: metrics.auc(outcomes, own, times),
        lambda own: metrics.auc(outcomes, own, times),
        lambda own: cumulative_dynamic_auc(outcomes, outcomes, own, times)[0],
    ):
        start = time.perf_counter()
        found.append((call(risk), time.perf_counter() - start))
    _, (ours, seconds), (theirs, peer) = found  # The first call compiles.
    gap = np.abs(ours - theirs).max()
    print(f"{name}: {seconds:.2f} s, scikit-survival {peer:.2f} s; they differ by {gap:.0e}")
