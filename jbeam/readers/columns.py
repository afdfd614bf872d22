"""One column of a text table, whose cells are read as numbers when they are needed."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jbeam.errors import InputError
from jbeam.readers.spelling import (
    UNIT_WORD,
    is_value,
    noted_units,
    parse_number,
    parse_title,
    usual_unit,
)
from jbeam.readers.timing import SECONDS_PER_UNIT, only_rises
from jbeam.readers.units import parse_unit

# A cell that has no value is empty, or says so in one of these ways.
_GAP = re.compile(r"(?i)|[+-]?(nan|inf|infinity)|#?n/a|#div/0!|#num!")
# pandas leaves the title of the times empty, and LabVIEW and oscilloscopes call them X.
_AXIS_TITLE = re.compile(r"|x (value|axis)")


@dataclass(frozen=True)
class Column:
    """The cells of one column, and what the file says about them.

    Attributes:
        path: The file, for messages.
        position: Its number in the file, counted from 1.
        name: Its title, or None if the table has no header.
        units: Those that stand under the header or beside the values.
        cells: The text of each row.
        lines: The number of each row's line in the file.
        decimal_mark: That of the whole table, or None if the numbers do not show it.
        notes: The lines above the table's first row of values.
    """

    path: Path
    position: int
    name: str | None
    units: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    decimal_mark: str | None
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """What messages call the column."""
        return self.name or f"column {self.position}"

    def place(self, row: int) -> str:
        """The file, line and column of a cell, for the start of a message."""
        return f"{self.path}, line {self.lines[row]}, {self.label}"

    def numbers(self) -> np.ndarray:
        """The finite value of every cell."""
        other_mark = "," if self.decimal_mark == "." else "."
        if self.decimal_mark and not (self._contains(other_mark) or self._contains("_")):
            # Long recordings have plain numbers, which NumPy converts far faster all at once.
            with suppress(ValueError):
                values = np.strings.replace(self.cells, ",", ".").astype(np.float64)
                if np.isfinite(values).all():
                    return values
        values = np.empty(len(self.cells))
        for row, cell in enumerate(self.cells):
            try:
                values[row] = parse_number(cell, self.decimal_mark)
            except ValueError as error:
                raise InputError(f"{self.place(row)}: {error}.") from error
        return values

    def numbers_with_gaps(self) -> np.ndarray:
        """As `numbers`, but with NaN for each cell that is empty or says that it has no value."""
        is_gap = np.array([bool(_GAP.fullmatch(cell)) for cell in self.cells])
        values = replace(self, cells=np.where(is_gap, "0", self.cells)).numbers()
        return np.where(is_gap, np.nan, values)

    def is_text(self) -> bool:
        """Whether the column holds notes or labels, and nothing that is meant as a number."""
        return bool((self.cells != "").any()) and not any(map(is_value, self.cells))

    def counts_rows(self) -> bool:
        """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
        start = int(self.cells[0] == "1")
        return all(cell == str(count) for count, cell in enumerate(self.cells, start))

    def is_row_index(self) -> bool:
        """Whether this is the nameless column of row numbers that pandas and R write."""
        if self.name is None or not re.fullmatch(r"|Unnamed: \d+", self.name):
            return False
        # The rows may have been sorted or filtered since they were numbered.
        return self.counts_rows() or (self.position == 1 and all(map(str.isdigit, self.cells)))

    def is_time_axis(self) -> bool:
        """Whether the column rises, and has the title of an axis or a unit of time."""
        is_titled_so = self.name is not None and _AXIS_TITLE.fullmatch(parse_title(self.name).words)
        has_time_unit = self.stated_units() & SECONDS_PER_UNIT.keys()
        return bool(is_titled_so or has_time_unit) and only_rises(self.numbers())

    def with_unit_split_off(self) -> "Column":
        """The column with a unit that follows every value, as in 2.5%, moved to `units`."""
        found = re.fullmatch(rf".*?[\d.]\s*({UNIT_WORD})", self.cells[0], re.IGNORECASE)
        if not found or not np.strings.endswith(self.cells, found[1]).all():
            return self
        cells = [cell.removesuffix(found[1]).rstrip() for cell in self.cells]
        units = (*self.units, usual_unit(found[1]))
        return replace(self, cells=np.array(cells, self.cells.dtype), units=units)

    def stated_units(self) -> set[str]:
        """Every unit that the file gives with the column, or else in a note that names it."""
        words, unit = parse_title(self.name or "")
        if own := {unit, *self.units} - {""}:
            return own
        # The last of the notes is the header itself.
        noted = noted_units(self.notes[:-1]) if words else []
        return {title.unit for title in noted if _stem(title.words) == _stem(words)}

    def _contains(self, text: str) -> bool:
        return bool((np.strings.find(self.cells, text) >= 0).any())


def with_unit_columns_applied(columns: list[Column]) -> list[Column]:
    """A column of text that is called "unit" or "force unit" gives another column its unit."""
    columns = list(columns)
    for index, column in enumerate(columns):
        owner, unit_words = re.subn(r" ?\bunits?\b ?", "", parse_title(column.name or "").words)
        holds_units = unit_words or (not column.name and parse_unit(column.cells[0]))
        if index > 0 and holds_units and column.is_text():
            words = [parse_title(other.name or "").words for other in columns]
            # Unless its title names another column, it belongs to the one on its left.
            target = words.index(owner) if owner and owner in words else index - 1
            units = map(usual_unit, np.unique(column.cells))
            columns[target] = replace(columns[target], units=(*columns[target].units, *units))
    return columns


def _stem(words: str) -> str:
    """The last word, cut so that "freq" and "natural frequencies" are alike."""
    return re.sub(" ratios?$", "", words).rpartition(" ")[2][:4]
