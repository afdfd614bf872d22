"""Refines the best starts side by side, and drops the worse half after each round."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Ensemble


class LocalSearch(abc.ABC):
    """Improves one start, step by step.

    Attributes:
        best: The best candidate so far, with its loss on the present ensemble.
        idle: The steps since the loss last made progress.
        is_lost: Whether it knows no next step.
    """

    draws: ClassVar[int] = 1
    """The promising candidates of a step. The best of more gains more by luck, which is no gain."""

    def __init__(self, start: Trials) -> None:
        self.restart(start)

    @property
    def loss(self) -> float:
        return float(self.best.loss[0])

    @property
    def patience(self) -> int:
        """The steps without progress after which it ends."""
        return constants.PATIENCE

    @property
    def has_ended(self) -> bool:
        """Whether it has stopped gaining."""
        return self.is_lost or self.idle >= self.patience

    def restart(self, best: Trials) -> None:
        """Go on with another ensemble, on which its best candidate has this loss."""
        self.best = best
        self.idle = 0
        self.is_lost = False
        self._first_loss = self.loss
        self._last_progress = self.loss

    def note(self, problem: Problem, trials: Trials) -> None:
        """Take in the candidates of one step."""
        self.best = Trials.join([self.best, trials]).best(1)
        self.idle += 1
        least_gain = self.draws * problem.objective.least_gain(self._first_loss)
        if self.loss < self._last_progress - least_gain:
            self._last_progress = self.loss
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


class Method(NamedTuple, Generic[Search]):
    """A kind of local search, and how to make one from a start."""

    kind: type[Search]
    begin: Callable[[Trials], Search]


def refine(problem: Problem, method: Method[Search], begun: Sequence[Search] = ()) -> list[Search]:
    """Race the best starts of the screen. Any budget that is left goes to races of further starts.

    Args:
        problem: It has been screened, and gets the trials.
        method: Of the local searches.
        begun: Searches that are under way already. They take part if they are among the best.

    Returns:
        All the searches that took part.
    """
    unused = problem.tried(problem.protocol.screen)
    searches: list[Search] = []
    winners: list[Search] = []
    while unused.candidates.size:
        spent_before = problem.spent
        starts, runners = _field(problem, method, unused, begun)
        begun = ()
        winners.append(_race(problem, runners))
        searches += runners
        if problem.budget is None or all(runner.is_lost for runner in runners):
            return searches
        # A race with far less work than the last one could hardly beat it.
        if problem.left < (problem.spent - spent_before) / 2:
            break
        ends = [runner.best.candidates for runner in runners]
        unused = unused.without(Candidates.join([starts, *ends]), constants.NICHE)

    # The rest of the budget goes to the best search, which may only have been on a plateau.
    best = _ranked(winners)[0]
    while not best.is_lost and _fits(problem, [best], problem.protocol.searched, problem.left):
        best.step(problem, problem.protocol.searched, [best])
    return searches


def _is_at_limit(problem: Problem, search: LocalSearch) -> bool:
    """Whether no other search could beat this one by enough to be worth a test."""
    return problem.floor is not None and search.loss < problem.floor + constants.WORTH_A_TEST_DB


def _field(
    problem: Problem, method: Method[Search], unused: Trials, begun: Sequence[Search]
) -> tuple[Candidates, list[Search]]:
    """The starts of a race, as many as its first round can afford, and the searches that run."""
    first_rung = problem.ladder[0]
    round_cost = constants.PATIENCE * method.kind.step_cost(problem, first_rung)
    effort = min(problem.effort, constants.BUDGET_SHARE * problem.left)
    count = int(np.clip(effort / round_cost, 1, constants.STARTS))

    # A short run may end in a passing dip, so the starts are chosen by the runs that count.
    leaders = unused.leaders(count + 2, constants.NICHE / 2).candidates
    starts = problem.attempt(leaders, problem.ladder[-1], "promote").best(count, constants.NICHE)
    if first_rung != problem.ladder[-1]:
        starts = problem.attempt(starts.candidates, first_rung, "promote")
    runners = [method.begin(starts.take([row])) for row in range(starts.candidates.size)]
    return starts.candidates, _ranked([*begun, *runners])[:count]


def _race(problem: Problem, searches: list[Search]) -> Search:
    """Each round climbs a rung of the ladder. The last search goes on until it stops gaining."""
    ladder = problem.ladder
    halvings = math.ceil(math.log2(len(searches)))
    rounds = max(len(ladder), halvings + 1)
    for number in range(rounds):
        ensemble = ladder[min(number, len(ladder) - 1)]
        if 0 < number < len(ladder):
            bests = Candidates.join([search.best.candidates for search in searches])
            trials = problem.attempt(bests, ensemble, "promote")
            for row, search in enumerate(searches):
                search.restart(trials.take([row]))
        if number:
            kept = math.ceil(len(searches) / 2)
            ranked = _ranked(searches)
            searches, dropped = ranked[:kept], ranked[kept:]
            if dropped and ensemble != ladder[-1]:
                # They may still be finalists, should the winner's whole valley fail its tests.
                bests = Candidates.join([search.best.candidates for search in dropped])
                problem.attempt(bests, ladder[-1], "promote")

        rounds_left = rounds - number
        most_steps = math.inf if rounds_left == 1 else constants.PATIENCE
        _round(problem, searches, ensemble, most_steps, most_work=problem.left / rounds_left)
    return searches[0]


def _round(
    problem: Problem, searches: list[Search], on: Ensemble, most_steps: float, most_work: float
) -> None:
    until = problem.spent + most_work
    steps = 0
    while steps < most_steps:
        if any(_is_at_limit(problem, search) for search in searches):
            return
        going = [search for search in searches if not search.has_ended]
        if not going or not _fits(problem, going, on, until - problem.spent):
            return
        going[0].step(problem, on, going)
        steps += 1


def _fits(problem: Problem, searches: Sequence[Search], on: Ensemble, work: float) -> bool:
    """Whether so much work, rounded to the nearest whole step, allows a step of each search."""
    return len(searches) * searches[0].step_cost(problem, on) / 2 <= work


def _ranked(searches: Sequence[Search]) -> list[Search]:
    return sorted(searches, key=lambda search: search.loss)
