"""The random motion in a record, as bands of even spectrum above the sensors' own noise."""

from typing import NamedTuple

import numpy as np
import scipy.signal

from jbeam.limits import MAX_BANDS
from jbeam.models.fitting import spectra

# Before they are joined, the bands are at most this many, and even on a logarithmic scale.
_FINEST_BANDS = 600
# Two bands are joined unless that lowers the log-likelihood of their lines by this much.
_DISTINCT = 2.0
# A record holds more than its sensors' noise once its power is this many times that of the floor.
_COLOURED = 1.3
# The floor is the lowest median of so many parts of the spectrum.
_FLOOR_PARTS = 8
# A tone's window reaches so many lines to each side.
_TONE_LINES = 4
# At a mode, a peak is a tone if a steady sine holds a share of it that is this unlikely by chance.
_CHANCE = 0.02
# That share stays within these bounds.
_STEADY = (0.6, 0.9)


class Bands(NamedTuple):
    """Frequencies are in radians a sample."""

    edges: np.ndarray
    """(bands, 2): where each begins and ends."""
    power: np.ndarray
    """Of all sensors together."""
    shapes: np.ndarray
    """(bands, sensors): the complex pattern that carries most of each band's power."""


def idle_motion(signals: np.ndarray, modes: np.ndarray) -> tuple[spectra.Tones, Bands]:
    """Split a record into tones, random motion and a floor of noise.

    Args:
        signals: (samples, sensors).
        modes: The logarithms of the structure's poles, which a random force may ring.

    Returns:
        The tones with the floor, and the rest.
    """
    tones = spectra.find_tones(signals)
    size = spectra.segment_of(signals)
    spacing = 2 * np.pi / size

    # A peak at a mode may be only that mode's random motion, unless it is steady enough.
    steady = spectra.phasors(signals, tones.angles)
    gaps = np.abs(tones.angles[:, None] - np.abs(modes.imag))
    half_widths = np.where(gaps < spacing - 2 * modes.real, -modes.real, 0).max(axis=1, initial=0)
    is_at_mode = half_widths > 0
    around = spectra.power_near(signals, tones.angles).sum(axis=1)
    needed = _steady_share(half_widths * len(signals)) * around
    is_tone = ~is_at_mode | (np.sum(np.abs(steady) ** 2, axis=1) / 2 > needed)
    tones = tones._replace(angles=tones.angles[is_tone], phasors=tones.phasors[is_tone])
    rest = spectra.without_tones(signals, tones.angles, steady[is_tone])

    # The mean of `density` over the lines is each signal's variance.
    window = scipy.signal.get_window("hann", size)
    segments = np.lib.stride_tricks.sliding_window_view(rest, size, axis=0)[:: size // 2]
    lines = np.fft.rfft(scipy.signal.detrend(segments) * window)[..., 1:] / np.linalg.norm(window)
    density = np.mean(np.abs(lines) ** 2, axis=0)
    angles = spacing * np.arange(1, size // 2 + 1)
    # What a wandering tone leaves behind is counted in its amplitude already.
    wandering = tones.angles[~is_at_mode[is_tone]]
    is_clear = (np.abs(angles[:, None] - wandering) > _TONE_LINES * spacing).all(axis=1)
    if is_clear.any():
        density = np.array([np.interp(angles, angles[is_clear], own[is_clear]) for own in density])
    if (density.mean(axis=1) <= _COLOURED * tones.floor**2).all():
        return tones, no_bands(len(density))

    parts = np.array_split(density, _FLOOR_PARTS, axis=1)
    lowest = np.min([np.median(part, axis=1) for part in parts], axis=0)
    floor = np.minimum(tones.floor, np.sqrt(lowest))
    total = density.sum(axis=0)
    white = np.sum(floor**2)
    cuts = _cuts(total)
    power = (np.add.reduceat(total, cuts[:-1]) - white * np.diff(cuts)) / len(total)
    edges = np.minimum(spacing * (np.column_stack([cuts[:-1], cuts[1:]]) + 0.5), np.pi)
    shapes = np.array([_pattern(part) for part in np.split(lines, cuts[1:-1], axis=2)])
    kept = power > 0
    return tones._replace(floor=floor), Bands(edges[kept], power[kept], shapes[kept])


def _steady_share(decays: np.ndarray) -> np.ndarray:
    """The share of a mode's random motion that one line seldom exceeds.

    `decays` is the length of the record, counted in the mode's time constants.
    """
    # The window makes about three time constants one independent line. The test is Fisher's.
    others = np.maximum(decays / 3, 1)
    return np.clip(1 - (_CHANCE / (1 + others)) ** (1 / others), *_STEADY)


def no_bands(sensors: int) -> Bands:
    """The bands of a record that has no random motion."""
    return Bands(np.zeros((0, 2)), np.zeros(0), np.zeros((0, sensors), complex))


def _cuts(density: np.ndarray) -> np.ndarray:
    """The lines at which the level changes. The likest neighbours are joined, again and again."""
    cuts = np.unique(np.geomspace(1, len(density) + 1, _FINEST_BANDS).round().astype(int) - 1)
    sums = np.add.reduceat(density, cuts[:-1]) + np.finfo(float).tiny
    while len(sums) > 1:
        counts = np.diff(cuts)
        apart = counts * np.log(sums / counts)
        both = counts[:-1] + counts[1:]
        losses = both * np.log((sums[:-1] + sums[1:]) / both) - apart[:-1] - apart[1:]
        index = int(losses.argmin())
        if losses[index] > _DISTINCT and len(sums) <= MAX_BANDS:
            break
        sums[index] += sums[index + 1]
        sums = np.delete(sums, index + 1)
        cuts = np.delete(cuts, index + 1)
    return cuts


def _pattern(lines: np.ndarray) -> np.ndarray:
    """The principal direction of lines that are laid out (segments, sensors, lines)."""
    return np.linalg.eigh(np.einsum("sil,sjl->ij", lines, lines.conj())).eigenvectors[:, -1]
