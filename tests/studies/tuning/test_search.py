"""The tuner's parts, on functions with known minima and on the paper's beam."""

import dataclasses
import itertools
from unittest.mock import Mock

import control
import numpy as np
import optax
import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.linear.dynamics import linear_plant, modes
from jbeam.studies.tuning import refinement, screening, validation
from jbeam.studies.tuning.cases import Horizon
from jbeam.studies.tuning.problem import Trials
from jbeam.studies.tuning.rigs import USUAL_TOLERANCES, draw_rigs
from jbeam.studies.tuning.space import Candidates


def at(*positions):
    return Candidates(np.array(positions, float), np.zeros((len(positions), 0), int))


@dataclasses.dataclass
class Valley:
    """A quadratic with a little chaos, in the place of a `Problem`."""

    weights: np.ndarray
    best: np.ndarray
    chaos: float = 0.0
    steepness: float = 1.0
    spent: float = 0.0
    run_cost: float = 1.0

    def __post_init__(self):
        self.tried = []
        self.screened = self.tried
        self.attempt(at(np.full(len(self.best), 0.9)), "start")

    def attempt(self, candidates, stage):
        x, self.spent = candidates.position, self.spent + candidates.size
        loss = (x - self.best) ** 2 @ self.weights + self.chaos * np.sin(1e9 * x[:, 0])
        self.tried.append(Trials(candidates, loss))
        return self.tried[-1]

    def gradients(self, candidates):
        self.spent += 5 * candidates.size
        slope = 2 * self.weights * (candidates.position - self.best)
        return self.attempt(candidates, "gradient"), self.steepness * slope

    def found(self):
        return Trials.join(self.tried).best(1).candidates.position[0]


def test_cma_es_finds_a_narrow_valley_under_chaos():
    valley = Valley(np.array([1.0, 10, 100, 1000]), np.array([0.3, 0.6, 0.4, 0.7]), chaos=1e-3)
    refinement.evolve(valley, 800, np.random.default_rng(0))
    np.testing.assert_allclose(valley.found(), valley.best, atol=0.05)


@float64()
@pytest.mark.parametrize("steepness", [1e12, np.inf, np.nan, 0.0])
def test_a_useless_gradient_is_noticed(steepness):
    valley = Valley(np.ones(2), np.full(2, 0.5), steepness=steepness)
    assert not refinement.descend(valley, 100, optax.sgd(0.01))
    assert valley.spent < 10


@pytest.mark.slow
@float64()
@pytest.mark.parametrize(
    ("optimiser", "within"),
    # Only a search along the true loss can place the minimum of a quadratic so closely.
    [(optax.lbfgs(), 1e-6), (optax.sgd(4e-3), 0.1), (refinement.DEFAULT_OPTIMISER, 0.02)],
)
def test_any_optimiser_descends(optimiser, within):
    valley = Valley(np.array([10.0, 100.0]), np.array([0.3, 0.6]))
    assert refinement.descend(valley, 300, optimiser)
    np.testing.assert_allclose(valley.found(), valley.best, atol=within)


def test_validation_passes_over_settings_that_fail_late():
    position = np.linspace(0, 1, 101)[:, None]
    problem = Mock(copies=[None], tried=[Trials(at(*position), -40 + 10 * position[:, 0])])
    problem.combine = lambda loss: loss

    def losses(candidates, horizon, copies):
        x = candidates.position[:, 0]
        return np.where((horizon is Horizon.LONG) & (x < 0.3), 20, -40 + 10 * x)

    problem.summaries = losses
    best, _ = validation.winner(problem, lambda *run: validation.plain_merit(problem, *run), -10)
    assert 0.3 <= best.position[0, 0] < 0.7


def test_discrete_settings_alone_are_all_tried():
    problem = Mock(space=Mock(axes=[], counts=np.array([25, 2])), screen_cost=1.0)
    screening.explore(problem, None, 30, np.random.default_rng(0))
    tried = np.vstack([call.args[0].choice for call in problem.screen.call_args_list])
    assert sorted(map(tuple, tried)) == list(itertools.product(range(25), range(2)))


def test_reported_rigs_are_new_and_within_the_tolerances():
    rigs = draw_rigs({"gain": 0.3, "plant.mass": 0.02, "disturbance.frequency": 0.0}, seed=0)
    widths = USUAL_TOLERANCES | {"gain": 0.3, "plant.mass": 0.02, "tone": 0.0}
    assert not {rig.errors for rig in rigs.reporting} & {
        rig.errors for rig in rigs.tuned_on + rigs.choosing
    }
    for name, width in widths.items():
        drawn = np.abs([dict(rig.errors)[name] for rig in rigs.reporting])
        assert width / 2 <= drawn.max() <= width


@float64()
@pytest.mark.parametrize("step", [0, 2.5e-3])
def test_a_rig_moves_each_mode_of_a_model_without_a_stiffness(step):
    paths = [control.tf(1, [1, 0.02 * omega, omega**2]) for omega in (100.0, 400.0)]
    system = control.ss(paths[0]) + control.ss(paths[1])
    system = control.c2d(system, step) * control.tf(1, [1, 0, 0], step) if step else system
    scenario = jbeam.load("displacement", {"plant": system})
    rig = draw_rigs({}, seed=0).tuned_on[0]  # 5% stiffer, with 20% less damping.
    loop = rig.apply(scenario.build(), scenario.tables.plant, 1.0)
    moved = modes(loop, linear_plant(loop))
    np.testing.assert_allclose(
        moved.frequency[:2] * 2 * np.pi, np.sqrt(1.05) * np.array([100, 400]), rtol=1e-4
    )
    np.testing.assert_allclose(moved.damping_ratio[:2], 0.008, rtol=1e-3)
