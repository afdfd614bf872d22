"""The analysis of a working day, and events in `simulate`."""

from pathlib import Path

import numpy as np
import pytest

import jbeam
from jbeam.execution import field
from tests.command import command
from tests.resonance import ONE_MODE

BARE = jbeam.load(
    {
        "sample_time": 2e-3,
        "duration": 10.0,
        "plant": ONE_MODE,
        "disturbance.frequency": 25.0,
        "actuator": {"limit": 10.0, "ramp": 0.2},
        "target.kind": "matched",
        "controller": {
            "start": 0.5,
            "order": 6,
            "control_weight": 1e-4,
            "initial_covariance": 0.01,
            "model_taps": 32,
        },
    }
)
GUARDED = BARE.set(
    {
        "dc_blocker.window": 500,
        "supervisor.retries": 3,
        "controller": {"forgetting": 0.999, "leakage": 0.01},
    }
)


def by_event(result):
    return {run["event"]: run for run in result.runs}


@pytest.mark.slow
def test_a_bare_controller_does_not_survive_and_a_guarded_one_does():
    Path("bare.toml").write_text(BARE.to_toml(), encoding="utf-8")
    outcome = command(
        "sensitivity", "bare.toml", "--event", "speed=5%", "--event", "stuck=none", "--out", "out"
    )
    assert "does not survive" in outcome.out and Path("out/events.png").exists()
    bare = by_event(jbeam.open_result("out"))
    assert "stuck" not in bare and bare["steady"]["survives"]
    assert not bare["reversed"]["survives"] and bare["reversed"]["burst"] > 3

    guarded = by_event(jbeam.sensitivity(GUARDED, "events"))
    assert len(guarded) == 12 and all(run["survives"] for run in guarded.values())
    assert guarded["converters"]["rms_attenuation_db"] > 35
    assert (guarded["reversed"]["phase"], guarded["reversed"]["off_reason"]) == ("off", "harm")


@pytest.mark.slow
def test_an_events_figures_are_those_of_its_own_simulation():
    found = by_event(jbeam.sensitivity(GUARDED, "events"))["reversed"]
    scenario = field.working_day(GUARDED, {}).runs["reversed"]
    result = jbeam.simulate(scenario)
    free, controlled = result.to_xarray()["displacement"].values[..., 0] ** 2
    loudest = [np.convolve(power, np.ones(500), "valid").max() for power in (controlled, free)]
    assert found["burst"] == pytest.approx(np.sqrt(loudest[0] / loudest[1]), rel=0.05)
    decibels = 10 * np.log10(free[-8000:].sum() / controlled[-8000:].sum())
    assert found["rms_attenuation_db"] == pytest.approx(decibels, abs=1e-6)

    (run,) = result.runs
    assert (run["alarms"], run["phase"], run["off_reason"]) == (4, "off", "harm")
    Path("run.toml").write_text(scenario.to_toml(), encoding="utf-8")
    assert command("simulate", "run.toml", "--json").json()["runs"][0]["alarms"] == 4
    top = result.figures()["response"].axes[0]
    assert "reversed" in [text.get_text() for text in top.texts]
    assert "Held off" in top.get_legend_handles_labels()[1]


@pytest.mark.slow
def test_an_overload_needs_twice_the_limit_and_a_knock_rings_at_four_amplitudes():
    day = field.working_day(BARE, {})
    # The disturbance enters where the input does, so cancelling it takes its own amplitude of 1.
    assert np.max(day.runs["overload"]["events.load"], axis=0)[1] == pytest.approx(20)
    _, impulse = day.runs["knock"]["events.knocks"]
    q = np.exp(2j * np.pi * 0.05)
    amplitude = abs((0.5 * q - 0.3) / (q**2 - 1.2 * q + 0.72))
    assert 0.5 * impulse / 2e-3 == pytest.approx(4 * amplitude, rel=1e-3)


@pytest.mark.slow
def test_events_that_cannot_happen_are_left_out_with_their_reason():
    noisy = BARE.set({"disturbance": {"kind": "noise"}})
    assert set(field.working_day(noisy, {}).left_out) == {"speed", "harmonic", "overload"}


@pytest.mark.parametrize(
    ("sizes", "message"),
    [({"knok": 1}, "no event 'knok'.*knock"), ({"payload": 15}, "between -10 and 1")],
)
def test_a_bad_event_is_refused(sizes, message):
    with pytest.raises(jbeam.InputError, match=message):
        jbeam.sensitivity(BARE, events=sizes)
