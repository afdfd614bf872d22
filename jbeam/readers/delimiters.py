"""Find what separates the cells of a text table, and split its lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from jbeam.errors import InputError
from jbeam.readers.spelling import SPACED_NUMBER, is_value

SPACES = " "
"""This delimiter stands for any run of spaces and tabs."""

ONE_COLUMN = "\x1f"
"""No line has this delimiter, so each line stays one cell."""

_CANDIDATES = (";", "\t", ",", "|", SPACES, ONE_COLUMN)
# The delimiter is judged on so many lines, and on so many characters of each.
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 300
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
# A line of this form may be one number with a decimal comma.
_COMMA_NUMBER = re.compile(r"[+\-−]?\d+([ \xa0\u202f]\d{3})*(,\d+)?([eEdD][+-]?\d+)?")
# Nobody writes two integers as 1,05 or -0,5 or 1,5e3 or 1 000,5.
_NO_PAIR_OF_INTEGERS = re.compile(r",0\d|^-0,|,\d+[eEdD]|\d\s\d{3},")
# A decimal comma is followed by no space or sign, and is not mixed with points.
_NO_SINGLE_NUMBER = re.compile(r"\d,[ +\-−]|\.")


class Row(NamedTuple):
    """A line's number, and its cells without padding or the empty ones at the end."""

    line: int
    cells: list[str]


def split_rows(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    split_lines = map(_WORD.findall, lines) if delimiter == SPACES else reader
    try:
        for number, raw in enumerate(split_lines, 1):
            cells = [cell.strip().strip('"') for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                # A quoted cell may span several lines, which only the CSV reader counts.
                yield Row(reader.line_num or number, cells)
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Look for a quote that is not closed."
        ) from error


def find_delimiter(path: Path, lines: Iterable[str]) -> str:
    """The delimiter that leaves the largest share of the cells as numbers."""
    filled = (line.strip(" ")[:_SAMPLE_CHARACTERS] for line in lines if line.strip())
    sample = list(islice(filled, _SAMPLE_LINES))

    best = max(_CANDIDATES, key=lambda delimiter: _score(path, sample, delimiter))
    # These lines could each be a single number.
    values = [line for line in sample if is_value(line)]
    if best in (SPACES, ONE_COLUMN) and any(map(SPACED_NUMBER.fullmatch, values)):
        return _spaces_or_thousands(path, sample, values, best)
    if best in (",", ONE_COLUMN) and any("," in line for line in values):
        return _commas_or_decimals(path, sample, values)
    return best


def _score(path: Path, sample: list[str], delimiter: str) -> float:
    """The share of a line's cells that are numbers, summed over the lines with this delimiter."""
    lines = [line for line in sample if delimiter == ONE_COLUMN or delimiter in line]
    rows = (row.cells for line in lines for row in split_rows(path, [line], delimiter))
    return sum(sum(map(is_value, cells)) / sum(map(bool, cells)) for cells in rows)


def _commas_or_decimals(path: Path, sample: list[str], values: list[str]) -> str:
    """Lines such as 1,5 are either two whole numbers or one number with a decimal comma."""
    start = sample.index(values[0])
    if not all(map(_COMMA_NUMBER.fullmatch, values)):
        return ","
    if _score(path, sample, ",") > len(values) + start:
        return ","
    names = [cell for row in split_rows(path, sample[:start][-1:], ",") for cell in row.cells]
    shows_decimals = len(names) == 1 or any(map(_NO_PAIR_OF_INTEGERS.search, values))
    shows_columns = len(names) > 1 or any(map(_NO_SINGLE_NUMBER.search, sample[start:]))
    if shows_decimals != shows_columns:
        return ONE_COLUMN if shows_decimals else ","
    example = next(line for line in values if "," in line)
    raise InputError(
        f"{path}: {example!r} is ambiguous: two columns, or one number with a decimal comma. "
        'Add a first line "sep=," for two columns, or "sep=;" for decimal commas.'
    )


def _spaces_or_thousands(path: Path, sample: list[str], values: list[str], best: str) -> str:
    """Lines such as 1 500.5 are either two numbers or one with a space between its thousands."""
    # Another line that cannot be a single number shows that spaces separate the columns.
    others = set(sample) - set(values)
    if best == SPACES and any(" " in line and line[-1].isdigit() for line in others):
        return SPACES
    # A line without a space, or a group such as 050, shows that they do not.
    spaced = [line for line in values if SPACED_NUMBER.fullmatch(line)]
    if len(spaced) < len(values) or any(" 0" in line for line in spaced):
        return ONE_COLUMN
    # Otherwise the header decides, unless its space may only stand before a unit.
    start = sample.index(values[0])
    if start and " " not in sample[start - 1]:
        return ONE_COLUMN
    if start and not re.search(r"[(\[]", sample[start - 1]):
        return SPACES
    raise InputError(
        f"{path}: {spaced[0]!r} is ambiguous: two columns, or one number with a space between its "
        'thousands. Add a first line "sep= " for two columns, or "sep=;" for one.'
    )
