"""Tune Weibull and Cox on each of SurvSet's data sets, beside scikit-survival's Coxnet.

Each set without time-varying covariates is split 70:30, stratified on events. Missing numbers take
the training median. All three tune a lasso over 50 alphas by concordance on the same five folds.
"""

import sys
import time as clock
import warnings

import numpy as np
import pandas as pd
import warm  # noqa: F401
from problems import survset
from sklearn.model_selection import StratifiedKFold, train_test_split
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv
from SurvSet.data import SurvLoader

import parasurv as ps


def prepare(name):
    frame = survset(name).dropna(subset=["time", "event"]).query("time >= 0")
    # Weibull has no density at 0, so those times become half the smallest positive one.
    time = frame["time"].clip(lower=frame["time"][frame["time"] > 0].min() / 2)
    x = pd.get_dummies(frame.drop(columns=["time", "event"]), drop_first=True).to_numpy(float)
    y = Surv.from_arrays(frame["event"] > 0, time)
    train, test = train_test_split(
        np.arange(len(y)), test_size=0.3, random_state=0, stratify=y["event"]
    )
    x = np.where(np.isnan(x), np.nan_to_num(np.nanmedian(x[train], axis=0)), x)
    return x[train], y[train], x[test], y[test]


def ours(cls):
    def tune(x, y, folds):
        best = (
            cls(y, x).fit_cv(folds=folds, n_alphas=50, scoring="concordance", progress=False).best
        )
        if not best.converged:
            raise RuntimeError("the chosen fit did not converge")
        return best.predict

    return tune


def coxnet(x, y, folds):
    center, scale = x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    x, ratio = (x - center) / scale, 1e-3 if len(x) > x.shape[1] else 0.05
    whole = CoxnetSurvivalAnalysis(l1_ratio=1.0, n_alphas=50, alpha_min_ratio=ratio).fit(x, y)
    scores = np.zeros(len(whole.alphas_))
    for train, test in folds.split(x, y["event"]):
        fit = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=whole.alphas_).fit(x[train], y[train])
        reached = np.minimum(np.arange(len(scores)), len(fit.alphas_) - 1)
        scores += np.array([ps.metrics.concordance(y[test], r) for r in (x[test] @ fit.coef_).T])[
            reached
        ]
    return lambda new: (new - center) / scale @ whole.coef_[:, scores.argmax()]


def main(names):
    warnings.simplefilter("ignore")
    methods = {"Weibull": ours(ps.Weibull), "CoxPH": ours(ps.CoxPH), "Coxnet": coxnet}
    folds, rows = StratifiedKFold(5, shuffle=True, random_state=0), []
    for name in names:
        x, y, x_test, y_test = prepare(name)
        for method, tune in methods.items():
            row, start = {"data": name, "method": method, "failure": ""}, clock.perf_counter()
            try:
                predict = tune(x, y, folds)
                row["seconds"] = clock.perf_counter() - start
                row["concordance"] = ps.metrics.concordance(y_test, np.asarray(predict(x_test)))
            except Exception as error:
                row["failure"] = f"{type(error).__name__}: {error}"
            print(*(f"{v:.3f}" if isinstance(v, float) else v for v in row.values()), flush=True)
            rows.append(row)
    table = pd.DataFrame(rows)
    shared = table[~table["data"].isin(table["data"][table["failure"] != ""])].groupby("method")
    summary = shared.agg({"seconds": ["sum", "median"], "concordance": ["mean", "count"]})
    print(summary.assign(failures=(table["failure"] != "").groupby(table["method"]).sum()).round(4))


if __name__ == "__main__":
    main(sys.argv[1:] or SurvLoader().df_ds.query("~is_td")["ds"])
