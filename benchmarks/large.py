"""Fit a large sparse design beside glmnet, and Parquet files on two small Dask workers.

python benchmarks/large.py sparse
python benchmarks/large.py dask 5 50     (millions of rows; 50 needs 17 GB of disk)
"""

import resource
import sys
import tempfile
import time as clock
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import warm  # noqa: F401
from harness import Bench
from problems import worst_violation

import parasurv as ps


def outcomes(eta, rng):
    failure = (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / 1.5)
    censoring = rng.exponential(2.3, len(eta))
    return np.minimum(failure, censoring), (failure <= censoring).astype(float)


def sparse(n=1_000_000, p=10_000, ratio=0.01):
    """Indicator columns with 0.1% nonzeros; a hundred of them have effects of ±0.5."""
    rng, count = np.random.default_rng(0), n // 1000
    rows = np.concatenate([np.sort(rng.choice(n, count, replace=False)) for _ in range(p)])
    x = scipy.sparse.csc_array(
        (np.ones(len(rows)), rows.astype(np.int32), np.arange(p + 1, dtype=np.int32) * count)
    )
    x.resize(n, p)
    time, event = outcomes(x[:, :100] @ (0.5 * (-1.0) ** np.arange(100)), rng)
    ps.Weibull(ps.Surv(time[:50_000], event[:50_000]), x[:50_000, :1000]).fit_path(n_alphas=5)
    start = clock.perf_counter()
    path = ps.Weibull(ps.Surv(time, event), x).fit_path(alpha_min_ratio=ratio)
    seconds, peak = clock.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"parasurv: {seconds:.1f} s, {peak / 2**20:.2f} GB for the whole process, df {path.df[-1]}"
    )

    # All columns have one spread, so dividing by it poses the standardised problem to glmnet too.
    sd = np.sqrt(count / n * (1 - count / n))
    scaled, params = x / sd, path.params.to_numpy() * np.r_[1, np.full(p, sd), 1]
    print(f"  KKT {worst_violation('weibull', scaled, time, event, params, path.alphas):.1e}")
    top = np.abs(scaled.T @ (time * event.sum() / time.sum() - event)).max() / n
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, (scaled, time, event), {}, 600)
        for run in bench.tightened("glmnet", "poisson", top * ratio ** np.linspace(0, 1, 100)):
            print(f"glmnet, {run.setting}: {run.seconds / seconds:.1f} times as long")


def write_partition(folder, number, rows=250_000):
    rng = np.random.default_rng(number)
    x = rng.standard_normal((20, rows)).T
    time, event = outcomes(x[:, :10] @ (0.5 * (-1.0) ** np.arange(10)), rng)
    frame = pd.DataFrame(x).add_prefix("x").assign(time=time, event=event.astype(bool))
    frame.to_parquet(Path(folder) / f"{number:04}.parquet", compression=None, use_dictionary=False)


def on_dask(millions):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(4 * millions):
            write_partition(folder, number)
        with (
            LocalCluster(n_workers=2, host="127.0.0.1", **options) as cluster,
            Client(cluster) as client,
        ):
            ps.Weibull.from_formula(
                "Surv(time, event) ~ .", dd.read_parquet(folder).partitions[:2]
            ).fit()
            trips, gather, workers = [], client.gather, set(client.nthreads())
            client.gather = lambda *args, **kwargs: trips.append(1) or gather(*args, **kwargs)
            start = clock.perf_counter()
            result = ps.Weibull.from_formula("Surv(time, event) ~ .", dd.read_parquet(folder)).fit()
            seconds = clock.perf_counter() - start
            print(
                f"{result.nobs:,} rows: {seconds:.0f} s, {len(trips)} round trips, "
                f"{len(workers - set(client.nthreads()))} workers lost, "
                f"converged {result.converged}, "
                f"x0 = {result.params['x0']:.4f}, shape = {np.exp(result.params['log(shape)']):.4f}"
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["sparse"]:
        sparse()
    elif sys.argv[1:2] == ["dask"]:
        for size in sys.argv[2:] or [5]:
            on_dask(int(size))
    else:
        sys.exit(__doc__)
