"""How parasurv 0.1.0, on its lowest declared dependencies, wrote the files beside this one.

It is a record. Never run it on this folder again: python write.py FOLDER writes elsewhere.
"""

import io
import json
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from released import TIMES, answers
from support import ACCELERATED, MODELS, PARAMETRIC, read

import parasurv as ps
from parasurv.sklearn import SurvivalRegressor, SurvivalRegressorCV

RICH = (
    "Surv(time, status == 1) ~ bs(age, df=3) + standardize(karno) * C(prior) + I(diagtime > 5)"
    " + offset(o) + strata(trt) + cluster(id)"
)
PLAIN = "Surv(start, time, status) ~ celltype + karno + log(age) + cluster(id)"
SPELLINGS = {
    "bits": "Surv(time, (status == 1) & (time < 400)) ~ I(flags & 4 > 0) + I(~(age > 60))",
    "sums": "Surv(time, status) ~ I((age > 60) + (karno > 50)) + I((age > 65) | (prior == 10))",
    "loose": "Surv(time, (status == 1) & time < 365) ~ I(trt == 1 | (prior == 10)) + I(karno^2)",
    "splines": "Surv(time, status) ~ cr(age, df=3, constraints='center') + bs(karno, knots=[50])",
    "contrasts": "Surv(time, status) ~ C(celltype, Sum) + C(trt, Treatment(2)):center(karno)",
    "names": "Surv(time, status) ~ `lung.score` + Q('age') + np.sqrt(diagtime) + factor(prior)",
    "dot": "Surv(time, status) ~ . - id - start - lower - upper - o - w - flags - `lung.score`",
}
PENALTIES = [None, ps.Adaptive(), ps.SCAD(), ps.MCP(steps=2), ps.Group()]


def training_rows():
    data = read("veteran")[
        ["trt", "celltype", "time", "status", "karno", "diagtime", "age", "prior"]
    ]
    k = np.arange(len(data))
    data = data.assign(id=k // 3, w=1 + k % 3, o=(k % 5 - 2) / 1000, flags=k % 8)
    data["start"] = (k % 4 == 0) * (data["time"] // 3)
    data["lower"] = np.where(data["status"] == 1, data["time"] // 10 * 10, data["time"])
    data["upper"] = np.where(data["status"] == 1, data["lower"] + 10, np.nan)
    return data.assign(**{"lung.score": data["karno"] / 10})


def of_model(cls, penalty, data):
    name, rows = cls.__name__, data.head(4)
    rich = cls.from_formula(RICH, data, weights="w")
    fit = rich.fit()
    yield f"{name}.model", rich
    yield f"{name}.fit", fit
    yield f"{name}.summary", fit.summary()
    yield f"{name}.distribution", fit.get_distribution(rows, given=10)
    if cls is not ps.AdditiveHazards:
        yield f"{name}.intervals", fit.get_prediction(rows, "survival", times=TIMES)
        yield f"{name}-median.intervals", fit.get_prediction(rows, "median", average=True)
        yield f"{name}.margins", fit.get_margeff("survival", times=60)

    plain = cls.from_formula(PLAIN, data, weights="w")
    lasso = plain.fit_regularized(plain.alpha_max() / 3, 0.9, penalty_factor={"karno": 0})
    yield f"{name}.penalised", lasso
    yield f"{name}.refit", lasso.refit()
    with_strata = plain if cls in ACCELERATED else rich
    yield f"{name}.path", with_strata.fit_path(n_alphas=4, alpha_min_ratio=0.2, penalty=penalty)
    yield f"{name}.cv", plain.fit_cv([0.5, 1], folds=3, n_alphas=3, alpha_min_ratio=0.1)

    strata = {} if cls in PARAMETRIC else {"strata": data["trt"]}
    surv = ps.Surv(data["time"], data["status"])
    arrays = cls(surv, data[["karno", "age"]], weights=data["w"], offset=data["o"], **strata)
    yield f"{name}-arrays.fit", arrays.fit(cov_type="HC0")
    if cls in PARAMETRIC:
        formula = "Surv(lower, upper, type='interval2') ~ celltype + karno"
        yield f"{name}-intervals.fit", cls.from_formula(formula, data, sparse=True).fit()
        simple = cls.from_formula("Surv(time, status) ~ karno + age", data).fit()
        settings = {k: getattr(simple.model, k) for k in ("breaks", "knots") if hasattr(cls, k)}
        yield f"{name}.chosen", cls.from_params(simple.params, **settings)


def everything(data):
    for k, cls in enumerate(MODELS):
        yield from of_model(cls, PENALTIES[k % len(PENALTIES)], data)
    for name, formula in SPELLINGS.items():
        yield f"{name}.fit", ps.CoxPH.from_formula(formula, data, ties="breslow").fit()
    families = [ps.Weibull, (ps.RoystonParmar, {"df": 2}), ps.LogNormal]
    yield "families.comparison", ps.compare(families, PLAIN, data)
    yield "tuned.comparison", ps.compare(families, PLAIN, data, cv={"folds": 3, "n_alphas": 3})
    surv, features = ps.Surv(data["time"], data["status"]), data[["karno", "age"]]
    estimator = SurvivalRegressor("CoxPH", alpha=0.01, penalty=ps.SCAD()).fit(features, surv)
    yield "fixed.estimator", estimator
    yield "fixed.curves", estimator.predict_survival_function(features.head(3))
    tuned = SurvivalRegressorCV(ps.LogLogistic, folds=3, n_alphas=3)
    yield "tuned.estimator", tuned.fit(features, surv)
    yield "right.response", surv[:9]
    yield "interval.response", ps.Surv(data["lower"], data["upper"], type="interval2")[:9]
    for penalty in PENALTIES[1:]:
        yield f"{type(penalty).__name__}.penalty", penalty


def main(folder):
    assert ps.__version__ == "0.1.0"
    text = training_rows().to_csv(index=False)
    data, recorded = pd.read_csv(io.StringIO(text)), {}
    scratch = Path(tempfile.mkdtemp()) / "saved"
    with zipfile.ZipFile(folder / "results.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", text)
        for name, value in everything(data):
            archive.writestr(f"{name}.pickle", pickle.dumps(value))
            recorded[f"{name}.pickle"] = answers(f"{name}.pickle", value, data)
            if hasattr(value, "save"):
                value.save(scratch)
                archive.write(scratch, f"{name}.saved")
                recorded[f"{name}.saved"] = answers(f"{name}.saved", ps.load(scratch), data)
        archive.writestr("answers.json", json.dumps(recorded))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
