"""The channels of named arrays, which may hold periods and realisations."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from jbeam.errors import InputError
from jbeam.readers.channels import Channel, channel_of, check_rows, timed
from jbeam.readers.layout import Layout
from jbeam.readers.spelling import parse_title
from jbeam.readers.timing import Step, is_time_title, variable_step
from jbeam.readers.variables import Description, Variables, check_size, own_name

# A variable with more columns than this holds no signals, and is passed over.
_MOST_COLUMNS = 1000


def array_channels(variables: Variables, layout: Layout) -> list[Channel]:
    """The channels of all variables. Those of times are left out, unless they are a table's."""
    channels: list[Channel] = []
    steps: dict[str, Step] = {}
    # Matrices come before vectors, so that a user's numbers count a matrix's columns.
    for name in sorted(variables.arrays, key=lambda name: _is_vector(variables.arrays[name].shape)):
        size = math.prod(variables.arrays[name].shape)
        if size > 1:
            channels += _columns_of(variables, name, layout.axes)
        elif size == 1 and (step := variable_step(variables, name, samples=1, sample_time=None)):
            steps[name] = step
    for name, variable in variables.elements.items():
        if math.prod(variable.shape) > 1:
            channels += _columns_of(variables, name, layout.axes)
    if not channels:
        raise InputError(f"{variables.path}: there is no vector of samples. {variables.contents()}")
    channels = timed(variables.path, channels, layout)
    channels = _with_own_timing(channels, steps, variables, layout)
    shown = [channel for channel in channels if variables.is_table or not channel.is_time]
    return shown or channels


def _is_vector(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) == max(shape, default=1)


def _with_own_timing(
    channels: list[Channel], steps: dict[str, Step], variables: Variables, layout: Layout
) -> list[Channel]:
    """Each channel with the times that are stated for it, or else with the nearest in the file."""
    by_variable = {channel.group: channel for channel in channels}
    times = {channel.group: channel for channel in channels if channel.is_time}
    linked = []
    for channel in channels:
        described = variables.described.get(channel.group, Description())
        near = _timing_of(channel.group, [*times, *steps])
        axis = by_variable.get(described.axis, channel.axis)
        is_stated = described.axis in by_variable or described.clock or layout.time is not None
        if not is_stated and axis and axis.group not in near:
            axis = next((times[name] for name in near if name in times), None)
        own_steps = tuple(steps[name] for name in near if name in steps)
        linked.append(channel._replace(axis=axis, steps=own_steps))
    return linked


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
    path = variables.path
    shape, load, _ = (variables.arrays | variables.elements)[name]
    order, lengths = _arranged(f"{path}: {name}", shape, axes)
    across = lengths["channels"]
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

    def column(index: int) -> np.ndarray:
        return matrix()[:, index]

    label, unit, _, clock, epoch = variables.described.get(name, Description())
    own_title = label or own_name(name)
    is_time = is_time_title(own_title) or unit in ("s", "ms")
    fields: dict[str, object] = {
        "group": name,
        "is_named": across == 1,
        "is_time": is_time and across == 1,
        "records": lengths["realisations"],
        "epoch": epoch,
    }
    # The name of a matrix, which may be its file's, is no unit of all of its columns.
    if unit or across > 1:
        fields["unit"] = unit
    elif name in variables.elements:  # Nor is the number of an element, as in run(1).drive.
        fields["unit"] = parse_title(own_title).unit
    if lengths["samples"] < rows:
        fields["period"] = lengths["samples"]
    if clock:
        start, step = clock
        fields["axis"] = channel_of(
            path, "time (s)", lambda: start + step * np.arange(rows), epoch=epoch
        )
    if across > _MOST_COLUMNS:
        return
    # An array of three axes may be a frequency response, whose inputs run fastest.
    inputs = shape[order[-1]] if len(shape) == 3 and not axes else 1
    for index in range(across):
        title = f"{label or name} {index + 1}" if across > 1 else label or name
        points = f"{name} {index // inputs}", str(index % inputs)
        yield channel_of(path, title, partial(column, index), points=points, **fields)


def _arranged(
    where: str, shape: tuple[int, ...], axes: tuple[str, ...] | None
) -> tuple[list[int], dict[str, int]]:
    """The order of axes that lays the samples end to end, and the length of each axis."""
    if not axes or _is_vector(shape):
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
