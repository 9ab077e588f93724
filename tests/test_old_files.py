"""Files of format version 1 must load, and answer as they did, for good.

Never write them again. Each of `data/version1` was fitted to the veteran data, and `answers.json`
holds what it then predicted for the first three rows.
"""

import json
import pickle

import pytest
from numpy.testing import assert_allclose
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
