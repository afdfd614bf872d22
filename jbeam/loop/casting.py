"""Brings pytrees into the precision of a run."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

Tree = TypeVar("Tree")


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Make every array of a pytree one of JAX, and give its real and complex numbers a precision.

    Args:
        tree: Blocks or their state.
        dtype: The type of the real numbers.

    Returns:
        A copy. Whole numbers keep their type, and what is no array stays as it is.
    """

    def convert(leaf: object) -> object:
        if not eqx.is_array(leaf):
            return leaf
        array = jnp.asarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            return jnp.asarray(array, jnp.promote_types(dtype, jnp.complex64))
        return jnp.asarray(array, dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, tree)


def strongly_typed(state: Tree) -> Tree:
    """Fix the types in an initial state, so that it is traced and compiled as later states are.

    Args:
        state: A pytree of arrays and numbers. Python's own numbers are weakly typed.

    Returns:
        A copy with arrays of the same types, none of them weak.
    """
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
