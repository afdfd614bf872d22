"""The physical limit, against closed forms and a linear programme over the matrix exponential."""

import numpy as np
import pytest
from scipy import optimize

import jbeam
from experiments.speed.beam import sample
from jbeam.linear.limit import physical_limit
from tests.small_beam import DT, SMALL
from tests.three_masses import DELAY, MATRICES, scenario


def periodic_peak(loaded, period):
    """The least peak over a period, where the unknowns are the first state and the inputs."""
    transition, between, initial = sample(loaded.to_dict())
    size = len(transition) - 3
    # Each column is the joint state as a function of (the first state, the inputs, 1).
    state = np.zeros((size + 3, size + period + 1))
    state[:size, :size], state[:, -1] = np.eye(size), initial
    first, rows = state[:size].copy(), []
    for k in range(period):
        state[-1] = np.eye(size + period + 1)[size + k]
        rows.append(between @ state)
        state = transition @ state
    on_state, on_rest = np.split(np.vstack(rows), [size], axis=1)
    gap = state[:size] - first
    signal = on_rest - on_state @ np.linalg.solve(gap[:, :size], gap[:, size:])
    signal = np.vstack([signal, -signal]) / np.abs(signal[:, -1]).max()
    limit = loaded["actuator.limit"]
    bounds = [limit if isinstance(limit, list) else (-limit, limit)] * period + [(0, None)]
    matrix = np.column_stack([signal[:, :-1], -np.ones(len(signal))])
    return optimize.linprog(np.eye(period + 1)[-1], matrix, -signal[:, -1], bounds=bounds).fun


@pytest.mark.parametrize(
    ("frequency", "period", "limit"),
    [(20.0, 20, 2.5), (60.0, 20, 0.2), (80.0, 5, 2.5), (40.0, 10, [-0.1, 0.4])],
)
def test_the_limit_is_the_least_peak_over_a_period(frequency, period, limit):
    loaded = SMALL.set({"disturbance.frequency": frequency, "actuator.limit": limit})
    expected = -20 * np.log10(periodic_peak(loaded, period))
    assert physical_limit(loaded.build()).db == pytest.approx(expected, abs=0.005)


def limit_of_a_delay(values):
    """The output is u + d, a sample later, so the best input is −d, clipped."""
    return physical_limit(scenario(DELAY, values).build())


@pytest.mark.parametrize("measure", ["peak", "rms"])
@pytest.mark.parametrize(
    ("frequency", "tolerance"),
    [([20.0], 1e-3), ([17.3456], 0.1), ([20.0, 60.0], 1e-3), ([17.3456, 41.987], 1.0)],
)
def test_a_weak_actuator_leaves_what_it_clips(frequency, tolerance, measure):
    tones = np.sin(2 * np.pi * np.outer(DT * np.arange(200_000), frequency)).sum(axis=1)
    size = np.std if measure == "rms" else np.ptp
    expected = 20 * np.log10(size(tones) / size(tones - tones.clip(-0.6, 0.6)))
    values = {"disturbance.frequency": frequency, "actuator.limit": 0.6, "metrics.measure": measure}
    limit = limit_of_a_delay(values)
    assert limit.db == pytest.approx(expected, abs=tolerance)
    assert ("estimated" in limit.reason) == (frequency[0] != 20)


def test_noise_in_the_judged_measurement_is_a_floor():
    limit = limit_of_a_delay({"sensor.noise": 0.1, "metrics.signal": "measurement"})
    assert limit.db == pytest.approx(10 * np.log10((0.5 + 0.01) / 0.01))


def test_two_actuators_at_one_place_act_as_one_of_twice_the_force():
    one, two = (
        SMALL.set({"plant.actuator_node": [2] * count, "actuator.limit": 0.2 / count})
        for count in (1, 2)
    )
    assert physical_limit(two.build()).db == pytest.approx(
        physical_limit(one.build()).db, abs=0.005
    )


@pytest.mark.filterwarnings("ignore:.*undamped")
@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"plant.cubic_stiffness": 1e6}, "linear"),
        ({"disturbance": {"kind": "chirp", "frequency": [20, 30]}}, "steady tones"),
        ({"reference.offset": 1e-3}, "reference"),
        ({"plant": MATRICES | {"damping": None}}, "does not decay"),
        ({"plant": DELAY}, "no bound"),
        ({"plant": DELAY, "disturbance.frequency": [17.3456, 41.987, 77.7771]}, "too many"),
    ],
)
def test_where_there_is_no_limit_it_says_why(values, reason):
    limit = physical_limit(SMALL.set(values).build())
    assert limit.db is None
    assert reason in limit.reason


def test_an_actuator_without_bounds_has_the_limit_of_an_ample_one():
    mass, stiffness = np.diag([1, 1.5, 0.8]), 2e4 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    plant = MATRICES | {
        "mass": mass,
        "stiffness": stiffness,
        "damping": 2 * mass + 2e-4 * stiffness,
    }
    unbounded, ample = (
        physical_limit(scenario(plant, {"sample_time": 2e-3, "actuator.limit": limit}).build())
        for limit in (None, 50.0)
    )
    assert unbounded.db == pytest.approx(ample.db, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 3.0])
def test_a_structure_far_below_the_sample_rate_has_a_limit(limit):
    # Its gain spans seven decades over the harmonics of the input. A peak is at least the RMS, so
    # against a sine's crest factor of √2 the peak's limit lies at most 3.01 dB above the RMS's.
    plant = {"kind": "matrices", "mass": np.eye(2), "stiffness": [[2e4, -1e4], [-1e4, 1e4]]}
    plant |= {"damping_ratio": 0.01, "actuator_dof": 1, "disturbance_dof": 2, "sensor_dof": 2}
    given = {"sample_time": 1e-3, "plant": plant, "disturbance": {"frequency": 30.0}}
    loaded = jbeam.load(given, {"actuator.limit": limit})
    peak, rms = (
        physical_limit(loaded.set({"metrics.measure": m}).build()).db for m in ("peak", "rms")
    )
    assert rms - 3 < peak < rms + 3.01
