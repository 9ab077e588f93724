"""Take a formula's text apart into a response, terms and specials."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from tokenize import TokenError

import patsy

from parasurv.data.surv import roles_of
from parasurv.formula.names import ALIAS, DOT, Names
from parasurv.runtime.errors import InputError, UnsupportedError

_SPECIAL = re.compile(r"\b(strata|cluster|offset)\(")
_MARKS = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\d\.?[eE][-+]|[-+~|()\[\]{}]""")

Codes = tuple[str, ...]
"""A term, as the code of each of its factors."""


@dataclass
class Syntax:
    """A formula's parts, as Python code over the columns' aliases.

    `side` has the terms of each extra parameter that gets covariates. `censored` is the code of
    Surv's argument.
    """

    response: dict[str, str]
    surv_type: str | None
    censored: str | None = None
    terms: list[Codes] = field(default_factory=list)
    has_intercept: bool = True
    strata: list[str] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    clusters: list[str] = field(default_factory=list)
    side: dict[str, list[Codes]] = field(default_factory=dict)

    @property
    def specials(self) -> list[str]:
        """List the code inside strata(), offset() and cluster()."""
        return self.strata + self.offsets + self.clusters


def parse(formula: str, names: Names, columns: list[str], side: Mapping[str, object]) -> Syntax:
    """Parse a formula, in which a dot stands for those of `columns` that have no other part."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be a string, not {type(formula).__name__}.")
    if "~" in formula and not re.match(r"\s*([\w.]*Surv\s*\(|\w+\s*~)", formula):
        raise _not_surv(formula)
    sides = [part for _, part in _split(names.substitute(formula), "~")]
    if len(sides) != 2 or not sides[1]:
        raise InputError(f"The formula {formula!r} must read 'Surv(time, event) ~ terms'.")
    syntax = _response(sides[0], formula)
    summands = [(sign, text) for sign, text in _split(sides[1], "+-") if text]
    texts = {name: _side_text(name, terms, names) for name, terms in side.items()}
    has_dot = any(DOT in text for text in (sides[1], *texts.values()))
    others = _dot_aliases(columns, sides[0], summands, names) if has_dot else []
    for term in _sum_terms(summands, others, syntax, names):
        is_column = len(term) == 1 and term[0] in names.variables
        if not is_column and _SPECIAL.search(" ".join(term)):
            _add_special(syntax, term, names)
        else:
            syntax.terms.append(term)
    syntax.side = {name: _side_terms(name, text, others, names) for name, text in texts.items()}
    return syntax


def _side_text(parameter: str, terms: object, names: Names) -> str:
    if not isinstance(terms, str):
        raise InputError(
            f"The covariates of {parameter} must be terms, such as 'sex + age', not a "
            f"{type(terms).__name__}. A matrix goes to the class itself."
        )
    text = names.substitute(terms.strip().removeprefix("~"))
    if not text.strip() or len(list(_split(text, "~"))) > 1:
        raise InputError(
            f"The covariates of {parameter} must be terms, such as 'sex + age', not {terms!r}."
        )
    return text


def _side_terms(parameter: str, text: str, others: list[str], names: Names) -> list[Codes]:
    own = Syntax({}, None)
    terms = _sum_terms([part for part in _split(text, "+-") if part[1]], others, own, names)
    if not own.has_intercept:
        raise UnsupportedError(
            f"The covariates of {parameter} cannot drop the intercept, which is {parameter} "
            "itself. Leave out the 0 or the -1."
        )
    if any(_SPECIAL.search(code) for term in terms for code in term):
        raise UnsupportedError(
            f"The covariates of {parameter} cannot have strata(), cluster() or offset(). Those go "
            "in the formula, where each stratum gets its own extra parameters."
        )
    return terms


def _dot_aliases(
    columns: list[str], response: str, summands: list[tuple[str, str]], names: Names
) -> list[str]:
    taken = set(ALIAS.findall(response))
    for _, text in summands:
        if _SPECIAL.match(text):
            taken.update(ALIAS.findall(text))
    return [alias for alias in map(names.alias, columns) if alias not in taken]


def _sum_terms(
    summands: list[tuple[str, str]], others: list[str], syntax: Syntax, names: Names
) -> list[Codes]:
    """Add and remove terms. patsy's parser is recursive, and a few hundred terms overflow it."""
    terms: dict[frozenset[str] | str, Codes] = {}
    for sign, text in summands:
        if text in ("0", "1"):
            syntax.has_intercept = text == ("0" if sign == "-" else "1")
            continue
        for term in _expand(text, others, syntax, names):
            key = term[0] if len(term) == 1 else frozenset(term)  # A set each would be slow.
            if sign == "-":
                terms.pop(key, None)
            else:
                terms.setdefault(key, term)
    return list(terms.values())


