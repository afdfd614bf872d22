"""Tell a text table's values from what stands above them, and read its names and units there."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jbeam.errors import InputError
from jbeam.readers.delimiters import SPACES, Row, split_rows
from jbeam.readers.spelling import UNIT_WORD, is_value, parse_title
from jbeam.readers.timing import TIME_TITLE, noted_step
from jbeam.readers.units import parse_unit

HEAD_CELLS = 40
"""So many cells of a row are enough to tell a header from values."""

SPOILT_VALUE = re.compile(r"[^\d:=,;]*\d+[.,]\d+\D*")
"""A number with stray characters around it, which would otherwise pass for a title."""

_KNOWN_UNIT = re.compile(rf"[(\[]?(?:{UNIT_WORD})[)\]]?", re.IGNORECASE)
_BRACKETED_OR_EMPTY = re.compile(r"[(\[].*[)\]]|")


class Header(NamedTuple):
    """The columns' names and the row of units under them. Each is empty if there is none."""

    names: list[str]
    units: list[str]


def first_data_row(path: Path, head: list[Row]) -> int:
    """The first row with numbers where most rows have them, or a faulty row just above it."""
    patterns = list(map(_places_of_values, head))
    # They are counted from the end, so that a tie in a short table goes to the values, and not to
    # the details of the export above them.
    counts = Counter(pattern for pattern in reversed(patterns) if pattern)
    if not counts:
        raise InputError(f"{path}: there are no rows of numbers. Check that the export finished.")
    usual = max(counts, key=lambda pattern: counts[pattern] * len(pattern))
    start = patterns.index(usual)
    # Whatever stands above a row of units is no value.
    if start == 2 and _is_row_of_units(head[1]):
        return start
    while start and patterns[start - 1] and not _is_heading(head[: start + 1], usual):
        start -= 1
    if _is_header_of_numbers(head[start].cells, [row.cells for row in head[start + 1 :]]):
        return start + 1
    # A row that holds only values is never skipped as a title.
    for index, row in enumerate(head[:start]):
        if len(row.cells) > 1 and all(map(is_value, row.cells)):
            return index
    # In a single column, a spoilt first value would pass for the header.
    follows_spoilt_value = (
        start > 1
        and len(head[start].cells) == 1
        and head[start - 2].line + 2 == head[start].line
        and SPOILT_VALUE.fullmatch(head[start - 1].cells[0])
    )
    return start - 1 if follows_spoilt_value else start


def find_header(
    path: Path, before: list[Row], data_line: int, width: int, delimiter: str
) -> Header:
    """The header among the rows before the values.

    Args:
        path: The file, for messages.
        before: The rows above the first row of values.
        data_line: The line of that first row.
        width: The usual number of cells in a row of values.
        delimiter: What the rows were split at.
    """
    above = [row for row in before if not _is_named_value(row)]
    if not above:
        return Header([], [])
    last = above[-1]
    title_row = last
    units: list[str] = []
    if _may_be_units(last) and len(above) > 1 and len(above[-2].cells) >= width:
        title_row = above[-2]
        units = last.cells
    titles = title_row.cells
    if delimiter == SPACES:
        names = join_units(titles, width)
        has_units = any(map(_KNOWN_UNIT.fullmatch, titles))
        if (units and len(units) != width) or (has_units and len(names) != width):
            raise InputError(
                f"{path}, line {last.line}: it is unclear which columns the units belong "
                "to. Separate the columns by tabs or commas, or start a title with #."
            )
        return Header(names, units) if len(names) == width else Header([], [])
    if len(titles) == width:
        return Header(titles, units)
    is_set_apart = last.line + 1 < data_line
    if len(titles) > width and not (is_set_apart and is_value(titles[-1])):
        return Header(titles, units)
    if len(titles) == 1 or is_set_apart:
        return Header([], [])
    raise InputError(
        f"{path}, line {title_row.line}: the header has {len(titles)} names, but the rows have "
        f"{width} values. Name every column, or start a title with #. With decimal commas, "
        "separate the columns by semicolons."
    )


def named_header(
    path: Path, title: str, line: int, between: list[Row], width: int, delimiter: str
) -> Header:
    """The header on the line that the user names, which may be a comment.

    Args:
        path: The file, for messages.
        title: The text of that line.
        line: Its number.
        between: The rows between it and the values, of which one may hold the units.
        width: The usual number of cells in a row of values.
        delimiter: What the rows were split at.
    """
    cells = next(split_rows(path, [title.lstrip("#%/ ")], delimiter), Row(line, [])).cells
    names = join_units(cells, width) if delimiter == SPACES else cells
    if len(names) < width:
        raise InputError(
            f"{path}, line {line}: --header-row finds {len(names)} name(s), but the rows have "
            f"{width} values. Give the line that names every column."
        )
    units = next((row.cells for row in between if any(map(parse_unit, row.cells))), [])
    return Header(names, units)


