"""The loop of a traced length, against the same recurrence and its derivatives in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam.loop import repetition
from jbeam.loop.repetition import Entry, repeat

ROWS, COARSE, FINE = 3, 4, 3
WEIGHTS = np.array([1.0, -2.0, 0.5])


def figure(rate, start, passes, forward_mode=False):
    def advance(carry):
        k, x = carry
        return (k + 1, x + rate * jnp.sin(x + k)), Entry(k % ROWS, x[None] ** 2)

    (_, last), table = repeat(advance, (0, start), passes, ROWS, forward_mode)
    return last + WEIGHTS @ table[:, 0]


def in_numpy(rate, start, passes):
    x, total = start, 0.0
    for k in range(passes):
        x, total = x + rate * np.sin(x + k), total + WEIGHTS[k % ROWS] * x**2
    return x + total


def expected(rate, start, passes, step=1e-30):
    """The figure, and its derivatives by a complex step, which is exact to rounding."""
    moved = in_numpy(rate + step * 1j, start, passes), in_numpy(rate, start + step * 1j, passes)
    return [in_numpy(rate, start, passes), *(np.imag(moved) / step)]


@pytest.fixture(autouse=True)
def _few_checkpoints(monkeypatch):
    monkeypatch.setattr(repetition, "_MOST_COARSE", COARSE)
    monkeypatch.setattr(repetition, "_FINE_CHECKPOINTS", FINE)
    with jax.enable_x64(True):
        yield


def test_reverse_mode_is_exact_however_far_the_checkpoints_overflow():
    differentiate = jbeam.jit(jax.value_and_grad(figure, argnums=(0, 1)))
    for passes in [*range(1, 3 * COARSE * FINE), 301]:
        found = jax.tree.leaves(differentiate(0.05, 0.7, np.int64(passes)))
        np.testing.assert_allclose(found, expected(0.05, 0.7, passes), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("forward_mode", [False, True])
def test_a_batch_of_derivatives_shares_its_number_of_passes(forward_mode):
    derivative = jax.jacfwd if forward_mode else jax.grad
    batched = jax.vmap(derivative(lambda rate, n: figure(rate, 0.7, n, forward_mode)), (0, None))
    rates = np.array([0.05, -0.1])
    slopes = [expected(rate, 0.7, 23)[1] for rate in rates]
    np.testing.assert_allclose(jbeam.jit(batched)(rates, np.int64(23)), slopes, rtol=1e-10)
