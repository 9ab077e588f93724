"""Translate the code in a formula, which may mix R and Python, into Python.

Operators bind as in R, and those that mean something else in Python become calls into
`operators.py`. Python's keywords, commas and slices part the expressions, and pass as they are.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from parasurv.formula.names import SPECIALS, Names
from parasurv.formula.tokens import Token, Tokens, is_mark, spelled, split, varies
from parasurv.formula.vocabulary import R_FUNCTIONS, has_gaps
from parasurv.runtime.errors import InputError, UnsupportedError, warn

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

# How tightly each operator binds.
_INFIX = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("<<", ">>"), 7),
    **dict.fromkeys(("+", "-"), 8),
    **dict.fromkeys(("*", "/", "//", "%", "@"), 9),
    **dict.fromkeys(("%in%", "%%", "%/%"), 10),
    ":": 11,
    "**": 13,
}
_IN_BIT_TESTS = _INFIX | {"|": 5, "&": 6}
_PREFIX = {"!": 3, "+": 12, "-": 12, "~": 12, "*": 0, "**": 0}
_CALLS = {"|": "either", "&": "both", "%in%": "within", ":": "span"}
_VECTORS = {R_FUNCTIONS[name] for name in ("c", "seq", "quantile")}


class _Piece(NamedTuple):
    code: str
    is_number: bool = False

    @property
    def counted(self) -> str:
        """The code, with a condition as 0 or 1."""
        return self.code if self.is_number else f"_r_.count({self.code})"


class _Unreadable(Exception):
    """The tokens make no expression."""


@dataclass
class Translator:
    """`shown` gathers the user's text for each translated expression and call."""

    names: Names
    shown: dict[str, str] = field(default_factory=dict)
    _keeps_gaps: bool = False

    def __call__(self, tokens: Tokens) -> str:
        """Give the Python for some tokens."""
        text = spelled(tokens, self.names)
        if len(tokens) == 1 and tokens[0].kind == "name":
            code = tokens[0].code
        else:
            try:
                self._keeps_gaps = False
                code = self._sequence(tokens, "(")
                if has_gaps(code):  # Missing values may then reach its comparisons.
                    self._keeps_gaps = True
                    code = self._sequence(tokens, "(")
            except _Unreadable as error:
                raise InputError(f"{text!r} is not valid Python or R.{error}") from None
        self.shown.setdefault(code, text)
        return code

    def _sequence(self, tokens: Tokens, around: str) -> str:
        """Translate what stands between a pair of brackets."""
        parts: list[str] = []
        run: list[Token] = []
        lambdas = 0
        for token in tokens:
            lambdas += token.code == "lambda"
            ends_lambda = lambdas > 0 and is_mark(token, [":"])
            lambdas -= ends_lambda
            marks = [",", "="] if around == "(" and not ends_lambda else [",", "=", ":"]
            if token.kind == "keyword" or is_mark(token, marks):
                parts += [self._expression(run), token.code]
                run = []
            else:
                run.append(token)
        return " ".join(filter(None, [*parts, self._expression(run)]))

    def _expression(self, run: Tokens) -> str:
        if not run:
            return ""
        rest = deque(run)
        piece = self._climb(rest, 0, _IN_BIT_TESTS if _is_bit_test(run) else _INFIX)
        if rest:
            raise _Unreadable
        return piece.code

    def _climb(self, rest: deque[Token], floor: int, powers: dict[str, int]) -> _Piece:
        """Read an operand, and then all operators that bind more tightly than `floor`."""
        left = self._operand(rest, powers)
        while rest and rest[0].kind == "mark" and (power := powers.get(rest[0].code, 0)) > floor:
            marks: list[str] = []
            pieces = [left]
            while not marks or (power < 7 and rest and powers.get(rest[0].code) == power):
                marks.append(rest.popleft().code)
                pieces.append(self._climb(rest, power - (marks[0] == "**") * 2, powers))
            left = self._joined(marks, pieces)
        return left

    def _joined(self, marks: list[str], pieces: list[_Piece]) -> _Piece:
        mark, (a, b, *more) = marks[0], pieces
        if mark in _CALLS:
            return _Piece(f"_r_.{_CALLS[mark]}({', '.join(piece.code for piece in pieces)})")
        if mark in COMPARISONS and not more:
            gaps = ", True" if self._keeps_gaps else ""
            return _Piece(f"_r_.compare({a.code}, {mark!r}, {b.code}{gaps})")
        if mark in ("%%", "%/%"):
            return _Piece(f"({a.counted} {'%' if mark == '%%' else '//'} {b.counted})", True)
        if mark in ("+", "-", "/", "//", "%", "**"):
            return _Piece(f"{a.counted} {mark} {b.counted}", True)
        # A product of conditions is a condition, and a chain such as 1 < v < 3 is Python's own.
        return _Piece(a.code + "".join(f" {m} {p.code}" for m, p in zip(marks, pieces[1:])))

    def _operand(self, rest: deque[Token], powers: dict[str, int]) -> _Piece:
        if not rest:
            raise _Unreadable
        first = rest.popleft()
        if first.kind == "mark":
            if first.code not in _PREFIX:
                remedy = " A dot must be a term of its own." if first.code == "." else ""
                raise _Unreadable(remedy)
            inner = self._climb(rest, _PREFIX[first.code], powers)
            if first.code == "!":
                return _Piece(f"_r_.negate({inner.code})")
            is_sign = first.code in "+-"
            return _Piece(first.code + (inner.counted if is_sign else inner.code), is_sign)
        taken, code = [first], self._atom(first)
        while rest and rest[0].kind in ("(", "[", "attribute"):
            taken.append(token := rest.popleft())
            if code == "factor" and len(split(token.inside, ",")) > 1:
                code = "_r_.factor"  # With levels or labels, it has to learn.
            if token.kind == "[" and len(taken) == 3 and first.code in _VECTORS:
                _warn_of_position(token, spelled(taken, self.names))
            code += self._atom(_keywords_last(token) if token.kind == "(" else token)
            if token.kind == "(":
                self.shown.setdefault(code, spelled(taken, self.names))
        if first.code in SPECIALS and taken[1:]:
            raise UnsupportedError(
                f"{spelled(taken, self.names)} cannot be used inside other code: strata(), "
                "cluster() and offset() are terms of their own."
            )
        return _Piece(code, first.kind == "number")

    def _atom(self, token: Token) -> str:
        if token.kind in ("(", "[", "{"):
            return token.kind + self._sequence(token.inside, token.kind) + token.text
        return token.code


