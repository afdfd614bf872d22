"""Recorded disturbances and noise, against the signals that they were sampled from."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import constants
from scipy.io import wavfile

import jbeam
from tests.small_beam import SMALL, TIMES, assert_close, trace
from tests.three_masses import DELAY, DT, MATRICES, STATE_SPACE, scenario

RATE = 1000
RECORDED = np.arange(2 * RATE) / RATE
INNER = slice(150, 350)  # Near its ends, a recording does not fix the signal between samples.


def force(time):
    return 0.6 * np.sin(2 * np.pi * 23 * time) + 0.2 * np.sin(2 * np.pi * 131 * time + 1)


def write_csv(path):
    rows = (f"{1000 * t:g};{force(t):.9f}".replace(".", ",") for t in RECORDED)
    path.write_text("\n".join(["Shaker", "Time (ms);Force (N)", *rows]), encoding="utf-16")


WRITERS = {
    "force.csv": write_csv,
    "force.wav": lambda path: wavfile.write(
        path, RATE, np.int16(np.round(force(RECORDED) * 2**15))
    ),
    "force.mat": lambda path: scipy.io.savemat(path, {"force": force(RECORDED), "fs": RATE}),
    "slow.npz": lambda path: np.savez(path, force=force(np.arange(640) / 320), Ts=1 / 320),
}


def recorded(file, **keys):
    return {"disturbance": {"kind": "recorded", "file": file, **keys}}


@pytest.mark.parametrize("file", WRITERS)
def test_a_recording_at_another_rate_gives_the_signal_between_samples(file):
    WRITERS[file](Path(file))
    disturbance = SMALL.set(recorded(file)).build().disturbance
    for share in (0.0, 0.37):
        values = np.polynomial.polynomial.polyval(share, disturbance.polynomials.T)
        assert_close(values[INNER], force(TIMES + share * DT)[INNER], 1e-4)
    assert disturbance.tones() == pytest.approx([23], abs=0.01)


@pytest.mark.slow
def test_the_beam_moves_as_under_the_tones_that_were_recorded():
    np.savez("force.npz", force=force(RECORDED) * (RECORDED > 0), fs=RATE)
    damped = {"plant.mass_damping": 100.0, "plant.stiffness_damping": 1e-3}
    tones = {"frequency": [23, 131], "amplitude": [1.2, 0.4], "phase": [0, 1]}
    actual = trace(damped | recorded("force.npz", scale=2), controlled=False)
    expected = trace(damped | {"disturbance": tones}, controlled=False)
    assert_close(actual.displacement[250:], expected.displacement[250:], 1e-3)


def test_what_lies_above_the_nyquist_frequency_is_left_out_with_a_warning():
    np.savez("force.npz", force=force(RECORDED) + np.sin(2 * np.pi * 310 * RECORDED), fs=RATE)
    with pytest.warns(jbeam.JbeamWarning, match="7[01]% of its power"):
        disturbance = SMALL.set(recorded("force.npz")).build().disturbance
    assert_close(disturbance.polynomials[INNER, 0], force(TIMES)[INNER], 1e-4)


@pytest.mark.parametrize(("sample_time", "stride"), [(None, 1), (DT / 3, 3)])
def test_recorded_noise_is_added_at_the_sampling_instants(sample_time, stride):
    noise = np.random.default_rng(0).normal(size=500 * stride)
    np.save("noise.npy", noise)
    sensor = {"noise_file": "noise.npy", "noise_sample_time": sample_time}
    loop = scenario(DELAY, {"sensor": sensor}).build()
    run = jbeam.rollout(loop, controlled=False)
    assert_close(run.measurement[:, 0] - run.displacement[:, 0, 0], noise[::stride][:400])
    assert loop.lasting(40.0).steps == 500


def test_recorded_noise_at_another_rate_is_interpolated():
    np.savez("noise.npz", noise=force(RECORDED), fs=RATE)
    noise = scenario(DELAY, {"sensor.noise_file": "noise.npz"}).build().sensor.recorded_noise
    assert_close(noise[INNER, 0], force(TIMES)[INNER], 1e-4)


def save_in(unit, size):
    rows = (f"{t:g},{force(t) / size:.12e}" for t in RECORDED)
    Path("force.csv").write_text("\n".join([f"time (s),signal ({unit})", *rows]))


def replayed(loaded):
    block = loaded.build().disturbance
    return block.scale * block.polynomials[INNER, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "size", "values"),
    [
        ("mN", 1e-3, {"plant": MATRICES}),
        ("lbf", constants.lbf, {"plant": STATE_SPACE, "plant.input_unit": "N"}),
        ("V", 1e3, {"plant.input_unit": "mV"}),
        ("ticks", 1, {"plant.disturbance_unit": "ticks"}),
        ("V", 1, {"plant": STATE_SPACE}),
        ("V", 8, {"plant": MATRICES, "disturbance.scale": 8}),
    ],
)
def test_a_recording_is_converted_to_the_plants_unit(unit, size, values):
    save_in(unit, size)
    loaded = scenario(DELAY, recorded("force.csv") | values)
    assert_close(replayed(loaded), force(TIMES)[INNER], 1e-4)


def test_a_scale_that_converts_the_unit_is_not_applied_twice():
    save_in("mN", 1e-3)
    with pytest.warns(jbeam.JbeamWarning, match="taken as that conversion"):
        values = replayed(scenario(MATRICES, recorded("force.csv", scale=1e-3)))
    assert_close(values, force(TIMES)[INNER], 1e-4)


@pytest.mark.parametrize(("unit", "plant"), [("V", MATRICES), ("ticks", MATRICES), ("mN", DELAY)])
def test_a_unit_that_cannot_be_converted_is_refused_by_name(unit, plant):
    save_in(unit, 1)
    with pytest.raises(jbeam.InputError, match=f"force.csv.*{unit}.*plant.disturbance_unit"):
        scenario(plant, recorded("force.csv")).build()


def test_recorded_noise_is_converted_to_the_unit_of_the_measurement():
    save_in("g", constants.g)
    noisy = {"sensor.noise_file": "force.csv"}
    loop = scenario(MATRICES, noisy | {"sensor.measures": "acceleration"}).build()
    assert_close(loop.sensor.recorded_noise[INNER, 0], force(TIMES)[INNER], 1e-4)
    with pytest.raises(jbeam.InputError, match="in g, which cannot be converted to m"):
        scenario(MATRICES, noisy).build()
