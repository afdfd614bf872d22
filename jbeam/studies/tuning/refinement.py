"""Refines the best starts side by side. The better half climbs to each dearer ensemble in turn."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import numpy as np

from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Ensemble


class LocalSearch(abc.ABC):
    """Improves one start, step by step.

    Attributes:
        best: The best candidate so far, with its loss on the present ensemble.
        idle: The steps since the loss last fell by `GAIN_DB`.
    """

    def __init__(self, start: Trials) -> None:
        self.restart(start)

    @property
    def has_ended(self) -> bool:
        """Whether it has stopped gaining."""
        return self.idle >= constants.CMA_PATIENCE

    def restart(self, best: Trials) -> None:
        """Go on with another ensemble, on which its best candidate has this loss."""
        self.best = best
        self.idle = 0
        self._mark = float(best.loss[0])

    def note(self, trials: Trials) -> None:
        """Take in the candidates of one step."""
        self.best = Trials.join([self.best, trials]).best(1)
        self.idle += 1
        if self.best.loss[0] < self._mark - constants.GAIN_DB:
            self._mark = float(self.best.loss[0])
            self.idle = 0

    @classmethod
    @abc.abstractmethod
    def step_cost(cls, problem: Problem, ensemble: Ensemble) -> float:
        """The work of one step of one search."""

    @classmethod
    @abc.abstractmethod
    def step(cls, problem: Problem, ensemble: Ensemble, searches: Sequence[Self]) -> None:
        """Make one step of each search, with all their runs in one batch."""


Search = TypeVar("Search", bound=LocalSearch)


def refine(problem: Problem, method: type[Search], begin: Callable[[Trials], Search]) -> list[Search]:
    ladder = problem.protocol.ladder
    unused = problem.tried(problem.protocol.screen)
    assert unused is not None
    searches: list[Search] = []
    while unused.candidates.size:
        before = problem.spent
        round_cost = constants.RUNG_STEPS * method.step_cost(problem, ladder[0])
        effort = min(problem.effort, problem.left / 4)
        count = int(np.clip(effort / round_cost, 1, constants.STARTS))
        niches = unused.best(max(constants.PROMOTED * count, 4), constants.NICHE / 2).candidates
        starts = problem.attempt(niches, ladder[0], "promote").best(count, constants.NICHE)
        runners = [begin(starts.take([row])) for row in range(starts.candidates.size)]
        searches += runners
        race(problem, runners)

        # A race that has far less work than the last one could hardly beat it.
        if problem.budget is None or problem.left < (problem.spent - before) / 2:
            break
        ends = [search.best.candidates for search in runners]
        unused = unused.without(Candidates.join([starts.candidates, *ends]), constants.NICHE)
    return searches


def promote(problem: Problem, candidates: Candidates) -> Trials:
    """Run candidates on the ensemble that counts, which lets them become finalists."""
    return problem.attempt(candidates, problem.protocol.searched, "promote")


def race(problem: Problem, searches: list[Search]) -> None:
    ladder = problem.protocol.ladder
    rounds = max(len(ladder), 1 + math.ceil(math.log2(len(searches))))
    for number in range(rounds):
        ensemble = ladder[min(number, len(ladder) - 1)]
        if 0 < number < len(ladder):
            bests = Candidates.join([search.best.candidates for search in searches])
            trials = problem.attempt(bests, ensemble, "promote")
            for row, search in enumerate(searches):
                search.restart(trials.take([row]))
        if number:
            ranked = sorted(searches, key=lambda search: search.best.loss[0])
            searches = ranked[: math.ceil(len(ranked) / 2)]
        rounds_left = rounds - number
        # The last round gets all that is left of a budget, and each before it an even share.
        until = problem.spent + problem.left / rounds_left
        most_steps = np.inf if rounds_left == 1 else constants.RUNG_STEPS
        steps = 0
        while steps < most_steps and (going := [each for each in searches if not each.has_ended]):
            method = type(going[0])
            if problem.spent + len(going) * method.step_cost(problem, ensemble) / 2 > until:
                break
            method.step(problem, ensemble, going)
            steps += 1
