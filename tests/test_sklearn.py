"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.inspection import permutation_importance
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score, learning_curve
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import MODELS, simulated

import parasurv as ps
from parasurv.metrics import concordance
from parasurv.sklearn import SurvivalRegressor, SurvivalRegressorCV

DATA = simulated(150)
X = DATA[["x0", "x1", "x2"]]
SURV = ps.Surv(DATA["time"], DATA["event"])
Y = np.array(list(zip(DATA["event"], DATA["time"])), [("failed", bool), ("days", float)])


@pytest.mark.parametrize("family", MODELS)
def test_higher_predictions_mean_earlier_failure(family):
    estimator = clone(SurvivalRegressor(family.__name__, alpha=0.01)).fit(X, Y)
    direct = family(SURV, X).fit_regularized(0.01)
    assert_allclose(estimator.coef_, direct.params[X.columns])
    assert estimator.score(X, Y) == pytest.approx(direct.concordance)
    assert direct.concordance > 0.65
    curves = [curve([0.5, 1]) for curve in estimator.predict_survival_function(X[:3])]
    assert_allclose(curves, direct.predict(X[:3], "survival", times=[0.5, 1]))
    (curve,) = estimator.predict_survival_function(X[:1])
    with pytest.warns(UserWarning, match="is read as days"):
        assert_allclose(curve(np.array([12, 24], "m8[h]")), curves[0])


def test_grid_search_over_a_pipeline():
    columns = make_column_transformer((StandardScaler(), ["x0", "x1"]), (OneHotEncoder(), ["g"]))
    pipeline = make_pipeline(columns, SurvivalRegressor(ps.CoxPH, penalty=ps.MCP()))
    grid = {"survivalregressor__alpha": [10.0, 0.05]}
    search = GridSearchCV(pipeline, grid, cv=3, n_jobs=2, error_score="raise").fit(DATA, Y)
    assert search.cv_results_["mean_test_score"][0] == 0.5
    assert search.best_score_ == pytest.approx(
        cross_val_score(search.best_estimator_, DATA, Y, cv=3).mean()
    )
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(DATA), search.predict(DATA))


def test_surv_is_split_like_an_array():
    scores = [cross_val_score(SurvivalRegressor(), X, y, cv=3) for y in (Y, SURV)]
    assert_allclose(*scores)


def test_cv_estimator_equals_fit_cv():
    options = {"L1_wt": [0.5, 1], "folds": 3, "n_alphas": 5, "rule": "1se"}
    estimator = clone(SurvivalRegressorCV("CoxPH", model_options={"ties": "breslow"}, **options))
    estimator.fit(X, Y, sample_weight=DATA["w"], groups=DATA["id"])
    direct = ps.CoxPH(SURV, X, weights=DATA["w"], ties="breslow").fit_cv(
        groups=DATA["id"], **options
    )
    assert (estimator.alpha_, estimator.L1_wt_) == (direct.alpha, direct.L1_wt)
    assert_allclose(estimator.result_.params, direct.best.params)


def test_sparse_features_and_a_column_of_ones():
    plain = SurvivalRegressor().fit(X.to_numpy(), Y)
    sparse = SurvivalRegressor().fit(scipy.sparse.csr_array(X), Y)
    assert_allclose(sparse.coef_, plain.coef_, 1e-6)
    padded = np.c_[X, np.ones(150)]
    estimator = SurvivalRegressor().fit(padded, Y)
    assert_allclose(estimator.predict(padded), padded @ estimator.coef_ + estimator.intercept_)
    assert_allclose(estimator.predict(padded), plain.predict(X.to_numpy()))


