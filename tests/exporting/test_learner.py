"""The exported learner through a working day, and the model-free export."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jbeam
from experiments.firmware.closed_loop import STRICT
from jbeam.blocks.stages.base import Fault, Phase
from jbeam.cli import main
from tests.exporting.days import EVENT, PROBE, TAPS, TONE, K, between, day, library
from tests.exporting.exports import needs_cc
from tests.resonance import ONE_MODE

pytestmark = [needs_cc, pytest.mark.slow]
LATE = 2 * EVENT


def in_turn(phases):
    return [Phase(phase) for phase in phases[np.diff(phases, prepend=-1) != 0]]


def probes(found):
    return in_turn(found.phases).count(Phase.PROBING)


def model_now(precision="float64"):
    model = np.zeros(TAPS, precision)
    has_one = library("learned", precision).read_model(np.ctypeslib.as_ctypes(model))
    return model if has_one else None


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_it_learns_the_true_path_with_a_gentle_probe_and_then_controls(precision):
    found = day("learned", precision, offset=100.0)
    assert in_turn(found.phases) == [Phase.LISTENING, Phase.PROBING, Phase.DESIGNING, 0]
    assert found.final_db > 50 and not found.found
    assert np.abs(found.motion).max() < 2
    assert 0 < np.abs(found.commands[found.phases == Phase.PROBING]).max() <= PROBE

    pulse = signal.lfilter(ONE_MODE["numerator"], ONE_MODE["denominator"], np.eye(1, TAPS + 1)[0])
    for _ in range(2):
        pulse = signal.lfilter([0.998, -0.998], [1, -0.998], pulse)
    np.testing.assert_allclose(model_now(precision), -pulse[1:], atol=0.01)


def test_it_does_the_same_in_any_unit_and_with_either_sign():
    usual = day("learned")
    # The rig's noise is added after the gain, so this takes it out and scales it too.
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(K))
    scaled = day("learned", gain=-1e-5, offset=(-1e-5 - 1) * noise)
    np.testing.assert_allclose(scaled.commands, usual.commands, atol=1e-5)


def test_a_stored_model_spares_the_probe_and_blank_memory_is_refused():
    day("learned")
    found = day("learned", model=model_now())
    assert probes(found) == 0 and found.final_db > 50

    controller = library("learned", "float64")
    controller.begin()
    for blank in (0.0, np.nan):
        assert not controller.write_model(np.ctypeslib.as_ctypes(np.full(TAPS, blank)))
    assert model_now() is None


def test_a_stored_model_that_no_longer_fits_is_learnt_again():
    day("learned")
    found = day("learned", model=-model_now())
    assert found.found == Fault.HARM and probes(found) == 1
    assert found.final_db > 50 and found.burst < 3


@pytest.mark.parametrize(
    ("rig", "fault"),
    [({"shaking": 0 * TONE}, Fault.QUIET), ({"gain": 0.0}, Fault.QUIET), ({"stuck": True}, 8)],
    ids=["no disturbance", "unplugged", "stuck"],
)
def test_it_never_probes_blind(rig, fault):
    found = day("learned", **rig)
    assert not found.commands.any()
    assert found.phases[-1] == Phase.LISTENING and found.faults[-1] == fault


def test_it_stays_off_while_the_actuator_is_too_weak_and_keeps_its_model():
    found = day("learned", shaking=TONE * np.where(K < LATE, 20, 1))
    assert not found.commands[EVENT:LATE].any()
    assert found.faults[LATE - 1] == Fault.WEAK and found.faults[-1] == 0
    assert probes(found) == 1 and found.final_db > 50


def test_a_knock_makes_it_listen_but_not_probe():
    ringing = 8 * np.sin(0.8 * K) * np.exp(-np.abs(K - LATE) / 50) * (K >= LATE)
    found = day("learned", shaking=TONE + ringing)
    assert found.alarms.size == 1 and probes(found) == 1
    assert found.final_db > 50


def test_a_loop_that_stays_loud_after_a_knock_learns_again_but_only_once():
    ringing = 8 * np.sin(0.8 * K) * np.exp(-np.abs(K - EVENT) / 50) * (K >= EVENT)
    hiss = 0.35 * np.random.default_rng(1).standard_normal(len(K))
    found = day("learned", shaking=np.where(K < EVENT, TONE, 0.7 * TONE + hiss) + ringing)
    assert in_turn(found.phases).count(Phase.WAITING) == 1 and probes(found) > 1
    assert found.phases[-1] == Phase.WATCHING


def test_a_probe_that_a_rising_load_has_starved_is_repeated():
    found = day("learned", shaking=TONE * np.where(K < 600, 1, 1.2))
    assert probes(found) == 2 and found.final_db > 50


def test_it_gives_up_after_one_probe_if_a_dead_sensor_only_hums():
    found = day("learned", gain=0.0, offset=TONE)
    assert probes(found) == 1 and not found.commands[EVENT:].any()
    assert found.faults[-1] == Fault.PROBE


def test_knocks_during_the_probes_are_not_held_against_it():
    ringing = 8 * np.sin(0.8 * K) * np.exp(-(K % 2000) / 50) * between(2000, 10_000)
    found = day("learned", shaking=TONE + ringing)
    assert probes(found) == 5 and not found.found and found.final_db > 50


def test_a_probe_outlasts_bad_readings_and_ends_when_the_sensor_is_unplugged():
    gaps = np.where((K < EVENT) & (K % 300 == 299), np.nan, 1.0)
    found = day("learned", gain=gaps)
    assert probes(found) == 1 and found.final_db > 50

    found = day("learned", gain=~between(2000, EVENT))
    assert not found.commands[2200:EVENT].any()
    assert probes(found) == 2 and found.final_db > 50 and found.burst < 3


def test_a_controller_with_a_model_probes_only_once_that_has_failed():
    found = day("relearning", gain=np.where(K < EVENT, 1, -1))
    assert (found.phases[:EVENT] != Phase.PROBING).all() and probes(found) == 1
    assert found.found == Fault.HARM
    assert found.final_db > 35 and found.burst < 3


def test_the_model_free_export_serves_any_channels_and_passes_its_self_test(capsys):
    wiring = "--sample-time 0.002 --limit 40 --actuators 2 --sensors 3 --set controller.order=6"
    assert not main(f"export --model-free {wiring} --fmu --json --out free".split())
    printed = json.loads(capsys.readouterr().out)
    assert printed["runs"][0]["status"] != "amplified" and printed["fmu"]["file"]

    header = Path("free/controller.h").read_text("utf-8")
    assert "_SENSORS 3" in header and "_ACTUATORS 2" in header and "plant." not in header
    for program in ("selftest", "example"):
        sources = ["controller.c", f"controller_{program}.c"]
        subprocess.run(["cc", *STRICT.split(), "-O1", *sources, "-lm"], cwd="free", check=True)
        subprocess.run(["./a.out"], cwd="free", check=True)
    # The self-test must pass through the probe and the silent design, and reach the control.
    acts = jbeam.open_result("free").to_xarray()["self_test_command"].values.any(axis=1)
    probe_begins, design_begins, control_begins, pause, *_ = np.flatnonzero(np.diff(acts))
    assert design_begins - probe_begins >= 3000 and control_begins - design_begins > 500
    assert pause - control_begins > 200
