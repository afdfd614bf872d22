"""The rounding of an analogue-to-digital or digital-to-analogue converter."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def quantised(
    signal: Float[Array, " channels"], resolution: Float[Array, " #channels"]
) -> Float[Array, " channels"]:
    """Round a signal to whole steps, and let derivatives pass straight through.

    Rounding has a derivative of zero, which would hide the whole loop from the tuner. So the
    rounding error counts as noise whose size is proportional to the step.

    Args:
        signal: In any unit.
        resolution: The converter's step, in the same unit.

    Returns:
        The nearest multiple of the step.
    """
    steps = signal / resolution
    zero_with_slope = steps - lax.stop_gradient(steps)
    return resolution * (jnp.round(steps) + zero_with_slope)
