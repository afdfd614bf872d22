"""Chooses among the finalists by runs that the search never saw."""

import functools
from collections.abc import Callable

import numpy as np

from jbeam.studies.tuning.cases import Horizon
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.space import Candidates

CHOOSING, REPORTING = range(1, 9), range(9, 13)
"""The perturbed plants that choose the winner, and those that its reported figure comes from."""

# A setting that fails shares that with its neighbours, so each finalist is further from the last.
_DISTANCES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0, 1.5, 2.0)
_WORTH_A_TEST = 0.3
_FURTHER_LOSS = 0.25  # A setting that has lost something in the long run will go on losing.

Losses = Callable[[Horizon, int], np.ndarray]


def merit(nominal: float, losses: Losses, to_beat: float = np.inf) -> float:
    """The worse of the mean loss on the perturbed plants, and the loss to expect later on.

    The tests end early once the setting cannot beat `to_beat`.
    """
    long = losses(Horizon.LONG, 0).item()
    later = long + _FURTHER_LOSS * (long - nominal)
    found = np.full(len(CHOOSING), nominal)
    for index, number in enumerate(CHOOSING):
        if index % 2 == 0 and max(found.mean(), later) >= to_beat:
            break
        found[index] = losses(Horizon.SUSTAINED, number).item()
    return max(found.mean(), later)


def winner(problem: Problem, given: Losses) -> Candidates | None:
    """The finalist that holds up best, or None if none beats the given settings both ways."""
    remaining = problem.trials(Horizon.SUSTAINED)
    best, least, unchanged = None, np.inf, given(Horizon.SUSTAINED, 0).item()
    for distance in _DISTANCES:
        # A loss that is no better before the tests will hardly be better after them.
        bar = min(unchanged, least - _WORTH_A_TEST)
        if not (remaining.loss < bar).any():
            break
        finalist, (nominal,) = remaining.best(1)
        found = merit(nominal, functools.partial(problem.losses, finalist), least)
        if found < least:
            best, least = finalist, found
        remaining = remaining.without(finalist, distance)
    return best if best and merit(unchanged, given, least) > least else None
