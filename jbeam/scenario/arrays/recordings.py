"""Recorded disturbances and sensor noise, brought to the plant's unit and the loop's rate."""

import math
from pathlib import Path
from typing import Protocol

import equinox as eqx
import numpy as np

from jbeam import limits
from jbeam.blocks.disturbances import INTERPOLATE, POINTS, Recorded
from jbeam.blocks.plants.base import realise
from jbeam.errors import InputError, warn
from jbeam.models import resampling
from jbeam.models.caching import cached
from jbeam.readers.signals import Recording, read_signal
from jbeam.readers.units import conversion, parse_unit
from jbeam.scenario.fields import Context
from jbeam.units import Units

# Up to so many samples are kept of a recording that outlasts the run, so that a longer run can
# use the same loop.
_KEPT_SAMPLES = 1_000_000
# Filtering away more than this share of a disturbance's power earns a warning.
_LOST_POWER = 0.01
# A recording that is shorter than the run by this share has only been rounded.
_ROUNDING = 1e-9

_read_signal = cached(read_signal)


class _RecordedTable(Protocol):
    """The keys of a `RecordedTable` that are read here."""

    file: str
    column: int | str | None
    sample_time: float | None
    scale: float


class _SensorTable(Protocol):
    """The keys of a `SensorTable` that are read here."""

    noise_file: str | None
    noise_column: int | str | None
    noise_sample_time: float | None

    @property
    def measures(self) -> str: ...


def replayed_disturbance(table: _RecordedTable, context: Context) -> Recorded:
    """The recording without what lies above the loop's Nyquist frequency."""
    unit = _read_disturbance(table).unit
    factor = _disturbance_factor(table, unit, _plant_units(context).disturbance) if unit else 1.0
    return _resampled_disturbance(table, context.sample_time, context.tables.duration, factor)


def replayed_noise(table: _SensorTable, context: Context) -> np.ndarray:
    """The recording at the sampling instants, as a column. Like a sampler, this keeps its RMS."""
    noise = _resampled_noise(table, context.sample_time, context.tables.duration)
    unit = _read_noise(table).unit
    if not unit:
        return noise
    where = f"sensor.noise_file ({table.noise_file})"
    wanted = _plant_units(context).measurement(table.measures)
    return noise * _factor(where, unit, wanted, "plant.output_unit")


@cached
def _resampled_disturbance(
    table: _RecordedTable, sample_time: float, duration: float, factor: float
) -> Recorded:
    """The recording times `factor`, as a polynomial for each of the loop's sample intervals."""
    values, seconds, _ = _read_disturbance(table)
    where = f"disturbance.file ({table.file})"
    if seconds is None:
        raise InputError(f"{where} gives no sample time. Set disturbance.sample_time.")
    steps = round(duration / sample_time)
    ratio = sample_time / seconds
    if steps * len(POINTS) > limits.MAX_ARRAY_VALUES:
        most = limits.MAX_ARRAY_VALUES // len(POINTS)
        raise InputError(f"A run of {where} has at most {most:,} samples. Shorten duration.")
    count = _samples(where, len(values) * seconds, sample_time, duration)
    used = slice(math.ceil(steps * ratio))
    if not np.ptp(values[used]):
        raise InputError(f"{where} is constant during the run. Check disturbance.column.")
    if ratio > 1 and not math.isclose(ratio, 1):
        whole = values
        values = resampling.low_pass(whole, 1 / ratio)
        if (lost := np.var(whole[used] - values[used]) / np.var(whole[used])) > _LOST_POWER:
            warn(
                f"{where} has {lost:.0%} of its power near or above the Nyquist frequency of "
                f"{0.5 / sample_time:g} Hz, and that part is left out. Shorten sample_time."
            )
    places = (np.arange(count)[:, None] + POINTS) * ratio
    between = factor * resampling.interpolate(values, places, min(1, 1 / ratio))
    strongest = resampling.strongest_frequency(between[:steps, 0], sample_time)
    polynomials = between @ INTERPOLATE.T
    return Recorded(polynomials, np.asarray(table.scale), np.array([strongest]))  # type: ignore[arg-type]


