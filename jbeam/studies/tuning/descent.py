"""A search along the exact gradient, by any optax optimiser."""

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

_ValueFunction = Callable[[jax.Array], jax.Array]


def _adam() -> optax.GradientTransformation:
    # The steepest slope that counts is one that would lose a setback within a step.
    steepest = constants.SETBACK_DB / constants.LEARNING_RATE
    # The gradient's size is remembered four times as long as its direction.
    size_memory = 1 - (1 - constants.MEMORY) / 4
    adam = optax.adam(constants.LEARNING_RATE, b1=constants.MEMORY, b2=size_memory)
    return optax.chain(optax.clip_by_global_norm(steepest), adam)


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

    def __init__(self, start: Trials, optimiser: optax.GradientTransformation) -> None:
        self.has_gradient = False
        self._optimiser = optimiser
        self._state = optimiser.init(start.candidates.position[0])
        self._step_share = 1.0
        super().__init__(start)

    @property
    def has_ended(self) -> bool:
        return self._next is None or self.idle >= 2 * constants.PATIENCE

    def restart(self, best: Trials) -> None:
        super().restart(best)
        self._next: Candidates | None = best.candidates
        self._best_gradient: np.ndarray | None = None
        self._by_run: np.ndarray | None = None
        self._queue: list[int] = []

    @classmethod
    def step_cost(cls, problem: Problem, ensemble: Ensemble) -> float:
        share = min(constants.FRESH / len(ensemble.rigs), 1)
        return problem.cost(ensemble) * (1 + share * (constants.GRADIENT_COST - 1))

    @classmethod
    def step(cls, problem: Problem, ensemble: Ensemble, searches: Sequence[Self]) -> None:
        candidates = Candidates.join([search._next for search in searches if search._next])
        places = [search._due(ensemble) for search in searches]
        found = problem.slopes(candidates, ensemble, places)
        for search, slopes, own_places in zip(searches, found, places, strict=True):
            gradient = search._gradient(problem, ensemble, slopes, own_places)
            search._learn(problem, ensemble, slopes.trial, gradient)

    def _due(self, ensemble: Ensemble) -> list[int]:
        """The places of the rigs whose gradients the next step takes: at first, all of them."""
        return self._queue[: constants.FRESH] or list(range(len(ensemble.rigs)))

    def _gradient(
        self, problem: Problem, ensemble: Ensemble, slopes: Slopes, places: list[int]
    ) -> np.ndarray:
        """The gradient of the ensemble's loss, from the latest gradient of each run."""
        by_run = slopes.gradients if self._by_run is None else self._by_run.copy()
        by_run[:, places] = slopes.gradients
        if slopes.trial.loss[0] < self.best.loss[0] + constants.SETBACK_DB and _is_usable(by_run):
            self._by_run = by_run
            worst = int(slopes.losses.max(axis=0).argmax())
            longest_waiting = [place for place in self._queue if place not in places] + places
            self._queue = list(dict.fromkeys([worst, *longest_waiting]))
        (weights,) = problem.weights(slopes.losses[None], ensemble)
        with np.errstate(all="ignore"):
            return np.tensordot(weights, by_run, 2)

    def _learn(
        self, problem: Problem, ensemble: Ensemble, trial: Trials, gradient: np.ndarray
    ) -> None:
        """Take in a step, and choose the next."""
        is_usable = _is_usable(gradient)
        is_setback = trial.loss[0] > self.best.loss[0] + constants.SETBACK_DB
        if is_usable and (trial.loss[0] <= self.best.loss[0] or self._best_gradient is None):
            self._best_gradient = gradient
        self.has_gradient |= is_usable
        self.note(trial)

        if self._best_gradient is None:
            self._next = None
            return
        if is_setback or not is_usable or self.idle == constants.PATIENCE:
            trial, gradient = self.best, self._best_gradient
            self._step_share /= 2
        (position,) = trial.candidates.position
        step = self._update(problem, ensemble, trial, gradient)
        self._next = trial.candidates.moved(position + np.nan_to_num(step))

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
                (slopes,) = problem.slopes(candidate, ensemble, [every_rig])
            gradient = np.nan_to_num(self._gradient(problem, ensemble, slopes, every_rig))
            self.best = Trials.join([self.best, slopes.trial]).best(1)
            is_outside = (position < 0) | (position > 1)
            return slopes.trial.loss[0], np.where(is_outside, 0, gradient)

        loss = jax.custom_vjp(lambda position: forward(position)[0])
        loss.defvjp(forward, lambda gradient, scale: (scale * gradient,))
        return loss


def _is_usable(gradient: np.ndarray) -> bool:
    """A gradient has exploded if it promises more than a failure's loss within a niche."""
    return bool(0 < np.abs(gradient).max() < constants.FAILED / constants.MUTATION)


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
