"""Time one Python solver on one job, in a process and perhaps an environment of its own.

Usage: python solvers.py FOLDER. It reads job.json and data.bin there, and writes seconds.txt and
params.bin. solvers.R does the same for R. Each solver returns a row for each alpha: the alpha, then
any intercept, the log hazard ratios and any shape.
"""

import contextlib
import ctypes
import json
import sys
import time as clock
import warnings
from pathlib import Path

import numpy as np

MODELS = {"weibull": "Weibull", "gompertz": "Gompertz", "cox": "CoxPH"}


_frames = {}


def frame_of(x, time, event):
    """Give a frame and a formula. `main` calls this first, so that no solver's time includes it."""
    import pandas as pd

    if x.shape not in _frames:
        names = [f"x{j}" for j in range(x.shape[1])]
        frame = pd.DataFrame(x, columns=names).assign(time=time, event=event.astype(int))
        _frames[x.shape] = frame, "Surv(time, event) ~ " + " + ".join(names)
    return _frames[x.shape]


def from_accelerated(coefficients, scale):
    return np.r_[0.0, -np.asarray(coefficients) / scale, -np.log(scale)]


def parasurv(job, x, time, event):
    import parasurv as ps

    ps.set_num_threads(job["threads"])
    cls = getattr(ps, MODELS.get(job["loss"], "AdditiveHazards"))
    options = {"ties": "breslow"} if job["loss"] == "cox" and job["alphas"] else {}
    model = cls(ps.Surv(time, event), x, **options)
    if job["alphas"] is None:
        return np.r_[0.0, model.fit().params]  # The fit includes the covariance.
    path = model.fit_path(alpha_min_ratio=job["alphas"][-1] / job["alphas"][0])
    return np.c_[path.alphas, path.params]


def parasurv_cv(job, x, time, event):
    import parasurv as ps

    return getattr(ps, MODELS[job["loss"]])(ps.Surv(time, event), x).fit_cv().best.params


def parasurv_lung(job, x, time, event):
    import parasurv as ps

    if "lung" not in _frames:
        _frames["lung"] = ps.datasets.load("lung")
    formula = "Surv(time, status) ~ age + sex + ph.ecog"
    return getattr(ps, MODELS[job["loss"]]).from_formula(formula, _frames["lung"]).fit().params


def adelie(job, x, time, event):
    import adelie as ad

    is_cox, alphas = job["loss"] == "cox", np.array(job["alphas"])
    glm = (
        ad.glm.cox(0 * time, time, event, tie_method="breslow") if is_cox else ad.glm.poisson(event)
    )
    state = ad.grpnet(
        x,
        glm,
        offsets=None if is_cox else np.log(time),
        lmda_path=alphas,
        intercept=not is_cox,
        early_exit=False,
        progress_bar=False,
        n_threads=job["threads"],
        max_iters=10**8,
        **({"tol": job["tol"], "irls_tol": job["tol"]} if job["tol"] else {}),
    )
    beta = state.betas.toarray()
    return np.c_[state.lmdas, beta] if is_cox else np.c_[state.lmdas, state.intercepts, beta]


def coxnet(job, x, time, event):
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    options = {"tol": job["tol"], "max_iter": 10**8} if job["tol"] else {}
    fit = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=job["alphas"], **options)
    fit.fit(x, Surv.from_arrays(event > 0, time))
    return np.c_[fit.alphas_, fit.coef_.T]


def skglm(job, x, time, event):
    from skglm.datafits import Cox
    from skglm.penalties import L1
    from skglm.solvers import ProxNewton

    solver = ProxNewton(fit_intercept=False, max_iter=200, tol=job["tol"] or 1e-4)
    y, beta, rows = np.c_[time, event], np.zeros(x.shape[1]), []
    for alpha in job["alphas"]:
        beta = solver.solve(x, y, Cox(), L1(alpha), beta, x @ beta)[0]
        rows.append(np.r_[alpha, beta])
    return np.array(rows)


