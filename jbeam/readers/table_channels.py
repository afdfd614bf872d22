"""The channels of a text table, with real or complex numbers."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, listing
from jbeam.readers.channels import Channel, channel_of, check_rows
from jbeam.readers.columns import Column
from jbeam.readers.logs import plain_log
from jbeam.readers.tables import likely_header_rows, read_table
from jbeam.readers.timing import Step, is_time_title, noted_step
from jbeam.readers.units import one_unit

_UNITS_NOTE = re.compile(r"(?i)y.?units?(?:.label)?[,;\t](.*)")
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_COMPLEX = re.compile(rf"[+-]?{_REAL} ?[+-] ?{_REAL}\*?[ij]\b")
_CELL = re.compile(rf"{_COMPLEX.pattern}|[+-]?{_REAL}[ij]\b|[^\s,;()\"]+")
# A note may give its value once for each channel, and that value may have a decimal comma.
_REPEATED_CELL = re.compile(r"([,;\t])((?:(?!\1)[^;\t])+)(?:\1+\2)+(?=\1|$)")
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+(?:[eE][+-]?\d+)?")
# Only so many characters of a note are searched for repeated cells.
_LONGEST_NOTE = 1000
# A table is complex if its first characters hold more than a few complex numbers.
_SNIFFED_CHARACTERS = 20_000
_STRAY_COMPLEX_NUMBERS = 3
# So many lines of a complex table may be notes, which do not count against the limit of rows.
_MOST_NOTES = 100


def table_channels(path: Path, text: str, header_row: int | None) -> list[Channel]:
    """A channel for each column, with the units and the sample time that the notes give."""
    if len(_COMPLEX.findall(text, 0, _SNIFFED_CHARACTERS)) > _STRAY_COMPLEX_NUMBERS:
        return _from_complex_text(path, text)
    text, labels = plain_log(path, text)
    columns = _without_blank_ends(_columns(path, text, header_row))
    if len(labels) == len(columns):
        columns = [replace(one, name=label) for one, label in zip(columns, labels, strict=True)]
    notes = [_REPEATED_CELL.sub(r"\1\2", note[:_LONGEST_NOTE]) for note in columns[0].notes]
    step = noted_step(notes)
    steps = (step,) if step else ()
    columns = [column for column in _with_noted_units(columns) if not column.is_row_index()]
    channels = [_from_column(column, steps) for column in columns]
    if len(channels) > 1 and not any(channel.is_time for channel in channels):
        return _with_time_axes(channels, columns)
    return channels


def _columns(path: Path, text: str, header_row: int | None) -> list[Column]:
    """The table. If it is refused, the message offers a `header_row` that would read it."""
    try:
        return read_table(path, limits.MAX_RECORD_ROWS, text, header_row)
    except InputError as error:
        if header_row is not None:
            raise
        for line in likely_header_rows(text):
            with suppress(InputError):
                columns = read_table(path, limits.MAX_RECORD_ROWS, text, line)
                # A note such as `Delta_X,0.002` is no header, although values follow it.
                if not any(_FRACTION.fullmatch(column.label) for column in columns):
                    break
        else:
            raise
        names = listing([column.label for column in columns])
        rows = len(columns[0].cells)
        raise InputError(
            f"{error} Or give --header-row {line}, which finds {names} in {rows:,} rows."
        ) from None


def _without_blank_ends(columns: list[Column]) -> list[Column]:
    """An oscilloscope may write times before its first reading and after its last."""
    first, *others = columns
    filled = np.flatnonzero(np.any([column.cells != "" for column in others], axis=0))
    if len(filled) in (0, len(first.cells)):
        return columns
    with suppress(InputError):
        if is_time_title(first.label) or first.is_time_axis():
            rows = slice(filled[0], filled[-1] + 1)
            return [replace(one, cells=one.cells[rows], lines=one.lines[rows]) for one in columns]
    return columns


def _with_noted_units(columns: list[Column]) -> list[Column]:
    """A line above the header, such as `Y_Unit_Label,Volts,mm`, may give each signal its unit."""
    marks = [
        re.split(r"[,;\t]", found[1]) for found in map(_UNITS_NOTE.match, columns[0].notes) if found
    ]
    if not marks:
        return columns
    # Its label stands above the first column. Any other column of times has an empty cell.
    units = dict(enumerate(map(str.strip, marks[-1]), 2))
    return [
        column
        if column.stated_units()
        else replace(column, units=(units.get(column.position, ""),))
        for column in columns
    ]


def _with_time_axes(channels: list[Channel], columns: list[Column]) -> list[Channel]:
    """A first column such as X_Value holds times, and so does any other of its name."""
    with suppress(InputError):
        if columns[0].is_time_axis():
            first = channels[0]
            return [
                one._replace(is_time=one is first or one.name == first.name) for one in channels
            ]
    return channels


def _from_column(column: Column, steps: tuple[Step, ...]) -> Channel:
    column = column.with_unit_split_off()
    unit = one_unit(column.stated_units(), f"{column.path}: {column.label}")
    is_named = not (column.name or "0").isdecimal()
    return Channel(
        column.label,
        unit,
        cache(column.numbers),
        column.place,
        cache(column.numbers_with_gaps),
        is_time_title(column.label),
        is_named=is_named,
        steps=steps,
    )


def _from_complex_text(path: Path, text: str) -> list[Channel]:
    """The channels of a table that has numbers such as 1.5-2e-3j, which `read_table` refuses."""
    check_rows(path, text.count("\n") - _MOST_NOTES)
    header, rows = _complex_rows(path, text)
    names = re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", header) else r"\s+", header.strip())
    is_named = bool(header and rows and len(names) == len(rows[0]))
    columns = np.array(rows).T
    titles = names if is_named else [f"column {n + 1}" for n in range(len(columns))]
    return [
        channel_of(path, title.strip('"'), partial(np.asarray, column), is_named=is_named)
        for title, column in zip(titles, columns, strict=True)
        if title  # A column without a name holds the numbers of the rows.
    ]


def _complex_rows(path: Path, text: str) -> tuple[str, list[list[complex]]]:
    """The last line of words above the numbers, and the rows of numbers."""
    header = ""
    rows: list[list[complex]] = []
    for number, line in enumerate(text.split("\n"), 1):
        row = _complex_row(line)
        if row == []:
            continue
        if row and (not rows or len(row) == len(rows[0])):
            rows.append(row)
        elif not rows:
            header = line.lstrip("#% ")
        elif not line.lstrip().startswith(("#", "%")):
            raise InputError(
                f"{path}, line {number}: this is no row of {len(rows[0])} number(s) such as "
                "1.5-2e-3j. Correct or remove it."
            )
    return header, rows


def _complex_row(line: str) -> list[complex] | None:
    """The numbers of a line, in Python's or MATLAB's spelling, or None if it has anything else."""
    cells = (re.sub("i$", "j", re.sub("[ *]", "", cell)) for cell in _CELL.findall(line))
    try:
        return list(map(complex, cells))
    except ValueError:
        return None
