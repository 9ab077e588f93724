"""With id=, cutting rows changes nothing. Every public name of a result must be tried here."""

import inspect
import pickle
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from histories import followed, recut
from numpy.testing import assert_allclose
from support import MODELS

import parasurv as ps

STILL, MOVING = followed(150), followed(150, changing=True)
STOCK = followed(220, changing=True, late=True)
REPEATED = followed(90, changing=True, repeated=True)
GROUPED = followed(200, changing=True, width=0.25)
Y, TERMS = "Surv(start, stop, event) ~ ", "x + z + ns(age, 2)"
CAUSES = "Surv(start, stop, cause, censored=0) ~ x + z"
PERIODS = "Surv(start, stop, event, type='grouped', width=0.25) ~ x + z"
NEW = STILL.head(3).assign(_t=0.7)

CASES = {
    **{cls.__name__: (cls, Y + TERMS, MOVING, {}) for cls in MODELS},
    "Cox, weights and strata": (ps.CoxPH, Y + "x + z + strata(g)", STILL, {"weights": "w"}),
    "Cox, repeated events": (ps.CoxPH, Y + "x + z + cluster(firm)", REPEATED, {}),
    "Cox, own frailty": (ps.CoxPH, Y + "x + z", REPEATED, {"frailty": "gamma"}),
    "Cox, smooth time": (ps.CoxPH, Y + "x + z + x:log(_t)", STOCK, {}),
    "additive, entry": (ps.AdditiveHazards, Y + "x + z", STOCK, {"weights": "w"}),
    "steps of time": (ps.Weibull, Y + "x + z + I(x * (_t > 0.6))", STILL, {}),
    "frailty": (ps.Weibull, Y + "x + z", STOCK, {"frailty": "gamma", "weights": "w"}),
    "mass points": (ps.Exponential, Y + "x + z", REPEATED, {"frailty": ps.MassPoints(2)}),
    "cure": (ps.Weibull, Y + "x + z", STOCK, {"cure": "z", "ancillary": "age"}),
    "shared": (ps.Weibull, Y + "x + z + frailty(firm)", REPEATED, {}),
    "grouped": (ps.Weibull, PERIODS + " + offset(age / 100)", GROUPED, {"frailty": "gamma"}),
    "periods": (ps.PiecewiseExponential, PERIODS + " + x:_t", GROUPED, {"breaks": "periods"}),
    "sparse": (ps.Gompertz, Y + "x + z + g", MOVING, {"sparse": True}),
    "FineGray": (ps.FineGray, CAUSES + " + x:_t", STILL, {"cause": 1}),
    "competing": (ps.CompetingRisks, CAUSES, MOVING, {"model": {1: ps.CoxPH, 2: ps.Weibull}}),
}
# Their plots take the same way as Weibull's.
LIKE_WEIBULL = {cls.__name__ for cls in MODELS} - {"Weibull", "CoxPH", "AdditiveHazards"}


def numbers(value):
    """Give all the numbers of an answer, a table or a figure."""
    if isinstance(value, plt.Axes):
        parts = [line.get_xydata() for line in value.lines]
        parts += [path.vertices for shape in value.collections for path in shape.get_paths()]
        plt.close(value.figure)
        return numbers(parts)
    if isinstance(value, list | tuple):
        return np.concatenate([[], *map(numbers, value)])
    if hasattr(value, "summary_frame"):
        value = value.summary_frame()
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    return np.ravel(np.asarray(value, float))


def risk(fit):
    return {"which": "cif", "cause": 1} if hasattr(fit, "causes") else {"which": "cdf"}


def cause(fit):
    return {"cause": 1} if hasattr(fit, "causes") else {}


def landmark(data):
    return {"given": 0.5} if data.groupby("id").start.min().any() else {}


def text(summary):
    lines = (line for line in summary.as_text().splitlines() if not line.startswith("Rows"))
    return [ord(letter) for letter in "".join(lines) if letter.isalpha()]


