"""Code a formula's terms as columns, by patsy's rules, densely or sparsely."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
import scipy.sparse
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from parasurv.data.exact import exact_number
from parasurv.data.levels import level_key
from parasurv.data.memory import check_fits
from parasurv.data.text import typed
from parasurv.formula.factors import Factor
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Coding")
@dataclass(frozen=True)
class Coding:
    """How one factor enters a product.

    Categories use `matrix`, with a row for each level. Treatment coding needs none, which keeps
    factors with very many levels cheap: `columns` gives each level's column, or -1.
    """

    code: str
    width: int
    matrix: Array | None = None
    columns: Array | None = None


@stored("Term")
@dataclass(frozen=True)
class Term:
    """Columns made of `products` of factors, side by side."""

    name: str
    products: list[list[Coding]]

    @property
    def width(self) -> int:
        """Count the columns."""
        return sum(math.prod(coding.width for coding in product) for product in self.products)

    @property
    def codings(self) -> list[Coding]:
        """List the factors of all products."""
        return [coding for product in self.products for coding in product]

    def entries(self, values: dict[str, Array], n: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield rows, columns and values that broadcast together; the rest is zero."""
        start = 0
        for product in self.products:
            # Row i, if it is present, has numbers[i] in the columns where[i] + shifts.
            present = np.ones(n, bool)
            where = np.full(n, start)
            shifts = np.zeros(1, int)
            numbers = np.ones((n, 1))
            stride = 1
            for coding in product:  # The leftmost factor varies fastest.
                value = values[coding.code]
                if coding.columns is not None:
                    present &= coding.columns[value] >= 0
                    where += stride * coding.columns[value]
                else:
                    value = value if coding.matrix is None else coding.matrix[value]
                    shifts = (stride * np.arange(coding.width)[:, None] + shifts).ravel()
                    numbers = (value[:, :, None] * numbers[:, None, :]).reshape(n, len(shifts))
                stride *= coding.width
            rows = np.flatnonzero(present)
            yield rows[:, None], where[rows, None] + shifts, numbers[rows]
            start += stride


def widths_of(terms: list[Term | str]) -> list[int]:
    """Count the columns of each term. A string is one plain column."""
    return [1 if isinstance(term, str) else term.width for term in terms]


def plan_terms(
    terms: list[tuple[str, ...]],
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
    has_intercept: bool,
    strata: tuple[str, ...] = (),
) -> list[Term | str]:
    """Order and code the terms. A lone code that is not among `factors` is a plain column.

    The factors that are `strata` have an intercept for each level already.
    """
    # As in patsy, terms with the same numeric factors stand together, and are coded together.
    buckets: dict[frozenset[str] | str, Any] = {frozenset(): []}
    for term in terms:
        if term[0] in factors:
            numeric = frozenset(code for code in term if factors[code].levels is None)
            buckets.setdefault(numeric, []).append(term)
        else:
            buckets[term[0]] = None
    planned: list[Term | str] = []
    for key, bucket in buckets.items():
        if isinstance(key, str):
            planned.append(key)
        else:
            planned += _code_bucket(
                bucket, key, factors, contrasts, strata if has_intercept else None
            )
    return planned


def _code_bucket(
    bucket: list[tuple[str, ...]],
    numeric: frozenset[str],
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
    intercepts: tuple[str, ...] | None,
) -> Iterator[Term]:
    """Code each term so that it spans only what the intercepts and the terms before it do not."""
    used: set[Any] = set()
    if intercepts is not None and not numeric:
        pick_contrasts_for_term(SimpleNamespace(factors=intercepts), numeric, used)
    for term in sorted(bucket, key=len):
        products = []
        for is_full in pick_contrasts_for_term(SimpleNamespace(factors=term), numeric, used):
            product = []
            for code in term:
                if code in numeric or code in is_full:
                    full = is_full.get(code, False)
                    coding, _ = _coding(factors[code], contrasts.get(code), full)
                    product.append(coding)
            products.append(product)
        yield Term(":".join(factors[code].name for code in term), products)


def name_columns(
    terms: list[Term | str], factors: dict[str, Factor], contrasts: dict[str, Any]
) -> tuple[list[str], list[str]]:
    """Give each column's name, as patsy spells it, and its term's name."""
    names = []
    owners = []
    for term in terms:
        if isinstance(term, str):
            names.append(term)
            owners.append(term)
        else:
            of_term = _column_names(term, factors, contrasts)
            names += of_term
            owners += [term.name] * len(of_term)
    if len(set(names)) < len(names):
        twice = listed(name for name, count in Counter(names).items() if count > 1)
        raise InputError(f"The design would have two columns named {twice}. Rename one.")
    return names, owners


