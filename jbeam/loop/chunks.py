"""Keeps every sample of a run of any length, with one compiled program of a fixed length."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

Carry = TypeVar("Carry")
Rows = TypeVar("Rows")

# A chunk takes longer than the call that starts it, and still needs little memory.
CHUNK_STEPS = 1024


def in_chunks(
    advance: Callable[[Carry], tuple[Carry, Rows]], first: Carry, steps: int
) -> tuple[Carry, Rows]:
    """Call a compiled function until it has given enough samples.

    Args:
        advance: Takes `CHUNK_STEPS` steps. It gives the next state, and a pytree of arrays that
            have a row for each of those steps.
        first: The state at the start.
        steps: How many samples to keep.

    Returns:
        The last state, and the pytree with NumPy's arrays, which have `steps` rows.
    """
    carry, rows = advance(first)
    whole = jax.tree.map(lambda leaf: np.empty((steps, *leaf.shape[1:]), leaf.dtype), rows)
    for begin in range(0, steps, CHUNK_STEPS):
        if begin:
            carry, rows = advance(carry)
        for target, chunk in zip(jax.tree.leaves(whole), jax.tree.leaves(rows), strict=True):
            target[begin : begin + CHUNK_STEPS] = np.asarray(chunk)[: steps - begin]
    return carry, whole
