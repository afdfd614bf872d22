"""One fixed Runge–Kutta step, and a test of whether it is too long for a system."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

StateT = TypeVar("StateT")

# A step this many times shorter shows how fast the system grows of its own accord.
_REFINEMENT = 16

# Squaring a step's matrix this often gives the growth over millions of steps, in which a passing
# rise no longer counts.
_SQUARINGS = 24


def tsit5_step(field: Callable[[StateT], StateT], start: StateT, step: float | Array) -> StateT:
    """Take one step of `diffrax.Tsit5`, with its stages written out.

    diffrax loops over the stages and scatters them into a buffer, which a kernel cannot hold.

    Args:
        field: Gives a state's rate of change. It does not depend on time.
        start: The state before the step, a pytree of arrays.
        step: The length of the step in seconds.

    Returns:
        The state after the step.
    """
    import diffrax  # It is slow to import, and a stored program does not need it.

    def advance(weights: list[float], first: Array, *rates: Array) -> Array:
        terms = (weight * rate for weight, rate in zip(weights, rates, strict=True))
        return first + step * sum(terms)

    state = start
    stages = []
    # The last row of the tableau gives the solution.
    for weights in diffrax.Tsit5.tableau.a_lower:
        stages.append(field(state))
        state = jax.tree.map(functools.partial(advance, weights.tolist()), start, *stages)
    return state


def step_amplifies(
    jacobian: Float[Array, "n n"], step: float, tolerated: Float[Array, ""]
) -> Bool[Array, ""]:
    """Test whether `tsit5_step` makes a motion grow that the system itself does not.

    Args:
        jacobian: The matrix of the linearised system, in 1/s.
        step: The length of the step in seconds.
        tolerated: What the solver may add to the logarithm of a motion's growth in one step.

    Returns:
        Whether the step is too long. That is also the answer if the growth is NaN.
    """
    steps = step / jnp.array([1, _REFINEMENT])
    coarse, fine = jax.vmap(_growth, in_axes=(None, 0))(jacobian, steps)
    # The system may be unstable itself, so the solver is allowed twice the true growth. Beyond a
    # factor of e in one step, it cannot be trusted to follow even that.
    allowance = jnp.clip(2 * _REFINEMENT * fine, 0, 1)
    return ~(coarse < tolerated + allowance)


def _growth(jacobian: Float[Array, "n n"], step: Float[Array, ""]) -> Float[Array, ""]:
    """Give the logarithm of the most that one step multiplies a motion by, in the long run.

    That is the spectral radius of the step's matrix, which repeated squaring finds.
    """

    def square(matrix: Array, share: Array) -> tuple[Array, Array]:
        # The size is taken out and kept as a logarithm, so that the powers cannot overflow.
        size = jnp.abs(matrix).max()
        squared = (matrix / size) @ (matrix / size)
        return squared, share * jnp.log(size)

    one_step = tsit5_step(lambda x: jacobian @ x, jnp.eye(len(jacobian)), step)
    # After k squarings the matrix covers 2^k steps, so one step has a share 2^−k of its growth.
    shares = 0.5 ** jnp.arange(_SQUARINGS)
    _, logarithms = lax.scan(square, one_step, shares)
    return logarithms.sum()
