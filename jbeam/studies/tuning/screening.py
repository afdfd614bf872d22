"""The outer search: cheap runs that pick the discrete settings, and the starts for refining."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import betaincinv

from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.space import Space, coordinate

_Start = tuple[tuple[float, ...], tuple[int, ...]]
"""A position and a choice, in a form that can be compared."""


def try_starts(problem: Problem, given: Candidates, random: np.random.Generator) -> None:
    """Try combinations of the starts that the settings declare. A smooth loop needs no more.

    Args:
        problem: It gets the trials.
        given: The scenario's own settings. A setting that declares no start keeps its value.
        random: Decides which combinations come first.
    """
    families = [_combinations(problem.space, given, bold, random) for bold in (False, True)]
    in_turn = filter(None, itertools.chain(*itertools.zip_longest(*families)))
    chosen = list(dict.fromkeys(in_turn))[: _affordable(problem, constants.SCREENED)]
    positions, choices = zip(*chosen, strict=True)
    starts = Candidates(np.array(positions), np.array(choices, int))
    _screen(problem, Candidates.join([given, starts]))


def explore(problem: Problem, given: Candidates, random: np.random.Generator) -> None:
    """Spread candidates over the whole space, and then vary the leaders.

    Args:
        problem: It gets the trials.
        given: The scenario's own settings, which are tried too.
        random: The source of the candidates.
    """
    space = problem.space
    wanted = constants.SCREENED * (len(space.axes) + len(space.counts))
    if not space.axes:
        # Nothing will be refined, so the screen is the whole search.
        affordable = problem.left / problem.cost(problem.protocol.screen)
        if space.counts.prod() <= (wanted if problem.budget is None else affordable):
            every_choice = np.array(list(np.ndindex(*space.counts)))
            _screen(problem, Candidates(np.zeros((len(every_choice), 0)), every_choice))
            return

    # Where runs cannot be shortened, the screen keeps to the work that short ones would take.
    short_share = min(1 / constants.STARTS / problem.cost(problem.protocol.screen), 1)
    count = _affordable(problem, short_share * wanted if problem.budget is None else np.inf)
    # The spread takes a third of the runs.
    spread = _spread(space, math.ceil(count / 3), random)
    brood = max(math.ceil((count - spread.size) / constants.PATIENCE), 1)
    _screen(problem, Candidates.join([given, spread]))
    for _ in range(constants.PATIENCE):
        screened = problem.tried(problem.protocol.screen)
        parents = screened.leaders(constants.STARTS, constants.NICHE).candidates
        _screen(problem, _children(space, parents, brood, random))


def _screen(problem: Problem, candidates: Candidates) -> None:
    problem.attempt(candidates, problem.protocol.screen, "screen")


def _affordable(problem: Problem, wanted: float) -> int:
    """How many of the wanted candidates fit in the screen's share of the budget. Two always do."""
    within_budget = constants.BUDGET_SHARE * problem.left / problem.cost(problem.protocol.screen)
    return max(int(min(wanted, within_budget)), 2)


def _combinations(
    space: Space, given: Candidates, bold: bool, random: np.random.Generator
) -> Iterator[_Start]:
    """Each combination of the gentle or of the bold starts, shuffled. A list moves as one."""
    starts_by_key = {}
    for key, setting in space.axes:
        ratios = (setting.bold_starts if bold else ()) or setting.starts
        if ratios:
            starts_by_key[key] = [coordinate(setting, ratio) for ratio in ratios]

    found = []
    for starts in itertools.product(*starts_by_key.values()):
        start_of = dict(zip(starts_by_key, starts, strict=True))
        own = zip(space.axes, given.position[0], strict=True)
        position = tuple(start_of.get(axis.key, value) for axis, value in own)
        found += [(position, choice) for choice in np.ndindex(*space.counts)]
    return (found[row] for row in random.permutation(len(found)))


def _spread(space: Space, count: int, random: np.random.Generator) -> Candidates:
    """A Latin hypercube, which is denser where the settings say that working values lie."""
    dimensions = len(space.axes) + len(space.counts)
    strata = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    shares = (strata + random.random(strata.shape)) / count
    position, of_choices = np.split(shares, [len(space.axes)], axis=1)
    for index, (_, setting) in enumerate(space.axes):
        position[:, index] = betaincinv(*setting.prior, position[:, index])
        if setting.scale == "array":
            # An array has too many entries to be found by chance, so it starts as it is given.
            position[:, index] = 0.5
    return Candidates(position, _choices(space, of_choices))


def _choices(space: Space, shares: np.ndarray) -> np.ndarray:
    """Turn uniform numbers into choices, with each setting's prior."""
    priors = np.reshape([setting.prior for setting in space.declared], (-1, 2))
    return (betaincinv(*priors.T, shares) * space.counts).astype(int)


def _children(
    space: Space, parents: Candidates, count: int, random: np.random.Generator
) -> Candidates:
    """Candidates near the parents, who each have about as many."""
    position, choice = parents.take(random.integers(parents.size, size=count))

    widths = constants.MUTATION * 2.0 ** random.integers(-1, 2, (count, 1))
    position = np.clip(position + widths * random.standard_normal(position.shape), 0, 1)

    # In terms of its range, a choice takes a step of half that size, so a sign stays as it is.
    steps = widths / 2 * space.counts * random.standard_normal(choice.shape)
    neighbours = choice + np.trunc(steps).astype(int)
    # Good scales carry over to other choices, so one child in four draws its choices afresh.
    is_fresh = random.random((count, 1)) < 1 / 4
    choice = np.where(is_fresh, _choices(space, random.random(choice.shape)), neighbours)
    return Candidates(position, np.clip(choice, 0, space.counts - 1))
