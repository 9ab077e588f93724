"""The metrics against scikit-survival's figures and their slow definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import read, simulated

from parasurv import Surv, metrics

VETERAN = read("veteran")
TRAIN = VETERAN[::2]
TEST = VETERAN[1::2][lambda rows: rows["time"] < TRAIN["time"].max()]
SEEN, SURV = (Surv(rows["time"], rows["status"]) for rows in (TRAIN, TEST))
RISK, TIMES = -TEST["karno"], np.array([20.0, 60.0, 110.0])
SURVIVAL = np.exp(-np.outer(0.5 / TEST["karno"], TIMES))


def test_agrees_with_scikit_survival():
    # Version 0.28.0 on the same arguments: concordance_index_censored, concordance_index_ipcw,
    # brier_score and integrated_brier_score.
    assert_allclose(metrics.concordance(SURV, RISK), 0.72866304884)
    assert_allclose(metrics.concordance_ipcw(SURV, RISK, train=SEEN), 0.72035497135)
    assert_allclose(metrics.concordance_ipcw(SURV, RISK, train=SEEN, tau=100), 0.77095130238)
    scores = metrics.brier_score(SURV, SURVIVAL, TIMES, train=SEEN)
    assert_allclose(scores, [0.13948806833, 0.18000640998, 0.17154178788])
    assert_allclose(
        metrics.integrated_brier_score(SURV, SURVIVAL, TIMES, train=SEEN), 0.16865105014
    )


def test_concordance_counts_every_pair():
    data = simulated(120)
    start, stop = np.floor(4 * data["start"].to_numpy()), np.ceil(4 * data["time"].to_numpy())
    event, w, g, risk = (np.array(data[name].tolist()) for name in ("event", "w", "g", "x0"))
    risk = risk.round()
    outlives = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = np.outer(w * event, w) * outlives * (start < stop[:, None]) * (g == g[:, None])
    expected = np.average((1 + np.sign(risk[:, None] - risk)) / 2, weights=pairs)
    assert_allclose(
        metrics.concordance(Surv(start, stop, event), risk, weights=w, strata=g), expected
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.concordance(SURV, [1, 2]), "risk"),
        (lambda: metrics.concordance(SURV, RISK * np.nan), "risk is missing"),
        (lambda: metrics.concordance(Surv([1, 2], [0, 1]), [1, 2]), "No pair"),
        (lambda: metrics.concordance_ipcw(Surv([0, 1], [2, 3], [1, 1]), [1, 2]), "delayed entry"),
        (lambda: metrics.brier_score(SURV, SURVIVAL.T, TIMES), "shape"),
        (lambda: metrics.brier_score(SURV, -SURVIVAL, TIMES), "probabilities"),
        (lambda: metrics.integrated_brier_score(SURV, SURVIVAL, TIMES[::-1]), "increasing"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
