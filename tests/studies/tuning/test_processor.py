"""What a tuning makes of a processor's clock, and of the work of its designs."""

import re
from unittest.mock import Mock

import numpy as np
import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.exporting.work import StepWork, step_work
from jbeam.loop.metrics import Summary
from jbeam.scenario import tunable
from jbeam.scenario.scenario import build
from jbeam.studies.tuning import comparison, dispatch, protocol, validation
from jbeam.studies.tuning.candidates import Candidates
from jbeam.studies.tuning.cases import Settings
from jbeam.studies.tuning.search import Outcome
from jbeam.studies.tuning.space import Group
from jbeam.units import Units
from tests.command import command
from tests.studies.sensitivity.test_events import BARE
from tests.studies.tuning.test_search import Formula

ORDER, TAPS, KIND = "controller.order", "controller.model_taps", "controller.kind"


@pytest.fixture
def searched(monkeypatch):
    """Lists the tasks that reach a search, in which no setting is then found to help."""
    tasks = []

    def search(task, *_):
        tasks.append(task)
        figures = {"does_nothing": [True], "must_be_told": [""]}
        return Outcome(
            values=task.cells[0].tables.controller.at_rest(),
            summary=Summary._make(np.zeros((len(Summary._fields), 1)))._replace(
                status=np.zeros(1, int), cause=np.zeros(1, int)
            ),
            figures={name: np.array(column) for name, column in figures.items()},
            limits=[Mock(db=None, reason="")],
            history=[],
            about={},
            units=Units(),
        )

    monkeypatch.setattr(dispatch, "search", search)
    return tasks


@float64()
def clock_for(values, scenario=BARE):
    """The MHz of the robust design with these values, and with the slowest decay of its range."""
    designed = scenario.set(tunable.redesign(scenario, (), None).values)
    return step_work(build(designed.set({"target.decay": 0.999} | values))).clock


@pytest.mark.parametrize(("fitting", "orders"), [(12, [6, 12]), (11, [6]), (5, [5])])
def test_only_orders_that_fit_are_searched(searched, fitting, orders):
    jbeam.tune(BARE, robust=True, clock=1.001 * clock_for({ORDER: fitting}))
    assert searched[0].design.sizes == {ORDER: orders}


@pytest.mark.filterwarnings("ignore:The controller.s model of the path ends")
def test_a_long_model_is_shortened_for_the_slowest_decay_that_may_be_found(searched):
    # A mode that rings for long keeps every tap of the model significant.
    ringing = {"plant.denominator": [1.0, -1.2, 0.9999], TAPS: 270, ORDER: 4, "target.decay": 0.8}
    # Without a limit there is no learner, whose model would keep its length at any decay.
    scenario = BARE.set(ringing | {"actuator.limit": None})
    clock = clock_for({TAPS: 265}, scenario)
    assert clock_for({"target.decay": 0.8}, scenario) < clock
    jbeam.tune(scenario, robust=True, fixed=ORDER, clock=clock)
    assert searched[0].design.sizes == {TAPS: [265]}


def test_a_plain_tuning_may_not_keep_given_settings_that_are_too_slow(searched):
    with float64():
        needed = step_work(build(BARE)).clock
    for share in (1.01, 0.99):
        jbeam.tune(BARE, clock=share * needed)
    designs = [(task.design.sizes, task.design.is_due) for task in searched]
    assert designs == [({}, False), ({ORDER: [5]}, True)]


def test_if_nothing_fits_no_search_begins_and_each_remedy_is_named(searched):
    least = clock_for({ORDER: 4})
    with pytest.raises(jbeam.InputError, match="no design of rcac fits 4 MHz at 500 Hz") as caught:
        jbeam.tune(BARE, robust=True, clock=4)
    clock, rate, *others = str(caught.value).partition("What would fit: ")[2].split("; ")
    assert clock == f"a clock of {np.ceil(least):.0f} MHz"
    assert rate == f"a sample rate of about {500 * 4 / least:.0f} Hz"
    assert others == ['controller.kind = "fxlms"', 'controller.kind = "harmonic".']
    assert not searched


