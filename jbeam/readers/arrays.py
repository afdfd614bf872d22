"""Read arrays from MAT, NumPy, Matrix Market, Abaqus and CSV files."""

import re
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from jbeam.errors import InputError, warn
from jbeam.readers.columns import Column
from jbeam.readers.market import BANNER, market_variable
from jbeam.readers.mat import mat_variables
from jbeam.readers.spelling import noted_units
from jbeam.readers.tables import read_table
from jbeam.readers.text import open_file, read_start, unpacked_name
from jbeam.readers.units import parse_unit
from jbeam.readers.variables import (
    NUMERIC_KINDS,
    Matrix,
    Variable,
    Variables,
    blaming_the_file,
    check_size,
)

# MAT files of version 4 have no such header, and are known by their suffix.
_MAT_HEADER = re.compile(rb"MATLAB \d\.\d MAT-file")
_SPREADSHEET_SUFFIXES = {".xls", ".xlsx", ".xlsm", ".ods"}
# `scipy.sparse.save_npz` always writes these arrays.
_SPARSE_MEMBERS = {"format", "shape", "data"}


def read_variables(path: Path, max_rows: int | None = None) -> Variables:
    """A file's variables. A text table is one matrix, of at most `max_rows` rows."""
    if variables := list_variables(path):
        return variables
    columns = _without_row_labels(read_table(path, max_rows))
    matrix = np.column_stack([column.numbers() for column in columns])
    for column in columns:
        _refuse_scaled_unit(column)
    _warn_of_units(path, columns[0].notes)
    return _only_variable(path, Variable(matrix.shape, lambda: matrix))


def _without_row_labels(columns: list[Column]) -> list[Column]:
    """The table without a first column that only names or numbers the rows."""
    first, *rest = columns
    repeats_header = first.name is not None and [one.name for one in rest] == list(first.cells)
    if rest and (first.is_text() or first.is_row_index() or repeats_header):
        return rest
    return columns


def _refuse_scaled_unit(column: Column) -> None:
    """Refuse a column of a matrix that is marked with a unit such as mm, as none is converted."""
    # Brackets may hold anything here, so only a unit that is known counts.
    for unit in column.stated_units():
        if (known := parse_unit(unit)) and known.factor != 1 and column.name != unit:
            raise InputError(
                f"{column.path}: {column.label} is marked as {unit}, but a matrix is taken as it "
                f"is. Give it in {known.si}, or remove the mark if the whole model is in that unit."
            )


def _warn_of_units(path: Path, notes: Iterable[str]) -> None:
    """A note such as "K in N/mm" is no error, because a whole model may be in such units."""
    for unit in sorted({title.unit for title in noted_units(notes)}):
        if (known := parse_unit(unit)) and known.factor != 1:
            warn(
                f"{path} has a note that speaks of {unit}, but a matrix is taken as it is. Give it "
                f"in {known.si}, or remove the note if all of the model's units fit together."
            )


def list_variables(path: Path) -> Variables | None:
    """A file's variables, or None for a text table. Content counts before the file's suffix."""
    start = read_start(path, 256)
    suffix = unpacked_name(path).suffix.lower()
    if not start:
        raise InputError(f"{path}: the file is empty. Save or copy it again.")
    if suffix in _SPREADSHEET_SUFFIXES:
        raise InputError(f"{path}: workbooks are not read. Save the sheet as CSV.")
    if start.startswith((b"# Created by Octave", b"Octave-1", b"\x89HDF")):
        raise InputError(
            f"{path}: Octave's own formats and plain HDF5 are not read. "
            "Save a MAT file (in Octave, with save -v7) or an NPZ file."
        )
    with blaming_the_file(path):
        if start.startswith(b"PK\x03\x04"):
            return _npz_variables(path)
        if start.startswith(npy.MAGIC_PREFIX):
            variables = Variables(path)
            with open_file(path) as file:
                _add_npy(variables, unpacked_name(path).stem, file, partial(_load_npy, path))
            return variables
        if _MAT_HEADER.match(start) or (suffix == ".mat" and b"\0" in start):
            return mat_variables(path)
        # Without its zero bytes, a banner in UTF-16 is found too.
        has_banner = BANNER.encode() in start.replace(b"\0", b"").lower()
        if suffix in (".mtx", ".mm") or has_banner:
            comments = start.decode(errors="ignore").splitlines()[:-1]
            _warn_of_units(path, comments)
            return _only_variable(path, market_variable(path))
        if suffix in (".npy", ".npz"):
            raise ValueError("it does not start as a NumPy file does")
    return None


def _only_variable(path: Path, variable: Variable) -> Variables:
    """The variables of a file that holds one array, which is named after the file."""
    return Variables(path, {unpacked_name(path).stem: variable})


def _npz_variables(path: Path) -> Variables:
    variables = Variables(path)
    with open_file(path) as opened, zipfile.ZipFile(opened) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                load = partial(_load_npy, path, member)
                with archive.open(member) as file:
                    _add_npy(variables, member.removesuffix(".npy"), file, load)
            else:
                variables.others[member] = "a file in a ZIP archive. Unpack it"
    # A sparse matrix keeps the name of its format as text.
    names = {*variables.arrays, *variables.others}
    if names >= _SPARSE_MEMBERS and "format" in variables.others:
        for name, part in variables.arrays.items():
            check_size(f"{path}: {name}", part.shape)
        shape = tuple(variables.arrays["shape"].load().tolist())
        return _only_variable(path, Variable(shape, partial(_load_sparse, path)))
    return variables


def _load_npy(path: Path, member: str | None = None) -> np.ndarray:
    with open_file(path) as file:
        if member is None:
            return npy.read_array(file, allow_pickle=False)
        with zipfile.ZipFile(file) as archive, archive.open(member) as packed:
            return npy.read_array(packed, allow_pickle=False)


def _load_sparse(path: Path) -> Matrix:
    with open_file(path) as file:
        return scipy.sparse.load_npz(file)


def _add_npy(
    variables: Variables, name: str, file: IO[bytes], load: Callable[[], np.ndarray]
) -> None:
    """List an NPY file from its header alone, without reading its values."""
    is_version_1 = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind in NUMERIC_KINDS:
        variables.arrays[name] = Variable(shape, load)
    elif dtype.hasobject:
        variables.others[name] = "a pickled object, which is never loaded. Save a plain array"
    else:
        variables.others[name] = "text or records, not an array of numbers"
