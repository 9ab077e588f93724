"""The public names and signatures, and that those of each release keep working.

`python tests/test_interface.py > tests/data/interface.txt` records an addition.
"""

import functools
import inspect
import pkgutil
import re
import subprocess
import sys

import pandas as pd
import pytest
from support import DATA, MODELS, simulated

import parasurv as ps
import parasurv.sklearn


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    )


def public_names(value):
    return [name for name in dir(value) if not name.startswith("_")]


def is_method(value, name):
    found = inspect.getattr_static(value, name)
    return inspect.isfunction(found) or isinstance(found, classmethod | staticmethod)


def members(label, value):
    """List an object's public names, without those that only a base class of others defines."""
    own = [cls for cls in type(value).__mro__ if cls.__module__.startswith("parasurv")]
    for name in public_names(value):
        if name.endswith("_request"):  # scikit-learn writes these into every subclass.
            continue
        if name in vars(value) or any(name in vars(cls) for cls in own):
            arguments = signature(getattr(value, name)) if is_method(value, name) else ""
            yield f"{label}.{name}{arguments}"


@functools.cache
def results():
    data, formula = simulated(80), "Surv(time, event) ~ x0"
    model = ps.Weibull.from_formula(formula, data)
    fit = model.fit()
    causes = data.assign(event=data.event * (1 + data.index % 2))
    competing = ps.CompetingRisks.from_formula(formula, causes)
    return {
        "Weibull": model,
        "CoxPH": ps.CoxPH.from_formula(formula, data),
        "FineGray": ps.FineGray.from_formula(formula, causes, cause=1),
        "CompetingRisks": competing,
        "CompetingRisks_fit()": competing.fit(),
        "CompetingRisks_fit_regularized()": competing.fit_regularized(0.1),
        "CompetingRisks_fit_cv()": competing.fit_cv(folds=2, n_alphas=3),
        "Surv": model.endog,
        "KaplanMeier": ps.KaplanMeier(model.endog),
        "KaplanMeier_fit()": ps.KaplanMeier(model.endog).fit(),
        "fit()": fit,
        "fit_regularized()": model.fit_regularized(0.1),
        "fit_path()": model.fit_path(n_alphas=3),
        "fit_cv()": model.fit_cv(folds=2, n_alphas=3),
        "compare()": ps.compare([ps.Weibull], formula, data),
        "from_params()": ps.Exponential.from_params({"Intercept": 0.0}),
        "get_prediction()": fit.get_prediction(),
        "get_distribution()": fit.get_distribution(),
        "get_margeff()": fit.get_margeff(),
        "summary()": fit.summary(),
        "SurvivalRegressor": ps.sklearn.SurvivalRegressor().fit(model.exog, model.endog),
        "SurvivalRegressorCV": ps.sklearn.SurvivalRegressorCV(folds=2, n_alphas=3).fit(
            model.exog, model.endog
        ),
    }


def interface():
    for module in (ps, ps.datasets, ps.episodes, ps.metrics, parasurv.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(value) if callable(value) else ''}"
    for label, value in results().items():
        yield from members(label, value)
    shared = set(dir(ps.Weibull))
    for cls in MODELS:
        yield from (f"{cls.__name__}.{name}" for name in public_names(cls) if name not in shared)


def test_interface_is_as_recorded():
    assert list(interface()) == (DATA / "interface.txt").read_text().splitlines()


def released(name):
    paths = sorted(DATA.glob(f"release_*/{name}"))
    return list(dict.fromkeys(line for path in paths for line in path.read_text().splitlines()))


def resolve(path):
    label, _, name = path.partition(".")
    if label == "parasurv":
        return pkgutil.resolve_name(path)
    owner = results()[label] if label in results() else getattr(ps, label)
    return getattr(owner, name) if is_method(owner, name) else inspect.getattr_static(owner, name)


@pytest.mark.parametrize("line", released("interface.txt"), ids=lambda line: line[:40])
def test_a_released_call_is_still_accepted(line):
    path, arguments = re.fullmatch(r"(\w+(?:\(\))?[\w.]+)(?:\((.*)\))?", line).groups()
    found = resolve(path)
    if arguments is None or arguments == "*args, **options":  # Not a call, or one that refused.
        return
    now = inspect.signature(found).parameters
    arguments = re.sub(r"<class '[\w.]+\.(\w+)'>", r"ps.\1", arguments)
    then = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    for place, (name, old) in enumerate(then.items()):
        if old.kind is old.VAR_KEYWORD:
            assert any(new.kind is old.VAR_KEYWORD for new in now.values())
            continue
        assert old.default is old.empty or now[name].default == old.default
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now)[place], now[name].kind) == (name, old.kind)
    required = {k for k, new in now.items() if new.default is new.empty and new.kind < 4}
    assert required <= then.keys()


@pytest.mark.parametrize("line", released("class_paths.txt"))
def test_a_documented_class_path_still_imports(line):
    path, *label = line.split()
    module, _, name = path.rpartition(".")
    scope = {}
    exec(f"from {module} import {name}; import {module}", scope)
    assert scope[name] is eval(path, scope)
    assert scope[name].__name__ == name
    assert not label or type(results()[label[0]]) is scope[name]


def test_everything_has_a_short_repr_of_its_own():
    for label, value in results().items():
        assert "object at" not in repr(value)
        assert len(repr(value)) < 400 or label == "summary()"


def test_a_count_of_one_is_singular():
    assert repr(results()["CoxPH"]).endswith(" 1 covariate>")
    assert repr(results()["CoxPH"].fit()).startswith("<CoxPH fit: 1 parameter, 80 rows")


def test_results_show_as_tables_in_a_notebook():
    for label, value in results().items():
        if label.endswith("()") and label != "get_distribution()":
            assert "<table" in value._repr_html_(), label