def _places_of_values(row: Row) -> frozenset[int]:
    """Which of a row's filled cells are meant as numbers."""
    filled = [cell for cell in row.cells if cell][:HEAD_CELLS]
    return frozenset(index for index, cell in enumerate(filled) if is_value(cell))


def _may_be_units(row: Row) -> bool:
    """Whether the row just above the values looks like their units, and not like their names."""
    return (
        any(map(_KNOWN_UNIT.fullmatch, row.cells))
        or all(_BRACKETED_OR_EMPTY.fullmatch(cell) or parse_unit(cell) for cell in row.cells)
        or _is_row_of_units(row)
    )


def _is_row_of_units(row: Row) -> bool:
    """Whether all words of a row after its first cell are units, and spelt out as `Volt` is."""
    words = [cell for cell in row.cells[1:] if cell and not is_value(cell)]
    return bool(words) and all(len(word) > 3 and parse_unit(word) for word in words)


def _is_header_of_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers is a header, as pandas writes for columns without names."""
    # A square matrix may have the same labels on its rows and columns. Between spaces, its empty
    # corner leaves no cell.
    if len(cells) > 1 and cells == [row[0] for row in below if len(row) == len(cells) + 1]:
        return True
    corner, *names = cells
    if below and not corner and names == [row[0] for row in below]:
        # A symmetric matrix that has lost its first value looks the same, but labels rise.
        rising = sorted(set(names), key=lambda name: (len(name.partition(".")[0]), name))
        return names == rising and names[0][:1].isdigit()
    # Any other header of numbers has whole ones.
    if not (below and names and all(map(str.isdigit, names))):
        return False
    if corner != "0":
        # Its corner is then no value, and the first column labels the rows.
        index = [row[0] for row in below]
        is_labelled = index == names[: len(index)] or (not corner and all(index))
        return is_labelled and not is_value(corner) and len(set(names)) == len(names)
    # pandas counts unnamed columns from 0, and writes the floats below them with a decimal mark.
    values = [cell for row in below for cell in row[:HEAD_CELLS]]
    if cells != list(map(str, range(len(cells)))) or any(map(str.isdigit, values)):
        return False
    # 0, 1 also starts the matrix of an oscillator, and a cosine with its times.
    return len(cells) > 2 or (len(below) > 1 and any(re.search(r"[.,]0$", v) for v in values))


def _is_named_value(row: Row) -> bool:
    """Whether a row is an export detail such as "Sample rate,400" or "dt;2,5;ms"."""
    if len(row.cells) < 2:
        return False
    name, value, *unit = row.cells
    is_named = not re.search(r"\d", name) and not is_value(name) and is_value(value)
    has_unit = len(unit) == 1 and parse_unit(unit[0]) and not is_value(unit[0])
    is_title = not name or TIME_TITLE.fullmatch(parse_title(name).words)
    return bool(is_named and not is_title and (has_unit or not unit))


def _is_heading(rows: list[Row], numeric: frozenset[int]) -> bool:
    """Whether the last row but one, which has some numbers, is a header, units or a detail.

    `numeric` are the places at which the rows of values have their numbers.
    """
    *earlier, row, below = rows
    is_under_header = any(
        len(other.cells) == len(below.cells) > 1 and not any(map(is_value, other.cells))
        for other in earlier[-1:]
    )
    if _is_named_value(row) and (not is_under_header or noted_step((" ".join(row.cells),))):
        return True
    if TIME_TITLE.fullmatch(parse_title(row.cells[0]).words):
        return True
    words = [i for i, cell in enumerate(row.cells) if cell and not is_value(cell)]
    is_short_or_apart = len(row.cells) < len(below.cells) - 1 or row.line + 1 < below.line
    is_detail = words[:1] == [0] and is_short_or_apart
    has_unit = any(map(_KNOWN_UNIT.fullmatch, row.cells))
    # One word among the numbers is a faulty value, but several are titles.
    has_titles = len(numeric.intersection(words)) > 1
    return is_detail or has_unit or has_titles


def join_units(words: list[str], width: int) -> list[str]:
    """Rejoin titles such as "Frequency (Hz)" that were split at their spaces."""
    if len(words) <= width:
        return words
    titles = words[:1]
    for word in words[1:]:
        if word.startswith(("(", "[", "%")):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles
