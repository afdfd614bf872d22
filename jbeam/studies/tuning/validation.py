"""Chooses among the finalists by runs that the search never saw."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbeam.studies.tuning.cases import Horizon
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.space import Candidates

CHOOSING = (1, 2)
REPORTING = (3, 4, 5, 6)
"""The perturbed plants that choose the winner, and those that its reported figure comes from."""

_FINALISTS = 3  # a round
# A setting that fails late shares that with its neighbours, so each round looks further away.
_DISTANCES = (0.0, 0.08, 0.15, 0.25, 0.4, 0.6, 1.0, 2.0)
_WORTH_A_ROUND = 0.5


class Verdict(NamedTuple):
    nominal: float
    merit: float
    """The worse of the long run's loss, and the mean loss with the perturbed plants."""


def merits(nominal: np.ndarray, losses: Callable[[Horizon, int], np.ndarray]) -> np.ndarray:
    perturbed = [losses(Horizon.SUSTAINED, number) for number in CHOOSING]
    return np.maximum(np.mean([nominal, *perturbed], axis=0), losses(Horizon.LONG, 0))


def winner(problem: Problem, given: Verdict) -> Candidates | None:
    """The finalist that holds up best, or None if none beats the given settings."""
    remaining = problem.trials(Horizon.SUSTAINED)
    remaining = remaining.take(np.flatnonzero(remaining.loss < given.nominal))
    best, merit, tested = None, given.merit, []
    for distance in _DISTANCES:
        for finalists in tested:
            remaining = remaining.without(finalists, distance)
        # A loss that is no better before the tests will hardly be after them.
        hopeful = remaining.loss < (merit - _WORTH_A_ROUND if best else np.inf)
        if not hopeful.any():
            break
        finalists, nominal = remaining.take(np.flatnonzero(hopeful)).best(_FINALISTS, distance)
        found = merits(nominal, functools.partial(problem.losses, finalists))
        tested.append(finalists)
        if found.min() < merit:
            best, merit = finalists.take([found.argmin()]), found.min()
    return best