def test_penalties_show_their_options_on_one_line():
    assert repr(ps.SCAD()) == "SCAD(a=3.7, steps=1)"
    assert repr(ps.MCP(steps=None, init="univariate")) == "MCP(a=3, steps=None, init='univariate')"
    assert repr(ps.Adaptive(init=pd.Series(range(9)))) == "Adaptive(power=1, init=<Series of 9>)"
    assert repr(ps.Adaptive(weights=len)) == "Adaptive(power=1, weights=len)"
    assert repr(ps.Group([1, 1, 2])) == "Group(groups=[1, 1, 2])"
    assert repr(ps.Group(list(range(2000)))) == "Group(groups=<list of 2000>)"


def public_callables():
    for module in (ps, ps.datasets, ps.episodes, ps.metrics, parasurv.sklearn):
        yield from filter(callable, (getattr(module, name) for name in module.__all__))
    for label, value in results().items():
        if label != "get_distribution()":
            for name in public_names(value):
                if is_method(value, name):
                    yield getattr(value, name)


def test_every_argument_is_documented():
    missing = []
    for function in public_callables():
        text = inspect.getdoc(function)
        if function.__module__.startswith("parasurv") and not text.startswith("Refuse"):
            section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
            heads = [line.partition(" :")[0] for line in section.splitlines() if line[0] != " "]
            documented = set(re.findall(r"\w+", " ".join(heads)))
            if documented != inspect.signature(function).parameters.keys():
                missing.append(function.__qualname__)
    assert missing == []


def test_what_statsmodels_brings_works_or_refuses():
    fit = results()["fit()"]
    for call in (
        lambda: fit.initialize(fit.model, 2 * fit.params),
        lambda: setattr(fit, "use_t", True),
        lambda: fit.summary().add_df(pd.DataFrame([1])),
    ):
        with pytest.raises(NotImplementedError):
            call()
    summary = fit.summary()
    summary.add_title("My title")
    summary.add_text("My note")
    assert re.search("My title.*My note", summary.as_text(), re.DOTALL)
    assert fit.cov_params(column="x0", scale=4) == pytest.approx(4 * fit.bse["x0"] ** 2)


def test_cross_validation_takes_the_options_of_a_path():
    model = results()["Weibull"]
    path, cv = (inspect.signature(method).parameters for method in (model.fit_path, model.fit_cv))
    assert path.keys() <= cv.keys()
    started = model.fit_cv(folds=2, n_alphas=3, start_params=results()["fit()"].params)
    assert started.alpha == results()["fit_cv()"].alpha


def test_mistaken_calls_are_explained():
    model, fit, path = (results()[label] for label in ("Weibull", "fit()", "fit_path()"))
    data, formula = simulated(80), "Surv(time, event) ~ x0"
    curves = fit.predict(which="survival", times=[0.5, 1.0])
    pieces = {"Intercept": 0.0, "piece[1]": 0.5, "piece[2]": 1.0}
    for call, message in [
        (lambda: ps.metrics.brier_score(model.endog, curves, [1.0, 0.5]), "for the times 0.5, 1"),
        (lambda: ps.metrics.brier_score(model.endog, curves.to_numpy(), [-1, 1]), "at least 0"),
        (lambda: ps.metrics.concordance_ipcw(model.endog, data.x0, tau="1"), "tau must be"),
        (lambda: fit.predict(average="no"), "True or False"),
        (lambda: fit.get_prediction(average="no"), "True or False"),
        (lambda: fit.predict(which="cdf", times=[[1, 2], [3, 4]]), "get_distribution"),
        (lambda: fit.plot_survival(data.head(0)), "no rows"),
        (lambda: fit.cov_params(column="x00"), "Did you mean 'x0'"),
        (lambda: model.fit_cv(folds=2, scoring=lambda *args: None), "must return one number"),
        (lambda: model.fit_cv(folds=[([0, 1], [2]), ([2], [0, 1])]), "the splitter itself"),
        (lambda: ps.compare([(ps.RoystonParmar, 4)], formula, data), "pairs such as"),
        (lambda: results()["compare()"].plot(which="median"), "Use one of 'survival'"),
        (lambda: ps.Exponential.from_params({"Intercept[a]": 0.0}), "no strata"),
        (lambda: ps.PiecewiseExponential.from_params(pieces, breaks=[1]), "more breaks"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(IndexError, match="has 3 alphas"):
        path[3]
    with pytest.raises(TypeError, match=r"at\(alpha\)"):
        path[0.1]
    with pytest.raises(AttributeError, match="refit"):
        path[0].conf_int()


@pytest.mark.parametrize("cls", MODELS)
def test_models_document_their_arguments(cls):
    assert [
        name for name in inspect.signature(cls).parameters if f"\n{name} :" not in cls.__doc__
    ] == []


def test_extras_are_imported_on_use_and_named_when_missing():
    code = """
import sys
sys.modules.update(matplotlib=None, sklearn=None, dask=None)
import parasurv as ps
formula, lung = "Surv(time, status) ~ age", ps.datasets.load("lung")
model = ps.Weibull.from_formula(formula, lung)
fit = model.fit()
others = model.fit_path(), model.fit_cv(folds=2), ps.compare(ps.Weibull, formula, lung)
needs = {"plot_effect": ["age"], "plot_calibration": [lung, 100]}
names = [name for name in dir(fit) if name.startswith("plot_") and name != "plot_cif"]
plots = [lambda name=name: getattr(fit, name)(*needs.get(name, [])) for name in names]
for call in (*plots, *(other.plot for other in others), lambda: ps.sklearn):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout.count("parasurv[plot]") == 11
    assert "parasurv[sklearn]" in printed.stdout


if __name__ == "__main__":
    print(*interface(), sep="\n")
