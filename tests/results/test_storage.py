"""Saving, loading, pickling and copying."""

import copy
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import MODELS, simulated

import parasurv as ps

DATA = simulated(120)
NEW = DATA.iloc[[3, 50, 7]]
FORMULA = "Surv(start, time, event) ~ center(x0) + bs(x1, df=3) + C(g, Sum) + offset(o / 5)"
COPIERS = {"pickle": lambda result: pickle.loads(pickle.dumps(result)), "copy": copy.deepcopy}


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(result):
        result.save(tmp_path / "fit")
        return ps.load(tmp_path / "fit")

    return save_and_load


@pytest.fixture(scope="module")
def cox():
    return ps.CoxPH.from_formula(FORMULA + " + strata(w) + cluster(id)", DATA)


def curves(result, rows=NEW):
    return result.predict(rows, "survival", times=[0.3, 1.0])


@pytest.mark.parametrize("family", MODELS)
def test_every_family_comes_back(family, reloaded):
    model = family.from_formula(FORMULA, DATA, weights="w")
    fit, path = model.fit(), model.fit_path(n_alphas=3, alpha_min_ratio=0.1)
    for restore in (reloaded, *COPIERS.values()):
        for result in (fit, path[1], path):
            assert str(restore(result).summary()) == str(result.summary())
        back = restore(fit)
        assert_array_equal(curves(back), curves(fit))
        assert_array_equal(curves(restore(path)[2]), curves(path[2]))
        assert_array_equal(back.wald_test_terms().table, fit.wald_test_terms().table)
        assert back.t_test("center(x0) = 0").pvalue == fit.t_test("center(x0) = 0").pvalue


def test_a_new_process_gives_the_same_answers(cox, tmp_path):
    fit = cox.fit()
    fit.save(tmp_path / "fit")
    NEW.to_pickle(tmp_path / "rows")
    code = (
        "import pandas as pd, parasurv; fit = parasurv.load('fit'); print(fit.summary());"
        "print(fit.get_prediction(pd.read_pickle('rows'), 'cdf', times=1).summary_frame().to_csv())"
    )
    env = os.environ | {"PYTHONPATH": str(Path(ps.__file__).parents[1])}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, text=True
    )
    frame = fit.get_prediction(NEW, "cdf", times=1).summary_frame()
    assert printed.split() == f"{fit.summary()}\n{frame.to_csv()}".split()


def test_other_kinds_of_result(cox, reloaded):
    chosen = ps.Weibull.from_params({"Intercept": -1.0, "x0": 0.5}, shape=2.0)
    tuned = cox.fit_cv(folds=3, n_alphas=4, penalty=ps.Group())
    compared = ps.compare([ps.Weibull, ps.LogNormal], FORMULA, DATA)
    by_column = cox.fit_regularized(dict.fromkeys(cox.exog_names, 0.05))
    for result in (chosen, tuned, compared, by_column, by_column.refit()):
        for restore in (reloaded, *COPIERS.values(), lambda r: reloaded(reloaded(r))):
            back = restore(result)
            assert repr(back) == repr(result)
            assert_array_equal(curves(back), curves(result))
    pd.testing.assert_frame_equal(reloaded(tuned).scores, tuned.scores)


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame, scipy.sparse.csr_array])
def test_array_models(convert, reloaded):
    exog = convert(DATA[["x0", "x1"]].to_numpy())
    fit = ps.Weibull(ps.Surv(DATA["time"], DATA["event"]), exog).fit()
    assert_array_equal(curves(reloaded(fit), exog), curves(fit, exog))
    assert_array_equal(copy.deepcopy(fit).resid_martingale, fit.resid_martingale)


@pytest.mark.parametrize(
    "levels",
    [
        DATA["x2"] > 0,
        pd.cut(DATA["x2"], [-9, 0, 9]),
        DATA["w"].astype("Int64"),
        DATA["g"].astype("string"),
        pd.Categorical(DATA["g"], ["c", "a", "b"], ordered=True),
        pd.to_datetime(DATA["w"], unit="D", utc=True),
        pd.to_datetime(DATA["w"], unit="D").dt.date,
        pd.to_datetime(DATA["w"], unit="D").dt.to_period("D"),
    ],
    ids=["bool", "interval", "Int64", "string", "ordered", "timestamp", "date", "period"],
)
@pytest.mark.parametrize("term", ["C(level)", "strata(level)"])
def test_levels_of_any_type(levels, term, reloaded):
    data = DATA.assign(level=levels)
    fit = ps.Weibull.from_formula(f"Surv(time, event) ~ x0 + {term}", data).fit()
    assert_array_equal(curves(reloaded(fit), data), curves(fit, data))
    assert_array_equal(curves(copy.deepcopy(fit), data), curves(fit, data))


