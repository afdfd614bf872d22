"""The intervals and the band, and what `trusted` makes of them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal
from scipy.optimize import curve_fit

import jbeam
from experiments.identification import drawn
from jbeam.execution.uncertainty import USUAL_TOLERANCES
from jbeam.models.fitting import lines
from jbeam.models.fitting.local import local_response
from jbeam.studies.identification import accuracy
from tests.studies.identification import rig
from tests.studies.identification.rig import DRIVE, FORCE, HISS, RATE, moved, record

PEAKS = ((30, 0.05), (101, 3e-5))  # hertz, and damping ratios


def test_an_interval_is_that_of_scipys_least_squares():
    def simulated(_, hertz, damping, first, second):
        omega = 2 * np.pi * hertz / RATE
        pole = np.exp(omega * complex(-damping, np.sqrt(1 - damping**2)))
        return signal.lfilter([0, first, second], np.poly([pole, pole.conjugate()]).real, DRIVE)

    y = simulated(None, 40, 0.05, 0.1, 0.1) + 0.2 * HISS
    values, covariance = curve_fit(simulated, None, y, [40, 0.05, 0.1, 0.1])
    found = jbeam.identify(record(y=y), "u", "y")
    (mode,) = found.modes
    widths = mode["frequency_uncertainty"], mode["damping_uncertainty"]
    np.testing.assert_allclose(widths, 2 * np.sqrt(np.diag(covariance))[:2], rtol=0.25)
    assert mode["frequency"] == pytest.approx(values[0], abs=widths[0] / 2)

    tolerances = found.scenario.tolerances()
    assert set(tolerances) == {"stiffness", "damping", "gain"} <= set(USUAL_TOLERANCES)
    assert tolerances["stiffness"] == pytest.approx(2 * widths[0] / 40, rel=0.06)
    assert tolerances["damping"] == pytest.approx(widths[1] / mode["damping_ratio"], rel=0.06)
    assert jbeam.load("piezo-beam").tolerances() == {}


def test_a_model_with_a_wide_band_is_not_trusted_however_well_it_fits():
    # The strong mode gives a good fit, but noise of its own buries the weak one.
    around = signal.lfilter(*signal.butter(2, [70, 96], "band", fs=RATE), HISS)
    drive = signal.lfilter(*signal.butter(1, 10, fs=RATE), DRIVE)
    data = record(u=drive, y=moved(drive) + 0.7 * around + 1e-3 * FORCE)
    with pytest.warns(jbeam.JbeamWarning, match=r"uncertain by ±\d+% at the 8\d[.\d]* Hz mode"):
        found = jbeam.identify(data, "u", "y")
    assert found.fit_percent > 70 and not found.trusted


def test_a_peak_between_the_lines_is_named_as_the_cause_and_the_tones_are_cleared():
    hertz = np.arange(2.0, 200, 2)
    modes = (1 / (1 - (hertz / f) ** 2 + 2j * ratio * hertz / f) for f, ratio in PEAKS)
    response = sum(modes) + 0.1 * (HISS + 1j * FORCE)[: len(hertz)]
    idle = {"time": rig.TIME, "y": np.sin(2 * np.pi * 28 * rig.TIME) + 0.01 * HISS}
    found = rig.identify(
        {"f": hertz, "y": response}, sample_time=1 / RATE, continuous=True, disturbance=idle
    )
    (warning,) = found.warnings
    assert not found.trusted and "101 Hz mode. Such a peak is narrower" in warning
    assert "doubtful only at the 101 Hz mode. At the tones" in " ".join(repr(found).split())


def test_a_mode_that_may_not_exist_does_not_set_the_tolerances():
    angles, damping, widths = np.array([0.01, 0.5]), np.full(2, 0.02), np.array([0.008, 0.001])
    model = SimpleNamespace(modes=lambda: (angles, damping))
    spread = SimpleNamespace(model=model, of_modes=lambda: (widths, widths))
    vague, clear = (
        accuracy.Place("", False, angle, band, 0, False) for angle, band in ((0.01, 38), (0.5, 0.1))
    )
    outcome = SimpleNamespace(spread=spread)
    expected = {"stiffness": 0.004, "damping": 0.05, "gain": 0.1}
    assert accuracy.tolerances(outcome, [vague, clear]) == expected
    assert accuracy.tolerances(outcome, [vague])["stiffness"] == 0.9


def test_a_faint_mode_sets_no_tolerance_beyond_twice_the_band_of_the_response_there():
    angles, damping, widths = np.array([0.2, 0.5]), np.array([4e-4, 0.02]), np.array([0.05, 0.001])
    model = SimpleNamespace(modes=lambda: (angles, damping))
    spread = SimpleNamespace(model=model, of_modes=lambda: (widths, widths))
    faint, strong = (
        accuracy.Place("", False, angle, band, 0, False)
        for angle, band in ((0.2, 0.08), (0.5, 0.1))
    )
    found = accuracy.tolerances(SimpleNamespace(spread=spread), [faint, strong])
    assert found == {"stiffness": 0.16, "damping": 0.16, "gain": 0.1}


@pytest.mark.parametrize(("second", "is_named"), [(0.51, True), (0.6, False)])
def test_two_uncertain_modes_side_by_side_may_be_one_that_moved(second, is_named):
    modes = [accuracy.Place(f"the mode at {x}", False, x, 2, 0, False) for x in (0.5, second)]
    assert ("just above the mode at 0.5." in " ".join(accuracy.doubts(modes))) == is_named


@pytest.mark.slow
def test_records_that_disagree_are_named_as_a_cause():
    first, second = DRIVE[:600], FORCE[:600]
    records = [{"u": first, "y": moved(first)}, {"u": second, "y": -moved(second)}]
    with pytest.raises(jbeam.InputError, match="Or the records disagree"):
        jbeam.identify(records, "u", "y", sample_time=1 / RATE, order=4)


def test_a_low_fit_of_a_right_model_is_explained():
    found = jbeam.identify(record(y=record()["y"] + 0.3 * np.cumsum(FORCE)), "u", "y")
    assert found.trusted and found.fit_percent < 70
    assert "The fit is low because of motion" in repr(found)


def test_the_local_estimate_needs_no_model_and_is_not_bent_by_ambient_motion():
    y = moved(DRIVE + 0.1 * FORCE) + 0.01 * HISS
    data = lines.from_record(DRIVE[:, None], y[:, None], np.zeros(0, int), (0, np.pi), 0)
    for hertz in rig.CHECKED:
        found = local_response(data.lines(0), 2 * np.pi * hertz / RATE)
        true = signal.freqz(*rig.held(), [hertz], fs=RATE)[1]
        assert np.median(np.abs(found.response / true - 1)) < 0.1


@pytest.mark.slow
def test_a_model_that_the_local_estimate_contradicts_is_not_trusted(monkeypatch):
    def reversed_estimate(*arguments):
        estimate = local_response(*arguments)
        return estimate._replace(response=-estimate.response)

    monkeypatch.setattr(accuracy, "local_response", reversed_estimate)
    with pytest.warns(jbeam.JbeamWarning, match="does not confirm the model at the 24 Hz mode"):
        assert not jbeam.identify(record(), "u", "y").trusted


@pytest.mark.slow
def test_drawn_rigs_are_trusted_only_if_they_are_right():
    verdicts = [drawn.verdict(seed) for seed in drawn.DESIGN[:16]]
    trusted = [verdict for verdict in verdicts if verdict.trusted]
    assert len(trusted) >= 0.8 * len(verdicts)
    assert all(verdict.is_right and not verdict.false_modes for verdict in trusted)
    inside = [one for verdict in verdicts for one in verdict.frequency_is_inside]
    assert np.mean(inside) > 0.85


@pytest.mark.slow
def test_the_figures_show_every_path():
    gains = np.linspace(1, 2, 13)[:, None, None]
    hertz = np.arange(1.0, 200)
    response = gains * signal.freqz(*rig.held(), hertz, fs=RATE)[1]
    found = jbeam.identify(
        {"f": hertz, "H": response[:, 0]}, sample_time=1 / RATE, continuous=False
    )
    figures = [figure for name, figure in found.figures().items() if name.startswith("response")]
    titles = {axes.get_title("left") or axes.get_title() for one in figures for axes in one.axes}
    assert titles - {""} == {f"input 1 to H {number}" for number in range(1, 14)}
