"""The channels of a measurement, from any file or from arrays."""

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jbeam import limits
from jbeam.readers import signals, uff, workbook
from jbeam.readers.array_channels import array_channels
from jbeam.readers.arrays import list_variables
from jbeam.readers.channels import Channel, channel_of, timed
from jbeam.readers.containers import container_variables
from jbeam.readers.layout import Layout
from jbeam.readers.spelling import parse_title
from jbeam.readers.table_channels import table_channels
from jbeam.readers.text import read_text
from jbeam.readers.timing import Step
from jbeam.readers.variables import Variable, Variables
from jbeam.readers.wav import full_scale, is_wav, read_wav


def read_channels(record: Any, name: str, layout: Layout) -> list[Channel]:
    """`record` is a file, a list of files side by side, an array, a dictionary or a data frame."""
    if files := files_of(record):
        return [channel for file in files for channel in _from_file(*file, layout)]
    if is_response_data(record):
        response = record.frdata if hasattr(record, "frdata") else record.fresp
        record = {"frequency (rad/s)": record.omega, "response": response} | (
            {"dt": record.dt} if record.dt and record.dt is not True else {}
        )
    if is_frame := hasattr(record, "columns"):
        record = record.reset_index() if signals.is_time_title(str(record.index.name)) else record
        record = {title: column.to_numpy() for title, column in record.items()}
    variables = Variables(Path(name), is_table=is_frame)
    for title, item in (record if isinstance(record, Mapping) else {"column": record}).items():
        try:
            values = np.asarray(item)
        except ValueError:  # Rows of several lengths.
            continue
        if values.dtype.kind in "mM":
            title, values = "time (s)", (values - values[0]) / np.timedelta64(1, "s")
        if values.dtype.kind in "biufc":
            title = f"column {title + 1}" if isinstance(title, int) else str(title)
            variables.arrays[title] = Variable(values.shape, partial(np.asarray, values))
    return array_channels(variables, layout)


def is_response_data(record: object) -> bool:
    """Whether this is python-control's frequency response data."""
    return not hasattr(record, "columns") and hasattr(record, "omega") and hasattr(record, "dt")


def files_of(record: Any) -> list[tuple[Path, str | None]]:
    """The files that `record` names, each with the sheet that follows a #."""
    items = record if isinstance(record, list | tuple) else [record]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return []
    names = [os.path.expanduser(item) for item in items]  # noqa: PTH111 (this one never raises)
    sheets = [re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", name) for name in names]
    return [
        (Path(found[1]), found[2]) if found else (Path(name), None)
        for name, found in zip(names, sheets, strict=True)
    ]


def _from_file(path: Path, sheet: str | None, layout: Layout) -> list[Channel]:
    if is_wav(path):
        samples, seconds = read_wav(path)
        count, header = samples.shape[1], (Step(seconds, 0, "the file's header"),)
        names = ["left", "right"] if count == 2 else [f"channel {i + 1}" for i in range(count)]
        return [
            channel_of(path, name, partial(full_scale, column), steps=header, is_named=False)
            for name, column in zip(names, samples.T, strict=True)
        ]
    if uff.is_uff(path):
        return [_from_function(path, function) for function in uff.read_uff(path)]
    if workbook.is_workbook(path):
        text = workbook.sheet_text(path, sheet)
    elif (variables := container_variables(path) or list_variables(path)) is not None:
        return array_channels(variables, layout)
    else:
        text = read_text(path, limits.MAX_TEXT_BYTES)
    return timed(path, table_channels(path, text, layout.header_row), layout)


def _from_function(path: Path, function: uff.Function) -> Channel:
    kind = "frequency" if np.iscomplexobj(function.values) else "time"
    unit = function.axis_unit or ("s" if kind == "time" else "Hz")
    axis = channel_of(path, kind, lambda: function.axis, unit=parse_title(f"({unit})").unit)
    fields = {"unit": function.unit, "axis": axis, "points": function.points}
    return channel_of(path, function.name, lambda: function.values, **fields)
