"""Keeps a tuning to the designs whose longest step fits the sample time of a processor."""

import bisect
import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from jbeam.errors import InputError, JbeamWarning
from jbeam.exporting.work import StepWork, step_work
from jbeam.scenario import laws, tunable
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.tuning.candidates import Candidates
from jbeam.studies.tuning.cases import Settings
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.task import Task, pose

Sizes = dict[str, int]
"""A design, as the value of each key that sizes it."""

WorkOf = Callable[[Sizes], StepWork]


class TooSlow(InputError):
    """No design of a task fits its processor. The message names what would."""


def fitted(task: Task, may_resize: Callable[[str], bool]) -> Task:
    """Drop the sizes that are too large for a processor, or else find smaller ones.

    Args:
        task: What is asked for. If it names no clock, it stays as it is.
        may_resize: Tells whether the user has left a key to the tuner.

    Returns:
        The task, with sizes that fit whatever its other settings come to be.

    Raises:
        TooSlow: If there are no such sizes.
    """
    clock = task.clock
    if clock is None:
        return task
    problem = pose(task)
    # Most of these designs are only looked at. One that is kept gives its warnings in the search.
    with warnings.catch_warnings(action="ignore", category=JbeamWarning):
        options = _fitting_sizes(task, problem, clock, may_resize)
    given_fits = max(problem.cases.step_work(Settings({}, {}))).clock <= clock
    is_due = task.design.is_due or not given_fits
    return task._replace(design=task.design._replace(sizes=options, is_due=is_due))


def _fitting_sizes(
    task: Task, problem: Problem, clock: float, may_resize: Callable[[str], bool]
) -> dict[str, list[int]]:
    """The values of each size that are left to search."""
    work_of = functools.partial(_most_work, problem)
    offered = {key: sorted(each) for key, each in problem.space.sizes.items()}
    options = _within(offered, work_of, clock)
    largest = _largest(options)
    if work_of(largest).clock <= clock:
        return options

    spans = laws.smaller_sizes(task.cells[0].set({**problem.space.opening, **largest}))
    own_spans = {key: span for key, span in spans.items() if may_resize(key)}
    shrunk = _shrunk(largest, own_spans, work_of, clock)
    if work_of(shrunk).clock > clock:
        with_any_size = _shrunk(largest, spans, work_of, clock)
        raise TooSlow(_refusal(task, clock, work_of, shrunk, with_any_size))
    return options | {key: [size] for key, size in shrunk.items() if size != largest.get(key)}


def _most_work(problem: Problem, sizes: Sizes) -> StepWork:
    """A setting may change the work too, as a decay does that ends a model early.

    So a design is taken with all its settings at one end of their ranges, and then at the other.
    """
    space = problem.space
    works = []
    for end in (0, 1):
        corner = Candidates(
            np.full((1, len(space.axes)), float(end)), end * (space.counts[None] - 1)
        )
        changes, columns = space.settings(corner)
        works += problem.cases.step_work(Settings({**changes, **sizes}, columns))
    return max(works)


def _largest(options: Mapping[str, list[int]]) -> Sizes:
    return {key: rising[-1] for key, rising in options.items()}


def _within(options: dict[str, list[int]], work_of: WorkOf, clock: float) -> dict[str, list[int]]:
    """Drop the dearest values until every combination fits, or until that saves no more work."""

    def needed(options: dict[str, list[int]]) -> float:
        return work_of(_largest(options)).clock

    while needed(options) > clock:
        fewer = [options | {key: each[:-1]} for key, each in options.items() if len(each) > 1]
        cheapest = min([options, *fewer], key=needed)
        if cheapest is options:
            break
        options = cheapest
    return options


def _shrunk(sizes: Sizes, spans: Mapping[str, range], work_of: WorkOf, clock: float) -> Sizes:
    """Lower some sizes together until the design fits, or until each is at its least."""
    present = work_of(sizes).clock
    saving = {
        key: span for key, span in spans.items() if work_of(sizes | {key: span[0]}).clock < present
    }
    if not saving:
        return sizes
    # Each design that is looked at compiles a program, so the ladder is bisected.
    least, most = np.transpose([(span[0], span[-1]) for span in saving.values()])
    steps = np.geomspace(least, most, num=2 * min(map(len, saving.values())))
    rising = np.unique(steps.round().astype(int), axis=0).tolist()
    ladder = [sizes | dict(zip(saving, rung, strict=True)) for rung in rising]
    if work_of(ladder[0]).clock > clock:
        return ladder[0]
    return ladder[bisect.bisect_right(ladder, clock, key=lambda rung: work_of(rung).clock) - 1]


def _refusal(task: Task, clock: float, work_of: WorkOf, smallest: Sizes, resized: Sizes) -> str:
    """Say what the `smallest` design takes. In `resized`, the user's own sizes are lowered too."""
    scenario = task.cells[0]
    work = work_of(smallest)
    rate = 1 / scenario["sample_time"]
    remedies = [
        f"a clock of {np.ceil(work.clock):,.0f} MHz",
        f"a sample rate of about {rate * clock / work.clock:,.0f} Hz",
    ]
    if work_of(resized).clock <= clock:
        remedies.append(_listed(resized))
    for kind, other in laws.other_laws(scenario).items():
        with contextlib.suppress(InputError):
            if _least_work(other, task.is_robust).clock <= clock:
                remedies.append(f'{laws.KIND} = "{kind}"')
    with_sizes = f", with {_listed(smallest)}," if smallest else ""
    return (
        f"{scenario.source}: no design of {scenario[laws.KIND]} fits {clock:g} MHz at "
        f"{rate:,.6g} Hz. "
        f"The smallest that it may have{with_sizes} takes up to {work.multiply_adds:,} "
        f'multiply-adds a step, and the stage "{work.busiest}" takes the most. '
        f"What would fit: {'; '.join(remedies)}."
    )


def _least_work(scenario: Scenario, is_robust: bool) -> StepWork:
    """That of a scenario's smallest design, at its present settings."""
    if is_robust:
        scenario = scenario.set(tunable.redesign(scenario, fixed=(), fade_within=None).values)
    least = {key: span[0] for key, span in laws.smaller_sizes(scenario).items()}
    return step_work(build(scenario.set(least)))


def _listed(sizes: Sizes) -> str:
    return " and ".join(f"{key} = {size}" for key, size in sizes.items())
