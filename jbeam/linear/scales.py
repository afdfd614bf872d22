"""The natural sizes of settings, which make a search the same in any units and on any structure.

A setting such as K_g, R_u or p₀ is searched as a ratio to a size that follows from the plant's gain
at the tones and from the input that is needed. This module measures those, and the controller says
what they mean for its own settings.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jbeam.blocks.controllers.base import ControlPath, typical_gain
from jbeam.blocks.filters import Gain
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import Loop, sampled_plant
from jbeam.loop.metrics import open_loop
from jbeam.loop.stages import filtered_pulse
from jbeam.settings import Natural, Setting

# The gain comes from so many samples of the pulse response, which any kind of plant can give.
_PULSE_SAMPLES = 4096
# This keeps the logarithm of a gain of zero finite.
_TINY_GAIN = 1e-150
# An array's entries may move by this share of the largest.
_ARRAY_REACH = 0.5
# A virtual sensor's design is nearly the best, and a larger share would only fit the few rigs.
_VIRTUAL_REACH = 0.1
# A virtual sensor of next to nothing may still move as if it had this share of the path's gain.
_LEAST_VIRTUAL_SIZE = 0.03
# Tones that are too close to tell apart by this ratio of singular values move together.
_DISTINCT_TONES = 1e-3


class Scales(NamedTuple):
    """What is measured on a plant, or on all the plants that one setting must serve."""

    tones: Float[np.ndarray, " all_tones"]
    aims: Float[np.ndarray, "all_tones tones"]
    """For each tone, all the tones of its disturbance."""
    gain: Complex[np.ndarray, "all_tones outputs inputs"]
    """From the input to the measurement, and through any filter or stage that a user wrote."""
    pulse: Float[np.ndarray, "samples outputs inputs"]
    """The same in time, of the middle plant."""
    input_level: Float[np.ndarray, ""]
    """The amplitude that would cancel the measurement, within the actuator's limit."""


def measured_amplitude(loop: Loop) -> float:
    """Run a loop without control, noise or events.

    Args:
        loop: With concrete values.

    Returns:
        The amplitude of a tone that has the RMS of the measurement over the second half.
    """
    loop = loop.without_events()
    clean = dataclasses.replace(loop, judges_measurement=True, sensor=loop.sensor.clean())
    level = open_loop(clean, sampled_plant(loop)).open_loop.second_half
    return float(np.sqrt(2 * level.mean_square))


def random_input_level(loop: Loop) -> float:
    """Find how large a random command may be, before it shakes more than the disturbance does.

    Args:
        loop: With concrete values.

    Returns:
        The RMS of white noise in each input that gives the judged signal the power which it has
        without control. It is zero, infinite or NaN if either leaves that signal still.
    """
    loop = loop.without_events()
    plant = sampled_plant(loop)
    clean = dataclasses.replace(loop, sensor=loop.sensor.clean())
    power = np.asarray(open_loop(clean, plant).open_loop.second_half.mean_square)
    pulse = np.asarray(pulse_response(loop, plant, _PULSE_SAMPLES, not loop.judges_measurement))
    power_gain = (pulse**2).sum(axis=(0, 2)).mean()
    with np.errstate(all="ignore"):
        return float(np.sqrt(power / power_gain))


def measure(loop: Loop, amplitude: float, filter_has_formula: bool = True) -> Scales:
    """Measure one plant.

    Args:
        loop: With concrete values.
        amplitude: Its `measured_amplitude`.
        filter_has_formula: If so, the filter is left out, because its settings will move and its
            response is added by formula.

    Returns:
        The scales.
    """
    plant = sampled_plant(loop)
    pulse = np.asarray(pulse_response(loop, plant, _PULSE_SAMPLES))
    tones = _tones(loop, pulse)

    lags = np.arange(_PULSE_SAMPLES)
    # The response may not have died away, and a sudden end would show at every frequency.
    taper = np.cos(np.pi / 2 * lags / _PULSE_SAMPLES) ** 2
    waves = np.exp(-2j * np.pi * loop.sample_time * np.outer(tones, lags)) * taper

    largest_gains = np.abs(np.tensordot(waves, pulse, 1)).max(axis=(1, 2))
    needed_input = amplitude / _geometric_mean(largest_gains + _TINY_GAIN)
    low, high = map(np.asarray, loop.actuator.bounds())
    input_level = np.minimum(needed_input, np.max(high - low) / 2)

    pulse = _through_users_blocks(loop, plant, pulse, filter_has_formula)
    aims = np.tile(tones, (len(tones), 1))
    return Scales(tones, aims, np.tensordot(waves, pulse, 1), pulse, input_level)


