"""Fits, predictions and diagnostics against R's."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import DATA, read

import parasurv as ps

FILES = "r_values.json", "r_extended.json"
CASES = [case for name in FILES for case in json.loads((DATA / name).read_text())]


@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
@pytest.mark.filterwarnings("ignore:These start-stop rows seem to continue")
def test_agrees_with_r(case):
    data, args, expect, tol = read(case["data"]), dict(case["args"]), case["expect"], case["tol"]
    options = dict(case["model_args"])
    if isinstance(options.get("frailty"), dict):
        options["frailty"] = ps.MassPoints(options["frailty"]["k"])
    model = getattr(ps, case["model"]).from_formula(case["formula"], data, **options)
    if "penalty" in args:
        options = dict(args["penalty"])
        args["penalty"] = getattr(ps, options.pop("class"))(**options)
    if "nonzero" in expect:
        result = model.fit_regularized(**args, tol=1e-10)
        assert set(result.selected) == set(expect["nonzero"]) & set(model.exog_names)
        assert_allclose(result.params[list(expect["nonzero"])], [*expect["nonzero"].values()], tol)
        return

    result = model.fit(**args)
    assert result.converged
    assert result.nobs == expect.get("nobs", len(data))
    for name, value in expect["params"].items():
        assert result.params[name] == pytest.approx(value, abs=tol * expect["bse"][name])
        assert result.bse[name] == pytest.approx(expect["bse"][name], rel=max(tol, 1e-4))
    if "llf" in expect:
        assert result.llf == pytest.approx(expect["llf"], abs=max(1e-6, tol / 10))
    for call in expect.get("predict", []):
        predicted = result.predict(data.head(call["rows"]), **call["args"])
        assert_allclose(predicted, call["values"], max(tol, 1e-4))
    for output in expect.get("outputs", []):
        found = getattr(result, output["name"])
        found = found.loc[output["rows"]] if "rows" in output else found
        assert_allclose(found, output["values"], max(tol, 1e-4), output.get("atol", 0))
    if "concordance" in expect:
        assert result.concordance == pytest.approx(expect["concordance"], abs=1e-9)
        assert_allclose(
            np.asarray(result.resid_martingale)[:5], expect["resid_martingale"], 0, 1e-5
        )
        statistics = result.test_ph()["statistic"]
        assert_allclose(statistics[list(expect["test_ph"])], [*expect["test_ph"].values()], 1e-4)
