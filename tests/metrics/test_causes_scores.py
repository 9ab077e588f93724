"""The scores of one cause, against R's riskRegression and sums over all pairs."""

import numpy as np
import pytest
from causes import TIMES, R, drawn, mgus
from numpy.testing import assert_allclose
from scipy import special

from parasurv import Surv, metrics


def test_the_brier_score_is_riskregressions():
    data = mgus()
    surv = Surv(data.months, data.cause, censored="censored")
    guess = np.outer(special.expit(data.mspike - 2), np.divide(TIMES, 400))
    assert_allclose(metrics.brier_score(surv, guess, TIMES, cause="pcm"), R["brier"], rtol=1e-9)
    with pytest.raises(ValueError, match="fall with time"):
        metrics.brier_score(surv, 1 - guess, TIMES, cause="pcm")
    with pytest.raises(ValueError, match=r"'PCM' has no events.*'pcm' \(115 events\)"):
        metrics.brier_score(surv, guess, TIMES, cause="PCM")


def test_concordances_count_the_pairs_of_their_definition():
    data = drawn(90, digits=1)
    t, cause, w, risk = (np.array(v) for v in (data.time, data.cause, data.w, data.x.round(1)))
    surv, is_case = Surv(t, cause, censored=0), (cause == 2)[:, None]
    later = (t > t[:, None]) | ((t == t[:, None]) & (cause == 0))
    earlier = (t <= t[:, None]) & np.isin(cause, [1, 3])
    agrees = (1 + np.sign(risk[:, None] - risk)) / 2
    pairs = is_case * (later | earlier) * np.outer(w, w)
    assert_allclose(
        metrics.concordance(surv, risk, weights=w, cause=2), np.average(agrees, weights=pairs)
    )

    with pytest.raises(ValueError, match="delayed entry"):
        metrics.concordance(Surv(data.start, t, cause, censored=0), risk, cause=2)

    lost = np.unique(t[cause == 0])[:, None]
    tied = ((t == lost) & (cause == 0)).sum(axis=1)
    staying = 1 - tied / (tied + (t > lost).sum(axis=1))
    g = np.where(lost < t, staying[:, None], 1.0).prod(axis=0)
    pairs = is_case * (t < 0.8)[:, None] * (later / g[:, None] ** 2 + earlier / np.outer(g, g))
    assert_allclose(
        metrics.concordance_ipcw(surv, risk, tau=0.8, cause=2), np.average(agrees, weights=pairs)
    )
