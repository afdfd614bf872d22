import re

import pytest

import jbeam
from jbeam.studies.simulation import Simulation
from tests.small_beam import SMALL

FEEDBACK_OF_ONE = {"kind": "linear", "d": [[1.0]], "start": 0.1}


@pytest.fixture(scope="module")
def amplified():
    """A run that is 6 dB louder. Any scenario can be given to it, so that one program serves."""
    dataset = jbeam.simulate(SMALL).to_xarray()
    figures = {
        "attenuation_db": -6.0,
        "rms_attenuation_db": -6.0,
        "saturated_share": 0.0,
        "status": "amplified",
        "sustained_reason": "",
    }
    del dataset.attrs["scenario"]
    return dataset.assign(figures)


def advice(scenario, dataset):
    printed = " ".join(repr(Simulation.of(scenario, dataset)).split())
    _, found, rest = printed.partition("The controller made the vibration worse.")
    assert found
    return rest


@pytest.mark.parametrize("values", [{}, {"controller": FEEDBACK_OF_ONE}])
def test_a_controller_with_a_sign_and_a_delay_is_told_to_check_them(amplified, values):
    assert "Its sign or delay may not suit" in advice(SMALL.set(values), amplified)


@pytest.mark.parametrize(
    "values",
    [
        {"target.kind": "learned"},
        {"target.kind": "matched"},
        {"controller.kind": "harmonic", "controller.start": 0.1},
        {"controller.kind": "fxlms", "controller.start": 0.1},
    ],
)
def test_any_other_is_told_only_of_keys_that_it_uses(amplified, values):
    scenario = jbeam.load("displacement", values)
    text = advice(scenario, amplified)
    named = set(re.findall(r"\b(?:controller|target|filter)\.\w+", text))
    idle = scenario.tables.controller.idle_keys(scenario.tables)
    assert not re.search(r"\b(sign|delay)\b", text)
    assert named
    assert named <= set(scenario.settings()) - set(idle)
