"""Checks of the options that `identify` and `excitation` both take."""

import math
import numbers

import numpy as np

from jbeam.errors import InputError
from jbeam.models.fitting import choice


def positive(name: str, value: object) -> float:
    """Check that the option `name` is a positive number of a size that can be computed with."""
    if not (isinstance(value, numbers.Real) and 1e-12 < float(value) < 1e12):
        raise InputError(f"{name} must be a positive number, but got {value!r}.")
    return float(value)


def band_angles(band: tuple[float, float] | None, sample_time: float) -> tuple[float, float]:
    """Check a band in hertz, and convert it to radians a sample."""
    if band is None:
        return choice.WHOLE_BAND
    nyquist = 0.5 / sample_time
    is_pair = np.shape(band) == (2,) and all(isinstance(end, numbers.Real) for end in band)
    if not (is_pair and 0 <= band[0] < min(band[1], nyquist)):
        raise InputError(
            f"--band must be LOW,HIGH in hertz, rising, and start below the Nyquist frequency of "
            f"{nyquist:g} Hz, but got {band!r}."
        )
    return math.pi * band[0] / nyquist, math.pi * min(band[1] / nyquist, 1)
