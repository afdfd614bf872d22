"""Rigs that are drawn at random and recorded badly, to see whether a trusted model deserves it.

There are two sets. The thresholds of `identify` are chosen on `DESIGN`. `FROZEN` is for reporting
only: never change it, and never choose anything by its results.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import jbeam

DESIGN = range(3000, 3100)
FROZEN = range(4000, 4100)
RATE = 1000.0
MOST_DB = 3.0
MOST_DEGREES = 20.0

# The rig runs for so many samples before the record starts, so it is never at rest then.
_RUN_UP = 1000
_LONGEST_FEEDBACK = 8  # samples
_FEEDBACK_TRIALS = 40


class Rig(NamedTuple):
    """x⁺ = A x + B u + E d and y = C x, behind a delay. Ambient forces are d."""

    a: np.ndarray
    b: np.ndarray
    e: np.ndarray
    c: np.ndarray
    delay: int
    hertz: np.ndarray
    damping: np.ndarray

    def response(self, hertz: np.ndarray) -> np.ndarray:
        """From the actuators to the sensors, as (frequencies, sensors, actuators)."""
        z = np.exp(2j * np.pi * hertz / RATE)[:, None, None]
        return self.c @ np.linalg.solve(z * np.eye(len(self.a)) - self.a, self.b) * z**-self.delay


class Case(NamedTuple):
    """A rig, its two records, and the tones of the second."""

    rig: Rig
    record: dict[str, np.ndarray]
    idle: dict[str, np.ndarray]
    tones: np.ndarray
    has_feedback: bool


class Verdict(NamedTuple):
    """How a model compares with its rig, at the tones and at the true modes."""

    trusted: bool
    has_feedback: bool
    db: float
    degrees: float
    false_modes: int
    frequency_is_inside: list[bool]
    """For each true mode that the model has, whether its interval holds the true value."""
    damping_is_inside: list[bool]
    response_is_inside: list[bool]
    """For each path at each tone, whether the band holds the true response."""

    @property
    def is_right(self) -> bool:
        return self.db <= MOST_DB and self.degrees <= MOST_DEGREES


def _log_uniform(
    random: np.random.Generator, low: float, high: float, count: int = 1
) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), count))


def _rig(random: np.random.Generator, channels: int) -> Rig:
    """Two to five modes behind an amplifier's lag, with any of three kinds of sensor."""
    count = random.integers(2, 6)
    hertz = np.sort(_log_uniform(random, 15, 380, count))
    while (hertz[1:] < 1.12 * hertz[:-1]).any():
        hertz = np.sort(_log_uniform(random, 15, 380, count))
    damping, omega = _log_uniform(random, 0.005, 0.04, count), 2 * np.pi * hertz
    driven, shaken, sensed = (
        random.uniform(0.4, 1, (count, channels)) * random.choice([-1, 1], (count, channels))
        for _ in range(3)
    )
    corner = 2 * np.pi * random.uniform(300, 900)
    a = linalg.block_diag(
        0 * np.eye(count), -np.diag(2 * damping * omega), -corner * np.eye(channels)
    )
    places, speeds, lags = slice(count), slice(count, 2 * count), slice(2 * count, None)
    a[places, speeds], a[speeds, places], a[speeds, lags] = np.diag(omega), -np.diag(omega), driven
    forces = np.zeros((len(a), 2 * channels))
    forces[lags, :channels], forces[speeds, channels:] = corner * np.eye(channels), shaken
    displacement = np.eye(count, len(a)) / omega[:, None]
    c = sensed.T @ displacement @ np.linalg.matrix_power(a / omega[0], random.integers(3))
    a, forces, *_ = signal.cont2discrete((a, forces, c, 0), 1 / RATE)
    return Rig(a, *np.hsplit(forces, 2), c, int(random.integers(13)), hertz, damping)


def _closed_loop(rig: Rig, gain: float, lag: int) -> tuple[np.ndarray, ...]:
    """A, B, C and D from the drive, the forces and the noise to the inputs and the readings.

    The first actuator also gets `gain` times the first sensor's reading of `lag` samples before.
    """
    states, channels = rig.b.shape
    size = states + channels * rig.delay + lag
    basis = np.eye(size + 3 * channels)
    x, inputs, readings, drive, force, noise = np.split(
        basis, np.cumsum([states, channels * rig.delay, lag, channels, channels])
    )
    y = rig.c @ x + noise
    readings = np.vstack([y[:1], readings])
    u = drive + np.outer(np.eye(channels)[0], gain * readings[-1])
    inputs = np.vstack([u, inputs])
    moved = rig.a @ x + rig.b @ inputs[-channels:] + rig.e @ force
    step, read = np.vstack([moved, inputs[:-channels], readings[:-1]]), np.vstack([u, y])
    return *np.hsplit(step, [size]), *np.hsplit(read, [size])


