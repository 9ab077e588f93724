"""Cut a formula's text into tokens, with its names resolved and its brackets nested."""

import ast
import keyword
import re
import tokenize
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from patsy.tokens import pretty_untokenize

from parasurv.formula.names import ALIAS, Names
from parasurv.runtime.errors import InputError

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_WORD = r"\.*[A-Za-z_\x80-\U0010ffff][\w.\x80-\U0010ffff]*"
_ATTRIBUTE = re.compile(r"\s*(\.[A-Za-z_]\w*)")
_TOKEN = re.compile(
    rf"""\s*(?: (?P<string>r?{_STRING}+) | `(?P<ticked>[^`]+)` | Q\(\s*(?P<quoted>{_STRING})\s*\)
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
    | (?P<package>(?:survival|splines|stats|base|rms|Hmisc|mgcv):::?)? (?P<name>{_WORD})
      (?: \$(?P<member>{_WORD}|`[^`]+`) | \[\s*(?P<item>{_STRING})\s*\] )?
      (?=\s*(?P<after>\(|=(?!=))|)
    | (?P<mark>%in%|%[/*]?%|[=!<>]=|\*\*|//|<<|>>|&&|\|\||\S) )""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SYNONYMS = {"^": "**", "&&": "&", "||": "|", "%*%": "@"}  # Python's ^ would silently flip bits.
_OPERANDS = {"name", "truth", "number", "string", "attribute", *_CLOSERS}


class Token(NamedTuple):
    """A word, a mark, or a pair of brackets with the tokens `inside`.

    Attributes
    ----------
    kind : "name", "truth", "number", "string", "attribute", "keyword", "mark" or the first bracket
    code : the Python for it
    text : how it is shown, with aliases for columns
    varies : whether it differs from row to row, as a constant does not
    """

    kind: str
    code: str
    text: str
    varies: bool = False
    inside: Sequence["Token"] = ()


Tokens = Sequence[Token]


def read_tokens(text: str, names: Names) -> list[Token]:
    """Read a text. Its columns become aliases."""
    text = _with_plain_spaces(text, names).rstrip()
    bound = set(re.findall(r"\b(?:lambda|for)\s+(\w+)", text))
    stack: list[tuple[str, list[Token]]] = []
    tokens: list[Token] = []
    at = 0
    while at < len(text):
        if tokens and tokens[-1].kind in _OPERANDS and (found := _ATTRIBUTE.match(text, at)):
            tokens.append(Token("attribute", found[1], found[1]))
        elif not (found := _TOKEN.match(text, at)):
            break
        elif (mark := found["mark"]) in _CLOSERS:
            stack.append((mark, tokens))
            tokens = []
        elif mark in _CLOSERS.values():
            if not stack or _CLOSERS[stack[-1][0]] != mark:
                raise InputError("The formula's brackets do not match.")
            (opener, tokens), inside = stack.pop(), tokens
            tokens.append(Token(opener, opener, mark, varies(inside), inside))
        elif mark:
            mark = _SYNONYMS.get(mark, mark)
            tokens.append(Token("mark", mark, mark))
        else:
            tokens += _words(found, names, bound, tokens[-1].code if tokens else "")
        at = found.end()
    if stack:
        raise InputError("The formula's brackets do not match.")
    return tokens


def _with_plain_spaces(text: str, names: Names) -> str:
    """Read a no-break space as a space, unless it is in quotes or in a column's name."""
    if text.isascii():
        return text

    def tidied(found: re.Match[str]) -> str:
        is_literal = found[0][0] in "'\"`" or found[0] in names.columns
        return found[0] if is_literal else re.sub(r"\s", " ", found[0])

    return re.sub(rf"{_STRING}|`[^`]+`|{_WORD}", tidied, text)


def _words(found: re.Match[str], names: Names, bound: set[str], before: str) -> list[Token]:
    for kind in ("string", "number"):
        if found[kind]:
            return [Token(kind, found[kind], found[kind])]
    name = found["name"]
    if found["ticked"]:
        code = names.column(found["ticked"])
    elif found["quoted"]:
        code = names.column(ast.literal_eval(found["quoted"]), f"Q({found['quoted']})")
    elif found["member"]:
        code = names.member(name, found["member"].strip("`"))
    elif item := found["item"]:
        if not (code := names.item(name, item)):
            brackets = Token("[", "[", "]", inside=[Token("string", item, item)])
            return [_name(name, names, bound, called=False), brackets]
    elif found["after"] == "=":  # An argument's keyword, such as R's include.lowest.
        return [Token("keyword", name.replace(".", "_") + "_" * keyword.iskeyword(name), name)]
    elif name in ("T", "F") and before in ("=", "==", "!=", ",") and not names.knows(name):
        return [Token("truth", str(name == "T"), name)]
    elif found["package"]:
        return [Token("name", names.r_function(name), found["package"] + name)]
    else:
        return [_name(name, names, bound, called=found["after"] == "(")]
    return [Token("name", code, code, varies=True)]


def _name(name: str, names: Names, bound: set[str], called: bool) -> Token:
    if keyword.iskeyword(name) and name not in names.columns:
        kind = {"True": "truth", "False": "truth", "None": "name"}.get(name, "keyword")
        return Token(kind, name, name)
    if bound and name.partition(".")[0] in bound:
        return Token("name", name, name, varies=True)
    code = names.resolve(name, called)
    if ALIAS.search(code):
        return Token("name", code, code, varies=True)
    return Token("truth" if names.is_truth(code) else "name", code, name)


def varies(tokens: Tokens) -> bool:
    """Say whether any of the tokens differs from row to row."""
    return any(token.varies for token in tokens)


def is_mark(token: Token, marks: Sequence[str] | set[str]) -> bool:
    """Say whether a token is one of some marks."""
    return token.kind == "mark" and token.code in marks


def split(tokens: Tokens, *marks: str) -> list[list[Token]]:
    """Cut at some marks, outside all brackets."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if is_mark(token, marks):
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def spelled(tokens: Tokens, names: Names) -> str:
    """Show tokens as patsy would space them, since its names for columns are ours."""
    if len(tokens) == 1 and tokens[0].kind == "name":
        return names.display(tokens[0].text)
    return names.display(pretty_untokenize(_flat(tokens, "(")).replace("\0", ""))


def _flat(tokens: Tokens, around: str) -> Iterator[tuple[int, str]]:
    """Give tokens as Python's tokenizer would. A null hides R's marks from patsy's spacing."""
    has_ranges = around == "(" and not any(token.code == "lambda" for token in tokens)
    for token in tokens:
        if token.kind in _CLOSERS:
            yield tokenize.OP, token.kind
            yield from _flat(token.inside, token.kind)
            yield tokenize.OP, token.text
        elif token.kind == "attribute":
            yield from [(tokenize.OP, "."), (tokenize.NAME, token.text[1:])]
        elif token.kind != "mark":
            yield tokenize.NAME, token.text
        elif token.text == "!" or (token.text == ":" and has_ranges):
            yield tokenize.OP, token.text + "\0"
        else:
            yield tokenize.OP, f" {token.text} " if token.text[1:].endswith("%") else token.text
