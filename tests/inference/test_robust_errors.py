"""Sandwich covariances, and the one-covariate table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from definitions import OPTIONS, name_of, rows
from numpy.testing import assert_allclose
from support import MODELS, simulated

import parasurv as ps
from parasurv.runtime.errors import DataWarning

FRAME = simulated(200)
FORMULA = "Surv(start, time, event) ~ x0 + x1 + offset(o) + strata(x2 > 0)"
BY_ID = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def weighted(family, formula=FORMULA, frame=FRAME):
    return family.from_formula(formula, frame, weights="w", **OPTIONS.get(family, {}))


@pytest.mark.parametrize("family", MODELS[:-1], ids=name_of)
def test_the_sandwich_follows_its_definition(family):
    model = weighted(family)
    params = model.fit().params
    bread, scores = np.linalg.inv(model.hessian(params)), model.score_obs(params)
    sums = pd.DataFrame(scores).groupby(FRAME["id"]).sum().to_numpy()
    for options, parts in (({"cov_type": "HC0"}, scores), (BY_ID, sums)):
        expected = bread @ parts.T @ parts @ bread
        assert_allclose(model.fit(**options).cov_params(), expected, 1e-5, 1e-9)


@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_robust_errors_ignore_the_scale_of_the_weights(family):
    model, scaled = weighted(family), weighted(family, frame=FRAME.assign(w=FRAME["w"] * 0.0137))
    for options in ({"cov_type": "HC0"}, BY_ID):
        assert_allclose(scaled.fit(**options).bse, model.fit(**options).bse, 1e-7)


@pytest.mark.parametrize("family", [ps.LogNormal, *MODELS[-2:]], ids=name_of)
def test_ways_to_name_the_clusters(family):
    model, count = weighted(family), FRAME["id"].nunique()
    expected = model.fit(**BY_ID).cov_params()

    def clustered(groups, **keywords):
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups, **keywords}).cov_params()

    in_formula = weighted(family, FORMULA + " + cluster(id)")
    assert_allclose(in_formula.fit().cov_params(), expected, 1e-10)
    assert_allclose(in_formula.fit(cov_type="nonrobust").bse, model.fit().bse, 1e-10)
    assert_allclose(clustered([f"firm {k}" for k in FRAME["id"]]), expected, 1e-10)
    assert_allclose(clustered("id", use_correction=True), expected * count / (count - 1), 1e-10)
    assert_allclose(clustered(np.arange(200)), model.fit(cov_type="HC0").cov_params(), 1e-9)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("HC3", None, "cov_type='HC3' is not known"),
        ("cluster", None, "needs cov_kwds"),
        ("cluster", {"groups": np.zeros(200)}, "at least two clusters"),
        ("cluster", {"groups": np.arange(7)}, "groups.* 7"),
        ("cluster", {"groups": "firm"}, "'firm' is not a column"),
        ("cluster", "id", "cov_kwds must be a dict"),
        ("HC0", {"use_correction": "no"}, "use_correction must be True or False"),
        (None, {"groups": "id"}, "cannot be used with cov_type='nonrobust'"),
    ],
)
def test_bad_covariance_options(cov_type, cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        weighted(ps.Weibull).fit(cov_type=cov_type, cov_kwds=cov_kwds)


@pytest.mark.parametrize("extra", ["", " + strata(x2 > 0) + cluster(id)"])
@pytest.mark.parametrize("family", MODELS, ids=name_of)
def test_the_univariate_table_holds_the_one_covariate_fits(family, extra):
    formula = "Surv(start, time, event) ~ {} + offset(o)" + extra
    table = weighted(family, formula.format("x0 + I(5 * x1 + 3)")).fit_univariate()
    assert len(table) == 2
    for name, row in table.iterrows():
        fit = weighted(family, formula.format(name)).fit()
        expected = [part[name] for part in (fit.params, fit.bse, fit.tvalues, fit.pvalues)]
        assert_allclose(row[["coef", "se", "z", "pvalue"]], expected, 2e-5)


@pytest.mark.parametrize("family", [ps.Weibull, ps.LogNormal, ps.CoxPH], ids=name_of)
def test_univariate_columns_without_an_estimate(family):
    data = rows()
    data = replace(data, x=np.c_[data.x[:, 0], np.full(120, 3.0), ~data.event])
    with pytest.warns(DataWarning, match="'x1', 'x2' is constant or has no finite estimate"):
        table = data.model(family).fit_univariate()
    assert table.isna().all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize("family", [ps.Weibull, *MODELS[-2:]], ids=name_of)
def test_a_univariate_column_that_the_strata_explain(family):
    # Rounding leaves each of these a curvature of its own sign and size.
    terms = "".join(f" + I({k / 7} * (x2 > 0) + 1)" for k in range(1, 9))
    with pytest.warns(DataWarning, match="x2 > 0"):
        table = weighted(family, FORMULA + terms).fit_univariate()
    assert list(table.dropna().index) == ["x0", "x1"]
