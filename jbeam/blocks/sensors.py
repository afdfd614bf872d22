"""The hardware between the structure and the controller's measurement."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jbeam.blocks.affects import Affects, affecting
from jbeam.blocks.converters import quantised
from jbeam.blocks.history import delayed, push

# For each value of `sensor.measures`, how often the plant's output is differentiated.
DERIVATIVES = {"displacement": 0, "velocity": 1, "acceleration": 2}

SensorState = Float[Array, "delays outputs"] | None
"""The samples that are still on their way, the newest first, if there is a delay."""


class Sensor(eqx.Module):
    """The `[sensor]` table: an analogue filter, a delay, a gain, errors and a converter, in turn.

    What is measured and the analogue filter come before the sampler, so they are sampled with the
    plant. `step` does the rest.
    """

    affects: ClassVar[Affects] = Affects.SAMPLES

    measures: str = affecting(Affects.PLANT, static=True, default="displacement")
    anti_alias_cutoff: Float[Array, ""] | None = affecting(Affects.PLANT, default=None)
    anti_alias_order: int = affecting(Affects.PLANT, static=True, default=4)
    gain: Float[Array, ""] | None = None
    noise: Float[Array, ""] | None = None
    recorded_noise: Float[Array, "samples #outputs"] | None = None
    bias: Float[Array, " #outputs"] | None = None
    drift: Float[Array, " #outputs"] | None = None
    """How much the bias grows in a second."""
    resolution: Float[Array, " #outputs"] | None = None
    delay: Int[Array, ""] | None = None
    max_delay: int = eqx.field(static=True, default=0)

    def analogue_filter(self, outputs: int) -> tuple[Array, Array, Array] | None:
        """The Butterworth filters before the sampler.

        Args:
            outputs: The number of sensors. Each has a filter of its own.

        Returns:
            Their continuous A, B and C, or None without a cutoff.
        """
        if self.anti_alias_cutoff is None:
            return None
        order = self.anti_alias_order
        poles = np.exp(1j * np.pi * (0.5 + (np.arange(order) + 0.5) / order))
        companion = np.eye(order, k=1)
        companion[-1] = -np.poly(poles).real[:0:-1]
        into_last_state = np.eye(order)[:, -1:]
        from_first_state = np.eye(order)[:1]

        def for_each_sensor(matrix: np.ndarray) -> Array:
            return jnp.asarray(np.kron(np.eye(outputs), matrix))

        corner = 2 * jnp.pi * self.anti_alias_cutoff
        return (
            corner * for_each_sensor(companion),
            corner * for_each_sensor(into_last_state),
            for_each_sensor(from_first_state),
        )

    def clean(self) -> "Sensor":
        """The part that belongs in a model of the path: no noise, bias, drift or rounding."""
        return dataclasses.replace(
            self, noise=None, recorded_noise=None, bias=None, drift=None, resolution=None
        )

    def init(self, outputs: int) -> SensorState:
        """Make the state at rest.

        Args:
            outputs: The number of sensors.

        Returns:
            An empty delay line, or None without a delay.
        """
        return None if self.delay is None else jnp.zeros((self.max_delay + 1, outputs))

    def errors(
        self, k: Int[Array, ""], sample_time: float, outputs: int, key: PRNGKeyArray
    ) -> Float[Array, " #outputs"] | None:
        """What is added to one sample. It does not depend on the run, so it can be drawn ahead.

        Args:
            k: The sample's number.
            sample_time: In seconds.
            outputs: The number of sensors.
            key: Seeds the noise of the whole run.

        Returns:
            The sum of the bias, the drift and the noise, or None if there is none of them.
        """
        parts = []
        if self.bias is not None:
            parts.append(self.bias)
        if self.drift is not None:
            parts.append(self.drift * (k * sample_time))
        if self.recorded_noise is not None:
            parts.append(self.recorded_noise[k])
        if self.noise is not None:
            # It is drawn in float32 so that both precisions see the same noise.
            drawn = jax.random.normal(jax.random.fold_in(key, k), (outputs,), jnp.float32)
            parts.append(self.noise * drawn)
        return sum(parts[1:], parts[0]) if parts else None

    def step(
        self,
        state: SensorState,
        sampled: Float[Array, " outputs"],
        errors: Float[Array, " #outputs"] | None = None,
    ) -> tuple[SensorState, Float[Array, " outputs"]]:
        """Pass one sample through the hardware.

        Args:
            state: From `init` or from the step before.
            sampled: What reaches the sampler.
            errors: This sample's `errors`.

        Returns:
            The next state, and the measurement y_k.
        """
        signal = sampled
        if self.delay is not None and state is not None:
            state = push(state, signal)
            signal = delayed(state, self.delay)
        if self.gain is not None:
            signal = signal * self.gain
        if errors is not None:
            signal = signal + errors.astype(signal.dtype)
        if self.resolution is not None:
            signal = quantised(signal, self.resolution)
        return state, signal