def _column_names(term: Term, factors: dict[str, Factor], contrasts: dict[str, Any]) -> list[str]:
    names = []
    for product in term.products:
        parts = []
        for coding in product:
            factor = factors[coding.code]
            full = coding.width == len(factor.levels or ())
            _, suffixes = _coding(factor, contrasts.get(coding.code), full)
            parts.append([factor.name + suffix for suffix in suffixes])
        names += [":".join(chosen[::-1]) for chosen in itertools.product(*parts[::-1])]
    return names


def _coding(factor: Factor, contrast: Any, full: bool) -> tuple[Coding, list[str]]:
    levels = factor.levels
    if levels is None:
        suffixes = [f"[{j}]" for j in range(factor.width)] if factor.width > 1 else [""]
        return Coding(factor.code, factor.width), suffixes
    is_treatment = (
        contrast is None or contrast is patsy.Treatment or type(contrast) is patsy.Treatment
    )
    # A factor with one level keeps its column, to be reported as constant, not to vanish.
    if is_treatment or len(levels) == 1:
        kept = np.ones(len(levels), bool)
        mark = ""
        if not full and len(levels) > 1:
            kept[_reference(factor.name, levels, getattr(contrast, "reference", None))] = False
            mark = "T."
        suffixes = [f"[{mark}{level}]" for level in itertools.compress(levels, kept)]
        columns = np.where(kept, np.cumsum(kept) - 1, -1)
        return Coding(factor.code, len(suffixes), columns=columns), suffixes
    check_fits(len(levels) ** 2, f"The contrasts of {factor.name}", "Use treatment coding.")
    try:
        coded = code_contrast_matrix(full, levels, contrast)
    except (patsy.PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The contrast of {factor.name} cannot be used: {error}") from error
    if len(coded.matrix) != len(levels):
        raise InputError(f"The contrast of {factor.name} needs a row for each of {listed(levels)}.")
    matrix = np.asarray(coded.matrix, float)
    return Coding(factor.code, matrix.shape[1], matrix), coded.column_suffixes


def _reference(name: str, levels: list[Any], reference: Any) -> int:
    if reference is None:
        return 0
    for key in (level_key(reference), level_key(exact_number(reference))):
        if key in levels:
            return levels.index(key)
    if isinstance(reference, int) and -len(levels) <= reference < len(levels):
        return reference
    raise InputError(f"The reference level of {name} is not one of {listed(levels, 8)}.")


def check_size(terms: list[Term | str], n: int) -> None:
    """Refuse a dense design that a factor with very many levels would blow up."""
    widest = max((t for t in terms if isinstance(t, Term)), key=lambda t: t.width, default=None)
    if widest is None:
        return
    total = sum(widths_of(terms))
    check_fits(
        n * total,
        f"A design of {n:,} rows and {total:,} columns",
        f"The term {widest.name!r} has {widest.width:,} columns. If it is an identifier, leave "
        f"it out ('. - {typed(widest.name)}'); otherwise pass sparse=True.",
    )


def build_matrix(
    terms: list[Term | str], block: Array, values: dict[str, Array], sparse: bool
) -> Any:
    """Build the design. `block` holds the plain columns, in order."""
    n = len(block)
    is_plain = np.array([isinstance(term, str) for term in terms], bool)
    if is_plain.all():
        return scipy.sparse.csc_array(block) if sparse else block
    starts = np.cumsum([0, *widths_of(terms)])
    plain_at = starts[:-1][is_plain]
    entries = (
        (rows, start + columns, numbers)
        for term, start in zip(terms, starts)
        if isinstance(term, Term)
        for rows, columns, numbers in term.entries(values, n)
    )
    if not sparse:
        matrix = np.zeros((n, starts[-1]), order="F")
        matrix[:, plain_at] = block
        for rows, columns, numbers in entries:
            matrix[rows, columns] = numbers
        return matrix
    plain = (np.arange(n)[:, None], plain_at, block)
    flat = [
        [part[numbers != 0] for part in np.broadcast_arrays(rows, columns, numbers)]
        for rows, columns, numbers in itertools.chain([plain], entries)
    ]
    rows, columns, numbers = (np.concatenate(parts) for parts in zip(*flat))
    return scipy.sparse.csc_array((numbers, (rows, columns)), shape=(n, starts[-1]))
