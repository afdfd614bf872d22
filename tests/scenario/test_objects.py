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


@pytest.mark.slow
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


class Scripted(jbeam.AbstractController):
    law: Callable
    first: Callable = lambda: jnp.zeros(2)
    start: float = 0.2

    def init(self, setup):
        return self.first()

    def step(self, state, signals):
        return self.law(state, signals.error)


class ScriptedFilter(jbeam.AbstractFilter):
    law: Callable

    def init(self, sample_time, channels):
        return jnp.zeros(2)

    def step(self, state, error):
        return self.law(state, error)


@pytest.mark.parametrize(("key", "block"), [("controller", Scripted), ("filter", ScriptedFilter)])
@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda state, z: (state, state), r"shape \(1,\).* returned real values of shape \(2,\)"),
        (lambda state, z: (state, 1j * z), "returned complex values"),
        (lambda state, z: (state, [z[0]]), "returned a list"),
        (lambda state, z: z, "must return the pair"),
        (lambda state, z: None, "returned None"),
        (lambda state, z: ((state, z), z), "the parts that init gave it"),
        (lambda state, z: (z, z), r"shape \(2,\) from init and real values of shape \(1,\)"),
        (lambda state, z: (1j * state, z), "from init and complex values"),
        (lambda state, z: (state, z if z[0] > 0 else -z), "jnp.where"),
        (lambda state, z: (state, np.tanh(z)), "not NumPy"),
    ],
)
def test_a_step_that_breaks_its_contract_is_named(key, block, law, cause):
    with pytest.raises(jbeam.InputError, match=f"{block.__name__}.*{cause}"):
        jbeam.simulate(scenario(DELAY, {key: block(law)}))


@pytest.mark.slow
def test_plain_numbers_serve_as_a_state_and_a_command():
    loose = Scripted(lambda total, z: (total + z[0], 0.1 * total), first=lambda: 0)
    strict = Scripted(lambda total, z: (total + z, 0.1 * total), first=lambda: jnp.zeros(1))
    one, other = (jbeam.simulate(scenario(DELAY, {"controller": c})).runs for c in (loose, strict))
    assert one[0]["attenuation_db"] == pytest.approx(other[0]["attenuation_db"])
