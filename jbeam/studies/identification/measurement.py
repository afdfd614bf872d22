"""A user's measurement, read and checked: a time record or a frequency response."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, listing
from jbeam.readers.channels import Channel, Choice, select, settled
from jbeam.readers.layout import Layout
from jbeam.readers.records import files_of, is_response_data, read_channels
from jbeam.readers.responses import read_responses
from jbeam.readers.sampling import missing_time_remedy, sampled
from jbeam.readers.spelling import parse_title
from jbeam.readers.timing import Step
from jbeam.readers.units import conversion

# A fit needs a time record of at least this many samples.
FEWEST_ROWS = 100
# It needs at least this many frequency lines.
FEWEST_LINES = 16
# These records are built in, as CSV files beside this module.
_EXAMPLES = ("simulated-rig", "simulated-rig-idle")
# Analysers sample at this multiple of their highest line, and so by default does its model.
_RATE_A_TOP_LINE = 2.56
# A signal's peak must lie between these, so that squares and their ratios stay finite.
_SMALLEST = 1e-100
_LARGEST = 1e100
# The inputs cannot be told apart if their correlation matrix has a smaller eigenvalue than this.
_DEPENDENT = 1e-6
# Instruments write about 9.9E+37 in place of a reading that is out of their range.
_OVERRANGE = (9.8e37, 1e38)
# A lone value is a spike if it lies this many times as far out as all but the largest hundredth.
_SPIKE = 10.0
# The sample times of records that are fitted together may differ by this share.
_SAME_RATE = 1e-4


class Measurement(NamedTuple):
    """A time record, or a frequency response.

    A time record has its inputs in `u` and its outputs in `y`, each as (samples, channels). A
    response has `frequency` in hertz, `y` as (lines, outputs, inputs), and an empty `u`.
    """

    source: str
    sample_time: float
    inputs: dict[str, str]
    """The unit of each input, by its name. The outputs are given in the same way."""
    outputs: dict[str, str]
    u: np.ndarray
    y: np.ndarray
    frequency: np.ndarray | None = None
    doubt: str = ""
    """A warning about the way in which it was read, or no text."""
    joints: np.ndarray = np.zeros(0, int)
    """The first row of each separate record after the first."""
    spikes: tuple[str, ...] = ()
    """Where a lone value stands far from all others, and what it is."""
    is_continuous: bool | None = None
    """Whether a response lacks a controller's hold, if that is known."""


def located(record: Any) -> Any:
    """Replace a built-in record's name by its file. A user's own file of that name comes first."""
    if isinstance(record, list | tuple) and len(record) == 1 and files_of(record):
        record = record[0]
    if isinstance(record, str) and record in _EXAMPLES and not os.path.isfile(record):  # noqa: PTH113
        return Path(__file__).with_name(f"{record}.csv")
    return record


def describe(record: Any, name: str) -> str:
    """Name a record for messages: by its files, or else by `name`."""
    items = record if isinstance(record, list | tuple) else [record]
    return listing(list(map(os.fspath, items))) if files_of(record) else name


def read_record(
    record: Any, inputs: Choice, outputs: Choice | None, sample_time: float | None, layout: Layout
) -> Measurement:
    """Read one time record, or several of one rig, laid end to end in the units of the first."""
    parts = _parts(record, inputs, outputs, layout)
    if outputs is None:
        source, channels = parts[0]
        names = listing([channel.name for channel in channels])
        raise InputError(f"{source}: name the sensor's column with --output. There are: {names}.")
    records = [_one_record(*part, inputs, outputs, sample_time) for part in parts]
    data = _joined(records, describe(record, "record"))
    source = data.source
    _check_length(source, np.hstack([data.u, data.y]))
    for name, column in zip([*data.inputs, *data.outputs], [*data.u.T, *data.y.T], strict=True):
        _check_size(f"{source}: {name}", column)
    if len(data.inputs) > 1 and np.linalg.eigvalsh(np.corrcoef(data.u.T))[0] < _DEPENDENT:
        raise InputError(
            f"{source}: the inputs move together, so their effects cannot be told apart. Drive "
            "each with its own signal, as from `jbeam excitation --inputs 2`, or name only one. "
            "If they are periods of one signal, say so, as in --axes samples,periods."
        )
    return data


