"""One tuning from start to finish: pose it, screen, refine, validate and report."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbeam.compiler.precision import float64
from jbeam.execution.gathering import RunJobs, run_jobs
from jbeam.linear.limit import Limit, physical_limit
from jbeam.loop.metrics import Summary
from jbeam.scenario import tunable
from jbeam.studies.tuning import constants, figures, validation
from jbeam.studies.tuning.cases import Cases, Settings
from jbeam.studies.tuning.exploration import explore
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

    given_limits = functools.cache(lambda: _limits(cases, {}))
    before = functools.cache(lambda: figures.before(cases, task.protocol, given))
    if _may_reach_limit(task):
        (limit,) = given_limits()
        problem.floor = None if limit.db is None else -limit.db
    with contextlib.suppress(Stopped):
        explore(problem, task, meanwhile=lambda: (before(), given_limits()))

    at_rest = Settings(task.cells[0].tables.controller.at_rest(), {})
    # Work that fits a named processor is free, and a user's loss has no scale to weigh it on.
    saves_work = task.is_robust and task.clock is None and task.objective.loss is None
    tuned = validation.choose(problem, given, at_rest, not task.design.is_due, saves_work)
    values = {} if tuned is given else tuned.as_values()
    summary, after = figures.after(cases, task.protocol, tuned)
    if task.is_robust or task.clock is not None:
        after |= figures.demands(cases, tuned)
    moved = {key: values[key] for key in _beyond_controller(task) if key in values}
    limits = _limits(cases, moved) if moved else given_limits()
    does_nothing = np.full(len(task.cells), tuned is at_rest)
    loop = cases.loops({})[0]
    return Outcome(
        values=values,
        summary=summary,
        figures=before() | after | {"does_nothing": does_nothing},
        limits=limits,
        history=problem.history,
        about={
            "sustained_duration": cases.duration(1),
            "long_duration": cases.duration(constants.LONG_LENGTH),
            "measure": loop.measure,
        },
        units=loop.units,
    )


def _given(problem: Problem) -> Settings:
    """The scenario's own settings, in columns like those of the search, to share its program."""
    loops = problem.cases.loops({})
    columns = {}
    for key in [*(axis.key for axis in problem.space.axes), *problem.space.choices]:
        leaves = [loop.leaf(key) for loop in loops]
        if leaves[0] is not None and all(np.array_equal(leaf, leaves[0]) for leaf in leaves):
            columns[key] = np.asarray(leaves[0])[None]
    return Settings({}, columns)


def _beyond_controller(task: Task) -> list[str]:
    """The free keys that only a user frees, such as the plant's. They may move the limit."""
    usual = [*tunable.by_default(task.cells[0].set(task.design.values)), *task.design.freed]
    return [key for key in task.settings if key not in usual]


def _may_reach_limit(task: Task) -> bool:
    """Whether the loss is minus the attenuation of the very run that the physical limit is of."""
    is_one_run = len(task.cells) == len(task.protocol.searched.rigs) == 1
    return is_one_run and task.objective.is_attenuation and not _beyond_controller(task)


def _limits(cases: Cases, changes: dict[str, object]) -> list[Limit]:
    return [physical_limit(loop) for loop in cases.loops(changes)]
