"""The matrix exponential of many blocks at once, which may differ widely in stiffness."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# The solver takes a fixed number of steps, so that it can be differentiated in both modes.
_SOLVER_STEPS = 4

# Those steps of Dopri8 solve X' = G X to rounding error while the norm of G t is at most this.
_SOLVER_REACH = 0.5

# The scan over the doublings needs a fixed length. A block that needs more of them gives NaN.
_MAX_DOUBLINGS = 48


def exponential(
    generators: Float[Array, "blocks n n"], rates: Float[Array, " blocks"]
) -> Float[Array, "blocks n n"]:
    """Solve X' = G X from X(0) = I to t = 1 for each block.

    diffrax solves a stiff block over a fraction 2^−k of the interval, and k doublings cover the
    rest. Both work on the change X − I, which keeps the digits of slow motion in a short time.

    Args:
        generators: The matrix G of each block.
        rates: A bound on the fastest rate of each block, which decides its k.

    Returns:
        X(1) for each block, or NaN for a block that is too stiff.
    """
    import diffrax  # It is slow to import, and a stored program does not need it.

    def rate_of_change(time: object, change: Array, generator: Array) -> Array:
        return generator + generator @ change

    times_too_fast = jnp.maximum(lax.stop_gradient(rates) / _SOLVER_REACH, 1)
    doublings = jnp.ceil(jnp.log2(times_too_fast))[:, None, None]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rate_of_change),
        diffrax.Dopri8(),
        t0=0.0,
        t1=1.0,
        dt0=1 / _SOLVER_STEPS,
        y0=jnp.zeros_like(generators),
        args=generators * 0.5**doublings,
        max_steps=_SOLVER_STEPS,
        adjoint=diffrax.DirectAdjoint(),
        throw=False,
    )

    def double(change: Array, done: Array) -> tuple[Array, None]:
        def doubled() -> Array:
            # Twice the time gives (I + change)², which is I + 2 change + change².
            return jnp.where(done < doublings, 2 * change + change @ change, change)

        any_block_unfinished = done < doublings.max()
        return lax.cond(any_block_unfinished, doubled, lambda: change), None

    change, _ = lax.scan(double, solution.ys[0], jnp.arange(float(_MAX_DOUBLINGS)))
    change = jnp.where(doublings <= _MAX_DOUBLINGS, change, jnp.nan)
    return change + jnp.eye(generators.shape[1])
