"""Time parasurv beside each installed peer, on the same data in one run.

    python benchmarks/speed.py [paths fits colon startup general small] [--python PEER=INTERPRETER]

docs/performance.md describes the jobs and how to install the peers.
"""

import argparse
import json
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import startup
import warm  # noqa: F401
from harness import Bench
from problems import bundled, genes, grid, simulate

SHAPES = [(100_000, 100, 0.001), (5_000, 1_000, 0.01), (500, 10_000, 0.05)]
VARIANTS = {
    "correlation 0.9": {"rho": 0.9},
    "binary columns": {"binary": True},
    "20 distinct times": {"tied": True},
    "90% censored": {"censored": 0.9},
}
COLUMNS = ["data", "job", "seconds", "peer", "peer seconds", "ratio", "at default"]
COLUMNS += ["passes", "MB", "KKT", "note"]


def best_of(function, count=5):
    """Give the shortest of a few timings."""
    seconds = []
    for _ in range(count):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


class Report:
    """Collects one row for each comparison."""

    def __init__(self, options):
        self.options, self.rows, self.runs = options, [], {}
        self.folder = tempfile.TemporaryDirectory()

    def bench(self, name, data):
        print(name, flush=True)
        pythons = dict(entry.split("=", 1) for entry in self.options.python)
        bench = Bench(tempfile.mkdtemp(dir=self.folder.name), data, pythons, self.options.timeout)
        self.runs[name] = bench.runs
        x = data[0]
        ones, narrow = np.ones(x.shape[1]), x if len(x) > x.shape[1] else x.T
        bench.name, bench.one_pass = name, best_of(lambda: x @ ones, 20)
        gram = best_of(lambda: narrow.T @ narrow)
        print(
            f"  one pass takes {1000 * bench.one_pass:.2f} ms, a Gram matrix {1000 * gram:.1f} ms"
        )
        return bench

    def add(self, bench, job, ours, peers, defaults=None):
        """Compare with the fastest of `peers`; with `defaults`, they are held to the target."""
        row = {"data": bench.name, "job": job, "seconds": ours.seconds}
        row |= {"passes": ours.seconds / bench.one_pass, "MB": ours.megabytes, "KKT": ours.kkt}
        timed = [run for run in peers if np.isfinite(run.least_seconds)]
        notes = [f"{run.solver} {run.status}" for run in peers if run not in timed]
        if not ours.is_accurate:
            notes.append(f"no ratio: parasurv {ours.status or 'missed the target'}")
        elif timed:
            peer = min(timed, key=lambda run: run.least_seconds)
            is_short = bool(peer.status) or (defaults is not None and not peer.is_accurate)
            row |= {"peer": peer.solver + "*" * is_short, "peer seconds": peer.least_seconds}
            row["ratio"] = peer.least_seconds / ours.seconds
            if defaults:
                row["at default"] = (
                    np.nanmin([run.least_seconds for run in defaults]) / ours.seconds
                )
        self.rows.append(row | {"note": "; ".join(notes)})

    def lasso_paths(self, name, data, ratio):
        bench = self.bench(name, data)
        for peer_loss, solvers, losses in (
            ("poisson", ("glmnet", "adelie"), ("weibull", "gompertz")),
            ("cox", ("glmnet", "adelie", "coxnet", "skglm"), ("cox",)),
        ):
            alphas = grid(peer_loss, *data, ratio)
            defaults, tight = zip(*(bench.tightened(s, peer_loss, alphas) for s in solvers))
            for loss in losses:
                ours = bench.run("parasurv", loss, alphas)
                self.add(bench, f"{loss} path", ours, tight, defaults)
        glmnet_cox, ours = defaults[0], bench.run("parasurv", "additive", alphas)
        self.add(bench, "additive path", ours, [glmnet_cox])

    def paths(self):
        for n, p, ratio in SHAPES:
            self.lasso_paths(f"{n:,} × {p:,}", simulate(n, p), ratio)

    def general(self):
        for name, options in VARIANTS.items():
            self.lasso_paths(f"5,000 × 200, {name}", simulate(5000, 200, **options), 0.01)
        self.lasso_paths("DLBCL genes", genes(), 0.05)

    def small(self):
        lung = self.bench("lung", bundled("lung", "Surv(time, status) ~ age + sex + ph.ecog"))
        rossi = self.bench("Rossi", bundled("rossi", "Surv(week, arrest) ~ ."))
        colon = self.bench("colon", bundled("colon", "Surv(time, event) ~ ."))
        for loss, peer_loss in (("weibull", "poisson"), ("cox", "cox")):
            ours, peer = (lung.run(solver, loss) for solver in ("parasurv_lung", "r_lung"))
            self.add(lung, f"{loss} fit", ours, [peer])
            alphas = grid(peer_loss, *rossi.data, 0.001)
            default, tight = rossi.tightened("glmnet", peer_loss, alphas)
            self.add(rossi, f"{loss} path", rossi.run("parasurv", loss, alphas), [tight], [default])
            ours, peer = colon.run("parasurv_cv", loss), colon.run("cv_glmnet", peer_loss)
            self.add(colon, f"{loss} fit_cv", ours, [peer])
        self.lasso_paths("500 × 20", simulate(500, 20), 0.001)

    def fits(self):
        bench = self.bench("1,000,000 × 20", simulate(1_000_000, 20))
        for loss in ("weibull", "cox"):
            ours = bench.run("parasurv", loss)
            for peers in (["r_survival"], ["rust_survival"], ["lifelines", "surpyval"]):
                self.add(bench, f"{loss} fit", ours, [bench.run(peer, loss) for peer in peers])

    def colon(self):
        bench = self.bench("colon study", bundled("colon", "Surv(time, event) ~ .", 743))
        ours, peer = (bench.run(s, "study", timeout=900) for s in ("parasurv_study", "paranet"))
        self.add(bench, "7,500 fits", ours, [peer])

    def startup(self):
        def add(data, job, ours, most):
            row = {"data": data, "job": job, "seconds": ours, "peer": "import statsmodels.api"}
            note = (
                f"{ours / peer:.1f} imports, {'within' if ours <= most * peer else 'OVER'} {most}"
            )
            self.rows.append(row | {"peer seconds": peer, "ratio": peer / ours, "note": note})

        peer = startup.cold_seconds("import statsmodels.api", 5)
        add("lung", "three calls, empty cache", startup.cold_seconds(startup.LUNG, 5), 2)
        with tempfile.TemporaryDirectory() as full:
            startup.process_seconds(startup.LUNG, full, "always")
            cached = np.median([startup.process_seconds(startup.LUNG, full) for _ in range(5)])
            add("lung", "three calls, cached", cached, 2)
            for job, wait in startup.tall_waits(full):
                add("100,000 × 20", f"first {job}, extra", wait, 5)
            waits = [own for own in startup.manual_waits(full) if own[1] <= 1000]
        print(f"{len(waits)} statements of the manual on up to 1,000 rows")
        for wait, _, page, code in sorted(waits, reverse=True)[:5]:
            add(page, f"{code[:40]}, extra", wait, 3)


