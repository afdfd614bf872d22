"""Plants and controllers from matrices, transfer functions and other libraries' systems."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy import linalg, signal

import jbeam
from tests.small_beam import assert_close
from tests.three_masses import (
    DT,
    FORCES,
    FREQUENCIES,
    MATRICES,
    PORTS,
    POSITIONS,
    STATE_SPACE,
    A,
    C,
    K,
    M,
    assert_response,
    paths,
    receptance,
    responses,
    scenario,
)

S = 2j * np.pi * FREQUENCIES
Z = np.exp(S * DT)
CHAIN = control.ss(A, FORCES, POSITIONS, 0)
CONTROL_PATH = [0, 0.5, -0.8], [1, -1.2, 0.72]
DISTURBANCE_PATH = [0.3, 0.1], [2, -1.0, 0.1]


def response(system, points):
    return np.moveaxis(system(points, squeeze=False), -1, 0)


def test_a_mat_file_with_sparse_and_integer_matrices():
    variables = {"A": scipy.sparse.csc_array(A), "B": FORCES, "C": POSITIONS.astype("u1"), "D": 0}
    scipy.io.savemat("model.mat", variables)
    assert_response({**PORTS, "file": "model.mat"}, paths(receptance()))


def test_the_disturbance_has_its_own_matrices_under_other_names():
    np.savez("model.npz", F=A, G=FORCES[:, 1], H=POSITIONS[2], W=FORCES[:, 0])
    names = {"a": "F", "b": "G", "c": "H", "b_disturbance": "W", "d_disturbance": [[1e-4]]}
    expected = paths(receptance()) + np.array([0, 1e-4])
    assert_response({"kind": "state-space", "file": "model.npz", **names}, expected)


def test_badly_scaled_states_change_nothing():
    units = 10.0 ** np.array([-9, 0, 7, 3, -6, 9])
    scaled = {"a": A * units / units[:, None], "b": FORCES / units[:, None], "c": POSITIONS * units}
    assert_response(STATE_SPACE | scaled, paths(receptance()))


def test_the_lowest_modes_are_those_of_the_matrices():
    assert_response(STATE_SPACE | {"modes": 2}, responses(scenario(MATRICES | {"modes": 2}))[0])


def test_the_scales_stiffen_the_model_and_strengthen_the_actuator():
    expected = paths(receptance(M, 2 * C, 4 * K)) * [3, 1]
    assert_response(STATE_SPACE | {"stiffness_scale": 4, "gain_scale": 3}, expected)


def test_a_discrete_model_takes_its_sample_time_from_the_file():
    sampled = control.c2d(CHAIN, DT)
    scipy.io.savemat("model.mat", {"A": sampled.A, "B": sampled.B, "C": sampled.C, "Ts": DT})
    assert_response({**PORTS, "file": "model.mat"}, paths(response(sampled, Z)))


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (CHAIN[2, 1], receptance()[:, 2, 1]),
        (control.tf([3], [1, 4, 900]), 3 / (S**2 + 4 * S + 900)),
        (control.tf([1], np.poly([-50] * 3)), 1 / (S + 50) ** 3),
        (control.tf([1], np.poly([-5, -50, -70])), 1 / (S + 5) / (S + 50) / (S + 70)),
        (control.tf([1, 0.5], [1, -0.3, 0.4], DT), (Z + 0.5) / (Z**2 - 0.3 * Z + 0.4)),
        (signal.lti([], [-2 + 30j, -2 - 30j], 1e-18), 1e-18 / (S**2 + 4 * S + 904)),
        (signal.lti(A, FORCES[:, [1]], POSITIONS[[2]], 0), receptance()[:, 2, 1]),
        (signal.dlti([2], [1, -0.5, 0]), 2 / (Z**2 - 0.5 * Z)),
    ],
    ids=["ss", "tf", "repeated", "real poles", "discrete", "tiny zpk", "SciPy ss", "SciPy dlti"],
)
def test_a_system_with_one_input_takes_the_disturbance_there(system, expected):
    assert_response(system, np.tile(expected[:, None, None], 2))


def test_a_matrix_of_transfer_functions():
    system = control.tf([[[1], [2, 1]], [[3], [4]]], [[[1, 2], [1, 3, 50]], [[1, 9], [1, 1, 7]]])
    assert_response(system, response(system, S)[..., [0, 1, 0]])


def test_transfer_functions_in_two_files_run_as_lfilter_does():
    scipy.io.savemat("secondary.mat", dict(zip("BA", CONTROL_PATH, strict=True), Ts=DT))
    scipy.io.savemat("primary.mat", dict(zip(("Bp", "Ap"), DISTURBANCE_PATH, strict=True)))
    files = {"file": "secondary.mat", "disturbance_file": "primary.mat"}
    loaded = scenario({"kind": "transfer-function", **files}, {"actuator.limit": 1.0})
    run = jbeam.rollout(loaded.build())
    by_input = signal.lfilter(*CONTROL_PATH, run.input[:, 0])
    assert np.abs(by_input).max() > 0.1
    assert_close(
        run.measurement[:, 0], by_input + signal.lfilter(*DISTURBANCE_PATH, run.disturbance)
    )


def test_two_actuators_and_two_sensors_close_python_controls_loop():
    law = control.ss([[-300, 0], [50, -200]], [[200, 0], [0, 90]], [[9, 3], [-4, 8]], np.eye(2) * 5)
    plant = STATE_SPACE | {"actuator_input": [2, 3], "sensor_output": [2, 3]}
    loaded = scenario(plant, {"controller": law, "controller.start": 0, "filter.gain": 30})
    measured = jbeam.rollout(loaded.build()).measurement

    # The tone is a free oscillator that drives the first mass.
    joint = linalg.block_diag(A, 2 * np.pi * 20 * np.array([[0, 1], [-1, 0]]))
    joint[:6, 6] = FORCES[:, 0]
    driven = control.ss(joint, np.pad(FORCES[:, 1:], ((0, 2), (0, 0))), np.eye(3, 8)[1:], 0)
    sampled = control.c2d(driven, DT)
    closed = control.feedback(sampled, 30 * control.c2d(law, DT, "tustin"))
    free, expected = (
        control.initial_response(system, DT * np.arange(400), np.eye(system.nstates)[7]).outputs.T
        for system in (sampled, closed)
    )
    assert_close(measured, expected)
    assert np.abs(expected - free).max() > 0.1 * np.abs(free).max()


def test_a_controller_file_supplies_its_matrices():
    matrices = {"A": [[0.5]], "B": [[1.0]], "C": [[-2.0]], "D": [[3.0]]}
    scipy.io.savemat("law.mat", matrices | {"Ts": DT})
    linear = {"kind": "linear", "start": 0.1, "file": "law.mat"}
    law = scenario(MATRICES, {"controller": linear}).build().controller
    assert {name: getattr(law, name.lower()).tolist() for name in matrices} == matrices
