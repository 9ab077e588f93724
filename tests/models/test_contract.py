"""Every exported parametric family passes the shared checks, with and without `ancillary`."""

import contract
import pytest
from contract import DATA
from definitions import OPTIONS

import parasurv as ps
from parasurv.models.families.accelerated import AcceleratedFamily
from parasurv.models.parametric import ParametricModel

EXPORTED = [getattr(ps, name) for name in ps.__all__]
FAMILIES = [cls for cls in EXPORTED if isinstance(cls, type) and issubclass(cls, ParametricModel)]


@pytest.fixture(params=FAMILIES, ids=lambda cls: cls.__name__)
def family(request):
    return request.param


@pytest.fixture(params=["plain", "ancillary"])
def build(request, family):
    options = OPTIONS.get(family, {})
    if request.param == "ancillary":
        extras = family.from_formula("Surv(time, event) ~ 1", DATA, **options).data.param_names[1:]
        if not extras:
            pytest.skip("It has no extra parameter.")
        options = options | {
            "ancillary": dict(zip(extras, ["I(x0 / (1 + abs(x0))) + I(x2 > 0)", "I(x1 > 0)"]))
        }

    def build(response, terms, data, **more):
        return family.from_formula(f"Surv({response}) ~ {terms}", data, **options, **more)

    return build


@pytest.mark.parametrize("kind", contract.RESPONSES)
def test_the_kernel_agrees_with_the_law(build, kind):
    contract.check_likelihood(build, DATA, kind)


def test_predictions_follow_from_the_survival_curve(build):
    contract.check_law(build, DATA)


def test_intervals_and_marginal_effects(build):
    contract.check_intervals(build, DATA)


def test_paths_and_folds(build):
    model = build("time, event", "x0", DATA)
    if isinstance(model._spec.family, AcceleratedFamily) and model._spec.schema.ancillary:
        with pytest.raises(NotImplementedError, match="each row has its own scale"):
            model.fit_path()
    else:
        contract.check_penalties(build, DATA)


def test_sparse_dask_files_and_pickles(build, tmp_path):
    contract.check_other_homes(build, DATA, tmp_path)
