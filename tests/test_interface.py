"""The public names and signatures. A released line of interface.txt must keep working.

`python tests/test_interface.py > tests/data/interface.txt` records an addition.
"""

import inspect
import subprocess
import sys

import pytest
from support import DATA, MODELS, simulated

import parasurv as ps
import parasurv.sklearn


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    )


def members(label, value):
    """List what parasurv defines on an object, leaving out what statsmodels and others bring."""
    own = [cls for cls in type(value).__mro__ if cls.__module__.startswith("parasurv")]
    for name in sorted({*vars(value), *(name for cls in own for name in vars(cls))}):
        if not name.startswith("_"):
            is_method = inspect.isroutine(found := inspect.getattr_static(value, name))
            is_method &= callable(found) or isinstance(found, classmethod)
            yield f"{label}.{name}{signature(getattr(value, name)) if is_method else ''}"


def results():
    data, formula = simulated(80), "Surv(time, event) ~ x0"
    model = ps.Weibull.from_formula(formula, data)
    fit = model.fit()
    return {
        "Weibull": model,
        "CoxPH": ps.CoxPH.from_formula(formula, data),
        "Surv": model.endog,
        "fit()": fit,
        "fit_regularized()": model.fit_regularized(0.1),
        "fit_path()": model.fit_path(n_alphas=3),
        "fit_cv()": model.fit_cv(folds=2, n_alphas=3),
        "compare()": ps.compare([ps.Weibull], formula, data),
        "from_params()": ps.Exponential.from_params({"Intercept": 0.0}),
        "get_prediction()": fit.get_prediction(),
        "get_distribution()": fit.get_distribution(),
        "get_margeff()": fit.get_margeff(),
    }


def interface():
    for module in (ps, ps.datasets, ps.metrics, parasurv.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(value) if callable(value) else ''}"
    for label, value in results().items():
        yield from members(label, value)


def test_interface_is_as_recorded():
    assert list(interface()) == (DATA / "interface.txt").read_text().splitlines()


def test_everything_has_a_short_repr_of_its_own():
    for value in results().values():
        assert "object at" not in repr(value)
        assert len(repr(value)) < 400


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
fit = ps.Weibull.from_formula("Surv(time, status) ~ age", ps.datasets.load("lung")).fit()
for call in (fit.plot_fit, lambda: ps.sklearn):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "parasurv[plot]" in printed.stdout
    assert "parasurv[sklearn]" in printed.stdout


if __name__ == "__main__":
    print(*interface(), sep="\n")
