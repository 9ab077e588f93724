"""Ask a stored object what it knows, as plain numbers and text.

`data/release_0_1/write.py` recorded the answers of the first release with these questions.
"""

import numpy as np

TIMES = [30.0, 120.0]


def numbers(values):
    return np.asarray(values, float).ravel().tolist()


def of_parameters(result, rows, options):
    """Question anything that has parameters and predicts."""

    def predict(which, **arguments):
        return numbers(result.predict(rows, which, **arguments, **options))

    return {
        "names": list(result.params.index),
        "params": numbers(result.params),
        "linear": predict("linear"),
        "survival": predict("survival", times=TIMES),
        "conditional": predict("cdf", times=TIMES, given=20),
        "median": predict("median"),
        "cohort": predict("rmst", times=TIMES, average=True),
    }


def of_fit(result, rows, options, has_rows):
    found = of_parameters(result, rows, options)
    found["facts"] = numbers([result.llf, result.nobs, result.n_events, result.concordance])
    found["title"] = [result.summary().title]
    if has_rows:
        found["training"] = numbers(result.predict()[:5])
    if has_rows and result.model.endog.upper is None:
        found["martingale"] = numbers(result.resid_martingale[:5])
    return found


def of_unpenalised(result, rows, options, has_rows):
    found = of_fit(result, rows, options, has_rows)
    found["cov"] = numbers(result.cov_params())
    found["terms"] = numbers(result.wald_test_terms().table["statistic"])
    if type(result.model).__name__ != "AdditiveHazards":
        band = result.get_prediction(rows, "survival", times=TIMES, **options)
        found["band"] = numbers(band.summary_frame())
    return found


def of_penalised(result, rows, options, has_rows):
    found = of_fit(result, rows, options, has_rows)
    found |= {"selected": result.selected, "alpha": numbers(result.alpha)}
    if has_rows:
        found["refit"] = numbers(result.refit().params)
    return found


def of_path(path, rows, options, has_rows):
    found = of_parameters(path[-1], rows, options) | {"llf": numbers(path.llf)}
    found |= {"alphas": numbers(path.alphas), "path": numbers(path.params)}
    found["bic"] = numbers(path.select("bic").alpha)
    if has_rows:
        found["solved at"] = numbers(path.at(0.7 * path.alphas[0]).params)
    return found


def of_cv(cv, rows, options, has_rows):
    return of_penalised(cv.best, rows, options, has_rows) | {"scores": numbers(cv.scores)}


def of_comparison(fits, rows, options, has_rows):
    return {
        "names": list(fits.results),
        "table": numbers(fits.table),
        "survival": numbers(fits.predict(rows, "survival", times=TIMES)),
        "best": numbers(fits.best.params),
    }


def of_estimator(estimator, rows, options, has_rows):
    features = rows[["karno", "age"]]
    curves = estimator.predict_survival_function(features)
    return {
        "risk": numbers(estimator.predict(features)),
        "survival": numbers([curve(TIMES) for curve in curves]),
    }


QUESTIONS = {
    "fit": of_unpenalised,
    "refit": of_unpenalised,
    "penalised": of_penalised,
    "path": of_path,
    "cv": of_cv,
    "comparison": of_comparison,
    "estimator": of_estimator,
    "chosen": lambda chosen, rows, options, _: of_parameters(chosen, rows, options),
    "model": lambda model, *rest: of_unpenalised(model.fit(), *rest),
    "intervals": lambda found, *_: {"frame": numbers(found.summary_frame(0.1))},
    "margins": lambda found, *_: {"frame": numbers(found.summary_frame(0.1))},
    "distribution": lambda law, *_: {"sf": numbers(law.sf(60.0)), "ppf": numbers(law.ppf(0.3))},
    "curves": lambda curves, *_: {"sf": numbers([curve(TIMES) for curve in curves])},
    "summary": lambda summary, *_: {"text": summary.as_text().splitlines()},
    "response": lambda surv, *_: {"stop": numbers(surv.stop), "event": numbers(surv.event)},
    "penalty": lambda penalty, *_: {"repr": [repr(penalty)]},
}


def answers(name, value, data):
    """Question the object of a file called `case.kind.suffix`, about the first rows of the data."""
    case, kind, suffix = name.split(".")
    rows, options = data.head(4), {}
    if case.endswith("arrays"):
        options = {"offset": rows["o"]}
        if case.startswith(("CoxPH", "AdditiveHazards")):
            options["strata"] = rows["trt"]
    return QUESTIONS[kind](value, rows, options, suffix == "pickle")


def of_incidences(result, rows, options, has_rows):
    found = {"params": numbers(result.params), "title": [result.summary().title]}
    return found | {"cif": numbers(result.predict(rows, "cif", times=TIMES, **options))}


def of_risks(result, rows, options, has_rows):
    band = result.get_prediction(rows, cause=1, times=TIMES, given=10).summary_frame()
    found = {"band": numbers(band), "cov": numbers(result.cov_params())}
    return found | of_incidences(result, rows, {"cause": 2}, has_rows)


def of_curve(curve, *_):
    return {"table": numbers(curve.table), "frame": numbers(curve.summary_frame(TIMES))}


def of_later_fit(result, rows, options, has_rows):
    found = of_parameters(result, rows, options) | {"frame": numbers(result.summary_frame())}
    for which in ("survival", "rmst"):
        band = result.get_prediction(rows, which, times=TIMES, given=10)
        found[f"{which} band"] = numbers(band.summary_frame())
    return found


LATER_QUESTIONS = QUESTIONS | {
    "fit": of_later_fit,
    "model": lambda model, *_: {"names": model.exog_names, "stop": numbers(model.endog.stop)},
    "margins": lambda found, *_: {"text": found.summary().as_text().splitlines()},
    "table": lambda table, *_: {"text": table.as_text().splitlines()},
    "debiased": lambda fit, *_: {"frame": numbers(fit.summary_frame())},
    "subhazard": of_incidences,
    "risks": of_risks,
    "risks_model": lambda model, *rest: of_risks(model.fit(), *rest),
    "risks_penalised": lambda fit, rows, _, has: of_incidences(fit, rows, {"cause": 1}, has),
    "risks_cv": lambda cv, rows, _, has: of_incidences(cv.best, rows, {"cause": 1}, has),
    "curve": of_curve,
    "curve_model": lambda model, *_: of_curve(model.fit()),
}


def later_answers(name, value, data):
    """Do `answers` with the questions that `data/release_0_2/write.py` asked."""
    _, kind, suffix = name.split(".")
    return LATER_QUESTIONS[kind](value, data.head(4), {}, suffix == "pickle")
