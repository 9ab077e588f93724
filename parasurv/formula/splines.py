"""The bases bs and ns. Beyond its ends bs goes on as a polynomial and ns as a line, as in R."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, splev

from parasurv.formula.operators import Value
from parasurv.formula.transforms import Each, State, Transform, extremes, quantiles, vector
from parasurv.runtime.errors import check_count, warn
from parasurv.runtime.types import Array


def _knots(
    each: Each, df: Value, knots: Value, least: int, bounds: Value
) -> tuple[float, Array, float]:
    """Give the ends, and the inner knots by which a basis of `least` columns grows to `df`."""
    bounds = list(bounds)
    if len(bounds) != 2:
        raise ValueError("Boundary.knots must be two numbers")
    if any(bound is None for bound in bounds):
        bounds = [end if bound is None else bound for bound, end in zip(bounds, extremes(each))]
    low, high = map(float, bounds)
    if not low < high:
        raise ValueError(f"its lower end, {low:g}, is not below its upper end, {high:g}")
    count = 0 if df is None else check_count("df", int(df) if df % 1 == 0 else df, least) - least
    if knots is None:
        return low, quantiles(each, np.linspace(0, 1, count + 2)[1:-1], low, high), high
    inner = np.sort(vector(knots))
    if df is not None and len(inner) != count:
        raise ValueError(f"df={df} needs {count} knots, not {len(inner)}. Leave out df")
    if not ((low <= inner) & (inner <= high)).all():
        raise ValueError(f"its knots must lie between its ends, {low:g} and {high:g}")
    return low, inner, high


def _basis(x: Array, knots: Array, degree: int, derivative: int = 0) -> Array:
    """Evaluate all B-splines. A knot that ties with an end adds one that is zero everywhere."""
    first = int(np.searchsorted(knots, knots[0], "right")) - degree - 1
    last = int(np.searchsorted(knots, knots[-1])) + degree + 1
    picks = np.eye(len(knots) - degree - 1)[first : last - degree - 1]
    return BSpline(knots[first:last], picks, degree)(x, derivative)


def _learn_bs(
    each: Each,
    df: int | None = None,
    knots: Value = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    intercept: bool = False,
    Boundary_knots: Value = None,
) -> State:
    """Take patsy's arguments, and R's last two. The keys are those that patsy's bs was saved by."""
    degree = check_count("degree", int(degree) if degree % 1 == 0 else degree, 0)
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else sorted(Boundary_knots)
    low, inner, high = _knots(each, df, knots, degree + (include_intercept or intercept), bounds)
    return {"_degree": degree, "_all_knots": np.sort(np.r_[[low, high] * (degree + 1), inner])}


def _bs(
    state: State,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = None,
    include_intercept: bool = False,
    *bounds: Value,
    intercept: bool = False,
    **keywords: Value,
) -> Value:
    values = vector(x)
    ends = state["_all_knots"]
    order = int(state["_degree"])
    # Where knots tie with the upper end, splev decides its value, as it does in patsy.
    picks = np.eye(len(ends) - order - 1)
    basis = np.column_stack([splev(values, (ends, pick, order)) for pick in picks])
    if (beyond := ~((ends[0] <= values) & (values <= ends[-1]))).any():
        basis[beyond] = _basis(values[beyond], ends, order)
    basis = basis if include_intercept or intercept else basis[:, 1:]
    return pd.DataFrame(basis, x.index) if isinstance(x, pd.Series) else basis


def _learn_ns(
    each: Each,
    df: int | None = None,
    knots: Value = None,
    intercept: bool = False,
    Boundary_knots: Value = None,
) -> State:
    bounds = (None, None) if Boundary_knots is None else sorted(Boundary_knots)
    low, given, high = _knots(each, df, knots, 1 + intercept, bounds)
    inner = given[(low < given) & (given < high)]
    if len(inner) < len(given):
        warn(
            f"ns() has knots at the very ends of its range, {low:g} to {high:g}, where many values "
            "tie. They are left out, with a column for each. Give it knots=c(...) of your own."
        )
    all_knots = np.r_[[low] * 4, inner, [high] * 4]
    # The natural splines are the combinations of B-splines that have no curvature at the ends.
    first = int(not intercept)
    curvatures = _basis(np.array([low, high]), all_knots, 3, derivative=2)[:, first:] + 0.0
    combinations = np.linalg.qr(curvatures.T, "complete")[0][:, 2:]
    return {"_all_knots": all_knots, "combinations": np.pad(combinations, [(first, 0), (0, 0)])}


def _ns(state: State, x: Value, *options: Value, **keywords: Value) -> Array:
    knots, values = state["_all_knots"], vector(x)
    inside = values.clip(knots[0], knots[-1])
    basis = _basis(inside, knots, 3)
    if (beyond := inside != values).any():
        basis[beyond] += (values - inside)[beyond, None] * _basis(inside[beyond], knots, 3, 1)
    return basis @ state["combinations"]


def range_of(state: State) -> tuple[float, float] | None:
    """Give the ends of a spline, ours or patsy's, that does not wrap around."""
    knots = state.get("_all_knots")
    return None if knots is None or state.get("_cyclic") else (knots[0], knots[-1])


def beyond_message(variable: str, term: str, ends: tuple[float, float], rows: str) -> str:
    """Say that a spline is used outside its range."""
    return (
        f"{variable} lies outside the range of {term}, {ends[0]:g} to {ends[1]:g}, in {rows}. "
        "The spline is extrapolated there, which the data does not support."
    )


bs = Transform(_learn_bs, _bs)
ns = Transform(_learn_ns, _ns)
