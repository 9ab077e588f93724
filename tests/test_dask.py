"""A Dask frame gives the answers and the errors of the same rows in memory."""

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
from parasurv.distributed.partitions import DaskPartitions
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
        for term in ("bs(x0, df=4)", "I(x0 - x0.mean())"):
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
