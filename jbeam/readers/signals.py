"""Read one recorded signal from a CSV, WAV, MAT or NumPy file."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbeam.errors import InputError
from jbeam.readers.arrays import list_variables
from jbeam.readers.columns import Column
from jbeam.readers.spelling import noted_units, parse_title
from jbeam.readers.tables import read_table
from jbeam.readers.timing import (
    RATE_NAME,
    STEP_NAME,
    TIME_TITLE,
    Step,
    even_step,
    named_step,
    noted_step,
)
from jbeam.readers.units import conversion, one_unit
from jbeam.readers.variables import Variable, Variables, check_size, choose, listing, warn
from jbeam.readers.wav import full_scale, is_wav, read_wav

_SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "µs": 1e-6}
_SECONDS_A_DAY = 86_400
# Excel and MATLAB count the present date in days, within these ranges.
_DATES = ((30_000, 70_000), (720_000, 770_000))
_LONGEST_STEP_IN_DAYS = 1 / _SECONDS_A_DAY
_COUNTER_TITLE = re.compile(r"(sample|index|row)( (number|no|index))?|[nki#]|no")
_NOTED_UNIT = re.compile(r"(?i)\W*(?:y|vertical|signal)?.?units?(?:.label)?\W+([^,;\t]+)\W*")
_AXIS_TITLE = re.compile(r"|x (value|axis)")  # as pandas, LabVIEW and oscilloscopes call times
_FACTOR = "(?:scale|scaling|sensitivity|calibration)(?:.?factor)?"
_CALIBRATION = re.compile(rf"(?i)(.*_)?(units?|{_FACTOR})")
_NOTED_FACTOR = re.compile(rf"(?i)\W*{_FACTOR}\W+(?!1([.,]0*)?\W*$)\d.*")


class Recording(NamedTuple):
    """The values (samples,) as stored, the seconds between them, and their unit, where known."""

    values: np.ndarray
    sample_time: float | None
    unit: str = ""


_Parts = tuple[np.ndarray, list[Step], str]


def read_signal(
    path: Path, column: str | int | None = None, sample_time: float | None = None
) -> Recording:
    """Read the signal that `column` names, or numbers from 1 among the file's signals."""
    if is_wav(path):
        values, steps, unit = _from_wav(path, column)
    elif (variables := list_variables(path)) is not None:
        values, steps, unit = _from_variables(variables, column, sample_time)
    else:
        values, steps, unit = _from_table(path, column, sample_time)
    if not values.size:
        raise InputError(f"{path}: the recording has no samples. Check that the export finished.")
    stated = steps if sample_time is None else [Step(sample_time, 0, "`sample_time`"), *steps]
    stated.sort(key=lambda step: step.uncertainty)
    for step in stated[1:]:
        if not step.allows(stated[0].seconds):
            raise InputError(
                f"{path}: {step.source} gives a sample time of {step.seconds:.8g} s, but "
                f"{stated[0].source} gives {stated[0].seconds:.8g} s. Correct or remove one."
            )
    return Recording(values, stated[0].seconds if stated else None, unit)


def _choose(path: Path, names: list[str], column: str | int | None) -> int:
    """The index of the signal that is asked for."""
    if not names:
        raise InputError(f"{path}: there is no signal. Save the recorded values with the times.")
    if column is None and len(names) > 1:
        choices = listing([f"{number} ({name})" for number, name in enumerate(names, 1)])
        raise InputError(
            f"{path}: there are several signals. "
            f"Set `column` to the number or name of one: {choices}."
        )
    return 0 if column is None else choose(column, names, f"{path}: `column` = {column!r}")


def _from_wav(path: Path, column: str | int | None) -> _Parts:
    samples, seconds = read_wav(path)
    count = samples.shape[1]
    names = ["left", "right"] if count == 2 else [f"channel {i + 1}" for i in range(count)]
    index = _choose(path, names, column)
    channel = Variable((len(samples), 1), lambda: full_scale(samples[:, [index]]))
    values = Variables(path, {names[index]: channel}).read(None)
    return values.ravel(), [Step(seconds, 0, "the file's header")], ""


