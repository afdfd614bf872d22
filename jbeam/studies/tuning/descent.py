"""A search along the exact gradient, by any optax optimiser."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.problem import Problem, Slopes
from jbeam.studies.tuning.protocol import Ensemble
from jbeam.studies.tuning.refinement import LocalSearch

_ValueFunction = Callable[[jax.Array], ArrayLike]


def _adam() -> optax.GradientTransformation:
    # The gradient's size is remembered four times as long as its direction.
    size_memory = 1 - (1 - constants.MEMORY) / 4
    return optax.adam(constants.LEARNING_RATE, b1=constants.MEMORY, b2=size_memory)


def _adam_init(position: optax.Params) -> optax.OptState:
    return _adam().init(position)


def _adam_update(
    gradient: optax.Updates, state: optax.OptState, position: optax.Params | None = None
) -> tuple[optax.Updates, optax.OptState]:
    return _adam().update(gradient, state, position)


# Unlike optax's closures, named functions can be pickled for a pool of processes.
DEFAULT_OPTIMISER = optax.GradientTransformation(_adam_init, _adam_update)  # type: ignore[arg-type]


class _SearchesLines(Exception):
    """The optimiser asks for the loss at points of its own."""


class Descent(LocalSearch):
    """Each step runs every rig, but takes a new gradient on only the worst and one other.

    The rest keep their last gradients, so a step costs little more with many rigs than with two.

    Attributes:
        has_gradient: Whether any gradient was of use. It may explode or vanish.
    """

    def __init__(
        self, start: Trials, optimiser: optax.GradientTransformation, step_share: float = 1.0
    ) -> None:
        """Begin with no step taken.

        Args:
            start: One candidate.
            optimiser: Gives the steps.
            step_share: Multiplies them, until a setback halves it.
        """
        self.has_gradient = False
        self._optimiser = optimiser
        self._state = optimiser.init(start.candidates.position[0])
        self._step_share = step_share
        super().__init__(start)

    def restart(self, best: Trials) -> None:
        super().restart(best)
        self._next = best.candidates
        self._best_gradient: np.ndarray | None = None
        self._gradients_by_place: dict[int, np.ndarray] = {}
        self._places: list[int] = []

    @staticmethod
    def first_places(ensemble: Ensemble) -> list[int]:
        """The places of the rigs whose gradients the first step takes."""
        return list(range(len(ensemble.rigs)))[:2]

    @classmethod
    def step_cost(cls, problem: Problem, ensemble: Ensemble) -> float:
        return problem.cost(ensemble, differentiated=len(cls.first_places(ensemble)))

    @classmethod
    def step(cls, problem: Problem, ensemble: Ensemble, searches: Sequence[Self]) -> None:
        candidates = Candidates.join([search._next for search in searches])
        places = [search._places or cls.first_places(ensemble) for search in searches]
        found = problem.count(problem.differentiate(candidates, ensemble, places), ensemble)
        for search, slopes in zip(searches, found, strict=True):
            search.learn(problem, ensemble, slopes)

    def learn(self, problem: Problem, ensemble: Ensemble, slopes: Slopes) -> None:
        """Take in the runs of one step, and choose the next."""
        trial = slopes.trial
        fresh = {place: _clipped(gradient) for place, gradient in slopes.gradients.items()}
        # A dictionary keeps its order, so the gradient that has waited longest comes first.
        kept = {place: old for place, old in self._gradients_by_place.items() if place not in fresh}
        if slopes.weights.any() and not slopes.weights[:, list(kept | fresh)].any():
            # No run that counts has a gradient yet. So the point is run again.
            self._gradients_by_place = kept | fresh
            self._places = self._due(slopes)
            return
        gradient = slopes.weighted(kept | fresh)
        is_usable = bool(0 < np.abs(gradient).max() < np.inf)
        goes_on = is_usable and trial.loss[0] < self.loss + constants.NOTABLE_DB
        if goes_on:
            self._gradients_by_place = kept | fresh
            self._places = self._due(slopes)
            if trial.loss[0] <= self.loss or self._best_gradient is None:
                self._best_gradient = gradient
        self.has_gradient |= is_usable
        self.note(problem, trial)

        if self._best_gradient is None:
            self.is_lost = True
            return
        # Steps that have gained nothing for half the patience are probably too long.
        if not goes_on or self.idle == math.ceil(constants.PATIENCE / 2):
            trial, gradient = self.best, self._best_gradient
            self._step_share /= 2
        step = self._update(problem, ensemble, trial, gradient)
        self._next = trial.candidates.moved(trial.candidates.position + np.nan_to_num(step))

    def _due(self, slopes: Slopes) -> list[int]:
        """The places of the rig that counts most, and of the one whose gradient is the oldest."""
        by_rig = slopes.weights.sum(axis=0)
        known = list(self._gradients_by_place)
        unknown = [place for place in range(len(by_rig)) if place not in known]
        waiting = sorted([*unknown, *known], key=lambda place: by_rig[place] == 0)
        return list(dict.fromkeys([int(by_rig.argmax()), *waiting]))[:2]

    def _update(
        self, problem: Problem, ensemble: Ensemble, trial: Trials, gradient: np.ndarray
    ) -> np.ndarray:
        """Ask the optimiser for its step from a trial."""
        (position,) = trial.candidates.position
        leaves_cube = ((position <= 0) & (gradient > 0)) | ((position >= 1) & (gradient < 0))
        gradient = np.where(leaves_cube, 0, gradient)
        arguments = (self._optimiser, self._state, position, np.asarray(trial.loss[0]), gradient)
        try:
            update, self._state = _compiled_update(*arguments, _refuse_line_search)
        except _SearchesLines:
            # The optimiser's loop then runs in Python, and can wait for real runs.
            with jax.disable_jit():
                update, self._state = _update(*arguments, self._true_loss(problem, ensemble))
            return np.asarray(update)
        step = self._step_share * np.nan_to_num(update)
        # A longer step would land in another niche, of which this gradient says nothing.
        return step * constants.NICHE / max(np.abs(step).max(), constants.NICHE)

    def _true_loss(self, problem: Problem, ensemble: Ensemble) -> _ValueFunction:
        """The loss as a function that JAX can differentiate, though each call makes real runs."""
        every_rig = list(range(len(ensemble.rigs)))

        def forward(position: jax.Array) -> tuple[ArrayLike, np.ndarray]:
            candidate = self.best.candidates.moved(np.asarray(position))
            with jax.disable_jit(False):
                found = problem.differentiate(candidate, ensemble, [every_rig])
                (slopes,) = problem.count(found, ensemble)
            gradient = np.nan_to_num(slopes.weighted(slopes.gradients))
            self.best = Trials.join([self.best, slopes.trial]).best(1)
            is_outside = (position < 0) | (position > 1)
            return slopes.trial.loss[0], np.where(is_outside, 0, gradient)

        loss = jax.custom_vjp(lambda position: forward(position)[0])
        loss.defvjp(forward, lambda gradient, scale: (scale * gradient,))
        return loss


def _clipped(by_case: np.ndarray) -> np.ndarray:
    """Each run's gradient, no steeper than `STEEPEST`. One that has exploded becomes zero."""
    # The gradient of a chaotic run may overflow.
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(by_case, axis=1, keepdims=True)
        clipped = by_case / np.maximum(steepness / constants.STEEPEST, 1)
    # No true slope leads from a failure's loss to none within a random step.
    return np.where(steepness < constants.FAILED / constants.MUTATION, clipped, 0)


def _update(
    optimiser: optax.GradientTransformation,
    state: optax.OptState,
    position: np.ndarray,
    loss: np.ndarray,
    gradient: np.ndarray,
    value_fn: _ValueFunction,
) -> tuple[optax.Updates, optax.OptState]:
    extended = optax.with_extra_args_support(optimiser)
    return extended.update(gradient, state, position, value=loss, grad=gradient, value_fn=value_fn)


_compiled_update = eqx.filter_jit(_update)


def _refuse_line_search(position: jax.Array) -> jax.Array:
    raise _SearchesLines
