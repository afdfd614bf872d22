"""A recording's sample time: from a named rate or step, or from times that may be rounded."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jbeam.errors import InputError
from jbeam.readers.spelling import parse_number, parse_title
from jbeam.readers.units import conversion, one_unit, parse_unit
from jbeam.readers.variables import Variables, own_name

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "µs": 1e-6}

# These three patterns match the words of a title, as `parse_title` gives them.
TIME_TITLE = re.compile(
    r"t|tout|(elapsed |relative )?times?( ?stamp)?|seconds elapsed|zeit|temps|tiempo"
)
_STEP_NAME = re.compile(
    r"ts|dt|delta ?[tx]|time ?step|(x ?)?increment|sampl(e|ing) ?(time|period|interval)"
)
_RATE_NAME = re.compile(r"fs|sampl(e|ing) ?(rate|freq(uency)?)")
# A note such as "Sample rate: 400 Hz" has a name, a value and perhaps a unit.
_NAMED_VALUE = re.compile(
    r"""\W*(?P<name>[^\d,;:=\t"|]+?)[\s,;:="|]+(?P<value>\d[\d.,]*?(?:[eE][+-]?\d+)?)
    [\s,;"|]*(?P<unit>[^\d\s,;"|.]*)[\s,;"|]*""",
    re.VERBOSE,
)
# Only so many characters of a note are matched, since the pattern is slow on long lines.
_LONGEST_NOTE = 100
# Two statements of one sample time may differ by this share of it.
_RELATIVE_TOLERANCE = 1e-5
# Times that stray from an even clock by this share of a step still count as even.
_JITTER = 0.01
_DOUBLE_DIGITS = 15
# Coarse rounding lengthens steps again and again. A long step that is rarer is a lost sample.
_FEWEST_ROUNDED_STEPS = 5
_LEAST_ROUNDED_SHARE = 0.05

_SECONDS_A_DAY = 86_400
# Excel and MATLAB count the present date in days, within these ranges.
_DATES = ((30_000, 70_000), (720_000, 770_000))
_LONGEST_STEP_IN_DAYS = 1 / _SECONDS_A_DAY


class Step(NamedTuple):
    """A sample time, how far rounding may have moved it, and what in the file gives it."""

    seconds: float
    uncertainty: float
    source: str

    def allows(self, seconds: float) -> bool:
        """Whether `seconds` may be the same sample time."""
        return abs(seconds - self.seconds) <= self.uncertainty + _RELATIVE_TOLERANCE * self.seconds

    def scaled(self, factor: float) -> "Step":
        """The step of times whose unit is `factor` seconds."""
        return Step(self.seconds * factor, self.uncertainty * factor, self.source)


def agreed_step(steps: Iterable[Step], where: str) -> Step | None:
    """The most certain of several statements of a sample time, which all the others must allow."""
    ranked = sorted(steps, key=lambda step: step.uncertainty)
    if not ranked:
        return None
    surest, *others = ranked
    for step in others:
        if not step.allows(surest.seconds):
            raise InputError(f"{where}: {disagreement(step, surest)} Correct or remove one.")
    return surest


def disagreement(one: Step, other: Step) -> str:
    """A sentence that sets two statements of the sample time against each other."""
    return (
        f"{one.source} gives a sample time of {one.seconds:.8g} s, but "
        f"{other.source} gives {other.seconds:.8g} s."
    )


def is_time_title(name: str) -> bool:
    """Whether a name says that its values are times."""
    words, unit = parse_title(name)
    return bool(TIME_TITLE.fullmatch(words)) or (not words and unit in SECONDS_PER_UNIT)


def only_rises(values: np.ndarray) -> bool:
    """Whether values grow and never fall, as times do even if they are rounded."""
    return bool(len(values) > 2 and values[-1] > values[0] and (np.diff(values) >= 0).all())


def _names_step_or_rate(words: str) -> bool:
    return bool(_STEP_NAME.fullmatch(words) or _RATE_NAME.fullmatch(words))


def named_step(name: str, value: float, where: str, unit: str = "") -> Step | None:
    """The sample time that a value gives, if `name` is that of a step or a rate."""
    words, unit = parse_title(f"{name} ({unit})" if unit else name)
    if not _names_step_or_rate(words):
        return None
    if value <= 0:
        raise InputError(f"{where} is {value:g}, but must be positive. Correct or remove it.")
    if _STEP_NAME.fullmatch(words):
        return Step(value * conversion(unit or "s", "s", where), 0, name)
    unit = re.sub(r"(?i)(sa?|samples|1)/s(ec)?$|sps$", "Hz", unit)
    return Step(1 / (value * conversion(unit or "Hz", "Hz", where)), 0, name)


