"""Refines the survivors of the screen in heats, dropping the worse half after each.

The leader descends its exact gradient while that pays. Where the gradient explodes or the descent
stalls, and for the others, the gradient is that of an ensemble. The winner ends with a descent.
"""

from typing import TypeAlias

import numpy as np
import optax

from jbeam.studies.tuning.cases import Horizon
from jbeam.studies.tuning.descent import Descent
from jbeam.studies.tuning.ensemble import MEMBERS, Ensemble
from jbeam.studies.tuning.problem import Problem, Trials
from jbeam.studies.tuning.screening import NICHE
from jbeam.studies.tuning.space import Candidates

_RUNS_A_SURVIVOR = 70
_MOST_SURVIVORS = 8
_HEAT_SHARE = 0.3  # of the runs that are left
_POLISH_SHARE = 0.1
_POLISHED_DB = 0.02
_USEFUL_DB = 0.7  # A descent that gains less in a step gives way to the ensemble, which is cheaper.

Optimiser: TypeAlias = optax.GradientTransformation | None


class _Survivor:
    def __init__(self, start: Trials) -> None:
        self.best, self._centre = start, start.candidates.position[0]
        self._ensemble = Ensemble(len(self._centre))
        self.descent: Descent | None = None
        self._useful = 0.0

    def descend(self, optimiser: Optimiser, until: float) -> None:
        """Follow the exact gradient, until a step gains less than this."""
        self.descent = optimiser and Descent(optimiser, self._ensemble.frame)
        self._useful = until

    def propose(self, problem: Problem, random: np.random.Generator) -> Candidates:
        (position,), (choice,) = self.best.candidates
        positions = None
        if self.descent:
            (gradient,) = problem.gradients(self.best.candidates)
            positions = self.descent.propose(position, self.best.loss[0], gradient)
        if positions is None:
            self.descent = None
            positions = self._ensemble.draw(self._centre, random)
        return Candidates(positions, np.tile(choice, (len(positions), 1)))

    def learn(self, trials: Trials) -> None:
        gains = self.best.loss[0] - trials.loss
        self.best = Trials.join([self.best, trials]).best(1)
        if self.descent:
            self.descent.learn(gains)
            self._centre = self.best.candidates.position[0]
            self.descent = self.descent if gains.max() >= self._useful else None
        else:
            members = trials.candidates.position
            self._centre = self._centre - self._ensemble.learn(self._centre, members, trials.loss)


def refine(
    problem: Problem, runs: float, optimiser: Optimiser, random: np.random.Generator
) -> None:
    """Without an optimiser, no exact gradient is taken."""
    count = int(np.clip(runs // _RUNS_A_SURVIVOR, 1, _MOST_SURVIVORS))
    starts = problem.trials(Horizon.SUSTAINED).best(count, NICHE)
    survivors, end = [_Survivor(start) for start in starts.each()], problem.spent + runs
    survivors[0].descend(optimiser, until=_USEFUL_DB)
    while len(survivors) > 1:
        _advance(problem, survivors, problem.spent + _HEAT_SHARE * (end - problem.spent), random)
        survivors.sort(key=lambda survivor: survivor.best.loss[0])
        del survivors[len(survivors) // 2 :]
    _advance(problem, survivors, end - _POLISH_SHARE * runs, random)
    survivors[0].descend(optimiser, until=_POLISHED_DB)
    _advance(problem, survivors, end, random)


def _advance(
    problem: Problem,
    survivors: list[_Survivor],
    until: float,
    random: np.random.Generator,
) -> None:
    """Step all survivors together, so that their runs fill the cores."""
    while problem.spent + MEMBERS * len(survivors) / 2 < until:
        proposals = [survivor.propose(problem, random) for survivor in survivors]
        exact = any(survivor.descent for survivor in survivors)
        stage = "gradient" if exact else "ensemble"
        trials = problem.attempt(Candidates.join(proposals), Horizon.SUSTAINED, stage)
        ends = np.cumsum([proposal.size for proposal in proposals])
        for survivor, rows in zip(survivors, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
            survivor.learn(trials.take(rows))
