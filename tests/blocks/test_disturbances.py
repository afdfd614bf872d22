"""The beam's open-loop motion under each signal, between samples too, against `solve_ivp`."""

import numpy as np
import pytest
from scipy import signal, stats

from tests.small_beam import BEAM, TIMES, assert_close, beam_rate, held_response, integrate, trace

SAMPLES = 100


def two_tones(t):
    return 0.5 * np.sin(2 * np.pi * 13 * t + 1) + 2 * np.sin(2 * np.pi * 171.3 * t - 0.4)


def steps(t):
    cycles = np.interp(t, [0, 0.05, 0.15, 1.15], np.cumsum([0, 23 * 0.05, 61 * 0.1, 34]))
    return 0.7 * np.sin(2 * np.pi * cycles)


def chirp(t):
    # It rests at 20 Hz for one whole cycle, and the sweep is 15 more.
    sweep = signal.chirp(t - 0.05, 20, 0.15, 180, phi=-90)
    resting = np.sin(2 * np.pi * np.where(t < 0.05, 20 * t, 180 * (t - 0.2)))
    return 1.5 * np.where((t < 0.05) | (t > 0.2), resting, sweep)


SIGNALS = {
    two_tones: {"frequency": [13.0, 171.3], "amplitude": [0.5, 2.0], "phase": [1.0, -0.4]},
    steps: {"kind": "steps", "frequency": [23, 61, 34], "times": [0.05, 0.15], "amplitude": 0.7},
    chirp: {"kind": "chirp", "frequency": [20, 180], "times": [0.05, 0.2], "amplitude": 1.5},
}


@pytest.mark.parametrize(("force", "tolerance"), [(two_tones, 1e-9), (steps, 1e-9), (chirp, 1e-5)])
def test_the_signal_is_continuous_between_samples(force, tolerance):
    run = trace({"disturbance": SIGNALS[force]}, controlled=False)
    assert_close(run.disturbance, force(TIMES))
    states = integrate(beam_rate, 6, np.zeros(SAMPLES), force)
    assert_close(run.displacement[:SAMPLES, :, 0], states @ BEAM.c, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("force", [steps, chirp])
def test_several_tones_move_as_each_does_alone(force):
    first = SIGNALS[force]
    second = first | {"frequency": [f / 3 for f in first["frequency"]], "amplitude": 0.2}
    both = first | {
        "frequency": np.transpose([first["frequency"], second["frequency"]]).tolist(),
        "amplitude": [first["amplitude"], 0.2],
    }
    one, other, together = (
        trace({"disturbance": each}, controlled=False).displacement
        for each in (first, second, both)
    )
    assert_close(together, one + other)


def test_noise_is_held_gaussian_and_seeded():
    noise = {"disturbance": {"kind": "noise", "rms": 0.3}, "controller.frequency": 20.0}
    first, again, other = (trace(noise | {"seed": seed}, controlled=False) for seed in (1, 1, 2))
    assert stats.kstest(first.disturbance / 0.3, "norm").pvalue > 0.01
    assert_close(first.measurement[:, 0], held_response(BEAM.e, first.disturbance))
    np.testing.assert_array_equal(first.disturbance, again.disturbance)
    assert abs(np.corrcoef(first.disturbance, other.disturbance)[0, 1]) < 0.15
