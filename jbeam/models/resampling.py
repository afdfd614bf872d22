"""A recorded signal at other instants, and within a narrower band."""

import math

import numpy as np
import scipy.ndimage
import scipy.signal

# A filter rejects what lies above its band by this much.
_STOPBAND_DB = 100.0
# It leaves this share of its band untouched.
_PASSBAND = 0.9
# A quintic spline follows a signal to about 1e-5 once that is oversampled this many times.
_OVERSAMPLING = 4
# A short signal is padded to this length, so that its spectrum has fine lines.
_SPECTRUM_SIZE = 2**18


def _kernel(cutoff: float, width: float) -> np.ndarray:
    """A low-pass filter of odd length. Frequencies are shares of the Nyquist frequency."""
    taps, beta = scipy.signal.kaiserord(_STOPBAND_DB, width)
    return scipy.signal.firwin(taps | 1, cutoff, window=("kaiser", beta))


def low_pass(values: np.ndarray, band: float) -> np.ndarray:
    """The signal without what lies above `band` of its Nyquist frequency."""
    kernel = _kernel(cutoff=band * (1 + _PASSBAND) / 2, width=band * (1 - _PASSBAND))
    padded = np.pad(values, len(kernel) // 2, "reflect")
    return scipy.signal.oaconvolve(padded, kernel, "valid")


def interpolate(values: np.ndarray, places: np.ndarray, band: float) -> np.ndarray:
    """The band-limited signal at fractional indices. It fills `band` of its Nyquist range."""
    factor = math.ceil(_OVERSAMPLING * band)
    if factor > 1:
        kernel = _kernel(cutoff=1 / factor, width=2 * (1 - _PASSBAND) / factor)
        values = values[: math.ceil(places.max()) + len(kernel)]
        padding = "antireflect" if len(values) > 1 else "edge"
        values = scipy.signal.resample_poly(values, factor, 1, window=kernel, padtype=padding)
    return scipy.ndimage.map_coordinates(values, [places * factor], order=5, mode="nearest")


def strongest_frequency(values: np.ndarray, sample_time: float) -> float:
    """The frequency in hertz, other than zero, at which a signal has the most power."""
    size = max(_SPECTRUM_SIZE, len(values))
    frequency, power = scipy.signal.periodogram(values, 1 / sample_time, "hann", size)
    return float(frequency[1 + power[1:].argmax()])
