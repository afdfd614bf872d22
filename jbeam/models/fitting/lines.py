"""Measured data as spectral lines, the one form that the fit works on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from jbeam.limits import MAX_IDENTIFIED_DELAY

# With more lines than this, neighbours are merged into blocks.
_MOST_PLAIN_LINES = 8_200
# An octave then keeps at least this many blocks, so that none is more than 0.1% wide.
_BLOCKS_AN_OCTAVE = 1_000
# The search may go so many samples past the first estimate of the delay.
_SPARE_DELAY = 4
# A lag of so many samples must be twice as strong as no lag, since it costs as many rows.
_USUAL_LAG = 256
# A lag is among the best if it has this share of the strongest one's squared correlation.
_AS_STRONG = 0.8
# The exponential window of a hit leaves this share of the last sample.
_WINDOW_END = 0.01
# The delay of a frequency response is estimated from at most this many of its lines.
_MOST_LAG_LINES = 2000


class Lines(NamedTuple):
    """y = G(z) u + T(z) starts + a real combination of `extra` + noise, for each column.

    T has the poles of G. It takes up the states at both ends of each record exactly, so that no
    window is needed and nothing leaks.
    """

    z: np.ndarray
    u: np.ndarray
    """(inputs, lines)."""
    y: np.ndarray
    """(outputs, lines)."""
    starts: np.ndarray
    """(records, lines). A frequency response has no row, and nor have hits."""
    extra: np.ndarray
    """(terms, lines): the spectra of a drift and of the records' offsets."""
    resolution: float
    """The spacing of the lines, in radians a sample."""

    def scaled(self, inputs: np.ndarray, outputs: np.ndarray) -> "Lines":
        """The lines of signals that are this many times as large."""
        return self._replace(u=self.u * inputs[:, None], y=self.y * outputs[:, None])


