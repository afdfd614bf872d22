"""The tuner's parts, on functions with known minima."""

import ast
import functools
import itertools
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import optax
import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.execution.rigs import Rig
from jbeam.loop.metrics import Summary
from jbeam.scenario.fields import KINDS
from jbeam.settings import Setting
from jbeam.studies.tuning import constants, protocol, screening, validation
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.cases import Differentiated, Request, Settings
from jbeam.studies.tuning.descent import DEFAULT_OPTIMISER, Descent
from jbeam.studies.tuning.evolution import Evolution
from jbeam.studies.tuning.objective import Objective
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Ensemble
from jbeam.studies.tuning.refinement import Method, refine
from jbeam.studies.tuning.space import Axis, Group

PLAIN = protocol.plain({}, None, seed=0)
ONE_RUN = PLAIN._replace(screen=PLAIN.searched, ladder=(PLAIN.searched,))
EVOLUTION = Method(Evolution, lambda start: Evolution(start, np.random.default_rng(0)))


def at(*positions):
    return Candidates(np.array(positions, float), np.zeros((len(positions), 0), int))


def descents(optimiser):
    return Method(Descent, functools.partial(Descent, optimiser=optimiser))


class Formula(Problem):
    """The real bookkeeping, where the loss of a run is `loss(x, rig, length)` in the cube."""

    effort = np.inf

    def __init__(self, loss, gradient, dimensions, ensembles=ONE_RUN, budget=None):
        def answer(request):
            x, (rigs, length, _) = request.settings.columns["x"], request.ensemble
            losses = np.stack([loss(x, rig, length) for rig in rigs], axis=1)[:, None]
            if request.objective is not None:
                return Differentiated(losses, {"x": gradient(x, rigs[0])[:, None, None]})
            return Summary._make([0 * losses] * 11)._replace(second_half_db=-losses)

        def settings(candidates):
            return Settings({}, {"x": candidates.position})

        cases = Mock(run=lambda requests: list(map(answer, requests)), work=lambda length: length)
        cases.summaries = lambda *request: cases.run([Request(*request)])[0]
        space = Mock(axes=[Axis("x", Setting())] * dimensions, choices={}, settings=settings)
        space.groups = lambda candidates: [Group(np.arange(candidates.size), settings(candidates))]
        space.slopes = lambda candidate: {"x": np.eye(dimensions)}
        super().__init__(cases, space, Objective(), ensembles, budget)

    def screened(self, *starts):
        self.attempt(at(*starts), self.protocol.screen, "screen")
        return self

    def found(self):
        return self.tried(self.protocol.searched).best(1).candidates.position[0]


def valley(weights, best, chaos=0.0, steepness=1.0, **options):
    """A quadratic with a little chaos, screened at one point."""

    def loss(x, rig, length):
        return (x - best) ** 2 @ weights + chaos * np.sin(1e9 * x[:, 0])

    def gradient(x, rig):
        return steepness * 2 * np.multiply(weights, x - best)

    return Formula(loss, gradient, len(best), **options).screened([0.9] * len(best))


def test_cma_es_finds_a_narrow_valley_under_chaos():
    best = [0.3, 0.6, 0.4, 0.7]
    problem = valley([1.0, 10, 100, 1000], best, chaos=1e-3, budget=800)
    refine(problem, EVOLUTION)
    np.testing.assert_allclose(problem.found(), best, atol=0.05)


@float64()
@pytest.mark.parametrize("steepness", [1e12, np.inf, np.nan, 0.0])
def test_a_useless_gradient_is_noticed(steepness):
    problem = valley([1, 1], [0.5, 0.5], steepness=steepness)
    (descent,) = refine(problem, descents(optax.sgd(0.01)))
    assert not descent.has_gradient
    assert problem.spent < 10


@pytest.mark.slow
@float64()
@pytest.mark.parametrize(
    ("optimiser", "within"),
    # Only a search along the true loss can place the minimum of a quadratic so closely.
    [(optax.lbfgs(), 1e-6), (optax.sgd(4e-3), 0.1), (DEFAULT_OPTIMISER, 0.02)],
)
def test_any_optimiser_descends(optimiser, within):
    problem = valley([10.0, 100.0], [0.3, 0.6])
    (descent,) = refine(problem, descents(optimiser))
    assert descent.has_gradient
    np.testing.assert_allclose(problem.found(), [0.3, 0.6], atol=within)


@float64()
@pytest.mark.parametrize("method", [EVOLUTION, descents(DEFAULT_OPTIMISER)])
def test_a_search_ends_when_it_stops_gaining(method):
    shallow, deep = (valley([depth] * 2, [0.2, 0.3]) for depth in (0.05, 500.0))
    (search,) = refine(shallow, method)
    refine(deep, method)
    # The shallow valley is less deep than any gain that counts.
    assert len(shallow.history) == len(["screen", "promote"]) + search.patience
    assert len(deep.history) > 2 * search.patience
    np.testing.assert_allclose(deep.found(), [0.2, 0.3], atol=0.03)


