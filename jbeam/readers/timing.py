"""A recording's sample time: from a named rate or step, or from times that were rounded."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jbeam.errors import InputError
from jbeam.readers.spelling import parse_number, parse_title
from jbeam.readers.units import conversion, parse_unit

TIME_TITLE = re.compile(
    r"t|tout|(elapsed |relative )?times?( ?stamp)?|seconds elapsed|zeit|temps|tiempo"
)
STEP_NAME = re.compile(
    r"ts|dt|delta ?[tx]|time ?step|(x ?)?increment|sampl(e|ing) ?(time|period|interval)"
)
RATE_NAME = re.compile(r"fs|sampl(e|ing) ?(rate|freq(uency)?)")
_NAMED_VALUE = re.compile(
    r"""\W*(?P<name>[^\d,;:=\t"|]+?)[\s,;:="|]+(?P<value>\d[\d.,]*?(?:[eE][+-]?\d+)?)
    [\s,;"|]*(?P<unit>[^\d\s,;"|.]*)[\s,;"|]*""",
    re.VERBOSE,
)
_LONGEST_NOTE = 100
_RELATIVE_TOLERANCE = 1e-5  # between two statements of one sample time
_JITTER = 0.01  # of a step, which is let pass
_DOUBLE_DIGITS = 15
# Coarse rounding lengthens steps again and again. A long step that is rarer is a lost sample.
_FEWEST_ROUNDED_STEPS = 5
_LEAST_ROUNDED_SHARE = 0.05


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


def named_step(name: str, value: float, where: str, unit: str = "") -> Step | None:
    """The sample time that a value gives, if `name` is that of a step or a rate."""
    words, unit = parse_title(f"{name} ({unit})" if unit else name)
    if not (STEP_NAME.fullmatch(words) or RATE_NAME.fullmatch(words)):
        return None
    if value <= 0:
        raise InputError(f"{where} is {value:g}, but must be positive. Correct or remove it.")
    if STEP_NAME.fullmatch(words):
        return Step(value * conversion(unit or "s", "s", where), 0, name)
    unit = re.sub(r"(?i)(sa?|samples|1)/s(ec)?$|sps$", "Hz", unit)
    return Step(1 / (value * conversion(unit or "Hz", "Hz", where)), 0, name)


def noted_step(notes: Iterable[str]) -> Step | None:
    """The sample time in a line above a table, such as "Sample rate,400" or "# dt = 2.5 ms".

    A line that is unclear gives none, so that the user is asked for the sample time.
    """
    for found in filter(None, (_NAMED_VALUE.fullmatch(note[:_LONGEST_NOTE]) for note in notes)):
        name, text, unit = found["name"].strip(), found["value"], found["unit"].strip("()[]")
        with suppress(ValueError):
            value = parse_number(text, None)
            if step := named_step(name, value, name, unit):
                is_unclear = step.seconds >= 1 and not parse_unit(unit or parse_title(name).unit)
                rounding = _resolution(np.array([value])) / value / 2 if value % 1 else 0
                return None if is_unclear else step._replace(uncertainty=rounding * step.seconds)
    return None


def even_step(times: np.ndarray, source: str, place: Callable[[int], str]) -> Step:
    """The step of two or more evenly spaced times. `place` locates a time for a message."""
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    mean = float(times[-1] - times[0]) / len(steps)
    offsets = times - times[0] - mean * np.arange(len(times))
    deviations = np.abs(steps - usual)
    odd_steps = np.count_nonzero(deviations > 0.4 * usual)
    if (
        steps.min() <= 0
        or 0 < odd_steps < max(_FEWEST_ROUNDED_STEPS, _LEAST_ROUNDED_SHARE * len(steps))
        or np.abs(offsets).max() > max(_JITTER * mean, _resolution(times))
    ):
        row = int(np.argmax((steps <= 0) | (deviations >= 0.9 * deviations.max()) & (usual > 0)))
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
        for candidate in (1 / float(f"{1 / step:.{decimals}e}"), float(f"{step:.{decimals}e}")):
            if abs(candidate - step) <= uncertainty + 1e-12 * step:
                return candidate
    return step
