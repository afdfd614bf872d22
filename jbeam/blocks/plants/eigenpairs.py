"""The largest eigenvalues of a symmetric matrix, with derivatives that survive repeated ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# Two Newton steps carry the first two derivatives.
_NEWTON_STEPS = 2


class Eigenpairs(NamedTuple):
    """Some eigenvalues of a matrix, with their vectors.

    Attributes:
        values: The eigenvalues, largest first.
        vectors: A column of unit length for each.
    """

    values: Float[Array, " count"]
    vectors: Float[Array, "n count"]


def largest_eigenpairs(matrix: Float[Array, "n n"], count: int) -> Eigenpairs:
    """Find the largest eigenvalues of a symmetric matrix, and their vectors.

    `eigh` has no derivative where any eigenvalues repeat, as those of coinciding masses do. So it
    only starts Newton steps, which change no value but carry the derivatives.

    Args:
        matrix: A symmetric matrix. Only eigenvalues that are not asked for may repeat.
        count: How many eigenvalues to find.

    Returns:
        The `count` largest eigenvalues and their vectors.
    """
    rising_values, rising_basis = jnp.linalg.eigh(lax.stop_gradient(matrix))
    values = rising_values[::-1]
    basis = rising_basis[:, ::-1]

    # A step corrects a vector along each of the others, by its misfit over the gap between their
    # eigenvalues. It makes no correction along the vector itself, where the gap is zero.
    is_other = ~np.eye(len(values), count, dtype=bool)
    gaps = jnp.where(is_other, values[:, None] - values[:count], 1)
    inverse_gaps = is_other / gaps

    vectors = basis[:, :count]
    for _ in range(_NEWTON_STEPS):
        mapped = matrix @ vectors
        rayleigh_quotients = (vectors * mapped).sum(axis=0)
        misfit = mapped - rayleigh_quotients * vectors
        vectors -= basis @ (inverse_gaps * (basis.T @ misfit))
        vectors /= jnp.linalg.norm(vectors, axis=0)
    rayleigh_quotients = (vectors * (matrix @ vectors)).sum(axis=0)
    return Eigenpairs(rayleigh_quotients, vectors)
