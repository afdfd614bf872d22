import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.studies.sensitivity.ranges import with_defaults
from tests.studies.sensitivity.calm_beam import CALM, DELAY, WEIGHT, summary
from tests.studies.sensitivity.round_trip import saved_and_reopened


def test_a_map_holds_the_single_runs_and_marks_the_given_one():
    result = jbeam.sensitivity(CALM, vary={DELAY: None, WEIGHT: [10.0, 50.0]})
    found = saved_and_reopened(result, "map")
    expected = [float(summary(run["values"]).attenuation_db) for run in found["runs"]]
    assert len(expected) == 25 * 2
    assert [run["attenuation_db"] for run in found["runs"]] == pytest.approx(expected, abs=1e-3)
    assert 0 < found["amplified_runs"] == sum(db < -0.01 for db in expected)
    assert found["best"]["attenuation_db"] == pytest.approx(max(expected))
    assert found["given"]["values"] == {DELAY: 1, WEIGHT: 20.0}
    assert found["given"]["attenuation_db"] == pytest.approx(summary().attenuation_db)
    (star,) = result.plot().axes[0].lines
    assert star.get_xydata().tolist() == [[1, 0.25]]


def test_a_curve_marks_a_value_that_the_scenario_leaves_implicit():
    result = jbeam.sensitivity(CALM, "map", keys="controller.frequency")
    lines = {line.get_label(): line for line in result.plot().axes[0].lines}
    assert lines["given"].get_xdata()[0] == pytest.approx(10)


@pytest.mark.parametrize(
    ("values", "key", "low", "high"),
    [
        ({}, WEIGHT, 0.2, 2000),
        ({}, "plant.mass", 0.07 / 1.5, 0.07 * 1.5),
        ({}, "plant.actuator_node", 1, 3),
        ({}, "controller.order", 4, 40),
        ({}, "controller.sign", -1, 1),
        ({"controller.pole_radius": 0.9999}, "controller.pole_radius", 0.3, 0.9999),
        ({"controller.frequency": 190.0}, "controller.frequency", 190 / 1.5, 190),
        ({"disturbance.frequency": 190.0}, "disturbance.frequency", 190 / 1.5, 190),
    ],
)
def test_default_ranges_hold_the_given_value_and_stay_valid(values, key, low, high):
    with float64():
        axis = with_defaults(CALM.set(values), {key: None}, 5)[key]
    assert (axis[0], axis[-1]) == pytest.approx((low, high), rel=1e-3)
