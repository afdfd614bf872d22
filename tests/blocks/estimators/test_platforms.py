"""What each estimator does on a CPU and on a GPU, against the plain recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jbeam.blocks.estimators.base import Observation, Row
from jbeam.blocks.estimators.covariance import CovarianceEstimator
from jbeam.blocks.estimators.factored import FactoredEstimator

SIZE, WEIGHT = 5, 0.7
DRAWS = np.random.default_rng(0).normal(size=(200, SIZE))
# It starts late and pauses, so an update is pending when the readings stop being needed.
ADAPTING = np.arange(len(DRAWS)) % 50 >= 10


def plain(forgetting):
    theta, matrix = np.zeros(SIZE), np.eye(SIZE)
    for draw in DRAWS[ADAPTING]:
        matrix /= forgetting or 1
        for row, offset, weight in (draw, draw[0], 1), (np.pad(draw[:2], (1, 2)), 1, WEIGHT):
            gain = matrix @ row
            share = weight / (1 + weight * row @ gain)
            theta -= share * (offset + row @ theta) * gain
            matrix -= share * np.outer(gain, gain)
    return theta


@pytest.mark.parametrize("forgetting", [None, 0.9])
@pytest.mark.parametrize("platform", ["cpu", "default"])
@pytest.mark.parametrize("algorithm", [CovarianceEstimator, FactoredEstimator])
def test_the_estimate_is_that_of_the_plain_recursion(algorithm, platform, forgetting, monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda *given, **ways: ways[platform](*given))

    def step(state, sample):
        draw, adapting = sample
        # What it reads during a pause must leave no trace.
        draw = jnp.where(adapting, draw, jnp.nan)
        state, readings = estimator.read(state, [Row(draw), Row(draw[:2], 1)], adapting)
        observations = list(map(Observation, readings, [draw[0], 1.0], [1.0, WEIGHT]))
        return estimator.update(state, observations, adapting, forgetting), None

    with jax.enable_x64(True):
        estimator = algorithm(SIZE, jnp.ones(()), 2, forgetting is not None)
        last, _ = jax.device_get(lax.scan(step, estimator.init(), (DRAWS, ADAPTING)))

    np.testing.assert_allclose(last.theta, plain(forgetting), rtol=1e-10)
    if algorithm is CovarianceEstimator and forgetting is not None:
        np.testing.assert_array_equal(last.matrix[:, :SIZE], last.matrix[:, :SIZE].T)
