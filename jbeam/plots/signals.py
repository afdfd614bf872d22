"""Reduces a long signal to what a figure can show: its envelope or its spectrum."""

import numpy as np

# By default an envelope has this many bins, which is about what the width of a figure resolves.
BINS = 400


def envelope(
    x: np.ndarray, y: np.ndarray, bins: int = BINS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the middle of each bin of `x`, and the least and the greatest `y` in it."""
    edges = np.linspace(0, len(x), min(bins, len(x)) + 1).round().astype(int)
    starts = edges[:-1]
    middles = (x[starts] + x[edges[1:] - 1]) / 2
    return middles, np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)


def amplitude_spectrum(
    signal: np.ndarray, interval: float, segment: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies and amplitudes by Welch's method, scaled so that a tone shows its own.

    SciPy has it too, but importing `scipy.signal` takes longer than drawing every figure.
    """
    segment = min(segment or len(signal), len(signal))
    window = np.hanning(segment + 2)[1:-1]
    parts = np.lib.stride_tricks.sliding_window_view(signal, segment)[:: max(segment // 2, 1)]
    power = (np.abs(np.fft.rfft(parts * window)) ** 2).mean(axis=0)
    amplitude = 2 * np.sqrt(power) / window.sum()
    amplitude[0] /= 2
    return np.fft.rfftfreq(segment, interval), amplitude