def test_a_search_ends_near_the_physical_limit():
    free, limited = (valley([500.0] * 2, [0.2, 0.3]) for _ in range(2))
    limited.floor = 50.0
    for problem in (free, limited):
        refine(problem, EVOLUTION)
    *_, before_last, last = limited.history
    assert last.loss < 51 <= before_last.loss
    assert limited.spent < free.spent / 2


def test_a_budget_is_spent_on_further_starts_and_is_kept_to():
    def loss(x, rig, length):
        return np.cos(20 * x).sum(axis=1)

    starts = np.random.default_rng(0).random((400, 3))
    problem = Formula(loss, None, 3, PLAIN, budget=2000).screened(*starts)
    assert len(refine(problem, EVOLUTION)) > constants.STARTS
    assert 0.8 * 2000 < problem.spent < 1.01 * 2000


@float64()
def test_a_descent_serves_all_rigs_with_two_gradients_a_step():
    robust = protocol.robust({}, "mean", seed=0)
    optima = {
        rig: 0.5 + np.array([rig.errors[0][1], rig.errors[2][1]]) for rig in robust.searched[0]
    }
    differentiated = []

    def gradient(x, rig):
        differentiated.append(rig)
        return 200 * (x - optima[rig])

    def loss(x, rig, length):
        return 100 * ((x - optima[rig]) ** 2).sum(axis=1)

    problem = Formula(loss, gradient, 2, robust).screened([0.9, 0.1])
    refine(problem, descents(DEFAULT_OPTIMISER))
    np.testing.assert_allclose(problem.found(), np.mean(list(optima.values()), axis=0), atol=0.02)
    steps = sum(milestone.stage == "gradient" for milestone in problem.history)
    assert len(differentiated) == 2 * steps
    assert set(differentiated) == set(optima)


@float64()
def test_a_descent_finds_the_gradient_of_the_one_rig_that_counts():
    worst_only = protocol.robust({}, "worst", seed=0)
    worst = worst_only.searched.rigs[-1]

    def loss(x, rig, length):
        return 100 * (x[:, 0] - 0.5) ** 2 + 50 * (rig == worst)

    problem = Formula(loss, lambda x, rig: 200 * (x - 0.5), 1, worst_only).screened([0.9])
    refine(problem, descents(DEFAULT_OPTIMISER))
    assert problem.found() == pytest.approx([0.5], abs=0.03)


def test_a_loss_in_small_units_is_minimised_too():
    problem = valley([1e-6, 1e-6], [0.05, 0.1])
    problem.objective = Objective(loss=lambda run: -run.second_half_db)
    (search,) = refine(problem, EVOLUTION)
    assert len(problem.history) > search.patience + 4


def test_a_stopped_search_returns_the_best_of_the_screen():
    problem = Formula(lambda x, rig, length: -40 + 30 * x[:, 0], None, 1, PLAIN)
    problem.screened([0.1], [0.9]).attempt(at([0.9]), PLAIN.searched, "promote")
    problem.stop.set()
    given = Settings({}, {"x": np.ones((1, 1))})
    assert validation.choose(problem, given, at_rest=None).columns["x"].item() == 0.1


@pytest.mark.parametrize(
    "fails",
    [
        lambda rig, length: length == constants.LONG_LENGTH,
        lambda rig, length: rig.nudge > 0,
    ],
    ids=["late", "nudged"],
)
def test_validation_passes_over_settings_that_fail(fails):
    def loss(x, rig, length):
        return np.where(fails(rig, length) & (x[:, 0] < 0.3), 60, -40 + 10 * x[:, 0])

    problem = Formula(loss, None, 1).screened(*np.linspace(0, 1, 101)[:, None])
    best, _ = validation.winner(problem, bar=-10)
    assert 0.3 <= best.position[0, 0] < 0.7


def test_a_safe_start_is_found_where_the_whole_best_valley_is_unsafe():
    def loss(x, rig, length):
        return np.where((length == constants.LONG_LENGTH) & (x[:, 0] < 0.6), 5, -40 + 10 * x[:, 0])

    robust = protocol.robust({}, None, seed=0)._replace(days=())
    problem = Formula(loss, None, 1, robust).screened([0.1], [0.45], [0.8], [0.95])
    problem.attempt(at([0.1]), robust.searched, "promote")
    tuned = validation.choose(problem, given=None, at_rest=None, may_keep=False)
    assert tuned.columns["x"].item() == 0.8