def joined(plants: Sequence[Scales]) -> Scales:
    """Put the scales of several plants side by side.

    Args:
        plants: One or more. Any with other numbers of tones or channels than the first is left out.

    Returns:
        The scales of a setting that serves them all.
    """
    alike = [each for each in plants if each.gain.shape == plants[0].gain.shape]
    return Scales(
        tones=np.concatenate([each.tones for each in alike]),
        aims=np.concatenate([each.aims for each in alike]),
        gain=np.concatenate([each.gain for each in alike]),
        pulse=alike[len(alike) // 2].pulse,
        input_level=_geometric_mean(np.array([each.input_level for each in alike])),
    )


def natural_value(
    key: str, natural: Natural | None, ratio: Array, loop: Loop, scales: Scales
) -> Array:
    """Turn a ratio into the value of a setting. JAX can trace this.

    Args:
        key: The setting's, which is an array of the loop.
        natural: The kind of size that it declares, or None if the ratio is the value.
        ratio: To that size.
        loop: With the values of all the settings that this size depends on.
        scales: Of the plants.

    Returns:
        The value, in the key's unit.
    """
    own = loop.leaf(key)
    match natural:
        case None:
            return ratio
        case "given":
            return ratio * own
        case "sample_rate":
            return ratio / loop.sample_time
    path = _control_path(loop, scales)
    if natural == "filter_gain":
        wanted = loop.controller.wanted_gain(path.tones, path.aims, loop.sample_time)
        return ratio * own * wanted / path.gain
    return loop.controller.natural_value(natural, ratio, own, path)


def array_basis(key: str, setting: Setting, loop: Loop, scales: Scales) -> np.ndarray:
    """Choose the directions in which a search moves an array.

    Args:
        key: The array's.
        setting: Its declaration.
        loop: With the values that the array starts from.
        scales: Of the plants.

    Returns:
        A matrix with a row for each entry, and a column for each direction as far as it reaches.
    """
    start = np.asarray(loop.leaf(key))
    entries_a_lag = start[0].size
    if setting.natural != "path_gain":
        size = np.abs(start).max() or 1 / len(start)
        return _ARRAY_REACH * size * np.eye(start.size)[:, setting.fixed * entries_a_lag :]

    # A virtual sensor moves in its real and imaginary gain at each tone, and not lag by lag.
    tones = scales.aims[len(scales.aims) // 2]
    lags = np.arange(len(start)) + 1
    waves = np.exp(-2j * np.pi * loop.sample_time * np.outer(tones, lags))
    own_gain = np.abs(waves @ start.reshape(len(start), -1)).max()
    size = own_gain + _LEAST_VIRTUAL_SIZE * np.abs(scales.gain).max()
    by_lag = np.linalg.pinv(np.vstack([waves.real, waves.imag]), _DISTINCT_TONES)
    return _VIRTUAL_REACH * size * np.kron(by_lag, np.eye(entries_a_lag))


def _control_path(loop: Loop, scales: Scales) -> ControlPath:
    """The path from u to z, with the loop's present filter and virtual sensor."""
    at_tones = jnp.exp(2j * jnp.pi * scales.tones * loop.sample_time)
    channels = scales.gain.shape[1:]

    def transform(taps: Array | np.ndarray, first_lag: int, q: Array) -> Array:
        lags = np.arange(first_lag, first_lag + len(taps))
        powers = jnp.exp(-jnp.log(q)[:, None] * lags)
        return jnp.tensordot(powers, taps.reshape(-1, *channels), 1)

    def gain_to_error(measured: Array | np.ndarray, q: Array) -> Array:
        if loop.virtual_sensor is not None:
            measured = measured + transform(loop.virtual_sensor.coefficients, 1, q)
        filtering = loop.filter.prepared(loop.sample_time).known_response(q)
        return typical_gain(measured * filtering[:, None, None])

    def decayed_gain(decay: Array, samples: int) -> Array:
        # A response times decay^k has, at q, the transform that it has itself at q / decay.
        q = at_tones / decay
        return gain_to_error(transform(scales.pulse[:samples], 0, q), q)

    return ControlPath(
        tones=jnp.asarray(scales.tones),
        aims=jnp.asarray(scales.aims),
        sample_time=loop.sample_time,
        input_level=jnp.asarray(scales.input_level),
        gain=gain_to_error(scales.gain, at_tones),
        decayed_gain=decayed_gain,
    )


def _geometric_mean(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.log(values).mean()))


def _tones(loop: Loop, pulse: np.ndarray) -> np.ndarray:
    """The disturbance's tones, or those that the controller aims at, or the strongest mode."""
    for tones in (loop.disturbance.tones(), loop.controller.aimed_tones()):
        if tones is not None:
            return np.asarray(tones)
    spectrum = np.abs(np.fft.rfft(pulse, axis=0)).sum(axis=(1, 2))
    strongest = 1 + spectrum[1:].argmax()
    return np.array([strongest / (_PULSE_SAMPLES * loop.sample_time)])


def _through_users_blocks(
    loop: Loop, plant: AbstractSampledPlant, pulse: np.ndarray, filter_has_formula: bool
) -> np.ndarray:
    """The response after any error stage, and after a filter that has no formula."""
    if filter_has_formula and loop.error_stage is None:
        return pulse
    if filter_has_formula:
        loop = dataclasses.replace(loop, filter=Gain(jnp.ones(())))
    # The error is minus the measurement.
    return -np.asarray(filtered_pulse(loop, plant, jnp.asarray(pulse)))