@pytest.mark.parametrize("filling", [0.0, 1.0])
def test_a_sparse_frame_keeps_its_names_and_values(filling):
    dense = X[["x2", "x1"]].where(lambda d: d > 0, filling)
    sparse = dense.astype(pd.SparseDtype(float, filling))
    expected = SurvivalRegressor().fit(dense, Y)
    estimator = pickle.loads(pickle.dumps(SurvivalRegressor().fit(sparse, Y)))
    pd.testing.assert_series_equal(estimator.result_.params, expected.result_.params)
    assert scipy.sparse.issparse(estimator.result_.model.exog) == (filling == 0)
    for rows in (dense, sparse):
        assert_allclose(estimator.predict(rows), expected.predict(dense), 1e-6)


RESPONSES = {
    "right": SURV,
    "start-stop": ps.Surv(DATA["time"] / 3, DATA["time"], DATA["event"]),
    "left": ps.Surv(DATA["time"], DATA["event"], type="left"),
    "interval": ps.Surv(
        DATA["time"], (2 * DATA["time"]).where(DATA["event"] == 1), type="interval2"
    ),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_meta_estimators_take_a_surv(kind):
    y = RESPONSES[kind]
    estimator = SurvivalRegressor()
    whole = clone(estimator).fit(X, y)
    for selector in (
        RFE(estimator, n_features_to_select=2),
        RFECV(estimator, min_features_to_select=2, cv=2, scoring=make_scorer(concordance)),
        SequentialFeatureSelector(estimator, n_features_to_select=2, cv=2),
        SelectFromModel(estimator),
    ):
        assert selector.fit(X, y).get_support()[np.abs(whole.coef_).argmax()]
    for ensemble in (
        BaggingRegressor(estimator, 2, bootstrap=False),
        VotingRegressor([("only", estimator)]),
    ):
        assert_allclose(ensemble.fit(X, y).predict(X), whole.predict(X), 1e-6)
    half = clone(estimator).fit(X[75:], y[75:])
    assert_allclose(cross_val_predict(estimator, X, y, cv=2)[:75], half.predict(X[:75]))
    scores = learning_curve(estimator, X, y, train_sizes=[1.0], cv=2)[2]
    assert scores[0, 0] == pytest.approx(half.score(X[:75], y[:75]))
    drops = permutation_importance(whole, X, y, random_state=0).importances_mean
    assert drops.argmax() == np.abs(whole.coef_).argmax()


def test_bad_input():
    with pytest.raises(NotFittedError):
        SurvivalRegressor().predict(X)
    with pytest.raises(ValueError, match="'CoxPH'"):
        SurvivalRegressor("Cox").fit(X, Y)
    with pytest.raises(ValueError, match="Surv"):
        SurvivalRegressor().fit(X, DATA["time"])
    with pytest.raises(ValueError, match="follow a split"):
        SurvivalRegressor("CoxPH", model_options={"strata": DATA["g"]}).fit(X, Y)
    with pytest.raises(ValueError, match="feature names"):
        SurvivalRegressor().fit(X, Y).predict(X[["x1", "x0", "x2"]])


def test_a_tool_that_needs_numbers_is_told_the_remedy():
    from sklearn.feature_selection import RFECV

    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 3))
    y, estimator = ps.Surv(rng.exponential(np.exp(2 * x[:, 0]))), SurvivalRegressor("CoxPH")
    with pytest.raises(ps.UnsupportedError, match="Pass scoring=sklearn.metrics.make_scorer"):
        RFECV(estimator, cv=2).fit(x, y)
    with pytest.raises(ps.UnsupportedError, match="Pass scoring="):
        RFECV(estimator, cv=2, n_jobs=2).fit(x, y)
    selector = RFECV(estimator, cv=2, scoring=make_scorer(concordance)).fit(x, y)
    assert selector.support_[0]
    assert selector.score(x, y) == pytest.approx(concordance(y, selector.predict(x)))
    with pytest.raises(ps.UnsupportedError, match="Leave out oob_score"):
        BaggingRegressor(estimator, oob_score=True).fit(X, Y)
    with pytest.raises(ps.UnsupportedError, match=r"Use parasurv\.metrics\.concordance"):
        VotingRegressor([("only", estimator)]).fit(X, Y).score(X, Y)
