"""Chosen channels of a time record as one evenly sampled array."""

import shlex
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jbeam.errors import InputError
from jbeam.readers.channels import Channel
from jbeam.readers.timing import Step, agreed_step, even_step, only_rises, time_step

_OPTION = "--sample-time"
# Up to this many lost samples in a row are filled in. A longer gap is a pause.
_LONGEST_GAP = 20
# Time stamps may stray from an even clock by this many samples, while the samples do not.
_JITTER = 2.0
# The step of uneven times is uncertain by this share of itself.
_EVENED_UNCERTAINTY = 0.01
# These are the seconds in each unit that times may be counted in.
_TIME_UNITS = (1e-9, 1e-6, 1e-3, 1, 60, 3600, 86_400)
# Channels that start within this share of a sample of one another were sampled at once.
_IN_STEP = 0.05


class _Track(NamedTuple):
    """A channel's even samples, and the time of the first in seconds, if the file gives it."""

    values: np.ndarray
    start: float | None = None
    step: Step | None = None
    doubt: str = ""
    epoch: np.datetime64 | None = None
    """The date from which `start` counts."""


class Samples(NamedTuple):
    """`values` are (samples, channels). `doubt` says what was done about uneven time stamps."""

    values: np.ndarray
    sample_time: float | None
    doubt: str


def sampled(
    chosen: list[Channel], among: list[Channel], sample_time: float | None, source: str
) -> Samples:
    """The `chosen` channels over the time that they share. `among` are all of the record's."""
    steps = [step for channel in chosen for step in channel.steps]
    axis = next((channel.axis for channel in chosen if channel.axis), None)
    if axis is None and sample_time is None and not steps and _may_be_times(among[0], chosen):
        axis = among[0]
    tracks = [_track(one, one.axis or axis, sample_time, bool(steps), source) for one in chosen]
    steps += filter(None, (track.step for track in tracks))
    given = [Step(sample_time, 0, _OPTION)] if sample_time else []
    agreed = agreed_step([*given, *steps], source)
    seconds = float(agreed.seconds) if agreed else None
    values, remark = _aligned(chosen, tracks, seconds, source)
    doubts = dict.fromkeys([*(track.doubt for track in tracks), remark])
    return Samples(values, seconds, " ".join(filter(None, doubts)))


def missing_time_remedy(channels: list[Channel]) -> str:
    """The options that would give a record its sample time."""
    for channel in channels:
        with suppress(InputError):
            if only_rises(channel.load().real):
                name = shlex.quote(channel.name)
                return f"If {name} holds the times, give --time {name}. Or give {_OPTION} SECONDS."
    return f"Give {_OPTION} SECONDS, or add a column titled time."


def _track(
    channel: Channel, axis: Channel | None, sample_time: float | None, is_noted: bool, source: str
) -> _Track:
    """A channel's samples on an even clock. `is_noted` if the file also states a sample time."""
    values = channel.load()
    _check_signal(channel, values, source)
    if axis is None:
        return _Track(values)
    try:
        times = axis.load()
    except InputError as error:  # The times are no numbers, but perhaps the time of day.
        if sample_time is None and not is_noted:
            raise InputError(f"{error} Or give {_OPTION}.") from None
        return _Track(values)
    # Periods and realisations may share one vector of times, or repeat it.
    if channel.period:
        return _Track(values, None, _step(axis, times[: channel.period], sample_time))
    if len(times) != len(values):
        raise InputError(
            f"{source}: {axis.name} has {len(times):,} times for the {len(values):,} samples of "
            f"{channel.name}. Save one for each."
        )
    if len(times) <= 2:
        return _Track(values)
    doubt = ""
    uncertainty = 0.0
    if not _is_even(times, axis):
        times, values, doubt = _evened(times, values, axis)
        uncertainty = _EVENED_UNCERTAINTY
    step = _step(axis, times, sample_time)
    step = step._replace(uncertainty=max(step.uncertainty, uncertainty * step.seconds))
    # The step shows the unit of the times only roughly, so the nearest true unit is taken.
    rough_unit = step.seconds * (len(times) - 1) / np.ptp(times)
    unit = min(_TIME_UNITS, key=lambda seconds: abs(np.log(seconds / rough_unit)))
    return _Track(values, times[0] * unit, step, doubt, axis.epoch)


