"""The protocol of the International Benchmark on Adaptive Regulation, at its levels 1 and 2.

One controller serves every test of a level. It runs from 0 s, and the tones begin at 5 s.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import signal

import jbeam
from jbeam.blocks.disturbances import Recorded
from jbeam.loop.loop import Loop

RATE = 800
# Every test is simulated for as long as the longest, so that they share one compiled program.
DURATION = 24.0
_ONSET = 5.0
_AMPLITUDE = 0.1
# A steady test is judged at its end, and its transient two seconds after the onset.
_SETTLED = slice(17 * RATE, 20 * RATE)
_EARLY = slice(7 * RATE, 10 * RATE)
# The tones jump at these times, and the last of them ends the test.
_JUMPS = (8.0, 11.0, 14.0, 17.0, 20.0)
# A chirp begins at this time, and rests for so long before it returns.
_CHIRP_START = 10.0
_CHIRP_REST = 5.0
# The benchmark's spectra have segments of so many samples, and count from this frequency on.
_SEGMENT = 512
_LOWEST_JUDGED = 14.0
# A tone's line of the spectrum is the highest within so many hertz of it.
_NEAR = 2.0

Tones = tuple[float, ...]


class Level(NamedTuple):
    """The tests of one level. Frequencies are in hertz."""

    steady: Sequence[Tones]
    centres: Sequence[Tones]
    """From each of these the tones jump up, back, down and back."""
    jump: float
    chirp: tuple[Tones, Tones]
    chirp_seconds: float


LEVELS = {
    1: Level([(f,) for f in range(50, 100, 5)], [(60,), (75,), (85,)], 10, ((50,), (95,)), 4.5),
    2: Level(
        [(f, f + 20) for f in range(50, 80, 5)], [(55, 75), (70, 90)], 5, ((50, 70), (75, 95)), 4.0
    ),
}


class Figures(NamedTuple):
    """Those of a level. The first four have an entry for each steady test."""

    overall: np.ndarray
    """The benchmark's global attenuation, which is twice the usual decibels."""
    at_tone: np.ndarray
    amplification: np.ndarray
    transient: np.ndarray
    step_energy: float
    chirp_peak: float


_rollout = jbeam.jit(jbeam.rollout)
_TIME = np.arange(round(DURATION * RATE)) / RATE


def force(loop: Loop, hertz: np.ndarray, controlled: bool = True) -> np.ndarray:
    """The measured force of a loop of `DURATION`, with a row of frequencies for each tone."""
    turns = np.cumsum(hertz * (_TIME >= _ONSET), axis=1) / RATE
    shaking = _AMPLITUDE * np.sin(2 * np.pi * turns).sum(axis=0)
    recorded = Recorded(jnp.asarray(shaking[:, None]), jnp.ones(()), jnp.asarray(hertz[:1, 0]))
    return np.ravel(
        _rollout(dataclasses.replace(loop, disturbance=recorded), controlled).measurement
    )


def jumping(centre: Tones, jump: float) -> np.ndarray:
    """The frequencies of a test with steps."""
    offsets = jump * np.array([0, 1, 0, -1, 0, 0])
    return np.add.outer(centre, offsets[np.searchsorted(_JUMPS, _TIME, side="right")])


def sweeping(level: Level) -> np.ndarray:
    """The frequencies of the test with a chirp."""
    corners = zip(*level.chirp, strict=True)
    times = _chirp_times(level)
    return np.array([np.interp(_TIME, times, [low, high, high, low]) for low, high in corners])


def _chirp_times(level: Level) -> np.ndarray:
    return np.cumsum([_CHIRP_START, level.chirp_seconds, _CHIRP_REST, level.chirp_seconds])


class Protocol:
    """Takes controllers through one level on one rig."""

    def __init__(self, rig: Loop, level: Level) -> None:
        self.level = level
        self._free = [force(rig, jumping(tones, 0), controlled=False) for tones in level.steady]

    def figures(self, loop: Loop) -> Figures:
        """Run every test on a loop that differs from the rig only in its digital chain."""
        level = self.level
        pairs = zip(level.steady, self._free, strict=True)
        steady = [_steady(tones, free, force(loop, jumping(tones, 0))) for tones, free in pairs]
        after_jumps = slice(round(_JUMPS[0] * RATE), round(_JUMPS[-1] * RATE))
        energies = [
            np.sum(span**2)
            for centre in level.centres
            for span in np.split(force(loop, jumping(centre, level.jump))[after_jumps], 4)
        ]
        first, *_, last = np.round(RATE * _chirp_times(level)).astype(int)
        peak = np.abs(force(loop, sweeping(level))[first:last]).max()
        overall, at_tone, amplification, transient = np.transpose(steady)
        return Figures(overall, at_tone, amplification, transient, np.max(energies), peak)


def _steady(tones: Tones, free: np.ndarray, quiet: np.ndarray) -> tuple[float, ...]:
    (hertz, before), (_, after) = (
        signal.welch(each[_SETTLED], RATE, nperseg=_SEGMENT, detrend=False)
        for each in (free, quiet)
    )
    fall = 10 * np.log10(before / after)
    lines = [np.argmax(before * (np.abs(hertz - tone) < _NEAR)) for tone in tones]
    left = np.sum(quiet[_SETTLED] ** 2)
    return (
        20 * np.log10(np.sum(free[_SETTLED] ** 2) / left),
        fall[lines].min(),
        -fall[hertz > _LOWEST_JUDGED].min(),
        np.sum(quiet[_EARLY] ** 2) / left,
    )
