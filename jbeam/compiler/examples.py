"""Small programs that between them use every operation that a kernel may hold.

The trial of a new JAX runs them as kernels, and so do the tests. To allow another operation, use
it here and add its name to `operations.py`.
"""

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

Vector = Float[Array, " size"]
"""The examples take at least four numbers, each between zero and one."""

_SMOOTH_FUNCTIONS = (
    *(jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan),
    *(jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arctanh, lax.logistic),
    *(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log2, jnp.log10, jnp.log1p, lax.erf),
    *(jnp.sqrt, jnp.cbrt, jnp.square, lax.rsqrt),
)
_STEPPED_FUNCTIONS = (jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round)
_REDUCTIONS = (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.linalg.norm)
_FORGETTING = 0.99
"""The least-squares example forgets as a controller does, so that it has the same operations."""


def _arithmetic(x: Vector) -> list[Array]:
    """Use the elementwise functions, their derivatives and complex numbers."""
    phasor = lax.complex(x, -x)
    return [
        *(function(x) for function in _STEPPED_FUNCTIONS),
        # A derivative may have an operation of its own.
        *(part for function in _SMOOTH_FUNCTIONS for part in jax.jvp(function, (x,), (x,))),
        x**x - x**3 / (1 + x) + x % 0.3,
        jnp.arctan2(x, 1 - x) + jnp.nextafter(x, 1),
        lax.reduce_precision(x, exponent_bits=8, mantissa_bits=10),
        lax.clamp(0.2, x, 0.8) + jnp.clip(x, 0.3, 0.7),
        (phasor * phasor.conj()).real + jnp.exp(phasor).imag,
    ]


def _logic(x: Vector) -> list[Array]:
    """Use comparisons, truth values and the bits of integers."""
    is_inside = (x > 0.2) & (x <= 0.8)
    is_outside = (x < 0.1) | (x >= 0.9)
    count = (8 * x).astype(jnp.int32)
    return [
        jnp.where(is_inside ^ ~is_outside, x, 0),
        jnp.isfinite(x).all() & jnp.isnan(x).any(),
        (count << 2) + (count >> 1) + count // 3 == count,
    ]


def _indexing(x: Vector) -> list[Array]:
    """Use reductions, changes of shape, and indices that are known only at run time."""
    index = jnp.argmax(x)
    rows = jnp.stack([x, x[::-1]])
    return [
        *(reduction(x) for reduction in _REDUCTIONS),
        *jnp.split(x, [1]),
        *jnp.unstack(rows),
        jnp.cumsum(x) + jnp.cumprod(x) + lax.cummax(x) + lax.cummin(x),
        *lax.reduce((x, x), (0.0, 1.0), lambda a, b: (a[0] + b[0], a[1] * b[1]), (0,)),
        lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "valid"),
        lax.reduce_window(x, 1.0, lax.mul, (2,), (1,), "valid"),
        jnp.concatenate([x[:1], jnp.pad(x, 1), jnp.tile(x, 2), jnp.roll(x, 1)]),
        rows.T.reshape(-1).copy(),
        x[index] + x[jnp.arange(2) * index],
        lax.dynamic_update_index_in_dim(x, x[0], index, axis=0),
    ]


def _noise(x: Vector) -> list[Array]:
    """Make, split and unwrap random keys, and draw from them."""
    key = jax.random.fold_in(jax.random.key(jnp.argmin(x)), 1)
    first, second = jax.random.split(key)
    copied = jax.random.wrap_key_data(jax.random.key_data(second))
    return [jax.random.normal(first, x.shape), jax.random.uniform(copied, x.shape)]


@jax.custom_vjp
def _with_own_gradient(x: Vector) -> Vector:
    """The identity, which is here only to put a custom gradient's call into the program."""
    return x


_with_own_gradient.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def _control_flow(x: Vector) -> list[Array]:
    """Use branches, a `while` loop, checkpoints, custom derivatives and barriers."""

    def branching(x: Vector) -> Array:
        return lax.cond(x[0] > 0.5, jnp.sin, jnp.negative, x).sum()

    return [
        *jax.value_and_grad(branching)(x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        lax.while_loop(lambda grown: grown.sum() < 10, lambda grown: 2 * grown, x),
        jax.checkpoint(jnp.sin)(checkpoint_name(x, "kept")),
        jax.nn.relu(_with_own_gradient(x)),
        lax.stop_gradient(lax.optimization_barrier(x)),
    ]


def _least_squares_error(start: Vector) -> Array:
    """Recursive least squares in segments, which is the shape of jbeam's own loops."""
    Estimate = tuple[Array, Array]

    def step(estimate: Estimate, time: Array) -> tuple[Estimate, Array]:
        coefficients, covariance = estimate
        regressor = jnp.sin(time * start)
        error = jnp.cos(time) - regressor @ coefficients
        spread = covariance @ regressor
        gain = spread / (_FORGETTING + regressor @ spread)
        covariance = (covariance - jnp.outer(gain, spread)) / _FORGETTING
        return (coefficients + gain * error, covariance), error

    @jax.checkpoint
    def segment(estimate: Estimate, times: Array) -> tuple[Estimate, Array]:
        return lax.scan(step, estimate, times)

    times = jnp.arange(12, dtype=start.dtype).reshape(3, 4)
    _, errors = lax.scan(segment, (start, jnp.diag(start)), times)
    return jnp.mean(errors**2)


def wholly_in_a_kernel(rows: Float[Array, "rows size"]) -> list[Array]:
    """Run each example on each row, inside a loop, and take the gradient of a loop under `vmap`.

    Args:
        rows: Each row has at least four numbers, each between zero and one.

    Returns:
        Arrays with an entry for each row. They mean nothing, but must be the same with kernels
        and without.
    """

    def on_row(x: Vector) -> list[Array]:
        return [*_arithmetic(x), *_logic(x), *_indexing(x), *_noise(x), *_control_flow(x)]

    values, gradients = jax.vmap(jax.value_and_grad(_least_squares_error))(rows)
    return [*lax.map(on_row, rows), values, gradients]


def running_sum(rows: Float[Array, "rows size"]) -> Vector:
    """Add up rows by the least loop that makes a kernel.

    Args:
        rows: The loop makes one pass for each.

    Returns:
        The same as `rows.sum(axis=0)`.
    """
    total, _ = lax.scan(lambda total, row: (total + row, None), jnp.zeros_like(rows[0]), rows)
    return total


def partly_in_kernels(rates: Array) -> Array:
    """Solve a decay by diffrax. Some of its loops fit a kernel, and those around them do not.

    Args:
        rates: The rates of decay, each between zero and one, in an array of any shape.

    Returns:
        What is left of 1 after a unit of time, which is exp(−rates).
    """
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda time, y, args: -rates * y),
        diffrax.Dopri8(),
        t0=0.0,
        t1=1.0,
        dt0=0.25,
        y0=jnp.ones_like(rates),
        max_steps=4,
        adjoint=diffrax.DirectAdjoint(),
        throw=False,
    )
    return solution.ys[0]
