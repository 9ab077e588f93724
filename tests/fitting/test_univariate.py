"""Each row of `fit_univariate` is that of a fit of its term alone."""

import numpy as np
import pandas as pd
import pytest
from definitions import name_of
from numpy.testing import assert_allclose
from support import MODELS, simulated

import parasurv as ps

FRAME = simulated(200)


@pytest.mark.parametrize("family", MODELS, ids=name_of)
@pytest.mark.parametrize("rest", ["offset(o)", "strata(x3 > 0) + cluster(id)"])
def test_a_term_is_fitted_whole(family, rest):
    def model(terms):
        return family.from_formula(f"Surv(time, event) ~ {terms} + {rest}", FRAME, weights="w")

    terms = ["g", "C(id % 3, Sum)", "x0", "bs(x1, df=3)"]
    table = model(" + ".join(terms)).fit_univariate()
    for fit in (model(term).fit() for term in terms):
        own = fit.model.exog_names
        assert_allclose(table.loc[own, ["coef", "se"]].T, [fit.params[own], fit.bse[own]], 1e-6)


def test_the_columns_of_a_matrix_are_fitted_one_by_one():
    genes = FRAME[["x0", "x1", "x2"]].to_numpy()
    table = ps.CoxPH.from_formula("Surv(time, event) ~ genes", FRAME).fit_univariate()
    assert_allclose(table, ps.CoxPH(ps.Surv(FRAME["time"], FRAME["event"]), genes).fit_univariate())


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH], ids=name_of)
def test_levels_without_an_estimate_leave_the_others_theirs(family):
    frame = FRAME.assign(g=FRAME["g"].mask((FRAME["event"] == 0) & (FRAME["x0"] > 0), "spared"))
    frame = pd.concat([frame, frame.head(30).assign(g="apart")]).replace({"g": {"apart": "z"}})
    formula = "Surv(time, event) ~ g + strata(g == 'z')"
    with pytest.warns(UserWarning, match=r"'g\[T.spared\]', 'g\[T.z\]' is constant or has no"):
        table = family.from_formula(formula, frame).fit_univariate()
    fit = family.from_formula("Surv(time, event) ~ g", frame[frame["g"] < "d"]).fit()
    own = fit.model.exog_names
    assert_allclose(table.loc[own, ["coef", "se"]].T, [fit.params[own], fit.bse[own]], 1e-5)


def test_a_first_estimate_still_goes_column_by_column():
    model = ps.Weibull.from_formula("Surv(time, event) ~ g + x0", FRAME)
    by_column = ps.Weibull(model.endog, model.exog).fit_univariate()["coef"].to_numpy()
    assert not np.allclose(by_column, model.fit_univariate()["coef"], 0.01)
    named, given = (
        model.fit_regularized(1e-3, penalty=ps.Adaptive(init=init), tol=1e-10).params
        for init in ("univariate", by_column)
    )
    assert_allclose(named, given, 1e-7)