def _parts(
    record: Any, inputs: Choice, outputs: Choice | None, layout: Layout
) -> list[tuple[str, list[Channel]]]:
    """Read the name and the channels of each separate record.

    Files that do not each hold all the chosen columns are one record, and stand side by side.
    """
    is_several = isinstance(record, list | tuple) and len(record) > 1
    is_in_memory = is_several and all(map(_is_table, record))
    if not (is_in_memory or (is_several and files_of(record))):
        source = describe(record, "record")
        return [(source, read_channels(located(record), source, layout))]
    names = [describe(one, f"record {number}") for number, one in enumerate(record, 1)]
    parts = [
        (name, read_channels(one, name, layout)) for name, one in zip(names, record, strict=True)
    ]
    choices = inputs, inputs if outputs is None else outputs
    if is_in_memory or all(_is_whole(own, parts[0][1], choices) for _, own in parts):
        return parts
    return [(describe(record, "record"), [channel for _, own in parts for channel in own])]


def _is_table(item: object) -> bool:
    """Tell whether something holds several signals."""
    is_matrix = isinstance(item, np.ndarray) and item.size > max(item.shape, default=1)
    return is_matrix or isinstance(item, Mapping) or hasattr(item, "columns")


def _is_whole(own: list[Channel], first: list[Channel], choices: tuple[Choice, ...]) -> bool:
    """Tell whether a file has all the chosen columns by itself, and they are those of the first."""

    def titles(channels: list[Channel]) -> list[str]:
        chosen = (
            one for choice in settled(channels, *choices) for one in select(channels, choice, "")
        )
        # A unit, and the name of the struct or the group, may differ from file to file.
        return [
            parse_title(one.name.rpartition(".")[2]).words if one.is_named else "" for one in chosen
        ]

    try:
        return titles(own) == titles(first)
    except InputError:
        return False


def _one_record(
    source: str, channels: list[Channel], inputs: Choice, outputs: Choice, step: float | None
) -> Measurement:
    inputs, outputs = settled(channels, inputs, outputs)
    driven = select(channels, inputs, f"{source}: --input")
    chosen = [*driven, *select(channels, outputs, f"{source}: --output")]
    for index, channel in enumerate(chosen):
        if any(channel is other for other in chosen[:index]):
            raise InputError(f"{source}: {channel.name} is chosen twice. Name each column once.")
    values, step, doubt = sampled(chosen, channels, step, source)
    if step is None:
        raise InputError(
            f"{source}: the sample time is missing. {missing_time_remedy(channels)} If it is "
            "unknown, 1 gives frequencies in cycles a sample."
        )
    rows = len(values) // chosen[0].records
    _check_length(source, values[:rows])
    u, y = np.split(values, [len(driven)], axis=1)
    joints = np.arange(rows, len(values), rows)
    spikes = tuple(spike for channel in chosen for spike in _spikes(channel))
    units = _units(driven), _units(chosen[len(driven) :])
    return Measurement(source, step, *units, u, y, doubt=doubt, joints=joints, spikes=spikes)


