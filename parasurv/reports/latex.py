"""Write any text in ASCII that LaTeX sets without a package."""

import functools
import unicodedata


def _table(characters: str, commands: str, form: str) -> dict[str, str]:
    return {c: form.format(name) for c, name in zip(characters, commands.split(), strict=True)}


_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SIGNS = "geq leq geq leq neq approx pm times div cdot infty to leftarrow uparrow downarrow sim"
_COMMANDS = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},  # After a line break, these would open an argument.
    **_table("\\~^", "textbackslash textasciitilde textasciicircum", r"\{}{{}}"),
    **_table("<>|", "textless textgreater textbar", r"\{}{{}}"),
    **_table("ßæÆœŒøØłŁı§£", "ss ae AE oe OE o O l L i S pounds", r"\{}{{}}"),
    **_table("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK, r"$\{}$"),
    **_table("≥≤⩾⩽≠≈±×÷·∞→←↑↓∼", _SIGNS, r"$\{}$"),
    **_table("−°", r"- ^\circ", "${}$"),
    **_table("–—‘’“”‐⁄€", "-- --- ` ' `` '' - / EUR", "{}"),
    '"': r"\texttt{\char34}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308", "`'^~=u.\""))
_ACCENTS |= dict(zip("\u030a\u030b\u030c\u0323\u0327", "rHvdc"))


def latex(text: object) -> str:
    """Escape a text."""
    return "".join(map(_character, unicodedata.normalize("NFC", str(text))))


@functools.cache
def _character(c: str) -> str:
    if c in _COMMANDS:
        return _COMMANDS[c]
    if c.isspace() or not c.isprintable():
        return " " * c.isspace()
    if c.isascii():
        return c
    parts = unicodedata.normalize("NFKD", c)
    first, marks = parts[0], parts[1:]
    is_accented = marks and first.isascii() and first.isalpha()
    if is_accented and marks in _ACCENTS:
        return rf"\{_ACCENTS[marks]}{{{first}}}"
    if unicodedata.decomposition(c).startswith("<super>"):
        return rf"\textsuperscript{{{latex(parts)}}}"
    if (plain := unicodedata.normalize("NFKC", c)) != c:
        return latex(plain)
    # XeTeX and LuaTeX take the character from the font. pdfTeX has none, so it shows a stand-in.
    stand_in = first if is_accented else f"U+{ord(c):04X}"
    return rf'{{\ifdefined\Umathcode\symbol{{"{ord(c):04X}}}\else {stand_in}\fi}}'
