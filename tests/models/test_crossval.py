"""fit_cv against plain loops, and how it cuts folds."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import (
    GroupKFold,
    RepeatedKFold,
    RepeatedStratifiedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
)
from support import MODELS, simulated

import parasurv as ps
from parasurv.sklearn import SurvivalRegressorCV

DATA = simulated(150).assign(fold=np.arange(150) % 3)
FORMULA = "Surv(time, event) ~ x0 + x1 + x2 + x3"
ALPHAS = [0.02, 0.2, 0.005]
SPLITS = [(DATA[DATA["fold"] != k], DATA[DATA["fold"] == k]) for k in range(3)]


def outcome(frame):
    return ps.Surv(frame["time"], frame["event"])


def loop(family, score, formula=FORMULA, weights=None, **options):
    """Give score(fit, train, test), with a row for each fold and a column for each alpha."""
    rows = []
    for train, test in SPLITS:
        model = family.from_formula(formula, train, weights=weights)
        rows.append([score(model.fit_regularized(a, **options), train, test) for a in ALPHAS])
    return np.array(rows)


def held_out(model, **options):
    """Give the labels of each fold's held-out rows."""
    seen = []

    def record(result, surv, exog):
        seen.append(exog.index)
        return 0.0

    model.fit_cv(alphas=[0.1], scoring=record, **options)
    return seen


@pytest.mark.parametrize("family", [m for m in MODELS if m is not ps.AdditiveHazards])
def test_deviance(family):
    formula = "Surv(start, time, event) ~ x0 + x1 + x2 + offset(o)"

    def deviance(fit, train, test):
        if family is ps.CoxPH:
            return -2 * (model.loglike(fit.params) - fit.llf)
        law = fit.get_distribution(test)
        logs = np.where(test["event"], law.logpdf(test["time"]), law.logsf(test["time"]))
        return -2 * test["w"] @ (logs - law.logsf(test["start"]))

    model = family.from_formula(formula, DATA, weights="w")
    expected = loop(family, deviance, formula, "w", L1_wt=0.5).sum(axis=0) / DATA["w"].sum()
    cv = model.fit_cv(0.5, folds="fold", alphas=ALPHAS)
    assert_allclose(cv.scores["mean"], expected, 1e-5)
    assert cv.alpha == ALPHAS[expected.argmin()]
    assert_allclose(cv.best.params, model.fit_regularized(cv.alpha, 0.5).params, atol=1e-4)


def additive_loss(rows, eta):
    rows = rows.assign(eta=eta).sort_values("time")
    eta, gaps = rows["eta"].to_numpy(), np.diff(rows["time"], prepend=0)
    return sum(
        gaps[i] * len(eta[i:]) * eta[i:].var() - 2 * event * (eta[i] - eta[i:].mean())
        for i, event in enumerate(rows["event"])
    )


def test_additive_hazards_score_what_a_fold_adds_to_the_quadratic_loss():
    def loss(fit, train, test):
        return additive_loss(DATA, fit.predict(DATA)) - additive_loss(train, fit.predict(train))

    cv = ps.AdditiveHazards.from_formula(FORMULA, DATA).fit_cv(folds="fold", alphas=ALPHAS)
    assert_allclose(cv.scores["mean"], loop(ps.AdditiveHazards, loss).sum(axis=0) / 150, 1e-5)


@pytest.mark.parametrize(("strata", "folds"), [("", 150), (" + strata(pair)", "side")])
def test_additive_hazards_learn_from_rows_that_are_alone_in_their_fold(strata, folds):
    data = DATA.assign(pair=np.arange(150) // 3, side=np.arange(150) % 3)
    model = ps.AdditiveHazards.from_formula(FORMULA + strata, data)
    cv = model.fit_cv(folds=folds, n_alphas=5, progress=False)
    assert cv.scores["mean"].nunique() == 5
    assert cv.alpha < cv.scores["alpha"].max()


@pytest.mark.parametrize("penalty", [None, ps.Adaptive(), ps.SCAD(), ps.MCP(), ps.Group()])
def test_concordance_with_every_penalty(penalty):
    def score(fit, train, test):
        return ps.metrics.concordance(outcome(test), -fit.predict(test))

    scores = loop(ps.LogNormal, score, penalty=penalty)
    model = ps.LogNormal.from_formula(FORMULA, DATA)
    cv = model.fit_cv(folds="fold", alphas=ALPHAS, scoring="concordance", penalty=penalty)
    assert_allclose(cv.scores["mean"], scores.mean(axis=0))
    assert_allclose(cv.scores["se"], scores.std(axis=0, ddof=1) / np.sqrt(3))
    assert cv.scores.set_index("alpha")["mean"][cv.alpha] == cv.scores["mean"].max()


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH, ps.AdditiveHazards])
def test_brier(family):
    failures = DATA["time"][DATA["event"] == 1]
    times = np.linspace(*failures.quantile([0.1, 0.9]), 100)

    def score(fit, train, test):
        survival = fit.predict(test, "survival", times=times)
        return ps.metrics.integrated_brier_score(
            outcome(test), survival, times, train=outcome(DATA)
        )

    cv = family.from_formula(FORMULA, DATA).fit_cv(folds="fold", alphas=ALPHAS, scoring="brier")
    assert_allclose(cv.scores["mean"], loop(family, score).mean(axis=0), 1e-5)