AS_ATTRIBUTES = """params bse tvalues pvalues llf llnull aic bic df_model df_resid n_subjects
n_events converged concordance concordance_se frailties normalized_cov_params"""
OF_RESULTS = {
    **{name: lambda fit, _, name=name: getattr(fit, name) for name in AS_ATTRIBUTES.split()},
    "cov_params": lambda fit, _: fit.cov_params(),
    "conf_int": lambda fit, _: fit.conf_int(),
    "summary_frame": lambda fit, _: fit.summary_frame(),
    "summary": lambda fit, _: text(fit.summary()),
    "f_test": lambda fit, _: fit.f_test(np.eye(len(fit.params))[0]).pvalue,
    "wald_test_terms": lambda fit, _: fit.wald_test_terms().table,
    "test_ph": lambda fit, _: [fit.test_ph(how) for how in ("km", "rank")],
    "resid_schoenfeld": lambda fit, _: fit.resid_schoenfeld,
    "contrast": lambda fit, _: fit.contrast(NEW.assign(age=50), NEW.assign(age=50, x=0)),
    "predict": lambda fit, data: [
        fit.predict(rows, times=[0.5, 1], average=True, **risk(fit)) for rows in (None, data)
    ],
    "get_prediction": lambda fit, _: [
        fit.get_prediction(rows, times=[0.5, 1], average=rows is None, **risk(fit))
        for rows in (None, NEW)
    ],
    "get_distribution": lambda fit, _: fit.get_distribution(NEW).ppf(0.2),
    "simulate": lambda fit, _: fit.simulate(NEW, rng=0)["time"],
    "get_margeff": lambda fit, _: fit.get_margeff(times=1, **risk(fit)),
    "effect": lambda fit, _: fit.effect("x", times=1, values=(0, 1), **risk(fit)),
    "evaluate": lambda fit, data: fit.evaluate(data, **landmark(data), **cause(fit)),
    "plot_calibration": lambda fit, data: fit.plot_calibration(
        data, 0.5, **landmark(data), **cause(fit)
    ),
    "plot_survival": lambda fit, _: fit.plot_survival(by={"x": [0, 1]}, times=[0.5, 1]),
    "plot_hazard": lambda fit, _: fit.plot_hazard(alpha=None),
    "plot_pdf": lambda fit, _: fit.plot_pdf(alpha=None, times=[0.5, 1]),
    "plot_cif": lambda fit, _: fit.plot_cif(alpha=None),
    "plot_fit": lambda fit, _: fit.plot_fit(),
    "plot_effect": lambda fit, _: fit.plot_effect("x"),
    "plot_coefficients": lambda fit, _: fit.plot_coefficients(),
    "plot_residuals": lambda fit, _: fit.plot_residuals(),
}
# These have a value for each row, are no numbers, or rest only on names that are tried.
EXEMPT = """nobs resid_martingale resid_deviance resid_coxsnell resid_dfbeta model causes cov_type
save load remove_data initialize use_t default_model_infos t_test wald_test t_test_pairwise
compare_lr_test k_constant scale"""
ROBUST = {"cov_type": "HC1"}
OF_MODELS = {
    "fit": lambda m: [(fit := m.fit(**ROBUST)).bse, fit.get_prediction(NEW, times=1, **risk(fit))],
    "fit_regularized": lambda m: [
        m.fit_regularized(0.03, penalty=penalty, tol=1e-9).params for penalty in (None, ps.Group())
    ],
    "alpha_max": lambda m: m.alpha_max(),
    "fit_path": lambda m: [(path := m.fit_path(n_alphas=4, tol=1e-9)).params, path.select().params],
    "fit_cv": lambda m: m.fit_cv(folds=3, alphas=[0.1, 0.02], tol=1e-9).best.params,
    "fit_univariate": lambda m: m.fit_univariate(),
    "fit_debiased": lambda m: m.fit_debiased("x"),
    "selection_frequencies": lambda m: m.selection_frequencies(0.08, draws=3),
    "loglike": lambda m: m.loglike(np.nan_to_num(m.fit().params, neginf=-3) * 0.9),
}


@cache
def pair(case):
    """Give the fits and the rows, as they were and cut at further times."""
    cls, formula, data, options = CASES[case]
    frames = data, recut(data, [0.25, 0.5, 1.0, 1.5] if "width" in formula else [0.1, 0.37, 0.9])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [(cls.from_formula(formula, d, id="id", **options).fit(), d) for d in frames]


def outcome(call, *args):
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", UserWarning)
        try:
            return numbers(call(*args))
        except ps.UnsupportedError:
            return np.zeros(0)


