"""One sheet of an Excel workbook, as CSV text."""

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jbeam import limits
from jbeam.errors import InputError, listing
from jbeam.readers.spelling import UNCOMPUTED
from jbeam.readers.text import open_file, read_start
from jbeam.readers.variables import choose

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_Cells = tuple[object, ...]

# A sheet holds a record, and not notes, if enough of its first rows have numbers.
_HEAD_ROWS = 300
_FEWEST_ROWS = 30


def is_workbook(path: Path) -> bool:
    """Whether a file is an Excel workbook, whatever its suffix."""
    if read_start(path, 4) != b"PK\x03\x04":
        return False
    with open_file(path) as file, zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()


def sheet_text(path: Path, name: str | None = None) -> str:
    """The sheet of that name, or the only one with a table of numbers. Formulas give values."""
    import openpyxl

    with open_file(path) as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        with zipfile.ZipFile(file) as archive:
            if sum(item.file_size for item in archive.infolist()) > limits.MAX_TEXT_BYTES:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of "
                    f"{limits.MAX_TEXT_BYTES:,} bytes. Save the record as CSV, or shorten it."
                )
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
        if name is not None:
            sheets = [sheets[choose(name, [sheet.title for sheet in sheets], f"{path}: #{name}")]]
        sheets = list(filter(_holds_numbers, sheets)) or sheets[:1]
        if len(sheets) > 1:
            raise InputError(
                f"{path}: several sheets hold numbers: {listing([s.title for s in sheets])}. "
                f"Name one, as in {path.name}#{sheets[0].title}."
            )
        # One reading of a workbook gives either the values or the formulas.
        formulas = openpyxl.load_workbook(file, read_only=True)[sheets[0].title]
        formulas.reset_dimensions()
        rows = _marked(sheets[0].iter_rows(values_only=True), formulas.iter_rows(values_only=True))
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()


def _marked(values: Iterator[_Cells], formulas: Iterator[_Cells]) -> Iterator[_Cells]:
    """The rows of values, with a mark for each formula that was never computed."""
    numbered = enumerate(formulas)
    for number, row in enumerate(values):
        # The formulas are read only as far as the last empty cell, since that takes as long again.
        if None in row and any(value is not None for value in row):
            cells = next(cells for other, cells in numbered if other == number)
            pairs = zip(row, cells, strict=False)
            row = tuple(UNCOMPUTED if value is None and cell else value for value, cell in pairs)
        yield row


def _holds_numbers(sheet: "Worksheet") -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), _HEAD_ROWS)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) >= _FEWEST_ROWS
