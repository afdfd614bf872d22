"""Chooses the screen and the local searches that suit a loop, and runs them."""

import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optax

from jbeam.compiler.precision import float64
from jbeam.execution.devices import use_device
from jbeam.studies.tuning import constants, screening
from jbeam.studies.tuning.candidates import Candidates
from jbeam.studies.tuning.descent import Descent
from jbeam.studies.tuning.evolution import Evolution
from jbeam.studies.tuning.problem import Problem, Slopes
from jbeam.studies.tuning.refinement import Method, refine
from jbeam.studies.tuning.task import Task


def explore(problem: Problem, task: Task, meanwhile: Callable[[], object]) -> None:
    """Screen and refine.

    Args:
        problem: It gets the trials.
        task: What posed it.
        meanwhile: Other work of the tuning, which is called if the search would otherwise wait.
    """
    random = np.random.default_rng(task.seed)
    space = problem.space
    given = space.nearest(task.cells[0])
    if not space.axes:
        screening.explore(problem, given, random)
        return

    # An array has too many entries for anything but a gradient, however rough the loop may be.
    has_array = any(axis.setting.scale == "array" for axis in space.axes)
    is_smooth = has_array or problem.cases.loops(space.opening)[0].controller.is_smooth
    own_screen = screening.try_starts if is_smooth else screening.explore
    screen = functools.partial(own_screen, problem, given, random)
    evolution = Method(Evolution, functools.partial(Evolution, random=random))

    if task.optimiser is not None and (is_smooth or problem.protocol.evens_out_chaos):
        descents = _descend(problem, task.optimiser, given, screen, meanwhile)
        if not any(descent.has_gradient for descent in descents):
            refine(problem, evolution)
        return
    screen()
    refine(problem, evolution)
    if task.optimiser is not None:
        _polish(problem, task.optimiser)


def _descend(
    problem: Problem,
    optimiser: optax.GradientTransformation,
    given: Candidates,
    screen: Callable[[], None],
    meanwhile: Callable[[], object],
) -> list[Descent]:
    """Race descents from the given settings and from the screen's starts."""
    ensemble = problem.ladder[0]
    places = Descent.first_places(ensemble)

    def first_runs() -> list[Slopes]:
        # JAX keeps its precision and its default device for each thread.
        with float64(), use_device():
            return problem.differentiate(given, ensemble, [places])

    # This start is known already. So its step runs beside the screen, and while the gradient's
    # program compiles on one core, the other does all that needs no gradient.
    with ThreadPoolExecutor(1) as thread:
        first_step = thread.submit(contextvars.copy_context().run, first_runs)
        screen()
        meanwhile()
    (slopes,) = problem.count(first_step.result(), ensemble)
    from_given = Descent(slopes.trial, optimiser)
    from_given.learn(problem, ensemble, slopes)
    method = Method(Descent, functools.partial(Descent, optimiser=optimiser))
    return refine(problem, method, begun=[from_given])


def _polish(problem: Problem, optimiser: optax.GradientTransformation) -> None:
    """Most runs of a rough loop are chaotic, but the best seldom is, so its gradient may help."""
    searched = problem.protocol.searched
    descent = Descent(problem.tried(searched).best(1), optimiser, constants.POLISH_SHARE)
    # The first step only finds the gradient. After it, one step without progress ends the polish.
    Descent.step(problem, searched, [descent])
    while not descent.is_lost and descent.idle < 2:
        Descent.step(problem, searched, [descent])
        if problem.left <= 0:
            return
