"""What a robust tuning does about a working day, on a plant with one mode."""

import re
from pathlib import Path

import numpy as np
import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.execution.aftermath import aftermaths
from jbeam.scenario import tunable
from jbeam.scenario.scenario import build
from tests.command import command
from tests.studies.sensitivity.test_events import BARE, GUARDED, by_event

SAFEGUARDS = {"supervisor", "dc_blocker", "controller.forgetting", "controller.anti_windup"}
# Only the lower of the two orders that RCAC offers here fits this clock.
CLOCK = 12
ROBUST = f"--robust --event stuck=none --event speed=4% --budget 10 --clock {CLOCK}"


@float64()
def added(scenario, fixed=()):
    values = tunable.redesign(scenario, fixed, None).values
    return SAFEGUARDS & {*values, *(key.partition(".")[0] for key in values)}


@pytest.mark.parametrize("fixed", sorted(SAFEGUARDS))
def test_each_safeguard_is_added_unless_it_is_fixed(fixed):
    assert added(BARE, [fixed]) == SAFEGUARDS - {fixed}


def test_a_safeguard_is_added_only_where_it_can_serve():
    assert added(BARE.set({"controller": {"kind": "fxlms"}})) == {"supervisor", "dc_blocker"}
    assert added(BARE.set({"reference.offset": 1.0})) == SAFEGUARDS - {"dc_blocker"}
    assert not added(BARE.set({"disturbance": {"kind": "impact", "width": 0.02}}))


@float64()
def test_a_users_safeguards_stay_and_a_slow_tone_gets_longer_ones():
    own = GUARDED.set({"supervisor.span": 300, "actuator.authority": 0.5})
    design = tunable.redesign(own, (), None)
    assert not design.is_due and not design.freed and "controller.forgetting" in design.kept
    assert not any(key.startswith(("supervisor", "dc_blocker")) for key in design.values)

    slow = tunable.redesign(BARE.set({"disturbance.frequency": 2.0}), (), None).values
    assert (slow["supervisor.span"], slow["dc_blocker.window"]) == (8 * 250, 16 * 250)
    assert slow["controller.forgetting"] == 1 - 1 / (16 * 250)


@pytest.mark.slow
@float64()
def test_a_rig_of_the_search_is_the_scenario_after_its_event():
    after = {
        "converters": {"sensor.bias": 0.5},
        "speed": {"disturbance.frequency": 25 * 1.03},
        "harmonic": {"disturbance": {"frequency": [25, 25 * 1.37], "amplitude": [1, 0.2]}},
        "latency": {"actuator.delay": 1},
    }
    brief = BARE.set({"duration": 2.0, "controller.model": [0, 0.5, 0.3, 0.0]})
    found = aftermaths(brief, build(brief), {"speed": 0.03})
    assert [each.event for each in found] == list(after)
    for each in found:
        ours = jbeam.evaluate(each.apply(brief, build(brief), amplitude=0.5))
        theirs = jbeam.evaluate(build(brief.set(after[each.event])))
        np.testing.assert_allclose(ours.input_rms, theirs.input_rms, rtol=1e-6)
    assert not aftermaths(brief, build(brief), dict.fromkeys(after))


@pytest.mark.slow
def test_the_tuned_controller_survives_and_the_report_is_that_of_the_analysis():
    Path("bare.toml").write_text(BARE.to_toml(), encoding="utf-8")
    outcome = command("tune", "bare.toml", *ROBUST.split(), "--out", "out")
    assert "survives every event" in " ".join(outcome.out.split())
    (run,) = jbeam.open_result("out").runs
    assert run["not_survived"] == "" and "event_stuck_db" not in run

    analysed = by_event(jbeam.sensitivity("out/tuned.toml", events={"stuck": None, "speed": 0.04}))
    assert len(analysed) == 11 and analysed["overload"]["rms_attenuation_db"] > 40
    for event, theirs in analysed.items():
        ours = run[f"event_{event}_db"], run[f"event_{event}_burst"]
        np.testing.assert_allclose(ours, (theirs["rms_attenuation_db"], theirs["burst"]), atol=0.1)

    (shipped,) = jbeam.export("out/tuned.toml", precision="float32", clock=CLOCK).runs
    assert f"takes {shipped['multiply_adds']:,} multiply-adds" in " ".join(outcome.out.split())
    spare_speed = shipped["highest_rate"] * BARE["sample_time"]
    assert spare_speed > 1 and run["needed_clock_mhz"] == pytest.approx(CLOCK / spare_speed)


@pytest.mark.slow
def test_kinds_of_controller_are_compared_in_one_table_and_one_figure():
    Path("bare.toml").write_text(BARE.to_toml(), encoding="utf-8")
    options = f"{ROBUST} --vary controller.kind=rcac,fxlms --optimiser none --out out"
    outcome = command("tune", "bare.toml", *options.split())
    assert [path.name for path in Path("out").glob("*.png")] == ["comparison.png"]
    assert outcome.out.count("─\n") == 1
    rows = [re.split(" {2,}", line) for line in outcome.out.splitlines()]
    table = {heading: cells for heading, *cells in rows}
    assert table["controller.kind"] == ["rcac", "fxlms"]
    assert table["needs measured disturbance"] == ["no", "yes"]
    assert table["needs path model"] == ["yes", "yes"]
    assert "stuck: dB (burst)" not in table

    stored = jbeam.open_result("out")
    for column, run in enumerate(stored.runs):
        tuned = jbeam.load(f"out/{table['scenario'][column]}")
        assert tuned == stored.scenario.set(run["values"])
        assert (tuned["controller.kind"], tuned["controller.start"]) == (
            ("rcac", "fxlms")[column],
            0.5,
        )
        assert table["steady, worst (dB)"][column] == f"{run['rig_worst_db']:.1f}"
        assert table["speed: dB (burst)"][column].startswith(f"{run['event_speed_db']:.1f} (")
        assert run["rig_worst_db"] > 20 and 0 < run["rig_settling_time"] < 20
    (best,) = (number for number, run in enumerate(stored.runs, 1) if run["preferred"])
    assert f"jbeam export out/tuned-{best}.toml --precision float32 --clock {CLOCK}" in outcome.err


@pytest.mark.slow
def test_an_event_that_the_design_does_not_survive_is_named():
    only = dict.fromkeys(["converters", "latency", "speed", "harmonic", "payload"])
    result = jbeam.tune(
        BARE,
        robust=True,
        free="target.gain",
        events=only,
        budget=2,
        optimiser=None,
        max_overshoot=np.inf,
    )
    assert "reversed" in result.runs[0]["not_survived"].split(", ")
    assert "does not survive reversed" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": {"speed": 0.1}}, "Add --robust"),
        ({"events": {"sped": 0.1}, "robust": True}, "speed"),
    ],
)
def test_a_bad_request_for_events_is_refused(options, message):
    with pytest.raises(jbeam.InputError, match=message):
        jbeam.tune(BARE, **options)
