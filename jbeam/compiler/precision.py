"""The precision that jbeam computes in."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Turn on JAX's 64-bit mode for this thread and this block only.

    The user's own setting is back in force afterwards.

    Returns:
        A context manager. As `@float64()` it also decorates a function.
    """
    with jax.enable_x64(True):
        yield
