"""The exported supervisor on a rig written here, and the simulator's on the same readings."""

import ctypes
import functools
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import jbeam
from experiments.firmware.closed_loop import STRICT
from jbeam.blocks.stages.base import Fault, Phase
from jbeam.exporting.shipped import shipped_chain
from jbeam.loop.chain import ChainInput
from jbeam.loop.loop import sampled_plant
from tests.exporting.exports import needs_cc
from tests.exporting.test_stages import in_jax
from tests.resonance import ONE_MODE
from tests.small_beam import assert_close

pytestmark = [needs_cc, pytest.mark.slow]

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


def day(law="rcac", precision="float64", shaking=TONE, gain=1.0, offset=0.0, stuck=False):
    """Run the C around the plant, and check that the simulator's chain does the same."""
    noise = 1e-3 * np.random.default_rng(0).standard_normal(SAMPLES)
    gain, error, stuck = np.broadcast_arrays(gain, offset + noise, stuck)
    controller, out = library(law, precision), (ctypes.c_double * 3)()
    controller.begin()
    rows, answers, commands, reading = [], [0.0, 0.0], [0.0, 0.0], 0.0
    for k in range(SAMPLES):
        answer = 1.2 * answers[0] - 0.72 * answers[1] + 0.5 * commands[0] - 0.3 * commands[1]
        motion = answer + shaking[k]
        reading = reading if stuck[k] else gain[k] * motion + error[k]
        controller.sample(reading, k >= START, out)
        answers, commands = [answer, answers[0]], [out[0], commands[0]]
        rows.append((motion, reading, *out))
    motion, readings, commands, faults, phases = np.transpose(rows)

    loop = scenario_of(law).build()
    chain = shipped_chain(loop, sampled_plant(loop), coarse_rounding=precision == "float32")
    given = ChainInput(readings[:, None], 0 * readings, 0 * readings, K >= START)
    simulated = in_jax(chain, given, commands[:, None], precision)
    np.testing.assert_array_equal(simulated.phase, phases)
    np.testing.assert_array_equal(simulated.faults, faults)
    if law == "rcac" and commands.any():
        assert_close(simulated.command[:, 0], commands, 1e-6 if precision == "float64" else 0.02)
    return Day(motion, commands, faults.astype(int), phases.astype(int))


def between(first, end):
    return (first <= K) & (end > K)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_sound_loop_with_a_huge_offset_is_left_alone(precision):
    found = day(precision=precision, offset=100.0)
    assert not found.alarms.size and not found.found
    assert found.final_db > 45


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_harmful_loop_is_tried_again_after_growing_waits_and_then_stays_off(precision):
    found = day(precision=precision, gain=np.where(K < EVENT, 1.0, -1.0))
    assert found.found == Fault.HARM and found.burst < 3
    assert len(found.alarms) == 4
    resumed = np.flatnonzero(np.diff((found.phases == Phase.WATCHING).astype(int)) > 0)[1:]
    pauses = resumed - found.alarms[:3]
    assert pauses[0] < pauses[1] < pauses[2] and pauses[2] > 1600
    assert found.phases[-1] == Phase.OFF and found.faults[-1] == Fault.HARM
    assert not found.commands[found.alarms[-1] + 1 :].any()


@pytest.mark.parametrize(
    "shaking",
    [
        TONE * np.where(K < EVENT, 1, 5),
        TONE * np.where(between(EVENT, 10_000), 30, 1),
        TONE * ~between(EVENT, 12_000),
        TONE * (K > EVENT),
        TONE + 6 * (K > EVENT) * np.exp(-np.abs(K - EVENT) / 300) * np.sin(0.8 * K),
    ],
    ids=["louder", "overload", "restart", "late", "knock"],
)
def test_the_controller_is_not_blamed_for_the_disturbance(shaking):
    found = day(shaking=shaking)
    assert not found.found
    assert found.phases[-1] == Phase.WATCHING and found.final_db > 35


def test_a_passed_overload_does_not_hide_harm():
    shaking = TONE * np.where(K < 3000, 8, 1)
    found = day(shaking=shaking, gain=np.where(K < 9000, 1.0, -1.0))
    assert found.phases[-1] == Phase.OFF
    assert np.sqrt(np.convolve(found.motion[9000:] ** 2, np.ones(200) / 100).max()) < 3


def test_a_loop_at_its_limit_is_checked_soon_after_an_overload_and_then_seldom():
    found = day(shaking=TONE * np.where(K < 3000, 1, 14))
    assert not found.found and np.abs(found.commands[-2000:]).max() == LIMIT
    overload, soon, later = found.alarms
    assert 1600 < soon - overload < 2400 and later - soon > 12_800


def test_a_calm_stop_waits_until_the_command_has_left_no_impulse():
    impulses = []
    for first in range(EVENT, EVENT + 5):
        shaking = np.sin(2 * np.pi * 0.13 * K)
        found = day(shaking=shaking, stuck=between(first, 10_000))
        stop = found.alarms[0]
        # The running sum of a tone swings about its mean by the amplitude over the frequency.
        summed = np.cumsum(found.commands[stop - 22 : stop + 1])
        impulses.append(abs(summed[-1] - summed.mean()) / np.abs(summed - summed.mean()).max())
    assert max(impulses) < 0.6


def test_a_stuck_sensor_stops_the_command_until_it_moves_again():
    found = day(stuck=between(EVENT, 10_000))
    assert found.found == Fault.SENSOR
    assert not found.commands[EVENT + 101 + 100 // 16 : 10_000].any()
    assert found.final_db > 45 and not found.faults[-1]


def test_a_silent_sensor_is_noticed_when_the_command_runs_away():
    found = day("resonator", gain=1.0 * ~between(EVENT, 16_000))
    assert found.found == Fault.SENSOR and found.burst < 3
    assert not found.commands[EVENT + 2000 : 16_000].any()
    assert found.final_db > 25


def test_a_command_that_sticks_at_its_limit_is_noticed():
    found = day("winding", gain=0.1, offset=2.0)
    assert found.found == Fault.LIMIT
    assert (np.abs(found.commands) == LIMIT).sum() < 4 * 110
    assert found.phases[-1] == Phase.OFF
