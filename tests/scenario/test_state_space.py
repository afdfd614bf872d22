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
    DELAY,
    DT,
    FORCES,
    FREQUENCIES,
    MATRICES,
    OMEGA,
    PORTS,
    POSITIONS,
    SHAPES,
    STATE_SPACE,
    ZETA,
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


@pytest.mark.parametrize("sample_time", [None, DT, DT / 100])
@pytest.mark.parametrize("modal", [False, True])
def test_badly_scaled_states_change_nothing(sample_time, modal):
    system = control.ss(A, FORCES, POSITIONS, 0)
    if modal:
        blocks = [[[0, 1], [-(w**2), -2 * z * w]] for w, z in zip(OMEGA, ZETA, strict=True)]
        ports = np.kron(SHAPES.T, [[0], [1]]), np.kron(SHAPES, [1, 0])
        system = control.ss(linalg.block_diag(*blocks), *ports, 0)
    system = control.c2d(system, sample_time) if sample_time else system
    expected = paths(response(system, np.exp(S * sample_time) if sample_time else S))
    rng = np.random.default_rng(0)
    for _ in range(5):
        units, order = 10.0 ** rng.integers(-14, 15, 6), rng.permutation(6)
        a, b, c = system.A * units / units[:, None], system.B / units[:, None], system.C * units
        plant = PORTS | {"a": a[order][:, order], "b": b[order], "c": c[:, order]}
        timing = {"sample_time": sample_time or DT, "plant.sample_time": sample_time}
        loaded = scenario(plant, timing)
        assert loaded.build().plant.model.a.shape == (2, 2, 3)
        np.testing.assert_allclose(responses(loaded)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("hertz", [[10, 35, 80, 150], [3, 20, 56, 110, 180], range(5, 100, 5)])
@pytest.mark.parametrize("delays", [0, 3])
@pytest.mark.parametrize("sample_time", [None, 1e-4])
def test_poles_and_zeros_are_kept_as_given(hertz, delays, sample_time):
    poles = 2 * np.pi * np.array(hertz) * (-0.01 + 1j * np.sqrt(1 - 0.01**2))
    zeros = 1.2 * poles[:2].conj()
    poles, zeros, points = np.r_[poles, poles.conj()], np.r_[zeros, zeros.conj(), 30], S[:3]
    if sample_time:
        poles, zeros, points = (np.exp(roots * sample_time) for roots in (poles, zeros, points))
    poles = np.r_[poles, [0 if sample_time else -9000] * delays]
    system = signal.ZerosPolesGain(zeros, poles, 1e-9, **{"dt": sample_time} if sample_time else {})
    loaded = scenario(DELAY, {"sample_time": 1e-4, "plant": system})
    expected = [1e-9 * np.prod(point - zeros) / np.prod(point - poles) for point in points]
    np.testing.assert_allclose(responses(loaded, FREQUENCIES[:3])[0][:, 0, 0], expected, rtol=1e-6)
    found = np.linalg.eigvals(loaded.build().plant.model.a.transpose(2, 0, 1)).ravel()
    assert np.abs(found[:, None] - poles).min(axis=0).max() < 1e-12 * np.abs(poles).max()


@pytest.mark.slow
def test_many_close_poles_are_listed_as_given():
    hertz = np.linspace(5, 150, 40)
    poles = np.outer(2 * np.pi * hertz, -0.01 + np.array([1j, -1j]) * np.sqrt(1 - 0.01**2))
    modes = jbeam.inspect(scenario(signal.ZerosPolesGain([], poles.ravel(), 1))).modes
    found = [(mode["frequency"], mode["damping_ratio"]) for mode in modes]
    np.testing.assert_allclose(found, [(frequency, 0.01) for frequency in hertz], rtol=1e-9)


def test_a_controllers_poles_are_kept_as_given():
    poles = np.exp(DT * np.outer([1, 2, 3, 4, 5], [-0.01 + 1j, -0.01 - 1j])).ravel()
    law = scenario(DELAY, {"controller": signal.dlti([0.5], poles, 1, dt=DT)}).build().controller
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(law.a)), np.sort(poles), rtol=1e-12)


