"""The command that the measurement should follow."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Reference(eqx.Module):
    """r(t) = offset + amplitude · sin(2π frequency t), for every sensor."""

    offset: Float[Array, ""]
    amplitude: Float[Array, ""]
    frequency: Float[Array, ""]

    def __call__(self, time: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.offset + self.amplitude * jnp.sin(2 * jnp.pi * self.frequency * time)
