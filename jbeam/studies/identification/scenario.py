"""The scenario of an identified model and the disturbance that was measured."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from jbeam import limits
from jbeam.models.fitting.modal import Modal, one_later
from jbeam.models.realisation import System
from jbeam.studies.identification.disturbance import (
    Disturbance,
    at_strongest_sensor,
    needed_input,
    sensor_path,
    strongest_band_as_tone,
)
from jbeam.studies.identification.ringing import ringing_modes

# A run has at least this many samples.
_FEWEST_STEPS = 8_000
# It has no more than this many, however slow its tones are.
_MOST_STEPS = 400_000
# RCAC's initial covariance is this for a path of unit gain that needs an input of unit size.
_COVARIANCE = 1e-3
# Its control weight is this for the same path.
_CONTROL_WEIGHT = 1e-3


class _Timing(NamedTuple):
    """The length of a run, the start of control and the length of the judged window, in samples."""

    steps: float
    start: float
    window: float


def scenario_data(
    model: Modal,
    step: float,
    disturbance: Disturbance,
    level: float,
    units: tuple[str, str],
    band: np.ndarray,
) -> dict[str, Any]:
    """Write the tables of a scenario whose RCAC is sized for the model and the disturbance.

    Args:
        model: The path from the actuators to the sensors, at the scenario's sample time.
        step: That sample time, in seconds.
        disturbance: What was measured with the actuators off. It may hold nothing.
        level: A usual size of the input.
        units: The units of the input and of the output.
        band: The frequencies that were excited, in hertz.

    Returns:
        The tables by their names.
    """
    system, delay = _loop_system(model)
    input_unit, output_unit = units
    has_tones = len(disturbance.frequency) > 0
    is_random = len(disturbance.random.power) > 0
    modes = ringing_modes(model)
    plant: dict[str, Any] = {"kind": "state-space", "sample_time": step}
    if has_tones or is_random:
        path = sensor_path(system, step, disturbance)
        system = path.system
        plant["b_disturbance"] = path.b[:, None].tolist()
        plant["d_disturbance"] = path.d[:, None].tolist()
        plant["disturbance_unit"] = output_unit or "1"
        signal = _measured_signal(disturbance, path.power, step)
        angles = 2 * np.pi * disturbance.frequency * step
        if not has_tones:
            angles, disturbance = strongest_band_as_tone(disturbance, step)
        level = float(np.linalg.norm(needed_input(model, step, disturbance)))
        # Motion that goes straight to the sensors is steady at once.
        settling = 0.0
    else:
        angles = _strongest_mode(model, np.minimum(2 * np.pi * band * step, np.pi))
        plant["actuator_input"] = [*range(1, len(model.d.T) + 1)]
        signal = {
            "frequency": _rounded(angles / (2 * np.pi * step), 4),
            "amplitude": _rounded(level / 2, 2),
        }
        # The made-up tone enters at the input, so it is steady only once the modes have settled.
        settling = 3 / np.abs(modes.real).min(initial=1)
    plant |= {name: matrix.tolist() for name, matrix in system._asdict().items()}
    plant |= {"input_unit": input_unit or None, "output_unit": output_unit or None}

    # The slowest tone's period, in samples, sets the pace of everything else.
    period = 2 * np.pi / angles.min()
    timing = _timing(period, delay, settling, is_random)
    decay = float(f"{np.exp(-1 / max(30, 1.5 * period, 3 * delay)):.4f}")
    # The filter makes the path's gain 1, and the target's gain makes up for what the decay takes.
    whole_gain = _mean_gain(model, angles, decay=1)
    decayed_gain = _mean_gain(model, angles, decay)
    return {
        "sample_time": step,
        "duration": _rounded(timing.steps * step, 2),
        "plant": plant,
        "disturbance": signal,
        "sensor": _sensor_table(disturbance.noise, delay),
        "filter": {"gain": _rounded(1 / whole_gain)},
        "controller": {
            "start": _rounded(timing.start * step, 2),
            "order": _controller_order(model, resonances=len(modes) + len(angles)),
            "initial_covariance": _rounded(_COVARIANCE / level**2),
            "control_weight": _CONTROL_WEIGHT,
            "model_taps": _model_taps(period, delay),
        },
        "target": {
            "kind": "matched",
            "decay": min(decay, 0.999),
            "gain": _rounded(whole_gain / decayed_gain),
        },
        "metrics": {"window": _rounded(timing.window * step, 2)},
    }


def _measured_signal(disturbance: Disturbance, power: np.ndarray, step: float) -> dict[str, object]:
    """Write the table of a disturbance with the measured tones, and this `power` in each band."""
    signal: dict[str, object] = {"kind": "noise"}
    if len(disturbance.frequency):
        strongest = at_strongest_sensor(disturbance.phasors)
        signal = {
            "frequency": _rounded(disturbance.frequency, 7),
            "amplitude": _rounded(np.abs(strongest), 4),
            # A phasor has the phase of a cosine, and the scenario takes that of a sine.
            "phase": _rounded(np.angle(1j * strongest)),
        }
    if len(power):
        edges = disturbance.random.edges / (2 * np.pi * step)
        sizes = np.sqrt(power)
        signal["rms"] = _rounded(np.linalg.norm(sizes), 4)
        signal["bands"] = [
            [_rounded(low, 6), _rounded(high, 6), _rounded(size)]
            for (low, high), size in zip(edges, sizes, strict=True)
        ]
    return signal


def _sensor_table(noise: np.ndarray | None, delay: int) -> dict[str, object]:
    """All sensors get one level of noise, which is the geometric mean of their floors."""
    table: dict[str, object] = {}
    if noise is not None and noise.all():
        table["noise"] = _rounded(np.exp(np.log(noise).mean()))
    table["delay"] = delay or None
    return table


def _timing(period: float, delay: int, settling: float, is_random: bool) -> _Timing:
    steps = min(max(_FEWEST_STEPS, 300 * period, 40 * delay), _MOST_STEPS)
    start = min(max(300, 10 * period, settling, 2 * delay), steps / 4)
    # The level of random motion shows only over a long time.
    window = max(steps / (4 if is_random else 20), 5 * period)
    return _Timing(steps, start, min(window, steps / 2))


def _mean_gain(model: Modal, angles: np.ndarray, decay: float) -> float:
    """Give the geometric mean of the strongest path's gain at the angles.

    Sample k of the model's pulse response is first multiplied by decay^k.
    """
    gains = np.abs(model.response(np.exp(1j * angles) / decay)).max(axis=(1, 2))
    return np.exp(np.log(gains).mean())


def _controller_order(model: Modal, resonances: int) -> int:
    """Allow two states for each mode and tone, shared among the sensors, and some to spare."""
    sensors, actuators = model.d.shape
    wanted = np.clip(2 * resonances / sensors + 6, 20, 40)
    coefficients_a_lag = actuators * (sensors + actuators)
    return int(max(min(wanted, limits.MAX_COEFFICIENTS // coefficients_a_lag), 1))


def _model_taps(period: float, delay: int) -> int:
    """Choose a power of two that covers eight periods of the slowest tone, and eight delays."""
    wanted = 2 ** math.ceil(np.log2(max(8 * period, 8 * delay)))
    return int(np.clip(wanted, 256, 2048))


def _rounded(values: ArrayLike, digits: int = 3) -> float | list[float]:
    """Round to a few digits, for a file that people read. A lone number needs no list."""
    numbers = [float(f"{value:.{digits}g}") for value in np.ravel(values)]
    return numbers[0] if len(numbers) == 1 else numbers


def _strongest_mode(model: Modal, band: np.ndarray) -> np.ndarray:
    """Find the angle of the strongest mode in a band, or else some other angle in that band."""
    angles = np.abs(ringing_modes(model).imag)
    angles = angles[(angles >= band[0]) & (angles <= band[1])]
    if not len(angles):
        angles = np.array([np.pi / 20 if band[0] <= np.pi / 20 <= band[1] else band.mean()])
    return angles[[np.abs(model.response(np.exp(1j * angles))).max(axis=(1, 2)).argmax()]]


def _loop_system(model: Modal) -> tuple[System, int]:
    """Give matrices with no D, and the delay that is left for the sensor, so they stay modal."""
    system = model.undelayed()
    a, b, c, d = system
    if not d.any():
        return system, model.delay
    if model.delay:
        return one_later(system), model.delay - 1
    # The loop samples before it updates the input, so D passes on the input that is still held.
    inputs = len(d.T)
    a = scipy.linalg.block_diag(a, np.zeros((inputs, inputs)))[-len(b) - inputs :]
    return System(a, np.vstack([b, np.eye(inputs)]), np.hstack([c, d]), 0 * d), 0