@pytest.mark.parametrize(("slope", "is_sturdy"), [(3, True), (30, False)])
def test_holding_up_on_rigs_only_breaks_a_near_tie(slope, is_sturdy):
    def loss(x, rig, length):
        return np.where(bool(rig.errors) & (x[:, 0] < 0.3), np.nan, -40 + slope * x[:, 0])

    problem = Formula(loss, None, 1).screened(*np.linspace(0, 1, 101)[:, None])
    best, _ = validation.winner(problem, bar=-10)
    assert (best.position[0, 0] >= 0.3) == is_sturdy


def test_a_rare_burst_on_nudged_plants_outweighs_a_few_decibels():
    def loss(x, rig, length):
        bursts = (rig.nudge == 30) & (x[:, 0] < 0.3)
        return np.where(bursts, 30, -40 + 10 * x[:, 0])

    problem = Formula(loss, None, 1).screened(*np.linspace(0, 1, 101)[:, None])
    best, _ = validation.winner(problem, bar=-10)
    assert best.position[0, 0] >= 0.3


def test_the_nudges_that_report_choose_nothing():
    choosing = {rig.nudge for ensemble in PLAIN.unseen for rig in ensemble.rigs}
    assert [rig.nudge for rig in PLAIN.perturbed.rigs] == [9, 10, 11, 12]
    assert len(choosing) == 20 and not choosing & {9, 10, 11, 12}


def test_a_plateau_does_not_hide_the_best_of_another_stretch():
    plateau = np.random.default_rng(0).random((200, 3)) * [0.5, 1, 1]
    candidates = at(*plateau, [0.9, 0.5, 0.5], [0.95, 0.5, 0.5])
    trials = Trials(candidates, np.r_[np.linspace(-12, -11, 200), -8, -2])
    assert -8 not in trials.best(8, constants.NICHE).loss
    leaders = trials.leaders(8, constants.NICHE).loss
    assert leaders[0] == -12 and leaders[-1] == -8


def test_a_start_is_not_chosen_for_a_dip_in_a_short_run():
    def loss(x, rig, length):
        return np.where(x[:, 0] < 0.5, -30.0 if length < 1 else -5.0, -20.0)

    problem = Formula(loss, None, 1, PLAIN, budget=20).screened([0.1], [0.9])
    (search,) = refine(problem, EVOLUTION)[:1]
    assert search.loss == -20


def test_discrete_settings_alone_are_all_tried():
    space = Mock(axes=[], counts=np.array([25, 2]))
    problem = Mock(space=space, budget=30, left=30, cost=lambda ensemble: 1 / 8)
    screening.explore(problem, None, np.random.default_rng(0))
    tried = np.vstack([call.args[0].choice for call in problem.attempt.call_args_list])
    assert sorted(map(tuple, tried)) == list(itertools.product(range(25), range(2)))


def test_a_plain_tuning_is_the_ensemble_of_one_exact_rig():
    assert PLAIN.searched == Ensemble((Rig(),), length=1.0)


@pytest.mark.parametrize("kind", [protocol.plain, protocol.robust])
def test_reported_rigs_are_new_and_within_the_tolerances(kind):
    ensembles = kind({"gain": 0.3, "plant.mass": 0.02, "tone": 0.0}, None, seed=0)
    choosing = [*ensembles.ladder, *ensembles.unseen, ensembles.starting, ensembles.tie_break]
    seen = {rig.errors for ensemble in filter(None, choosing) for rig in ensemble.rigs}
    reporting = ensembles.reporting.rigs
    assert len(reporting) == 10 and not seen & {rig.errors for rig in reporting}
    widths = {"stiffness": 0.05, "damping": 0.2, "gain": 0.3, "plant.mass": 0.02, "tone": 0.0}
    for name, width in widths.items():
        drawn = np.abs([dict(rig.errors)[name] for rig in reporting])
        assert width / 2 <= drawn.max() <= width


def tuner_nodes():
    files = Path(constants.__file__).parent.glob("*.py")
    return [ast.parse(file.read_text("utf-8")) for file in files]


def test_the_tuner_has_at_most_30_constants():
    def is_number(node):
        parts = list(ast.walk(node))
        has_number = any(type(getattr(part, "value", None)) in (int, float) for part in parts)
        return has_number and not any(isinstance(part, ast.Name) for part in parts)

    assigned = [node for tree in tuner_nodes() for node in tree.body if type(node) is ast.Assign]
    assert 20 < sum(is_number(node.value) for node in assigned) <= 30


def test_the_tuner_tests_for_no_kind_of_block_and_no_key_of_one():
    jbeam.load("displacement")
    kinds = {kind for section in KINDS.values() for kind in section}
    texts = {
        node.value
        for tree in tuner_nodes()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    }
    tables = (*KINDS, "sensor", "actuator", "virtual_sensor")
    assert not {text for text in texts if text.startswith(tuple(f"{name}." for name in tables))}
    # "linear" is a scale too, and "noise" an error of a rig.
    assert texts & kinds <= {"linear", "noise"}
