"""Blocks written in Python, as parts of a scenario."""

from pathlib import Path

import control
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
    ],
)
def test_a_bad_key_or_class_is_named(values, cause):
    with pytest.raises(jbeam.InputError, match=cause):
        scenario(DELAY, {"controller": Damper(), **values}).build()
