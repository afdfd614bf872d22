"""The signals in HDF5, TDMS and Parquet files, each through its own library."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jbeam.errors import InputError, import_extra
from jbeam.readers.text import open_file, read_start
from jbeam.readers.variables import (
    NOT_NUMBERS,
    NUMERIC_KINDS,
    Description,
    Variable,
    Variables,
    check_size,
)

if TYPE_CHECKING:
    import h5py

_UNIT_ATTRIBUTES = ("unit", "units", "Unit", "Units")


def container_variables(path: Path) -> Variables | None:
    """The variables of a file in one of these formats, or None for any other."""
    readers: dict[bytes, Callable[[Path], Variables]] = {
        b"\x89HDF": _hdf5_variables,
        b"TDSm": _tdms_variables,
        b"PAR1": _parquet_variables,
    }
    start = read_start(path, 64)
    # The names in a text table may start with the same letters.
    first_line = start.decode("ascii", "replace").replace("\t", "").split("\n")[0]
    reader = readers.get(start[:4])
    if reader and (not first_line.isprintable() or not start[:1].isascii()):
        return reader(path)
    return None


def _library(path: Path, module: str, extra: str) -> ModuleType:
    """Import an optional library. If it is missing, the error names the file that needs it."""
    try:
        return import_extra(module, extra)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _hdf5_variables(path: Path) -> Variables:
    """A dataset /run/u is named run.u, and so is an attribute or a field of that name."""
    hdf5 = _library(path, "h5py", "hdf5")
    variables = Variables(path)

    def load(name: str, field: str | None) -> np.ndarray:
        with open_file(path) as opened, hdf5.File(opened) as file:
            return file[name][()] if field is None else file[name][field]

    def add(name: str, node: "h5py.Group | h5py.Dataset") -> None:
        dotted = name.replace("/", ".")
        for key, value in node.attrs.items():
            if np.size(value) == 1:
                variables.add(f"{dotted}.{key}".removeprefix("."), np.asarray(value))
        if not isinstance(node, hdf5.Dataset):
            return
        if node.external or node.is_virtual:
            variables.others[dotted] = "kept in another file, which is never opened"
            return
        units = [np.ravel(node.attrs[key])[0] for key in _UNIT_ATTRIBUTES if key in node.attrs]
        for field in node.dtype.names or [None]:
            own = dotted if field is None else f"{dotted}.{field}"
            if (node.dtype[field] if field else node.dtype).kind in NUMERIC_KINDS and node.size:
                variables.arrays[own] = Variable(node.shape, partial(load, name, field))
            else:
                variables.others[own] = NOT_NUMBERS
        if units:
            unit = units[0].decode(errors="replace") if isinstance(units[0], bytes) else units[0]
            variables.described[dotted] = Description(unit=str(unit))

    with open_file(path) as opened, hdf5.File(opened) as file:
        add("", file)
        file.visititems(add)
    return variables


def _tdms_variables(path: Path) -> Variables:
    """A channel is named group.channel. Its scaling is applied, and a waveform has its times."""
    tdms = _library(path, "nptdms", "tdms")
    variables = Variables(path)

    def load(group: str, name: str) -> np.ndarray:
        with open_file(path) as opened, tdms.TdmsFile.open(opened) as file:
            return file[group][name][:]

    with open_file(path) as opened, tdms.TdmsFile.open(opened) as file:
        for channel in (one for group in file.groups() for one in group.channels()):
            name = f"{channel.group_name}.{channel.name}"
            check_size(f"{path}: {name}", (len(channel),))
            if channel.dtype.kind not in NUMERIC_KINDS:
                variables.add(name, channel[:])
                continue
            own = partial(load, channel.group_name, channel.name)
            variables.arrays[name] = Variable((len(channel),), own)
            variables.described[name] = _waveform_description(channel.properties)
    return variables


def _waveform_description(properties: Mapping[str, Any]) -> Description:
    """The unit and the clock that the properties of a TDMS channel state."""
    step = properties.get("wf_increment", 1)
    start = properties.get("wf_start_offset", 0)
    date = properties.get("wf_start_time")
    return Description(
        unit=str(properties.get("unit_string", "")),
        # LabVIEW writes a step of 1 for values that have no times.
        clock=None if step == 1 else (float(start), float(step)),
        epoch=date if isinstance(date, np.datetime64) else None,
    )


def _parquet_variables(path: Path) -> Variables:
    parquet = _library(path, "pyarrow.parquet", "parquet")
    variables = Variables(path, is_table=True)
    with open_file(path) as opened:
        file = parquet.ParquetFile(opened)
        check_size(str(path), (file.metadata.num_rows, file.metadata.num_columns))
        table = file.read(use_threads=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        variables.add(name, column.to_numpy())
    return variables
