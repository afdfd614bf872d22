"""The scenario of an identified model and the disturbance that was measured."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jbeam import limits
from jbeam.models.fitting.bands import Bands
from jbeam.models.fitting.modal import Modal, one_later
from jbeam.models.realisation import System

RINGING = 0.2  # the damping ratio below which a pole counts as a mode
_USUAL_STEPS, _MOST_STEPS = 8_000, 400_000
_RATE_A_MODE, _RATE_A_TONE = 2.5, 6.0
_COVARIANCE, _CONTROL_WEIGHT = 1e-3, 1e-3  # for a path gain of 1 and a needed input of 1
# The disturbance's path gives the sensors their pattern at so many peaks of the random motion.
_MOST_PEAKS = 4
# Such a peak must lie this share of its frequency away from each tone and each other peak.
_APART = 0.05


class Disturbance(NamedTuple):
    """What the sensors show with the actuator off."""

    frequency: np.ndarray
    """Of each tone, in hertz."""
    phasors: np.ndarray
    """(tones, outputs): each output holds the real part of Σ phasor · exp(2πi frequency t)."""
    noise: np.ndarray | None
    """The RMS of each output's noise floor."""
    random: Bands
    """The motion beyond the tones and that floor, at the scenario's sample time."""


def ringing_modes(model: Modal) -> np.ndarray:
    """The logarithms of the lightly damped poles."""
    rates = np.log(model.poles[model.poles.imag != 0])
    return rates[-rates.real < RINGING * np.abs(rates)]


def spare_rate(model: Modal, tones: np.ndarray) -> int:
    """How many times slower the modes and tones could be sampled. Tones are in radians a sample."""
    needs = [*_RATE_A_MODE * np.abs(ringing_modes(model)), *_RATE_A_TONE * tones]
    return max(int(2 * np.pi / max(needs)), 1) if len(needs) > len(tones) else 1


def needed_input(model: Modal, step: float, disturbance: Disturbance) -> np.ndarray:
    """The amplitudes (tones, inputs) that best cancel each tone."""
    gains = model.response(np.exp(2j * np.pi * disturbance.frequency * step))
    return np.abs(np.linalg.pinv(gains, 1e-3) @ disturbance.phasors[..., None])[..., 0]


