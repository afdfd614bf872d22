"""The outer search: many short runs, over the discrete settings and the whole cube."""

import math

import numpy as np
from scipy.stats import beta, qmc

from jbeam.studies.tuning.cases import Horizon
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.space import Candidates, Space

_SPREAD_SHARE = 0.35  # of the runs; the rest vary the best so far
_GENERATIONS = 6
_LISTED_SHARE = 0.25  # Trying every choice is worth four times the screen's usual work.
NICHE = 0.3  # Candidates this close in the cube, with the same choices, count as one.
_MUTATIONS = (0.04, 0.08, 0.16)
_NEIGHBOUR_CHANCE, _FRESH_CHANCE = 0.3, 0.25
# Beta distributions of where in their ranges the first working settings tend to lie.
_PRIORS = {"filter_gain": (3, 4), "covariance": (3, 2.5), "complement": (1, 1.6)}
_FEWEST_PARENTS, _MOST_PARENTS = 4, 24


def screen(problem: Problem, given: Candidates, runs: float, random: np.random.Generator) -> None:
    count = max(runs / problem.cases.cost(Horizon.SHORT), 1)
    if not problem.space.continuous and problem.space.counts.prod() <= count / _LISTED_SHARE:
        choice = np.array(list(np.ndindex(*problem.space.counts)))
        problem.attempt(Candidates(np.zeros((len(choice), 0)), choice), Horizon.SHORT, "screen")
        return
    spread = _spread(problem.space, math.ceil(_SPREAD_SHARE * count), random)
    spread = Candidates.join([given, spread])
    brood = math.ceil((1 - _SPREAD_SHARE) * count / _GENERATIONS)
    for first in range(0, spread.size, brood):
        problem.attempt(spread.take(slice(first, first + brood)), Horizon.SHORT, "screen")
    wanted = int(np.clip(brood // 4, _FEWEST_PARENTS, _MOST_PARENTS))
    for _ in range(_GENERATIONS if problem.space.continuous else 0):
        parents = problem.trials(Horizon.SHORT).best(wanted, NICHE).candidates
        problem.attempt(_vary(problem.space, parents, brood, random), Horizon.SHORT, "screen")


def promote(problem: Problem, runs: float) -> None:
    """Give the best of each niche a sustained run."""
    best = problem.trials(Horizon.SHORT).best(max(int(runs), _FEWEST_PARENTS), NICHE / 2)
    problem.attempt(best.candidates, Horizon.SUSTAINED, "promote")


def _spread(space: Space, count: int, random: np.random.Generator) -> Candidates:
    dimensions = len(space.continuous)
    sobol = qmc.Sobol(dimensions + len(space.counts), rng=random)
    points = sobol.random_base2(math.ceil(math.log2(count)))[:count]
    position, share = points[:, :dimensions], points[:, dimensions:]
    for index, (_, setting) in enumerate(space.cube.settings):
        shape = _PRIORS.get(setting.natural or setting.scale, (1, 1))
        position[:, index] = beta.ppf(position[:, index], *shape)
    return Candidates(position, _choose(space, share))


def _choose(space: Space, share: np.ndarray) -> np.ndarray:
    """Choices from uniform numbers. A long delay mostly repeats a short one's phase, and worse."""
    share = np.where([key.endswith(".delay") for key in space.choices], share**2, share)
    return (share * space.counts).astype(int)


def _vary(space: Space, parents: Candidates, count: int, random: np.random.Generator) -> Candidates:
    """Children near the parents, more of them from the better ones."""
    position, choice = parents.take((random.random(count) ** 2 * parents.size).astype(int))
    width = random.choice(_MUTATIONS, (count, 1))
    position = np.clip(position + width * random.standard_normal(position.shape), 0, 1)
    chance = _NEIGHBOUR_CHANCE * np.minimum(space.counts / 10, 1)
    moves = random.choice([-2, -1, -1, -1, 1, 1, 1, 2], choice.shape)
    choice = choice + moves * (random.random(choice.shape) < chance)
    # Good scales carry over to other choices, so some children draw theirs afresh.
    afresh = random.random((count, 1)) < _FRESH_CHANCE
    choice = np.where(afresh, _choose(space, random.random(choice.shape)), choice)
    return Candidates(position, np.clip(choice, 0, space.counts - 1))