class Data(NamedTuple):
    """The lines for each delay that the input may be given."""

    lines: Callable[[int], Lines]
    lag: int
    """A first estimate of the delay. It is negative if the output leads the input."""
    delays: range
    allows_feedthrough: bool = True
    """Whether an output may follow the input of its own row."""
    hits: int = 1
    """So many hits share their window, which makes lines that far apart share their errors."""
    is_response: bool = False
    """Whether the lines are ratios. Ambient motion then adds errors that follow their own gain."""

    def first_delays(self) -> list[int]:
        """The delays that a search starts from, between none and the first estimate."""
        lag = self.delays[-1] - _SPARE_DELAY
        guesses = (0, lag // 2, lag - 4, lag - 1)
        return sorted({min(max(guess, self.delays[0]), self.delays[-1]) for guess in guesses})

    def allowed(self, delay: int) -> int:
        """The delay of a fit to other data, shortened to what these data allow."""
        return min(delay, self.delays[-1])

    def combined(self, most: int) -> "Data":
        """The data with at most this many outputs: the strongest combinations of all."""
        y = self.lines(self.delays[0]).y
        if len(y) <= most:
            return self
        # Each line counts alike, so that a weak mode's shape is kept too.
        shapes = y / np.maximum(np.linalg.norm(y, axis=0), np.finfo(float).tiny)
        mix = np.linalg.eigh((shapes @ shapes.conj().T).real).eigenvectors[:, -most:].T
        mixed = np.ascontiguousarray(mix @ y)
        return self._replace(lines=lambda delay: self.lines(delay)._replace(y=mixed))


def from_record(
    u: np.ndarray,
    y: np.ndarray,
    joints: np.ndarray,
    band: tuple[float, float],
    delay: int | None = None,
) -> Data:
    """Turn records that follow one another into lines.

    Args:
        u: The inputs, as (samples, channels).
        y: The outputs, likewise.
        joints: The first row of each record after the first.
        band: In radians a sample.
        delay: In samples, if it is known.

    Returns:
        The lines in that band.
    """
    inputs, outputs = np.split(u, joints), np.split(y, joints)
    shortest = min(map(len, inputs))
    lags, strength = lag_strength(u, y, band, longest_delay(shortest))
    strength /= 1 + np.abs(lags) / _USUAL_LAG
    # Feedback may outweigh the rig, but it cannot act before the input does.
    delays = _delays(strongest_lag(lags[lags >= 0], strength[lags >= 0]), delay)
    longest = delays[-1]
    are_hits = all(map(is_one_burst, inputs))
    if are_hits:  # The rig was at rest, and a hit may come in the very first samples.
        inputs = [np.pad(one - np.median(one, axis=0), ((longest, 0), (0, 0))) for one in inputs]
    else:
        outputs = [one[longest:] for one in outputs]
    lengths = np.array([len(one) for one in outputs])
    count = int(lengths.sum())
    if count >= 2 * _MOST_PLAIN_LINES:
        count = scipy.fft.prev_fast_len(count, real=True)
    # A hit is too like a starting state to fit both. An exponential window ends it exactly.
    decay = _WINDOW_END ** (1 / shortest) if are_hits else 1.0
    window = decay ** np.concatenate([np.arange(length) for length in lengths])[:count]
    angles = 2 * np.pi * scipy.fft.rfftfreq(count)
    kept = np.flatnonzero((angles > 0) & (angles >= band[0]) & (angles <= band[1]))
    z = np.exp(1j * angles[kept]) / decay

    def transform(signals: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(signals[:count].T * window, norm="ortho")[:, kept]

    # Each record has an offset of its own. Without a window, one of them shows only at 0 Hz.
    first_offset = 0 if are_hits else 1
    offsets = np.repeat(np.eye(len(lengths), dtype=bool), lengths, axis=0)[:count, first_offset:]
    extra = transform(np.column_stack([np.linspace(-1, 1, count), offsets]))
    first_rows = np.zeros(0) if are_hits else lengths.cumsum() - lengths
    starts = np.exp(1j * np.outer(1 - first_rows, angles[kept])) / np.sqrt(count)
    measured = transform(np.vstack(outputs))

    def lines(delay: int) -> Lines:
        late = [one[longest - delay :][:rows] for one, rows in zip(inputs, lengths, strict=True)]
        plain = Lines(z, transform(np.vstack(late)), measured, starts, extra, angles[1])
        return plain if len(kept) <= _MOST_PLAIN_LINES else _merged(plain, kept)

    return Data(lines, strongest_lag(lags, strength), delays, hits=len(inputs) if are_hits else 1)


def longest_delay(rows: int) -> int:
    """In samples, the longest delay that is looked for in a record of so many rows."""
    return min(MAX_IDENTIFIED_DELAY, rows // 3)


def from_response(
    angles: np.ndarray, response: np.ndarray, places: np.ndarray, delay: int | None = None
) -> Data:
    """Turn a frequency response into lines, as if each input were driven alone in turn.

    Args:
        angles: Of the lines, in radians a sample.
        response: (lines, outputs, inputs).
        places: The angles at which the model is fitted. Its delay still acts at `angles`.
        delay: In samples, if it is known.
    """
    count, outputs, inputs = response.shape
    resolution = float(np.quantile(np.diff(places), 0.1))
    # A longer delay would turn the phase too far from one line to the next to be followed.
    reach = int(min(MAX_IDENTIFIED_DELAY, 1 / np.median(np.diff(angles))))
    lags = np.arange(-reach, reach + 1)
    some = thinned(count, _MOST_LAG_LINES)
    phases = _unit_phasors(response[some]).reshape(-1, outputs * inputs)
    strength = np.abs((np.exp(1j * np.outer(lags, angles[some])) @ phases).real).sum(axis=1)
    lag = int(lags[strength.argmax()])
    z = np.tile(np.exp(1j * places), inputs)
    u = np.repeat(np.eye(inputs), count, axis=1)
    y = np.ascontiguousarray(response.transpose(1, 2, 0)).reshape(outputs, -1)
    no_rows = np.zeros((0, len(z)), complex)

    def lines(delay: int) -> Lines:
        late = np.tile(np.exp(-1j * delay * angles), inputs)
        return Lines(z, u * late, y, no_rows, no_rows, resolution)

    return Data(lines, lag, _delays(lag, delay), is_response=True)


def thinned(count: int, most: int) -> slice:
    """At most `most` of `count` lines, evenly spaced."""
    return slice(None, None, math.ceil(count / most))


def _delays(lag: int, fixed: int | None) -> range:
    """The delays that a search may try: the user's, or all up to a little past `lag`."""
    return range(max(lag, 0) + _SPARE_DELAY + 1) if fixed is None else range(fixed, fixed + 1)


def is_one_burst(u: np.ndarray) -> bool:
    """Whether nearly all of the input comes in a moment, as one hit of a hammer does."""
    energy = np.cumsum(((u - np.median(u, axis=0)) ** 2).sum(axis=1))
    first, last = np.searchsorted(energy, np.array([0.05, 0.95]) * energy[-1])
    return bool(last - first < 0.05 * len(u))


def _unit_phasors(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.abs(values), np.finfo(float).tiny)


def lag_strength(
    u: np.ndarray, y: np.ndarray, band: tuple[float, float], reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lags within ±`reach`, and the squared cross-correlation at each.

    Every line counts alike, so that no mode rings.
    """
    # Second differences of both keep the phase between them. They take out the drift of a free
    # body, whose ends would leak into every line.
    rest = np.repeat(np.median(u, axis=0, keepdims=True), 2, axis=0)
    u = np.diff(u, 2, axis=0, prepend=rest)
    y = np.pad(np.diff(y, 2, axis=0), ((2, 0), (0, 0)))
    count = scipy.fft.next_fast_len(len(u), real=True)
    lags = np.arange(-reach, reach + 1)
    angles = 2 * np.pi * scipy.fft.rfftfreq(count)
    inside = (angles >= band[0]) & (angles <= band[1])
    inputs = [_unit_phasors(scipy.fft.rfft(column, count)).conj() * inside for column in u.T]
    strength = np.zeros(len(lags))
    for column in y.T:
        output = _unit_phasors(scipy.fft.rfft(column, count))
        strength += sum(scipy.fft.irfft(output * each, count)[lags] ** 2 for each in inputs)
    return lags, strength


def strongest_lag(lags: np.ndarray, strength: np.ndarray) -> int:
    """A periodic input fits again after each period, so the shortest of the best lags counts."""
    best = lags[strength >= _AS_STRONG * strength.max()]
    return int(best[np.abs(best).argmin()])


def _merged(lines: Lines, numbers: np.ndarray) -> Lines:
    """Narrow blocks of lines, each projected on its inputs, which keeps what it says about G.

    `numbers` counts each line from 0 Hz, so that the blocks can widen with their frequency.
    """
    inputs, outputs = len(lines.u), len(lines.y)
    signals = np.vstack([lines.u, lines.y, lines.extra, lines.starts])
    sizes = 2 ** np.log2(np.maximum(numbers / _BLOCKS_AN_OCTAVE, 1)).astype(int)
    points, parts = [], []
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        if size <= inputs or len(chosen) < size:
            points.append(lines.z[chosen])
            parts.append(signals[:, chosen])
            continue
        blocks = chosen[: len(chosen) // size * size].reshape(-1, size)
        stacked = signals.T[blocks]
        basis = np.linalg.qr(stacked[..., :inputs]).Q.conj().swapaxes(1, 2)
        centres = (np.abs(basis) ** 2 @ lines.z[blocks, None]).ravel()
        points.append(_unit_phasors(centres) * np.abs(lines.z[0]))
        parts.append((basis @ stacked).reshape(-1, len(signals)).T)
    u, y, extra, starts = np.split(
        np.ascontiguousarray(np.hstack(parts)), np.cumsum([inputs, outputs, len(lines.extra)])
    )
    return Lines(np.concatenate(points), u, y, starts, extra, lines.resolution)
