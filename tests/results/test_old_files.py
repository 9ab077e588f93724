"""What a release saved or pickled must load, and answer as it did, for good.

Never write these files again. Each was fitted to the veteran data, and an `answers.json` holds what
it then said.
"""

import io
import json
import pickle
import zipfile

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from released import answers, later_answers
from support import DATA, read

import parasurv as ps

FOLDER = DATA / "version1"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
ROWS = read("veteran").head(3)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_saved_result_predicts_as_it_did(name):
    result = ps.load(FOLDER / f"{name}.zip")
    result = result[-1] if name == "path" else result
    assert_allclose(result.predict(ROWS, "survival", times=60), ANSWERS[name]["survival"], 1e-9)
    if "se" in ANSWERS[name]:
        assert_allclose(result.get_prediction(ROWS, "cdf", times=60).se, ANSWERS[name]["se"], 1e-6)
        assert f"{result.llf:.2f}" in str(result.summary())


def test_a_pickle_still_has_its_rows():
    path = pickle.loads((FOLDER / "path.pickle").read_bytes())
    assert_allclose(path.at(path.alphas[-1]).params, path[-1].params, atol=1e-4)
    assert path[-1].refit().nobs == 40


RELEASE = zipfile.ZipFile(io.BytesIO((DATA / "release_0_1" / "results.zip").read_bytes()))
RECORDED = json.loads(RELEASE.read("answers.json"))


def assert_answers_as_recorded(name, value):
    found = answers(name, value, pd.read_csv(RELEASE.open("data.csv")))
    assert found.keys() == RECORDED[name].keys()
    for question, then in RECORDED[name].items():
        if then and isinstance(then[0], str):
            assert found[question] == then
        elif question == "solved at":  # A new solve agrees to the solver's tolerance.
            assert_allclose(found[question], then, 1e-3, 1e-6, err_msg=question)
        else:
            assert_allclose(found[question], then, 1e-6, 1e-12, err_msg=question)


@pytest.mark.parametrize("name", [name for name in RECORDED if name.endswith(".saved")])
def test_a_file_of_the_first_release_answers_as_it_did(name, tmp_path):
    loaded = ps.load(RELEASE.extract(name, tmp_path))
    assert_answers_as_recorded(name, loaded)
    loaded.save(tmp_path / "again")
    assert_answers_as_recorded(name, ps.load(tmp_path / "again"))


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", [name for name in RECORDED if name.endswith(".pickle")])
def test_a_pickle_of_the_first_release_answers_as_it_did(name):
    loaded = pickle.loads(RELEASE.read(name))
    assert_answers_as_recorded(name, loaded)
    assert_answers_as_recorded(name, pickle.loads(pickle.dumps(loaded)))


def test_the_steps_of_a_pickled_dask_model_still_make_its_rows():
    pytest.importorskip("dask")
    chunk, build, facts = pickle.loads((DATA / "release_0_1" / "dask_steps.pickle").read_bytes())
    rows = build(chunk(read("veteran")))
    for found, then in zip((rows.exog.sum(axis=0), rows.offset.sum(), rows.strata), facts):
        assert_allclose(found, then, 1e-12, 1e-10)


SECOND = zipfile.ZipFile(io.BytesIO((DATA / "release_0_2" / "results.zip").read_bytes()))
RECORDED_LATER = json.loads(SECOND.read("answers.json"))


@pytest.mark.filterwarnings(
    "ignore:Trying to unpickle estimator", "ignore:.* reaches past the last"
)
@pytest.mark.filterwarnings("ignore:(Follow-up is too short|A mass point|Two mass points)")
@pytest.mark.parametrize("name", RECORDED_LATER)
def test_what_the_second_release_stored_answers_as_it_did(name, tmp_path):
    if name.endswith(".saved"):
        (loaded := ps.load(SECOND.extract(name, tmp_path))).save(tmp_path / "again")
        again = ps.load(tmp_path / "again")
    else:
        again = pickle.loads(pickle.dumps(loaded := pickle.loads(SECOND.read(name))))
    for value in (loaded, again):
        found = later_answers(name, value, pd.read_csv(SECOND.open("data.csv")))
        assert found.keys() == RECORDED_LATER[name].keys()
        for question, then in RECORDED_LATER[name].items():
            if (name, question) == ("AdditiveHazards.fit.pickle", "rmst band"):
                # Its clustered errors were wrong, and a pickle works them out again from its rows.
                assert_allclose(found[question][::4], then[::4], 1e-6)
            elif then and isinstance(then[0], str):
                assert found[question] == then
            else:
                tolerance = 1e-3 if question == "solved at" else 1e-6
                assert_allclose(found[question], then, tolerance, 1e-9, err_msg=question)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", [name for name in RECORDED_LATER if name.endswith(".pickle")])
def test_a_new_pickle_names_no_private_module(name):
    named = []

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.append(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(pickle.loads(SECOND.read(name))))).load()
    assert {module for module in named if module.startswith("parasurv.")} <= {"parasurv.sklearn"}


def test_the_steps_of_a_dask_model_of_the_second_release_still_make_its_rows():
    pytest.importorskip("dask")
    chunk, build, facts = pickle.loads(SECOND.read("dask_steps"))
    rows = build(chunk(pd.read_csv(SECOND.open("data.csv"))))
    for found, then in zip((rows.exog.sum(axis=0), rows.ancillary.sum(), rows.strata), facts):
        assert_allclose(found, then, 1e-12, 1e-10)
