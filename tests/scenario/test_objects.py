"""Blocks written in Python, as parts of a scenario."""

from collections.abc import Callable
from pathlib import Path

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from tests.three_masses import DELAY, scenario


class Damper(jbeam.AbstractController):
    gain: float = jbeam.setting(0.1, 10.0, default=1.0)
    taps: int = 3
    start: float = 0.2

    def init(self, setup):
        return jnp.zeros(self.taps)

    def step(self, state, signals):
        return state, self.gain * signals.error


class Lags(jbeam.AbstractPlant):
    rate: float = 100.0
    count: int = 2
    join: Callable = jnp.stack

    def init(self):
        return jnp.zeros(self.count)

    def vector_field(self, x, u, d):
        inputs = [jnp.tanh(u[0] + d), *x[:-1]]
        return self.join([self.rate * (inputs[n] - x[n]) for n in range(self.count)])

    def output(self, x, u, d):
        return x[-1]


def test_a_plant_with_a_size_and_a_function_is_swept_and_differentiated():
    loaded = scenario(Lags(), {"controller": Damper()})
    below, above = jbeam.sweep(loaded, {"plant.rate": [99.99, 100.01]}).runs
    loop = loaded.build()
    slope = jbeam.jit(
        jax.jacfwd(lambda rate: jbeam.evaluate(loop.set({"plant.rate": rate})).attenuation_db)
    )(jnp.asarray(100.0))
    expected = (above["attenuation_db"] - below["attenuation_db"]) / 0.02
    assert abs(expected) > 1e-3
    assert slope == pytest.approx(expected, rel=1e-5)


def test_an_object_and_its_keys_are_set_together():
    loaded = scenario(DELAY, {"controller.gain": 4, "controller": Damper(), "controller.taps": 5})
    block = loaded.build().controller
    assert isinstance(block.gain, np.ndarray)
    assert (block.gain, block.taps, block.start) == (4.0, 5, 0.2)


def test_a_saved_scenario_keeps_its_numbers_when_it_gets_the_object_back():
    tuned = scenario(DELAY, {"controller": Damper(gain=7.0)})
    Path("tuned.toml").write_text(tuned.to_toml())
    with pytest.raises(jbeam.InputError, match="a file holds no code"):
        jbeam.load("tuned.toml")
    assert jbeam.load("tuned.toml", {"controller": Damper()}).build().controller.gain == 7
    assert tuned.set({"controller": Damper()})["controller.gain"] == 1


def test_a_system_starts_when_the_controller_that_it_replaces_did():
    assert scenario(DELAY, {"controller": control.tf([1], [1, 5])})["controller.start"] == 0.1


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"controller.gian": 2}, "Did you mean gain"),
        ({"controller.gain": "high"}, "finite number"),
        ({"controller.taps": 2.5}, "whole number"),
        ({"filter": Damper()}, "jbeam.AbstractFilter"),
        ({"controller": Damper}, "the class Damper"),
        ({"plant": Lags(join=tuple)}, "Lags.vector_field must return one array"),
    ],
)
def test_a_bad_key_or_class_is_named(values, cause):
    with pytest.raises(jbeam.InputError, match=cause):
        scenario(DELAY, {"controller": Damper(), **values}).build()
