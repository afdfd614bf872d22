"""The channels of named arrays, which may hold periods and realisations."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from jbeam.errors import InputError
from jbeam.readers import signals
from jbeam.readers.channels import Channel, channel_of, check_rows, timed
from jbeam.readers.layout import Layout
from jbeam.readers.variables import (
    Description,
    Variables,
    check_size,
)

_MOST_COLUMNS = 1000  # of a variable that holds signals


def array_channels(
    variables: Variables, layout: Layout, counts_times: bool = False
) -> list[Channel]:
    """The channels of all variables. Those of times are left out, unless `counts_times`."""
    path, steps = variables.path, []
    channels: list[Channel] = []
    sizes = {name: math.prod(variable.shape) for name, variable in variables.arrays.items()}
    # A matrix comes first, so that numbers count its columns.
    for name in sorted(sizes, key=lambda n: sizes[n] == max(variables.arrays[n].shape, default=1)):
        if sizes[name] > 1:
            channels += _columns_of(variables, name, layout.axes)
        elif sizes[name]:
            steps.append(signals._variable_step(variables, name, 1, None))
    for name, variable in variables.elements.items():
        if math.prod(variable.shape) > 1:
            channels += _columns_of(variables, name, layout.axes)
    if not channels:
        raise InputError(f"{path}: there is no vector of samples. {variables.contents()}")
    channels = [channel._replace(steps=tuple(filter(None, steps))) for channel in channels]
    channels = timed(path, channels, layout)
    by_variable = {channel.group: channel for channel in channels}
    for index, channel in enumerate(channels):
        stated = variables.described.get(channel.group, Description()).axis
        channels[index] = channel._replace(axis=by_variable.get(stated, channel.axis))
    return [channel for channel in channels if counts_times or not channel.is_time] or channels


def _columns_of(variables: Variables, name: str, axes: tuple[str, ...] | None) -> Iterator[Channel]:
    """A variable's channels. Without `axes` they lie along all of its axes but the longest."""
    path, (shape, load, _) = variables.path, (variables.arrays | variables.elements)[name]
    order, lengths = _arranged(f"{path}: {name}", shape, axes)
    records, across = lengths["realisations"], lengths["channels"]
    rows = math.prod(shape) // across

    @cache
    def matrix() -> np.ndarray:
        check_rows(path, rows)
        check_size(f"{path}: {name}", shape)
        if not axes and sum(length > 1 for length in shape) > 3:
            raise InputError(
                f"{path}: {name} has the shape {shape}. Say what its axes are, as in --axes "
                "samples,channels,realisations,periods."
            )
        values = load()
        values = values.toarray() if hasattr(values, "toarray") else values
        return np.reshape(values, shape).transpose(order).reshape(rows, across)

    label, unit, _, clock = variables.described.get(name, Description())
    inputs = shape[order[-1]] if len(shape) == 3 and not axes else 1
    is_time = signals._is_time(label or name.rpartition(".")[2]) or unit in ("s", "ms")
    fields: dict[str, object] = {"group": name, "is_named": across == 1, "records": records}
    fields |= {"is_time": is_time and across == 1}
    # The name of a matrix, which may be its file's, is no unit of all of its columns.
    fields |= {"unit": unit} if unit or across > 1 else {}
    if lengths["samples"] < rows:
        fields["period"] = lengths["samples"]
    if clock:
        fields["axis"] = channel_of(path, "time (s)", lambda: clock[0] + clock[1] * np.arange(rows))
    for index in range(across if across <= _MOST_COLUMNS else 0):
        title = (label or name) + f" {index + 1}" * (across > 1)
        points = f"{name} {index // inputs}", str(index % inputs)
        own = partial(lambda n: matrix()[:, n], index)
        yield channel_of(path, title, own, points=points, **fields)


def _arranged(
    where: str, shape: tuple[int, ...], axes: tuple[str, ...] | None
) -> tuple[list[int], dict[str, int]]:
    """The order of axes that lays the samples end to end, and the length of each axis."""
    if not axes or max(shape) == math.prod(shape):
        along = shape.index(max(shape))
        order = [along, *(axis for axis in range(len(shape)) if axis != along)]
        across = math.prod(shape) // max(shape)
        return order, {"samples": max(shape), "realisations": 1, "channels": across}
    # MATLAB drops a last axis of length 1.
    if len(shape) > len(axes) or axes.index("samples") >= len(shape):
        raise InputError(
            f"{where} has the shape {shape}, but --axes names {len(axes)} axes. Name each one."
        )
    lengths = {"realisations": 1, "channels": 1} | dict(zip(axes, shape, strict=False))
    slowest_first = ("realisations", "periods", "samples", "channels")
    return [axes.index(axis) for axis in slowest_first if axis in axes[: len(shape)]], lengths