def _joined(records: list[Measurement], source: str) -> Measurement:
    """Lay records end to end. Their columns are converted in place to the units of the first."""
    first = records[0]
    starts = []
    rows = 0
    for one in records:
        if (len(one.inputs), len(one.outputs)) != (len(first.inputs), len(first.outputs)):
            raise InputError(
                f"{one.source} has other channels than {first.source}. Choose by name."
            )
        if not Step(first.sample_time, _SAME_RATE * first.sample_time, "").allows(one.sample_time):
            raise InputError(
                f"{one.source} has a sample time of {one.sample_time:.8g} s, but {first.source} "
                f"has {first.sample_time:.8g} s. Records of one fit need the same."
            )
        units = [*one.inputs.items(), *one.outputs.items()]
        wanted_units = [*first.inputs.values(), *first.outputs.values()]
        columns = [*one.u.T, *one.y.T]
        for (name, unit), wanted, column in zip(units, wanted_units, columns, strict=True):
            if unit and wanted:
                column *= conversion(unit, wanted, f"{one.source}: {name}")
        starts += [rows, *(rows + one.joints)]
        rows += len(one.u)
    if len(starts) > limits.MAX_RECORDS:
        raise InputError(
            f"{source}: there are {len(starts):,} records, past the limit of "
            f"{limits.MAX_RECORDS}. Take fewer and longer ones."
        )
    return first._replace(
        source=source,
        u=np.vstack([one.u for one in records]),
        y=np.vstack([one.y for one in records]),
        doubt=" ".join(one.doubt for one in records if one.doubt),
        joints=np.array(starts[1:], int),
        spikes=tuple(spike for one in records for spike in one.spikes),
    )


def _spikes(channel: Channel) -> Iterator[str]:
    """Name a channel's largest value if it stands alone, and refuse a mark of overrange."""
    values = channel.load()
    sizes = np.abs(values - np.median(values))
    row = int(sizes.argmax())
    if _OVERRANGE[0] < abs(values[row]) < _OVERRANGE[1]:
        raise InputError(
            f"{channel.place(row)}: {values[row]:.3G} is an instrument's mark for a reading out "
            "of its range. Record again with a wider range, or cut the record there."
        )
    beside = sizes[[other for other in (row - 1, row + 1) if 0 <= other < len(sizes)]]
    if sizes[row] > _SPIKE * max(np.quantile(sizes, 0.99), beside.max()) > 0:
        yield f"{channel.place(row)} holds {values[row]:.6g}"


def read_response(
    record: Any,
    outputs: Choice | None,
    sample_time: float | None,
    frequency_step: float | None,
    layout: Layout,
) -> Measurement:
    """Read a frequency response, and keep its lines between 0 Hz and the Nyquist frequency."""
    source = describe(record, "record")
    channels = read_channels(located(record), source, layout)
    frequency, values, sensors, input_units = read_responses(
        channels, outputs, frequency_step, source
    )
    names = [name for name, _ in sensors]
    stated = [step.seconds for step in channels[0].steps]
    if not frequency[-1] > 0:
        raise InputError(f"{source}: no frequency is above 0 Hz. Check its column.")
    usual_rate = float(f"{_RATE_A_TOP_LINE * frequency[-1]:.3g}")
    step = sample_time or (stated[0] if stated else 1 / usual_rate)
    kept = (frequency > 0) & (frequency * step <= 0.5)
    if kept.sum() < FEWEST_LINES:
        raise InputError(
            f"{source}: {kept.sum()} line(s) lie between 0 Hz and the Nyquist frequency of "
            f"{0.5 / step:g} Hz, and a fit needs {FEWEST_LINES}. Measure more, or shorten "
            "--sample-time."
        )
    doubt = ""
    if frequency[-1] * step > 0.501:
        doubt = (
            f"{source}: the lines above the Nyquist frequency of {0.5 / step:g} Hz are left out. "
            "Shorten --sample-time to fit them too."
        )
    values = values[kept]
    for name, response in zip(names, values.swapaxes(0, 1), strict=True):
        for column in response.T:
            _check_size(f"{source}: {name}", column)
    inputs = {f"input {number}": unit for number, unit in enumerate(input_units, 1)}
    named = dict(zip(_distinct(names), (unit for _, unit in sensors), strict=True))
    if is_response_data(record) and record.dt is not None:
        is_continuous = not record.dt
    elif stated:  # A response that states a sample time was sampled.
        is_continuous = False
    elif sample_time:
        is_continuous = None
    else:  # It cannot include a hold at a sample time that was only made up here.
        is_continuous = True
    found = Measurement(source, step, inputs, named, np.zeros(0), values, frequency[kept], doubt)
    return found._replace(is_continuous=is_continuous)


