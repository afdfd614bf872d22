"""The scenario's disturbance has the spectrum of the record that was taken with no control."""

import numpy as np
import pytest
from scipy import signal

import jbeam
from jbeam.scenario.random_motion import banded_noise
from tests.studies.identification import rig
from tests.studies.identification.rig import RATE, moved, record

STEPS = np.arange(16_000)
FORCE, HISS, OTHER_HISS = np.random.default_rng(3).standard_normal((3, len(STEPS)))
TONE = np.sin(2 * np.pi * 45 * STEPS / RATE)
RANDOM = 0.03 * moved(FORCE)
BANDS = ((1, 20), (20, 28), (28, 43), (47, 78), (78, 88), (88, 250))


def levels(values):
    """The RMS in each band, in dB."""
    hertz, power = signal.welch(values, RATE, nperseg=2000)
    return np.array([10 * np.log10(power[(hertz >= a) & (hertz < b)].sum()) for a, b in BANDS])


def idle(*columns):
    return {"time": STEPS / RATE, "y": np.column_stack(columns)}


@pytest.mark.parametrize("tone", [1, 0])
def test_the_bands_hold_the_random_motion_and_no_mode_passes_for_a_tone(tone):
    found = rig.identify(record(), "u", "y", disturbance=idle(tone * TONE + RANDOM + 1e-4 * HISS))
    assert [round(one["frequency"], 2) for one in found.tones] == [45] * tone
    scenario = found.scenario
    noise = scenario["disturbance.rms"] * banded_noise(scenario["disturbance.bands"], 1 / RATE)
    np.testing.assert_allclose(levels(noise), levels(RANDOM), atol=1)


def test_a_sensors_own_noise_is_no_motion():
    found = jbeam.identify(record(), "u", "y", disturbance=idle(TONE + 0.05 * HISS))
    assert found.scenario["disturbance.rms"] is None


@pytest.mark.slow
def test_a_run_without_control_repeats_the_record_at_each_sensor():
    first, second = TONE + RANDOM + 1e-3 * HISS, 0.5 * np.roll(TONE, 3) - 2 * RANDOM
    data = record()
    data["y"] = np.column_stack([data["y"], -2 * moved(data["u"]) + 0.01 * rig.FORCE])
    found = jbeam.identify(data, "u", "y", disturbance=idle(first, second + 1e-3 * OTHER_HISS))
    run = jbeam.rollout(found.scenario.set({"duration": 60}).build(), controlled=False)
    for simulated, measured in zip(np.transpose(run.measurement), (first, second), strict=True):
        assert np.std(simulated) == pytest.approx(np.std(measured), rel=0.03)
        np.testing.assert_allclose(levels(simulated)[[1, 4]], levels(measured)[[1, 4]], atol=1.5)


@pytest.mark.slow
def test_the_predicted_attenuation_is_that_on_the_record_itself():
    shaking = TONE + RANDOM + 1e-3 * HISS
    scenario = jbeam.identify(record(), "u", "y", disturbance=idle(shaking)).scenario
    scenario = scenario.set({"duration": 30, "metrics.window": 15})
    np.savez("idle.npz", y=shaking, dt=1 / RATE)
    replayed = {"kind": "recorded", "file": "idle.npz", "character": "noise"}
    on_record = scenario.set({"disturbance": replayed, "controller.frequency": 45})
    predicted, true = (
        jbeam.simulate(s).runs[0]["rms_attenuation_db"] for s in (scenario, on_record)
    )
    assert 5 < true == pytest.approx(predicted, abs=3)
