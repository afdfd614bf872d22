"""Tells whether a recorded disturbance is tonal, noise or a hit."""

import numpy as np

from jbeam.blocks.disturbances import Character

# A recording is cut into this many spans, to see how its power changes with time.
_SPANS = 20

# A span counts as loud if it has more than this share of the loudest span's power.
_LOUD_SHARE = 0.05

# A burst is loud in at most this many spans, because even a short one can straddle two.
_BURST_SPANS = 2

# A few sines fill at most this many lines of a spectrum, with the lines that they leak into.
_MOST_TONAL_LINES = 30

# A recording is tonal if its few strongest lines hold more than this share of its power.
_TONAL_SHARE = 0.7

# A kurtosis between these bounds is taken for a sine's, which is 1.5. Gaussian noise has 3.
_LEAST_SINE_KURTOSIS = 1.4
_MOST_SINE_KURTOSIS = 1.6


def character_of(values: np.ndarray) -> Character:
    """Tell from a recording how a run under it should be judged.

    Args:
        values: The signal at equal steps of time, in any unit.

    Returns:
        "hit" if it dies away or comes in a burst, "tonal" if it is a few sines, otherwise "noise".
    """
    about_median = values - np.median(values)
    if _is_transient(about_median):
        return "hit"
    about_mean = about_median - about_median.mean()
    # A sine whose frequency moves has no line, but it keeps a sine's kurtosis.
    if _has_strong_lines(about_mean) or _has_kurtosis_of_sine(about_mean):
        return "tonal"
    return "noise"


def _is_transient(signal: np.ndarray) -> bool:
    """Test whether a signal about zero ends quietly, or is loud only briefly."""
    spans = np.array_split(signal, min(_SPANS, len(signal)))
    power = np.array([np.mean(span**2) for span in spans])
    is_loud = power > _LOUD_SHARE * power.max()
    return not is_loud[-1] or is_loud.sum() <= _BURST_SPANS


def _has_strong_lines(signal: np.ndarray) -> bool:
    """Test whether a few lines of the spectrum hold most of a signal's power."""
    spectrum = np.fft.rfft(signal * np.hanning(len(signal)))
    rising_power = np.sort(np.abs(spectrum) ** 2)
    # In a short spectrum, "few" is a tenth of the lines, and three more for a sine's leakage.
    few = min(_MOST_TONAL_LINES, len(rising_power) // 10 + 3)
    return rising_power[-few:].sum() > _TONAL_SHARE * rising_power.sum()


def _has_kurtosis_of_sine(signal: np.ndarray) -> bool:
    kurtosis = np.mean(signal**4) / np.mean(signal**2) ** 2
    return _LEAST_SINE_KURTOSIS < kurtosis < _MOST_SINE_KURTOSIS
