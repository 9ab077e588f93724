"""Tell a minimum from a slope that flattens out on its way to infinity."""

import numpy as np

from parasurv.runtime.types import Array
from parasurv.solver.protocol import Loss
from parasurv.solver.quadratic import assemble


def runaways(loss: Loss, x: Array, unpenalised: Array, hessian: Array | None = None) -> Array:
    """Give the coordinates along which the loss falls for ever, if there are any.

    Only free coordinates and the `unpenalised` columns can run away. Near a true minimum the slope
    turns upwards after one Newton step; if it still points down after four, there is none.
    """
    n_free = loss.n_free
    slots = np.r_[np.arange(n_free), n_free + unpenalised]
    if not len(slots) or loss.curvature_cost(0) == np.inf:  # A quadratic never flattens out.
        return slots[:0]
    columns = np.r_[unpenalised, np.setdiff1d(np.flatnonzero(x[n_free:]), unpenalised)]
    at = loss.evaluate(x, columns)
    if hessian is None:
        hessian = assemble(loss.curvature(at), unpenalised)
    if not np.isfinite(hessian).all():
        return slots
    scale = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-200))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    along = vectors.T @ (at.gradient[: len(slots)] / scale)
    # Exactly collinear columns leave directions with neither slope nor curvature.
    along[(np.abs(values) < 1e-13) & (np.abs(along) < 1e-13)] = 0.0
    step = -(vectors @ (along / np.maximum(np.abs(values), 1e-16))) / scale
    if np.abs(step).max() < 1e-5:
        return slots[:0]
    further = x.copy()
    further[slots] += 4 * step
    there = loss.evaluate(further, columns)
    promised = at.gradient[: len(slots)] @ step
    if np.isfinite(there.value):
        if there.gradient[: len(slots)] @ step > -promised:
            return slots[:0]
    elif np.abs(step).max() < 1e-2:
        return slots[:0]
    return slots[np.abs(step) > 0.05 * np.abs(step).max()]
