"""The uncertainty of an additive model's baseline (Lin and Ying, 1994)."""

from collections.abc import Callable
from itertools import chain
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from parasurv.core.problem import Problem
from parasurv.distributions.baseline import BaselineErrors, in_runs
from parasurv.inference.sandwich import summed_products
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
    # A run ends with an event, since the drift up to it is a part of the curve at that time.
    lasts = events[np.ceil(np.linspace(0, len(events), count + 1)[1:]).astype(int) - 1]
    edges = np.union1d(lasts + 1, sets.bounds)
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
        of_runs = np.diag(np.add.reduceat(variances, edges[:-1]))
        joint = np.block([[scores * squares[failed] @ scores.T, cross.T], [cross, of_runs]])
        return BaselineErrors(variances, -means, edges, joint)
    shares = (sets.unsorted(-row) for row in loss.row_gradients(x, columns))
    influences = chain(shares, map(additive_influence(loss, x), in_runs(edges)))
    bread = block_diag(bread, np.eye(len(edges) - 1))
    joint = bread @ summed_products(influences, clusters, correction) @ bread.T
    return BaselineErrors(variances, -means, edges, joint)


def additive_influence(loss: AdditiveLoss, x: Array) -> Callable[[Array], Array]:
    """Give what finds each row's influence, at a fixed β, on a weighted sum of the jumps."""
    eta, over_time = loss.linear(x), loss.sets.over_time
    steps = loss.baseline_steps(eta)

    def influence(by_jump: Array) -> Array:
        shares = by_jump * loss.share
        expected = over_time(shares * steps) + eta * over_time(shares * loss.lengths)
        return loss.sets.unsorted(loss.deaths * shares[loss.sets.last] - loss.weights * expected)

    return influence
