"""The reference for noise and hits, against closed forms, python-control and a simulated run."""

import control
import numpy as np
import pytest
from scipy import linalg, optimize, signal

import jbeam
from jbeam.linear.limit import physical_limit
from tests.three_masses import DT, FORCES, MATRICES, POSITIONS, STATE_SPACE, A, scenario

NOISE = {"disturbance": {"kind": "noise", "rms": 2.0}, "controller.frequency": 10.0}
POLE = 0.9
LAG = {"kind": "transfer-function", "numerator": [0, 1], "denominator": [1, -POLE]}


def limit(plant, values=None):
    return physical_limit(scenario(plant, NOISE).set(values or {}).build())


@pytest.mark.parametrize("delay", [0, 3])
def test_a_lag_keeps_only_what_cannot_be_predicted(delay):
    """Minimum-variance control leaves the terms of the pulse response that come before it acts."""
    found = limit(LAG, {"sensor.delay": delay})
    assert found.db == pytest.approx(-10 * np.log10(1 - POLE ** (2 * delay + 2)), abs=1e-4)
    assert "noiseless sensor" in found.reason


def test_the_actuators_limit_bounds_the_rms_of_the_input():
    """Under u = −k y, the variance of y is 2² / (1 − (0.9 − k)²)."""

    def attenuation(rms):
        gain = optimize.brentq(lambda k: 2 * k / np.sqrt(1 - (POLE - k) ** 2) - rms, 0, POLE)
        return 10 * np.log10((1 - (POLE - gain) ** 2) / (1 - POLE**2))

    found = limit(LAG, {"actuator.limit": 0.6})
    assert found.db == pytest.approx(attenuation(0.6), abs=0.01)
    assert f"seldom saturates, it gives {attenuation(0.2):.1f} dB" in found.reason


def test_recorded_noise_is_designed_for_by_its_spectrum():
    coloured = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=40_001))
    np.savez("noise.npz", force=coloured)
    recorded = {"kind": "recorded", "file": "noise.npz", "sample_time": DT}
    found = limit(LAG, {"disturbance": recorded, "duration": 100.0})
    free = signal.lfilter([1], np.poly([0.6, POLE]), np.eye(1, 500)[0])
    assert found.db == pytest.approx(10 * np.log10(free @ free), abs=0.2)


def test_it_matches_python_controls_design_whatever_the_scale_of_the_states():
    sampled = control.c2d(control.ss(A, FORCES[:, [1, 0]], POSITIONS[2:], 0), DT)
    a, (b, e), c, noise = sampled.A, np.hsplit(sampled.B, 2), sampled.C, 2e-6
    feedback = control.dlqr(a, b, c.T @ c, 1e-22)[0]
    before = control.dlqe(a, e, c, 4.0, noise**2)[1]
    update = before @ c.T / (c @ before @ c.T + noise**2)
    # The state and the error of its prediction, under the disturbance and the sensor's noise.
    missed, zero = np.eye(6) - update @ c, np.zeros((6, 6))
    closed = np.block([[a - b @ feedback, b @ feedback @ missed], [zero, a @ missed]])
    driven = np.block([[2 * e, -noise * b @ feedback @ update], [2 * e, -noise * a @ update]])
    free, left = (
        (c @ linalg.solve_discrete_lyapunov(m, n @ n.T)[:6, :6] @ c.T).item() + noise**2
        for m, n in ((a, 2 * e), (closed, driven))
    )
    scales = 10.0 ** np.array([6, -3, 0, 4, -5, 2])
    scaled = {
        "a": scales[:, None] * A / scales,
        "b": scales[:, None] * FORCES,
        "c": POSITIONS / scales,
    }
    for plant in (MATRICES, STATE_SPACE | scaled):
        found = limit(plant, {"sensor.noise": noise, "metrics.signal": "measurement"})
        assert found.db == pytest.approx(10 * np.log10(free / left), abs=0.02)


@pytest.mark.slow
def test_a_deadbeat_controller_reaches_the_limit_of_a_hit():
    hit = {"kind": "impact", "time": 0.2, "width": DT}
    deadbeat = {"kind": "linear", "start": 0.1, "numerator": [POLE]}
    plant = {"kind": "state-space", "a": [[np.log(POLE) / DT]], "b": [[1.0]], "c": [[1.0]]}
    gain = -np.log(POLE) / DT / (1 - POLE)
    values = {"disturbance": hit, "controller": deadbeat, "filter.gain": gain}
    loop = scenario(plant, values | {"metrics.signal": "measurement"}).build()
    found = physical_limit(loop)
    assert found.db == pytest.approx(-10 * np.log10(1 - POLE**2), abs=1e-3)
    assert found.db == pytest.approx(jbeam.evaluate(loop).rms_attenuation_db.item(), abs=1e-3)
    assert "energy" in found.reason
