"""Functions of numbers that remember the training rows, which may come in partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers
from parasurv.data.times import as_times, has_durations
from parasurv.formula.operators import Value
from parasurv.runtime.errors import check_count
from parasurv.runtime.types import Array

Answer = TypeVar("Answer")

State = dict[str, Any]
"""What a transform has learned. It is saved, so its keys are part of the file format."""


class Each(Protocol):
    """The input of a transform, in partitions and without missing values."""

    def __call__(self, function: Callable[..., Answer], *args: object) -> list[Answer]:
        """Give function(x, *args) for each partition's x."""


@dataclass(frozen=True)
class Transform:
    """A function f(x, *options) that learns from the data.

    Attributes
    ----------
    learn : gives the state, from an `Each` and the options
    apply : gives the values, from the state, x and the options
    takes : "numbers", which must be finite; "labels"; or "columns", for a list of all positional
        arguments
    """

    learn: Callable[..., State]
    apply: Callable[..., Value]
    takes: str = "numbers"

    def parted(
        self, args: tuple[Value, ...], keywords: dict[str, Value]
    ) -> tuple[Value, tuple[Value, ...], dict[str, Value]]:
        """Part a call's input from its options."""
        if self.takes == "columns":
            return list(args), (), keywords
        keywords = dict(keywords)
        x, *options = (keywords.pop("x"), *args) if "x" in keywords else args
        return in_numbers(x) if self.takes == "numbers" else x, tuple(options), keywords


def in_numbers(x: Value) -> Value:
    """Give a column as floats, with days for durations."""
    if isinstance(x, pd.Series):
        return x if x.dtype == float else pd.Series(as_numbers(x, "its input"), x.index)
    return x


def vector(x: Value) -> Array:
    """Give one column as an array."""
    values = as_times(x, "its input") if has_durations(x) else np.asarray(x, float)
    if values.ndim > 1 and values.shape[1:] != (1,):
        raise ValueError("it takes one column")
    return values.ravel()


def extremes(each: Each) -> tuple[float, float]:
    """Give the smallest and the largest value."""
    ends = np.array(each(lambda x: (vector(x).min(), vector(x).max())))
    return float(ends.min()), float(ends.max())


