"""The compiled C, under the sanitizers, around a beam that shares no code with the simulator."""

import subprocess

import numpy as np
import pytest

from experiments.firmware import closed_loop, cortex_m4
from tests.exporting.exports import SCENARIOS, exported, needs_cc, program, run
from tests.small_beam import DT, START, trace

pytestmark = needs_cc
PRECISIONS = ["float64", "float32"]
BAD_INPUT, OVERFLOW = 1, 2  # the header's flags
SAMPLES = np.arange(1600)
SLOW_TO_EXPORT = ("coefficients", "supervised", "harmonic")
CLOSED_LOOPS = [
    pytest.param(case, marks=pytest.mark.slow) if case in SLOW_TO_EXPORT else case
    for case in SCENARIOS
    if case != "static"
]


@pytest.mark.parametrize(("precision", "decibels"), [("float64", 1e-6), ("float32", 0.01)])
@pytest.mark.parametrize("case", CLOSED_LOOPS)
def test_it_attenuates_as_the_simulator_does(case, precision, decibels):
    simulated = exported(case, precision)[0].runs[0]["attenuation_db"]
    assert simulated > 0.2
    measured = closed_loop.attenuation(program(case, precision), SCENARIOS[case].to_dict())
    assert measured == pytest.approx(simulated, abs=decibels)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_commands_reach_their_limits_and_never_pass_them(precision):
    commands = run("channels", precision).commands
    assert not commands[:START].any()
    # Of these limits, the nearest float32 is too large for all.
    low, high = np.transpose(SCENARIOS["channels"]["actuator.limit"])
    assert ((low <= commands) & (commands <= high)).all()
    np.testing.assert_allclose([commands.min(axis=0), commands.max(axis=0)], [low, high], 2e-7)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("case", ["resonant", "channels", "matched", "fxlms", "linear"])
def test_bad_measurements_are_flagged_and_leave_no_mark(case, precision):
    noise = np.zeros(len(SAMPLES))
    noise[[10, 200, 300, 301]] = np.nan, np.inf, -np.inf, 1e200
    noise[500:560] = np.nan
    clean, hit = (run(case, precision, 4.0, noise=added) for added in (0.0, noise))
    assert hit.faults.tolist() == (BAD_INPUT * (noise != 0)).tolist()
    # A short gap is bridged, and a long one switches the command off.
    assert hit.commands[[200, 301, 503]].all()
    assert not hit.commands[504:560].any()
    assert hit.peak[-200:].max() < 1.05 * clean.peak[-200:].max()


def test_a_feedback_controller_ignores_a_bad_disturbance():
    noise = np.where(SAMPLES[:400] == 100, np.nan, 0)
    assert not run("resonant", disturbance_noise=noise).faults.any()


@pytest.mark.parametrize("case", ["fxlms", "feedforward"])
def test_a_controller_that_reads_the_disturbance_bridges_a_bad_one(case):
    hit = run(case, disturbance_noise=np.where(SAMPLES[:400] == 100, np.nan, 0))
    assert np.flatnonzero(hit.faults).tolist() == [100]
    assert hit.peak[-100:].max() == pytest.approx(run(case).peak[-100:].max(), rel=0.01)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_guard_outlasts_fast_math(precision):
    noise = np.where(SAMPLES[:400] == 100, np.nan, 0)
    fast = program("matched", precision, "-O2 -ffast-math")
    hit = closed_loop.run(fast, SCENARIOS["matched"].to_dict(), noise=noise)
    assert np.flatnonzero(hit.faults).tolist() == [100]
    assert np.isfinite(hit.commands).all()


@pytest.mark.parametrize(("precision", "glitch"), [("float64", 1e99), ("float32", 1e14)])
def test_an_overflow_starts_the_controller_afresh(precision, glitch):
    hit = run("resonant", precision, 4.0, noise=np.where(SAMPLES == 100, glitch, 0))
    assert (hit.faults[100], hit.commands[100, 0]) == (OVERFLOW, 0)
    assert not hit.faults[101:].any()
    assert hit.peak[-200:].max() < 0.6 * run("resonant", precision, active=False).peak[-200:].max()


@pytest.mark.parametrize(
    ("case", "probe"), [("channels", "estimator.theta[1]"), ("fxlms", "weights[0][1]")]
)
def test_adaptation_can_be_frozen_and_reset(case, probe):
    k = SAMPLES[:400]
    script = {"frozen": (k >= 100) & (k < 300), "reset": k == 200}
    probing = program(case, flags="-O0", probe=f"state.law.{probe}")
    outcome = closed_loop.run(probing, SCENARIOS[case].to_dict(), **script)
    coefficient, initial = outcome.probe, outcome.probe[0]
    assert set(coefficient[99:200]) == {coefficient[99]} != {initial}
    assert outcome.commands[100:200].all()
    assert set(coefficient[200:300]) == {initial} != {coefficient[-1]}


@pytest.mark.slow
@pytest.mark.parametrize("case", ["resonant", "matched"], ids=["remembering", "forgetting"])
def test_an_hour_in_float32_keeps_the_covariance_and_the_attenuation(case):
    # U D U' is positive definite if each entry of D is positive; the probe takes them in turn.
    single = program(case, "float32", "-O2", "state.law.estimator.diagonal[sample % 8]")
    hour = SCENARIOS[case].to_dict() | {"duration": 3600.0}
    long = closed_loop.run(single, hour)
    assert not long.faults.any()
    assert 0 < long.probe.min() < long.probe.max() < 2 * hour["controller"]["initial_covariance"]
    assert long.peak[-400:].max() < 1.01 * run(case, "float64", 30.0).peak[-400:].max()


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "newtons"), [("float64", 1e-12), ("float32", 1e-7)])
def test_a_reference_is_followed_as_in_the_simulator(precision, newtons):
    expected = trace(SCENARIOS["static"].to_dict()).input
    reference = 1e-3 * np.sin(2 * np.pi * 5.0 * DT * SAMPLES[:400])
    commands = run("static", precision, reference=reference).commands
    np.testing.assert_allclose(commands, expected, rtol=0, atol=newtons)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_self_test_notices_a_changed_constant(precision, tmp_path):
    for name, text in exported("resonant", precision)[0].files.items():
        (tmp_path / name).write_text(text.replace("FILTER_GAIN = 500.0", "FILTER_GAIN = 500.5"))
    line = "cc controller.c controller_selftest.c -lm && ./a.out"
    done = subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "FAILED at sample" in done.stdout


@pytest.mark.skipif(bool(cortex_m4.missing_tools()), reason=f"needs {', '.join(cortex_m4.TOOLS)}")
def test_the_self_test_passes_on_an_emulated_cortex_m4f():
    result, folder = exported("matched", "float32")
    measured, (stated,) = cortex_m4.measure(folder), result.runs
    assert (measured.wrong_sample, measured.state_bytes) == (0, stated["state_bytes"])
    assert stated["stack_bytes"] / 2 < measured.stack_bytes <= stated["stack_bytes"]
    cycles = 1e6 * stated["clock_mhz"] / stated["highest_rate"]
    assert stated["multiply_adds"] < measured.instructions < cycles
