"""Shift registers of past samples, and aids to the steps that use them.

In a register the newest sample is row 0, so row n holds the sample of n steps ago.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Float

# Reverse mode stores the values of a step that carry this name, and computes the others again.
KEPT = "kept"

# Arrays are padded to a multiple of this many entries, which fill the widest register of a CPU.
_LANES = 8


def kept(value: Array) -> Array:
    """Mark a value that reverse mode should store, because the step is slow to find it again.

    Args:
        value: An intermediate result of a step.

    Returns:
        The same value. Use this one from here on, or the mark has no effect.
    """
    return checkpoint_name(value, KEPT)


def padded(array: Float[Array, "*rows n"]) -> Float[Array, "*rows padded"]:
    """Fill up whole vector registers, because XLA is slow on a few odd entries at the end.

    Args:
        array: An array whose last axis may have any length.

    Returns:
        The array, with as few zeros as are needed at the end of its last axis.
    """
    missing = -array.shape[-1] % _LANES
    if missing == 0:
        return array
    other_axes = [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, [*other_axes, (0, missing)])


def taper(taps: int) -> Float[np.ndarray, " taps"]:
    """Fade a pulse response out. Cut off, a mode that still rings would show at every frequency.

    Args:
        taps: Its length.

    Returns:
        A factor for each tap, which falls smoothly from one to zero.
    """
    return np.cos(np.pi / 2 * np.arange(taps) / taps) ** 2


def push(
    history: Float[Array, "rows ..."], newest: Float[Array, "..."]
) -> Float[Array, "rows ..."]:
    """Shift a new sample into a register.

    Args:
        history: The register, newest sample first.
        newest: The sample to add, in the shape of one row.

    Returns:
        A register of the same length, which starts with `newest` and lacks the oldest sample.
    """
    return jnp.concatenate([newest[None], history[:-1]])


def delayed(history: Float[Array, "rows ..."], delay: ArrayLike) -> Float[Array, "..."]:
    """Read a past sample from a register.

    Args:
        history: The register, newest sample first.
        delay: How many samples to look back. It is a whole number, and may be traced.

    Returns:
        Row `delay`, or NaN if the register is too short, so that the run fails visibly.
    """
    row = lax.dynamic_index_in_dim(history, jnp.asarray(delay), keepdims=False)
    return row * within(delay, len(history) - 1, row.dtype)


def within(delay: ArrayLike, capacity: int, dtype: jnp.dtype) -> Float[Array, ""]:
    """Check a delay that may be traced, and so cannot raise an error.

    Args:
        delay: The delay that is asked for, in samples.
        capacity: The longest delay that the register can give.
        dtype: The floating-point type of the result.

    Returns:
        A factor for the delayed value: one if the delay is from 0 to `capacity`, otherwise NaN.
    """
    delay = jnp.asarray(delay)
    fits = (delay >= 0) & (delay <= capacity)
    return jnp.where(fits, 1, jnp.nan).astype(dtype)