def test_brier_weighs_an_event_by_the_censoring_just_before_it():
    tied = DATA.assign(time=np.ceil(DATA["time"] * 8) / 8)
    model = ps.Weibull.from_formula(FORMULA, tied)
    times = np.linspace(*tied["time"][tied["event"] == 1].quantile([0.1, 0.9]), 100)
    scores = []
    for _, test in tied.groupby("fold"):
        fit = ps.Weibull.from_formula(FORMULA, tied.drop(test.index)).fit_regularized(0.02)
        survival = fit.predict(test, "survival", times=times)
        scores.append(
            ps.metrics.integrated_brier_score(outcome(test), survival, times, train=outcome(tied))
        )
    cv = model.fit_cv(folds="fold", alphas=[0.02], scoring="brier")
    assert_allclose(cv.scores["mean"], np.mean(scores), 1e-5)


def test_a_scoring_function_gets_the_held_out_rows():
    def score(result, surv, exog):
        return ps.metrics.concordance(surv, result.predict(exog))

    columns = DATA[["x0", "x1"]]
    for model in (
        ps.CoxPH.from_formula("Surv(time, event) ~ x0 + center(x1)", DATA),
        ps.CoxPH(outcome(DATA), columns),
        ps.CoxPH(outcome(DATA), columns.to_numpy()),
    ):
        own, builtin = (
            model.fit_cv(folds=3, alphas=ALPHAS, scoring=s) for s in (score, "concordance")
        )
        assert_allclose(own.scores, builtin.scores)


def test_one_standard_error_rule():
    model = ps.Weibull.from_formula(FORMULA, DATA)
    best, sparse = (model.fit_cv([0.3, 1], folds=5, n_alphas=15, rule=r) for r in ("min", "1se"))
    lowest = best.scores.loc[best.scores["mean"].idxmin()]
    assert (best.L1_wt, best.alpha) == (lowest["L1_wt"], lowest["alpha"])
    near = best.scores[best.scores["mean"] <= lowest["mean"] + lowest["se"]]
    assert sparse.alpha == near["alpha"][near["L1_wt"] == best.L1_wt].max() > best.alpha
    assert sparse.L1_wt == best.L1_wt


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH])
def test_n_jobs_changes_nothing(family):
    model = family.from_formula(FORMULA, DATA)
    one, two = (model.fit_cv(folds=4, repeats=2, n_alphas=8, n_jobs=n).scores for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential"])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_every_joblib_backend(backend):
    model = ps.CoxPH.from_formula(FORMULA, DATA)
    for scoring in ("deviance", lambda result, surv, exog: result.predict(exog).std()):
        expected = model.fit_cv(folds=3, alphas=ALPHAS, scoring=scoring).scores
        with joblib.parallel_config(backend=backend, max_nbytes=100):  # Arrays come read-only.
            found = model.fit_cv(folds=3, alphas=ALPHAS, scoring=scoring, n_jobs=2).scores
        assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("splitter", "independent", "said"),
    [
        (RepeatedKFold(n_splits=3, n_repeats=4, random_state=0), 3, "3, 4 times"),
        (RepeatedStratifiedKFold(n_splits=4, n_repeats=2, random_state=0), 4, "4, 2 times"),
        (ShuffleSplit(21, test_size=0.5, random_state=0), 2, "21 splits overlap"),
        (TimeSeriesSplit(3), 3, "Folds"),
    ],
)
def test_only_the_folds_of_one_repeat_are_independent(splitter, independent, said):
    scores = []

    def score(result, surv, exog):
        scores.append(surv.stop.mean())
        return scores[-1]

    options = {"folds": splitter, "alphas": [0.1], "scoring": score}
    for cv in (
        ps.Weibull.from_formula(FORMULA, DATA).fit_cv(**options),
        ps.compare([ps.Weibull], FORMULA, DATA, cv=options).results["Weibull"],
        SurvivalRegressorCV(**options).fit(DATA[["x0", "x1"]], outcome(DATA)).cv_,
    ):
        spread = np.std(scores[: splitter.get_n_splits()], ddof=1)
        assert_allclose(cv.scores["se"], spread / np.sqrt(independent))
        assert said in str(cv.summary())


