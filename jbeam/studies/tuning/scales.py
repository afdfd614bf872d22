"""The sizes that make the search the same in any units and on any structure.

The tuner does not search K_g, R_u and p0 as they stand. It searches their ratios to sizes that
follow from the plant's gain at the tone, the target model's gain and the input that is needed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jbeam.blocks.controllers.base import typical_gain
from jbeam.blocks.filters import Gain
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import Loop
from jbeam.loop.stages import filtered_pulse
from jbeam.settings import Natural, Setting
from jbeam.studies.tuning.cases import Cases

_PULSE_SAMPLES = 4096
_WIDEST_DETUNING = 0.25  # natural logarithm of f_f over the tone, for a factor e in the search
_ARRAY_REACH = 0.5  # how far an array's entries may move, as a share of their size
_VIRTUAL_REACH = 0.1  # Its design is nearly the best, and more freedom only fits the few rigs.
# Each natural size may depend on the settings of the kinds before it.
ORDER: tuple[Natural | None, ...] = (
    *(None, "given", "sample_rate", "tone", "path_gain"),
    *("filter_gain", "target_gain", "control_weight", "covariance"),
)


class Scales(NamedTuple):
    """What the tuner measures on all the plants that one setting must serve, side by side."""

    tones: Float[Any, " all_tones"]
    aims: Float[Any, "all_tones tones"]
    """For each tone, all the tones of its disturbance: where the resonators are by default."""
    gain: Complex[Any, "all_tones outputs inputs"]
    """From the input to the measurement, and through any filter or stage that a user wrote."""
    pulse: Float[Any, "samples outputs inputs"]
    """The same in time, of the middle plant."""
    input_level: Float[Any, ""]
    """The amplitude that would cancel the measurement, within the actuator's limit."""


def measure_scales(cases: Cases, numbers: range) -> Scales:
    found = [_probe(cases, number) for number in numbers]
    alike = [item for item in found if item.gain.shape == found[0].gain.shape]
    tones, aims, gain, pulses, levels = zip(*alike, strict=True)
    middle, level = pulses[len(pulses) // 2], np.exp(np.log(levels).mean())
    return Scales(*map(np.concatenate, (tones, aims, gain)), middle, np.asarray(level))  # type: ignore[call-arg]


def _probe(cases: Cases, number: int) -> Scales:
    loop, plant = cases.loops({})[number], cases.plant(number)
    pulse: Any = np.asarray(pulse_response(loop, plant, _PULSE_SAMPLES))
    tones: Any = loop.disturbance.tones()
    tones = loop.controller.aimed_tones() if tones is None else tones
    if tones is None:
        strongest = np.abs(np.fft.rfft(pulse, axis=0)).sum(axis=(1, 2))[1:].argmax() + 1
        tones = strongest[None] / (_PULSE_SAMPLES * loop.sample_time)
    tones, k = np.asarray(tones), np.arange(_PULSE_SAMPLES)
    taper = np.cos(np.pi / 2 * k / _PULSE_SAMPLES) ** 2  # The pulse may not have died away.
    waves = np.exp(-2j * np.pi * tones[:, None] * loop.sample_time * k) * taper
    sizes = np.abs(np.tensordot(waves, pulse, 1)).max(axis=(1, 2)) + 1e-150
    low, high = map(np.asarray, loop.actuator.bounds())
    level = min(cases.amplitude(number) / np.exp(np.log(sizes).mean()), np.max(high - low) / 2)
    # A built-in filter's settings move during the search, so its response is added by formula.
    is_measured = cases.scenarios[number]["filter.kind"] == "python"
    if is_measured or loop.error_stage is not None:
        own = loop if is_measured else dataclasses.replace(loop, filter=Gain(jnp.ones(())))
        pulse = -np.asarray(filtered_pulse(own, plant, pulse))
    aims = np.tile(tones, (len(tones), 1))
    return Scales(tones, aims, np.tensordot(waves, pulse, 1), pulse, level)


def absolute(key: str, natural: Natural | None, ratio: Array, loop: Loop, scales: Scales) -> Array:
    """The value of a setting that is `ratio` times its natural size."""
    dt, decay = loop.sample_time, loop.leaf("target.decay")
    match natural:
        case "given":
            return ratio * loop.leaf(key)
        case "sample_rate":
            return ratio / dt
        case "tone":
            # In widths of the resonance, so that the ratio sets the target model's phase.
            centre, own = jnp.exp(jnp.log(scales.aims).mean(axis=0)), loop.leaf(key)
            centre = centre if centre.shape == own.shape else own
            width = (1 - loop.leaf("controller.pole_radius")) / (2 * jnp.pi * centre * dt)
            return centre * ratio ** jnp.minimum(width, _WIDEST_DETUNING)
        case "target_gain":
            return ratio * _path_gain(loop, scales) / _path_gain(loop, scales, decay)
        case None:
            return ratio
    wanted = loop.controller.wanted_gain(scales.tones, scales.aims, dt)
    if natural == "filter_gain":
        return ratio * wanted * loop.leaf(key) / _path_gain(loop, scales)
    if decay is not None:  # Such a target's gain follows the path's.
        wanted = loop.leaf("target.gain") * _path_gain(loop, scales, decay)
    if natural == "control_weight":
        return ratio * wanted**2
    return ratio / (wanted * scales.input_level) ** 2


def _path_gain(loop: Loop, scales: Scales, decay: Array | None = None) -> Array:
    """From u to z at the tones, or that of the pulse response times decay^k."""
    q, gain = jnp.exp(2j * jnp.pi * scales.tones * loop.sample_time), scales.gain

    def transform(taps: Array, first: int) -> Array:
        powers = jnp.exp(-jnp.log(q)[:, None] * np.arange(first, first + len(taps)))
        return jnp.tensordot(powers, taps.reshape(-1, *scales.gain.shape[1:]), 1)

    if decay is not None:
        q = q / decay
        gain = transform(scales.pulse[: len(loop.leaf("controller.model"))], 0)
    if loop.virtual_sensor is not None:
        gain += transform(loop.virtual_sensor.coefficients, 1)
    return typical_gain(
        gain * loop.filter.prepared(loop.sample_time).known_response(q)[:, None, None]
    )


def array_basis(key: str, setting: Setting, loop: Loop, scales: Scales) -> np.ndarray:
    """The directions (entries, coordinates) in which an array moves, as far as they reach."""
    start = np.asarray(loop.leaf(key))
    if setting.natural != "path_gain":
        size = np.abs(start).max() or 1 / len(start)
        return _ARRAY_REACH * size * np.eye(start.size)[:, setting.fixed * start[0].size :]
    # A virtual sensor moves in its real and imaginary gain at each tone, not lag by lag.
    tones = scales.aims[len(scales.aims) // 2]
    waves = np.exp(-2j * np.pi * loop.sample_time * np.outer(tones, np.arange(len(start)) + 1))
    size = np.abs(waves @ start.reshape(len(start), -1)).max() + 0.03 * np.abs(scales.gain).max()
    by_lag = np.linalg.pinv(np.vstack([waves.real, waves.imag]), 1e-3)
    return _VIRTUAL_REACH * size * np.kron(by_lag, np.eye(start[0].size))
