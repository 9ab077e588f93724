"""The fits of CompetingRisks: their parts, tests, penalties, files, plots and refusals."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from causes import drawn
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import parasurv as ps

DATA = drawn(200)
FORMULA = "Surv(time, cause) ~ x + z + g"
MIXED = {1: ps.Weibull, 2: ps.CoxPH, 3: ps.Exponential}


def build(model=ps.CoxPH, formula=FORMULA, data=DATA, **options):
    return ps.CompetingRisks.from_formula(formula, data, model, **options)


def test_each_cause_is_an_ordinary_fit():
    before, fit = DATA.copy(), build(MIXED, weights="w", sparse=True).fit()
    plain = [
        cls.from_formula(FORMULA.replace("cause", f"cause == {c}"), DATA, weights="w").fit()
        for c, cls in MIXED.items()
    ]
    assert_allclose(fit.params, np.concatenate([own.params for own in plain]))
    assert_allclose(fit.bse, np.concatenate([own.bse for own in plain]))
    assert_allclose([fit.llf, fit.aic], np.sum([[own.llf, own.aic] for own in plain], axis=0))
    assert fit.cov_params().loc["1:x", "2:x"] == 0
    assert (fit.causes, fit.n_events) == ([1, 2, 3], (DATA.cause > 0).sum())
    assert_allclose(fit[2].test_ph(), plain[1].test_ph())
    assert_allclose(
        fit.model.fit(fit.params[::-1]).get_prediction(times=1, cause=2).se,
        build(MIXED, weights="w").fit().get_prediction(times=1, cause=2).se,
        1e-5,
    )
    pd.testing.assert_frame_equal(DATA, before)


def test_arrays_give_the_same():
    surv = ps.Surv(DATA.start, DATA.time, DATA.cause, censored=0)
    fit = ps.CompetingRisks(surv, DATA[["x"]], strata=DATA.g, offset=DATA.o).fit()
    other = build(formula="Surv(start, time, cause) ~ x + strata(g) + offset(o)").fit()
    query = {"times": 1, "cause": 3}
    assert_allclose(
        fit.predict(DATA, strata=DATA.g, offset=DATA.o, **query), other.predict(**query)
    )


def test_hypotheses_across_causes_use_the_blocks_between_them():
    model = build(MIXED, FORMULA + " + cluster(id)")
    fit = model.fit(cov_kwds={"use_correction": True})
    pulls = [
        model[c].score_obs(fit[c].params) @ np.linalg.inv(model[c].information(fit[c].params))
        for c in fit
    ]
    sums = pd.DataFrame(np.hstack(pulls), columns=fit.params.index).groupby(DATA.id).sum()
    assert_allclose(fit.cov_params(), sums.T @ sums * len(sums) / (len(sums) - 1), 1e-5, 1e-9)
    error = np.linalg.norm(sums["1:x"] - sums["2:x"]) * np.sqrt(len(sums) / (len(sums) - 1))
    z = (fit.params["1:x"] - fit.params["2:x"]) / error
    assert_allclose(fit.t_test("1:x = 2:x").tvalue, z, 1e-5)
    assert_allclose(fit.wald_test("1:x = 2:x").statistic, z**2, 1e-5)
    assert_allclose(fit.wald_test_terms().table.loc["3:g", "pvalue"], fit.pvalues["3:g[T.b]"])


def test_likelihood_ratios_add_up():
    large, small = build(MIXED).fit(), build(MIXED | {1: ps.Exponential}).fit()
    assert_allclose(large.compare_lr_test(small), large[1].compare_lr_test(small[1]))
    null = build(MIXED, "Surv(time, cause) ~ 1").fit()
    assert_allclose(large.compare_lr_test(null)[::2], [2 * (large.llf - large.llnull), 9])


def test_trouble_and_omissions_name_their_cause():
    with pytest.warns(ConvergenceWarning, match="Cause 2: The fit did not converge"):
        fit = build(data=DATA.assign(z=DATA.z.abs() * (DATA.cause != 2))).fit()
    assert not fit.converged
    assert "Cause 2: The fit did not converge" in fit.summary().as_text()
    with pytest.warns(UserWarning, match=r"Cause \d: Omitted"):
        fit = build(formula=FORMULA + " + I(2 * x) + cluster(id)").fit()
    assert fit.bse.isna().sum() == fit.summary().as_text().count("(omitted)") == 3
    plain = build(formula=FORMULA + " + cluster(id)").fit()
    assert_allclose(*(own.get_prediction(DATA[:2], times=1, cause=1).se for own in (fit, plain)))


def test_a_summary_of_unlike_ratios_shows_coefficients():
    assert "hazard ratio" in build(MIXED).fit().summary().tables[1]
    fit = build(MIXED | {3: ps.WeibullAFT}).fit()
    table = fit.summary().tables[1]
    assert table.index.equals(fit.params.index)
    assert_allclose(table.iloc[:, -2:].astype(float), fit.conf_int(), atol=1e-4)


def test_a_summary_says_which_value_was_taken_for_censoring():
    data = DATA.assign(cause=pd.Categorical(DATA.cause, [3, 2, 1, 0]))
    with pytest.warns(UserWarning, match="first category"):
        by_cause = build(data=data)
    with pytest.warns(UserWarning, match="first category"):
        one_cause = ps.FineGray.from_formula(FORMULA, data, cause=1)
    for model in (by_cause, one_cause):
        assert "cause = 3 was read as censored." in model.fit().summary().extra_txt


def test_a_misplaced_option_is_explained():
    with pytest.raises(TypeError, match="ties= would go to every cause, but Weibull"):
        build(MIXED, ties="breslow")
    with pytest.raises(TypeError, match="censored= goes in the response"):
        build(censored=0)


def test_penalties_and_tuning_go_by_cause():
    model = build(MIXED)
    fit = model.fit_regularized({1: 0.05, 2: 0.02, 3: 9.0}, penalty_factor={"x": 0.5})
    assert_allclose(fit[2].params, model[2].fit_regularized(0.02, penalty_factor={"x": 0.5}).params)
    assert fit.alpha.equals(model.fit_regularized(pd.Series([0.05, 0.02, 9], range(1, 4))).alpha)
    assert {name[0] for name in fit.selected} == {"1", "2"}
    assert model.fit_regularized({"x": 0, "z": 9, "g": 9}).selected == ["1:x", "2:x", "3:x"]
    refit = fit.refit(cov_type="HC0")
    assert "not accounted for" in " ".join(refit.summary().extra_txt)
    assert np.isfinite(refit.get_margeff(times=1, cause=3, at="mean").margeff_se).all()
    tuned = model.fit_cv(folds=3, n_alphas=5)
    assert tuned.alpha[2] == tuned[2].alpha == model[2].fit_cv(folds=3, n_alphas=5).alpha
    assert len(tuned.scores) == 15


def test_everything_saves_and_pickles(tmp_path):
    model, query = build(MIXED, FORMULA + " + cluster(id)"), {"times": [0.3, 1], "cause": 2}
    for fit in (model.fit_regularized(0.03), model.fit_cv(folds=2, n_alphas=3), model.fit()):
        fit.save(tmp_path / "fit")
        copies = ps.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))
        for copy in copies:
            assert_allclose(copy.predict(DATA[:3], **query), fit.predict(DATA[:3], **query))
            assert copy._repr_html_() == fit._repr_html_()
    for copy in (*copies, pickle.loads(pickle.dumps(model)).fit()):
        assert_allclose(
            copy.get_prediction(DATA[:3], **query).se, fit.get_prediction(DATA[:3], **query).se
        )
    assert_allclose(copies[1].predict(**query), fit.predict(**query))
    with pytest.raises(ps.UnsupportedError, match="training rows"):
        copies[0].predict(**query)


def test_plots_draw_the_predictions():
    fit = build().fit()
    ax = fit.plot_cif(DATA[:2], cause=[3, 1], times=[0.5, 1])
    assert [line.get_label() for line in ax.lines][:3] == ["0: cause 3", "1: cause 3", "0: cause 1"]
    assert_allclose(ax.lines[1].get_ydata(), fit.predict(DATA[:2], cause=3, times=[0.5, 1]).iloc[1])
    assert len(ax.collections) == 4
    top = fit.plot_cif(stacked=True).collections[-1].get_paths()[0].vertices[:, 1].max()
    with pytest.warns(UserWarning, match="past the last observed time"):
        left = fit.predict(which="survival", times=np.inf, average=True)
    assert top == pytest.approx(1 - left)
    gray = ps.FineGray.from_formula(FORMULA, DATA, cause=1).fit()
    assert (
        gray.plot_cif(DATA[:1]).lines[0].get_ydata()[-1]
        == gray.predict(DATA[:1], "cif", times=DATA.time.max()).item()
    )
    plt.close("all")


def test_refusals_give_the_reason():
    fit, counts = build().fit(), r"1 \(\d+ events\), 2 \(\d+ events\), 3"
    spare = DATA.assign(cause=pd.Categorical(DATA.cause, range(5)))
    grouped = "Surv(np.ceil(time), cause, type='grouped') ~ x"
    periods = ps.Surv(np.ceil(DATA.time), DATA.cause, type="grouped", censored=0)
    gaps = DATA.assign(o=DATA.o.where(DATA.index > 0))
    for call, message in [
        (lambda: fit.predict(times=1), f"cause= is needed.*{counts}"),
        (lambda: fit[4], f"4 has no events.*{counts}"),
        (lambda: build(data=spare), rf"{counts}.*4 \(0 events\)"),
        (lambda: build(weights=1.0 * (DATA.cause != 2)), r"2 \(0 events\)"),
        (lambda: build({1: ps.Weibull}), f"one entry for each cause.*{counts}"),
        (lambda: build(formula="Surv(time, id) ~ x", data=drawn(400)), "Merge them"),
        (lambda: build(ps.FineGray), "models a hazard"),
        (lambda: build(MIXED | {1: (ps.Weibull, {"ancillary": "o"})}, data=gaps), "same rows"),
        (lambda: fit.predict(which="survival", times=1, cause=1), "every cause"),
        (lambda: fit.predict(which="cdf", times=1), "'cif' or 'survival'"),
        (lambda: fit.predict(DATA, times=1, cause=1, id="id"), "id="),
        (lambda: fit.predict(DATA, times=1, cause=1, offset={1: 0, 5: 0}), "5 is not among"),
        (lambda: build(ps.Weibull, "Surv(time, cause, type='left') ~ x"), "left-censored"),
        (lambda: build(ps.Weibull, grouped), "unknown part of its last period"),
        (lambda: ps.CompetingRisks(periods, model=ps.Weibull), "unknown part of its last period"),
        (lambda: ps.FineGray.from_formula(grouped, DATA, cause=1), "grouped"),
        (lambda: build(cure=True), "Cause 1: CoxPH takes only a shared gamma"),
        (lambda: fit[1].predict(which="cif", times=1), "competing causes"),
        (lambda: fit.model.fit_regularized({1: 0.1}), "each of the causes"),
        (lambda: fit.model.fit_regularized(0.1).get_prediction(), "refit"),
        (lambda: fit.model.fit_cv(scoring="brier"), "depends on them all"),
        (lambda: ps.compare(ps.CompetingRisks, FORMULA, DATA), "one event"),
    ]:
        with pytest.raises(ps.InputError, match=message):
            call()
