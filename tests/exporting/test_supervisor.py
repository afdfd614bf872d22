"""The exported supervisor through a working day."""

import numpy as np
import pytest

from jbeam.blocks.stages.base import Fault, Phase
from tests.exporting.days import EVENT, LIMIT, TONE, K, between, day
from tests.exporting.exports import needs_cc

pytestmark = [needs_cc, pytest.mark.slow]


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
