"""Read one recorded signal from a CSV, WAV, MAT or NumPy file."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbeam.errors import InputError, warn
from jbeam.readers import timing, wav
from jbeam.readers.arrays import list_variables
from jbeam.readers.columns import Column
from jbeam.readers.spelling import noted_units, parse_title
from jbeam.readers.tables import read_table
from jbeam.readers.timing import Step, is_time_title, only_rises
from jbeam.readers.units import one_unit
from jbeam.readers.variables import (
    Variable,
    Variables,
    check_size,
    choose,
    numbered_listing,
    own_name,
)

_COUNTER_TITLE = re.compile(r"(sample|index|row)( (number|no|index))?|[nki#]|no")
# A note such as "Vertical Units,V" gives the unit of the signal.
_NOTED_UNIT = re.compile(r"(?i)\W*(?:y|vertical|signal)?.?units?(?:.label)?\W+([^,;\t]+)\W*")
# A calibration is never applied, so a variable that holds one is warned of. So is a note that
# gives a factor other than 1.
_FACTOR = "(?:scale|scaling|sensitivity|calibration)(?:.?factor)?"
_CALIBRATION = re.compile(rf"(?i)(.*_)?(units?|{_FACTOR})")
_NOTED_FACTOR = re.compile(rf"(?i)\W*{_FACTOR}\W+(?!1([.,]0*)?\W*$)\d.*")


class Recording(NamedTuple):
    """The values (samples,) as stored, the seconds between them, and their unit, where known."""

    values: np.ndarray
    sample_time: float | None
    unit: str = ""


class _Signal(NamedTuple):
    """A signal with every sample time that its file states, which may still disagree."""

    values: np.ndarray
    steps: list[Step]
    unit: str


def read_signal(
    path: Path, column: str | int | None = None, sample_time: float | None = None
) -> Recording:
    """Read the signal that `column` names, or numbers from 1 among the file's signals."""
    if wav.is_wav(path):
        signal = _from_wav(path, column)
    elif (variables := list_variables(path)) is not None:
        signal = _from_variables(variables, column, sample_time)
    else:
        signal = _from_table(path, column, sample_time)
    if not signal.values.size:
        raise InputError(f"{path}: the recording has no samples. Check that the export finished.")
    given = [] if sample_time is None else [Step(sample_time, 0, "`sample_time`")]
    step = timing.agreed_step([*given, *signal.steps], str(path))
    return Recording(signal.values, step.seconds if step else None, signal.unit)


def _choose(path: Path, names: list[str], column: str | int | None) -> int:
    """The index of the signal that is asked for."""
    if not names:
        raise InputError(f"{path}: there is no signal. Save the recorded values with the times.")
    if column is None and len(names) > 1:
        raise InputError(
            f"{path}: there are several signals. "
            f"Set `column` to the number or name of one: {numbered_listing(names)}."
        )
    return 0 if column is None else choose(column, names, f"{path}: `column` = {column!r}")


def _from_wav(path: Path, column: str | int | None) -> _Signal:
    samples, step = wav.read_wav(path)
    names = wav.channel_names(samples.shape[1])
    index = _choose(path, names, column)
    # As a variable, the channel gets the same checks of its values as any other array.
    channel = Variable((len(samples), 1), lambda: wav.full_scale(samples[:, [index]]))
    values = Variables(path, {names[index]: channel}).read(None)
    return _Signal(values.ravel(), [step], "")


def _from_table(path: Path, column: str | int | None, sample_time: float | None) -> _Signal:
    table = read_table(path)
    times, candidates = _times_and_signals(table, is_chosen=column is not None)
    index = _choose(path, [candidate.label for candidate in candidates], column)
    signal = candidates[index].with_unit_split_off()
    values = signal.numbers()
    unit = one_unit(signal.stated_units() or _signal_units(signal.notes), f"{path}: {signal.label}")
    for note in filter(_NOTED_FACTOR.fullmatch, signal.notes):
        warn(f"{path}: the note {note[:60]!r} is not applied. If it should be, scale the values.")
    return _Signal(values, _table_steps(signal, times, sample_time), unit)


