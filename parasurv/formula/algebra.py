"""Expand the operators between a formula's terms, as patsy does.

patsy's own parser knows no R, and a few hundred terms overflow its recursion.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NoReturn

from parasurv.formula.grammar import is_condition
from parasurv.formula.names import Names
from parasurv.formula.tokens import Token, Tokens, is_mark, spelled, split, varies
from parasurv.runtime.errors import InputError, warn

Codes = tuple[str, ...]
"""A term, as the code of each of its factors."""

_OPERATORS = {"+", "-", "*", "/", ":", "**", "%in%"}
_TIGHTER = [("*", "/"), ("%in%",), (":",), ("**",)]


@dataclass
class Terms:
    """Distinct terms in order. `intercept` is None until something adds or removes it."""

    found: dict[frozenset[str] | str, Codes] = field(default_factory=dict)
    intercept: bool | None = None
    is_zero: bool = False

    @classmethod
    def of(cls, terms: Iterable[Codes]) -> "Terms":
        """Keep the first of the terms that have the same factors."""
        found: dict[frozenset[str] | str, Codes] = {}
        for term in terms:  # A set for each of thousands of columns would be slow.
            found.setdefault(term[0] if len(term) == 1 else frozenset(term), term)
        return cls(found)

    @property
    def terms(self) -> list[Codes]:
        """List the terms."""
        return list(self.found.values())


@dataclass
class Algebra:
    """`factor` gives the code of a factor's tokens, and a dot stands for the aliases `others`."""

    names: Names
    factor: Callable[[Tokens], str]
    others: list[str]

    def total(self, tokens: Tokens, is_outermost: bool = False) -> Terms:
        """Add and remove terms."""
        total = Terms()
        for number, (signs, part) in enumerate(_cut(tokens, ("+", "-"))):
            terms = self._product(part, 0)
            if number == 0 and "-" not in signs:
                total = terms
                continue
            if len(signs) > 1 and signs[-1] == "-" and not is_outermost:
                continue  # patsy reads a + -1 in brackets as a + (-1), which changes nothing.
            is_added = signs[-1] == "+"
            total.is_zero = False
            if terms.is_zero or terms.intercept:
                total.intercept = is_added != terms.is_zero
            for key, term in terms.found.items():
                if is_added:
                    total.found.setdefault(key, term)
                else:
                    total.found.pop(key, None)
        return total

    def _product(self, tokens: Tokens, level: int) -> Terms:
        if level == len(_TIGHTER) or len(tokens) == 1:
            return self._operand(tokens)
        if is_mark(tokens[-1], _OPERATORS) or is_mark(tokens[0], _OPERATORS):
            self._refuse(tokens, "an operator lacks a term")
        (_, first), *rest = _cut(tokens, _TIGHTER[level])
        left = self._product(first, level + 1)
        for (mark, *_), part in rest:
            right = left if mark == "**" else self._product(part, level + 1)
            if left.intercept or right.intercept:
                self._refuse(tokens, "the intercept cannot interact")
            a, b = left.terms, right.terms
            if mark == "**":
                left = Terms.of(self._power(a, first, part, tokens))
            elif mark == "*":
                left = Terms.of(a + b + _crossed(a, b))
            elif mark == "/":
                left = Terms.of(a + _crossed([tuple(itertools.chain(*a))], b))
            else:
                left = Terms.of(_crossed(a, b))
        return left

    def _power(self, terms: list[Codes], base: Tokens, power: Tokens, whole: Tokens) -> list[Codes]:
        while len(power) == 1 and power[0].kind == "(":
            power = power[0].inside
        if len(power) != 1 or not power[0].code.isdigit() or (order := int(power[0].code)) < 1:
            self._refuse(whole, "a power of terms must be a positive whole number")
        if len(terms) == 1 < order and base[0].code != ".":
            shown = spelled(base, self.names)
            warn(
                f"{shown}^{order} is just {shown}: between terms, ^ crosses them, and adds no "
                f"power. For a {'square' if order == 2 else 'power'}, write "
                f"I({self.names.typed(shown)}^{order})."
            )
        found = last = terms
        for _ in range(min(order, len(terms)) - 1):
            last = Terms.of(_crossed(terms, last)).terms
            found = found + last
        return found

    def _operand(self, tokens: Tokens) -> Terms:
        first = tokens[0]
        if len(tokens) == 1:
            if is_mark(first, ["."]):
                return Terms({alias: (alias,) for alias in self.others})
            if first.code in ("0", "1"):
                return Terms(intercept=first.code == "1", is_zero=first.code == "0")
            if first.kind == "number":
                self._refuse(tokens, "the only numbers between terms are 0 and 1")
            if first.kind == "(" and first.inside and not _is_one_condition(first.inside):
                return self.total(first.inside)
            if first.kind == "(" and first.inside:
                tokens = first.inside
        if is_condition(tokens) and all(t.kind in ("number", "mark") for t in tokens):
            self._refuse(tokens, "it compares two constants")
        code = self.factor(tokens)
        return Terms({code: (code,)})

    def _refuse(self, tokens: Tokens, reason: str) -> NoReturn:
        raise InputError(
            f"The term {spelled(tokens, self.names)!r} cannot be read: {reason}. Arithmetic goes "
            "inside I(...)."
        )


def _crossed(left: list[Codes], right: list[Codes]) -> list[Codes]:
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def _is_one_condition(tokens: Tokens) -> bool:
    """Recognise (age / 10 > 6), which as terms would have the factor 10 > 6."""
    parts = split(tokens, *(_OPERATORS - {"%in%"}))
    return any(len(part) > 1 and is_condition(part) and not varies(part) for part in parts)


def _cut(tokens: Tokens, marks: tuple[str, ...]) -> list[tuple[list[str], list[Token]]]:
    """Cut at the marks that stand between terms, and give each part with those before it."""
    parts: list[tuple[list[str], list[Token]]] = []
    before: list[str] = []
    for at, token in enumerate(tokens):
        if is_mark(token, marks) and (before or _parts_terms(tokens, at)):
            before.append(token.code)
        elif before or not parts:
            parts.append((before, [token]))
            before = []
        else:
            parts[-1][1].append(token)
    return parts


def _parts_terms(tokens: Tokens, at: int) -> bool:
    """Tell an operator on terms from one in a factor's code, as in x > -1 and x %in% 1:3."""
    if at == 0 or at == len(tokens) - 1:
        return True
    last, mark, following = tokens[at - 1 : at + 2]
    if mark.code == "%in%":  # Between two variables it is R's nesting.
        return varies(split(tokens[at + 1 :], *_OPERATORS)[0])
    if mark.code == ":":
        return not last.kind == following.kind == "number"
    return last.kind != "mark" or last.code == "."
