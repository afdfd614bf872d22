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


def test_a_loop_at_its_limit_is_checked_soon_after_an_overload_and_then_only_after_a_change():
    found = day(shaking=TONE * np.where(K < 3000, 1, 14))
    assert not found.found and np.abs(found.commands[-2000:]).max() == LIMIT
    overload, soon = found.alarms
    assert 1600 < soon - overload < 2400

    *_, again, later = day(shaking=TONE * np.select([K < 3000, K < 8000], [1, 14], 12.5)).alarms
    assert again == soon and later - soon > 12_800


def test_the_law_starts_afresh_once_a_short_overload_has_passed():
    found = day(shaking=TONE * np.where(between(3000, 4500), 14, 1))
    overload, passed = found.alarms
    assert overload < 3100 and 4500 < passed < 5000
    assert not found.found and found.final_db > day().final_db - 1


def test_a_command_that_sticks_at_its_limit_is_noticed():
    found = day("winding", gain=0.1, offset=2.0)
    assert found.found == Fault.LIMIT
    assert (np.abs(found.commands) == LIMIT).sum() < 4 * 110
    assert found.phases[-1] == Phase.OFF