def _times_and_signals(table: list[Column], is_chosen: bool) -> tuple[list[Column], list[Column]]:
    """The columns of times, and those of signals. `is_chosen` if the user asks for a column."""
    first, others = table[0], table[1:]
    if first.name in (None, "0") and others and not first.is_text():
        if len(first.cells) > 2 and first.counts_rows():
            return [], others
        if only_rises(first.numbers()):
            return [first], others
    times = [column for column in table if is_time_title(column.label)]
    signals = [
        column
        for column in table
        if not (is_time_title(column.label) or _is_counter(column) or column.is_text())
    ]
    if not times and len(signals) > 1 and signals[0].is_time_axis():
        # It keeps its number among the signals, because its name does not say what it is.
        return signals[:1], signals if is_chosen else signals[1:]
    return times, signals


def _is_counter(column: Column) -> bool:
    is_named_so = _COUNTER_TITLE.fullmatch(parse_title(column.label).words)
    return column.is_row_index() or bool(is_named_so and column.counts_rows())


def _signal_units(notes: tuple[str, ...]) -> list[str]:
    """The units that notes give without naming a column. That of the times is left out."""
    marks = [found[1] for found in map(_NOTED_UNIT.fullmatch, notes) if found]
    marks = marks or [unit for words, unit in noted_units(notes) if not words]
    return [mark for mark in marks if mark not in timing.SECONDS_PER_UNIT]


def _table_steps(signal: Column, times: list[Column], sample_time: float | None) -> list[Step]:
    """The sample time that each column of times gives, or else that of a note above the table."""
    numeric = [time.with_unit_split_off() for time in times if not time.is_text()]
    noted = timing.noted_step(signal.notes)
    if noted and not numeric:
        return [noted]
    if times and not numeric and sample_time is None:
        raise InputError(
            f"{times[0].place(0)}: clock times are not read. Give seconds, or set `sample_time`."
        )
    if len(signal.cells) <= 1:
        return []
    known = sample_time or (noted and noted.seconds) or None
    steps = [
        timing.time_step(time.label, time.stated_units(), time.numbers(), time.place, known)
        for time in numeric
    ]
    if noted and steps and not (noted.allows(steps[0].seconds) or steps[0].allows(noted.seconds)):
        warn(f"{signal.path}: {timing.disagreement(noted, steps[0])} The second is taken.")
    return steps


def _from_variables(
    variables: Variables, column: str | int | None, sample_time: float | None
) -> _Signal:
    candidates = _signals_in(variables)
    name, channel = candidates[_choose(variables.path, [name for name, _ in candidates], column)]
    array = variables.read(name)
    channels = array if array.shape[0] < array.shape[1] else array.T
    steps = _steps_around(variables, name, channels.shape[1], sample_time)
    if channel > 0 and not steps and only_rises(channels[0]):
        # The first column holds the times, unless it is an uneven ramp or may count the samples.
        with suppress(InputError):
            step = timing.even_step(channels[0], f"the first column of {name}", place=str)
            if step.seconds < 1:
                steps.append(step)
    unit = parse_title(own_name(name)).unit
    return _Signal(np.ascontiguousarray(channels[channel]), steps, unit)


def _signals_in(variables: Variables) -> list[tuple[str, int]]:
    """Each signal as the name of its variable, and its index along that one's shorter side."""
    path = variables.path
    signals: list[tuple[str, int]] = []
    for name, variable in variables.arrays.items():
        shape = variable.shape
        is_times = len(variables.arrays) > 1 and is_time_title(own_name(name))
        if len(shape) <= 2 and math.prod(shape) > 1 and not is_times:
            count = min(shape) if len(shape) == 2 else 1
            check_size(f"{path}: {name}", (count, count))
            signals += [(name, channel) for channel in range(count)]
    if not signals:
        raise InputError(f"{path}: there is no vector of samples. {variables.contents()}")
    return signals


def _steps_around(
    variables: Variables, name: str, samples: int, sample_time: float | None
) -> list[Step]:
    """The sample times that other variables give a signal. It warns of any calibration."""
    steps = []
    for other in [*variables.arrays, *variables.others]:
        # A signal is described by plain variables, and by the fields of the structs around it.
        scope, dot, field = other.rpartition(".")
        if other == name or not name.startswith(scope + dot):
            continue
        if _CALIBRATION.fullmatch(field):
            warn(
                f"{variables.path} has a variable {other}, which is not applied to {name}. Apply "
                "it and remove it, or put the unit in the signal's name, as in force_mN."
            )
        elif other in variables.arrays and (
            step := timing.variable_step(variables, other, samples, sample_time)
        ):
            steps.append(step)
    return steps
