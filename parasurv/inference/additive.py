"""The uncertainty of an additive model's baseline (Lin and Ying, 1994)."""

from itertools import pairwise
from typing import cast

import numpy as np

from parasurv.core.problem import Problem
from parasurv.distributions.baseline import BaselineErrors
from parasurv.losses.additive import AdditiveLoss
from parasurv.runtime.types import Array

_RUNS = 200


def additive_errors(
    problem: Problem, x: Array, clusters: Array | None, correction: float | Array
) -> BaselineErrors:
    """Give the errors at each grid point. Their `slopes` are minus the risk sets' mean columns.

    Without `clusters` the noise is that of the events, as in the model's plain covariance.
    """
    loss = cast(AdditiveLoss, problem.loss)
    scaling = problem.scaling
    columns, sets = np.arange(loss.n_columns), loss.sets
    parts = [loss.means(loss.design.take(batch)) for batch in loss.design.batches(columns)]
    means = np.vstack([np.empty((0, len(sets.times))), *parts]).T * scaling.scale + scaling.center
    information = loss.curvature(loss.evaluate(x, columns)).border(columns, columns, np.float64)
    bread = np.linalg.pinv(information * loss.total_weight) / scaling.scale[:, None]
    squares = loss.deaths if clusters is None else loss.deaths**2
    variances = sets.at_exit(squares) * loss.share**2
    events = np.flatnonzero(loss.jumps)
    n_clusters = 1 if clusters is None else clusters.max() + 1
    count = int(np.clip(20_000_000 // n_clusters, 20, _RUNS))
    firsts = events[np.linspace(0, len(events), count, endpoint=False).astype(int)]
    edges = np.union1d(firsts, sets.bounds)
    if clusters is None:
        failed = np.flatnonzero(squares)
        parts = [
            loss.surprise(loss.design.take(b))[:, failed] for b in loss.design.batches(columns)
        ]
        scores = bread @ np.vstack([np.empty((0, len(failed))), *parts])
        places = sets.last[failed]
        cross = np.zeros((len(edges) - 1, len(columns)))
        runs = np.searchsorted(edges, places, "right") - 1
        np.add.at(cross, runs, (scores * squares[failed] * loss.share[places]).T)
        own = np.diag(np.add.reduceat(variances, edges[:-1]))
        joint = np.block([[scores * squares[failed] @ scores.T, cross.T], [cross, own]])
        return BaselineErrors(variances, -means, edges, joint)
    eta, joint = loss.linear(x), np.zeros(())
    steps = loss.baseline_steps(eta)
    for own, factor in zip(np.atleast_2d(clusters), np.atleast_1d(correction)):
        on_runs = [
            np.bincount(own[loss.order], _pulls(loss, eta, steps, *run)) for run in pairwise(edges)
        ]
        influences = np.vstack([-bread @ loss.score_sums(x, columns, own), *on_runs])
        joint = joint + factor * influences @ influences.T
    return BaselineErrors(variances, -means, edges, joint)


def _pulls(loss: AdditiveLoss, eta: Array, steps: Array, lo: int, hi: int) -> Array:
    """Give each row's pull, at a fixed β, on the baseline's rise over some grid points."""
    shares = np.zeros(len(loss.share))
    shares[lo:hi], over_time = loss.share[lo:hi], loss.sets.over_time
    expected = over_time(shares * steps) + eta * over_time(shares * loss.lengths)
    return loss.deaths * shares[loss.sets.last] - loss.weights * expected
