"""Filters that condition the sampled error for the controller.

The built-in ones also give their transfer function F(q) as `response`, for the tuner's scales.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class AbstractFilter(eqx.Module):
    """Subclass this for a filter of your own."""

    @abc.abstractmethod
    def init(self, sample_time: float, channels: int) -> Any:
        """The state at t = 0, with any coefficients that `step` needs."""

    @abc.abstractmethod
    def step(
        self, state: Any, error: Float[Array, " channels"]
    ) -> tuple[Any, Float[Array, " channels"]]:
        """The next state, and z_k for the error r_k − y_k."""


class Gain(AbstractFilter):
    gain: Float[Array, ""]

    def init(self, sample_time: float, channels: int) -> None:
        return None

    def step(self, state: None, error: Array) -> tuple[None, Array]:
        return None, self.gain * error

    def response(self, q: Array, sample_time: float) -> Array:
        return self.gain * jnp.ones_like(q)


class LowpassState(NamedTuple):
    a1: Float[Array, ""]
    a2: Float[Array, ""]
    output: Float[Array, " channels"]
    previous: Float[Array, " channels"]


class Lowpass(AbstractFilter):
    """A second-order low-pass filter with one sample of delay."""

    gain: Float[Array, ""]
    cutoff: Float[Array, ""]
    damping: Float[Array, ""]

    def init(self, sample_time: float, channels: int) -> LowpassState:
        angle = 2 * jnp.pi * self.cutoff * sample_time
        radius = jnp.exp(-self.damping * angle)
        a1 = -2 * radius * jnp.cos(angle * jnp.sqrt(1 - self.damping**2))
        return LowpassState(a1, radius**2, jnp.zeros(channels), jnp.zeros(channels))

    def step(self, state: LowpassState, error: Array) -> tuple[LowpassState, Array]:
        a1, a2, output, previous = state
        upcoming = self.gain * (1 + a1 + a2) * error - a1 * output - a2 * previous
        return LowpassState(a1, a2, upcoming, output), output

    def response(self, q: Array, sample_time: float) -> Array:
        a1, a2, _, _ = self.init(sample_time, 0)
        return self.gain * (1 + a1 + a2) * q / (q**2 + a1 * q + a2)


class EstimatorState(NamedTuple):
    pole: Float[Array, ""]
    gain: Float[Array, ""]
    sections: tuple[Float[Array, " channels"], ...]


class Estimator(AbstractFilter):
    """Displacement from acceleration: three high-pass filters around two integrators.

    The integrators' poles cancel against two of the high-pass zeros, which leaves three
    first-order sections with one pole in common and zeros at 1, −1 and −1.
    """

    gain: Float[Array, ""]
    window: Float[Array, ""]

    def init(self, sample_time: float, channels: int) -> EstimatorState:
        pole = self.window / (self.window + 1)
        return EstimatorState(pole, self.gain * sample_time**2 / 4, (jnp.zeros(channels),) * 3)

    def step(self, state: EstimatorState, error: Array) -> tuple[EstimatorState, Array]:
        signal, sections = error, []
        for zero, memory in zip((1, -1, -1), state.sections, strict=True):
            output = signal + memory
            sections.append(state.pole * output - zero * signal)
            signal = output
        return state._replace(sections=tuple(sections)), state.gain * signal

    def response(self, q: Array, sample_time: float) -> Array:
        pole, gain, _ = self.init(sample_time, 0)
        return gain * (q - 1) * (q + 1) ** 2 / (q - pole) ** 3
