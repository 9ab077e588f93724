"""Take a formula's text apart into a response, terms and specials."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from parasurv.data.surv import roles_of
from parasurv.formula.algebra import Algebra, Codes
from parasurv.formula.grammar import Translator, is_condition
from parasurv.formula.names import ALIAS, SPECIALS, Names
from parasurv.formula.tokens import Token, Tokens, is_mark, read_tokens, spelled, split
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.state import renamed

_LEFT_SIDE = re.compile(r"[\s(]*([\w.:]*Surv\s*\(|[\w.$]+\s*~)")


@dataclass
class Syntax:
    """A formula's parts, as Python code over the columns' aliases.

    Attributes
    ----------
    censored, width : the code of Surv's arguments
    ancillary : the terms of each extra parameter that gets covariates
    crossed : the factors that are strata, as in x:strata(g)
    dotted : the aliases that a dot stands for
    shown : the user's text for each piece of code, and for each call in it
    """

    response: dict[str, str]
    surv_type: str | None
    censored: str | None = None
    width: str | None = None
    terms: list[Codes] = field(default_factory=list)
    has_intercept: bool = True
    strata: list[str] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    clusters: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    ancillary: dict[str, list[Codes]] = field(default_factory=dict)
    crossed: list[str] = field(default_factory=list)
    dotted: list[str] = field(default_factory=list)
    shown: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Fill in the fields that an older pickle of a Dask model lacks."""
        vars(self).update(vars(Syntax({}, None)) | renamed(state))

    @property
    def specials(self) -> list[str]:
        """List the code inside strata(), offset(), cluster() and frailty()."""
        return self.strata + self.offsets + self.clusters + self.groups


@dataclass
class _Factors:
    """Gives each factor's code. `specials` has the kind and the arguments of strata() and such."""

    translate: Translator
    specials: dict[str, tuple[str, list[str]]] = field(default_factory=dict)

    def __call__(self, tokens: Tokens) -> str:
        names, kind = self.translate.names, tokens[0].code
        if len(tokens) != 2 or kind not in SPECIALS or tokens[1].kind != "(":
            if len(tokens) > 2 and _is_random_effect(tokens):
                raise UnsupportedError(
                    f"{spelled(tokens, names)!r} reads as a random effect, which is not offered. "
                    "Use frailty(id), cluster(id) or strata(g), or I(a | b) for a logical or."
                )
            is_column = len(tokens) == 1 and tokens[0].code in names.variables
            return tokens[0].code if is_column else self.translate(tokens)
        shown = f"{kind}{spelled(tokens[1:], names)}"
        given, keywords = _arguments(tokens[1])
        if kind == "strata":
            keywords.pop("shortlabel", None)  # Our labels are always short.
        if kind == "frailty" and keywords:
            raise InputError(
                f"{shown!r} takes only a column. Its distribution is gamma. A parametric family "
                "also takes frailty='invgauss' or frailty=MassPoints() in from_formula."
            )
        if keywords or not given or (kind != "strata" and len(given) > 1):
            remedy = ""
            if "na_group" in keywords:
                remedy = " For na.group, write strata(is.na(x), x.fillna(0))."
            raise InputError(f"{shown!r} must be given one column, as in {kind}(x).{remedy}")
        arguments = list(map(self.translate, given))
        code = f"_r_.{'stratum' if kind == 'strata' and not given[1:] else kind}"
        code += f"({', '.join(arguments)})"
        self.specials[code] = kind, arguments
        self.translate.shown[code] = shown
        return code


