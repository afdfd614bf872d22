"""The channels of a measurement, from any file or from arrays."""

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbeam import limits
from jbeam.readers import uff, wav, workbook
from jbeam.readers.array_channels import array_channels
from jbeam.readers.arrays import list_variables
from jbeam.readers.channels import Channel, channel_of, timed
from jbeam.readers.containers import container_variables
from jbeam.readers.layout import Layout
from jbeam.readers.spelling import usual_unit
from jbeam.readers.table_channels import table_channels
from jbeam.readers.text import read_text
from jbeam.readers.timing import is_time_title
from jbeam.readers.variables import Variables


def read_channels(record: Any, name: str, layout: Layout) -> list[Channel]:
    """Every channel of a record.

    Args:
        record: A file, a list of files side by side, an array, a dictionary, a data frame, or
            python-control's frequency response data.
        name: What messages call a record that is no file.
        layout: What the user says of the record.
    """
    if files := files_of(record):
        return [channel for path, sheet in files for channel in _from_file(path, sheet, layout)]
    is_frame = hasattr(record, "columns")
    if is_response_data(record):
        arrays = _response_arrays(record)
    elif is_frame:
        frame = record.reset_index() if is_time_title(str(record.index.name)) else record
        arrays = {title: column.to_numpy() for title, column in frame.items()}
    else:
        arrays = record if isinstance(record, Mapping) else {"column": record}
    return array_channels(_as_variables(arrays, name, is_frame), layout)


def _response_arrays(data: Any) -> Mapping[str, ArrayLike]:
    """The arrays of python-control's frequency response data, each under a telling title."""
    response = data.frdata if hasattr(data, "frdata") else data.fresp
    arrays = {"frequency (rad/s)": data.omega, "response": response}
    # python-control marks a discrete system of unknown sample time with True.
    if data.dt and data.dt is not True:
        arrays["dt"] = data.dt
    return arrays


def _as_variables(arrays: Mapping[Any, ArrayLike], name: str, is_table: bool) -> Variables:
    """The arrays, as if a file held them."""
    variables = Variables(Path(name), is_table=is_table)
    for key, item in arrays.items():
        try:
            values = np.asarray(item)
        except ValueError:  # Its rows have several lengths.
            continue
        variables.add(f"column {key + 1}" if isinstance(key, int) else str(key), values)
    return variables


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
    if wav.is_wav(path):
        samples, step = wav.read_wav(path)
        names = wav.channel_names(samples.shape[1])
        return [
            channel_of(path, name, partial(wav.full_scale, column), steps=(step,), is_named=False)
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
    axis = channel_of(path, kind, lambda: function.axis, unit=usual_unit(unit))
    return channel_of(
        path,
        function.name,
        lambda: function.values,
        unit=function.unit,
        axis=axis,
        points=function.points,
    )
