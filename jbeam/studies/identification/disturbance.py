"""The motion that the sensors show with the actuator off, and its path in the scenario's plant."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jbeam.errors import InputError
from jbeam.models.fitting.bands import Bands, idle_motion, no_bands
from jbeam.models.fitting.choice import Outcome
from jbeam.models.fitting.modal import Modal
from jbeam.models.realisation import System
from jbeam.studies.identification.measurement import Measurement
from jbeam.studies.identification.ringing import ringing_modes

# The disturbance's path gives the sensors their pattern at so many peaks of the random motion.
_MOST_PEAKS = 4
# Such a peak must lie this share of its frequency away from each tone and each other peak.
_APART = 0.05


class Disturbance(NamedTuple):
    """What the sensors show with the actuator off."""

    frequency: np.ndarray
    """The frequency of each tone, in hertz."""
    phasors: np.ndarray
    """(tones, outputs): each output holds the real part of Σ phasor · exp(2πi frequency t)."""
    noise: np.ndarray | None
    """The RMS of each output's noise floor."""
    random: Bands
    """The motion beyond the tones and that floor, at the scenario's sample time."""


class SensorPath(NamedTuple):
    """A plant whose disturbance goes straight to its sensors, and what that takes.

    Attributes:
        system: The plant, with any states that the path adds.
        b: How the disturbance drives each state.
        d: How it reaches each sensor at once.
        power: What the disturbance needs in each band of the random motion.
    """

    system: System
    b: np.ndarray
    d: np.ndarray
    power: np.ndarray


def measured_disturbance(
    idle: Measurement | None, outcome: Outcome, sample_time: float, step: float
) -> Disturbance:
    """Split the idle record into tones, random motion and noise.

    Args:
        idle: The record with the actuator off. Without one, only the fit's noise floor is known.
        outcome: The fit.
        sample_time: The model's, in seconds.
        step: The scenario's sample time, in seconds.
    """
    if idle is None:
        sensors = len(outcome.fit)
        no_phasors = np.zeros((0, sensors), complex)
        return Disturbance(np.zeros(0), no_phasors, outcome.floor, no_bands(sensors))
    modes = ringing_modes(outcome.model) * idle.sample_time / sample_time
    (angles, phasors, floor), random = idle_motion(idle.y, modes)
    hertz = angles / (2 * np.pi * idle.sample_time)
    if len(hertz) and hertz.max() * step >= 0.5:
        raise InputError(
            f"{idle.source}: the tone at {hertz.max():.4g} Hz is not below the scenario's Nyquist "
            f"frequency of {0.5 / step:g} Hz. Sample faster, or lower --downsample."
        )
    edges = random.edges * step / idle.sample_time
    cut_edges = np.minimum(edges, np.pi)
    share_below = np.diff(cut_edges)[:, 0] / np.diff(edges)[:, 0]
    # The controller cannot follow what lies above its Nyquist frequency, but it reads it as noise.
    floor = np.sqrt(floor**2 + (random.power * (1 - share_below)) @ np.abs(random.shapes) ** 2)
    kept = share_below > 0
    random = Bands(cut_edges[kept], (random.power * share_below)[kept], random.shapes[kept])
    moves = np.ptp(idle.y, axis=0) > 0
    return Disturbance(hertz, phasors, floor * moves, random)


def needed_input(model: Modal, step: float, disturbance: Disturbance) -> np.ndarray:
    """Find the amplitudes (tones, inputs) that best cancel each tone."""
    gains = model.response(np.exp(2j * np.pi * disturbance.frequency * step))
    return np.abs(np.linalg.pinv(gains, 1e-3) @ disturbance.phasors[..., None])[..., 0]


def strongest_band_as_tone(disturbance: Disturbance, step: float) -> tuple[np.ndarray, Disturbance]:
    """Let one tone with the power of all the random motion stand for it, where that is densest.

    Returns:
        The tone's angle in radians a sample, and the disturbance with that tone.
    """
    random = disturbance.random
    strongest = [_densities(random).argmax()]
    angles = random.edges[strongest].mean(axis=1)
    phasors = np.sqrt(2 * random.power.sum()) * random.shapes[strongest]
    return angles, disturbance._replace(frequency=angles / (2 * np.pi * step), phasors=phasors)


def at_strongest_sensor(phasors: np.ndarray) -> np.ndarray:
    """Pick each tone's phasor at the sensor that it moves most."""
    return phasors[np.arange(len(phasors)), np.abs(phasors).argmax(axis=1)]


def sensor_path(system: System, step: float, disturbance: Disturbance) -> SensorPath:
    """Lead the disturbance to the sensors.

    A lone sensor takes it as it is. Several need a filter that gives each its gain and phase.
    """
    a, b, c, d = system
    random = disturbance.random
    if len(c) == 1:
        return SensorPath(system, np.zeros(len(a)), np.ones(1), random.power)
    angles = 2 * np.pi * disturbance.frequency * step
    path = _pattern_path(*_with_peaks(angles, disturbance.phasors, random))
    # The filter colours the random motion, so each band is divided by the filter's mean gain in it.
    inside = np.linspace(random.edges[:, 0], random.edges[:, 1], 5).T
    gains = np.abs(path.response(np.exp(1j * inside.ravel()))) ** 2
    power = random.power / gains.sum(axis=(1, 2)).reshape(inside.shape).mean(axis=1)
    added = path.undelayed()
    joined = System(
        scipy.linalg.block_diag(a, added.a),
        np.pad(b, ((0, len(added.a)), (0, 0))),
        np.hstack([c, added.c]),
        d,
    )
    return SensorPath(joined, np.append(np.zeros(len(a)), added.b), np.zeros(len(c)), power)


def _densities(random: Bands) -> np.ndarray:
    return random.power / np.ptp(random.edges, axis=1)


def _with_peaks(
    angles: np.ndarray, phasors: np.ndarray, random: Bands
) -> tuple[np.ndarray, np.ndarray]:
    """Add the angles and the patterns of the random motion's highest peaks to the tones'."""
    tones = len(angles)
    densities = _densities(random)
    beside = np.pad(densities, 1)
    peaks = np.flatnonzero((densities >= beside[:-2]) & (densities >= beside[2:]))
    for peak in peaks[np.argsort(-densities[peaks])]:
        angle = random.edges[peak].mean()
        if len(angles) < tones + _MOST_PEAKS and (np.abs(angles / angle - 1) > _APART).all():
            angles = np.append(angles, angle)
            phasors = np.vstack([phasors, random.shapes[peak]])
    return angles, phasors


def _pattern_path(angles: np.ndarray, phasors: np.ndarray) -> Modal:
    """A well damped resonator at each angle gives each sensor its gain and phase there.

    The gain is 1 at the sensor that moves most.
    """
    wanted = phasors.T / at_strongest_sensor(phasors)
    # Each resonator is as wide as the gap to the nearest other angle, or to zero.
    gaps = np.abs(angles - angles[:, None]) + np.diag(angles)
    poles = np.exp(1j * angles - gaps.min(axis=1))
    # The response is linear in the real and the imaginary parts of the poles' residues.
    z = np.exp(1j * angles)[:, None]
    above = 1 / (z - poles)
    below = 1 / (z - poles.conj())
    basis = np.hstack([above + below, 1j * (above - below)])
    parts = np.linalg.solve(np.vstack([basis.real, basis.imag]), np.c_[wanted.real, wanted.imag].T)
    gains = (parts[: len(poles)] + 1j * parts[len(poles) :]).T
    return Modal(poles, np.ones((len(poles), 1), complex), gains, np.zeros((len(gains), 1)), 0)