@pytest.mark.parametrize("case", CASES)
def test_cuts_change_no_answer_of_a_result(case):
    (whole, _), (cut, _) = both = pair(case)
    assert whole.converged
    assert cut.nobs > whole.nobs or case == "FineGray"
    for name in (name for name in OF_RESULTS if name in dir(whole)):
        if name.startswith("plot") and case in LIKE_WEIBULL:
            continue
        one, other = (outcome(OF_RESULTS[name], *side) for side in both)
        assert_allclose(other, one, 2e-5, 1e-7, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_cuts_change_no_answer_of_a_model(case):
    models = [fit.model for fit, _ in pair(case)]
    for name in (name for name in OF_MODELS if name in dir(models[0])):
        one, other = (outcome(OF_MODELS[name], model) for model in models)
        assert_allclose(other, one, 2e-5, 1e-7, err_msg=name)


@pytest.mark.parametrize("case", ["Weibull", "competing"])
def test_every_public_name_is_tried(case):
    fit = pair(case)[0][0]
    assert {name for name in dir(fit) if name[0] != "_"} - {*OF_RESULTS, *EXEMPT.split()} == set()
    methods = [name for name, _ in inspect.getmembers(type(fit.model), inspect.isfunction)]
    assert {name for name in methods if name.startswith("fit")} <= OF_MODELS.keys()


@pytest.mark.parametrize("case", ["CoxPH", "frailty", "Cox, smooth time", "steps of time"])
@pytest.mark.parametrize("scoring", ["deviance", "concordance", "brier", "auc"])
def test_cuts_change_no_score_of_a_fold(case, scoring):
    def scores(fit):
        return fit.model.fit_cv(folds=3, alphas=[0.1, 0.02], scoring=scoring, tol=1e-9).scores

    assert_allclose(*(outcome(scores, fit) for fit, _ in pair(case)), 2e-5)


def test_rows_residuals_add_up_to_their_subjects():
    for case in ("CoxPH", "AdditiveHazards", "frailty", "cure", "grouped", "steps of time"):
        for name in ("resid_martingale", "resid_dfbeta"):
            sums = [getattr(fit, name).groupby(data["id"]).sum() for fit, data in pair(case)]
            assert_allclose(*sums, 1e-4, 1e-7, err_msg=f"{case}: {name}")


def test_fits_to_rows_that_are_cut_otherwise_can_be_compared():
    (whole, data), (cut, _) = pair("Cox, weights and strata")
    small = ps.CoxPH.from_formula(Y + "x + strata(g)", data, id="id", weights="w").fit()
    assert_allclose(cut.compare_lr_test(small), whole.compare_lr_test(small))


def test_a_comparison_and_a_table_go_by_subject():
    from sklearn.model_selection import KFold

    tables = []
    for data in (MOVING, recut(MOVING, [0.3, 0.8])):
        found = ps.compare([ps.Weibull, ps.LogNormal], Y + "x + z", data, id="id")
        tuned = found.best.model.fit_cv(folds=KFold(3), alphas=[0.1, 0.02], tol=1e-9)
        tables.append(numbers([found.table.drop(columns="nobs"), tuned.scores]))
        assert ps.summary_table([found.best]).as_frame().loc["Subjects"].item() == "150"
    assert_allclose(*tables, 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_weight_of_two_is_a_second_subject(case):
    cls, formula, data, options = CASES[case]
    formula = formula.replace("ns(age, 2)", "age").replace(" + cluster(firm)", "")
    if cls in (ps.PiecewiseExponential, ps.RoystonParmar) and "breaks" not in options:
        options = {"breaks": [0.5]} if cls is ps.PiecewiseExponential else {"knots": [0.1, 0.6, 2]}
    if cls in (ps.CoxPH, ps.CompetingRisks):  # Efron's rule takes a copy for a tie, as in R.
        options = options | {"ties": "breslow"} if cls is ps.CoxPH else {"model": ps.Weibull}
    twice = data["firm"] % 2 == 1
    copies = data[twice].assign(id=lambda d: d["id"] + 1000, firm=lambda d: d["firm"] + 1000)
    frames = data.assign(w=1 + twice), pd.concat([data, copies], ignore_index=True).assign(w=1)
    found = []
    for frame in frames:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            model = cls.from_formula(formula, frame, id="id", **options | {"weights": "w"})
            fit = model.fit()
            mean = fit.predict(times=1, average=True, **risk(fit))
            found.append(numbers([fit.params, mean, model.fit_regularized(0.03, tol=1e-9).params]))
    assert_allclose(*found, 2e-5, 1e-7)


@pytest.mark.parametrize("case", CASES)
def test_files_and_pickles_keep_the_subjects_and_the_time(case, tmp_path):
    fit, data = pair(case)[1]
    fit.save(tmp_path / "fit")
    for other in (ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert other.n_subjects == fit.n_subjects == data["id"].nunique()
        answers = (outcome(OF_RESULTS["simulate"], one, data) for one in (fit, other))
        assert_allclose(*answers)
        limits = (one.get_prediction(NEW, times=[0.5, 1], **risk(fit)) for one in (fit, other))
        assert_allclose(*(numbers(pickle.loads(pickle.dumps(found))) for found in limits))
