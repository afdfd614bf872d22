"""The derivatives of each recursion, against JAX's derivatives of the normal equations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jbeam.blocks.estimators.base import Observation, Row
from jbeam.blocks.estimators.covariance import CovarianceEstimator
from jbeam.blocks.estimators.factored import FactoredEstimator

SIZE, IDLE = 5, 2
SAMPLES = np.arange(12), np.random.default_rng(0).normal(size=(12, SIZE))
SETTINGS = np.array([0.7, 0.9, 1.3, 0.4])  # p0, λ, a weight, and a scale of the rows


def squares(settings, draw, last):
    """Two rows, the second of them short, which depend on the last result as a loop's do."""
    rows = [Row(settings[3] * draw + jnp.sin(last)), Row(draw[:2] + last, 1)]
    return rows, [draw[0] + last, 0.0], [1.0, settings[2]]


def recursive(algorithm, settings):
    estimator = algorithm(SIZE, settings[0], observations=2, forgets=True)

    @jax.checkpoint
    def step(carry, sample):
        (estimate, last), (k, draw) = carry, sample
        rows, offsets, weights = squares(settings, draw, last)
        estimate, readings = estimator.read(estimate, rows, k >= IDLE)
        observations = list(map(Observation, readings, offsets, weights))
        estimate = estimator.update(estimate, observations, k >= IDLE, settings[1])
        return (estimate, jnp.where(k >= IDLE, readings[1].value, 0)), None

    first = estimator.init()
    (estimate, last), _ = lax.scan(step, (first, 0.0), SAMPLES)
    return last + (estimator.coefficients(estimate) ** 2).sum()


def direct(settings):
    def step(carry, draw):
        matrix, vector, last = carry
        (full, short), offsets, weights = squares(settings, draw, last)
        rows, weights = (
            jnp.stack([full.entries, jnp.pad(short.entries, (1, 2))]),
            jnp.array(weights),
        )
        last = rows[1] @ jnp.linalg.solve(matrix, vector)
        matrix = settings[1] * matrix + rows.T * weights @ rows
        return (matrix, settings[1] * vector - rows.T * weights @ jnp.array(offsets), last), None

    first = jnp.eye(SIZE) / settings[0], jnp.zeros(SIZE), 0.0
    (matrix, vector, last), _ = lax.scan(step, first, SAMPLES[1][IDLE:])
    return last + (jnp.linalg.solve(matrix, vector) ** 2).sum()


def mixed(function):
    """In every setting, of the derivative in the weight alone, which does not reach the prior."""

    def inner(settings):
        return jax.grad(lambda weight: function([*settings[:2], weight, settings[3]]))(settings[2])

    return jax.jacfwd(inner)


@pytest.mark.parametrize("algorithm", [CovarianceEstimator, FactoredEstimator])
@pytest.mark.parametrize("differentiate", [jax.grad, pytest.param(mixed, marks=pytest.mark.slow)])
def test_derivatives_are_those_of_the_normal_equations(differentiate, algorithm):
    functions = functools.partial(recursive, algorithm), direct
    with jax.enable_x64(True):
        found, expected = (jax.jit(differentiate(f))(SETTINGS) for f in functions)
    assert np.abs(expected).min() > 1e-5
    np.testing.assert_allclose(found, expected, rtol=1e-9)
