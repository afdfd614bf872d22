"""The spectrum of what a model leaves unexplained, which weighs the lines and scores the model."""

import numpy as np
import scipy.ndimage

from jbeam.models.fitting.lines import Lines

# An error below this share of the output nearby counts as no better than that.
_ACCURATE = 2e-3
# The noise is never taken to be below this share of the output's RMS.
_LEAST_NOISE = 1e-6
# The noise is averaged over at least this many lines.
_SMOOTHING = 32
# The output's own power is averaged over at least this many, which keeps its peaks.
_PEAK_LINES = 5
# A resonance may raise the noise's power at its top by any of these factors.
_HEIGHTS = np.append(0, np.geomspace(1, 1e6, 13))
# A peak in the noise must raise the log-likelihood by this much, which chance seldom does.
_PEAK_PRICE = 2.0
# A peak's height is judged on the lines within so many of its half-widths.
_PEAK_REACH = 6


class Noise:
    """A smooth spectrum, times either peaks at the model's poles or a power of the output's own.

    A sensor's noise is smooth. Unmeasured forces ring the structure's own modes, and slight
    nonlinearity peaks where the output does. Both would otherwise be taken for a second mode
    beside each true one. Under feedback, only the right spectrum leaves the fit without a bias.
    """

    def __init__(self, lines: Lines, has_peaks: bool) -> None:
        power = np.abs(lines.y) ** 2
        count = power.shape[1]
        self.z = lines.z
        self.has_peaks = has_peaks
        self.by_angle = np.argsort(np.angle(lines.z), kind="stable")
        self.angles = np.angle(lines.z)[self.by_angle]
        self.width = min(max(_SMOOTHING, count // 100), count)
        mean = power.mean(axis=1, keepdims=True)
        self.floor = _ACCURATE**2 * _smooth(power, self.width) + _LEAST_NOISE**2 * mean
        self.flat = np.ones_like(power) * 100 / np.sqrt(mean)
        """Weights that treat all lines alike, as the fit in percent does."""
        own = _of_neighbours(power, max(_PEAK_LINES, self.width // 8)) + self.floor
        self.shapes = [np.sqrt(own), own]

    def __call__(self, residual: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """The variance of each line, in the shape that is likeliest for each output."""
        power = np.abs(residual) ** 2
        peaks = self._peaks(power + self.floor, poles if self.has_peaks else poles[:0])
        shapes = np.array([peaks, *self.shapes])
        shaped = _smooth(power / shapes, self.width) * shapes + self.floor
        return shaped[np.log(shaped).sum(axis=2).argmin(axis=0), np.arange(len(residual))]

    def _peaks(self, power: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """A factor for each line: the likeliest peak at each pole that smoothing would blur."""
        shape = np.ones_like(power)
        half_widths = np.abs(self.z[0]) - np.abs(poles)
        reaches = _PEAK_REACH * half_widths[:, None] * [-1, 0, 1]
        places = np.searchsorted(self.angles, np.angle(poles)[:, None] + reaches)
        for pole, half_width, (first, middle, last) in zip(poles, half_widths, places, strict=True):
            if last - first > 2 * _PEAK_REACH * self.width:
                continue
            first = min(first, middle - _SMOOTHING)
            last = max(last, middle + _SMOOTHING)
            near = self.by_angle[max(first, 0) : last]
            resonance = half_width**2 / np.abs(self.z - pole) ** 2
            trials = 1 + _HEIGHTS[:, None] * resonance[near]
            levels = (power[:, near] / shape[:, near]) @ (1 / trials).T
            costs = len(near) * np.log(levels) + np.log(trials).sum(axis=1)
            costs[:, 1:] += _PEAK_PRICE
            shape *= 1 + _HEIGHTS[costs.argmin(axis=1), None] * resonance
        return shape


def _smooth(power: np.ndarray, width: int) -> np.ndarray:
    """A running mean along the lines. Its rounding could otherwise leave a power below zero."""
    return np.abs(scipy.ndimage.uniform_filter1d(power, width, mode="mirror"))


def _of_neighbours(power: np.ndarray, width: int) -> np.ndarray:
    """The mean around each line. A line's own power would flatter the shape that is made of it."""
    weights = np.ones(width | 1)
    weights[width // 2] = 0
    return scipy.ndimage.convolve1d(power, weights / weights.sum(), mode="mirror")
