"""Models from records that SciPy simulates, so that the right answer is known."""

import os
import re
import warnings
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import signal

import jbeam
from experiments.identification import public, rigs
from jbeam import limits
from jbeam.models.fitting.modal import Modal
from jbeam.studies.identification.notes import weak_modes_note
from tests.readers.test_uff import write_uff

RATE, HERTZ, DAMPING, DELAY, COUNT = 500.0, (17.0, 52.0, 131.0), 0.02, 3, 4000
PATH, OTHER_PATH = rigs.modal_paths(HERTZ, DAMPING, RATE, DELAY, 0)
TIME = np.arange(COUNT) / RATE
NOISE, SECOND_NOISE, HISS = np.random.default_rng(0).standard_normal((3, COUNT))
LINES = np.arange(1.0, 200.0, 0.25)
RESPONSE = signal.freqz(*PATH, LINES, fs=RATE)[1]


def record(u=NOISE, noise=0.01):
    y = signal.lfilter(*PATH, u)
    return {"time": TIME, "u": u, "y": y + noise * y.std() * HISS}


def assert_is_the_rig(found, path=PATH, column=0):
    modes = np.array([list(mode.values()) for mode in found.modes if mode["damping_ratio"] < 0.2])
    np.testing.assert_allclose(modes[:, 0], HERTZ, rtol=2e-3)
    np.testing.assert_allclose(modes[:, 1], DAMPING, rtol=0.1)
    fitted = found.to_control()(np.exp(2j * np.pi * LINES / RATE), squeeze=False)[0, column]
    true = signal.freqz(*path, LINES, fs=RATE)[1]
    assert np.linalg.norm(fitted - true) < 0.02 * np.linalg.norm(true)


@pytest.mark.parametrize(
    "drive",
    [
        NOISE,
        signal.chirp(TIME, 2, TIME[-1], 240),
        np.convolve(np.arange(COUNT) == 100, [0.5, 1, 0.2], "same"),
        jbeam.excitation(1 / RATE, 2.0, duration=COUNT / RATE)[:, 0],
    ],
    ids=["noise", "sweep", "hit", "multisine"],
)
def test_each_excitation_gives_the_modes_and_the_response(drive):
    found = jbeam.identify(record(drive), "u", "y")
    assert found.trusted
    assert_is_the_rig(found)


def test_the_fit_is_that_of_the_noise_on_unseen_rows():
    data = record(noise=0.1)
    found = jbeam.identify(pd.DataFrame(data), "u", "y", fit_rows=3000)
    noise = (data["y"] - record(noise=0)["y"])[3000:]
    best = 100 * (1 - noise.std() / data["y"][3000:].std())
    assert found.fit_percent == pytest.approx(best, abs=0.3)
    assert np.abs(np.linalg.eigvals(found.matrices.a)).max() < 1


def test_two_inputs_are_told_apart():
    data = record() | {"v": SECOND_NOISE}
    data["y"] += signal.lfilter(*OTHER_PATH, SECOND_NOISE)
    found = jbeam.identify(data, ["u", "v"], "y")
    assert_is_the_rig(found)
    assert_is_the_rig(found, OTHER_PATH, 1)


@pytest.mark.parametrize(
    "columns",
    [
        {"real": RESPONSE.real, "imag": RESPONSE.imag},
        {"gain (dB)": 20 * np.log10(abs(RESPONSE)), "phase (deg)": np.angle(RESPONSE, deg=True)},
        {"gain": abs(RESPONSE), "phase (rad)": np.unwrap(np.angle(RESPONSE))},
    ],
)
def test_each_form_of_a_frequency_response_gives_the_rig(columns):
    pd.DataFrame({"frequency (Hz)": LINES, **columns}).to_csv("response.csv", index=False)
    assert_is_the_rig(jbeam.identify("response.csv", sample_time=1 / RATE, continuous=False))


def test_python_controls_response_data_gives_the_rig():
    data = control.frd(RESPONSE, 2 * np.pi * LINES, dt=1 / RATE)
    assert_is_the_rig(jbeam.identify(data))


@pytest.mark.parametrize("suffix", ["xlsx", "mat", "npz", "uff"])
def test_each_format_gives_the_rig(suffix):
    data, name = record(), f"record.{suffix}"
    if suffix == "uff":
        write_uff(name, TIME, {key: data[key] for key in "uy"})
    elif suffix == "xlsx":
        pd.DataFrame(data).to_excel(name, index=False)
    else:
        scipy.io.savemat(name, data) if suffix == "mat" else np.savez(name, **data)
    assert_is_the_rig(jbeam.identify(name, "u", "y"))