def parse(
    formula: str, names: Names, columns: list[str], ancillary: Mapping[str, object]
) -> Syntax:
    """Parse a formula, in which a dot stands for those of `columns` that have no other part."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be a string, not {type(formula).__name__}.")
    if "~" in formula and not _LEFT_SIDE.match(formula):
        raise _not_surv(formula)
    sides = split(read_tokens(formula, names), "~")
    if len(sides) != 2 or not sides[1]:
        raise InputError(f"The formula {formula!r} must read 'Surv(time, event) ~ terms'.")
    factors = _Factors(Translator(names))
    syntax = _response(sides[0], formula, factors.translate)
    syntax.shown = factors.translate.shown
    others = {name: _ancillary_tokens(name, terms, names) for name, terms in ancillary.items()}
    if any(map(_has_dot, (sides[1], *others.values()))):
        taken = {*ALIAS.findall(" ".join(syntax.response.values())), *_in_specials(sides[1])}
        syntax.dotted = [alias for alias in map(names.alias, columns) if alias not in taken]
    algebra = Algebra(names, factors, syntax.dotted)
    total = algebra.total(sides[1], is_outermost=True)
    syntax.has_intercept = total.intercept is not False
    for term in total.terms:
        if factors.specials and any(code in factors.specials for code in term):
            _add_special(syntax, term, factors.specials, names)
        else:
            syntax.terms.append(term)
    for name, tokens in others.items():
        syntax.ancillary[name] = _ancillary_terms(name, tokens, algebra, factors)
    return syntax


def _ancillary_tokens(parameter: str, terms: object, names: Names) -> list[Token]:
    if not isinstance(terms, str):
        raise InputError(
            f"The covariates of {parameter} must be terms, such as 'sex + age', not a "
            f"{type(terms).__name__}. A matrix goes to the class itself."
        )
    tokens = read_tokens(terms.strip().removeprefix("~"), names)
    if not tokens or len(split(tokens, "~")) > 1:
        raise InputError(
            f"The covariates of {parameter} must be terms, such as 'sex + age', not {terms!r}."
        )
    return tokens


def _ancillary_terms(
    parameter: str, tokens: Tokens, algebra: Algebra, factors: _Factors
) -> list[Codes]:
    total = algebra.total(tokens, is_outermost=True)
    if total.intercept is False:
        raise UnsupportedError(
            f"The covariates of {parameter} cannot drop the intercept, which is {parameter} "
            "itself. Leave out the 0 or the -1."
        )
    if any(code in factors.specials for term in total.terms for code in term):
        raise UnsupportedError(
            f"The covariates of {parameter} cannot have strata(), cluster() or offset(). Those go "
            "in the formula, where each stratum gets its own extra parameters."
        )
    return total.terms


def _has_dot(tokens: Tokens) -> bool:
    return any(token.code == "." or (token.inside and _has_dot(token.inside)) for token in tokens)


def _in_specials(tokens: Tokens, is_within: bool = False) -> Iterator[str]:
    """Give the aliases that strata(), cluster() and offset() use."""
    before = ""
    for token in tokens:
        if token.inside:
            yield from _in_specials(token.inside, is_within or before in SPECIALS)
        elif is_within and token.varies:
            yield from ALIAS.findall(token.code)
        before = token.code


def _is_random_effect(tokens: Tokens) -> bool:
    parts = split(tokens, "|")
    return len(parts) > 1 and not any(map(is_condition, parts))


def _not_surv(formula: str) -> InputError:
    return InputError(
        f"The left side of {formula!r} must be Surv(...), as in 'Surv(time, event) ~ age + sex'."
    )


def _arguments(brackets: Token) -> tuple[list[list[Token]], dict[str, list[Token]]]:
    """Give a call's arguments by position, and by keyword."""
    given, keywords = [], {}
    for part in filter(None, split(brackets.inside, ",")):
        if len(part) > 2 and is_mark(part[1], ["="]):
            keywords[part[0].code] = part[2:]
        else:
            given.append(part)
    return given, keywords


def _response(tokens: Tokens, formula: str, translate: Translator) -> Syntax:
    while len(tokens) == 1 and tokens[0].kind == "(":
        tokens = tokens[0].inside
    if len(tokens) == 1 and (ready := translate.names.responses.get(tokens[0].code)):
        aliases, kind, label, width = ready
        return Syntax(dict(zip(roles_of(len(aliases), kind), aliases)), kind, label, width)
    if [token.code for token in tokens] != ["Surv", "("]:
        raise _not_surv(formula)
    given, keywords = _arguments(tokens[1])
    kind = translate(keywords.pop("type")).strip("'\"") if "type" in keywords else None
    censored = translate(keywords.pop("censored")) if "censored" in keywords else "None"
    width = translate(keywords.pop("width")) if "width" in keywords else None
    given += [keywords.pop(key) for key in ("time", "time2", "event") if key in keywords]
    if keywords:
        raise InputError(
            f"Surv has no argument {next(iter(keywords))!r}; it takes time, time2, event, type, "
            "censored and width."
        )
    roles = roles_of(len(given), kind, has_causes=censored != "None")
    response = dict(zip(roles, map(translate, given)))
    return Syntax(response, kind, None if censored == "None" else censored, width)


def _add_special(
    syntax: Syntax, term: Codes, specials: dict[str, tuple[str, list[str]]], names: Names
) -> None:
    special = [code for code in term if code in specials]
    lists = {"strata": syntax.strata, "offset": syntax.offsets, "cluster": syntax.clusters}
    lists["frailty"] = syntax.groups
    for kind, arguments in map(specials.__getitem__, special):
        if kind != "strata" and len(term) > 1:
            shown = ":".join(syntax.shown.get(code) or names.display(code) for code in term)
            raise UnsupportedError(
                "cluster(), frailty() and offset() must be terms of their own, unlike in "
                f"{shown!r}."
            )
        lists[kind] += [code for code in arguments if code not in lists[kind]]
    for kind in ("cluster", "frailty"):
        if len(lists[kind]) > 1:
            raise UnsupportedError(f"A formula can have one {kind}() term. Combine the columns.")
    if len(special) < len(term):
        syntax.terms.append(term)
        syntax.crossed += [code for code in special if code not in syntax.crossed]
