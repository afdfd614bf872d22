"""Frequency responses: the hold, a free body, and lines without a value."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jbeam
from tests.studies.identification import rig
from tests.studies.identification.rig import RATE

LINES = np.arange(0.5, 200, 0.5)
ERRORS = 1 + 2e-3 * (rig.HISS + 1j * rig.FORCE)[: len(LINES)]


def analysed(rigid=0.0):
    return signal.freqs(*rig.continuous(rigid), 2 * np.pi * LINES)[1]


def sampled(rigid=0.0):
    return signal.freqz(*rig.held(rigid), LINES, fs=RATE)[1]


def fitted(response, **options):
    return jbeam.identify({"f": LINES, "H": response * ERRORS}, sample_time=1 / RATE, **options)


def test_a_continuous_response_gets_the_hold():
    found = fitted(analysed(), continuous=True)
    assert found.trusted
    rig.assert_is_the_rig(found)


def test_python_controls_continuous_data_gets_it_unasked():
    found = jbeam.identify(control.frd(analysed(), 2 * np.pi * LINES), sample_time=1 / RATE)
    assert found.warnings == []
    rig.assert_is_the_rig(found)


@pytest.mark.parametrize(("response", "words"), [(analysed, "continuous"), (sampled, "it stands")])
def test_without_a_word_on_the_hold_the_likelier_is_taken_but_not_trusted(response, words):
    with pytest.warns(jbeam.JbeamWarning, match=f"30° at the 83 Hz mode. It fits best as {words}"):
        found = fitted(response())
    assert not found.trusted
    rig.assert_is_the_rig(found)


@pytest.mark.slow
def test_a_fast_lag_gets_the_hold_without_a_false_mode():
    top, bottom = rig.continuous()
    lagging = top, np.polymul(bottom, [1 / (2 * np.pi * 400), 1])
    found = fitted(signal.freqs(*lagging, 2 * np.pi * LINES)[1], continuous=True)
    numerator, denominator, _ = signal.cont2discrete(lagging, 1 / RATE)
    true = signal.freqz(numerator[0], denominator, rig.CHECKED, fs=RATE)[1]
    np.testing.assert_allclose(rig.response(found, rig.CHECKED)[:, 0, 0], true, rtol=0.02)
    assert sum(mode["damping_ratio"] < 0.2 for mode in found.modes) == 2


def test_the_lowest_lines_of_a_free_body_do_not_swamp_the_others():
    rig.assert_is_the_rig(fitted(sampled(1e5), continuous=False), 0.02, 1e5)


def test_a_line_without_a_value_at_zero_hertz_is_skipped():
    response = np.append(complex(np.nan, np.nan), sampled())
    table = {"frequency (Hz)": np.append(0, LINES), "real": response.real, "imag": response.imag}
    pd.DataFrame(table).to_csv("response.csv", index=False, na_rep="nan")
    found = jbeam.identify("response.csv", sample_time=1 / RATE, continuous=False)
    assert found.warnings == []
    rig.assert_is_the_rig(found)


def test_a_data_frame_may_have_a_column_called_omega():
    frame = pd.DataFrame({"omega": 2 * np.pi * LINES, "H": sampled()})
    rig.assert_is_the_rig(jbeam.identify(frame, sample_time=1 / RATE, continuous=False))


def test_the_made_up_tone_lies_among_the_lines():
    low = LINES < 12
    found = rig.identify({"f": LINES[low], "H": sampled()[low]}, sample_time=1 / RATE)
    assert 0.5 <= found.scenario["disturbance.frequency"] < 12
