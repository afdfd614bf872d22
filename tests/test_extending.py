"""A plant, a controller and a target model, each added from outside as one block and one table."""

from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam.blocks.controllers.targets import AbstractTarget, Filtered
from jbeam.scenario import schema
from jbeam.scenario.control_tables import ControllerTable, TargetTable
from jbeam.scenario.plant_tables import PlantTable
from jbeam.settings import Setting

DT, TONE, RATE = 0.01, 2.0, 20.0
Q = np.exp(2j * np.pi * TONE * DT)
HELD_PATH = (1 - np.exp(-RATE * DT)) / (Q - np.exp(-RATE * DT))


class Lag(jbeam.AbstractPlant):
    rate: float

    def init(self):
        return jnp.zeros(1)

    def vector_field(self, x, u, d):
        return self.rate * (u + d - x)

    def output(self, x, u, d):
        return x


class Proportional(jbeam.AbstractController):
    start: float
    gain: float

    def init(self, setup):
        return ()

    def step(self, state, signals):
        return state, self.gain * signals.error


class OneSample(AbstractTarget):
    gain: float

    def init(self, setup, order):
        return jnp.zeros(2 * order)

    def step(self, previous, past):
        return past.regressor, Filtered(
            -self.gain * past.regressor[:1], -self.gain * previous[None]
        )


@pytest.fixture
def scenario(monkeypatch):
    for section, kinds in schema.KINDS.items():  # The new kinds must not outlive the test.
        monkeypatch.setitem(schema.KINDS, section, dict(kinds))

    class LagTable(PlantTable):
        kind: Literal["lag"]
        rate: float

        def build(self, context):
            return self.mirror(Lag)

    class ProportionalTable(ControllerTable):
        kind: Literal["proportional"]
        start: float = 0.2
        gain: Annotated[float, Setting("log", 0.1, 5, tuned=True)] = 1.0

        def build(self, context):
            return self.mirror(Proportional)

    class OneSampleTable(TargetTable):
        kind: Literal["one-sample"]
        gain: Annotated[float, Setting("log", 0.1, 2, tuned=True)] = 0.2

        def build(self, context):
            return self.mirror(OneSample)

    return jbeam.load(
        {
            "sample_time": DT,
            "duration": 4.0,
            "plant": {"kind": "lag", "rate": RATE},
            "disturbance": {"frequency": TONE},
            "metrics": {"signal": "measurement", "measure": "rms"},
        }
    )


def attenuation(gain):
    return 20 * np.log10(np.abs(1 + np.asarray(gain) * HELD_PATH))


@pytest.mark.slow
def test_a_new_plant_and_controller_work_in_every_study(scenario):
    scenario = scenario.set({"controller.kind": "proportional"})
    assert jbeam.simulate(scenario).runs[0]["sustained_db"] == pytest.approx(attenuation(1), 1e-3)
    swept = jbeam.sweep(scenario, {"controller.gain": [2.0, 3.0]}).to_xarray()
    np.testing.assert_allclose(swept["rms_attenuation_db"], attenuation([2, 3]), rtol=1e-3)
    tuned = jbeam.tune(scenario, free="controller.gain", budget=30).tuned
    assert tuned["controller.gain"] == pytest.approx(5, rel=0.1)
    assert jbeam.inspect(scenario).modes[0]["frequency"] == pytest.approx(RATE / 2 / np.pi)


@pytest.mark.slow
def test_a_new_target_model_works_in_every_study(scenario):
    rcac = {"start": 0.2, "order": 2, "control_weight": 0.1}
    scenario = scenario.set({"controller": rcac, "target.kind": "one-sample"})
    built_in = scenario.set({"target": {"kind": "coefficients", "numerator": [0, -0.2]}})
    expected = jbeam.simulate(built_in).runs[0]["second_half_db"]
    assert jbeam.simulate(scenario).runs[0]["second_half_db"] == pytest.approx(expected)
    swept = jbeam.sweep(scenario, {"target.gain": [0.2, 0.5]}).runs
    assert swept[0]["second_half_db"] == pytest.approx(expected)
    (run,) = jbeam.tune(scenario, free="target.gain", budget=30, optimiser=None).runs
    assert run["sustained_db"] > run["before_db"] + 3
    assert jbeam.inspect(scenario).modes
