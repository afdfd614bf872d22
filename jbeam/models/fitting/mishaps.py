"""What may have gone wrong as a record was taken: feedback, a long latency, or two clocks.

Signals are (samples, channels).
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from jbeam.models.fitting.lines import lag_strength, strongest_lag

# No test takes more than this many rows of a long record at once.
_MOST_ROWS = 50_000
# A signal is whitened over so many lags, and feedback is looked for within as many.
_LAGS = 32
# Without feedback, the squared correlations of one side average 1, in standard deviations.
_FEEDBACK = 2.5
# A lag stands out if its squared correlation is this many times the mean of all.
_CLEAR_LAG = 50.0
# Half of a ringing signal's power lies within this share of its band.
_PEAKED = 0.1
# It lies in at most so many peaks. A periodic test signal has far more.
_MOST_PEAKS = 6
# A drift of the clocks is measured on so many blocks of a record, if they are long enough.
_BLOCKS = 8
_FEWEST_BLOCK_ROWS = 128
# Shifts are resolved to this share of a sample.
_FINE = 1 / 64
# A drift counts once it adds up to this many samples, and to this many times its own scatter.
_LEAST_DRIFT = 0.2
_STEADY_DRIFT = 10.0


def has_feedback(u: np.ndarray, error: np.ndarray) -> bool:
    """Whether the input reacts to what the model leaves of the output.

    A flaw of the model makes the error follow the input. Only feedback makes it come first.
    """
    if len(u) < 10 * _LAGS:
        return False
    errors = _whitened(error).T
    for new_input in _whitened(u).T:
        for new_error in errors:
            near_zero_lag = slice(len(new_input) - 1 - _LAGS, len(new_input) + _LAGS)
            sums = scipy.signal.correlate(new_input, new_error)[near_zero_lag]
            spreads = scipy.signal.correlate(new_input**2, new_error**2)[near_zero_lag]
            scores = sums**2 / np.maximum(spreads, 1e-9 * spreads.max() + np.finfo(float).tiny)
            input_first, error_first = scores[:_LAGS], scores[_LAGS + 1 :]
            if error_first.mean() > _FEEDBACK * max(input_first.mean(), 1):
                return True
    return False


def _whitened(signals: np.ndarray) -> np.ndarray:
    """What the samples before each one do not predict, in the first part of a long record."""
    columns = []
    for signal in signals[:_MOST_ROWS].T:
        rows = np.lib.stride_tricks.sliding_window_view(signal - signal.mean(), _LAGS + 1)
        products = rows.T @ rows
        weights = scipy.linalg.lstsq(products[:-1, :-1], products[:-1, -1], 1e-13)[0]
        columns.append(rows @ np.append(-weights, 1))
    return np.column_stack(columns)


def is_ringing(signal: np.ndarray) -> bool:
    """Whether a signal's power lies in resonant peaks, as that of no test signal does."""
    power = scipy.signal.welch(signal, nperseg=min(len(signal) // 8, _MOST_ROWS))[1]
    shares = np.cumsum(power) / power.sum()
    first, last = np.searchsorted(shares, [0.01, 0.99])
    ranked = np.argsort(-power)
    strongest = ranked[: np.searchsorted(np.cumsum(power[ranked]), power.sum() / 2) + 1]
    peaks = 1 + np.count_nonzero(np.diff(np.sort(strongest)) > 2)
    # A spectrum that only falls is strongest at its lower end, and has no peak.
    rises = first < ranked[0] and np.median(power[first : ranked[0]]) < _PEAKED * power.max()
    return bool(rises and peaks <= _MOST_PEAKS and len(strongest) < _PEAKED * (last - first))


def clear_lag(u: np.ndarray, y: np.ndarray) -> int | None:
    """The samples by which the output follows the input, however many, if one lag stands out."""
    lags, strength = lag_strength(u, y, (0, np.pi), len(u) // 2 - 1)
    return strongest_lag(lags, strength) if strength.max() > _CLEAR_LAG * strength.mean() else None


def clock_drift(y: np.ndarray, simulated: np.ndarray) -> float:
    """The share by which the output's clock runs fast, or 0 if it keeps step with the model's."""
    rows = min(len(y) // _BLOCKS, _MOST_ROWS)
    if rows < _FEWEST_BLOCK_ROWS:
        return 0.0
    firsts = np.linspace(0, len(y) - rows, _BLOCKS).astype(int)
    shifts = [_shift(y[first:][:rows], simulated[first:][:rows]) for first in firsts]
    slope, offset = np.polyfit(firsts, shifts, 1)
    scatter = np.std(shifts - slope * firsts - offset)
    is_steady = abs(slope) * len(y) > max(_LEAST_DRIFT, _STEADY_DRIFT * scatter)
    return float(slope) if is_steady else 0.0


def _shift(y: np.ndarray, simulated: np.ndarray) -> float:
    """The samples by which `y` is late, with every line counting alike."""
    window = np.hanning(len(y))[:, None]
    cross = scipy.fft.rfft(y * window, axis=0) * scipy.fft.rfft(simulated * window, axis=0).conj()
    phases = np.exp(1j * np.angle(cross)).sum(axis=1)
    correlation = scipy.fft.fftshift(scipy.fft.irfft(phases, round(len(y) / _FINE)))
    return float(correlation.argmax() - len(correlation) // 2) * _FINE
