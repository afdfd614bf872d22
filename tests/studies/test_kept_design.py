"""A run of a study equals its own simulation, and the controller's design ignores the rig."""

import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.execution.runs import groups
from jbeam.scenario.scenario import designed
from tests.small_beam import CALM_VALUES, SMALL, evaluate

STIFFNESS, TAPS = "plant.stiffness_scale", "controller.model_taps"
CALM = SMALL.set(CALM_VALUES)
MATCHED = CALM.set(
    {"target.kind": "matched", "virtual_sensor": {}, TAPS: 32, "plant.performance_node": 2}
)
FXLMS = CALM.set({"controller": {"kind": "fxlms", "start": 0.1, "order": 4, "model_taps": 32}})


def alone(scenario, values=None):
    return float(evaluate(scenario.set(values or {}).build()).attenuation_db)


def kept(scenario, values):
    """Designed on `scenario`, and run with `values`."""
    with float64():
        return alone(designed(scenario), values)


def assert_runs_are_simulations(result):
    expected = [alone(result.scenario, run["values"]) for run in result.runs]
    assert [run["attenuation_db"] for run in result.runs] == pytest.approx(expected, abs=1e-4)


def test_a_sweep_of_the_plant_keeps_the_design_and_stores_it():
    jbeam.sweep(MATCHED, {STIFFNESS: [2.0, 4.0]}, out="out")
    result = jbeam.open_result("out")
    assert_runs_are_simulations(result)
    for run in result.runs:
        assert run["attenuation_db"] == pytest.approx(kept(MATCHED, run["values"]), abs=1e-6)
        assert abs(run["attenuation_db"] - alone(MATCHED, run["values"])) > 0.01
    assert "not designed anew" in repr(result)


@pytest.mark.slow
def test_a_key_that_is_not_the_rigs_gets_its_own_design():
    result = jbeam.sweep(
        MATCHED, {"sensor.measures": ["displacement", "velocity"], STIFFNESS: [2.0]}
    )
    for run in result.runs:
        own = MATCHED.set({"sensor.measures": run["values"]["sensor.measures"]})
        assert run["attenuation_db"] == pytest.approx(kept(own, {STIFFNESS: 2.0}), abs=1e-6)
    assert result.scenario == MATCHED


@pytest.mark.slow
def test_an_array_that_is_not_the_rigs_gets_its_own_design_too():
    assert_runs_are_simulations(jbeam.sweep(MATCHED, {"sensor.anti_alias_cutoff": [30.0, 150.0]}))


@pytest.mark.slow
def test_filtered_x_lms_has_the_true_path_in_a_sweep_but_not_under_tolerances():
    swept = jbeam.sweep(FXLMS, {STIFFNESS: [2.0, 4.0]})
    assert swept.scenario == FXLMS
    assert_runs_are_simulations(swept)
    drawn = jbeam.sensitivity(FXLMS, tolerances={STIFFNESS: 0.3}, samples=2)
    assert_runs_are_simulations(drawn)
    run = drawn.runs[0]
    assert abs(run["attenuation_db"] - alone(FXLMS, run["values"])) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["tolerance", "sobol"])
def test_draws_keep_the_design(analysis):
    widths = {STIFFNESS: 0.2, "disturbance.frequency": 0.1}
    result = jbeam.sensitivity(MATCHED, analysis, tolerances=widths, samples=8)
    assert_runs_are_simulations(result)
    run = result.runs[0]
    assert run["attenuation_db"] == pytest.approx(kept(MATCHED, run["values"]), abs=1e-6)


@pytest.mark.slow
def test_derivatives_keep_the_design_and_reach_into_its_arrays():
    taps = "virtual_sensor.coefficients"
    usual = jbeam.sensitivity(MATCHED, "margins", keys="target.decay").scenario
    result = jbeam.sensitivity(MATCHED, keys=[STIFFNESS, "target.decay", taps])
    assert result.scenario == usual != MATCHED
    found = result.runs[0]["gradient"]
    for key, way in [(STIFFNESS, 1), ("target.decay", 1), (taps, np.array([0, 1]))]:
        value = np.asarray(usual[key])
        step = 1e-6 * np.abs(value).max()
        above, below = (alone(usual, {key: value + sign * step * way}) for sign in (1, -1))
        assert np.dot(found[key], way) == pytest.approx((above - below) / (2 * step), rel=1e-3)


@pytest.mark.slow
def test_a_key_without_effect_warns_unless_another_kind_uses_it():
    with pytest.warns(jbeam.JbeamWarning, match="controller.delay has no effect"):
        jbeam.sweep(MATCHED, {"controller.delay": [1, 2]})
    with np.testing.assert_no_warnings():
        both = jbeam.sweep(
            MATCHED, {"target.kind": ["resonant", "matched"], "controller.delay": [1, 2]}
        )
    assert_runs_are_simulations(both)


def test_a_run_without_noise_is_judged_as_its_simulation_is():
    with float64():
        chunks = list(groups(CALM, {"sensor.noise": np.array([1e-6, 0.0, 2e-6])}))
    assert [(rows.tolist(), loop.judges_rms) for rows, loop, _ in chunks] == [
        ([0, 2], True),
        ([1], False),
    ]


class Lagged(jbeam.AbstractPlant):
    """An oscillator behind an actuator whose bandwidth is `rate`."""

    rate: float = 500.0

    def init(self):
        return jnp.zeros(3)

    def vector_field(self, x, u, d):
        return jnp.array([x[1], x[2] + d - 20 * x[1] - 900 * x[0], self.rate * (u[0] - x[2])])

    def output(self, x, u, d):
        return x[:1]


@pytest.mark.slow
def test_each_run_gets_the_solver_steps_that_its_own_plant_needs():
    controller = {"kind": "linear", "d": [[200.0]], "start": 0.0}
    scenario = {"sample_time": 0.004, "duration": 1.0, "disturbance": {"frequency": 2.0}}
    loaded = jbeam.load(scenario | {"plant": Lagged(), "controller": controller})
    result = jbeam.sweep(loaded, {"plant.rate": [500.0, 4e4]})
    assert all(run["attenuation_db"] > 1 for run in result.runs)
    assert_runs_are_simulations(result)