def _warn_of_position(index: Token, shown: str) -> None:
    """Warn of an index into one of R's vectors, unless it is 0 and so surely Python's."""
    if [token.code for token in index.inside] != ["0"]:
        warn(
            f"{shown} is indexed as in Python, where positions count from 0, not from 1 as in R. "
            "Ask for the values themselves, as in quantile(x, 0.25)."
        )


def _keywords_last(call: Token) -> Token:
    """Put a call's arguments in Python's order, as R's ns(df=3, age) is not."""
    parts = split(call.inside, ",")
    is_named = [(len(part) > 1 and is_mark(part[1], ["="])) or not part for part in parts]
    if is_named == sorted(is_named) or any(t.code in ("lambda", "**") for t in call.inside):
        return call
    ordered = [part for _, part in sorted(zip(is_named, parts), key=lambda pair: pair[0]) if part]
    return call._replace(inside=[t for part in ordered for t in (*part, Token("mark", ",", ","))])


def is_condition(tokens: Tokens) -> bool:
    """Recognise what is plainly true or false, also in brackets."""
    while len(tokens) == 1 and tokens[0].kind == "(":
        tokens = tokens[0].inside
    marks = {*COMPARISONS, "!", "%in%"}
    return any(is_mark(t, marks) or t.kind == "truth" or t.code == "_r_.is_na" for t in tokens)


def _is_bit_test(run: Tokens) -> bool:
    """Recognise flags & 4 > 0, in which R's order would compare two constants."""
    operands = split(run, "&", "|")
    if len(operands) == 1:
        return False
    compared = [part for part in operands if any(is_mark(t, COMPARISONS) for t in part)]
    bare = [part for part in operands if not is_condition(part)]
    if len(compared) == 1 and len(bare) == len(operands) - 1:
        return not all(map(varies, operands))
    if compared and any(map(varies, bare)) and not all(map(varies, compared + bare)):
        raise _Unreadable(" Beside other conditions, a bit test needs brackets: (flags & 4 > 0).")
    return False
