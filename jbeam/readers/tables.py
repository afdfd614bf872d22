"""Find the table in a CSV or text file, under its titles and among its comments."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from jbeam import limits
from jbeam.errors import InputError
from jbeam.readers.columns import Column, with_unit_columns_applied
from jbeam.readers.delimiters import ONE_COLUMN, SPACES, Row, find_delimiter, split_rows
from jbeam.readers.spelling import SPREADSHEET_ERROR, UNIT_WORD, decimal_mark, is_value, parse_title
from jbeam.readers.text import read_text
from jbeam.readers.timing import TIME_TITLE, noted_step
from jbeam.readers.units import parse_unit
from jbeam.readers.variables import warn

# A lone # or % in the first cell is a title or a unit, and #N/A is a value.
_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})(?:[#%]+(?![,;\t"])|//|```)')
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_KNOWN_UNIT = re.compile(rf"[(\[]?(?:{UNIT_WORD})[)\]]?", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|")
_SPLIT_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2} 0\d\d([.,]\d+)?")
_SPOILT_VALUE = re.compile(r"[^\d:=,;]*\d+[.,]\d+\D*")
_HEAD_ROWS = 300  # the table starts within these
_SEARCHED_LINES = 10_000  # for a header to offer, once a table is refused
_HEAD_CELLS = 40  # of a row, enough to tell a header from values
_BLOCK_CELLS = 100_000
_BLOCK_CHARACTERS = 1 << 20


def read_table(
    path: Path, max_rows: int | None = None, text: str | None = None, header_row: int | None = None
) -> list[Column]:
    """The columns of a text table, but for those with neither a name nor values.

    A table of more than `max_rows` rows, or past the limit of an array, is refused. `header_row`
    is the line of the names, from 1. Without it, that line is looked for.
    """
    text = read_text(path, limits.MAX_TEXT_BYTES) if text is None else text
    _check_line_lengths(path, text)
    if header_row and header_row > text.count("\n"):
        raise InputError(f"{path}: there are no values below --header-row {header_row}.")
    declared = _DECLARED_DELIMITER.fullmatch(next(_lines(text), ""))
    below_header = islice(_uncommented(text), header_row, None)
    delimiter = declared[1] if declared else find_delimiter(path, below_header)
    skipped = header_row or int(bool(declared))
    lines: Iterable[str] = chain([""] * skipped, islice(_uncommented(text), skipped, None))
    if delimiter == ONE_COLUMN:  # pandas writes a missing value so, and it is no empty row
        lines = (
            "NaN" if line == '""' and (following in ("", line) or is_value(following)) else line
            for line, following in pairwise(chain(lines, [""]))
        )
    rows = split_rows(path, lines, delimiter)
    head = list(islice(rows, _HEAD_ROWS))
    start = _first_data_row(path, head)
    width = Counter(len(row.cells) for row in head[start:]).most_common(1)[0][0]

    if delimiter == SPACES and not declared:
        _refuse_split_thousands(path, head[start:])

    notes = tuple(filter(str.strip, islice(_lines(text), head[start].line - 1)))
    above = [row for row in head[:start] if not _is_named_value(row)]
    if header_row:
        names, units = _named_header(path, text, header_row, head[:start], width, delimiter)
    else:
        names, units = _header(path, above, head[start].line, width, delimiter)
    # An oscilloscope may put a detail to the right of the table, with its value below its name.
    details = [f"{name},{value}" for name, value in zip(names, units, strict=False)][width:]
    notes = (*details, *notes)
    if not names:  # NumPy writes the header as a comment
        comments = [note[found.end() :] for note in notes if (found := _COMMENT.match(note))]
        for row in split_rows(path, comments[-1:], delimiter):
            words = _join_units(row.cells, width)
            names = words if len(words) == width and not all(map(is_value, words)) else []

    if noted_step([" ".join(names)]):  # "dt = 2 ms" is no name of a column in milliseconds
        names = []

    # A row may lack the notes that follow its numbers.
    first = head[start].cells[:width]
    required = next((i + 1 for i in reversed(range(len(first))) if is_value(first[i])), width)
    width = max(width, len(names))
    most = min(limits.MAX_ARRAY_VALUES // width, max_rows or limits.MAX_ARRAY_VALUES)
    if text.count("\n") > most and _fewest_rows(text) - len(notes) > most:
        raise _too_long(path, most, width)
    cells, line_numbers = _gather(path, chain(head[start:], rows), required, width, most)
    mark = decimal_mark(cells, delimiter)
    if width == 1 and names and _SPOILT_VALUE.fullmatch(names[0]) and names[0][-1].isdigit():
        warn(f"{path}: {names[0]!r} is read as the column's name. If it is a value, correct it.")
    padded_names = [*names, *[""] * width] if names else [None] * width
    unit_rows = [(parse_title(f"({unit.strip('()[]')})").unit,) for unit in units] + [()] * width
    columns = (
        Column(path, i + 1, padded_names[i], unit_rows[i], cells[:, i], line_numbers, mark, notes)
        for i in range(width)
    )
    return with_unit_columns_applied([c for c in columns if c.name or (c.cells != "").any()])


def _lines(text: str) -> Iterator[str]:
    """Split a block at a time, because a list of all lines takes several times the text's room."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _check_line_lengths(path: Path, text: str) -> None:
    start, most = 0, limits.MAX_LINE_CHARACTERS
    while len(text) - start > most:
        if not (start := text.rfind("\n", start, start + most + 1) + 1):
            raise InputError(
                f"{path}: a line is past the limit of {most:,} characters. "
                "Save a recording with one sample a row."
            )