def _damper(random: np.random.Generator, rig: Rig) -> tuple[float, int]:
    """The strongest of some random gains and lags that leave no mode slower than it was."""
    peak = np.abs(rig.response(rig.hertz)[:, 0, 0]).max()
    gains = _log_uniform(random, 0.3, 8, _FEEDBACK_TRIALS) / peak
    slowest = np.abs(linalg.eigvals(rig.a)).max()
    for gain in np.sort(gains)[::-1] * random.choice([-1, 1], _FEEDBACK_TRIALS):
        lag = int(random.integers(_LONGEST_FEEDBACK + 1))
        if np.abs(linalg.eigvals(_closed_loop(rig, gain, lag)[0])).max() < slowest**0.8:
            return float(gain), lag
    return 0.0, 0


def draw(seed: int) -> Case:
    """Every fifth rig has two actuators and two sensors, and every second runs under feedback."""
    random = np.random.default_rng(seed)
    channels = 2 if seed % 5 == 4 else 1
    rig = _rig(random, channels)
    gain, lag = _damper(random, rig) if seed % 2 else (0.0, 0)
    count = int(random.integers(4000, 12_001))
    drive, force, hiss = random.standard_normal((3, _RUN_UP + count, channels))
    force *= _log_uniform(random, 0.03, 0.3)
    covariance = linalg.solve_discrete_lyapunov(rig.a, rig.b @ rig.b.T)
    level = np.sqrt(np.diag(rig.c @ covariance @ rig.c.T))
    hiss *= level * _log_uniform(random, 0.001, 0.05)
    loop = (*_closed_loop(rig, gain, lag), 1)
    u, y = np.hsplit(signal.dlsim(loop, np.hstack([drive, force, hiss]))[1][_RUN_UP:], 2)

    tones = np.sort(_log_uniform(random, 0.8 * rig.hertz[0], 1.1 * rig.hertz[-1], 2))
    time = np.arange(count) / RATE
    shaking = np.sin(2 * np.pi * time[:, None] * tones).sum(axis=1, keepdims=True) * level
    idle = {"time": time, "y": shaking + hiss[:count]}
    return Case(rig, {"time": time, "u": u, "y": y}, idle, tones, bool(gain))


def identified(case: Case) -> "jbeam.Identification":
    with warnings.catch_warnings(action="ignore", category=jbeam.JbeamWarning):
        return jbeam.identify(case.record, "u", "y", disturbance=case.idle)


def verdict(seed: int) -> Verdict:
    case = draw(seed)
    return judge(case, identified(case))


def judge(case: Case, found: "jbeam.Identification") -> Verdict:
    rig, data = case.rig, found.to_xarray()
    a, b, c, d = found.matrices
    model = rig._replace(a=a, b=b, c=c, delay=0)
    hertz = np.concatenate([case.tones, rig.hertz])
    ratio = (model.response(hertz) + d) / rig.response(hertz)

    modes = [mode for mode in found.modes if mode["damping_ratio"] < 0.2]
    frequencies, dampings = [], []
    for frequency, damping in zip(rig.hertz, rig.damping, strict=True):
        mode = min(modes, key=lambda mode: abs(mode["frequency"] - frequency), default=None)
        if mode and abs(mode["frequency"] / frequency - 1) < 0.05:
            frequencies.append(abs(mode["frequency"] - frequency) <= mode["frequency_uncertainty"])
            dampings.append(abs(mode["damping_ratio"] - damping) <= mode["damping_uncertainty"])

    error = np.abs(model.response(case.tones) + d - rig.response(case.tones))
    band = data["fitted_uncertainty"].interp(fitted_frequency=case.tones).values
    return Verdict(
        found.trusted,
        case.has_feedback,
        float(np.abs(20 * np.log10(np.abs(ratio))).max()),
        float(np.abs(np.angle(ratio, deg=True)).max()),
        len(modes) - len(frequencies),
        frequencies,
        dampings,
        (error <= band).ravel().tolist(),
    )
