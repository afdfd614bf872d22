"""Numbers and column titles, as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jbeam.readers.units import parse_unit, split_unit

# However a file spells one of these units, it gets this name, so that the readers can compare it.
_USUAL_NAMES = {
    parse_unit(name): name for name in ("Hz", "kHz", "rad/s", "percent", "ratio", "s", "ms", "µs")
}
_OTHER_SPELLINGS = {"% ?(of )?cr(it(ical)?)?": "%", "rads": "rad/s"}
# What may follow a number in a cell.
UNIT_WORD = r"%|percent|k?hz|rad/s|[mµμu]?s(?:ecs?)?|seconds?|(?<= )(?:[kmµμ]?[nvm]|k?g)"

# Typographic signs and Fortran's exponents become ASCII, and the typographic marks between
# thousands become apostrophes.
_PLAIN_CHARACTERS = str.maketrans("−–‐－．dDE\xa0\u202f\u2009’", "----.eee''''")
# A number has either an optional exponent, or one kind of mark between its thousands.
_NUMBER = re.compile(
    r"""[+-]?(?: (?:\d+(?:[.,]\d+|\.)? | [.,]\d+) (?:e[+-]?\d+)?
               | [1-9]\d{0,2} (?P<group>[.,'])\d{3} (?:(?P=group)\d{3})* (?:(?!(?P=group))[.,]\d+)?
    )""",
    re.VERBOSE,
)
SPACED_NUMBER = re.compile(r"[+\-−]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")
# A number such as 1,234 does not show by itself what its mark means.
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
UNCOMPUTED = "#FORMULA!"
"""This stands in a cell of a workbook whose formula has no stored value."""
# This is looser than `_NUMBER`, so that a faulty value is refused and is not taken for a title.
_VALUE = re.compile(
    rf"\(?[+-]?[.,]?\d(?:[\d.,']*\d)?\.?(?:e?[+-]?\d+)?[-)]? ?(?i:{UNIT_WORD})?"
    rf"|(?i:[+-]?(?:nan|inf|infinity|∞)|n/?a|null)|{SPREADSHEET_ERROR}"
)
_SPEAKS_OF_UNITS = re.compile(r"(?i)units?\b|\bin\b|[(\[]")
# These words in a note do not say which column its unit is of.
_FILLER = re.compile(r"\b(units?|in|is|are|all|the|of|given|values?|data|signal|y|vertical)\b|#")


class Title(NamedTuple):
    """A column's title: lower-case words, and its unit, which `readers.units` can convert."""

    words: str
    unit: str


def parse_title(text: str) -> Title:
    """Split a title such as "Frequency (Hz)", "f_hz" or "Damping %"."""
    for other, usual in _OTHER_SPELLINGS.items():
        text = re.sub(rf"(?i){other}(?=[)\]]?$)", usual, text)
    name, unit = split_unit(text)
    # Camel case, as in SampleRate, separates words too.
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W_]+|#", spaced.casefold())
    return Title(" ".join(words), _USUAL_NAMES.get(parse_unit(unit), unit))


def usual_unit(text: str) -> str:
    """A unit that stands alone, spelt as `parse_title` would spell it in a title."""
    return parse_title(f"({text})").unit


def noted_units(notes: Iterable[str]) -> list[Title]:
    """The known units in notes such as "# force in mN" or "Units: s, mN", and what they are of."""
    phrases = (
        _without_comment_marks(phrase)
        for note in filter(_SPEAKS_OF_UNITS.search, notes)
        for phrase in {note.rstrip(",;\t"), *re.split(r"[,;\t]| and ", note)}
    )
    return [
        Title(" ".join(_FILLER.sub("", words).split()), unit)
        for words, unit in map(parse_title, phrases)
        if parse_unit(unit)
    ]


def _without_comment_marks(phrase: str) -> str:
    """A % starts a comment in MATLAB, but at the end of a phrase it is the unit."""
    bare = phrase.strip('#%/*". ')
    return f"{bare}%" if phrase.endswith("%") else bare


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number, though it may be missing or badly written."""
    return bool(_VALUE.fullmatch(cell) or _VALUE.fullmatch(_plain(cell)))


def decimal_mark(cells: np.ndarray, delimiter: str) -> str | None:
    """The mark that a table's numbers show to be the decimal one, or None if they do not."""
    marked = {mark: cells[np.strings.find(cells, mark) >= 0] for mark in ".,"}
    shown = [mark for mark in ".," if any(_shown_mark(cell) == mark for cell in marked[mark])]
    if shown:
        return shown[0] if len(shown) == 1 else None
    present = [mark for mark in ".," if any(map(is_value, marked[mark]))]
    if "," not in present:
        return "."
    # Spreadsheets separate by semicolons where the comma is the decimal mark.
    return "," if delimiter == ";" and "." not in present else None


def parse_number(cell: str, mark: str | None) -> float:
    """A cell's value in a table whose decimal mark is `mark`. ValueError says what is wrong."""
    plain = _plain(cell)
    found = _NUMBER.fullmatch(plain)
    if cell == UNCOMPUTED:
        raise ValueError(
            "the cell holds a formula with no stored value. Open the workbook in a spreadsheet "
            "program, and save it again"
        )
    if not found:
        cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        raise ValueError(f"{cause}. Write a plain number, such as -1.5e-3")
    if (unclear := _DECIMAL_OR_THOUSANDS.fullmatch(plain)) and unclear[1] != mark:
        raise ValueError(
            f"{cell!r} is ambiguous, because {unclear[1]!r} may mark decimals or thousands. "
            "Use decimal points throughout, and no thousands separators"
        )
    thousands_mark = found["group"] or "'"
    value = float(plain.replace(thousands_mark, "").replace(",", "."))
    if not np.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is too large")
    return value


def _plain(cell: str) -> str:
    """With ASCII signs and exponents, and an apostrophe for any space between thousands."""
    if " " in cell and SPACED_NUMBER.fullmatch(cell):
        cell = cell.replace(" ", "'")
    return cell.translate(_PLAIN_CHARACTERS)


def _shown_mark(cell: str) -> str | None:
    """The decimal mark of a number, if it has one that cannot be a mark between thousands."""
    plain = _plain(cell).rstrip("% ")
    found = _NUMBER.fullmatch(plain)
    if not found or _DECIMAL_OR_THOUSANDS.fullmatch(plain):
        return None
    return next((mark for mark in ".," if mark in plain and mark != found["group"]), None)