def test_noise_is_not_mistaken_for_signal():
    rng = np.random.default_rng(0)
    model = ps.CoxPH(ps.Surv(rng.exponential(size=120)), rng.normal(size=(120, 400)))
    penalty = ps.Adaptive(init="univariate")
    cv = model.fit_cv(folds=5, n_alphas=6, scoring="concordance", penalty=penalty)
    assert cv.scores["mean"].between(0.4, 0.6).all()


def test_folds_are_balanced_random_and_repeatable():
    model = ps.Weibull.from_formula(FORMULA, DATA.sort_values("time"))
    folds = held_out(model, folds=7, repeats=2)
    assert sorted(np.concatenate(folds[:7])) == list(DATA.index)
    assert np.ptp([DATA["event"][rows].sum() for rows in folds]) <= 1
    assert np.ptp([len(rows) for rows in folds]) <= 1
    assert len({tuple(rows) for rows in folds}) == 14
    assert held_out(model, folds=7)[0].equals(held_out(model, folds=7)[0])
    assert not held_out(model, folds=7)[0].equals(held_out(model, folds=7, rng=1)[0])


@pytest.mark.parametrize(
    ("term", "options"),
    [
        (" + cluster(id)", {}),
        ("", {"groups": "id"}),
        ("", {"groups": DATA["id"].to_numpy(), "folds": GroupKFold(3)}),
    ],
)
def test_subjects_stay_together(term, options):
    model = ps.Weibull.from_formula("Surv(start, time, event) ~ x0" + term, DATA)
    folds = held_out(model, **options)
    assert sum(DATA["id"][rows].nunique() for rows in folds) == DATA["id"].nunique()


def test_start_stop_rows_without_groups_warn():
    with pytest.warns(UserWarning, match="groups"):
        ps.CoxPH.from_formula("Surv(start, time, event) ~ x0", DATA).fit_cv(folds=3, n_alphas=2)


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH, ps.AdditiveHazards])
def test_few_events_and_a_column_that_is_constant_in_a_fold(family):
    data = DATA.assign(event=(DATA.index % 25 == 0), rare=(DATA.index == 1) * 1.0)
    model = family.from_formula("Surv(time, event) ~ x0 + rare", data)
    cv = model.fit_cv(folds=10, n_alphas=4, alpha_min_ratio=0.1)
    assert np.isfinite(cv.scores["mean"]).all()
    with pytest.raises(ValueError, match="Fold .* no events.*fewer folds"):
        model.fit_cv(folds=10, n_alphas=4, scoring="concordance")


def test_a_failing_fold_is_reported():
    def fails_once(result, surv, exog):
        return np.nan if result.alpha == 0.005 and 0 in exog.index else -result.alpha

    model = ps.Weibull.from_formula(FORMULA, DATA)
    with pytest.warns(UserWarning, match="left out"):
        cv = model.fit_cv(folds=3, alphas=ALPHAS, scoring=fails_once)
    assert cv.alpha == 0.02
    assert list(cv.scores["folds"]) == [3, 3, 2]
    assert "left out" in str(cv.summary())
    with pytest.raises(ValueError, match="Fold 2 cannot be fitted.*no events"):
        model.fit_cv(folds=DATA["event"], n_alphas=1, scoring=lambda *args: 0)


def test_an_interrupt_stops_the_folds():
    calls = []

    def interrupt(result, surv, exog):
        calls.append(result.alpha)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ps.Weibull.from_formula(FORMULA, DATA).fit_cv(scoring=interrupt, n_alphas=3, n_jobs=2)
    assert len(calls) < 10


def test_progress_bar(capsys):
    model = ps.Weibull.from_formula(FORMULA, DATA)
    model.fit_cv(folds=3, n_alphas=2, progress=False)
    assert not capsys.readouterr().err
    model.fit_cv(folds=3, n_alphas=2, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 151}, "more than the 150 rows"),
        ({"folds": [0, 1]}, "folds"),
        ({"folds": np.zeros(150)}, "two folds"),
        ({"folds": "fold", "repeats": 2}, "repeats"),
        ({"folds": "fold", "groups": "id"}, "both sides"),
        ({"groups": "idd"}, "Did you mean 'id'"),
        ({"scoring": "mse"}, "'brier'"),
        ({"rule": "max"}, "'1se'"),
        ({"L1_wt": []}, "empty"),
        ({"L1_wt": [0.5, 2]}, "L1_wt"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.Weibull.from_formula(FORMULA, DATA).fit_cv(n_alphas=2, **options)
