"""`parasurv.bootstrap`, for estimates in several steps."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import parasurv as ps

ROWS = np.arange(60)
DATA = pd.DataFrame({"y": np.random.default_rng(0).normal(size=60), "worker": ROWS // 2})
DATA["firm"] = [f"f{k}" for k in ROWS // 6]


def mean(data):
    return pd.Series({"mean": data["y"].mean()})


def test_the_error_of_a_mean(tmp_path):
    res = ps.bootstrap(mean, DATA, reps=600)
    assert res.params["mean"] == DATA["y"].mean()
    assert res.bse["mean"] == pytest.approx(DATA["y"].std(ddof=0) / 60**0.5, 0.1)
    assert_allclose(res.conf_int(0.1).loc["mean"], np.percentile(res.draws, [5, 95]))
    assert "bootstrap" in str(ps.summary_table([res], below="ci"))
    res.save(tmp_path / "file")
    for other in (pickle.loads(pickle.dumps(res)), ps.load(tmp_path / "file")):
        assert_frame_equal(other.draws, res.draws)
        assert str(other.summary()) == str(res.summary())


@pytest.mark.parametrize("package", ["pandas", "polars"])
def test_copies_get_labels_of_their_own_and_the_frame_stays(package):
    data = pytest.importorskip(package).DataFrame(DATA.to_dict("list"))

    def sizes(rows):
        assert type(rows) is type(data)
        counts = {name: len(set(rows[name])) for name in ("firm", "worker")}
        found = pd.Series(counts | {"mean": rows["y"].mean()})
        (rows.drop_in_place if package == "polars" else rows.pop)("y")
        return found

    res = ps.bootstrap(sizes, data, cluster="firm", id="worker", reps=10)
    assert (res.draws[["firm", "worker"]] == [10, 30]).all(axis=None)
    assert list(data.columns) == list(DATA.columns)
    other = ps.bootstrap(lambda rows: mean(rows), DATA, cluster="firm", reps=10, n_jobs=2)
    assert_allclose(res.draws["mean"], other.draws["mean"])
    assert "only 10 clusters" in str(res.summary())


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("fault", ["raises", "warns", "nan", "lacks"])
def test_failed_draws_are_counted(fault, n_jobs):
    limit = DATA["y"].mean() + 0.05

    def fragile(rows):
        found = mean(rows)
        if found["mean"] < limit:
            return found
        if fault == "raises":
            raise ZeroDivisionError
        if fault == "warns":
            warnings.warn("No maximum.", ConvergenceWarning, stacklevel=1)
        return {"warns": found, "nan": found * np.nan, "lacks": found.add_prefix("x")}[fault]

    every = ps.bootstrap(mean, DATA, reps=20).draws
    with pytest.warns(UserWarning, match="of 20 bootstrap draws failed"):
        res = ps.bootstrap(fragile, DATA, reps=20, n_jobs=n_jobs)
    assert_frame_equal(res.draws, every[every["mean"] < limit])
    assert f"{res.n_failed} of 20" in str(res.summary())


def test_an_omitted_columns_zero_is_no_estimate():
    data = DATA.assign(time=np.exp(DATA["y"]), rare=1 * (DATA["firm"] == "f1"))

    def effect(rows):
        return ps.Exponential.from_formula("Surv(time) ~ rare", rows).fit().params

    with pytest.warns(UserWarning, match="failed.*Omitted"):
        assert ps.bootstrap(effect, data, cluster="firm", reps=8).draws["rare"].all()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"cluster": "frim"}, "Did you mean 'firm'"),
        ({"cluster": ROWS}, "name of one column"),
        ({"cluster": "worker", "id": "firm"}, "several clusters"),
        ({"reps": 1}, "reps"),
        ({"function": lambda rows: 1.0}, "must give a pandas Series"),
        ({"function": lambda rows: mean(rows) * np.nan}, "whole data"),
        ({"function": lambda rows: mean(rows) + 1 / int(rows["y"].is_unique)}, "3 of the 3"),
        ({"data": DATA.to_dict()}, "pandas or Polars"),
    ],
)
def test_bad_requests(options, text):
    with pytest.raises(ps.InputError, match=text):
        ps.bootstrap(**{"function": mean, "data": DATA, "reps": 3} | options)
