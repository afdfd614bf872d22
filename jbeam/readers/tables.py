"""Find the table in a CSV or text file, under its titles and among its comments."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, warn
from jbeam.readers import headers
from jbeam.readers.columns import Column, with_unit_columns_applied
from jbeam.readers.delimiters import ONE_COLUMN, SPACES, Row, find_delimiter, split_rows
from jbeam.readers.spelling import SPREADSHEET_ERROR, decimal_mark, is_value, usual_unit
from jbeam.readers.text import read_text
from jbeam.readers.timing import noted_step

# A lone # or % in the first cell is a title or a unit, and #N/A is a value.
_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})(?:[#%]+(?![,;\t"])|//|```)')
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
# No value starts with a zero and two more digits, so "1 050" may be one number.
_SPLIT_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2} 0\d\d([.,]\d+)?")
# The values start within this many rows.
_HEAD_ROWS = 300
# Once a table is refused, so many lines are searched for a header to offer.
_SEARCHED_LINES = 10_000
# A long table is split and stored in blocks of these sizes, which bounds the memory that it takes.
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
    if declared:
        delimiter = declared[1]
    else:
        delimiter = find_delimiter(path, islice(_uncommented(text), header_row, None))
    rows = _rows(path, text, delimiter, skipped=header_row or (1 if declared else 0))

    head = list(islice(rows, _HEAD_ROWS))
    start = headers.first_data_row(path, head)
    before, first_rows = head[:start], head[start:]
    data_line = first_rows[0].line
    width = Counter(len(row.cells) for row in first_rows).most_common(1)[0][0]
    if delimiter == SPACES and not declared:
        _refuse_split_thousands(path, first_rows)

    if header_row:
        title = next(islice(_lines(text), header_row - 1, None))
        names, units = headers.named_header(path, title, header_row, before, width, delimiter)
    else:
        names, units = headers.find_header(path, before, data_line, width, delimiter)
    # An oscilloscope may put a detail to the right of the table, with its value below its name.
    details = [f"{name},{value}" for name, value in zip(names, units, strict=False)][width:]
    notes = (*details, *filter(str.strip, islice(_lines(text), data_line - 1)))
    names = names or _commented_names(path, notes, width, delimiter)
    if noted_step([" ".join(names)]):  # "dt = 2 ms" is no name of a column in milliseconds.
        names = []

    required = _required_cells(first_rows[0], width)
    width = max(width, len(names))
    most = min(limits.MAX_ARRAY_VALUES // width, max_rows or limits.MAX_ARRAY_VALUES)
    if text.count("\n") > most and _fewest_rows(text) - len(notes) > most:
        raise _too_long(path, most, width)
    cells, line_numbers = _gather(path, chain(first_rows, rows), required, width, most)
    mark = decimal_mark(cells, delimiter)
    if width == 1 and names and headers.SPOILT_VALUE.fullmatch(names[0]) and names[0][-1].isdigit():
        warn(f"{path}: {names[0]!r} is read as the column's name. If it is a value, correct it.")

    columns = []
    for index in range(width):
        name = names[index] if index < len(names) else ""
        column = Column(
            path=path,
            position=index + 1,
            name=name if names else None,
            units=(usual_unit(units[index].strip("()[]")),) if index < len(units) else (),
            cells=cells[:, index],
            lines=line_numbers,
            decimal_mark=mark,
            notes=notes,
        )
        if name or (column.cells != "").any():
            columns.append(column)
    return with_unit_columns_applied(columns)


def _rows(path: Path, text: str, delimiter: str, skipped: int) -> Iterator[Row]:
    """The rows below the first `skipped` lines. Each keeps the number of its line in the file."""
    lines: Iterable[str] = chain([""] * skipped, islice(_uncommented(text), skipped, None))
    if delimiter == ONE_COLUMN:
        # In a single column pandas writes a missing value as "", which is no empty row.
        lines = (
            "NaN" if line == '""' and (following in ("", line) or is_value(following)) else line
            for line, following in pairwise(chain(lines, [""]))
        )
    return split_rows(path, lines, delimiter)


def _commented_names(path: Path, notes: Iterable[str], width: int, delimiter: str) -> list[str]:
    """The names in the last comment, where NumPy writes the header, if they fit the table."""
    comments = [note[found.end() :] for note in notes if (found := _COMMENT.match(note))]
    row = next(split_rows(path, comments[-1:], delimiter), None)
    if row is None:
        return []
    names = headers.join_units(row.cells, width)
    return names if len(names) == width and not all(map(is_value, names)) else []


def _required_cells(first: Row, width: int) -> int:
    """How many cells each row must have. It may lack the notes that follow its numbers."""
    values = [number for number, cell in enumerate(first.cells[:width], 1) if is_value(cell)]
    return values[-1] if values else width


def _lines(text: str) -> Iterator[str]:
    """Split a block at a time, because a list of all lines takes several times the text's room."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _check_line_lengths(path: Path, text: str) -> None:
    """Refuse a line that is past the limit, without splitting the text."""
    most = limits.MAX_LINE_CHARACTERS
    start = 0
    while len(text) - start > most:
        line_end = text.rfind("\n", start, start + most + 1)
        start = line_end + 1
        if line_end < 0:
            raise InputError(
                f"{path}: a line is past the limit of {most:,} characters. "
                "Save a recording with one sample a row."
            )


def _uncommented(text: str) -> Iterator[str]:
    """The lines, with each comment left empty so that the others keep their numbers."""
    return ("" if _COMMENT.match(line) else line for line in _lines(text))


def _fewest_rows(text: str) -> int:
    """A lower bound on the rows of values, which is far quicker to find than their number.

    It counts the lines that end in a digit, less one for each mark that may start a comment.
    """
    ending = sum(text.count(f"{digit}\n") for digit in range(10))
    return ending - sum(map(text.count, ("#", "%", "//")))


def _too_long(path: Path, most: int, width: int) -> InputError:
    return InputError(
        f"{path}: the table is past the limit of {most:,} rows, with its {width:,} column(s). "
        "Save a reduced model or a shorter recording."
    )


def _refuse_split_thousands(path: Path, rows: list[Row]) -> None:
    for line, cells in rows:
        pairs = map(" ".join, pairwise(cells[: headers.HEAD_CELLS]))
        if pair := next(filter(_SPLIT_THOUSANDS.fullmatch, pairs), None):
            raise InputError(
                f"{path}, line {line}: {pair!r} is ambiguous: two numbers, or one with a space "
                'between its thousands. Remove such spaces, or add a first line "sep= ".'
            )


def likely_header_rows(text: str) -> list[int]:
    """The last lines of words before the values, which may serve as `header_row`."""
    head = enumerate(islice(_lines(text), _SEARCHED_LINES), 1)
    return [number for number, line in head if re.search(r"[^\W\d_eE]", line)][-3:]


def _gather(
    path: Path, rows: Iterable[Row], required: int, width: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells as a compact array of strings, and each row's line number."""
    blocks: list[np.ndarray] = []
    pending: list[str] = []
    lines = array("q")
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
