"""Influence, test_ph's transforms, contrasts, further sandwiches and the concordance's error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from support import read, simulated

import parasurv as ps

DATA, VETERAN = simulated(150, 3), read("veteran")


def test_dfbeta_and_the_transforms_are_rs():
    fit = ps.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", VETERAN).fit()
    assert_allclose(
        fit.resid_dfbeta.loc[1], [0.0183811055746, -6.57162789722e-4, -8.02825704126e-4], 1e-6
    )
    for name, expected in {
        "rank": 19.7496539678,
        "log": 16.932236065,
        "identity": 10.1891433847,
    }.items():
        assert fit.test_ph(name).loc["GLOBAL", "statistic"] == pytest.approx(expected, 1e-6)
    first = VETERAN.assign(time=VETERAN["time"] - 1)
    with pytest.raises(ps.InputError, match="time 0"):
        ps.CoxPH.from_formula("Surv(time, status) ~ karno", first).fit().test_ph("log")


@pytest.mark.parametrize("family", [ps.LogLogistic, ps.CoxPH, ps.AdditiveHazards])
def test_dfbeta_is_the_derivative_by_a_rows_log_weight(family):
    def fit(factor):
        data = DATA.assign(w=DATA["w"] * np.where(DATA.index == 7, factor, 1.0)).iloc[::-1]
        formula = "Surv(start, time, event) ~ x0 + x1 + strata(g) + cluster(id)"
        return family.from_formula(formula, data, weights="w").fit()

    own = fit(1.0)
    assert_allclose(
        own.resid_dfbeta.loc[7], (fit(1.001).params - fit(0.999).params) / 0.002, 1e-4, 1e-9
    )
    sums = own.resid_dfbeta.groupby(DATA["id"]).sum()
    assert_allclose(sums.T @ sums, own.cov_params(), atol=1e-10)


def test_the_influence_plot_names_the_strongest_row():
    import matplotlib.pyplot as plt

    fit = ps.Weibull.from_formula("Surv(time, status) ~ karno + age", VETERAN).fit()
    ax, scaled = (
        fit.plot_residuals("dfbeta", column="age"),
        fit.resid_dfbeta["age"] / fit.bse["age"],
    )
    assert_allclose([line[1, 1] for line in ax.collections[0].get_segments()], scaled)
    assert ax.texts[0].get_text() == str(scaled.abs().idxmax())
    plt.close("all")


@pytest.mark.parametrize("term", ["celltype", "C(celltype, Sum)"])
def test_pairwise_tests_do_not_depend_on_the_coding(term):
    plain = ps.CoxPH.from_formula("Surv(time, status) ~ celltype + karno", VETERAN).fit()
    fit = ps.CoxPH.from_formula(f"Surv(time, status) ~ karno + {term}", VETERAN).fit()
    frame = fit.t_test_pairwise(term, ["hs", "bonferroni"]).result_frame
    test = plain.t_test("celltype[T.squamous] = celltype[T.large]")
    assert_allclose(
        frame.loc["squamous-large", ["coef", "std err"]].astype(float),
        [test.effect.item(), test.sd.item()],
    )
    assert_allclose(frame["pvalue-hs"], multipletests(frame["P>|z|"])[1])
    assert len(frame) == 6
    with pytest.raises(ps.InputError, match="not a factor"):
        fit.t_test_pairwise("karno")


def test_a_level_that_the_strata_determine_is_not_compared():
    with pytest.warns(UserWarning, match="Omitted"):
        fit = ps.CoxPH.from_formula("Surv(time, event) ~ g + strata(g == 'c')", DATA).fit()
    frame = fit.t_test_pairwise("g").result_frame
    assert frame["pvalue-hs"].tolist() == pytest.approx(
        [fit.pvalues.iloc[0], np.nan, np.nan], nan_ok=True
    )


def test_a_contrast_is_a_ratio_of_predictions():
    fit = ps.Weibull.from_formula("Surv(time, event) ~ x0 * g + offset(o)", DATA).fit()
    rows, others = DATA[:3].assign(x0=[1, np.nan, 0]), DATA[3:6]
    hazards = [fit.predict(own, "hazard", times=1).to_numpy() for own in (rows, others)]
    assert_allclose(fit.contrast(rows, others)["ratio"], hazards[0] / hazards[1])
    assert_allclose(fit.contrast(rows, others[:1])["ratio"], hazards[0] / hazards[1][0])
    row = {"g": ["a"], "o": [0.0]}
    table = fit.contrast(row | {"x0": [2]}, row | {"x0": [1]}, alpha=0.1)
    assert_allclose(
        table[["ratio_lower", "ratio_upper"]].iloc[0], np.exp(fit.conf_int(0.1).loc["x0"])
    )
    with pytest.raises(ps.InputError, match="one for each"):
        fit.contrast(rows, others[:2])


def test_a_contrast_needs_proportional_hazards():
    rows = DATA.drop_duplicates("g")
    for terms, options in [("+ strata(g)", {}), ("", {"ancillary": "g"})]:
        fit = ps.Weibull.from_formula(f"Surv(time, event) ~ x0 {terms}", DATA, **options).fit()
        with pytest.raises(ps.UnsupportedError, match="changes with time"):
            fit.contrast(rows, rows[:1])
        assert_allclose(fit.contrast(rows.eval("x0 = x0 + 1"), rows)["coef"], fit.params["x0"])
    fit = ps.AdditiveHazards(
        ps.Surv(DATA["time"], DATA["event"]), DATA[["x0"]], strata=DATA["g"]
    ).fit()
    table = fit.contrast([[1.0]], [[0.0]])
    assert "ratio" not in table and table["se"].item() == pytest.approx(fit.bse.item())


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH])
def test_the_small_sample_factors(family):
    model = family.from_formula("Surv(time, event) ~ x0 + x1", DATA)
    plain, k = model.fit(cov_type="HC0").cov_params(), len(model.fit().params)
    assert_allclose(model.fit(cov_type="HC1").cov_params(), plain * 150 / (150 - k))
    assert_allclose(model.fit(cov_type="robust").cov_params(), plain * 150 / 149)
    model, count = (
        family.from_formula("Surv(time, event) ~ x0 + cluster(id)", DATA),
        DATA["id"].nunique(),
    )
    assert_allclose(
        model.fit(cov_type="robust").cov_params(), model.fit().cov_params() * count / (count - 1)
    )


@pytest.mark.parametrize("family", [ps.Weibull, ps.CoxPH, ps.AdditiveHazards])
def test_two_way_clusters(family, tmp_path):
    data = DATA.assign(year=DATA.index % 40, both=DATA["id"] * 100 + DATA.index % 40)
    model = family.from_formula("Surv(time, event) ~ x0", data)

    def variances(groups):
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": True})
        fit.save(tmp_path / "fit")
        band = ps.load(tmp_path / "fit").get_prediction(data[:1], "cumhazard", times=1)
        return np.r_[fit.bse, band.summary_frame()["se"]] ** 2

    expected = variances("id") + variances("year") - variances("both")
    two = data[["id", "year"]]
    for groups in (["id", "year"], two, two.to_numpy(), (two["id"], two["year"])):
        assert_allclose(variances(groups), expected, 1e-7)


def test_a_negative_two_way_variance_is_mended():
    data = pd.DataFrame({"time": [1, 3, 3, 1] * 5, "a": [0, 0, 1, 1] * 5, "b": [0, 1] * 10})
    with pytest.warns(UserWarning, match="negative part"):
        fit = ps.Exponential.from_formula("Surv(time) ~ 1", data).fit(
            cov_type="cluster", cov_kwds={"groups": ["a", "b"]}
        )
    assert fit.cov_params().iloc[0, 0] == 0


def test_the_concordances_error_is_the_jackknifes(tmp_path):
    fit = ps.CoxPH.from_formula("Surv(time, status) ~ age + sex", ps.datasets.load("lung")).fit()
    fit.save(tmp_path / "fit")
    assert ps.load(tmp_path / "fit").concordance_se == pytest.approx(0.0254986777697, 1e-7)  # R's.
    data = DATA[:60].assign(x0=DATA["x0"].round(), id=DATA["id"] % 9)
    formula = "Surv(start, time, event) ~ x0 + strata(g) + cluster(id)"
    fit = ps.CoxPH.from_formula(formula, data, weights="w").fit()

    def moved(group, step):
        weights = data["w"] * (1 + step * (data["id"] == group))
        return ps.metrics.concordance(
            fit.model.endog, fit.predict(), weights=weights, strata=data["g"]
        )

    pulls = [(moved(group, 1e-4) - moved(group, -1e-4)) / 2e-4 for group in range(9)]
    assert fit.concordance_se == pytest.approx(np.linalg.norm(pulls), 1e-6)