def read_idle(
    record: Any, outputs: Choice | None, like: Measurement, layout: Layout
) -> Measurement:
    """Read the outputs with the actuator off, in the units of `like` but at their own rate.

    They are read with the layout of the other record if that fits them too.
    """
    if layout != Layout():
        with suppress(InputError):
            return _idle(record, outputs, like, layout)
    return _idle(record, outputs, like, Layout())


def _idle(record: Any, outputs: Choice | None, like: Measurement, layout: Layout) -> Measurement:
    source = describe(record, "disturbance")
    channels = read_channels(located(record), source, layout)
    chosen = _idle_channels(channels, outputs, like, source)
    try:
        y, step, doubt = sampled(chosen, channels, None, source)
    except InputError:  # Its times may need the other record's sample time to be understood.
        y, step, doubt = sampled(chosen, channels, like.sample_time, source)
    # The tones of separate realisations do not join up.
    y = y[: len(y) // chosen[0].records]
    _check_length(source, y)
    spikes = tuple(spike for channel in chosen for spike in _spikes(channel))
    for channel, unit, column in zip(chosen, like.outputs.values(), y.T, strict=True):
        if channel.unit and unit:
            column *= conversion(channel.unit, unit, f"{source}: {channel.name}")
        if np.ptp(column):
            _check_size(f"{source}: {channel.name}", column)
    step = step or like.sample_time
    return Measurement(source, step, {}, like.outputs, np.zeros(0), y, None, doubt, spikes=spikes)


def _idle_channels(
    channels: list[Channel], outputs: Choice | None, like: Measurement, source: str
) -> list[Channel]:
    """Find the outputs of `like` in the idle record, which may well lack the inputs' columns."""
    signals = [channel for channel in channels if not channel.is_time]
    names = list(like.outputs)
    by_name = [[channel for channel in signals if channel.name == name] for name in names]
    if all(len(found) == 1 and found[0].is_named for found in by_name):
        return [found[0] for found in by_name]
    has_input = any(channel.is_named and channel.name in like.inputs for channel in signals)
    if len(signals) == len(names) and not has_input:
        return signals
    # One column too many, which comes first, has no name and only rises, holds the times.
    if len(signals) == len(names) + 1 and not signals[0].is_named and _rises(signals[0]):
        return signals[1:]
    wanted = outputs if outputs is not None and like.frequency is None else names
    chosen = select(channels, wanted, f"{source}: --output")
    if len(chosen) != len(names):
        raise InputError(f"{source}: it needs one column for each of {listing(names)}.")
    return chosen


def _rises(channel: Channel) -> bool:
    return bool((np.diff(channel.load().real) >= 0).all())


def _units(channels: list[Channel]) -> dict[str, str]:
    names = _distinct([channel.name for channel in channels])
    return {name: channel.unit for name, channel in zip(names, channels, strict=True)}


def _distinct(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name} #{n}" for n, name in enumerate(names, 1)]


def _check_length(source: str, values: np.ndarray) -> None:
    if len(values) < FEWEST_ROWS:
        raise InputError(
            f"{source}: {len(values)} samples are too few. Record at least {FEWEST_ROWS}, and "
            "better some thousands."
        )
    if values.size > limits.MAX_RECORD_VALUES:
        raise InputError(
            f"{source}: the chosen columns hold {values.size:,} values, past the limit of "
            f"{limits.MAX_RECORD_VALUES:,}. Choose fewer columns, or shorten the record."
        )


def _check_size(where: str, values: np.ndarray) -> None:
    if (values == values[0]).all():
        raise InputError(
            f"{where} is constant, so it tells nothing. Check the column, the cable, and that the "
            "actuator was driven."
        )
    if not _SMALLEST < np.abs(values).max() < _LARGEST:
        raise InputError(f"{where} reaches {np.abs(values).max():.3g}. Save it in another unit.")
