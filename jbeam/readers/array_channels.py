"""The channels of named arrays, which may hold periods and realisations."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from jbeam.errors import InputError
from jbeam.readers import signals
from jbeam.readers.channels import Channel, channel_of, check_rows, timed
from jbeam.readers.layout import Layout
from jbeam.readers.spelling import parse_title
from jbeam.readers.timing import Step
from jbeam.readers.variables import Description, Variables, check_size

_MOST_COLUMNS = 1000  # of a variable that holds signals


def array_channels(variables: Variables, layout: Layout) -> list[Channel]:
    """The channels of all variables. Those of times are left out, unless they are a table's."""
    path = variables.path
    channels: list[Channel] = []
    steps: dict[str, Step] = {}
    sizes = {name: math.prod(variable.shape) for name, variable in variables.arrays.items()}
    # A matrix comes first, so that numbers count its columns.
    for name in sorted(sizes, key=lambda n: sizes[n] == max(variables.arrays[n].shape, default=1)):
        if sizes[name] > 1:
            channels += _columns_of(variables, name, layout.axes)
        elif sizes[name] and (step := signals.variable_step(variables, name, 1, None)):
            steps[name] = step
    for name, variable in variables.elements.items():
        if math.prod(variable.shape) > 1:
            channels += _columns_of(variables, name, layout.axes)
    if not channels:
        raise InputError(f"{path}: there is no vector of samples. {variables.contents()}")
    channels = timed(path, channels, layout)
    by_variable = {channel.group: channel for channel in channels}
    times = {channel.group: channel for channel in channels if channel.is_time}
    for index, channel in enumerate(channels):
        described = variables.described.get(channel.group, Description())
        near = _timing_of(channel.group, [*times, *steps])
        axis = by_variable.get(described.axis, channel.axis)
        is_stated = described.axis in by_variable or described.clock or layout.time is not None
        if not is_stated and axis and axis.group not in near:
            axis = next((times[name] for name in near if name in times), None)
        own_steps = tuple(steps[name] for name in near if name in steps)
        channels[index] = channel._replace(axis=axis, steps=own_steps)
    shown = [channel for channel in channels if variables.is_table or not channel.is_time]
    return shown or channels


def _timing_of(name: str, timing: list[str]) -> list[str]:
    """The times and rates in the nearest group around a signal that has any, or else all.

    Each group or struct of a file may have been sampled at a rate of its own.
    """
    while name:
        if inside := [other for other in timing if other.rpartition(".")[0] == name]:
            return inside
        name = name.rpartition(".")[0]
    return timing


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

    label, unit, _, clock, epoch = variables.described.get(name, Description())
    own_name = label or name.rpartition(".")[2]
    inputs = shape[order[-1]] if len(shape) == 3 and not axes else 1
    is_time = signals.is_time_title(own_name) or unit in ("s", "ms")
    fields: dict[str, object] = {"group": name, "is_named": across == 1, "records": records}
    fields |= {"is_time": is_time and across == 1, "epoch": epoch}
    # The name of a matrix, which may be its file's, is no unit of all of its columns.
    if unit or across > 1:
        fields["unit"] = unit
    elif name in variables.elements:  # Nor is the number of an element, as in run(1).drive.
        fields["unit"] = parse_title(own_name).unit
    if lengths["samples"] < rows:
        fields["period"] = lengths["samples"]
    if clock:
        start, step = clock
        fields["axis"] = channel_of(
            path, "time (s)", lambda: start + step * np.arange(rows), epoch=epoch
        )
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
