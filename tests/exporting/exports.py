"""The exports that these tests share: between them, every template and each of its branches."""

import functools
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest

import jbeam
from experiments.firmware import closed_loop
from tests.small_beam import CALM_VALUES, DT, SMALL, START

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler, cc")
SANITIZED = "-O0 -fsanitize=address,undefined -fno-sanitize-recover=all"
_FOLDER = tempfile.TemporaryDirectory()

CALM = SMALL.set(CALM_VALUES | {"plant.mass_damping": 30.0})
_LOWPASS = {"kind": "lowpass", "gain": 500.0, "cutoff": 150.0, "damping": 0.8}
_LINEAR = {"kind": "linear", "start": START * DT}
SCENARIOS = {
    "resonant": CALM,
    "channels": CALM.set(
        {
            "plant": {"actuator_node": [2, 3], "sensor_node": [2, 3]},
            "disturbance": {"frequency": [10.0, 17.0], "amplitude": [1.0, 0.3]},
            "actuator.limit": [[-0.05, 0.1], [-0.3, 0.2]],
            "filter": _LOWPASS,
            "controller": {
                "order": 3,
                "coupling": [[0.3, 0.5], [0.6, 1.0]],
                "control_weight": [30.0, 20.0],
                "error_weight": [0.5, 1.5],
                "initial_coefficients": [0.001 * (-1) ** i * i for i in range(24)],
                "forgetting": 0.995,
                "variable_forgetting": 0.01,
                "leakage": 0.3,
                "anti_windup": 0.5,
            },
        }
    ),
    "matched": CALM.set(
        {
            "sensor.measures": "acceleration",
            "filter": {"kind": "estimator", "gain": 500.0, "window": 20.0},
            "target": {"kind": "matched", "decay": 0.97},
            "virtual_sensor.coefficients": "auto",
            "actuator.ramp": 20 * DT,
            "controller": {
                "forgetting": 0.995,
                "leakage": 0.3,
                "initial_covariance": 0.01,
                "control_weight": 100.0,  # With less, the leakage keeps it from settling.
            },
        }
    ),
    "coefficients": CALM.set(
        {
            "plant.actuator_node": [2, 3],
            "actuator.limit": None,
            "target": {
                "kind": "coefficients",
                "numerator": [[[0, 0]], [[-0.2, -0.5]], [[0.2, 0.6]]],
                "denominator": [-2.0, 3.7, -1.8],
            },
            "controller": {"order": 1, "control_weight": 0.0, "initial_covariance": 2e-3},
        }
    ),
    "feedforward": CALM.set({"controller.feedforward": 0.3}),
    "fxlms": CALM.set(
        {
            "plant": {"actuator_node": [2, 3], "sensor_node": [2, 3]},
            "filter": _LOWPASS,
            "controller": {
                "kind": "fxlms",
                "start": START * DT,
                "order": 5,
                "model_taps": 70,
                "leakage": 0.01,
            },
        }
    ),
    "linear": CALM.set(
        {
            "actuator.limit": 0.1,
            "sensor.measures": "velocity",
            "filter.gain": 1.0,
            "controller": {
                **_LINEAR,
                "numerator": [0.5, 0.0, -0.5],
                "denominator": [1.0, -1.98, 1.005],  # unstable, so that it would wind up
                "gain": 0.1,
                "delay": 1,
            },
        }
    ),
    "static": CALM.set(
        {
            "reference": {"frequency": 5.0, "amplitude": 1e-3},
            "controller": {**_LINEAR, "d": [[0.01]], "sign": -1},
        }
    ),
    "supervised": CALM.set(
        {
            "disturbance.frequency": 50.0,
            "target": {"kind": "matched", "decay": 0.9},
            "controller": {"initial_covariance": 1.0, "control_weight": 0.1},
            "dc_blocker.window": 30.0,
            "supervisor": {"span": 32, "wait": 32},
        }
    ),
    "harmonic": CALM.set(
        {
            "plant": {"actuator_node": [2, 3], "sensor_node": [2, 3]},
            "disturbance": {"frequency": [60.0, 110.0], "amplitude": [1.0, 2.0]},
            "actuator.limit": 0.6,
            "controller": {
                "kind": "harmonic",
                "frequency": 61.0,  # It has to find the other tone.
                "window": 44,
                "step_size": 0.05,
                "control_weight": 1e-3,
                "equaliser_taps": 6,
                "model_taps": 128,
            },
        }
    ),
}


def exported(case, precision="float64"):
    """The result, and the folder that it is saved in."""
    return _exported(case, precision)


@functools.cache
def _exported(case, precision):
    folder = Path(_FOLDER.name, f"{case}-{precision}")
    with warnings.catch_warnings(action="ignore", category=jbeam.JbeamWarning):
        return jbeam.export(SCENARIOS[case], folder, precision=precision), folder


@functools.cache
def program(case, precision="float64", flags=SANITIZED, probe="0"):
    return closed_loop.compiled(exported(case, precision)[1], flags, probe)


def run(case, precision="float64", duration=1.0, **script):
    scenario = SCENARIOS[case].to_dict() | {"duration": duration}
    return closed_loop.run(program(case, precision), scenario, **script)