def test_a_fitted_model_of_high_order_with_a_delay_and_feedthrough():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0.02, 3, 30)
    turns = [0.995 * np.array([[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]]) for t in angles]
    modes = control.ss(linalg.block_diag(*turns), rng.normal(size=(60, 1)), np.ones(60), 0.3, DT)
    system = modes * control.ss(np.eye(8, k=-1), np.eye(8, 1), np.eye(8)[-1], 0, DT)
    variables = {"A": system.A, "B": system.B, "C": system.C, "D": 0.1, "Ts": DT}
    scipy.io.savemat("model.mat", variables | {"Bw": 0 * system.B, "Dw": 2.0})
    with pytest.warns(jbeam.JbeamWarning, match="one sample late"):
        loaded = scenario({"kind": "state-space", "file": "model.mat", "b_disturbance": "Bw"})
        sensed = responses(loaded)[0][:, 0]
    np.testing.assert_allclose(sensed, np.c_[system(Z) + 0.1, 2 + 0 * Z], rtol=1e-8)
    assert len(jbeam.inspect(loaded).modes) == 30


@pytest.mark.parametrize("style", ["{}", "{}d", "sys{}", "{}_1", "model.{}", "lower"])
def test_the_feedthrough_is_named_like_the_other_matrices(style):
    names = list("abcd") if style == "lower" else [style.format(letter) for letter in "ABCD"]
    arrays = dict(zip(names, (A, FORCES, POSITIONS, 1e-4 * np.ones((3, 3))), strict=True))
    others = {"other.A": 0.5, "other.D": np.ones((3, 3)), "other.Ts": 0.1} if "." in style else {}
    np.savez("model.npz", **arrays, **others)
    keys = dict(zip("abc", names, strict=False))
    assert_response(PORTS | keys | {"file": "model.npz"}, paths(receptance()) + 1e-4)


def test_a_continuous_model_beside_the_sample_time_of_another():
    np.savez("model.npz", A=A, B=FORCES, C=POSITIONS, Ts=0.1)
    assert_response(PORTS | {"file": "model.npz", "sample_time": 0}, paths(receptance()))


@pytest.mark.filterwarnings("error")
def test_inputs_and_outputs_are_chosen_by_name():
    named = control.ss(A, FORCES[:, [1, 0]], POSITIONS, 0, inputs=["u", "d"], outputs=list("xyz"))
    loaded = scenario(named, {"plant.disturbance_input": "d", "plant.sensor_output": "z"})
    np.testing.assert_allclose(responses(loaded)[0], paths(receptance()), rtol=1e-7)
    with pytest.raises(jbeam.JbeamWarning, match=r"input 2 \(d\) .* also driven.* = \[1\]"):
        loaded.set({"plant.disturbance_input": 2}).build()


def test_a_system_has_only_the_units_that_it_is_given():
    assert scenario(STATE_SPACE).build().units.input == "1"
    assert scenario(STATE_SPACE | {"input_unit": "V"}).build().units[:3] == ("V", "V", "1")


@pytest.mark.filterwarnings("error")
def test_the_scaling_of_a_continuous_controllers_states_changes_nothing():
    law = control.ss(control.tf([9e4, 0], [1, 40, 9e4]) * control.tf([5e5], [1, 90, 5e5]))
    units = np.array([1e-12, 1, 1e9, 1e3])
    scaled = control.ss(law.A * units / units[:, None], law.B / units[:, None], law.C * units, 0)
    block = scenario(DELAY, {"controller": scaled}).build().controller
    actual = control.ss(block.a, block.b, block.c, block.d, DT)(Z)
    np.testing.assert_allclose(actual, law(2 / DT * (Z - 1) / (Z + 1)), rtol=1e-9)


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
    sensed, _ = responses(scenario(system, {"plant.actuator_input": [1, 2]}))
    np.testing.assert_allclose(sensed, response(system, S)[..., [0, 1, 0]], rtol=1e-7)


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


@pytest.mark.slow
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


@pytest.mark.parametrize("file", [None, "model.npz"])
def test_a_plain_zero_is_a_plants_matrix(file):
    np.savez("model.npz", D=[[5.0]])
    plant = {"kind": "state-space", "file": file, "a": -1, "b": 1, "c": 1, "d": 0}
    np.testing.assert_array_equal(scenario(plant).build().plant.model.sensed.d, [[0, 0]])


def test_a_plain_zero_is_a_controllers_gain():
    loop = jbeam.load("displacement", {"controller": {"kind": "linear", "d": 0}}).build()
    np.testing.assert_array_equal(loop.controller.d, [[0]])
