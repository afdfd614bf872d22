"""An amplifier's first-order lag, joined to the plant so that it acts between the samples too.

The plant feels a, with lag · a' = u − a. That adds one state for each actuator.
"""

import dataclasses
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.plants.base import AbstractPlant
from jbeam.blocks.plants.linear import LinearPlant, Readout


@runtime_checkable
class JoinsLag(Protocol):
    """A plant that adds the lag's states itself, because its own solver must know them."""

    def with_lag(self, lag: Float[Array, ""], sample_time: float) -> AbstractPlant:
        """Give what `behind_lag` does, from the same arguments."""


def behind_lag(plant: AbstractPlant, lag: Float[Array, ""], sample_time: float) -> AbstractPlant:
    """Put an amplifier before each actuator of a plant.

    Args:
        plant: Any plant.
        lag: The amplifiers' time constant, in seconds.
        sample_time: In seconds. Only a discrete plant needs it.

    Returns:
        A plant whose inputs are those of the amplifiers. It is linear if `plant` is.
    """
    if isinstance(plant, JoinsLag):
        return plant.with_lag(lag, sample_time)
    linear = plant.linear_form() if plant.is_linear else None
    if linear is not None:
        return lagged_linear(linear, lag, sample_time, plant.inputs)
    return LaggedPlant(plant, lag)


def lagged_linear(
    plant: LinearPlant, lag: Float[Array, ""], sample_time: float, amplifiers: int
) -> LinearPlant:
    """Give each block of a linear plant its own copy of the amplifiers, so that they stay apart.

    A discrete plant has no time between its samples. It feels the mean of a over each interval.

    Args:
        plant: Continuous or discrete.
        lag: The amplifiers' time constant, in seconds.
        sample_time: In seconds.
        amplifiers: How many of the first inputs have one.

    Returns:
        The plant, with the amplifiers' states after its own in each block.
    """
    if plant.discrete:
        decay = jnp.exp(-sample_time / lag)
        own_factor, input_factor = decay, 1 - decay
        # The plant feels this share of a, and the rest of u.
        lagging = lag / sample_time * (1 - decay)
    else:
        own_factor, input_factor = -1 / lag, 1 / lag
        lagging = jnp.ones_like(lag)
    size, _, blocks = plant.a.shape
    columns = len(plant.b)

    def direct(share: Array) -> Float[Array, " columns"]:
        """What is left of each input, once the amplifiers carry a share of theirs."""
        return jnp.where(jnp.arange(columns) < amplifiers, 1 - share, 1)

    def in_each_block(matrix: Array) -> Array:
        return jnp.broadcast_to(matrix[..., None], (*matrix.shape, blocks))

    from_amplifiers = lagging * jnp.swapaxes(plant.b[:amplifiers], 0, 1)
    plant_rows = jnp.concatenate([plant.a, from_amplifiers], axis=1)
    amplifier_rows = in_each_block(own_factor * jnp.eye(amplifiers, size + amplifiers, k=size))
    into_amplifiers = in_each_block(input_factor * jnp.eye(columns, amplifiers))

    def through_lag(readout: Readout, share: Array) -> Readout:
        # All copies of a are the same, so each gives an equal part of the feedthrough.
        on_amplifiers = in_each_block(share * readout.d[:, :amplifiers] / blocks)
        c = jnp.concatenate([readout.c, on_amplifiers], axis=1)
        return Readout(c, direct(share) * readout.d)

    lines = plant.lines
    if lines is not None:
        not_into_amplifiers = jnp.pad(lines.b, ((0, 0), (0, amplifiers), (0, 0)))
        lines = lines._replace(fed=through_lag(lines.fed, lagging), b=not_into_amplifiers)
    return dataclasses.replace(
        plant,
        a=jnp.concatenate([plant_rows, amplifier_rows]),
        b=jnp.concatenate([direct(lagging)[:, None, None] * plant.b, into_amplifiers], axis=1),
        # A sample is taken at an instant, so its feedthrough sees a itself, and not its mean.
        sensed=through_lag(plant.sensed, jnp.ones_like(lag)),
        judged=through_lag(plant.judged, lagging),
        modes=None,
        lines=lines,
    )


class LaggedPlant(AbstractPlant):
    """Any continuous plant behind amplifiers. Its state is the plant's, flattened, and then a."""

    plant: AbstractPlant
    lag: Float[Array, ""]

    @property
    def inputs(self) -> int:
        return self.plant.inputs

    def init(self) -> Array:
        own = jnp.ravel(jnp.asarray(self.plant.init(), float))
        return jnp.pad(own, (0, self.inputs))

    def vector_field(self, x: Array, u: Array, d: Array) -> Array:
        own, amplified = self._split(x)
        rate = self.plant.vector_field(own, amplified, d)
        return jnp.concatenate([jnp.ravel(rate), (u - amplified) / self.lag])

    def output(self, x: Array, u: Array, d: Array) -> Array:
        return self.plant.output(*self._split(x), d)

    def performance(self, x: Array, u: Array, d: Array) -> Array:
        return self.plant.performance(*self._split(x), d)

    def support_acceleration(self, d: Array) -> Array | float:
        return self.plant.support_acceleration(d)

    def _split(self, x: Array) -> tuple[Array, Float[Array, " inputs"]]:
        """The plant's own state, in its own shape, and the amplifiers' outputs."""
        shape = jnp.shape(jnp.asarray(self.plant.init()))
        return x[: -self.inputs].reshape(shape), x[-self.inputs :]
