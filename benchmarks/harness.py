"""Run solvers in processes of their own, and tighten each until it is as accurate as the others."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import warm  # noqa: F401
from problems import worst_violation

HERE = Path(__file__).parent
TARGET = 1e-6
# Each solver's default tolerance, and the power of the violation that the tolerance bounds.
TOLERANCES = {"glmnet": (1e-7, 2), "adelie": (1e-7, 2), "coxnet": (1e-7, 2), "skglm": (1e-4, 1)}
# Their answers are no solutions on the data that the harness holds.
UNCHECKED = ("parasurv_study", "paranet", "parasurv_cv", "cv_glmnet", "parasurv_lung", "r_lung")


@dataclass(eq=False)
class Run:
    """One timing. `status` is empty, or says why there is none or what it lacks."""

    solver: str
    loss: str
    setting: str
    seconds: float = np.nan
    megabytes: float = np.nan
    kkt: float = np.nan
    status: str = ""
    least_seconds: float = np.nan
    """The time, or the limit that it ran into."""

    @property
    def is_accurate(self):
        """Whether it finished, within the target wherever that was checked."""
        return not self.status and not self.kkt > 1.05 * TARGET  # To the printed digits.

    def __str__(self):
        figures = f"{self.seconds:8.4f} s {self.megabytes:6.0f} MB  KKT {self.kkt:7.1e}"
        figures = "" if np.isnan(self.seconds) else figures.removesuffix("  KKT     nan")
        return f"  {self.solver:15}{self.loss:9}{self.setting:22}{figures}  {self.status}"


def _explain(output):
    if "No module named" in output or "no package called" in output:
        return "missing"
    return "failed: " + (output.strip().splitlines() or ["killed"])[-1][:80]


class Bench:
    """One data set, written to `folder` for the solvers to read."""

    def __init__(self, folder, data, pythons, timeout):
        self.folder, self.data, self.pythons, self.timeout = Path(folder), data, pythons, timeout
        self.runs, (x, *outcome) = [], data
        self.shape = {"n": x.shape[0], "p": x.shape[1]}
        parts = [*outcome, x.T]
        if hasattr(x, "nnz"):
            self.shape["nnz"], parts = x.nnz, [*outcome, x.indptr, x.indices, x.data]
        with open(self.folder / "data.bin", "wb") as file:
            for part in parts:
                np.ascontiguousarray(part, float).tofile(file)

    def run(self, solver, loss, alphas=None, tol=None, threads=2, timeout=None):
        """Time one solver, and check its answer's optimality."""
        is_r = solver in ("glmnet", "cv_glmnet", "r_survival", "r_lung")
        setting = (f"tol {tol:.0e}" if tol else "default") + ", 1 thread" * (threads == 1)
        job = self.shape | {"solver": solver, "loss": loss, "tol": tol, "threads": threads}
        job |= {"alphas": None if alphas is None else list(alphas), "warm_up": solver != "paranet"}
        job["least"] = 5 if solver.startswith("parasurv") else 1
        (self.folder / "job.json").write_text(json.dumps(job))
        python = self.pythons.get(solver, self.pythons.get("peers", sys.executable))
        python = sys.executable if solver.startswith("parasurv") else python
        command = ["Rscript", HERE / "solvers.R"] if is_r else [python, HERE / "solvers.py"]
        run = Run(solver, loss, setting)
        self._execute(run, [*command, self.folder], timeout or self.timeout)
        if solver not in UNCHECKED and not run.status:
            self._check(run, 1 if alphas is None else len(alphas))
        print(run, flush=True)
        self.runs.append(run)
        return run

    def _execute(self, run, command, timeout):
        started, timing = self.folder / "started", self.folder / "seconds.txt"
        started.unlink(missing_ok=True)
        timing.unlink(missing_ok=True)
        try:
            with tempfile.TemporaryFile("w+") as log:
                process = subprocess.Popen(command, stdout=log, stderr=log)
                # Imports, loading and the warm-up do not count towards the limit.
                while process.poll() is None and not started.exists():
                    time.sleep(0.05)
                if process.wait(timeout):
                    log.seek(0)
                    run.status = _explain(log.read())
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            if not timing.exists():  # Otherwise only a repeat was cut short.
                run.status, run.least_seconds = f"timed out at {timeout:g} s", timeout
        except FileNotFoundError:
            run.status = "missing"
        if not run.status:
            run.seconds, run.megabytes = np.loadtxt(timing)
            run.least_seconds = run.seconds

    def _check(self, run, count):
        width = 1 + self.shape["p"] + {"poisson": 1, "weibull": 2, "gompertz": 2}.get(run.loss, 0)
        table = np.fromfile(self.folder / "params.bin").reshape(-1, width)
        run.kkt = worst_violation(run.loss, *self.data, table[:, 1:], table[:, 0])
        if len(table) < count:
            run.status = f"stopped after {len(table)} alphas"

    def tightened(self, solver, loss, alphas):
        """Give the run at the default setting, and the first that is within the target.

        If none is, the second is the tightest that did not fail, and its time is a lower bound.
        """
        default, threads = self._on_best_threads(solver, loss, alphas, None)
        run, (tol, power) = default, TOLERANCES[solver]
        for _ in range(3):
            if not run.kkt > TARGET or tol <= 1e-20:
                break
            tol = max(tol * max(0.6 * TARGET / run.kkt, 1e-4) ** power, 1e-20)
            tighter, threads = self._on_best_threads(solver, loss, alphas, tol)
            if np.isnan(tighter.least_seconds):
                break
            last, run = run, tighter
            if run.kkt > 0.9 * last.kkt:
                break
        if run is not default and run.kkt < TARGET / 3:  # Needless accuracy would flatter us.
            looser = self.run(solver, loss, alphas, tol * (TARGET / run.kkt / 2) ** power, threads)
            if looser.kkt <= TARGET and looser.seconds < run.seconds:
                run = looser
        return default, run

    def _on_best_threads(self, solver, loss, alphas, tol):
        """Give the faster run and its thread count. Only adelie has a count to set."""
        both = self.run(solver, loss, alphas, tol)
        if solver != "adelie" or both.status == "missing":
            return both, 2
        single = self.run(solver, loss, alphas, tol, threads=1)
        return (single, 1) if single.least_seconds < both.least_seconds else (both, 2)