def _aligned(
    chosen: list[Channel], tracks: list[_Track], seconds: float | None, source: str
) -> tuple[np.ndarray, str]:
    """The rows that all channels share in time, and what is doubtful about that."""
    lengths = np.array([len(track.values) for track in tracks])
    starts = np.array([np.nan if track.start is None else track.start for track in tracks])
    epochs = np.array([track.epoch for track in tracks], "datetime64[ns]")
    if not np.isnat(epochs).any():
        starts += (epochs - epochs[0]) / np.timedelta64(1, "s")
    late = np.nan_to_num((starts - starts[0]) / (seconds or 1))
    furthest = np.abs(late).argmax()
    offset = (
        f"{source}: {chosen[furthest].name} starts {late[furthest]:.6g} samples after "
        f"{chosen[0].name}"
    )
    # Each channel is cut to begin where the latest one does.
    firsts = np.round(late).max() - np.round(late)
    remark = ""
    if (lengths - firsts).min() < lengths.min() / 2:
        firsts = np.zeros_like(firsts)
        remark = f"{offset}, so their clocks differ. Their first rows are taken as simultaneous."
    elif np.abs(late - np.round(late)).max() > _IN_STEP:
        remark = f"{offset}. The fraction of a sample becomes part of the model's delay."
    if not firsts.any() and np.ptp(lengths):
        other = int(np.argmax(lengths != lengths[0]))
        raise InputError(
            f"{source}: {chosen[0].name} has {lengths[0]:,} samples, but {chosen[other].name} "
            f"has {lengths[other]:,}. Choose channels that were recorded together."
        )
    rows = int((lengths - firsts).min())
    pairs = zip(tracks, firsts.astype(int), strict=True)
    return np.column_stack([track.values[first:][:rows] for track, first in pairs]), remark


def _step(axis: Channel, times: np.ndarray, sample_time: float | None) -> Step:
    """The step of these times. An error names the command's option, and not a scenario's key."""
    try:
        return time_step(axis.name, {axis.unit}, times, axis.place, sample_time)
    except InputError as error:
        raise InputError(str(error).replace("set `sample_time`", f"give {_OPTION}")) from None


def _check_signal(channel: Channel, values: np.ndarray, source: str) -> None:
    if np.iscomplexobj(values):
        raise InputError(
            f"{source}: {channel.name} is complex, so it is no time record. For a frequency "
            "response, leave out --input."
        )
    steps = np.diff(values)
    is_ramp = len(steps) > 2 and np.ptp(steps) < 1e-3 * steps.min()
    if channel.is_time or is_ramp:
        raise InputError(
            f"{source}: {channel.name} holds times or row numbers, not a signal. Choose another "
            "column. Their numbers count from 1, and a column of times counts too."
        )


def _may_be_times(first: Channel, chosen: list[Channel]) -> bool:
    """Whether a first column without a name only rises, and not as row numbers do."""
    if first.is_named or first in chosen:
        return False
    try:
        values = first.load()
    except InputError:
        return False
    return only_rises(values) and bool(np.median(np.diff(values)) < 1)


def _is_even(times: np.ndarray, axis: Channel) -> bool:
    try:
        even_step(times, axis.name, axis.place)
    except InputError:
        return False
    return True


def _evened(
    times: np.ndarray, values: np.ndarray, axis: Channel
) -> tuple[np.ndarray, np.ndarray, str]:
    """Even times, the values at them, and what was done."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    if usual <= 0 or steps.min() < -_JITTER * usual:
        raise InputError(
            f"{axis.place(int(steps.argmin()) + 1)}: the time stamps are uneven, and do not rise "
            "here. Save one run in order, and its times with enough digits."
        )
    row = int(np.abs(steps - usual).argmax())
    doubt = (
        f"{axis.place(row + 1)}: the time stamps are uneven. A step of {steps[row]:.6g} stands "
        f"where {usual:.6g} is usual. "
    )
    pauses = np.flatnonzero(steps > (_LONGEST_GAP + 1.5) * usual) + 1
    if len(pauses):
        rows = max(np.split(np.arange(len(times)), pauses), key=len)
        times, values = times[rows], values[rows]
        steps = steps[rows[:-1]]
        doubt += f"Only the longest stretch without a pause is used, with {len(rows):,} rows. "
    # Steps that are whole multiples of the usual one mean lost samples. Others are only jitter.
    counts = np.round(steps / usual)
    are_lost = counts.min() >= 1 and np.quantile(np.abs(steps / usual - counts), 0.99) < 0.25
    places = np.append(0, np.cumsum(counts if are_lost else np.ones_like(counts)))
    # An even clock is fitted to the times. If they stray far from it, the samples were uneven too.
    step, start = np.polyfit(places, times - times[0], 1)
    if np.abs(times - times[0] - start - step * places).max() > _JITTER * step:
        step = usual
        places = (np.maximum.accumulate(times) - times[0]) / usual
        doubt += "The record is interpolated to the usual step, which blurs its highest modes."
    elif lost := int(places[-1]) + 1 - len(times):
        doubt += f"{lost:,} lost sample(s) are filled in by interpolation."
    elif not len(pauses):
        doubt += "The samples are taken as evenly spaced."
    even = np.arange(int(places[-1]) + 1)
    even_times = times[0] + start + even * float(f"{step:.5g}")
    return even_times, np.interp(even, places, values), doubt.strip()
