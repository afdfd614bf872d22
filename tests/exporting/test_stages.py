"""Every stage, in JAX and in C, with the same seeded inputs."""

import jax
import numpy as np
import pytest

import jbeam
from experiments.firmware import closed_loop
from jbeam.blocks.stages.base import Fault, Part
from jbeam.blocks.stages.listing import Destination
from jbeam.compiler.precision import float64
from jbeam.exporting.listings import all_parts, list_stages
from jbeam.exporting.shipped import shipped_chain
from jbeam.loop.casting import cast
from jbeam.loop.chain import ChainInput
from jbeam.loop.loop import sampled_plant
from jbeam.scenario.scenario import designed
from tests.exporting.exports import SCENARIOS, needs_cc, program, run
from tests.small_beam import DT, assert_close, trace

SAMPLES = 600
GLITCH_AT = 450
# Each is just sound as a reading, so that a filter's gain of 500 makes it overflow.
GLITCH = {"float64": 8e99, "float32": 1e15}
AMPLIFYING_FILTERS = ("resonant", "channels", "coefficients", "feedforward", "fxlms", "static")


def seeded_script(case, precision):
    """What the firmware does to the controller, and what is added to its readings."""
    random = np.random.default_rng(list(SCENARIOS).index(case))

    def spans(count, longest):
        chosen = np.zeros(SAMPLES, bool)
        for first in random.integers(SAMPLES, size=count):
            chosen[first : first + random.integers(1, longest)] = True
        return chosen

    def spoilt(noise):
        bad = spans(5, 3) | spans(2, 30)
        return np.where(bad, random.choice([np.nan, np.inf, -np.inf, 1e200], SAMPLES), noise)

    noise = spoilt(1e-5 * random.normal(size=SAMPLES))
    if case in AMPLIFYING_FILTERS:
        noise[GLITCH_AT] = GLITCH[precision]
    return {
        "active": (np.arange(SAMPLES) >= 30) & ~spans(3, 30),
        "frozen": spans(3, 40),
        "reset": spans(3, 2),
        "reference": 1e-5 * random.normal(size=SAMPLES),
        "noise": noise,
        "disturbance_noise": spoilt(0.01 * random.normal(size=SAMPLES)),
    }


def inputs_of_the_c(case, script, commands):
    """The C ran around a beam. This repeats the beam, under the commands that the C gave."""
    rows, x = closed_loop.plant_rows(SCENARIOS[case].to_dict())
    sensors = np.size(SCENARIOS[case]["plant.sensor_node"])
    signals = []
    for command in commands:
        signals.append(rows[len(x) : len(x) + sensors + 1] @ x)
        x = rows[: len(x)] @ np.append(x[: -len(command)], command)
    signals = np.array(signals)
    return ChainInput(
        measurement=signals[:, :-1] + script["noise"][:, None],
        disturbance=signals[:, -1] + script["disturbance_noise"],
        **{name: script[name] for name in ("reference", "active", "frozen", "reset")},
    )


def chain_of(scenario, precision):
    # An export rounds the model that it takes from the plant.
    with float64():
        scenario = designed(scenario)
    loop = scenario.build()
    return shipped_chain(loop, sampled_plant(loop), coarse_rounding=precision == "float32")


@jbeam.jit
def in_jax(chain, given, commands, precision):
    """The readings answer the C's commands, so the chain remembers those."""

    def step(state, now):
        state, output = chain.step(state, now[0])
        return state._replace(applied=now[1]), output

    chain, given, commands = cast((chain, given, commands), precision)
    return jax.lax.scan(step, chain.initial, (given, commands))[1]


@needs_cc
@pytest.mark.parametrize(("precision", "share"), [("float64", 1e-9), ("float32", 1e-3)])
@pytest.mark.parametrize(
    "case",
    [
        case if case in ("channels", "matched") else pytest.param(case, marks=pytest.mark.slow)
        for case in SCENARIOS
    ],
)
def test_jax_and_c_give_the_same_commands_and_faults(case, precision, share):
    script = seeded_script(case, precision)
    in_c = run(case, precision, SAMPLES * DT, **script)
    given = inputs_of_the_c(case, script, in_c.commands)
    output = in_jax(chain_of(SCENARIOS[case], precision), given, in_c.commands, precision)

    assert output.command.dtype == precision
    np.testing.assert_array_equal(output.faults, in_c.faults)
    np.testing.assert_array_equal(output.command == 0, in_c.commands == 0)
    assert_close(output.command, in_c.commands, share)

    faults = in_c.faults.astype(int)
    assert (faults & Fault.INPUT).any()
    assert (faults & Fault.OVERFLOW).any() == (case in AMPLIFYING_FILTERS)
    assert in_c.commands[GLITCH_AT + 10 :].any()


@pytest.mark.slow
def test_those_cases_hold_every_block_that_has_a_template():
    def with_templates(base):
        own = {base} if vars(base).get("c_template") and base.__module__[:6] == "jbeam." else set()
        return own.union(*map(with_templates, base.__subclasses__()))

    # A learner needs more samples than these runs have, so test_learner.py drives it.
    learning = SCENARIOS["supervised"].set({"target.kind": "learned"})
    driven = set()
    for scenario in [*SCENARIOS.values(), learning]:
        channels = [np.size(scenario[f"plant.{role}_node"]) for role in ("sensor", "actuator")]
        for precision in GLITCH:
            destination = Destination(precision, *channels, "1", "1", "1")
            stages = list_stages(chain_of(scenario, precision), destination)
            driven |= {type(listing.block) for listing in all_parts(stages)}
    assert driven == with_templates(Part)


@needs_cc
def test_a_scheduled_run_is_that_of_the_c_under_the_same_switches():
    samples = {"off": (90, 110), "frozen": (140, 190), "bad_readings": (220, 240), "resets": [300]}
    schedule = {key: DT * np.array(value) for key, value in samples.items()}
    scenario = SCENARIOS["channels"].set({"schedule": schedule})
    k = np.arange(400)
    within = {key: (value[0] <= k) & (k < value[-1]) for key, value in samples.items()}
    in_c = closed_loop.run(
        program("channels"),
        scenario.to_dict(),
        active=(k >= 40) & ~within["off"],
        frozen=within["frozen"],
        noise=np.where(within["bad_readings"], np.nan, 0),
        reset=k == 300,
    )
    assert_close(trace(scenario.to_dict()).input, in_c.commands, 1e-7)