def lifelines(job, x, time, event):
    from lifelines import CoxPHFitter, WeibullAFTFitter

    frame, _ = frame_of(x, time, event)
    if job["loss"] == "cox":
        return np.r_[0.0, CoxPHFitter().fit(frame, "time", "event").params_]
    params = WeibullAFTFitter().fit(frame, "time", "event").params_
    coefficients = params["lambda_"][["Intercept", *frame.columns[:-2]]]
    return from_accelerated(coefficients, np.exp(-params["rho_", "Intercept"]))


def surpyval(job, x, time, event):
    from surpyval import CoxPH, WeibullPH

    if job["loss"] == "cox":
        return np.r_[0.0, CoxPH.fit(x=time, Z=x, c=1 - event).params]
    scale, shape, *beta = WeibullPH.fit(x=time, Z=x, c=1 - event).params
    return np.r_[0.0, -shape * np.log(scale), beta, np.log(shape)]


def rust_survival(job, x, time, event):
    import survival

    frame, formula = frame_of(x, time, event)
    if job["loss"] == "cox":
        return np.r_[0.0, survival.coef(survival.coxph(formula, frame))]
    fit = survival.survreg(formula, frame)
    return from_accelerated(survival.coef(fit), fit.scale[0])


L1_SHARES = [0.2, 0.4, 0.6, 0.8, 1.0]


def parasurv_study(job, x, time, event):
    import parasurv as ps

    frame, formula = frame_of(x, time, event)
    cv = {"L1_wt": L1_SHARES, "n_alphas": 50, "alpha_min_ratio": 1e-3, "scoring": "concordance"}
    models = [ps.Exponential, ps.Weibull, ps.Gompertz]
    return ps.compare(models, formula, frame, cv=cv | {"progress": False}).best.params


def paranet(job, x, time, event):
    """Fit the same 7,500 models, 150 to a call as paranet prefers. Scoring is left out."""
    from paranet.models import parametric

    families = ["exponential", "weibull", "gompertz"]
    for fold in range(10):
        train = np.arange(len(time)) % 10 != fold
        data = x[train], time[train], event[train]
        for share in L1_SHARES:
            top, threshold = parametric(families, *data).find_lambda_max(rho=share)
            gamma = np.hstack([np.outer(own, np.geomspace(1, 1e-3, 50)) for own in top.T])
            model = parametric(list(np.repeat(families, 50)), *data)
            model.fit(gamma=gamma, rho=share, beta_thresh=threshold, grad_tol=np.inf, n_perm=0)
    return []


def peak_megabytes(reset=False):
    """Read this process's peak memory, on Linux. `reset` first lowers it to the present use."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    if reset:
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def main(folder):
    warnings.simplefilter("ignore")
    job = json.loads((folder / "job.json").read_text())
    table = np.fromfile(folder / "data.bin").reshape(-1, job["n"])
    x, time, event = table[2:].T, table[0], table[1]
    solver = globals()[job["solver"]]
    if job["warm_up"]:  # Imports and compilation are not what is being timed.
        short = job | {"alphas": job["alphas"] and job["alphas"][:30:3]}
        solver(short, np.asfortranarray(x[:300, :12]), time[:300].copy(), event[:300].copy())
    if solver is parasurv:  # Only large data loads the kernels for large data.
        solver(job, x, time, event)
    if solver in (lifelines, rust_survival, parasurv_study):
        frame_of(x, time, event)
    before, seconds = peak_megabytes(reset=True), []
    (folder / "started").touch()
    while sum(seconds) < (2 if len(seconds) < 5 else 0.5) or len(seconds) < job["least"]:
        start = clock.perf_counter()
        answer = solver(job, x, time, event)
        seconds.append(clock.perf_counter() - start)
        if len(seconds) == 1:
            megabytes = peak_megabytes() - before
            np.asarray(answer, float).tofile(folder / "params.bin")
        (folder / "seconds.txt").write_text(f"{np.median(seconds)} {megabytes}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
