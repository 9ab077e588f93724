"""summary_frame, and fits side by side."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import simulated

import parasurv as ps

DATA = simulated(200, 3).assign(cause=lambda d: d["event"] * (1 + (d.index % 3 == 0)))
FORMULA = "Surv(time, event) ~ x0 + g"


@pytest.fixture(scope="module")
def fits():
    weibull = ps.Weibull.from_formula(FORMULA, DATA)
    causes = "Surv(time, cause) ~ x0"
    return {
        "weibull": weibull.fit(),
        "cox": ps.CoxPH.from_formula("Surv(time, event) ~ x1 + x0 + cluster(id)", DATA).fit(),
        "aft": ps.LogNormal.from_formula(FORMULA, DATA).fit(),
        "additive": ps.AdditiveHazards.from_formula(FORMULA, DATA).fit(),
        "lasso": weibull.fit_regularized(0.1),
        "debiased": weibull.fit_debiased("x0"),
        "fine": ps.FineGray.from_formula(causes, DATA, cause=1).fit(),
        "causes": ps.CompetingRisks.from_formula(causes, DATA, model=ps.Weibull).fit(),
    }


def below(frame, name):
    return frame.iloc[frame.index.get_loc(name) + 1]


def test_the_frame_has_the_results_own_numbers(fits, tmp_path):
    for name, fit in fits.items():
        frame = fit.summary_frame(0.1)
        fit.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(ps.load(tmp_path / "fit").summary_frame(0.1), frame)
        assert_allclose(frame["coef"], fit.params)
        if name == "lasso":
            assert frame.drop(columns=["coef", "ratio"]).isna().all(axis=None)
            continue
        assert_allclose(
            frame.iloc[:, 1:6], np.c_[fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.1)]
        )
        assert ("ratio" in frame) == (name != "additive")
        if name != "additive":
            own = frame[~frame.index.str.contains("Intercept|log")]
            assert_allclose(own.iloc[:, 6:], np.exp(own[["coef", "ci_lower", "ci_upper"]]))
            assert frame["ratio"].count() == len(own)


def test_columns_are_aligned_by_name_and_say_what_they_are(fits):
    table = ps.summary_table(fits, ratios=True, below="ci", digits=2)
    frame, cox = table.as_frame(), fits["cox"]
    assert list(frame.columns) == list(fits)
    assert frame.loc["x0", "cox"] == f"{np.exp(cox.params['x0']):.2f}***"
    assert below(frame, "x0")["cox"] == "[{:.2f}, {:.2f}]".format(*np.exp(cox.conf_int().loc["x0"]))
    assert frame.loc["x1", "weibull"] == ""
    assert frame.loc["log(shape)", "weibull"].startswith(f"{fits['weibull'].params.iloc[-1]:.2f}")
    kinds = frame.loc["Estimates", ["cox", "aft", "additive", "fine"]].tolist()
    assert kinds == ["hazard ratio", "time ratio", "excess hazard", "subhazard ratio"]
    foot = frame.loc[["Rows", "Events", "Clusters", "AIC", "Errors"], "cox"].tolist()
    assert foot == [
        "200",
        str(cox.n_events),
        str(DATA["id"].nunique()),
        f"{cox.aic:.1f}",
        "cluster",
    ]
    assert "* p < 0.05" in table.as_text() and "Partial log-likelihood, not" in table.as_text()


def test_a_penalised_fit_shows_zeros_and_no_stars(fits):
    frame = ps.summary_table([fits["lasso"], fits["weibull"]], below="z").as_frame()
    assert frame.loc["g[T.b]", "(1)"] == "0" and not frame["(1)"].str.contains("[*(]").any()
    assert below(frame, "x0")["(2)"] == f"({fits['weibull'].tvalues['x0']:.2f})"


def test_keep_labels_and_marginal_effects(fits):
    effects = fits["weibull"].get_margeff("survival", times=1)
    options = {"keep": ["g", "x0"], "labels": {"x0": "Dose"}, "stars": False, "below": None}
    frame = ps.summary_table([fits["aft"]], **options).as_frame()
    assert list(frame.index[:4]) == ["g[T.b]", "g[T.c]", "Dose", "Estimates"]
    frame = ps.summary_table(effects, ratios=True).as_frame()
    assert below(frame, "x0").item() == f"({effects.margeff_se[-1]:.3f})"
    for wrong in ({"keep": ["X0"]}, {"labels": {"X0": "a"}}):
        with pytest.raises(ps.InputError, match="Did you mean 'x0'"):
            ps.summary_table(fits, **wrong)
    with pytest.raises(ps.InputError, match="not a Weibull"):
        ps.summary_table([fits["weibull"].model])


def test_names_stay_text(fits):
    name = r"<b>$a_1$ & 5% \x"
    table = ps.summary_table([fits["cox"]], names=[name], labels={"x0": name})
    assert "<b>" not in table.as_html() and table.as_html().count("&lt;b&gt;") == 2
    latex = table.as_latex()
    assert latex.count(r"\$a\_1\$ \& 5\% \textbackslash{}x") == 2 and r"\toprule" in latex
    assert {
        line.replace(r"\&", "").count("&") for line in latex.splitlines() if line.endswith(r"\\")
    } == {1}


def test_stars_take_other_levels(fits):
    p = fits["cox"].pvalues["x1"]
    levels = (p / 2, (1 + p) / 2, (3 + p) / 4)
    table = ps.summary_table(fits["cox"], stars=levels)
    assert table.as_frame().loc["x1"].item().count("*") == 2
    assert f"*** p < {p / 2:g}." in table.as_text()
    assert "*" not in ps.summary_table(fits["cox"], stars=()).as_text()


def test_rows_are_dropped_and_added(fits):
    rows = {"Region effects": ["no", "yes"], "Trend": [False, True], "Mean": [0.12345, None]}
    two = [fits["weibull"], fits["cox"]]
    table = ps.summary_table(two, drop=["g", "Intercept"], rows=rows, notes="Made-up data & 5%.")
    for shown in (table, pickle.loads(pickle.dumps(table))):
        frame = shown.as_frame()
        assert not frame.index.str.match(r"g\[|Intercept").any()
        assert frame.loc[list(rows)].to_numpy().tolist() == [["no", "yes"]] * 2 + [["0.123", ""]]
        assert shown.as_text().endswith("Made-up data & 5%.")
        assert "Region effects" in shown.as_html() and "data &amp; 5%." in shown.as_html()
        assert r"Region effects & no & yes \\" in shown.as_latex()
        assert r"data \& 5\%." in shown.as_latex()


def test_only_the_users_text_goes_unescaped(fits):
    table = ps.summary_table(
        {"$M_1$": fits["weibull"], "$M_2$": fits["lasso"]},
        below="ci",
        labels={"x0": r"$\beta_0$"},
        rows={"$R^2$": [r"$\surd$", ""]},
        notes=[r"\emph{Source:} made up."],
        escape=False,
    )
    source = pickle.loads(pickle.dumps(table)).as_latex()
    assert source == table.as_latex()
    for text in ("& $M_1$ &", r"$\beta_0$ &", r"$R^2$ & $\surd$", r"\emph{Source:}", "$M_2$: Pen"):
        assert text in source
    assert r"95\% intervals" in source and "g{[}T." in source


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stars": (10, 5, 1)}, "levels between 0 and 1"),
        ({"stars": 0.05}, "levels between 0 and 1"),
        ({"drop": "x9"}, "drop names 'x9'"),
        ({"rows": {"Trend": "y"}}, "a value for each of the 1 columns"),
        ({"rows": {"Trend": ["no", "yes"]}}, "a value for each of the 1 columns"),
        ({"rows": ["Trend"]}, "must be a dict"),
        ({"notes": 3}, "must be a text"),
    ],
)
def test_bad_options_of_a_table_are_refused(fits, options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.summary_table(fits["cox"], **options)