def _split(text: str, operators: str) -> Iterator[tuple[str, str]]:
    """Cut at the operators that are outside all brackets; yield each part with its operator."""
    depth = start = 0
    sign = ""
    for mark in _MARKS.finditer(text):
        if mark[0] in "([{":
            depth += 1
        elif mark[0] in ")]}":
            depth -= 1
        elif depth == 0 and mark[0] in operators:
            yield sign, text[start : mark.start()].strip()
            start = mark.end()
            sign = mark[0]
    if depth:
        raise InputError("The formula's brackets do not match.")
    yield sign, text[start:].strip()


def _not_surv(formula: str) -> InputError:
    return InputError(
        f"The left side of {formula!r} must be Surv(...), as in 'Surv(time, event) ~ age + sex'."
    )


def _response(text: str, formula: str) -> Syntax:
    try:
        call = ast.parse(text, mode="eval").body
    except SyntaxError:
        raise _not_surv(formula) from None
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "Surv"):
        raise _not_surv(formula)
    keywords = {item.arg: item.value for item in call.keywords}
    kind = ast.unparse(keywords.pop("type")).strip("'\"") if "type" in keywords else None
    censored = ast.unparse(keywords.pop("censored")) if "censored" in keywords else "None"
    given = call.args + [keywords.pop(key) for key in ("time", "time2", "event") if key in keywords]
    if keywords:
        raise InputError(
            f"Surv has no argument {next(iter(keywords))!r}; it takes time, time2, event, type "
            "and censored."
        )
    roles = roles_of(len(given), kind, has_causes=censored != "None")
    response = dict(zip(roles, map(ast.unparse, given)))
    return Syntax(response, kind, None if censored == "None" else censored)


def _expand(text: str, others: list[str], syntax: Syntax, names: Names) -> list[Codes]:
    if text == DOT:
        return [(alias,) for alias in others]
    if text in names.variables:
        return [(text,)]
    try:
        described = patsy.ModelDesc.from_formula(text.replace(DOT, _balanced_sum(others)))
    except (patsy.PatsyError, AssertionError, SyntaxError, TokenError) as error:
        shown = names.display(text).replace(DOT, ".")
        reason = names.display(getattr(error, "message", "it is not valid Python"))
        raise InputError(
            f"The term {shown!r} cannot be read: {reason}. Arithmetic goes inside I(...)."
        ) from None
    syntax.has_intercept &= patsy.INTERCEPT in described.rhs_termlist
    terms = [tuple(factor.code for factor in term.factors) for term in described.rhs_termlist]
    for code in (code for term in terms for code in term):
        if any(sign for sign, _ in _split(code, "|")):
            raise UnsupportedError(
                f"{names.display(code)!r} reads as a random effect, which is not offered. Use "
                "cluster(id) or strata(g), or I(a | b) for a logical or."
            )
    return [term for term in terms if term]


def _balanced_sum(aliases: list[str]) -> str:
    if len(aliases) <= 20:
        return f"({' + '.join(aliases) or 1})"
    half = len(aliases) // 2
    return f"({_balanced_sum(aliases[:half])} + {_balanced_sum(aliases[half:])})"


def _add_special(syntax: Syntax, term: Codes, names: Names) -> None:
    shown = ":".join(map(names.display, term))
    try:
        call = ast.parse(term[0], mode="eval").body
    except SyntaxError:
        raise InputError(f"{shown!r} is not valid Python.") from None
    kind = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
    if len(term) > 1 or not isinstance(call, ast.Call) or not _SPECIAL.fullmatch(kind + "("):
        raise UnsupportedError(
            f"strata(), cluster() and offset() must be terms of their own, unlike in {shown!r}. "
            "For an effect that differs between strata, interact with C(...) of the same column."
        )
    arguments = [ast.unparse(argument) for argument in call.args]
    if call.keywords or not arguments or (kind != "strata" and len(arguments) > 1):
        raise InputError(f"{shown!r} must be given one column, as in {kind}(x).")
    lists = {"strata": syntax.strata, "offset": syntax.offsets, "cluster": syntax.clusters}
    lists[kind].extend(arguments)
    if len(syntax.clusters) > 1:
        raise UnsupportedError("A formula can have one cluster() term. Combine the columns.")
