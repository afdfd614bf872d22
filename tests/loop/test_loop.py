import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam.loop.loop import sustained_duration
from tests.small_beam import (
    BEAM,
    CALM_VALUES,
    DT,
    SMALL,
    START,
    TIMES,
    assert_close,
    held_response,
    summary,
    trace,
)

RUNS = {
    "plant.actuator_node": np.array([2, 3, 2, 1]),
    "disturbance.frequency": np.array([20.0, 31.0, 12.5, 20.0]),
    "controller.delay": np.array([2, 0, 7, 4]),
    "controller.sign": np.array([-1, 1, -1, 1]),
    "controller.control_weight": np.array([1.0, 0.0, 3.0, 0.5]),
}


def row(index):
    return {key: column[index] for key, column in RUNS.items()}


@jax.jit
def batch(loop, columns):
    return jax.vmap(lambda values: jbeam.evaluate(loop.set(values)))(columns)


@pytest.mark.slow
def test_a_users_jit_and_vmap_give_the_single_runs():
    singles = jax.tree.map(lambda *runs: np.array(runs), *(summary(row(i)) for i in range(4)))
    for together, alone in zip(batch(SMALL.build(), RUNS), singles, strict=True):
        np.testing.assert_allclose(together, alone, rtol=1e-4, atol=1e-4)
    assert len(set(singles.attenuation_db)) == 4


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("controller.control_weight", np.nan),
        ("plant.actuator_node", 0),
        ("plant.actuator_node", 4),
        ("controller.delay", -1),
        ("controller.delay", 33),
    ],
)
def test_a_bad_run_fails_visibly_and_spares_its_batch(key, value):
    column = RUNS[key].copy()
    column[2] = value
    good, spoiled = (batch(SMALL.build(), columns) for columns in (RUNS, RUNS | {key: column}))
    assert spoiled.status[2] == jbeam.Status.FAILED
    assert np.isnan(spoiled.attenuation_db[2])
    for actual, expected in zip(spoiled, good, strict=True):
        np.testing.assert_array_equal(np.delete(actual, 2), np.delete(expected, 2))


def test_other_values_compile_nothing(caplog):
    def compilations(loop):
        caplog.clear()
        with jax.log_compiles():
            jbeam.evaluate(loop)
        return [message for message in caplog.messages if message.startswith("Compiling")]

    odd_window = SMALL.set({"metrics.window": 0.2375})  # No other test has compiled this.
    assert compilations(odd_window.build())
    for index in range(4):
        assert not compilations(odd_window.set(row(index)).build())
        assert not compilations(odd_window.build().set(row(index)))
    assert not compilations(odd_window.set({"plant.length": 1, "controller.start": 0}).build())


def test_setting_a_size_on_a_loop_names_the_remedy():
    with pytest.raises(jbeam.InputError, match=r"controller\.order.*build the loop again"):
        SMALL.build().set({"controller.order": 5})


@pytest.mark.slow
def test_the_error_is_taken_from_the_reference():
    values = CALM_VALUES | {"reference": {"offset": 1e-4, "amplitude": 5e-4, "frequency": 7.0}}
    run, free = trace(values), trace(values, controlled=False)

    def reference(time):
        return 1e-4 + 5e-4 * np.sin(2 * np.pi * 7 * time)

    assert_close(run.error[:, 0], 500 * (reference(TIMES) - run.measurement[:, 0]))
    wanted = reference(TIMES[:, None] + DT * np.arange(25) / 25)
    before, after = (
        np.abs(each.displacement[..., 0] - wanted)[-100:].max() for each in (free, run)
    )
    assert summary(values).attenuation_db == pytest.approx(20 * np.log10(before / after))


class Difference(jbeam.AbstractFilter):
    gain: float

    def init(self, sample_time, channels):
        return jnp.zeros(channels)

    def step(self, state, error):
        return error, self.gain * (error - state)


class Proportional(jbeam.AbstractController):
    gain: float = jbeam.setting(0.1, 10.0)
    start: float = START * DT

    def init(self, setup):
        return None

    def step(self, state, signals):
        return None, self.gain * signals.error + 0.1 * signals.disturbance


def test_a_filter_and_a_controller_of_ones_own_close_the_loop():
    blocks = {"filter": Difference(300), "controller": Proportional(1.0)}
    scenario = SMALL.set(blocks).set({"controller.gain": 2.0, "actuator.limit": [-0.05, 0.1]})
    run = jbeam.rollout(scenario.build())
    y, u = np.asarray(run.measurement[:, 0]), np.asarray(run.input[:, 0])
    law = np.clip(-600 * np.diff(y, prepend=0) + 0.1 * run.disturbance, -0.05, 0.1)
    assert_close(u, np.where(np.arange(len(u)) < START, 0, law))
    assert (u.min(), u.max()) == (-0.05, 0.1)
    assert_close(y, trace(controlled=False).measurement[:, 0] + held_response(BEAM.b, u))
    assert scenario.settings()["controller.gain"].high == 10.0


def test_the_command_fades_in_over_the_ramp():
    controller = {"kind": "linear", "d": [[0.5]], "start": START * DT}
    run = trace({"controller": controller, "actuator": {"ramp": 10 * DT, "limit": None}})
    share = np.clip((np.arange(len(run.input)) - START + 1) / 10, 0, 1)
    assert_close(run.input, share[:, None] * 0.5 * run.error)


class WrittenForARelease(jbeam.AbstractController):
    """It has a field named `reset`, unpacks its signals, and computes in NumPy's precision."""

    reset: float
    gain: float
    start: float = START * DT

    def init(self, setup):
        return jnp.zeros(1, complex)

    def step(self, total, signals):
        error, _, _, active = signals._replace(error=np.eye(1) @ signals.error)
        total += jnp.where(active, self.reset * error, 0)
        return total, self.gain * (error + total.real)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_controller_needs_to_know_nothing_of_stages(precision):
    values = {"controller": WrittenForARelease(0.1, 0.01), "schedule.resets": 0.5}
    run = trace(values | {"solver.precision": precision})
    error = run.error[START:, 0]
    assert run.input.dtype == precision
    assert_close(run.input[START:, 0], 0.01 * (error + 0.1 * np.cumsum(error)), 1e-5)


def test_a_schedule_keeps_the_scenarios_own_duration():
    assert sustained_duration(SMALL.build()) == 40
    assert sustained_duration(SMALL.set({"schedule.off": [0.2, 0.3]}).build()) == 1