def test_a_file_holds_no_rows(tmp_path):
    for n in (100, 5000):
        ps.Weibull.from_formula(FORMULA, simulated(n)).fit().save(tmp_path / str(n))
    assert (tmp_path / "5000").stat().st_size < 1.1 * (tmp_path / "100").stat().st_size


def test_what_needs_the_rows_refuses_after_loading(cox, reloaded):
    fit, path = reloaded(cox.fit()), reloaded(cox.fit_path(n_alphas=3))
    for call in (
        fit.predict,
        fit.test_ph,
        fit.plot_fit,
        fit.model.fit,
        path[1].refit,
        lambda: path.at(0.1),
        lambda: fit.resid_deviance,
        lambda: fit.get_margeff("survival", times=1),
    ):
        with pytest.raises(NotImplementedError, match="needs the training rows"):
            call()


def test_pickles_keep_the_rows(cox):
    path, file = cox.fit_path(n_alphas=3, penalty=ps.Adaptive()), io.BytesIO()
    joblib.dump(path, file)
    back = joblib.load(io.BytesIO(file.getvalue()))
    assert_allclose(back.at(0.01).params, path.at(0.01).params, atol=1e-6)
    assert_allclose(back[2].refit().test_ph(), path[2].refit().test_ph())


def test_pickles_name_no_private_class(cox):
    pickled = pickle.dumps(cox.fit_path(n_alphas=3, penalty=ps.SCAD()), protocol=2)
    names = {arg for op, arg, _ in pickletools.genops(pickled) if op.name == "GLOBAL"}
    assert {n for n in names if n.startswith(("pandas", "patsy", "paras"))} == {"parasurv _restore"}


def test_formula_with_local_names(tmp_path, reloaded):
    def squashed(x):
        return np.tanh(x)

    cutoff = 0.5  # noqa: F841 (the formula reads it)
    fit = ps.Weibull.from_formula("Surv(time, event) ~ np.minimum(x0, cutoff)", DATA).fit()
    assert_array_equal(curves(reloaded(fit)), curves(fit))
    fit = ps.Weibull.from_formula("Surv(time, event) ~ squashed(x0)", DATA).fit()
    with pytest.raises(ValueError, match="'squashed', which cannot be imported"):
        fit.save(tmp_path / "local")
    assert_array_equal(curves(copy.deepcopy(fit)), curves(fit))


def test_a_failed_save_leaves_the_old_file(cox, tmp_path, monkeypatch):
    def full_disk(*args, **options):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        cox.fit().save(tmp_path / "fit")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="Modes are POSIX's.")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o444])
def test_saving_over_a_file_keeps_its_permissions(cox, tmp_path, mode):
    fit, file = cox.fit(), tmp_path / "fit"
    fit.save(file)
    (tmp_path / "plain").touch()
    assert file.stat().st_mode == (tmp_path / "plain").stat().st_mode
    if os.getuid() == 0:
        os.chown(file, 1234, 5678)
    file.chmod(mode)
    os.utime(file, (0, 0))
    old = file.stat()
    (tmp_path / "link").symlink_to(file)
    fit.save(tmp_path / "link")
    new = file.stat()
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)
    assert new.st_mtime > 0


@pytest.mark.parametrize("length", [10**8, 10**13, 10**30])
@pytest.mark.parametrize("lies", [[], ["file_size"], ["file_size", "compress_size"]])
def test_an_array_that_claims_too_much_is_not_allocated(tmp_path, length, lies):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr("state.json", json.dumps({"version": 1, "state": {"array": 0}}))
        archive.writestr("0.npy", header.getvalue() + bytes(80))
        for size in lies:
            setattr(archive.getinfo("0.npy"), size, min(header.tell() + 8 * length, 2**62))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            ps.load(tmp_path / "fit")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_damage_is_noticed_or_harmless(cox, tmp_path):
    fit, file = cox.fit(), tmp_path / "fit"
    fit.save(file)
    whole = file.read_bytes()
    for content in (b"", whole[:-30], whole[: len(whole) // 2], pickle.dumps(1)):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            ps.load(file)
    for k in range(0, len(whole), 131):
        file.write_bytes(whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :])
        try:
            assert_array_equal(curves(ps.load(file)), curves(fit))
        except ValueError as error:
            assert "damaged" in str(error)


def test_a_newer_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        state = {"format": "parasurv", "version": 99, "state": {"array": "elsewhere"}}
        archive.writestr("state.json", json.dumps(state))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        ps.load(tmp_path / "fit")
