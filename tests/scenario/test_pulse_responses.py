"""Pulse responses of several channels are a plant, with the results of plain convolutions."""

import numpy as np
import pytest
import scipy.io
from numpy.polynomial.polynomial import polyval
from scipy import signal

import jbeam
from tests.scenario.test_long_delays import LAGGING, ONE, POINTS, RINGING, assert_same
from tests.three_masses import DT, responses, scenario

pytestmark = pytest.mark.filterwarnings("error::jbeam.JbeamWarning")


def pulses(lags, *channels):
    """Responses that fade, and begin a sample after the pulse."""
    random = np.random.default_rng(lags).normal(size=(*channels[::-1], lags))
    fading = np.append(0.0, np.exp(-4 * np.arange(lags - 1) / lags))
    return (random * fading / 5).T


def plant(control, disturbance, below=ONE, disturbance_below=ONE):
    return {
        "kind": "transfer-function",
        "numerator": control,
        "denominator": below,
        "disturbance_numerator": disturbance,
        "disturbance_denominator": disturbance_below,
    }


def gains(numerators, below=ONE):
    """Laid out (frequencies, sensors, inputs)."""
    above = polyval(1 / POINTS, np.atleast_3d(numerators))
    return np.moveaxis(above / polyval(1 / POINTS, below), -1, 0)


def with_a_short_sensor(numerators):
    """The first sensor needs no delay line."""
    shortened = numerators.copy()
    shortened[5:, 0] = 0
    return shortened


CASES = {
    "long": (pulses(40, 3, 2), pulses(55, 3), ONE, ONE),
    "short": (pulses(5, 2, 3), pulses(7, 2), ONE, ONE),
    "one actuator": (pulses(40, 2), pulses(30, 2), ONE, ONE),
    "one sensor": (pulses(40, 1, 2), pulses(30, 1), ONE, ONE),
    "a short sensor": (*map(with_a_short_sensor, (pulses(40, 2, 2), pulses(30, 2))), ONE, ONE),
    "one denominator": (pulses(40, 2, 2), pulses(30, 2), RINGING, RINGING),
    "two denominators": (pulses(40, 2, 2), pulses(6, 2), RINGING, LAGGING),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_each_path_has_the_response_of_its_polynomials(case):
    control, disturbance, below, disturbance_below = case
    expected = np.dstack([gains(control, below), gains(disturbance, disturbance_below)])
    for response in responses(scenario(plant(*case))):
        assert_same(response, expected, 1e-9)


def test_without_its_own_paths_the_disturbance_enters_at_the_first_actuator():
    control = pulses(40, 2, 2)
    sensed, _ = responses(scenario(plant(control, None, disturbance_below=None)))
    assert_same(sensed, gains(control)[..., [0, 1, 0]])


def test_fxlms_quiets_two_sensors_of_a_file_and_the_run_is_their_convolution():
    control, disturbance = pulses(64, 2, 2), pulses(50, 2)
    scipy.io.savemat("paths.mat", {"S": control, "P": disturbance})
    law = {"kind": "fxlms", "start": 0.2, "order": 8, "model_taps": 64, "step_size": 0.02}
    values = {"controller": law, "duration": 20_000 * DT, "disturbance.frequency": 45.0}
    run = jbeam.rollout(scenario(plant("S", "P") | {"file": "paths.mat"}, values).build())
    for sensor in range(2):
        free = signal.lfilter(disturbance[:, sensor], 1, run.disturbance)
        driven = [signal.lfilter(control[:, sensor, n], 1, run.input[:, n]) for n in range(2)]
        assert_same(run.measurement[:, sensor], free + sum(driven))
        assert np.abs(run.measurement[-100:, sensor]).max() < np.abs(free[-100:]).max() / 100


@pytest.mark.parametrize(
    ("control", "disturbance", "message"),
    [
        (pulses(40, 2, 2).T, pulses(40, 2), r"numerator \(S in .*2 × 2 × 40.*lags × sensors"),
        (pulses(40, 2, 2, 2), pulses(40, 2), "40 × 2 × 2 × 2"),
        (pulses(2001, 2, 2), pulses(40, 2), "at most 2,000 lags"),
        (pulses(40, 2, 2), pulses(40, 3), r"\(P in .* to 3 sensor.*\(S in .* has 2 sensor"),
        (pulses(40, 2, 2), pulses(40, 2, 2), "from 2 disturbance"),
    ],
)
def test_an_array_of_the_wrong_shape_is_refused(control, disturbance, message):
    scipy.io.savemat("paths.mat", {"S": control, "P": disturbance})
    with pytest.raises(jbeam.InputError, match=message):
        scenario(plant("S", "P") | {"file": "paths.mat"}).build()


def test_matrices_of_different_sizes_are_refused():
    with pytest.raises(jbeam.InputError, match=r"plant\.numerator must have a matrix of the same"):
        scenario(plant([[[0.0, 0.0]], [[1.0]]], [0.0, 1.0]))


def test_fewer_lags_than_channels_may_be_a_turned_array():
    with pytest.warns(jbeam.JbeamWarning, match="read as 2 lag.* 12 input"):
        scenario(plant(pulses(2, 2, 12), pulses(12, 2))).build()
