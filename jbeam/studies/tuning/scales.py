"""The sizes that make the search the same in any units and on any structure.

The tuner does not search K_g, R_u and p0 as they stand. It searches their ratios to sizes that
follow from the plant's gain at the tone, the target model's gain and the input that is needed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jbeam import xla
from jbeam.controllers import target_model
from jbeam.controllers.linear import LinearController
from jbeam.controllers.rcac import RCAC
from jbeam.filters import Gain
from jbeam.loop import Loop, Stepper
from jbeam.plants.base import AbstractSampledPlant
from jbeam.rollouts import respond
from jbeam.settings import Natural

_PULSE_SAMPLES = 4096
_WIDEST_DETUNING = 0.25  # natural logarithm of f_f over the tone, for a factor e in the search


class Probe(NamedTuple):
    """What the tuner measures on a plant before it starts."""

    tones: Float[Array, " tones"]
    gain: Complex[Array, "tones outputs inputs"]
    """From the input to the unfiltered error, at each tone."""
    input_level: Float[Array, ""]
    """The amplitude that would cancel the measurement, within the actuator's limit."""


@xla.jit
def probe(loop: Loop, plant: AbstractSampledPlant) -> Probe:
    loop = dataclasses.replace(loop, filter=Gain(jnp.ones(())), judges_measurement=True)
    pulse = Stepper(loop, plant).pulse_response(_PULSE_SAMPLES)
    tones = loop.disturbance.tones()
    if tones is None and isinstance(loop.controller, RCAC):
        tones = loop.controller.frequency
    if tones is None:
        strongest = jnp.abs(jnp.fft.rfft(pulse, axis=0)).sum(axis=(1, 2))[1:].argmax() + 1
        tones = strongest[None] / (_PULSE_SAMPLES * loop.sample_time)
    k = np.arange(_PULSE_SAMPLES)
    taper = np.cos(np.pi / 2 * k / _PULSE_SAMPLES) ** 2  # The pulse may not have died away.
    waves = jnp.exp(-2j * jnp.pi * tones[:, None] * loop.sample_time * k) * taper
    gain = jnp.tensordot(waves, pulse, 1)
    amplitude = jnp.sqrt(2 * respond(loop, plant, controlled=False).second_half.mean_square)
    low, high = loop.actuator.bounds()
    return Probe(tones, gain, jnp.minimum(amplitude / _size(gain), jnp.max(high - low) / 2))


def _size(gain: Complex[Array, "tones ..."]) -> Float[Array, ""]:
    """The geometric mean over the tones of the largest gain."""
    return jnp.exp(jnp.log(jnp.abs(gain).reshape(len(gain), -1).max(axis=1) + 1e-150).mean())


class Scales(NamedTuple):
    """The probes of all the plants that one setting must serve, side by side."""

    tones: Float[Any, " all_tones"]
    plant_gain: Float[Any, " all_tones"]
    aims: Float[Any, "all_tones tones"]
    """For each tone, all the tones of its disturbance: where the resonators are by default."""
    input_level: Float[Array, ""]

    @classmethod
    def of(cls, probes: list[Probe]) -> "Scales":
        alike = [item for item in probes if len(item.tones) == len(probes[0].tones)]
        tones = np.array([item.tones for item in alike])
        return cls(
            tones.ravel(),
            np.concatenate([np.abs(item.gain).max(axis=(1, 2)) for item in alike]),
            np.repeat(tones, tones.shape[1], axis=0),
            np.exp(np.mean([np.log(item.input_level) for item in probes])),
        )


# Each natural size may depend on the settings of the kinds before it.
ORDER: tuple[Natural | None, ...] = (
    None,
    "sample_rate",
    "tone",
    "filter_gain",
    "control_weight",
    "covariance",
)


def absolute(natural: Natural | None, ratio: Array, loop: Loop, scales: Scales) -> Array:
    """The value of a setting that is `ratio` times its natural size."""
    dt, controller = loop.sample_time, loop.controller
    match natural:
        case "sample_rate":
            return ratio / dt
        case "tone":
            # In widths of the resonance, so that the ratio sets the target model's phase.
            assert isinstance(controller, RCAC)
            assert controller.frequency is not None
            centre = jnp.exp(jnp.log(scales.aims).mean(axis=0))
            centre = centre if centre.shape == controller.frequency.shape else controller.frequency
            width = (1 - controller.pole_radius) / (2 * jnp.pi * centre * dt)
            return centre * ratio ** jnp.minimum(width, _WIDEST_DETUNING)
        case "filter_gain":
            block: Any = loop.filter
            shape = block.response(jnp.exp(2j * jnp.pi * scales.tones * dt), dt) / block.gain
            return ratio * _wanted_gain(loop, scales) / _size(shape * scales.plant_gain)
        case "control_weight":
            return ratio * _wanted_gain(loop, scales) ** 2
        case "covariance":
            return ratio / (_wanted_gain(loop, scales) * scales.input_level) ** 2
    return ratio


def _wanted_gain(loop: Loop, scales: Scales) -> Array:
    """The gain from u to z that suits the controller."""
    controller, dt = loop.controller, loop.sample_time
    if isinstance(controller, RCAC):
        aims = scales.aims if controller.frequency is None else controller.frequency
        radius = jnp.minimum(controller.pole_radius, 1 - 1e-4)
        return _size(target_model.response(aims, radius, dt, scales.tones))
    if isinstance(controller, LinearController):
        # Off the unit circle, because the controller may have its poles on it.
        q = 1.01 * jnp.exp(2j * jnp.pi * scales.tones * dt)[:, None, None]
        states = jnp.linalg.inv(q * jnp.eye(len(controller.a)) - controller.a) @ controller.b
        return 1 / _size(controller.gain * (controller.c @ states + controller.d))
    return jnp.ones(())


def couplings(measured: Probe) -> list[list[list[float]]]:
    """Real matrices that resemble the plant's gain at the first tone, for RCAC's `coupling`."""
    gain = np.asarray(measured.gain[0])
    # A lightly damped structure responds nearly in phase or in antiphase everywhere.
    real = (gain * np.exp(-0.5j * np.angle(np.sum(gain**2)))).real
    left, _, right = np.linalg.svd(real, full_matrices=False)
    options = (real, left @ right)  # The second weighs weak and strong directions alike.
    return [np.round(option / (np.abs(option).max() or 1), 4).tolist() for option in options]