def test_the_scenario_repeats_the_disturbance_that_was_recorded():
    tones = 0.3 * np.sin(2 * np.pi * 31.3 * TIME) + 0.1 * np.cos(2 * np.pi * 58 * TIME)
    found = jbeam.identify(record(), "u", "y", disturbance={"time": TIME, "y": tones + 2e-3 * HISS})
    figures = sorted([tone["frequency"], tone["amplitude"]] for tone in found.tones)
    np.testing.assert_allclose(figures, [[31.3, 0.3], [58, 0.1]], rtol=3e-3)
    assert found.scenario["sensor.noise"] == pytest.approx(2e-3, rel=0.1)
    idle = jbeam.rollout(found.scenario.build(), controlled=False).measurement
    assert np.std(idle) == pytest.approx(np.std(tones), rel=0.01)


def clipped():
    data = record()
    return data | {"y": data["y"].clip(-data["y"].std(), data["y"].std())}


def left_on():
    data = record()
    return data | {"y": data["y"] + data["y"].std() * np.sin(2 * np.pi * 33 * TIME)}


@pytest.mark.parametrize(
    ("data", "idle", "words"),
    [
        (record(noise=1.5), None, "fit is poor"),
        (clipped(), None, "clipped"),
        (left_on(), None, "left on.* 33 Hz"),
        (record(np.sin(2 * np.pi * 20 * TIME)), None, "only a few frequencies"),
        (record(signal.chirp(TIME, 2, TIME[-1], 70)), 180, "outside the excited band"),
    ],
)
def test_a_doubtful_record_is_not_trusted(data, idle, words):
    idle = idle and {"time": TIME, "y": np.sin(2 * np.pi * idle * TIME) + 0.01 * HISS}
    with pytest.warns(jbeam.JbeamWarning, match=words):
        assert not jbeam.identify(data, "u", "y", disturbance=idle).trusted


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": HISS}, "no model explains"),
        ({"u": 0 * NOISE}, "u is constant"),
        ({"y": np.where(TIME == 1, np.nan, HISS)}, "(?i)nan|finite|missing"),
    ],
)
def test_a_useless_record_is_refused(changes, words):
    with pytest.raises(jbeam.InputError, match=words):
        jbeam.identify(record() | changes, "u", "y")


def test_a_pause_in_the_time_stamps_is_named_and_left_out():
    with pytest.warns(jbeam.JbeamWarning, match="row 2002: the time stamps are uneven"):
        assert_is_the_rig(jbeam.identify(record() | {"time": TIME + (TIME > 4)}, "u", "y"))


def test_a_record_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORD_ROWS", COUNT - 1)
    with pytest.raises(jbeam.InputError, match="limit"):
        jbeam.identify(record(), "u", "y")


def test_a_rate_far_above_the_modes_is_offered_a_lower_one():
    drive = np.random.default_rng(1).standard_normal(20_000)
    moved = signal.lfilter(*rigs.modal_paths((17.0,), DAMPING, 5000, 0, 0)[0], drive)
    found = jbeam.identify(np.transpose([drive, moved]), 1, 2, sample_time=2e-4)
    assert "--downsample" in repr(found)
    slower = jbeam.identify(np.transpose([drive, moved]), 1, 2, sample_time=2e-4, downsample=20)
    assert slower.scenario["sample_time"] == pytest.approx(4e-3)
    assert jbeam.inspect(slower.scenario).modes[0]["frequency"] == pytest.approx(17, rel=1e-3)


@pytest.mark.parametrize("kind", ["multisine", "noise"])
def test_an_excitation_keeps_to_its_limit_and_its_band(kind):
    drive = jbeam.excitation(1 / RATE, 3.0, band=(20, 100), kind=kind)[:, 0]
    hertz, power = signal.periodogram(drive, RATE)
    assert np.abs(drive).max() == pytest.approx(3)
    assert power[(hertz > 19) & (hertz < 101)].sum() > 0.99 * power.sum()


@pytest.mark.slow
@pytest.mark.skipif("JBEAM_PUBLIC_RECORDS" not in os.environ, reason="needs the public records")
@pytest.mark.parametrize("name", public.RECORDS)
def test_a_public_record_is_fitted_as_well_as_by_others(name):
    reference = public.RECORDS[name]
    with warnings.catch_warnings(action="ignore", category=jbeam.JbeamWarning):
        found = reference.identify(Path(os.environ["JBEAM_PUBLIC_RECORDS"]))
    assert found.fit_percent > reference.best_fit - 1
    # ARX puts the suspension's weak mode at 50.5 Hz with order 50, but at 51.9 Hz with order 100.
    modes = tuple(51.9 if mode == 50.5 else mode for mode in reference.modes)
    assert reference._replace(modes=modes).mode_error(found) < 0.01


def test_only_a_mode_that_hardly_shows_is_called_weak():
    poles = np.exp(2j * np.pi * np.array([20.0, 80.0]) / RATE - 0.01)
    for second, named in ((1.0, []), (1e-5, ["80"])):
        model = Modal(poles, np.ones((2, 1)), np.array([[1.0, second]]), np.zeros((1, 1)), 0)
        text = "".join(weak_modes_note(model, 1 / RATE))
        assert re.findall(r"[\d.]+(?= Hz|,)", text) == named
