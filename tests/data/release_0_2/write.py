"""How parasurv 0.2.0 wrote the files beside this one.

It is a record. Never run it on this folder again: python write.py FOLDER writes elsewhere.
"""

import io
import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from released import TIMES, later_answers
from support import MODELS, read

import parasurv as ps
from parasurv.sklearn import SurvivalRegressor

PLAIN = "Surv(time, status) ~ karno + age"
SPELLS = "Surv(start, time, status) ~ karno + age"
CAUSES = "Surv(time, cause, censored=0) ~ karno + age"
MEANINGS = (
    "Surv(time, status) ~ scale(karno, center=FALSE) + I(age - mean(age, 0.2) > 0) + round(age / 7)"
    " + I(diagtime %in% seq(1, 9, 2, 3)) + I(np.float32(karno / 100) > 0.6) + cut(diagtime, 2)"
)
MIXED = {
    "gamma": (ps.Weibull, PLAIN, {"frailty": "gamma", "ancillary": "trt"}),
    "invgauss": (ps.Exponential, f"{PLAIN} + frailty(id)", {"frailty": "invgauss"}),
    "points": (ps.Exponential, PLAIN, {"frailty": ps.MassPoints(2)}),
    "cure": (ps.LogLogistic, "Surv(time, status & (time < 200)) ~ karno", {"cure": "trt"}),
    "frail": (ps.CoxPH, f"{PLAIN} + frailty(celltype)", {}),
    "periods": (
        ps.PiecewiseExponential,
        "Surv(month, status, type='grouped') ~ karno",
        {"breaks": "periods"},
    ),
    "meanings": (ps.CoxPH, MEANINGS, {}),
}


def training_rows():
    data = read("veteran")[["trt", "celltype", "time", "status", "karno", "diagtime", "age"]]
    k = np.arange(len(data))
    data = data.assign(id=k // 3, start=0.0, cause=data["status"] * (1 + k % 2))
    return data.assign(month=np.ceil(data["time"] / 30))


def of_fit(name, fit, rows):
    yield f"{name}.fit", fit
    yield f"{name}.distribution", fit.get_distribution(rows, given=10)
    yield f"{name}.intervals", fit.get_prediction(rows, "survival", times=TIMES)
    yield f"{name}-median.intervals", fit.get_prediction(rows, "median")
    yield f"{name}-cohort.intervals", fit.get_prediction(rows, "quantile", q=0.3, average=True)


def everything(data):
    rows = data.head(4)
    for cls in MODELS:
        fit = cls.from_formula(f"{PLAIN} + strata(trt) + cluster(id)", data).fit()
        yield from of_fit(cls.__name__, fit, rows)
    for name, (cls, formula, options) in MIXED.items():
        fit = (model := cls.from_formula(formula, data, **options)).fit()
        yield f"{name}.model", model
        yield from of_fit(name, fit, rows)
        if name in ("gamma", "frail"):
            yield f"{name}-known.distribution", fit.get_distribution(rows, frailty=2.0)
    histories = rows.assign(id=[1, 1, 2, 2], start=[0, 40, 0, 20], time=[40, 90, 20, 70])
    for cls in (ps.CoxPH, ps.Weibull):
        fit = cls.from_formula(SPELLS, data).fit()
        yield f"{cls.__name__}-history.intervals", fit.get_prediction(histories, "median", id="id")
    model = ps.CoxPH.from_formula(f"{PLAIN} + C(celltype)", data)
    fit = model.fit()
    yield "firth.fit", model.fit(firth=True)
    yield "cox.margins", fit.get_margeff("rmst", times=60, method="eydx")
    yield "cox.summary", fit.summary()
    yield "cox.table", ps.summary_table([fit, fit.get_margeff("survival", times=60)], ratios=True)
    yield "cox.debiased", model.fit_debiased("karno")
    yield "cox.penalised", model.fit_regularized(0.05)
    yield "cox.path", model.fit_path(n_alphas=3, penalty=ps.Group())
    yield "cox.cv", model.fit_cv(folds=2, n_alphas=3)
    yield "two.comparison", ps.compare([ps.Weibull, ps.LogNormal], PLAIN, data)
    yield (
        "gamma.chosen",
        ps.Weibull.from_params({"Intercept": -5, "age": 0.01}, shape=1.1, theta=0.5),
    )
    yield "three.penalty", ps.MassPoints(3)
    surv, features = ps.Surv(data["time"], data["status"]), data[["karno", "age"]]
    estimator = SurvivalRegressor(ps.Exponential, model_options={"frailty": ps.MassPoints(2)})
    yield "points.estimator", estimator.fit(features, surv)
    yield "points.curves", estimator.predict_survival_function(features.head(3))
    yield "causes.response", ps.Surv(data["time"], data["cause"], censored=0)[:9]
    yield "fine-gray.subhazard", ps.FineGray.from_formula(CAUSES, data, cause=1).fit()
    for name, classes in {"cox": ps.CoxPH, "both": {1: ps.CoxPH, 2: ps.Weibull}}.items():
        model = ps.CompetingRisks.from_formula(f"{CAUSES} + cluster(id)", data, model=classes)
        fit = model.fit()
        yield f"{name}.risks_model", model
        yield f"{name}.risks", fit
        yield f"{name}-cif.intervals", fit.get_prediction(rows, cause=2, times=TIMES)
        yield f"{name}-cif.margins", fit.get_margeff(cause=1, times=60)
        yield f"{name}.risks_penalised", model.fit_regularized(0.02)
        yield f"{name}.risks_cv", model.fit_cv(folds=2, n_alphas=3)
    for name, response in {"plain": "status", "causes": "cause"}.items():
        model = ps.KaplanMeier.from_formula(f"Surv(time, {response}) ~ trt", data)
        yield f"{name}.curve_model", model
        yield f"{name}.curve", model.fit()


def dask_steps(data):
    """Give what a pickled model of a Dask frame holds, without Dask's own objects."""
    formula = "Surv(time, status) ~ ns(age, 2) + celltype + strata(trt)"
    model = ps.Weibull.from_formula(formula, dd.from_pandas(data, 1), ancillary="karno")
    calls = [getattr(task, "func", None) for task in dict(model._spec.data.pieces[0].dask).values()]
    steps = {call.function.__name__: call for call in calls if hasattr(call, "function")}
    rows = steps["_build"](steps["_chunk"](data))
    return steps["_chunk"], steps["_build"], [rows.exog.sum(axis=0), rows.side.sum(), rows.strata]


def main(folder):
    assert ps.__version__ == "0.2.0"
    warnings.simplefilter("ignore")
    text = training_rows().to_csv(index=False)
    data, recorded = pd.read_csv(io.StringIO(text)), {}
    scratch = Path(tempfile.mkdtemp()) / "saved"
    with zipfile.ZipFile(folder / "results.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", text)
        archive.writestr("dask_steps", pickle.dumps(dask_steps(data)))
        for name, value in everything(data):
            archive.writestr(f"{name}.pickle", pickle.dumps(value))
            recorded[f"{name}.pickle"] = later_answers(f"{name}.pickle", value, data)
            if hasattr(value, "save"):
                value.save(scratch)
                archive.write(scratch, f"{name}.saved")
                recorded[f"{name}.saved"] = later_answers(f"{name}.saved", ps.load(scratch), data)
        archive.writestr("answers.json", json.dumps(recorded))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
