"""An export on a rig that is written here, and the simulator's chain on the same readings."""

import ctypes
import functools
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jbeam
from experiments.firmware.closed_loop import STRICT
from jbeam.blocks.stages.base import Fault, Phase
from jbeam.exporting.shipped import shipped_chain
from jbeam.loop.chain import ChainInput
from jbeam.loop.loop import sampled_plant
from tests.exporting.test_stages import in_jax
from tests.resonance import ONE_MODE
from tests.small_beam import assert_close

SAMPLES, START, EVENT, LIMIT = 24_000, 300, 6_000, 10.0
K = np.arange(SAMPLES)
TONE = np.sin(2 * np.pi * 0.05 * K)
_FOLDER = tempfile.TemporaryDirectory()
_RIG = {
    "sample_time": 2e-3,
    "duration": 6.0,
    "plant": ONE_MODE,
    "disturbance.frequency": 25.0,
    "actuator": {"limit": LIMIT, "ramp": 0.2},
    "dc_blocker.window": 500,
    "supervisor": {"span": 100, "wait": 400},
}
_LAWS = {
    "rcac": {
        "target.kind": "matched",
        "controller": {
            "start": 0.5,
            "order": 4,
            "control_weight": 1e-4,
            "initial_covariance": 0.01,
            "model_taps": 32,
            "forgetting": 0.999,
            "leakage": 0.01,
        },
    },
    # This is an integrator. After a mere offset, it would stay at its limit.
    "winding": {
        "dc_blocker": None,
        "controller": {"kind": "linear", "numerator": [1e-2], "denominator": [1.0, -1.0]},
    },
    # This is a resonator at the tone, which left to itself grows slowly.
    "resonator": {
        "controller": {
            "kind": "linear",
            "numerator": [0.05, -0.05 * np.cos(0.1 * np.pi)],
            "denominator": [1.0, -2 * 1.0005 * np.cos(0.1 * np.pi), 1.0005**2],
        }
    },
}
PROBE, TAPS = 0.5, 63
_SMALL = {"start": 0.5, "order": 8, "model_taps": TAPS + 1}
_LEARNING = {"samples": 2000, "lags": 16, "probe": PROBE}
_LAWS["learned"] = {"target.kind": "learned", "controller": _SMALL, "learning": _LEARNING}
_LAWS["relearning"] = _LAWS["rcac"] | {"learning": _LEARNING | {"lags": 8}}
_SHIM = """
#include "controller.h"
static controller_state state;
void begin(void) { controller_init(&state); }
void sample(double reading, int active, double *out) {
    controller_input input = {0};
    controller_real command;
    input.measurement[0] = (controller_real)reading;
    input.active = active;
    controller_step(&state, &input, &command);
    out[0] = (double)command, out[1] = state.faults, out[2] = state.phase;
    state.faults = 0;
}
#ifdef CONTROLLER_MODEL_SIZE
int read_model(controller_real *model) { return controller_read_model(&state, model); }
int write_model(const controller_real *model) { return controller_write_model(&state, model); }
#endif
"""


def scenario_of(law):
    return jbeam.load(_RIG, _LAWS[law])


@functools.cache
def library(law, precision):
    folder = Path(_FOLDER.name, f"{law}-{precision}")
    with warnings.catch_warnings(action="ignore", category=jbeam.JbeamWarning):
        jbeam.export(scenario_of(law), folder, precision=precision)
    (folder / "shim.c").write_text(_SHIM, encoding="utf-8")
    sources = ["shim.c", "controller.c", "controller_selftest.c", "-DCONTROLLER_SELFTEST_NO_MAIN"]
    options = [*STRICT.split(), "-O1", "-shared", "-fPIC"]
    subprocess.run(["cc", *options, *sources, "-lm", "-o", "c.so"], cwd=folder, check=True)
    loaded = ctypes.CDLL(str(folder / "c.so"))
    loaded.sample.argtypes = [ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double)]
    assert loaded.controller_selftest() == 0
    return loaded


class Day(NamedTuple):
    motion: np.ndarray
    commands: np.ndarray
    faults: np.ndarray
    phases: np.ndarray

    @property
    def found(self):
        return Fault(int(np.bitwise_or.reduce(self.faults)))

    @property
    def alarms(self):
        is_watching = self.phases == Phase.WATCHING
        return np.flatnonzero(is_watching[:-1] & ~is_watching[1:])

    @property
    def final_db(self):
        return 20 * np.log10(TONE.std() / self.motion[-4000:].std())

    @property
    def burst(self):
        return np.sqrt(np.convolve(self.motion**2, np.ones(200) / 200).max()) / TONE.std()


def day(
    law="rcac", precision="float64", shaking=TONE, gain=1.0, offset=0.0, stuck=False, model=None
):
    """Run the C around the plant, and check that the simulator's chain does the same.

    Only the C can be given a `model`.
    """
    noise = 1e-3 * np.random.default_rng(0).standard_normal(SAMPLES)
    gain, error, stuck = np.broadcast_arrays(gain, offset + noise, stuck)
    controller, out = library(law, precision), (ctypes.c_double * 3)()
    controller.begin()
    assert model is None or controller.write_model(np.ctypeslib.as_ctypes(model))
    rows, answers, commands, reading = [], [0.0, 0.0], [0.0, 0.0], 0.0
    for k in range(SAMPLES):
        answer = 1.2 * answers[0] - 0.72 * answers[1] + 0.5 * commands[0] - 0.3 * commands[1]
        motion = answer + shaking[k]
        reading = reading if stuck[k] else gain[k] * motion + error[k]
        controller.sample(reading, k >= START, out)
        answers, commands = [answer, answers[0]], [out[0], commands[0]]
        rows.append((motion, reading, *out))
    motion, readings, commands, faults, phases = np.transpose(rows)
    found = Day(motion, commands, faults.astype(int), phases.astype(int))
    if model is not None:
        return found

    loop = scenario_of(law).build()
    chain = shipped_chain(loop, sampled_plant(loop), coarse_rounding=precision == "float32")
    given = ChainInput(readings[:, None], 0 * readings, 0 * readings, K >= START)
    simulated = in_jax(chain, given, commands[:, None], precision)
    np.testing.assert_array_equal(simulated.phase, phases)
    np.testing.assert_array_equal(simulated.faults, faults)
    if law in ("rcac", "learned", "relearning") and commands.any():
        assert_close(simulated.command[:, 0], commands, 1e-6 if precision == "float64" else 0.02)
    return found


def between(first, end):
    return (first <= K) & (end > K)
