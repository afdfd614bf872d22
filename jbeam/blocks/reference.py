"""The signal that the sensors should follow."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Reference(eqx.Module):
    """The output that every sensor should follow: r(t) = offset + amplitude · sin(2π frequency t).

    Attributes:
        offset: The constant part, in the plant's output unit.
        amplitude: Of the sine, in the same unit.
        frequency: Of the sine, in hertz.
    """

    offset: Float[Array, ""]
    amplitude: Float[Array, ""]
    frequency: Float[Array, ""]

    def __call__(self, time: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Evaluate the reference.

        Args:
            time: Seconds since the start of the run.

        Returns:
            r at each of those times.
        """
        return self.offset + self.amplitude * jnp.sin(2 * jnp.pi * self.frequency * time)
