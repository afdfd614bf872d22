"""A search without gradients, for a chaotic loop: CMA-ES, from the `cmaes` package."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Ensemble
from jbeam.studies.tuning.refinement import LocalSearch


class Evolution(LocalSearch):
    """Each step is a generation."""

    draws = constants.POPULATION // 2

    def __init__(self, start: Trials, random: np.random.Generator) -> None:
        from cmaes import CMA  # A slow import, which a smooth loop does without.

        super().__init__(start)
        (mean,) = start.candidates.position
        self._strategy = CMA(
            mean,
            # The screen has tried the wider steps, and a generation narrows them only slowly.
            sigma=constants.MUTATION / 2,
            bounds=np.tile([0.0, 1.0], (len(mean), 1)),
            # Drawing again and again would keep a search away from an optimum on a bound.
            n_max_resampling=3,
            seed=int(random.integers(np.iinfo(np.int32).max)),
            population_size=constants.POPULATION,
        )

    @property
    def patience(self) -> int:
        """A generation finds about one direction, where a gradient has them all."""
        return constants.PATIENCE + self.best.candidates.position.size

    @classmethod
    def step_cost(cls, problem: Problem, ensemble: Ensemble) -> float:
        return constants.POPULATION * problem.cost(ensemble)

    @classmethod
    def step(cls, problem: Problem, ensemble: Ensemble, searches: Sequence[Self]) -> None:
        generations = Candidates.join([search._generation() for search in searches])
        trials = problem.attempt(generations, ensemble, "cma-es")
        rows_by_search = np.split(np.arange(generations.size), len(searches))
        for search, rows in zip(searches, rows_by_search, strict=True):
            search._learn(problem, trials.take(rows))

    def _generation(self) -> Candidates:
        positions = [self._strategy.ask() for _ in range(constants.POPULATION)]
        return self.best.candidates.moved(np.array(positions))

    def _learn(self, problem: Problem, trials: Trials) -> None:
        self._strategy.tell(list(zip(trials.candidates.position, trials.loss, strict=True)))
        self.note(problem, trials)
