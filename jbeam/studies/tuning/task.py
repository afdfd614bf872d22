"""One tuning as it is asked for, and the problem that this poses."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np
import optax

from jbeam.execution import uncertainty
from jbeam.execution.gathering import RunJobs, run_jobs
from jbeam.linear import scales
from jbeam.loop.loop import length_of
from jbeam.scenario import tunable
from jbeam.scenario.control_tables import Redesign
from jbeam.scenario.design import design_values
from jbeam.scenario.scenario import Scenario, build
from jbeam.settings import Setting
from jbeam.studies.tuning import constants, freedom
from jbeam.studies.tuning.cases import Cases, lasting
from jbeam.studies.tuning.objective import Objective
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Protocol
from jbeam.studies.tuning.space import Space


class Task(NamedTuple):
    """The cells that get one setting, and how to search for it. It can be sent to a worker.

    Attributes:
        cells: Each has a value for every uncertain key.
        design: What changes before the search begins.
        settings: The free ones.
        protocol: The ensembles.
        objective: The loss of one run.
        optimiser: For the steps along the gradient, or None for no such steps.
        budget: The work to spend, or None to go on while the search gains.
        seed: Of the search.
        clock: That of the processor in MHz, if the user has named one.
    """

    cells: list[Scenario]
    design: Redesign
    settings: Mapping[str, Setting]
    protocol: Protocol
    objective: Objective
    optimiser: optax.GradientTransformation | None
    budget: int | None
    seed: int
    clock: float | None = None

    @property
    def is_robust(self) -> bool:
        """Whether the result is meant for a rig, and so must be safe."""
        return self.protocol.starting is not None


def pose(task: Task, run: RunJobs = run_jobs) -> Problem:
    """Measure the plants, and lay out the space to search.

    Args:
        task: What is asked for.
        run: Takes the jobs to the devices.

    Returns:
        The problem, with nothing tried yet.
    """
    cases = Cases(task.cells, run)
    measured = scales.joined([_measure(cases, case) for case in range(len(task.cells))])

    middle = task.cells[len(task.cells) // 2].set(task.design.values)
    loop = build(middle)
    offered = tunable.offered(middle, loop, measured.gain[0])
    choices = {key: list[object](sizes) for key, sizes in task.design.sizes.items()}
    choices |= {key: values for key, values in offered.items() if key in task.settings}
    ranged = tunable.ranges(middle, task.settings)

    opening = task.design.values | freedom.opening(middle, ranged, loop)
    opening |= {key: values[0] for key, values in choices.items()}
    # Cells that share a setting may each keep the true path, if nothing but the cells differ.
    is_exact = len(task.protocol.searched.rigs) == 1
    if not is_exact or len(task.cells) == 1 or loop.controller.design_model() is not None:
        opening |= jax.tree.map(np.ndarray.tolist, design_values(middle.tables, loop))

    template = cases.loops(opening)[0]
    freedom.check_movable(ranged, template)
    for key, setting in ranged.items():
        if setting.discrete and key not in task.design.sizes:
            choices[key] = freedom.choices(middle, key, setting, template)
    space = Space(ranged, choices, opening, template, measured)
    return Problem(cases, space, task.objective, task.protocol, task.budget)


def redesign(
    scenario: Scenario, held: Collection[str], bounded: Collection[str], fades_in: bool
) -> Redesign:
    """Ask the controller for its design for rigs.

    Args:
        scenario: The middle one of the cells.
        held: The keys that must stay as they are.
        bounded: The keys whose range the user has given. The design leaves them to the search.
        fades_in: Whether the start must be gentle.

    Returns:
        The design.
    """
    loop = build(scenario)
    steps, _, late_steps = length_of(lasting(loop, constants.RIG_LENGTH))
    until_judged = int(steps - late_steps) * loop.sample_time - float(loop.controller.start)
    # The controller needs most of that time to settle at its full strength.
    fade_within = until_judged / 4 if fades_in else None
    design = tunable.redesign(scenario, held, fade_within)
    return design._replace(
        sizes={key: each for key, each in design.sizes.items() if key not in bounded},
        kept=tuple(key for key in design.kept if key not in bounded),
    )


def pinned(cells: list[Scenario], settings: Mapping[str, Setting], always: bool) -> list[Scenario]:
    """Stop each controller from following its tone, which on a rig is not what it is told.

    Args:
        cells: Those that get one setting.
        settings: The free ones.
        always: Without it, a controller that is shared and whose frequency is not free follows on.

    Returns:
        The cells.
    """
    if always or uncertainty.following_key(cells[0]) in settings:
        return [uncertainty.pin_frequency(cell) for cell in cells]
    return cells


def _measure(cases: Cases, case: int) -> scales.Scales:
    has_formula = cases.scenarios[case].tables.filter.has_formula
    return scales.measure(cases.loops({})[case], cases.amplitude(case), has_formula)