def _uncommented(text: str) -> Iterator[str]:
    return ("" if _COMMENT.match(line) else line for line in _lines(text))


def _fewest_rows(text: str) -> int:
    """Lines that end in a digit and cannot all be comments. This is far quicker than splitting."""
    ending = sum(text.count(f"{digit}\n") for digit in range(10))
    return ending - sum(map(text.count, ("#", "%", "//")))


def _too_long(path: Path, most: int, width: int) -> InputError:
    return InputError(
        f"{path}: the table is past the limit of {most:,} rows, with its {width:,} column(s). "
        "Save a reduced model or a shorter recording."
    )


def _refuse_split_thousands(path: Path, rows: list[Row]) -> None:
    for line, cells in rows:
        for pair in filter(
            _SPLIT_THOUSANDS.fullmatch, map(" ".join, pairwise(cells[:_HEAD_CELLS]))
        ):
            raise InputError(
                f"{path}, line {line}: {pair!r} is ambiguous: two numbers, or one with a space "
                'between its thousands. Remove such spaces, or add a first line "sep= ".'
            )


def _first_data_row(path: Path, head: list[Row]) -> int:
    """The first row with numbers where most rows have them, or a faulty row just above it."""
    patterns = [
        {i for i, cell in enumerate([c for c in row.cells if c][:_HEAD_CELLS]) if is_value(cell)}
        for row in head
    ]
    # Counted from the end, so that a tie in a short table goes to values over export details.
    counts = Counter(frozenset(pattern) for pattern in reversed(patterns) if pattern)
    if not counts:
        raise InputError(f"{path}: there are no rows of numbers. Check that the export finished.")
    usual = max(counts, key=lambda pattern: counts[pattern] * len(pattern))
    start = patterns.index(set(usual))
    # Whatever stands above a row of units is no value.
    if start == 2 and _is_row_of_units(head[1]):
        return start
    while start and patterns[start - 1] and not _is_heading(head[: start + 1], usual):
        start -= 1
    if _numbers_columns(head[start].cells, [row.cells for row in head[start + 1 :]]):
        return start + 1
    for index, row in enumerate(head[:start]):  # values are never skipped as a title
        if len(row.cells) > 1 and all(map(is_value, row.cells)):
            return index
    is_spoilt_value = (  # in a single column, it would pass for the header
        start > 1
        and len(head[start].cells) == 1
        and head[start - 2].line + 2 == head[start].line
        and _SPOILT_VALUE.fullmatch(head[start - 1].cells[0])
    )
    return start - bool(is_spoilt_value)


def _is_row_of_units(row: Row) -> bool:
    """Whether all words of a row after its first cell are units, and spelt out as `Volt` is."""
    words = [cell for cell in row.cells[1:] if cell and not is_value(cell)]
    return bool(words) and all(len(word) > 3 and parse_unit(word) for word in words)


