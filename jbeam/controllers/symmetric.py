"""Operations on a symmetric matrix, with derivatives that reverse mode can take in row order."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Pair = tuple[Array, Array]


@jax.custom_jvp
def times(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    return vector @ matrix


@times.defjvp
def _times_jvp(primals: Pair, tangents: Pair) -> Pair:
    (matrix, vector), (d_matrix, d_vector) = primals, tangents
    return vector @ matrix, d_matrix @ vector + d_vector @ matrix


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def scaled_square(vector: Float[Array, " n"], scale: Array, exact: bool) -> Float[Array, "n n"]:
    """scale · vector vectorᵀ. It is symmetric to the last bit only if `exact`, which is slower."""
    return jnp.outer(vector, vector) * scale if exact else jnp.outer(vector * scale, vector)


@scaled_square.defjvp
def _scaled_square_jvp(exact: bool, primals: Pair, tangents: Pair) -> Pair:
    (vector, scale), (d_vector, d_scale) = primals, tangents
    half = scale * d_vector + d_scale / 2 * vector
    # As `einsum`, each product transposes into one fast product of a matrix and a vector.
    change = jnp.einsum("i,j->ij", half, vector) + jnp.einsum("i,j->ij", vector, half)
    return scaled_square(vector, scale, exact), change


@jax.custom_jvp
def with_symmetric_derivative(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return matrix


@with_symmetric_derivative.defjvp
def _symmetric_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return primals[0], (tangents[0] + tangents[0].T) / 2
