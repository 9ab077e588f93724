"""A Dask frame gives the answers and the errors of the same rows in memory."""

import itertools
import os

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from support import PARAMETRIC, simulated

import parasurv as ps
from parasurv import Weibull
from parasurv.fitting.distributed import partitions
from parasurv.fitting.distributed.partitions import DaskPartitions
from parasurv.fitting.folds import make_splits
from parasurv.runtime.errors import InputError, UnsupportedError

FORMULA = "Surv(start, time, event) ~ standardize(x0) + x1 + g + offset(o)"
Y = "Surv(time, event) ~ "
SINGLE = Y + "x0 + x1 + g"
TIGHT = {"tol": 1e-11}

# The level "c" is only in the last partition, and the first has incomplete rows only.
FRAME = simulated(300).sort_values("g", ignore_index=True)
FRAME.loc[[0, 1, 2, 77], "x1"] = np.nan


def partitioned(frame=FRAME):
    """Cut a frame into four partitions, one of them empty."""
    parts = [frame.iloc[a:b] for a, b in [(0, 3), (3, 150), (150, 150), (150, len(frame))]]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=frame.iloc[:0])


def both(cls=Weibull, formula=FORMULA, frame=FRAME, **options):
    return [cls.from_formula(formula, data, **options) for data in (frame, partitioned(frame))]


def agree(a, b):
    assert_allclose(a, b, rtol=1e-8, atol=1e-8)