def _numbers_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers is a header, as pandas writes for columns without names."""
    if len(cells) > 1 and cells == [row[0] for row in below if len(row) == len(cells) + 1]:
        return True  # Between spaces, the empty corner leaves no cell.
    corner, *names = cells
    if below and not corner and names == [row[0] for row in below]:
        # A symmetric matrix that has lost its first value looks the same, but labels rise.
        rising = sorted(set(names), key=lambda name: (len(name.partition(".")[0]), name))
        return names == rising and names[0][:1].isdigit()
    if not (below and names and all(map(str.isdigit, names))):
        return False
    if corner != "0":
        index = [row[0] for row in below]
        is_labelled = index == names[: len(index)] or (not corner and all(index))
        return is_labelled and not is_value(corner) and len(set(names)) == len(names)
    values = [cell for row in below for cell in row[:_HEAD_CELLS]]
    if cells != list(map(str, range(len(cells)))) or any(map(str.isdigit, values)):
        return False
    # 0, 1 also starts the matrix of an oscillator, and a cosine with its times.
    return len(cells) > 2 or (len(below) > 1 and any(re.search(r"[.,]0$", v) for v in values))


def _is_named_value(row: Row) -> bool:
    """Whether a row is an export detail such as "Sample rate,400" or "dt;2,5;ms"."""
    name, value, *unit = [*row.cells, ""][: max(len(row.cells), 2)]
    is_named = not re.search(r"\d", name) and not is_value(name) and is_value(value)
    has_unit = len(unit) == 1 and parse_unit(unit[0]) and not is_value(unit[0])
    is_title = not name or TIME_TITLE.fullmatch(parse_title(name).words)
    return bool(is_named and not is_title and (has_unit or not unit))


def _is_heading(rows: list[Row], numeric: frozenset[int]) -> bool:
    """Whether the last row but one, which has some numbers, is a header, units or a detail."""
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
    is_detail = words[:1] == [0] and (
        len(row.cells) < len(below.cells) - 1 or row.line + 1 < below.line
    )
    has_unit = any(map(_KNOWN_UNIT.fullmatch, row.cells))
    return is_detail or has_unit or len(numeric.intersection(words)) > 1


def _header(
    path: Path, above: list[Row], data_line: int, width: int, delimiter: str
) -> tuple[list[str], list[str]]:
    """The columns' names and the row of units under them. Each is empty if there is none."""
    if not above:
        return [], []
    header, units = above[-1], []
    is_units = (
        any(map(_KNOWN_UNIT.fullmatch, header.cells))
        or all(_OTHER_UNIT.fullmatch(cell) or parse_unit(cell) for cell in header.cells)
        or _is_row_of_units(header)
    )
    if is_units and len(above) > 1 and len(above[-2].cells) >= width:
        header, units = above[-2], header.cells
    if delimiter == SPACES:
        names = _join_units(header.cells, width)
        has_units = any(map(_KNOWN_UNIT.fullmatch, header.cells))
        if (units and len(units) != width) or (has_units and len(names) != width):
            raise InputError(
                f"{path}, line {above[-1].line}: it is unclear which columns the units belong "
                "to. Separate the columns by tabs or commas, or start a title with #."
            )
        return (names, units) if len(names) == width else ([], [])
    if len(header.cells) == width:
        return header.cells, units
    is_set_apart = above[-1].line + 1 < data_line
    if len(header.cells) > width and not (is_set_apart and is_value(header.cells[-1])):
        return header.cells, units
    if len(header.cells) == 1 or is_set_apart:
        return [], []
    raise InputError(
        f"{path}, line {header.line}: the header has {len(header.cells)} names, but the rows have "
        f"{width} values. Name every column, or start a title with #. With decimal commas, "
        "separate the columns by semicolons."
    )


def _named_header(
    path: Path, text: str, line: int, between: list[Row], width: int, delimiter: str
) -> tuple[list[str], list[str]]:
    """The names on that line, and the units, if a row `between` it and the values has them."""
    title = next(islice(_lines(text), line - 1, None)).lstrip("#%/ ")
    cells = next(split_rows(path, [title], delimiter), Row(line, [])).cells
    names = _join_units(cells, width) if delimiter == SPACES else cells
    if len(names) < width:
        raise InputError(
            f"{path}, line {line}: --header-row finds {len(names)} name(s), but the rows have "
            f"{width} values. Give the line that names every column."
        )
    return names, next((row.cells for row in between if any(map(parse_unit, row.cells))), [])


def likely_header_rows(text: str) -> list[int]:
    """The last lines of words before the values, which may serve as `header_row`."""
    head = enumerate(islice(_lines(text), _SEARCHED_LINES), 1)
    return [number for number, line in head if re.search(r"[^\W\d_eE]", line)][-3:]


def _join_units(words: list[str], width: int) -> list[str]:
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


def _gather(
    path: Path, rows: Iterable[Row], required: int, width: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells as a compact array of strings, and each row's line number."""
    blocks, pending, lines = [], [], array("q")
    for line, cells in rows:
        if not required <= len(cells) <= width:
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} of the table's {width} columns. "
                "It is cut off or ragged: correct or remove it."
            )
        pending += cells + [""] * (width - len(cells))
        lines.append(line)
        if len(lines) > most:
            raise _too_long(path, most, width)
        if len(pending) >= _BLOCK_CELLS:
            blocks.append(np.array(pending, np.dtypes.StringDType()))
            pending = []
    blocks.append(np.array(pending, np.dtypes.StringDType()))
    return np.concatenate(blocks).reshape(-1, width), np.asarray(lines)
