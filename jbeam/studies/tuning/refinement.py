"""Refines the best starts side by side. The better half climbs to each dearer ensemble in turn."""

import abc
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
        return self.idle >= constants.PATIENCE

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


def refine(problem: Problem, begin: Callable[[Trials], Search]) -> list[Search]:
    """Race the best starts of the screen. Any budget that is left goes to races of further starts.

    Args:
        problem: It has been screened, and gets the trials.
        begin: Makes a search from one start.

    Returns:
        All the searches.
    """
    ladder = problem.protocol.ladder
    unused = problem.tried(ladder[0])
    assert unused is not None
    searches: list[Search] = []
    while unused.candidates.size:
        starts = unused.best(constants.STARTS * 2 ** (len(ladder) - 1), constants.NICHE)
        promote(problem, starts.candidates)
        runners = [begin(starts.take([row])) for row in range(starts.candidates.size)]
        searches += runners
        before = problem.spent
        race(problem, runners, ladder)

        # A race that has far less work than the last one could hardly beat it.
        if problem.budget is None or problem.left < (problem.spent - before) / 2:
            break
        ends = [search.best.candidates for search in runners]
        unused = unused.without(Candidates.join([starts.candidates, *ends]), constants.NICHE)
    return searches


def promote(problem: Problem, candidates: Candidates) -> Trials:
    """Run candidates on the ensemble that counts, which lets them become finalists."""
    return problem.attempt(candidates, problem.protocol.searched, "promote")


def race(problem: Problem, searches: list[Search], ladder: Sequence[Ensemble]) -> None:
    """Step the searches on each ensemble in turn, until the last of them stops gaining.

    Args:
        problem: It gets the trials.
        searches: Their losses are those on the first ensemble.
        ladder: The ensembles.
    """
    for rung, ensemble in enumerate(ladder):
        if rung:
            searches = _better_half(problem, searches, ensemble)
        rungs_left = len(ladder) - rung
        # The last rung gets all that is left of a budget, and each before it an even share.
        until = problem.spent + problem.left / rungs_left
        most_steps = np.inf if rungs_left == 1 else constants.RUNG_STEPS
        steps = 0
        while steps < most_steps and (going := [each for each in searches if not each.has_ended]):
            method = type(going[0])
            if problem.spent + len(going) * method.step_cost(problem, ensemble) / 2 > until:
                break
            method.step(problem, ensemble, going)
            steps += 1


def _better_half(problem: Problem, searches: list[Search], ensemble: Ensemble) -> list[Search]:
    """Those whose best candidates do best on the next ensemble, ready to go on there."""
    bests = Candidates.join([search.best.candidates for search in searches])
    trials = problem.attempt(bests, ensemble, "promote")
    for row, search in enumerate(searches):
        search.restart(trials.take([row]))
    ranked = sorted(searches, key=lambda search: search.best.loss[0])
    return ranked[: max(len(ranked) // 2, 1)]
