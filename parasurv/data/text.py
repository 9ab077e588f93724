"""Tell what a column of text was meant to be: labels, numbers, dates or identifiers."""

import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence

import pandas as pd

from parasurv.runtime.errors import InputError, listed, warn

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NUMBER_LIKE = re.compile(r"\s*[-+−$€£]?\s*(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\s*")
_STARTS_WITH_NUMBER = re.compile(r"\W{0,3}\d")
_CODE = re.compile(r"-?\d+(\.0)?")
_MONTH = (
    r"(jan(uary?|v|vier)?|feb(ruary?)?|f[eé]vr?(ier)?|mar(ch|s)?|mär(z)?|apr(il)?|avr(il)?|ma[iy]"
    r"|jun[ei]?|juin|jul[iy]?|juil(let)?|aug(ust)?|août|sept?(emb(er|re))?|o[ck]t(ob(er|re))?"
    r"|nov(emb(er|re))?|d[eé][cz](emb(er|re))?)"
)
_DATE = re.compile(
    rf"""\s*([^\W\d]+,?\s+)?  # a weekday
    ( \d{{1,2}}[-/.]\d{{1,2}}[-/.](\d\d){{1,2}} | (1[89]|2[01])\d\d[-/.]\d\d?([-/.]\d\d?)?
    | (\d{{1,4}}(st|nd|rd|th)?\W*)?{_MONTH}\W*\d{{1,4}}(st|nd|rd|th)?(\W+\d{{2,4}})?
    | \d{{1,4}}\W*{_MONTH}\.? )
    (\W*(T|at\s)?\d\d?:\d\d.*)?\s*""",
    re.VERBOSE | re.IGNORECASE,
)
_COERCING = " and errors='coerce', which makes those missing"
_ID_NAME = re.compile(r"(?i:^|.*[\W_])(?i:id)|.*[a-z](ID|Id)")


def typed(name: str) -> str:
    """Give a column's name as a formula takes it."""
    is_bare = name.replace(".", "_").isidentifier() and name.strip(".")
    return name if is_bare and not keyword.iskeyword(name) else f"`{name}`"


def joined_columns(name: str, columns: Iterable[str]) -> str:
    """Say so if a name is only a part of a column's, as when a file has another separator."""
    for column in columns:
        if name in re.split(r"""["\s]*[;,\t|]["\s]*""", column):
            return (
                f" It is only a part of the column {column!r}. If the file's columns ran together, "
                "give read_csv its separator, as in sep=';'."
            )
    return ""


def looks(label: object) -> str:
    """Drop what a reader overlooks: case, spaces, a full stop and how an accent is encoded."""
    text = unicodedata.normalize("NFKC", str(label))
    return "".join(c for c in text if c.isprintable() and not c.isspace()).casefold().rstrip(".")


def tidying(groups: list[list[object]]) -> str:
    """Give the simplest pandas code that makes one label of each group of look-alikes."""
    if all(isinstance(label, str) for group in groups for label in group):
        texts = [list(map(str, group)) for group in groups]
        if all(len({text.strip().lower() for text in group}) == 1 for group in texts):
            return ".str.strip().str.lower()"
        normal = [[unicodedata.normalize("NFKC", text) for text in group] for group in texts]
        if all(len({" ".join(text.split()).lower() for text in group}) == 1 for group in normal):
            return ".str.normalize('NFKC').str.split().str.join(' ').str.lower()"
    shortest = [min(group, key=lambda label: len(str(label))) for group in groups[:10]]
    changes = {old: new for new, group in zip(shortest, groups) for old in group if old != new}
    return f".astype(object).replace({changes!r})"


def _distinct(values: Iterable[object]) -> list[object]:
    return [value for value in dict.fromkeys(values) if not pd.isna(value)]


