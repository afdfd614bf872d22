"""One tuning from start to finish: pose it, screen, refine, validate and report."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jbeam.compiler.precision import float64
from jbeam.execution.gathering import RunJobs, run_jobs
from jbeam.linear.limit import Limit, physical_limit
from jbeam.loop.metrics import Summary
from jbeam.scenario import tunable
from jbeam.studies.tuning import constants, figures, refinement, screening, validation
from jbeam.studies.tuning.cases import Cases, Settings
from jbeam.studies.tuning.descent import Descent
from jbeam.studies.tuning.evolution import Evolution
from jbeam.studies.tuning.problem import Milestone, Problem, Stopped
from jbeam.studies.tuning.task import Task, pose
from jbeam.units import Units


class Outcome(NamedTuple):
    """What one search found. Its figures have an entry for each of its cells.

    Attributes:
        values: By scenario key. There are none if nothing beat the given settings.
        summary: At the scenario's own duration.
        figures: The others, by their names in the result.
        limits: The physical ones.
        history: Of the search.
        about: The lengths of the runs, and their measure.
        units: Of the plant.
    """

    values: dict[str, object]
    summary: Summary
    figures: dict[str, np.ndarray]
    limits: list[Limit]
    history: list[Milestone]
    about: dict[str, object]
    units: Units


@float64()
def search(
    task: Task,
    report: Callable[[float], None] = lambda spent: None,
    stop: threading.Event | None = None,
    run: RunJobs = run_jobs,
) -> Outcome:
    """Tune the cells that get one setting.

    Args:
        task: What is asked for.
        report: Called with the work so far.
        stop: Once it is set, the best so far is validated and returned.
        run: Takes the jobs to the devices.

    Returns:
        The settings and their figures.
    """
    problem = pose(task, run)
    problem.report = report
    problem.stop = stop or problem.stop
    cases = problem.cases
    given = _given(problem)

    with contextlib.suppress(Stopped):
        explore(problem, task)
    problem.stop = threading.Event()
    at_rest = Settings(task.cells[0].tables.controller.at_rest(), {})
    tuned = _chosen(problem, given, at_rest)
    values = {} if tuned is given else _as_values(tuned)

    before = figures.before(cases, task.protocol, given)
    summary, after = figures.after(cases, task.protocol, tuned)
    does_nothing = np.full(len(task.cells), tuned is at_rest)
    loop = cases.loops({})[0]
    return Outcome(
        values=values,
        summary=summary,
        figures=before | after | {"does_nothing": does_nothing},
        limits=_limits(cases, task, values),
        history=problem.history,
        about={
            "sustained_duration": cases.duration(1),
            "long_duration": cases.duration(constants.LONG_LENGTH),
            "measure": loop.measure,
        },
        units=loop.units,
    )


def explore(problem: Problem, task: Task) -> None:
    """Screen and refine.

    Args:
        problem: It gets the trials.
        task: What posed it.
    """
    random = np.random.default_rng(task.seed)
    space = problem.space
    given = space.nearest(task.cells[0])
    # An array has too many entries for anything but a gradient, however rough the loop may be.
    has_array = any(axis.setting.scale == "array" for axis in space.axes)
    is_smooth = has_array or problem.cases.loops(space.opening)[0].controller.is_smooth
    if is_smooth and space.axes:
        screening.try_starts(problem, given, random)
    else:
        screening.explore(problem, given, random)
    if not space.axes:
        return

    evolve = functools.partial(Evolution, random=random)
    if task.optimiser is None:
        refinement.refine(problem, Evolution, evolve)
        return
    descend = functools.partial(Descent, optimiser=task.optimiser)
    if is_smooth or problem.protocol.evens_out_chaos:
        descents = refinement.refine(problem, Descent, descend)
        if not any(descent.has_gradient for descent in descents):
            refinement.refine(problem, Evolution, evolve)
        return

    # Most runs of such a loop are chaotic, but the best of them seldom is.
    refinement.refine(problem, Evolution, evolve)
    searched = problem.protocol.searched
    best = problem.tried(searched).best(1)
    polish = descend(best)
    polish._step_share = constants.POLISH
    for _ in range(constants.POLISH_STEPS):
        if not polish.has_ended:
            Descent.step(problem, searched, [polish])


def _given(problem: Problem) -> Settings:
    """The scenario's own settings, in columns like those of the search, to share its program."""
    loops = problem.cases.loops({})
    columns = {}
    for key in [*(axis.key for axis in problem.space.axes), *problem.space.choices]:
        leaves = [loop.leaf(key) for loop in loops]
        if leaves[0] is not None and all(np.array_equal(leaf, leaves[0]) for leaf in leaves):
            columns[key] = np.asarray(leaves[0])[None]
    return Settings({}, columns)


def _chosen(problem: Problem, given: Settings, at_rest: Settings) -> Settings:
    """The winner, the given settings if they are as good, or a controller at rest."""
    protocol = problem.protocol
    screened = problem.tried(protocol.screen)
    if screened is None:
        return given
    if problem.tried(protocol.searched) is None:
        # The search was stopped early, or had only choices to make.
        most = 2 * constants.POPULATION if problem.budget is None else problem.left
        count = max(int(most / problem.cost(protocol.searched)), 2)
        refinement.promote(problem, screened.best(count).candidates)

    given_runs = problem.cases.summaries(given, protocol.searched)
    given_loss = problem.combine(problem.objective.of_runs(given_runs), protocol.searched).item()
    # With the usual loss, doing nothing scores zero. It is always safe.
    may_rest = protocol.starting is not None
    helps = -constants.HARMLESS_DB if may_rest and problem.objective.loss is None else np.inf

    candidate, merit = validation.winner(problem, helps if may_rest else given_loss)
    if given_loss < merit + constants.GAIN_DB:
        given_merit = validation.merit(problem, given, given_loss, np.nextafter(merit, np.inf))
        if given_merit <= merit and given_merit < helps:
            return given
    if may_rest and not merit < helps:
        return at_rest
    return given if candidate is None else problem.space.settings(candidate)


def _as_values(setting: Settings) -> dict[str, object]:
    """One setting, as `Scenario.set` takes it. A list of one number becomes that number."""
    values = dict(setting.changes)
    for key, (value,) in setting.columns.items():
        values[key] = value.item() if value.shape == (1,) else value.tolist()
    return values


def _limits(cases: Cases, task: Task, values: dict[str, object]) -> list[Limit]:
    """The physical limits. They move only with keys that are not the controller's own settings."""
    own = tunable.by_default(task.cells[0].set(task.design.values))
    others = {key: values[key] for key in task.settings if key in values and key not in own}
    return [physical_limit(loop) for loop in cases.loops(others)]