def noted_step(notes: Iterable[str]) -> Step | None:
    """The sample time in a line above a table, such as "Sample rate,400" or "# dt = 2.5 ms".

    A line that is unclear gives none, so that the user is asked for the sample time.
    """
    for note in notes:
        found = _NAMED_VALUE.fullmatch(note[:_LONGEST_NOTE])
        if not found:
            continue
        name = found["name"].strip()
        unit = found["unit"].strip("()[]")
        with suppress(ValueError):
            value = parse_number(found["value"], None)
            if step := named_step(name, value, name, unit):
                # Without a unit, a step of 1 or more may as well be in milliseconds.
                is_unclear = step.seconds >= 1 and not parse_unit(unit or parse_title(name).unit)
                # A whole number is taken as exact.
                rounding = _resolution(np.array([value])) / value / 2 if value % 1 else 0
                return None if is_unclear else step._replace(uncertainty=rounding * step.seconds)
    return None


def variable_step(
    variables: Variables, name: str, samples: int, sample_time: float | None
) -> Step | None:
    """The sample time that a variable gives, if it is a step, a rate or the samples' times."""
    where = f"{variables.path}: {name}"
    title = own_name(name)
    words, unit = parse_title(title)
    size = math.prod(variables.arrays[name].shape)
    if size > 1 and is_time_title(title):
        if size != samples:
            raise InputError(f"{where} has {size} times for {samples} samples. Save one for each.")
        times = variables.read(name).ravel()
        return time_step(name, {unit}, times, lambda row: f"{where}, sample {row + 1}", sample_time)
    if size != 1 or not _names_step_or_rate(words):
        return None
    return named_step(title, variables.read(name).item(), where)


def time_step(
    name: str,
    units: set[str],
    times: np.ndarray,
    place: Callable[[int], str],
    sample_time: float | None,
) -> Step:
    """The step of even times, in seconds.

    Args:
        name: What messages call the times.
        units: Each unit that the file gives them.
        times: Two or more, as the file has them.
        place: Says where a row is, for the start of a message.
        sample_time: If it is known, it settles the unit of times that have none.
    """
    unit = one_unit(units, place(0))
    factor = conversion(unit or "s", "s", place(0))
    step = even_step(times, name, place)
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
    # No vibration is sampled once a second, so these times are probably in a smaller unit.
    if sample_time is None:
        raise InputError(
            f"{place(1)}: a step of {step.seconds:g} may be in seconds or milliseconds. "
            'Name the times "time_s" or "time_ms", or set `sample_time`.'
        )
    readings = (step.scaled(factor) for factor in SECONDS_PER_UNIT.values())
    return next((reading for reading in readings if reading.allows(sample_time)), step)


def even_step(times: np.ndarray, source: str, place: Callable[[int], str]) -> Step:
    """The step of two or more evenly spaced times. `place` locates a time for a message."""
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    mean = float(times[-1] - times[0]) / len(steps)
    offsets = times - times[0] - mean * np.arange(len(times))
    deviations = np.abs(steps - usual)
    odd_steps = np.count_nonzero(deviations > 0.4 * usual)
    has_lost_samples = 0 < odd_steps < max(_FEWEST_ROUNDED_STEPS, _LEAST_ROUNDED_SHARE * len(steps))
    if (
        steps.min() <= 0
        or has_lost_samples
        or np.abs(offsets).max() > max(_JITTER * mean, _resolution(times))
    ):
        is_among_worst = (deviations >= 0.9 * deviations.max()) & (usual > 0)
        row = int(np.argmax((steps <= 0) | is_among_worst))
        raise InputError(
            f"{place(row + 1)}: the time steps are uneven. From {times[row]:.10g} to "
            f"{times[row + 1]:.10g} is {steps[row]:.6g}, where the usual step is {usual:.6g}. "
            "Resample the recording evenly, or save its times with more digits."
        )
    uncertainty = 2 * float(np.ptp(offsets)) / len(steps)
    return Step(_roundest(mean, uncertainty), uncertainty, source)


def _resolution(times: np.ndarray) -> float:
    """The place of the last digit that the largest time was saved with."""
    sizes = np.abs(times[times != 0])
    decades = 10 ** np.floor(np.log10(sizes))
    single_precision = float(np.finfo(np.float32).eps * sizes.max())
    is_single = sizes.max() < np.finfo(np.float32).max and (sizes.astype(np.float32) == sizes).all()
    for decimals in range(_DOUBLE_DIGITS):
        if np.allclose(np.round(sizes / decades, decimals), sizes / decades, rtol=1e-15, atol=0):
            break
    return max(float(decades.max()) / 10**decimals, single_precision if is_single else 0.0)


def _roundest(step: float, uncertainty: float) -> float:
    """The step within `uncertainty` that has the fewest digits, as a rate or as a time."""
    for decimals in range(_DOUBLE_DIGITS):
        round_rate = float(f"{1 / step:.{decimals}e}")
        round_time = float(f"{step:.{decimals}e}")
        for candidate in (1 / round_rate, round_time):
            if abs(candidate - step) <= uncertainty + 1e-12 * step:
                return candidate
    return step