def quantiles(each: Each, fractions: Array, low: float, high: float) -> Array:
    """Give quantiles of the values between two bounds. Few values leave their partitions."""

    def inside(x: Value) -> Array:
        return np.sort((values := vector(x))[(low <= values) & (values <= high)])

    def thinned(x: Value) -> tuple[int, Array, Array]:
        values = inside(x)
        return len(values), values[:: len(values) // 1000 + 1], np.percentile(values, percents)

    if not len(percents := 100 * fractions):
        return fractions
    if not any(each(lambda x: len(inside(x)))):
        raise ValueError("no value lies between its boundary knots")
    found = each(lambda x: thinned(x) if len(inside(x)) else None)
    sizes, samples, extras = zip(*filter(None, found))
    if len(sizes) == 1:
        return np.asarray(extras[0])
    # The samples cut the line into short stretches, and only those that hold a rank are fetched.
    cuts = np.r_[np.unique(np.concatenate(samples)), np.inf]
    below = np.sum(each(lambda x: np.searchsorted(inside(x), cuts)), axis=0)
    places = fractions * (sum(sizes) - 1)
    ranks = np.r_[np.floor(places), np.ceil(places)].astype(int)
    at = np.searchsorted(below, ranks, "right") - 1

    def stretches(x: Value) -> list[tuple[Array, Array]]:
        values = inside(x)
        ends = np.searchsorted(values, [cuts[at], cuts[at + 1]])
        return [np.unique(values[a:b], return_counts=True) for a, b in ends.T]

    ranked = []
    for parts, rank in zip(zip(*each(stretches)), ranks - below[at]):
        values, counts = map(np.concatenate, zip(*parts))
        order = np.argsort(values)
        ranked.append(values[order][np.searchsorted(np.cumsum(counts[order]), rank, "right")])
    first, second = np.reshape(ranked, (2, -1))
    return first + (places - np.floor(places)) * (second - first)


def _moments(x: Value) -> tuple[int, Array, Array]:
    values = np.asarray(x, float)
    mean = values.mean(axis=0)
    return len(values), mean, ((values - mean) ** 2).sum(axis=0)


def _learn_moments(each: Each, *options: Value, **keywords: Value) -> State:
    parts = each(_moments)
    total = sum(count for count, _, _ in parts)
    mean = sum(count * mean_of_part for count, mean_of_part, _ in parts) / total
    squares = sum(rest + count * (mean_of_part - mean) ** 2 for count, mean_of_part, rest in parts)
    return {"count": total, "mean": mean, "squares": squares}


def _standardized(
    state: State,
    x: Value,
    center: bool = True,
    rescale: bool = True,
    ddof: int = 0,
    scale: bool = True,
) -> Value:
    spread = np.sqrt(state["squares"] / (state["count"] - ddof)) if rescale and scale else 1.0
    return (x - (state["mean"] if center else 0.0)) / np.where(spread > 0, spread, 1.0)


def _checked_standardized(state: State, x: Value, *options: Value, **keywords: Value) -> Value:
    """Refuse a number where patsy's standardize takes only yes or no."""
    switches = [*options[:2], *(value for key, value in keywords.items() if key != "ddof")]
    if not all(np.ndim(value) == 0 and value in (0, 1) for value in switches):
        raise ValueError("its options are true or false. For numbers, use scale(x, center, scale)")
    return _standardized(state, x, *options, **keywords)


def _scaled(
    state: State,
    x: Value,
    center: Value = True,
    scale: Value = True,
    ddof: int = 0,
    *,
    rescale: bool = True,
) -> Value:
    """Give R's scale, where each option is a switch or a number. Its divisor is patsy's."""
    center, scale = (vector(v) if has_durations(v) else v for v in (center, scale))
    if isinstance(center, bool | np.bool_):
        center = state["mean"] if center else 0.0
    if not rescale or isinstance(scale, bool | np.bool_):
        squares = state["squares"] + state["count"] * (state["mean"] - center) ** 2
        scale = np.sqrt(squares / (state["count"] - ddof)) if scale and rescale else 1.0
        scale = np.where(scale > 0, scale, 1.0)
    return (x - center) / scale


def _learn_mean(each: Each, trim: float = 0, na_rm: bool = True) -> State:
    """Give R's mean, which leaves out a share `trim` of the values at each end."""
    if isinstance(trim, bool):
        raise ValueError("its second argument is trim, a fraction. Write na.rm=TRUE by name")
    if not trim > 0:
        return {"value": _learn_moments(each)["mean"]}
    count = sum(each(len))
    lost = min(int(count * trim), (count - 1) // 2)
    low, high = quantiles(
        each, np.array([lost, count - 1 - lost]) / max(count - 1, 1), -np.inf, np.inf
    )
    total = sum(each(lambda x: vector(x).clip(low, high).sum())) - lost * (low + high)
    return {"value": total / (count - 2 * lost)}


def _polynomials(x: Array, shifts: list[float], squares: list[float]) -> list[Array]:
    """Run the recurrence of orthogonal polynomials, one degree beyond the shifts that are known."""
    found = [np.zeros(len(x)), np.ones(len(x))]
    for k, shift in enumerate(shifts):
        found.append((x - shift) * found[-1] - squares[k] / squares[k - 1] * found[-2])
    return found[1:]


def _learn_poly(each: Each, degree: int = 1, raw: bool = False) -> State:
    if np.ndim(degree):
        raise ValueError("it takes one column. Write poly(x, 2) * poly(z, 2) for two")
    degree = check_count("degree", int(degree) if degree % 1 == 0 else degree)
    if raw:
        return {"degree": degree}
    distinct = np.unique(np.concatenate(each(lambda x: pd.unique(vector(x))[: degree + 1])))
    if len(distinct) <= degree:
        raise ValueError(f"the degree must be below the {len(distinct)} distinct values")

    def sums(x: Value, shifts: list[float], squares: list[float]) -> tuple[float, float]:
        values = vector(x) - distinct[0]
        last = _polynomials(values, shifts, squares)[-1] ** 2
        return last.sum(), last @ values

    shifts: list[float] = []
    squares: list[float] = []
    for _ in range(degree + 1):
        square, moment = np.sum(each(sums, shifts, squares), axis=0)
        shifts, squares = [*shifts, moment / square], [*squares, square]
    return {"origin": distinct[0], "shifts": shifts[:-1], "squares": squares}


def _poly(state: State, x: Value, *options: Value, **keywords: Value) -> Array:
    if "degree" in state:
        return np.vander(vector(x), state["degree"] + 1, increasing=True)[:, 1:]
    columns = _polynomials(vector(x) - state["origin"], state["shifts"], state["squares"])
    return (np.column_stack(columns) / np.sqrt(state["squares"]))[:, 1:]


def _learn_quantile(
    each: Each, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True
) -> State:
    found = quantiles(each, vector(probs), -np.inf, np.inf)
    return {"value": found if np.ndim(probs) else float(found[0])}


def _remembered(state: State, *args: Value, **keywords: Value) -> Value:
    return state["value"]


def _sd(state: State, x: Value, na_rm: bool = True) -> float:
    return np.sqrt(state["squares"] / (state["count"] - 1))


mean = Transform(_learn_mean, _remembered)
untrimmed_mean = Transform(_learn_moments, lambda state, x, na_rm=True: state["mean"])
sd = Transform(_learn_moments, _sd)
median = Transform(lambda each, na_rm=True: _learn_quantile(each, 0.5), _remembered)
quantile = Transform(_learn_quantile, _remembered)
center = Transform(_learn_moments, lambda state, x: x - state["mean"])
standardize = Transform(_learn_moments, _standardized)
checked_standardize = Transform(_learn_moments, _checked_standardized)
scale = Transform(_learn_moments, _scaled)
poly = Transform(_learn_poly, _poly)
