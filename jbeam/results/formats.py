"""Results as the bytes of netCDF and CSV files, and back from netCDF."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jbeam.errors import InputError, printable
from jbeam.readers.text import open_file, read_start
from jbeam.version import FORMAT_VERSION, VERSION

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ORDER = "variable_order"
"""A file that is built in memory sorts its variables by name, so this attribute lists them."""
_ROWS_AT_ONCE = 1000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def netcdf_bytes(dataset: xr.Dataset) -> memoryview:
    """The file is built in memory, because HDF5 can crash the process when a disk fills up."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            encoding[name] = {"fletcher32": True}  # A checksum, so that damage shows on reading.
        elif variable.ndim and name in ("status", "reason"):
            encoding[name] = {"dtype": "S1", "fletcher32": True}  # A fifth of strings' size.
    ordered = dataset.assign_attrs({_ORDER: json.dumps(list(dataset.variables))})
    return ordered.drop_encoding().to_netcdf(engine="netcdf4", encoding=encoding)


def read_netcdf(path: Path) -> xr.Dataset:
    """A stored result's dataset, wholly in memory."""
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
    """A user may have added or dropped variables since. Those that are not listed come last."""
    written = json.loads(dataset.attrs.pop(_ORDER, "[]"))
    listed = [name for name in written if name in dataset.variables]
    return dataset[list(dict.fromkeys([*listed, *dataset.variables]))]


def _check_version(path: Path, attributes: Mapping[Any, Any]) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path}: jbeam did not write this file. Open it with xarray.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the result has format version {version}, and jbeam {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade jbeam, or open the file with xarray."
        )


def csv_pieces(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Iterator[bytes]:
    """A table of plain Python values, a few rows at a time. Lists become JSON."""
    lines = itertools.chain([columns], ([row.get(name) for name in columns] for row in rows))
    while batch := list(itertools.islice(lines, _ROWS_AT_ONCE)):
        text = io.StringIO()
        csv.writer(text).writerows(map(csv_cell, line) for line in batch)
        yield text.getvalue().encode(errors="backslashreplace")


def csv_numbers(columns: Mapping[str, np.ndarray]) -> bytes:
    """Columns of numbers, to twelve digits."""
    text, table = io.StringIO(), np.column_stack(list(columns.values()))
    csv.writer(text, lineterminator="\n").writerow(map(csv_cell, columns))
    row = ",".join(["%.12g"] * len(columns)) + "\n"
    for first in range(0, len(table), _ROWS_AT_ONCE):
        part = table[first : first + _ROWS_AT_ONCE]
        text.write((row * len(part) % tuple(part.ravel().tolist())).replace("nan", ""))
    return text.getvalue().encode()


def csv_cell(value: Any) -> Any:
    """A value as a CSV file holds it. Text stays text, for a terminal and for a spreadsheet."""
    if isinstance(value, str):
        value = "".join(
            part if part in ("\t", "\r") else printable(part)
            for part in re.split(r"([\t\r])", value)
        )
        # The apostrophe stops a spreadsheet from running the text as a formula.
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
