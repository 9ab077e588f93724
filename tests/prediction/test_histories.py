"""Predictions along a history, and that cutting spells changes nothing."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from support import MODELS, PARAMETRIC, read, simulated

import parasurv as ps

DATA = simulated(150).assign(subject=range(150))
COLUMNS = {"start": "start", "stop": "time", "event": "event"}
ROWS = ps.episodes.split(DATA, [0.4, 0.9], **COLUMNS)
FORMULA = "Surv(start, stop, event) ~ x0 + x1 + offset(o) + strata(g == 'a')"
# Out of order, with a late start, a change of stratum and an open end.
PATHS = pd.DataFrame(
    {
        "who": ["b", "a", "a", "b", "a"],
        "start": [0.5, 0.3, 0.0, 0.1, 0.8],
        "stop": [0.6, 0.8, 0.3, 0.5, np.inf],
        "x0": [1.0, -1.0, 0.5, 0.0, 0.2],
        "x1": [0.0, 0.3, 0.3, -1.0, 1.0],
        "o": [0.0, 0.1, 0.2, 0.0, 0.0],
        "g": ["b", "a", "b", "b", "b"],
    }
)
TIMES = [0.0, 0.2, 0.4, 0.7, 1.5]


def assert_close(got, expected, tolerance=1e-8):
    got, expected = (np.asarray(x, float) for x in (got, expected))
    np.testing.assert_allclose(got, expected, rtol=tolerance, atol=1e-12)


@pytest.mark.parametrize(
    ("cls", "seed", "kind"),
    [
        *product(MODELS, range(3), ["type='counting'"]),
        *product(PARAMETRIC, (1, 2), ["type='grouped', width=0.1"]),
    ],
)
def test_splitting_spells_changes_no_estimate(cls, seed, kind):
    rng = np.random.default_rng(seed)
    data = simulated(120, seed=seed)
    if seed:  # Ties among the events, and between them and the cuts, which end periods.
        data = data.assign(time=np.ceil(data.time * 10) / 10, start=np.floor(data.start * 10) / 10)
    at = [rng.uniform(0, 2, 5), rng.choice(data.time, 4), "events"][seed]
    fixed = {
        ps.PiecewiseExponential: {"breaks": [0.5, 1]},
        ps.RoystonParmar: {"knots": [0.1, 0.6, 2]},
    }
    if "grouped" in kind and seed == 2:
        fixed[ps.PiecewiseExponential] = {"breaks": "periods"}
        data = data.assign(id=data.index // 2)  # More clusters than pieces.
    terms = "x0 + g + offset(o) + cluster(id)" + " + strata(x3 > 0)" * (seed == 1)
    whole, pieces = (
        cls.from_formula(
            f"Surv(start, {stop}, event, {kind}) ~ {terms}", rows, weights="w", **fixed.get(cls, {})
        ).fit()
        for stop, rows in [("time", data), ("stop", ps.episodes.split(data, at, **COLUMNS))]
    )
    assert pieces.model.endog.shape > whole.model.endog.shape
    assert np.abs((pieces.params - whole.params) / whole.bse).max() < 1e-6
    assert_close(pieces.bse, whole.bse, 1e-6)
    if cls is not ps.AdditiveHazards:
        assert_close(pieces.llf, whole.llf, 1e-10)


@pytest.mark.parametrize(
    ("strata", "survival", "se"),
    [
        (
            "",
            [0.7770511342, 0.5479322397, 0.3546736705, 0.7243679062, 0.4635285364, 0.2436588614],
            [
                0.04261464153,
                0.0521608204,
                0.05269712282,
                0.04947245761,
                0.05637827526,
                0.06782928557,
            ],
        ),
        (
            "+ strata(surgery)",
            [0.7571131599, 0.49559993, 0.2991594972, 0.7274856508, 0.6658197735, 0.46350752],
            [
                0.04795791796,
                0.05674357022,
                0.05492449493,
                0.05439872174,
                0.07638224854,
                0.129244753,
            ],
        ),
    ],
)
def test_cox_histories_agree_with_r(strata, survival, se):
    # summary(survfit(coxph(formula, heart), new, id = id), times = c(35, 90, 400))
    # Where covariates change, the errors that survival 3.5-3 prints are not those of its curve. So
    # these are the delta method on its curves at init = β ± h, plus its variance at fit$var = 0.
    new = {"id": [1, 1, 2, 2, 2], "start": [0, 40, 0, 30, 100], "stop": [40, 1000, 30, 100, 1000]}
    new |= {"transplant": [0, 1, 0, 1, 0], "age": [-5, -5, 3, 3, 8], "surgery": [0, 0, 0, 1, 1]}
    formula = f"Surv(start, stop, event) ~ transplant + age {strata}"
    fit = ps.CoxPH.from_formula(formula, read("heart")).fit()
    frame = fit.get_prediction(new, "survival", times=[35, 90, 400], id="id").summary_frame()
    assert_close(frame[["predicted", "se"]].T, [survival, se], 1e-6)


@pytest.mark.parametrize(
    ("cls", "options"), [*((cls, {}) for cls in PARAMETRIC), (ps.LogNormal, {"ancillary": "x1"})]
)
def test_a_history_follows_the_hazard_of_the_row_in_force(cls, options):
    fit = cls.from_formula(FORMULA, ROWS, **options).fit()

    def along(which, **options):
        return fit.predict(PATHS, which, id="who", **options)

    starts, ends = PATHS.start.to_numpy(), np.array([np.inf, 0.8, 0.3, 0.5, np.inf])
    rows, times = fit.get_distribution(PATHS), np.array(TIMES[1:])[:, None]
    for which, parts in {
        "cumhazard": rows.cumhazard(np.clip(times, starts, ends)) - rows.cumhazard(starts),
        "hazard": rows.hazard(times) * (starts < times) * (times <= ends),
    }.items():
        expected = pd.DataFrame(parts.T).groupby(PATHS.who, sort=False).sum()
        assert_close(along(which, times=TIMES[1:]), expected)
    assert along("median").index.equals(pd.Index(["b", "a"], name="who"))
    assert along("hazard", times=0.05)["b"] == 0
    for q in (0.01, 0.3, 0.9):
        assert_close(np.diag(along("cdf", times=along("quantile", q=q))), q)
    grid = np.linspace(0, 1.5, 3001)
    areas = integrate.trapezoid(along("survival", times=grid), grid)
    assert_close(along("rmst", times=1.5), areas, 1e-6)
    later = along("survival", times=[0.5, 0.7, 1.5])
    assert_close(along("survival", times=[0, 0.2, 1], given=0.5), later.div(later[0.5], axis=0))


@pytest.mark.parametrize(("given", "average"), [(None, False), ("since", False), ("since", True)])
@pytest.mark.parametrize(
    ("cls", "cluster"), [(ps.LogNormal, ""), (ps.CoxPH, ""), (ps.CoxPH, "+ cluster(id)")]
)
def test_a_history_without_changes_is_its_row(cls, cluster, given, average):
    side = {} if cls is ps.CoxPH else {"ancillary": "x0"}
    fit = cls.from_formula(FORMULA + cluster, ROWS, **side).fit()
    rows = DATA[:5].assign(start=0.0, time=2.0, since=[0, 0.2, 0.3, 0.45, 0])
    rows.loc[1, "x1"] = np.nan if not average else 0.0
    pieces = ps.episodes.split(rows, [0.3, *DATA.time[5:9]], **COLUMNS)
    queries = {
        "survival": {"times": TIMES},
        "rmst": {"times": TIMES[1:]},
        "quantile": {"q": [0.2, 0.5]},
    }
    if cls is not ps.CoxPH:
        queries |= {"mean": {}, "hazard": {"times": TIMES[1:]}, "pdf": {"times": 0.5}}
    for which, options in queries.items():
        options |= {"which": which, "given": given, "average": average}
        got = fit.get_prediction(pieces, id="subject", **options).summary_frame()
        assert_close(got, fit.get_prediction(rows, **options).summary_frame(), 1e-6)


@pytest.mark.parametrize("cluster", ["", "+ cluster(id)"])
def test_a_cohort_of_one_history_has_its_errors(cluster):
    fit = ps.CoxPH.from_formula(FORMULA + cluster, ROWS).fit()
    options = {"exog": PATHS[PATHS.who == "a"], "which": "survival", "times": TIMES, "id": "who"}
    alone, cohort = (
        fit.get_prediction(average=a, **options).summary_frame() for a in (False, True)
    )
    assert_close(alone, cohort)


def test_a_jump_within_rounding_of_a_change_counts_once():
    data = {"start": [0, 0, 0], "stop": [0.1 + 0.2, 1, 2], "event": [1, 1, 1]}
    fit = ps.CoxPH.from_formula("Surv(start, stop, event) ~ 1", data).fit()
    path = {"start": [0, 0.3], "stop": [0.1 + 0.2, 1]}
    assert_close(fit.predict(path, "cumhazard", times=0.5, id=[0, 0]), 1 / 3)


@pytest.mark.filterwarnings("ignore:These start-stop rows seem to continue")
def test_every_kind_of_fit_finds_the_formulas_columns(tmp_path):
    pl = pytest.importorskip("polars")
    rows, paths = (f.assign(**{"t 0": f.start * 7, "t.1": f.stop * 7}) for f in (ROWS, PATHS))
    model = ps.Weibull.from_formula(FORMULA.replace("start, stop", "`t 0` / 7, t.1 / 7"), rows)
    options = {"which": "survival", "times": TIMES, "id": "who"}
    expected = ps.Weibull.from_formula(FORMULA, ROWS).fit().predict(PATHS, **options)
    paths = paths.drop(columns=["start", "stop"])
    fit = model.fit()
    fit.save(tmp_path / "fit")
    for other in (ps.load(tmp_path / "fit"), model.fit_regularized(0.0, tol=1e-10)):
        assert_close(other.predict(pl.from_pandas(paths), **options), expected, 1e-6)
    assert_close(
        pickle.loads(pickle.dumps(fit.get_prediction(paths, **options))).predicted, expected
    )
    assert_close(
        fit.predict(None, "median", id="subject"), fit.predict(rows, "median", id="subject")
    )


@pytest.mark.parametrize(
    ("exog", "options", "message"),
    [
        (PATHS.drop(index=1), {}, "leave a gap for id 'a'; see row 2"),
        (PATHS.assign(stop=PATHS.stop + 0.01), {}, "overlap for id 'b', 'a'"),
        (PATHS.iloc[[0, 0]], {}, "overlap for id 'b'"),
        (PATHS.assign(start=np.nan), {}, "missing or out of order"),
        (PATHS.drop(columns="stop"), {}, "no column 'stop'"),
        (PATHS.assign(who=None), {}, "id is missing"),
        (PATHS, {"id": "whom"}, "Did you mean 'who'"),
        (PATHS, {"given": "start"}, "given differs"),
        (PATHS, {"which": "linear"}, "no one η"),
        (PATHS, {"which": "peak_hazard"}, "not offered"),
    ],
)
def test_faulty_histories_are_refused(exog, options, message):
    with pytest.raises(ValueError, match=message):
        ps.Weibull.from_formula(FORMULA, ROWS).fit().predict(
            exog, **{"which": "median", "id": "who"} | options
        )


def test_models_that_cannot_follow_a_history_refuse():
    for model, message in [
        (ps.Weibull.from_formula("Surv(time, event) ~ x0", DATA), r"is Surv\(time, event\)"),
        (ps.Weibull(ps.Surv(ROWS.start, ROWS.stop, ROWS.event), ROWS[["x0"]]), "whose formula"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            model.fit().predict(PATHS, "median", id="who")
    holed = ps.Weibull.from_formula(FORMULA, ROWS.assign(x0=ROWS.x0.shift())).fit()
    with pytest.raises(ValueError, match="have holes"):
        holed.predict(which="median", id="subject")