def main():
    jobs = ["paths", "fits", "colon", "startup", "general", "small"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=jobs, help=f"any of {jobs}")
    parser.add_argument(
        "--python",
        action="append",
        default=[],
        metavar="PEER=INTERPRETER",
        help="run a peer, or with 'peers' all of them, in another environment",
    )
    parser.add_argument("--timeout", type=float, default=60, help="seconds for each solver")
    parser.add_argument("--json", type=Path, help="write every timing to this file")
    parser.add_argument("--chart", type=Path, help="draw the ratios into this image")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(jobs):
        parser.error(f"unknown jobs {sorted(unknown)}")
    report = Report(options)
    for job in options.jobs:
        getattr(report, job)()
    table = pd.DataFrame(report.rows).reindex(columns=COLUMNS)
    print(table.to_string(index=False, na_rep="", float_format="{:.3g}".format))
    print("at default: the ratio to the fastest peer at its own tolerance")
    print("passes: parasurv's time over that of one pass over the matrix")
    print("* did not finish the path within 1e-6 of optimality, so the ratio is a lower bound")
    if options.json:
        runs = {name: [asdict(run) for run in own] for name, own in report.runs.items()}
        options.json.write_text(json.dumps({"ratios": report.rows, "runs": runs}, indent=1))
    if options.chart:
        from chart import draw

        draw(table, options.chart)


if __name__ == "__main__":
    main()
