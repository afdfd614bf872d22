"""Tables of runs: how they are validated, sorted into loops and evaluated."""

import jax
import numpy as np
import pytest

import jbeam
from jbeam.execution import batch
from jbeam.execution.runs import evaluate_table, groups
from tests.small_beam import SMALL, summary


def test_a_table_gives_the_single_runs_in_its_own_order():
    random = np.random.default_rng(0)
    count = 37
    table = {
        "plant.actuator_node": random.integers(1, 4, count),
        "disturbance.frequency": random.choice([15.0, 20.0], count),
        "controller.control_weight": random.uniform(30, 90, count),  # Less is chaotic.
        "controller.delay": random.integers(0, 9, count),
        "metrics.measure": random.choice(["peak", None], count).tolist(),
    }
    together = evaluate_table(SMALL, table)
    for row in range(count):
        alone = summary({key: column[row] for key, column in table.items()})
        assert together.attenuation_db[row] == pytest.approx(alone.attenuation_db, abs=1e-3)


def test_objects_that_differ_only_in_their_arrays_get_their_own_loops():
    class Channels(jbeam.AbstractFilter):
        gain: np.ndarray

        def init(self, sample_time, channels):
            return ()

        def step(self, state, error):
            return state, self.gain * error

    first = Channels(np.array([1.0]))
    second = Channels(np.array([2.0]))
    found = groups(SMALL, {"filter": [first, second, first]})
    assert [(rows.tolist(), loop.filter.gain) for rows, loop, _ in found] == [([0, 2], 1), ([1], 2)]


def test_runs_that_are_larger_than_a_batch_go_one_by_one(monkeypatch):
    table = {"plant.actuator_node": [3, 2, 3], "controller.control_weight": [10.0, 20.0, 30.0]}
    expected = evaluate_table(SMALL, table)
    monkeypatch.setattr(batch, "_BATCH_BYTES", 1e2)
    np.testing.assert_array_equal(evaluate_table(SMALL, table), expected)


def test_a_table_leaves_jax_in_32_bit_mode_and_still_computes_in_64():
    expected = summary().attenuation_db
    jax.config.update("jax_enable_x64", False)
    figures = evaluate_table(SMALL, {"controller.delay": [2]})
    assert figures.attenuation_db[0] == pytest.approx(expected, abs=1e-5)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("key", "column"),
    [
        ("plant.actuator_node", [1, 4, 2]),
        ("controller.delay", [1, 1.5, 2]),
        ("controller.sign", [-1, 0, 1]),
        ("controller.control_weight", [1.0, np.nan, 2.0]),
    ],
)
def test_one_bad_value_anywhere_in_a_column_is_refused(key, column):
    with pytest.raises(jbeam.InputError, match=key):
        evaluate_table(SMALL, {key: column})


@pytest.mark.slow
def test_a_value_is_checked_beside_those_of_its_own_run():
    beam = jbeam.load("piezo-beam")
    table = {"plant.length": [0.1, 0.3], "plant.actuator_position": [0.035, 0.25]}
    (chunk,) = groups(beam, table)
    assert chunk.rows.tolist() == [0, 1]
    with pytest.raises(jbeam.InputError, match="off the beam"):
        list(groups(beam, table | {"plant.length": [0.3, 0.1]}))
