import jax
import numpy as np
import pytest

import jbeam
from jbeam.loop.loop import sampled_plant
from jbeam.loop.metrics import open_loop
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