def _mostly(pattern: re.Pattern[str], values: Sequence[object]) -> bool:
    sample = values[:: len(values) // 200 + 1]
    return 2 * sum(bool(pattern.fullmatch(str(value))) for value in sample) > len(sample)


def are_dates(values: Sequence[object]) -> bool:
    """Say whether most of some distinct values are dates as text."""
    return _mostly(_DATE, values)


def is_misread(values: Iterable[object]) -> bool:
    """Say whether text is mostly dates or numbers."""
    texts = [value for value in _distinct(values) if isinstance(value, str)]
    return are_dates(texts) or _mostly(_NUMBER_LIKE, texts)


def _in_the_way(values: Sequence[object], pattern: re.Pattern[str]) -> list[str]:
    """List the values that keep a column from being converted, the worst first."""
    faulty = [text for text in map(str, values) if not pattern.fullmatch(text)]
    # pandas reads a number with plain spaces around it, so those matter only if nothing else does.
    faulty = [text for text in faulty if not pattern.fullmatch(text.strip(" "))] or faulty
    return sorted(faulty, key=lambda text: bool(_NUMBER_LIKE.fullmatch(text)))


def explain_text(values: Iterable[object]) -> str:
    """Say what a column has in place of numbers, and how to convert it."""
    distinct = _distinct(values)
    pattern = _DATE if are_dates(distinct) else _PLAIN_NUMBER
    faulty = _in_the_way(distinct, pattern)
    shown = f" Values in the way: {listed(faulty).removesuffix('.')}." if faulty else ""
    if pattern is _DATE:
        first = next(value for value in distinct if _DATE.fullmatch(str(value)))
        return (
            f"dates as text, such as {first!r}.{shown} Convert it with pandas.to_datetime (with "
            "dayfirst=True if the day comes first), and subtract the date from which it counts."
        )
    numbers = [text for text in faulty if re.search(r"\d", text)]
    if not numbers:  # Otherwise coercing would silently lose them.
        return f"text.{shown} Convert it with pandas.to_numeric{_COERCING if faulty else ''}."
    if all(_PLAIN_NUMBER.fullmatch("".join(text.split())) for text in numbers):
        remedy = "Remove the spaces with .str.split().str.join('')"
    elif all(_NUMBER_LIKE.fullmatch(text) and "," in text for text in numbers):
        remedy = "Give read_csv decimal=',' or thousands=',', or tidy it with .str.replace"
    else:
        remedy = "Tidy it with .str.replace"
    return f"text.{shown} {remedy}, and convert it with pandas.to_numeric."


def is_id_name(name: str) -> bool:
    """Recognise names such as id, patient_id and customerID."""
    return name[-2:].lower() == "id" and bool(_ID_NAME.fullmatch(name))


def are_ids(levels: Sequence[object], name: str, n_rows: int) -> bool:
    """Say whether a factor's levels tell subjects apart, and do not group them."""
    if len(levels) <= 20 or are_dates(levels):
        return False
    if is_id_name(name):
        return True
    texts = list(map(str, levels[:: len(levels) // 200 + 1]))
    is_padded = len(set(map(len, texts))) == 1 and not any(re.search(r"[.,]", t) for t in texts)
    is_amount = 2 * sum(bool(_STARTS_WITH_NUMBER.match(t)) for t in texts) > len(texts)
    is_hash = all(re.fullmatch(r"[\da-f-]{8,}", text) for text in texts)
    return 2 * len(levels) > n_rows and (is_padded or is_hash or not is_amount)


def id_message(name: str, what: str) -> str:
    """Say that a dot has caught an identifier."""
    return (
        f"{name} looks like an id, and the dot makes it {what}. Leave it out with "
        f"'. - {typed(name)}'."
    )


def check_labels(
    levels: list[object], name: str, code: str, n_dotted: int | None, is_streamed: bool
) -> None:
    """Refuse or warn of text that is hardly meant as a factor.

    `code` is the factor as it is typed, and `n_dotted` counts its rows if a dot stands for it.
    """
    texts, size = list(map(str, levels)), len(levels)
    factor = f"a factor with {size:,} levels"
    if size > 20:  # So many values such as "12 kg" or "2020-01-31" are hardly labels.
        count = sum(bool(_STARTS_WITH_NUMBER.match(text.strip())) for text in texts)
    else:
        count = sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in texts)
    codes = sum(bool(_CODE.fullmatch(text)) for text in texts) if size <= 12 else 0
    if 2 * count > size and count == codes <= 10:
        if size > 2 or (is_streamed and set(texts) != {"0", "1"}):  # Dask makes text of objects.
            words = listed(text for text in texts if not _CODE.fullmatch(text))
            warn(
                f"{name} holds digits as text{words and ', beside ' + words}, and is read as "
                f"{factor}. Write C({code}) if that is meant, or convert it with pandas.to_numeric"
                f"{words and _COERCING}."
            )
    elif 2 * count > size:
        if n_dotted and are_ids(levels, name, n_dotted):
            raise InputError(id_message(name, factor) + " If it holds numbers, convert it first.")
        raise InputError(
            f"{name} looks like numbers or dates but would become {factor}, since it holds "
            f"{explain_text(levels)} Write C({code}) if a factor is meant."
            + (f" If it is an id, leave it out with '. - {code}'." if n_dotted else "")
        )
    elif size > 2 and are_dates(levels) and (size > 20 or _has_days(texts)):
        warn(f"{name} becomes {factor}, since it holds {explain_text(levels)} Or write C({code}).")


def _has_days(texts: list[str]) -> bool:
    """Tell whole dates from a few months, such as cohorts' labels."""
    return any(
        len(re.findall(r"\d+", text)) + bool(re.search(r"[^\W\d]", text)) > 2 for text in texts
    )
