"""Derivatives in the logarithm of each value, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from tests.small_beam import evaluate
from tests.studies.sensitivity.calm_beam import CALM

CONTROLLER = [
    f"controller.{name}" for name in ("control_weight", "initial_covariance", "pole_radius")
]
PLANT = [f"plant.{name}" for name in ("youngs_modulus", "length", "mass", "stiffness_damping")]
ESTIMATOR = {
    "sensor": {"measures": "acceleration", "anti_alias_cutoff": 150.0},
    "filter": {"kind": "estimator", "gain": 500.0},
    "target": {"kind": "matched", "decay": 0.9},
    "virtual_sensor.coefficients": [0.5, -0.3],
    "controller": {"forgetting": 0.99, "variable_forgetting": 0.01, "leakage": 0.5},
    "controller.initial_coefficients": [0.02, -0.01] * CALM["controller.order"],
    "actuator.limit": 0.3,
}
CASES = {
    "linear": (
        {"controller.initial_covariance": 0.01},
        [*CONTROLLER, *PLANT, "filter.gain", "disturbance.frequency"],
    ),
    "estimator": (
        ESTIMATOR,
        [
            *("filter.window", "sensor.anti_alias_cutoff", "actuator.limit", "target.decay"),
            *(f"controller.{name}" for name in (*ESTIMATOR["controller"], "initial_coefficients")),
            "virtual_sensor.coefficients",
        ],
    ),
    "cubic spring": (
        {"plant.cubic_stiffness": 2e7},
        ["controller.control_weight", "plant.cubic_stiffness", "plant.youngs_modulus"],
    ),
}


def figure(summary):
    return summary.loss + 0.3 * summary.attenuation_db


def moved(loop, keys, logs):
    return loop.set({key: loop.leaf(key) * jnp.exp(logs[i]) for i, key in enumerate(keys)})


def central_differences(loop, keys, step=1e-6):
    def at(key, change):
        return figure(evaluate(loop.set({key: loop.leaf(key) * np.exp(change)})))

    return np.array([(at(key, step) - at(key, -step)) / (2 * step) for key in keys])


@pytest.mark.parametrize(
    ("case", "jit", "differentiate"),
    [
        ("linear", jbeam.jit, jax.grad),
        pytest.param("linear", jax.jit, jax.jacfwd, marks=pytest.mark.slow),
        pytest.param("estimator", jbeam.jit, jax.grad, marks=pytest.mark.slow),
        pytest.param("cubic spring", jbeam.jit, jax.grad, marks=pytest.mark.slow),
    ],
    ids=["reverse", "forward", "estimator", "cubic spring"],
)
def test_the_gradient_matches_central_differences(case, jit, differentiate):
    values, keys = CASES[case]
    loop = CALM.set(values).build()
    gradient = jit(differentiate(lambda logs: figure(jbeam.evaluate(moved(loop, keys, logs)))))
    expected = central_differences(loop, keys)
    assert np.all(np.abs(expected) > 1e-3)
    np.testing.assert_allclose(gradient(np.zeros(len(keys))), expected, rtol=1e-4)