@cached
def _resampled_noise(table: _SensorTable, sample_time: float, duration: float) -> np.ndarray:
    """The noise in its own unit. A recording without a sample time has one value a sample."""
    values, seconds, _ = _read_noise(table)
    where = f"sensor.noise_file ({table.noise_file})"
    seconds = seconds or sample_time
    count = _samples(where, len(values) * seconds, sample_time, duration)
    ratio = sample_time / seconds
    if math.isclose(ratio, round(ratio)):
        return values[:: round(ratio)][:count, None]
    return resampling.interpolate(values, np.arange(count)[:, None] * ratio, band=1)


def _read_disturbance(table: _RecordedTable) -> Recording:
    return _read("disturbance.", table.file, table.column, table.sample_time)


def _read_noise(table: _SensorTable) -> Recording:
    assert table.noise_file is not None
    return _read("sensor.noise_", table.noise_file, table.noise_column, table.noise_sample_time)


def _read(prefix: str, file: str, column: str | int | None, seconds: float | None) -> Recording:
    """Read a file. In an error, `prefix` turns the reader's arguments into the scenario's keys."""
    try:
        return _read_signal(Path(file), column, seconds)
    except InputError as error:
        message = str(error)
        for key in ("column", "sample_time"):
            message = message.replace(f"`{key}`", prefix + key)
        raise InputError(f"{prefix}file: {message}") from None


def _plant_units(context: Context) -> Units:
    table = context.tables.plant
    plant = table.build(Context(context.tables))
    return table.units(getattr(eqx.filter_eval_shape(realise, plant), "mechanical", True))


def _factor(where: str, unit: str, wanted: str, key: str) -> float:
    """The factor from a recording's unit to the plant's, which the dotted `key` sets."""
    known = parse_unit(unit)
    is_unstated = wanted.partition("/")[0] == "1"
    if is_unstated and not (known and known.factor != 1):
        return 1.0
    if is_unstated:
        raise InputError(f"{where} is in {unit}, but the plant does not give its unit. Set {key}.")
    try:
        return conversion(unit, wanted, where)
    except InputError as error:
        raise InputError(f"{error} The plant's unit is {wanted}; {key} sets a model's.") from None


def _disturbance_factor(table: _RecordedTable, unit: str, wanted: str) -> float:
    """The factor to the plant's unit, beside the table's own `scale`.

    A scale is the calibration of a unit that cannot be converted, such as volts to newtons.
    """
    where = f"disturbance.file ({table.file})"
    scale = abs(table.scale)
    try:
        factor = _factor(where, unit, wanted, "plant.disturbance_unit")
    except InputError as error:
        if scale != 1:
            return 1.0
        raise InputError(f"{error} Or set disturbance.scale to what one {unit} is.") from None
    # A scale that is nearer to the factor than to 1 may have been meant to convert.
    if abs(math.log(scale / factor)) < abs(math.log(scale)):
        is_conversion = math.isclose(scale, factor, rel_tol=1e-2)
        effect = "is taken as that conversion" if is_conversion else "multiplies the result"
        warn(
            f"{where} is converted from {unit} to {wanted}, and disturbance.scale = {scale:g} "
            f"{effect}. Remove the scale if it was meant to convert."
        )
        return 1.0 if is_conversion else factor
    return factor


def _samples(where: str, length: float, sample_time: float, duration: float) -> int:
    """How many of the loop's samples to take from a recording of `length` seconds."""
    steps = round(duration / sample_time)
    covered = length / sample_time * (1 + _ROUNDING)
    if covered < steps:
        raise InputError(
            f"{where} lasts {length:.6g} s, but duration = {duration:g} s. "
            "Shorten duration, or use a longer recording."
        )
    return int(min(covered, max(steps, _KEPT_SAMPLES)))
