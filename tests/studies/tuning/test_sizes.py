"""Tuning what shapes the loop, and a loop with several channels, on the small beam."""

import equinox as eqx
import numpy as np
import pytest

import jbeam
from jbeam.blocks.filters import Cascade
from tests.studies.sensitivity.calm_beam import CALM

# A disturbance that changes keeps the scenario's short duration in every run but the long one.
BRIEF = CALM.set({"disturbance": {"kind": "chirp", "frequency": [10.0, 10.1]}})


def assert_reported_figure_holds(result):
    result.save("out")
    (run,), (again,) = jbeam.open_result("out").runs, jbeam.sweep("out/tuned.toml", {}).runs
    assert run["sustained_db"] > run["before_db"] + 1
    assert again["second_half_db"] == pytest.approx(run["sustained_db"], abs=0.01)


@pytest.mark.slow
def test_the_best_order_of_a_range_is_found():
    orders = {"controller.order": [4, 5]}
    result = jbeam.tune(BRIEF, free=[], bounds={"controller.order": (4, 5)}, budget=40)
    best = max(jbeam.sweep(BRIEF, orders).runs, key=lambda run: run["second_half_db"])
    assert result.runs[0]["values"] == best["values"]


def test_a_number_that_is_no_array_of_the_loop_is_refused():
    class Fixed(Cascade):
        corner: float = eqx.field(static=True, default=1.0)

    with pytest.raises(jbeam.InputError, match="shapes the loop"):
        jbeam.tune(CALM.set({"filter": Fixed(1.0)}), bounds={"filter.corner": (1, 2)})


@pytest.mark.slow
def test_two_actuators_get_a_coupling():
    result = jbeam.tune(BRIEF.set({"plant.actuator_node": [2, 3]}), budget=150, optimiser=None)
    assert np.shape(result.tuned["controller.coupling"]) == (1, 2)
    assert_reported_figure_holds(result)