def test_a_fixed_order_stays_and_the_one_that_would_fit_is_named():
    clock = 1.001 * clock_for({ORDER: 5})
    with pytest.raises(jbeam.InputError, match=r"would fit: .*controller\.order = 5;"):
        jbeam.tune(BARE, robust=True, fixed=ORDER, clock=clock)


def test_a_comparison_skips_what_is_too_slow_and_keeps_a_law_that_does_nothing(searched):
    with pytest.warns(jbeam.JbeamWarning, match="Case 1 is skipped.*no design of rcac"):
        result = jbeam.tune(BARE, {KIND: ["rcac", "fxlms"]}, robust=True, clock=4)
    assert [task.cells[0][KIND] for task in searched] == ["fxlms"]
    assert [path.name for path in result.save("out") if "tuned" in path.name] == ["tuned-2.toml"]
    assert jbeam.load("out/tuned-2.toml")[KIND] == "linear"
    text = " ".join(repr(jbeam.open_result("out")).split())
    assert re.search("rcac is skipped.*would fit.*No setting of fxlms", text)


@pytest.mark.parametrize("clock", ["0", "168e6", "nan"])
def test_a_clock_that_is_no_number_of_megahertz_is_refused(clock):
    outcome = command("tune", "displacement", "--clock", clock)
    assert outcome.status == 2 and "clock must be in MHz" in outcome.err


def two_designs(handicap):
    """Of two sizes, the smaller loses so many decibels. Only the larger has been refined."""

    def loss(x, rig, length):
        return -40 + 100 * (x[:, 0] - 0.5) ** 2 + handicap * (x[:, 1] == 0)

    def settings(candidates):
        sizes = {"size": int(candidates.choice[0, 0])}
        return Settings(sizes, {"x": np.hstack([candidates.position, candidates.choice])})

    problem = Formula(loss, None, 1, protocol.robust({}, None, seed=0)._replace(days=()))
    space = problem.space
    space.choices = space.sizes = {"size": [0, 1]}
    space.counts, space.settings = [2], settings
    space.groups = lambda candidates: [Group(np.arange(candidates.size), settings(candidates))]
    problem.cases.step_work = lambda setting: [StepWork(1.0 + setting.changes["size"], 0, 0, "")]
    tried = Candidates(np.array([[0.9], [0.5]]), np.array([[0], [1]]))
    for ensemble in (problem.protocol.screen, problem.protocol.searched):
        problem.attempt(tried, ensemble, "screen")
    return problem


@pytest.mark.parametrize(
    ("handicap", "saves_work", "size"), [(0.9, True, 0), (1.1, True, 1), (0.9, False, 1)]
)
def test_the_cheaper_design_wins_within_one_decibel(handicap, saves_work, size):
    tuned = validation.choose(two_designs(handicap), None, None, False, saves_work)
    assert tuned.columns["x"].tolist() == [[0.5, size]]


@pytest.mark.parametrize(("handicap", "is_kept"), [(0.9, False), (1.1, True)])
def test_given_settings_of_the_dearer_design_need_that_decibel_too(handicap, is_kept):
    problem = two_designs(handicap)
    problem.cases.scenarios = [{"size": 1}]
    given = Settings({"size": 1}, {"x": np.array([[0.5, 1]])})
    assert (validation.choose(problem, given, None, saves_work=True) is given) == is_kept


@pytest.mark.parametrize(
    ("cheap", "expected"),
    [
        ({"rig_worst_db": 39.1}, 1),
        ({"rig_worst_db": 38.9}, 0),
        ({"rig_worst_db": 60.0, "not_survived": "payload"}, 0),
        ({"rig_worst_db": 60.0, "does_nothing": True}, 0),
    ],
)
def test_the_cheapest_law_is_preferred_only_if_it_is_as_good_and_as_sturdy(cheap, expected):
    dear = {
        "rig_worst_db": 40.0,
        "needed_clock_mhz": 100,
        "not_survived": "",
        "does_nothing": False,
    }
    assert comparison.preferred([dear, dear | {"needed_clock_mhz": 1} | cheap]) == expected