class TestLocalScheduler:
    @pytest.mark.parametrize("cls", PARAMETRIC)
    def test_every_family(self, cls):
        models = both(cls, weights="w")
        a, b = (model.fit() for model in models)
        pd.testing.assert_series_equal(a.params, b.params, rtol=1e-8)
        agree([*a.bse, a.llf, a.llnull, a.bic, a.nobs], [*b.bse, b.llf, b.llnull, b.bic, b.nobs])
        assert "oncordance" in str(a.summary())
        assert "oncordance" not in str(b.summary())
        agree(*(model.fit_path(n_alphas=3, **TIGHT).params for model in models))

    @pytest.mark.parametrize(
        "formula",
        [
            Y + "x0 + strata(g) + cluster(id)",
            Y + "bs(x0, knots=[0]) + center(x1):g",
            Y + "0 + C(w) + I(x0 > 0)",
            Y + ". - start - id",
            Y + "1",
            "Surv(start, time, type='interval2') ~ x0",
        ],
    )
    def test_formulas(self, formula):
        a, b = (model.fit() for model in both(formula=formula))
        pd.testing.assert_series_equal(a.params, b.params, rtol=1e-8)
        agree(a.bse, b.bse)

    @pytest.mark.parametrize(
        "options", [{"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}]
    )
    def test_sandwiches(self, options):
        agree(*(model.fit(**options).bse for model in both(weights="w")))

    @pytest.mark.parametrize("penalty", [ps.Group(), ps.Adaptive(init="univariate"), ps.MCP()])
    @pytest.mark.parametrize("sparse", [False, True])
    def test_penalties(self, penalty, sparse):
        a, b = (m.fit_regularized(0.05, penalty=penalty, **TIGHT) for m in both(sparse=sparse))
        agree(a.params, b.params)
        agree(a.refit().bse, b.refit().bse)
        assert "standardize(x0)" in str(b.summary())

    @pytest.mark.parametrize("folds", [3, "w"])
    def test_cross_validation(self, folds):
        a, b = (model.fit_cv(n_alphas=3, folds=folds, **TIGHT) for model in both(formula=SINGLE))
        agree(a.scores[["alpha", "mean", "se"]], b.scores[["alpha", "mean", "se"]])
        assert "alpha" in str(b.summary())

    def test_grouped_folds_keep_a_cluster_together(self):
        """Then doubling every row changes no score."""
        once, twice = (
            both(formula=SINGLE, frame=frame)[1].fit_cv(
                alphas=[0.05], folds=3, groups="id", **TIGHT
            )
            for frame in (FRAME, pd.concat([FRAME, FRAME]))
        )
        agree(once.scores["mean"], twice.scores["mean"])

    def test_the_event_coding_is_read_over_all_partitions(self):
        frame = FRAME.assign(event=FRAME.event + 1).sort_values("event", ignore_index=True)
        agree(*(model.fit().params for model in both(formula=Y + "x0", frame=frame)))

    def test_parquet_with_a_subset_and_weights(self, tmp_path):
        frame = FRAME.astype({"g": pd.CategoricalDtype(["c", "z", "a", "b"])})
        dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path)
        a, b = (
            Weibull.from_formula(FORMULA, data, subset=data.x2 > -1, weights=data.w / 2).fit()
            for data in (frame, dd.read_parquet(tmp_path))
        )
        pd.testing.assert_series_equal(a.params, b.params, rtol=1e-8)

    def test_prediction_is_lazy(self):
        a, b = (model.fit() for model in both())
        calls = []
        data = partitioned().map_partitions(lambda d: calls.append(1) or d, meta=FRAME.iloc[:0])
        lazy = b.predict(data, "survival", times=[0.5, 1], given="start")
        assert isinstance(lazy, dd.DataFrame)
        assert not calls
        expected = a.predict(FRAME, "survival", times=[0.5, 1], given="start")
        pd.testing.assert_frame_equal(lazy.compute(), expected)
        agree(b.predict(which="median").compute(), a.predict(FRAME, "median"))

    def test_a_saved_result_needs_no_dask_frame(self, tmp_path):
        a, b = (model.fit() for model in both())
        b.save(tmp_path / "fit")
        agree(ps.load(tmp_path / "fit").predict(FRAME), a.predict(FRAME))

    def test_what_needs_all_rows_is_refused(self):
        for cls in (ps.CoxPH, ps.AdditiveHazards):
            with pytest.raises(UnsupportedError, match="risk sets need all rows"):
                cls.from_formula(FORMULA, partitioned())
        for term in ("cr(x0, df=4)", "I(x0 - x0.mean())", "cut(x0, [-9, x0.mean(), 9])"):
            with pytest.raises(UnsupportedError) as caught:
                Weibull.from_formula(Y + term, partitioned())
            assert term in str(caught.value)
        model = both()[1]
        with pytest.raises(UnsupportedError, match="all rows in one place"):
            model.fit().resid_martingale  # noqa: B018
        with pytest.raises(UnsupportedError, match="Dask"):
            model.fit_cv(scoring="concordance")

    def test_round_trips_are_few_and_carry_no_rows(self, monkeypatch):
        sizes, total = [], DaskPartitions.total

        def counted(*args):
            sizes.append(np.size(answer := total(*args)))
            return answer

        monkeypatch.setattr(DaskPartitions, "total", counted)
        count = len(both()[1].fit().params)
        assert len(sizes) <= 16
        assert max(sizes) <= 1 + count + count**2


def restless(frame=FRAME, *, moving=False, calm=0):
    """Give a frame whose rows come in a new order, under new labels, after `calm` computations.

    With `moving` they also change partitions.
    """
    computations = itertools.count()

    def cut():
        number = next(computations)
        rng = np.random.default_rng(number)
        stir = rng.permutation if number >= calm else np.asarray
        every = np.arange(len(frame))
        rows = map(stir, np.array_split(stir(every) if moving else every, 3))
        return [frame.iloc[own].reset_index(drop=True).reset_index() for own in rows]

    parts = dask.delayed(cut, nout=3)()
    return dd.from_delayed(list(parts), meta=frame.reset_index().iloc[:0])


class TestRowsInAnyOrder:
    @pytest.mark.parametrize("moving", [False, True])
    @pytest.mark.parametrize("memory", [0, 10**12], ids=["read again", "persisted"])
    def test_clustered_errors(self, moving, memory, monkeypatch):
        monkeypatch.setattr(partitions, "machine_memory", lambda: memory)
        a, b = (
            Weibull.from_formula(Y + "x0 + cluster(id)", data, weights="w")
            for data in (FRAME, restless(moving=moving))
        )
        agree(a.fit().bse, b.fit().bse)
        agree(a.fit_univariate(), b.fit_univariate())
        agree(*(m.fit(cov_type="cluster", cov_kwds={"groups": "g"}).bse for m in (a, b)))

    @pytest.mark.parametrize("moving", [False, True])
    def test_each_row_is_held_out_once_and_not_trained_on(self, moving):
        frame = pd.concat([FRAME, FRAME[:50], FRAME[:50]], ignore_index=True)
        model = Weibull.from_formula(Y + "x0 + g", restless(frame, moving=moving))

        def times(side):
            return np.concatenate(side.map(lambda part: part.surv.stop))

        sides = [
            map(times, split.apply(model._spec.data))
            for split in make_splits(model._spec, 3, None, 1, 0)
        ]
        trained, held_out = zip(*sides)
        for rows in [held_out, *zip(trained, held_out)]:
            agree(np.sort(np.concatenate(rows)), np.sort(frame.time))
        assert moving or np.ptp([len(rows) for rows in held_out]) <= 1

    @pytest.mark.parametrize("moving", [False, True])
    def test_rows_that_first_move_during_the_folds(self, moving):
        early, late = (
            Weibull.from_formula(SINGLE, restless(moving=moving, calm=calm))
            .fit_cv(folds=3, alphas=[0.05], **TIGHT)
            .scores
            for calm in (0, 14)
        )
        agree(early, late)

    def test_compared_formulas_share_their_folds(self):
        formulas = [Y + "x0", Y + "x0 + x2"]  # This alpha leaves both without covariates.
        table = ps.compare(Weibull, formulas, restless(), cv={"folds": 3, "alphas": [9.0]}).table
        agree(*table[["score", "se"]].to_numpy())

    @pytest.mark.parametrize("method", ["tasks", "disk"])
    def test_weights_and_a_subset_after_a_merge(self, method):
        sizes = pd.DataFrame({"id": range(60), "size": np.arange(60) % 4 + 1.0})
        left = restless().drop(columns="index")
        lazy = left.merge(dd.from_pandas(sizes, 2), shuffle_method=method, broadcast=False)
        a, b = (
            Weibull.from_formula(SINGLE, data, subset=data.x2 > -1, weights=data.w / data["size"])
            for data in (FRAME.merge(sizes), lazy)
        )
        agree(a.fit().params, b.fit().params)

    def test_weights_and_a_subset_with_repeated_labels(self):
        frame = FRAME.set_axis(np.arange(300) // 10)
        a, b = (
            Weibull.from_formula(SINGLE, data, subset=data.x2 > -1, weights=data.w / 2).fit()
            for data in (frame, dd.from_pandas(frame, 3))
        )
        agree(a.params, b.params)

    @pytest.mark.parametrize("name", ["weights", "subset"])
    def test_a_series_from_elsewhere_needs_unique_labels(self, name):
        def fit(frame, other):
            return Weibull.from_formula(SINGLE, frame, **{name: other.w > 1}).fit().params

        agree(fit(dd.from_pandas(FRAME, 3), dd.from_pandas(FRAME[["w"]], 2)), fit(FRAME, FRAME))
        repeated = FRAME.set_axis(np.arange(300) // 10)
        for pair in [
            (restless(), restless()),
            (dd.from_pandas(repeated, 3), dd.from_pandas(repeated[["w"]], 3)),
        ]:
            with pytest.raises(UnsupportedError, match=f"{name} is computed apart"):
                fit(*pair)


@pytest.fixture(scope="class")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.usefixtures("client")
class TestCluster:
    def test_fits_paths_and_folds(self):
        models = both(formula=FORMULA + " + cluster(id)", weights="w")
        a, b = (model.fit() for model in models)
        agree([*a.params, *a.bse], [*b.params, *b.bse])
        agree(a.predict(FRAME), b.predict(partitioned()).compute())
        agree(*(model.fit_path(n_alphas=3, **TIGHT).params for model in models))
        agree(
            *(
                m.fit_cv(alphas=[0.05], folds=2, **TIGHT).scores["mean"]
                for m in both(formula=SINGLE)
            )
        )

    @pytest.mark.parametrize(("column", "value"), [("time", -1), ("x0", np.inf), ("w", -1)])
    def test_bad_rows_raise_as_in_memory(self, column, value):
        frame = FRAME.assign(**{column: FRAME[column].mask(FRAME.index == 200, value)})
        messages = []
        for data in (frame, partitioned(frame)):
            with pytest.raises(InputError, match="row 200") as caught:
                Weibull.from_formula(Y + "x0", data, weights="w")
            messages.append(str(caught.value))
        assert messages[0] == messages[1]

    def test_folds_through_joblib(self, client):
        model = both(formula=SINGLE)[0]
        expected = model.fit_cv(n_alphas=4, folds=3).scores
        with joblib.parallel_config(backend="dask"):
            agree(model.fit_cv(n_alphas=4, folds=3, n_jobs=-1).scores, expected)
            where = model.fit_cv(n_alphas=2, folds=2, n_jobs=-1, scoring=lambda *_: os.getpid())
        pids = client.run(os.getpid).values()
        assert where.scores["mean"].between(min(pids) - 1e-6, max(pids) + 1e-6).all()

    def test_rows_in_any_order(self):
        stirred = partitioned().map_partitions(lambda part: part.sample(frac=1))
        formula = SINGLE + " + cluster(id)"
        agree(*(Weibull.from_formula(formula, data).fit().bse for data in (FRAME, stirred)))
        model = Weibull.from_formula(SINGLE, stirred)
        agree(*(model.fit_cv(folds=2, alphas=[0.05], **TIGHT).scores for _ in range(2)))

    @pytest.mark.parametrize("moving", [False, True])
    def test_partitions_that_are_rebuilt(self, client, moving):
        def part(k):
            rows = FRAME.sample(frac=1) if moving and os.environ.get("REBUILT") else FRAME
            return rows[k::2].sample(frac=1)

        client.run(lambda: os.environ.pop("REBUILT", None))
        frame = dd.from_map(part, range(2), meta=FRAME.iloc[:0])
        local, model = (Weibull.from_formula(SINGLE + " + cluster(id)", d) for d in (FRAME, frame))
        model.fit()
        client.run(lambda: os.environ.update(REBUILT="yes"))
        key = model._spec.problem.loss.parts.pieces[0].key
        client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.transitions({key: "released"}, "lost")
        )
        if moving:
            with pytest.raises(UnsupportedError, match="rebuilt lost partitions"):
                model.fit()
        else:
            agree(model.fit().bse, local.fit().bse)

    def test_a_worker_dies_during_a_fit(self, client, monkeypatch):
        local, model = both()
        trips, total, before = [], DaskPartitions.total, set(client.run(os.getpid).values())

        def fatal(parts, *args):
            trips.append(args)
            if len(trips) == 4:
                holder = client.who_has(client.futures_of(parts.pieces[-1])).popitem()[1][0]
                client.run(os._exit, 1, workers=[holder], on_error="ignore")
            return total(parts, *args)

        monkeypatch.setattr(DaskPartitions, "total", fatal)
        agree(model.fit().params, local.fit().params)
        assert len(trips) > 4
        assert len(before - set(client.run(os.getpid).values())) == 1