def _from_table(path: Path, column: str | int | None, sample_time: float | None) -> _Parts:
    columns = read_table(path)
    first = columns[0]
    is_unnamed = first.name in (None, "0") and len(columns) > 1 and not first.is_text()
    if is_unnamed and len(first.cells) > 2 and first.counts_rows():
        times, columns = [], columns[1:]
    elif is_unnamed and only_rises(first.numbers()):
        times, columns = [first], columns[1:]
    else:
        times = [c for c in columns if is_time_title(c.label)]
        columns = [
            c for c in columns if not (is_time_title(c.label) or _is_counter(c) or c.is_text())
        ]
        if not times and len(columns) > 1 and is_time_axis(columns[0]):
            # It keeps its number among the signals, because its name does not say what it is.
            times, columns = columns[:1], columns[column is None :]
    signal = columns[_choose(path, [c.label for c in columns], column)].with_unit_split_off()
    values = signal.numbers()
    unit = one_unit(signal.stated_units() or _signal_units(first.notes), f"{path}: {signal.label}")
    numeric = [time.with_unit_split_off() for time in times if not time.is_text()]
    for note in filter(_NOTED_FACTOR.fullmatch, first.notes):
        warn(f"{path}: the note {note[:60]!r} is not applied. If it should be, scale the values.")
    noted = noted_step(first.notes)
    if noted and not numeric:
        return values, [noted], unit
    if times and not numeric and sample_time is None:
        raise InputError(
            f"{times[0].place(0)}: clock times are not read. Give seconds, or set `sample_time`."
        )
    known = sample_time or (noted and noted.seconds) or None
    steps = [
        time_step(time.label, time.stated_units(), time.numbers(), time.place, known)
        for time in numeric
        if len(values) > 1
    ]
    if noted and steps and not (noted.allows(steps[0].seconds) or steps[0].allows(noted.seconds)):
        warn(
            f"{path}: {noted.source} gives a sample time of {noted.seconds:.8g} s, but "
            f"{steps[0].source} gives {steps[0].seconds:.8g} s. The second is taken."
        )
    return values, steps, unit


def _signal_units(notes: tuple[str, ...]) -> list[str]:
    """The units that notes give without naming a column. That of the times is left out."""
    marks = [found[1] for found in map(_NOTED_UNIT.fullmatch, notes) if found]
    marks = marks or [unit for words, unit in noted_units(notes) if not words]
    return [mark for mark in marks if mark not in _SECONDS_PER_UNIT]


def is_time_axis(column: Column) -> bool:
    """Whether a column rises, and has the title of an axis or a unit of time."""
    is_titled_so = column.name is not None and _AXIS_TITLE.fullmatch(parse_title(column.name).words)
    is_in_seconds = column.stated_units() & _SECONDS_PER_UNIT.keys()
    return bool(is_titled_so or is_in_seconds) and only_rises(column.numbers())


def only_rises(values: np.ndarray) -> bool:
    """Whether values grow and never fall, as times do even if they are rounded."""
    return bool(len(values) > 2 and values[-1] > values[0] and (np.diff(values) >= 0).all())


def is_time_title(name: str) -> bool:
    """Whether a name says that its values are times."""
    words, unit = parse_title(name)
    return bool(TIME_TITLE.fullmatch(words)) or (not words and unit in _SECONDS_PER_UNIT)


def _is_counter(column: Column) -> bool:
    is_named_so = _COUNTER_TITLE.fullmatch(parse_title(column.label).words)
    return column.is_row_index() or bool(is_named_so and column.counts_rows())