def scenario_data(
    model: Modal,
    step: float,
    disturbance: Disturbance,
    level: float,
    units: tuple[str, str],
    band: np.ndarray,
) -> dict[str, Any]:
    """The tables of the scenario.

    Args:
        model: The path from the actuators to the sensors, at the scenario's sample time.
        step: That sample time, in seconds.
        disturbance: What was measured with the actuators off. It may hold nothing.
        level: A usual size of the input.
        units: The input's and the output's.
        band: The frequencies that were excited, in hertz.

    Returns:
        The tables by their names.
    """
    system, delay = _loop_system(model)
    plant: dict[str, Any] = {}
    random = disturbance.random
    is_measured = len(disturbance.frequency) or len(random.power)
    if is_measured:
        angles = 2 * np.pi * disturbance.frequency * step
        system, plant, signal = _at_the_sensors(system, step, disturbance)
        plant["disturbance_unit"] = units[1] or "1"
        if not len(angles):  # The strongest band then stands for a tone.
            angles = random.edges[[_densities(random).argmax()]].mean(axis=1)
            phasors = np.sqrt(2 * random.power.sum()) * random.shapes[[_densities(random).argmax()]]
            disturbance = disturbance._replace(
                frequency=angles / (2 * np.pi * step), phasors=phasors
            )
        level = float(np.linalg.norm(needed_input(model, step, disturbance)))
    else:
        angles = _strongest_mode(model, np.minimum(2 * np.pi * band * step, np.pi))
        plant["actuator_input"] = [*range(1, len(model.d.T) + 1)]
        signal = {"frequency": _rounded(angles / (2 * np.pi * step), 4)}
        signal["amplitude"] = _rounded(level / 2, 2)
    noise = disturbance.noise
    has_noise = noise is not None and noise.all()
    sensor = {"noise": _rounded(np.exp(np.log(noise).mean()))} if has_noise else {}  # type: ignore[arg-type]
    modes, period = ringing_modes(model), 2 * np.pi / angles.min()
    # Tones at the sensor are steady at once. Those at the input wait for the modes to settle.
    settling = 0 if is_measured else 3 / np.abs(modes.real).min(initial=1)
    steps = np.clip(max(_USUAL_STEPS, 300 * period, 40 * delay), None, _MOST_STEPS)
    start = min(max(300, 10 * period, settling, 2 * delay), steps / 4)
    order = np.clip(2 * (len(modes) + len(angles)) / len(model.d) + 6, 20, 40)
    size = len(model.d.T) * sum(model.d.shape)
    decay = float(f"{np.exp(-1 / max(30, 1.5 * period, 3 * delay)):.4f}")
    whole, cut = (
        np.exp(np.log(np.abs(model.response(np.exp(1j * angles) / r)).max(axis=(1, 2))).mean())
        for r in (1, decay)
    )
    # The level of random motion shows only over a long time.
    window = max(steps / (4 if len(random.power) else 20), 5 * period)
    plant |= {name: matrix.tolist() for name, matrix in system._asdict().items()}
    plant |= {"input_unit": units[0] or None, "output_unit": units[1] or None}
    return {
        "sample_time": step,
        "duration": _rounded(steps * step, 2),
        "plant": {"kind": "state-space", "sample_time": step, **plant},
        "disturbance": signal,
        "sensor": sensor | {"delay": delay or None},
        "filter": {"gain": _rounded(1 / whole)},
        "controller": {
            "start": _rounded(start * step, 2),
            "order": int(max(min(order, limits.MAX_COEFFICIENTS // size), 1)),
            "initial_covariance": _rounded(_COVARIANCE / level**2),
            "control_weight": _CONTROL_WEIGHT,
            "model_taps": int(
                np.clip(2 ** math.ceil(np.log2(max(8 * period, 8 * delay))), 256, 2048)
            ),
        },
        "target": {"kind": "matched", "decay": min(decay, 0.999), "gain": _rounded(whole / cut)},
        "metrics": {"window": _rounded(min(window, steps / 2) * step, 2)},
    }


def _rounded(values: Any, digits: int = 3) -> Any:
    numbers = [float(f"{value:.{digits}g}") for value in np.ravel(values)]
    return numbers[0] if len(numbers) == 1 else numbers


def _strongest_mode(model: Modal, band: np.ndarray) -> np.ndarray:
    """Its angle, within a band in radians a sample. Without a mode there, another angle in it."""
    angles = np.abs(ringing_modes(model).imag)
    angles = angles[(angles >= band[0]) & (angles <= band[1])]
    if not len(angles):
        angles = np.array([np.pi / 20 if band[0] <= np.pi / 20 <= band[1] else band.mean()])
    return angles[[np.abs(model.response(np.exp(1j * angles))).max(axis=(1, 2)).argmax()]]


def _loop_system(model: Modal) -> tuple[System, int]:
    """Matrices with no D, and the delay that is left for the sensor, which keeps them modal."""
    a, b, c, d = system = model.undelayed()
    if not d.any():
        return system, model.delay
    if model.delay:
        return one_later(system), model.delay - 1
    # The loop samples before it updates the input, so D passes on the input that is still held.
    inputs = len(d.T)
    a = scipy.linalg.block_diag(a, np.zeros((inputs, inputs)))[-len(b) - inputs :]
    return System(a, np.vstack([b, np.eye(inputs)]), np.hstack([c, d]), 0 * d), 0


def _at_the_sensors(
    system: System, step: float, disturbance: Disturbance
) -> tuple[System, dict[str, Any], dict[str, Any]]:
    """The system, the keys of its disturbance path, and those of a signal that gives the motion."""
    (a, b, c, d), random, phasors = system, disturbance.random, disturbance.phasors
    angles = 2 * np.pi * disturbance.frequency * step
    signal: dict[str, Any] = {"kind": "noise"}
    if len(angles):
        strongest = phasors[np.arange(len(angles)), np.abs(phasors).argmax(axis=1)]
        signal = {
            "frequency": _rounded(disturbance.frequency, 7),
            "amplitude": _rounded(np.abs(strongest), 4),
            "phase": _rounded(np.angle(1j * strongest)),  # of a sine
        }
    e, f, power = np.zeros(len(a)), np.ones(len(c)), random.power
    if len(c) > 1:
        path = _pattern_path(*_with_peaks(angles, phasors, random))
        inside = np.linspace(random.edges[:, 0], random.edges[:, 1], 5).T
        gains = np.abs(path.response(np.exp(1j * inside.ravel()))) ** 2
        power = power / gains.sum(axis=(1, 2)).reshape(inside.shape).mean(axis=1)
        added = path.undelayed()
        a, c = scipy.linalg.block_diag(a, added.a), np.hstack([c, added.c])
        b, e, f = np.pad(b, ((0, len(added.a)), (0, 0))), np.append(e, added.b), 0 * f
    if len(power):
        hertz, sizes = random.edges / (2 * np.pi * step), np.sqrt(power)
        signal["rms"] = _rounded(np.linalg.norm(sizes), 4)
        signal["bands"] = [
            [*_rounded(ends, 6), _rounded(x)] for ends, x in zip(hertz, sizes, strict=True)
        ]
    keys = {"b_disturbance": e[:, None].tolist(), "d_disturbance": f[:, None].tolist()}
    return System(a, b, c, d), keys, signal


def _densities(random: Bands) -> np.ndarray:
    return random.power / np.ptp(random.edges, axis=1)


def _with_peaks(
    angles: np.ndarray, phasors: np.ndarray, random: Bands
) -> tuple[np.ndarray, np.ndarray]:
    """The angles and the patterns of the tones, and then of the random motion's highest peaks."""
    tones, densities = len(angles), _densities(random)
    beside = np.pad(densities, 1)
    peaks = np.flatnonzero((densities >= beside[:-2]) & (densities >= beside[2:]))
    for peak in peaks[np.argsort(-densities[peaks])]:
        angle = random.edges[peak].mean()
        if len(angles) < tones + _MOST_PEAKS and (np.abs(angles / angle - 1) > _APART).all():
            angles, phasors = np.append(angles, angle), np.vstack([phasors, random.shapes[peak]])
    return angles, phasors


def _pattern_path(angles: np.ndarray, phasors: np.ndarray) -> Modal:
    """A well damped resonator at each angle gives each sensor its gain and phase there.

    The gain is 1 at the sensor that moves most.
    """
    wanted = phasors.T / phasors[np.arange(len(angles)), np.abs(phasors).argmax(axis=1)]
    gaps = np.abs(angles - angles[:, None]) + np.diag(angles)
    poles = np.exp(1j * angles - gaps.min(axis=1))
    above, below = (1 / (np.exp(1j * angles)[:, None] - p) for p in (poles, poles.conj()))
    basis = np.hstack([above + below, 1j * (above - below)])
    x = np.linalg.solve(np.vstack([basis.real, basis.imag]), np.c_[wanted.real, wanted.imag].T)
    gains = (x[: len(poles)] + 1j * x[len(poles) :]).T
    return Modal(poles, np.ones((len(poles), 1), complex), gains, np.zeros((len(gains), 1)), 0)
