"""Each way of advancing a plant, against the matrix exponential, `solve_ivp` and the others."""

import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from experiments.speed.beam import sample
from jbeam.loop.status import Status
from tests.small_beam import (
    BEAM,
    DT,
    SMALL,
    assert_close,
    beam_rate,
    integrate,
    tone,
    trace,
)

SAMPLES = 120


def by_matrix_exponential(scenario, inputs):
    transition, between, state = sample(scenario.to_dict())
    for u in inputs:
        state[-1] = u
        yield between @ state
        state = transition @ state


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"plant.stiffness_damping": 0.0, "plant.mass_damping": 0.0},
        {"plant.stiffness_damping": 0.01, "disturbance.frequency": 173.0},
    ],
    ids=["published", "undamped", "overdamped"],
)
def test_transition_matrices_match_the_matrix_exponential_on_the_stiff_beam(values):
    scenario = jbeam.load("displacement", {"duration": 1.0, "controller.start": 0.1, **values})
    run = jbeam.rollout(scenario.build())
    expected = list(by_matrix_exponential(scenario, np.asarray(run.input[:, 0])))
    assert_close(run.displacement[..., 0], expected, 1e-7)


@pytest.mark.slow
def test_the_per_interval_path_matches_transition_matrices():
    chain = {"measures": "acceleration", "anti_alias_cutoff": 150.0}
    values = {"sensor": chain, "filter.gain": 0.05}
    by_matrices, by_solver = trace(values), trace(values | {"solver.method": "interval"})
    for actual, expected in zip(by_solver, by_matrices, strict=True):
        assert_close(actual, expected, 1e-5)


def spring_trace(stiffness):
    return trace({"plant.cubic_stiffness": stiffness, "plant.cubic_node": 2})


def test_a_cubic_spring_matches_solve_ivp():
    run = spring_trace(3e8)
    inputs = run.input[:SAMPLES, 0]
    expected = integrate(lambda x, u, d: beam_rate(x, u - 3e8 * x[1] ** 3, d), 6, inputs) @ BEAM.c
    assert_close(run.displacement[:SAMPLES, :, 0], expected, 1e-3)
    linear = integrate(beam_rate, 6, inputs) @ BEAM.c
    assert np.abs(linear - expected).max() > 0.1 * np.abs(expected).max()


def test_a_cubic_spring_without_stiffness_leaves_the_linear_beam():
    assert_close(spring_trace(0.0).displacement, trace().displacement, 1e-6)


class Pendulum(jbeam.AbstractPlant):
    gravity: float = 4000.0

    def init(self):
        return jnp.zeros(2)

    def vector_field(self, x, u, d):
        return jnp.array([x[1], -self.gravity * jnp.sin(x[0]) - 9 * x[1] + 800 * u[0] + 5e3 * d])

    def output(self, x, u, d):
        return x[0]


def test_a_plant_of_ones_own_matches_solve_ivp():
    run = trace({"plant": Pendulum(), "sensor.measures": "acceleration", "filter.gain": 1e-4})
    inputs = run.input[:SAMPLES, 0]

    def rate(x, u, d):
        return np.array([x[1], -4000 * np.sin(x[0]) - 9 * x[1] + 800 * u + 5e3 * d])

    states = integrate(rate, 2, inputs)
    assert np.abs(states[..., 0]).max() > 0.5  # Far enough for the sine to matter.
    assert_close(run.displacement[:SAMPLES, :, 0], states[..., 0], 1e-8)
    accelerations = rate(states[:, 0].T, np.append(0, inputs[:-1]), tone(DT * np.arange(SAMPLES)))
    assert_close(run.measurement[:SAMPLES, 0], accelerations[1], 1e-8)


class TwoModes(jbeam.AbstractPlant):
    """A slow mode and a fast one, both with 0.5% damping. The fast one stiffens past a gap."""

    fast: float = 2750.0  # Hz
    stop: float = 0.0

    def init(self):
        return jnp.zeros(4)

    def vector_field(self, x, u, d):
        omega = 2 * jnp.pi * jnp.array([12.0, self.fast])
        contact = self.stop * jnp.maximum(x[:2] - 1e-5, 0)
        return jnp.append(x[2:], u[0] + d - 0.01 * omega * x[2:] - omega**2 * x[:2] - contact)

    def output(self, x, u, d):
        return x[:1] + x[1:2]


@pytest.mark.slow
def test_a_fast_and_lightly_damped_mode_gets_steps_that_keep_its_damping():
    omega = 2 * np.pi * np.array([12.0, 2750.0])
    a = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.diag(omega**2), -0.01 * np.diag(omega)]])
    exact = {"kind": "state-space", "a": a, "b": [[0], [0], [1], [1]], "c": [[1, 1, 0, 0]]}
    solved, expected = (trace({"plant": plant}, controlled=False) for plant in (TwoModes(), exact))
    assert_close(solved.displacement, expected.displacement, 1e-8)
    assert_close(solved.acceleration, expected.acceleration, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "fails"),
    [
        ({}, False),
        ({"plant.fast": 2750.0}, True),
        ({"plant.stop": 1e9}, True),
        ({"plant.stop": 1e6}, False),
    ],
    ids=["resolved", "fast mode", "hard stop", "soft stop"],
)
def test_a_step_that_is_too_long_fails_the_run(values, fails):
    """Changed in the built loop, the plant keeps the steps that were chosen for 100 Hz."""
    loop = SMALL.set({"plant": TwoModes(fast=100.0)}).build().set(values)
    assert (Status(jbeam.evaluate(loop).status) == Status.FAILED) == fails