def time_step(
    name: str,
    units: set[str],
    times: np.ndarray,
    place: Callable[[int], str],
    sample_time: float | None,
) -> Step:
    """The step of even times. `sample_time` settles their unit, if they have none."""
    unit = one_unit(units, place(0))
    factor, step = conversion(unit or "s", "s", place(0)), even_step(times, name, place)
    is_date = any(low < times[0] < high for low, high in _DATES)
    if not unit and is_date and step.seconds < _LONGEST_STEP_IN_DAYS:
        in_days = step.scaled(_SECONDS_A_DAY)
        if sample_time is None:
            raise InputError(
                f"{place(0)}: {times[0]:.10g} may be a date in days, which would give a sample "
                f'time of {in_days.seconds:.4g} s. Name the times "time_s" if they are seconds, '
                "or set `sample_time`."
            )
        return in_days if in_days.allows(sample_time) else step
    if unit or step.seconds < 1:
        return step.scaled(factor)
    if sample_time is None:  # no vibration is sampled once a second
        raise InputError(
            f"{place(1)}: a step of {step.seconds:g} may be in seconds or milliseconds. "
            'Name the times "time_s" or "time_ms", or set `sample_time`.'
        )
    readings = (step.scaled(factor) for factor in _SECONDS_PER_UNIT.values())
    return next((reading for reading in readings if reading.allows(sample_time)), step)


def _from_variables(
    variables: Variables, column: str | int | None, sample_time: float | None
) -> _Parts:
    path = variables.path
    signals: list[tuple[str, int]] = []  # a variable, and a channel along its shorter side
    for name, (shape, *_) in variables.arrays.items():
        is_times = len(variables.arrays) > 1 and is_time_title(name.rpartition(".")[2])
        if len(shape) <= 2 and math.prod(shape) > 1 and not is_times:
            count = min(shape) if len(shape) == 2 else 1
            check_size(f"{path}: {name}", (count, count))
            signals += [(name, channel) for channel in range(count)]
    if not signals:
        raise InputError(f"{path}: there is no vector of samples. {variables.contents()}")
    name, channel = signals[_choose(path, [name for name, _ in signals], column)]
    array = variables.read(name)
    channels = array if array.shape[0] < array.shape[1] else array.T
    steps: list[Step] = []
    for other in [*variables.arrays, *variables.others]:
        # A signal is described by plain variables, and by the fields of the structs around it.
        scope, dot, field = other.rpartition(".")
        if other == name or not name.startswith(scope + dot):
            continue
        if _CALIBRATION.fullmatch(field):
            warn(
                f"{path} has a variable {other}, which is not applied to {name}. Apply it and "
                "remove it, or put the unit in the signal's name, as in force_mN."
            )
        elif other in variables.arrays:
            steps += filter(None, [variable_step(variables, other, channels.shape[1], sample_time)])
    if channel and not steps and only_rises(channels[0]):
        with suppress(InputError):  # An uneven ramp is a signal, and whole steps may count samples.
            step = even_step(channels[0], f"the first column of {name}", str)
            steps += [step] * (step.seconds < 1)
    unit = parse_title(name.rpartition(".")[2]).unit
    return np.ascontiguousarray(channels[channel]), steps, unit


def variable_step(
    variables: Variables, name: str, samples: int, sample_time: float | None
) -> Step | None:
    """The sample time that a variable gives, if it is a step, a rate or the samples' times."""
    where, title = f"{variables.path}: {name}", name.rpartition(".")[2]
    words, unit = parse_title(title)
    size = math.prod(variables.arrays[name].shape)
    if size > 1 and is_time_title(title):
        if size != samples:
            raise InputError(f"{where} has {size} times for {samples} samples. Save one for each.")
        times = variables.read(name).ravel()
        return time_step(
            name, {unit} - {""}, times, lambda row: f"{where}, sample {row + 1}", sample_time
        )
    if size != 1 or not (STEP_NAME.fullmatch(words) or RATE_NAME.fullmatch(words)):
        return None
    return named_step(title, variables.read(name).item(), where)
