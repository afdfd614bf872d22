"""What a record shows without a model: its tones, its noise floor and its frequency response.

Signals are (samples, channels), and frequencies are in radians a sample.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

_LONGEST_SEGMENT = 2**16
# A tone is this many decibels above the floor. Noise that is averaged over seven segments never is.
_ABOVE_FLOOR = 10.0
# A tone falls by so many decibels within six lines, unless the floor stops it.
_SHARP = 20.0
# A tone has at least this share of the strongest one's amplitude.
_LEAST_TONE = 3e-3
_MOST_TONES = 16
# The mean of a power that is averaged over seven segments is this many times its median.
_MEDIAN_TO_MEAN = 1.05
# A measured response is averaged in at most this many bands, even on a logarithmic scale.
_BINS = 1500
# A line is excited if the input has this share of the power that it has where it is strong.
_EXCITED = 3e-3


class Tones(NamedTuple):
    """Each signal holds the real part of Σ phasor · exp(i angle k), and noise."""

    angles: np.ndarray
    phasors: np.ndarray
    """(tones, channels)."""
    floor: np.ndarray
    """For each channel, the RMS of white noise that lies as high as its median spectrum."""


def segment_of(signals: np.ndarray) -> int:
    """The samples in each of the segments that a spectrum is averaged over."""
    return min(len(signals) // 4, _LONGEST_SEGMENT)


def find_tones(signals: np.ndarray) -> Tones:
    """The steady tones that any of the signals holds, and each signal's floor of noise."""
    size = segment_of(signals)
    # At a rate of 2, the density of white noise is its variance.
    power = scipy.signal.welch(signals, 2, "hann", size, detrend="linear", axis=0)[1]
    power = np.maximum(power, 1e-20 * power.max(axis=0) + np.finfo(float).tiny)
    floor = scipy.ndimage.median_filter(power, min(65, size // 4 | 1), mode="mirror", axes=0)
    lines = _tone_lines(power, floor)
    angles = _sharpened(signals, np.array(lines) / size, 1 / size)
    found = phasors(signals, angles)
    for row, line in zip(found, lines, strict=True):
        # A tone that wanders cancels in a long sum, but keeps its power.
        excess = np.maximum((power - floor)[max(line - 4, 1) : line + 5].sum(axis=0), 0)
        amplitude = np.sqrt(4 * excess / size)
        row[:] = np.where(abs(row) < 0.9 * amplitude, amplitude * np.exp(1j * np.angle(row)), row)
    return Tones(angles, found, np.sqrt(_MEDIAN_TO_MEAN * np.median(power, axis=0)))


def _tone_lines(power: np.ndarray, floor: np.ndarray) -> list[int]:
    """The rising lines at which any channel has a sharp peak. Both are (lines, channels)."""
    # Each peak's level is in decibels, against the strongest peak of its own channel.
    levels: dict[int, float] = {}
    for level, floor_level in zip(10 * np.log10(power.T), 10 * np.log10(floor.T), strict=True):
        # A resonance that noise excites is broader than this.
        prominence = np.minimum(_SHARP, level - floor_level - 4)
        height = floor_level + _ABOVE_FLOOR
        peaks, _ = scipy.signal.find_peaks(level, height, prominence=prominence, wlen=13)
        for peak in peaks[peaks > 1]:
            # Two channels may show one tone on neighbouring lines.
            line = next((known for known in levels if abs(known - peak) < 3), peak)
            levels[line] = max(levels.get(line, -np.inf), level[peak] - level[peaks].max())
    strongest = sorted(levels, key=levels.__getitem__, reverse=True)[:_MOST_TONES]
    return sorted(line for line in strongest if levels[line] > 20 * np.log10(_LEAST_TONE))


def phasors(signals: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The complex amplitude of each signal at each frequency, as (angles, channels)."""
    window = np.hanning(len(signals))
    steps = np.arange(len(signals))
    tapered = (signals - signals.mean(axis=0)) * window[:, None] * 2 / window.sum()
    found = [np.exp(-1j * angle * steps) @ tapered for angle in angles]
    return np.array(found, complex).reshape(len(angles), len(signals.T))


def without_tones(signals: np.ndarray, angles: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The signals less the tones that have these complex amplitudes (angles, channels)."""
    steps = np.arange(len(signals))
    rest = signals.copy()
    for angle, amplitude in zip(angles, amplitudes, strict=True):
        rest -= np.outer(np.exp(1j * angle * steps), amplitude).real
    return rest


def power_near(signals: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The power (angles, channels) within the band that `find_tones` would take for one tone."""
    size = segment_of(signals)
    cycles, density = scipy.signal.welch(signals, 1, "hann", size, axis=0)
    is_near = np.abs(cycles - angles[:, None] / (2 * np.pi)) < 2 / size
    return is_near @ density / size


def _sharpened(signals: np.ndarray, cycles: np.ndarray, reach: float) -> np.ndarray:
    """The top of the whole record's spectrum within `reach` of each rough frequency.

    Those two are in cycles a sample, and the result is in radians a sample.
    """
    if not len(cycles):
        return cycles
    size = scipy.fft.next_fast_len(3 * len(signals), real=True)
    window = np.hanning(len(signals))
    varying = (column - column.mean() for column in signals.T if column.std())
    power = sum(np.abs(scipy.fft.rfft(x * window / x.std(), size)) ** 2 for x in varying)
    level = np.log(power + np.finfo(float).tiny)
    angles = []
    for middle in cycles:
        first, last = np.clip(np.array([middle - reach, middle + reach]) * size, 1, len(level) - 2)
        top = int(first) + level[int(first) : int(last) + 1].argmax()
        # A parabola through the three highest lines places the top between them.
        left, peak, right = level[top - 1 : top + 2]
        shift = np.clip((left - right) / min(2 * (left - 2 * peak + right), -1e-300), -1, 1)
        angles.append(2 * np.pi * (top + shift) / size)
    return np.array(angles)


class Spectra(NamedTuple):
    """Averages over neighbouring lines."""

    angles: np.ndarray
    response: np.ndarray
    """(lines, outputs, inputs)."""
    drive: np.ndarray
    """(lines, inputs): the power of each input. That of white noise is its variance."""
    coherence: np.ndarray
    """(lines, outputs): the share of the output's power that the model explains."""

    def excited(self) -> np.ndarray:
        """The lines at which every input is within 25 dB of where it is strong."""
        # An input counts as strong at the level above which half of its power lies.
        ranked = np.sort(self.drive, axis=0)
        middle = (ranked.cumsum(axis=0) >= ranked.sum(axis=0) / 2).argmax(axis=0)
        return (self.drive >= _EXCITED * ranked[middle, np.arange(len(middle))]).all(axis=1)


def measure(u: np.ndarray, y: np.ndarray, error: np.ndarray, tapered: bool) -> Spectra:
    """The frequency response of a record, and how much of each output a model explains.

    Args:
        u: The inputs.
        y: The outputs.
        error: What the model leaves of the outputs.
        tapered: Whether to apply a window, which a sweep or a hit must not have.
    """
    window = scipy.signal.windows.tukey(len(u), 1.0 if tapered else 0.0)[:, None]
    u, y, error = (scipy.fft.rfft(x * window, axis=0)[1:] for x in (u, y, error))
    # A band needs more lines than there are inputs, to tell their responses apart.
    fewest = 2 * len(u.T) + 1
    edges = np.unique(np.geomspace(1, len(u) / fewest, _BINS).astype(int) - 1)[:-1] * fewest
    edges = edges if len(edges) else np.zeros(1, int)
    counts = np.diff(edges, append=len(u))

    def cross_power(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        sums = [np.add.reduceat(column[:, None] * right.conj(), edges) for column in left.T]
        return np.stack(sums, axis=1) / counts[:, None, None]

    def power(lines: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.abs(lines) ** 2, edges) / counts[:, None]

    angles = 2 * np.pi * (edges + (counts + 1) / 2) / len(window)
    response = cross_power(y, u) @ np.linalg.pinv(cross_power(u, u), hermitian=True)
    drive = power(u) / np.sum(window**2)
    return Spectra(angles, response, drive, explained(power(error), power(y)))


def explained(error: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """One less the ratio of two powers (lines, outputs), each averaged over five lines."""
    left, total = (scipy.ndimage.convolve1d(x, np.ones(5), axis=0) for x in (error, whole))
    return np.clip(1 - left / np.maximum(total, np.finfo(float).tiny), 0, 1)
