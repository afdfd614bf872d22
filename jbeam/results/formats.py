"""Results as the bytes of netCDF and CSV files, and back from netCDF."""

import csv
import io
import itertools
import json
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jbeam.errors import InputError, printable
from jbeam.readers.text import open_file, read_start
from jbeam.version import FORMAT_VERSION, VERSION

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A file that is built in memory sorts its variables by name, so this attribute lists them in order.
_ORDER = "variable_order"
# A CSV file is written in pieces of this many rows, which bounds the memory that it takes.
_ROWS_AT_ONCE = 1000
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def netcdf_bytes(dataset: xr.Dataset) -> memoryview:
    """Build a netCDF file in memory, because HDF5 can crash the process when a disk fills up."""
    # Fletcher32 is a checksum, by which damage shows when the file is read.
    encoding: dict[Hashable, dict[str, object]] = {}
    for name, variable in dataset.variables.items():
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            encoding[name] = {"fletcher32": True}
        elif variable.ndim and name in ("status", "reason"):
            # As characters, these take a fifth of the room that they would as strings.
            encoding[name] = {"dtype": "S1", "fletcher32": True}
    ordered = dataset.assign_attrs({_ORDER: json.dumps(list(dataset.variables))})
    return ordered.drop_encoding().to_netcdf(engine="netcdf4", encoding=encoding)


def read_netcdf(path: Path) -> xr.Dataset:
    """Read a stored result's dataset wholly into memory."""
    if read_start(path, len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        raise InputError(f"{path}: this is no netCDF-4 file. Name a result's folder.")
    # netCDF is given the bytes, because it takes some paths for addresses and cannot spell others.
    with open_file(path) as file:
        content = file.read()
        with xr.open_dataset(
            content, engine="netcdf4", decode_times=False, decode_timedelta=False
        ) as stored:
            _check_version(path, stored.attrs)
            dataset = _in_written_order(stored.load())
    for name, variable in dataset.data_vars.items():
        if variable.dtype == object:
            dataset[name] = variable.astype(str)
    return dataset


def _in_written_order(dataset: xr.Dataset) -> xr.Dataset:
    """Restore the variables' order. Any that a user has added to the file come last."""
    written = json.loads(dataset.attrs.pop(_ORDER, "[]"))
    listed = [name for name in written if name in dataset.variables]
    return dataset[list(dict.fromkeys([*listed, *dataset.variables]))]


def _check_version(path: Path, attributes: Mapping[Hashable, object]) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path}: jbeam did not write this file. Open it with xarray.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the result has format version {version}, and jbeam {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade jbeam, or open the file with xarray."
        )


def csv_pieces(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> Iterator[bytes]:
    """Write a table of plain Python values, a few rows at a time. Lists become JSON."""
    lines = itertools.chain([columns], ([row.get(name) for name in columns] for row in rows))
    while batch := list(itertools.islice(lines, _ROWS_AT_ONCE)):
        text = io.StringIO()
        csv.writer(text).writerows(map(csv_cell, line) for line in batch)
        yield text.getvalue().encode(errors="backslashreplace")


def csv_numbers(columns: Mapping[str, np.ndarray]) -> bytes:
    """Write columns of numbers to twelve digits, with an empty cell for NaN."""
    table = np.column_stack(list(columns.values()))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(csv_cell, columns))
    row_format = ",".join(["%.12g"] * len(columns)) + "\n"
    for first in range(0, len(table), _ROWS_AT_ONCE):
        rows = table[first : first + _ROWS_AT_ONCE]
        # One format for many rows is much faster than one for each number.
        lines = (row_format * len(rows)) % tuple(rows.ravel().tolist())
        text.write(lines.replace("nan", ""))
    return text.getvalue().encode()


def csv_cell(value: object) -> object:
    """Prepare a value for a CSV file, so that neither a terminal nor a spreadsheet obeys it."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    if not isinstance(value, str):
        return value
    parts = re.split(r"([\t\r])", value)
    text = "".join(part if part in ("\t", "\r") else printable(part) for part in parts)
    # The apostrophe stops a spreadsheet from running the text as a formula.
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
