import jax
import numpy as np
import pytest

import jbeam
from jbeam.loop.baselines import shapes_baseline
from jbeam.loop.loop import sample_plant, sampled_plant
from jbeam.loop.metrics import open_loop
from jbeam.loop.rollouts import respond
from jbeam.loop.status import Cause
from tests.small_beam import CALM_VALUES, SMALL, evaluate


@pytest.fixture(scope="module")
def made():
    with jax.enable_x64(True):
        loop = SMALL.set(CALM_VALUES).build()
        return loop, open_loop(loop, sampled_plant(loop))


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    "values",
    [
        {"plant.youngs_modulus": 69.0001e9},
        {"plant.actuator_node": 1, "plant.disturbance_node": 3},
        {"disturbance.amplitude": 2.0},
        {"disturbance.frequency": 11.0},
    ],
)
def test_the_baseline_of_another_loop_fails_the_run(made, values):
    run = jbeam.evaluate(made[0].set(values), made[1])
    assert (run.status, run.cause) == (jbeam.Status.FAILED, Cause.STALE_BASELINE)
    assert np.isnan(run.attenuation_db)


def test_a_baseline_serves_other_settings_and_rounding(made):
    values = {"controller.start": 0.2, "filter.gain": 400.0, "actuator.limit": 0.1, "seed": 3}
    loop = made[0].set(values | {"plant.length": np.nextafter(0.5, 0)})
    assert jbeam.evaluate(loop, made[1]).loss == pytest.approx(evaluate(loop).loss)


@pytest.mark.slow
@pytest.mark.parametrize("judged", ["displacement", "measurement"])
def test_the_blocks_say_truly_which_keys_shape_the_baseline(judged):
    sensor = {"gain": 1.1, "noise": 1e-6, "bias": 1e-5, "drift": 1e-5, "resolution": 1e-6}
    actuator = {"ramp": 0.1, "resolution": 1e-3, "slew_rate": 90.0, "hysteresis": 0.1, "lag": 1e-3}
    scenario = SMALL.set(
        {
            "sensor": sensor | {"delay": 1, "anti_alias_cutoff": 150.0},
            "actuator": actuator | {"delay": 1},
            "reference": {"offset": 1e-5, "amplitude": 1e-4, "frequency": 3.0},
            "guard.bridged": 2,
            "schedule.resets": 0.2,
            "metrics.signal": judged,
        }
    )

    @jbeam.jit
    def of_the_whole_loop(loop):
        plant = sample_plant(loop)
        return jax.tree.leaves((plant, respond(loop, plant, controlled=False)))

    loop = scenario.build()
    tables = {name: table for name, table in scenario.to_dict().items() if isinstance(table, dict)}
    keys = [f"{name}.{key}" for name, table in tables.items() if name != "plant" for key in table]
    before, shared = of_the_whole_loop(loop), jbeam.baseline(loop)
    for key in (key for key in keys if loop.leaf(key) is not None):
        moved = loop.set({key: 2 * loop.leaf(key)})
        changes = not all(map(np.array_equal, before, of_the_whole_loop(moved)))
        assert shapes_baseline(loop, key) == changes, key
        assert (jbeam.evaluate(moved, shared).cause == Cause.STALE_BASELINE) == changes, key


def test_a_baseline_of_another_duration_is_refused(made):
    with pytest.raises(jbeam.InputError, match="other sizes or timing"):
        jbeam.evaluate(made[0].lasting(0.99), made[1])


@pytest.mark.slow
def test_a_derivative_in_the_disturbance_reaches_through_the_baseline(made):
    loop, shared = made

    def at(amplitude):
        return loop.set({"disturbance.amplitude": amplitude})

    slope = jbeam.jit(jax.grad(lambda x: jbeam.evaluate(at(x), shared).loss))(1.0)
    # The loss rounds at 4e-11, so a shorter step has an error of its own as large as the bound.
    expected = (evaluate(at(1 + 1e-5)).loss - evaluate(at(1 - 1e-5)).loss) / 2e-5
    assert abs(expected) > 0.01
    assert slope == pytest.approx(expected, rel=1e-4)
