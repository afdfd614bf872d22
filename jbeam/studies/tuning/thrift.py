"""Weighs designs by the work of a step, so that the cheaper wins where two do about as well."""

import contextlib
import itertools

import numpy as np

from jbeam.errors import InputError
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates
from jbeam.studies.tuning.cases import Settings
from jbeam.studies.tuning.problem import Problem


def cheaper_designs(problem: Problem, winner: Candidates) -> list[Candidates]:
    """Give a winner each other combination of sizes that takes less work.

    Args:
        problem: Has the sizes.
        winner: One candidate.

    Returns:
        Candidates with the winner's other settings, the cheapest first.
    """
    space = problem.space
    (own_choice,) = winner.choice
    indices = [
        range(count) if key in space.sizes else [index]
        for key, count, index in zip(space.choices, space.counts, own_choice, strict=True)
    ]
    others = [choice for choice in itertools.product(*indices) if choice != tuple(own_choice)]
    if not others:
        return []
    designs = [Candidates(winner.position, np.array([choice])) for choice in others]
    own_clock = _needed_clock(problem, space.settings(winner))
    clocks = [_needed_clock(problem, space.settings(design)) for design in designs]
    return [designs[place] for place in np.argsort(clocks) if clocks[place] < own_clock]


def head_start(problem: Problem, given: Settings, tuned: Settings) -> float:
    """Find how much worse the given settings may do than the tuned ones, and still be kept.

    Args:
        problem: Has the sizes.
        given: The scenario's own settings.
        tuned: The winner of the search.

    Returns:
        Decibels, which are negative if the given design is the dearer, and zero if it is the same.
    """
    scenario = problem.cases.scenarios[0]
    if all(scenario[key] == tuned.changes[key] for key in problem.space.sizes):
        return 0.0
    saved = _needed_clock(problem, tuned) - _needed_clock(problem, given)
    return constants.WORTH_A_TEST_DB * float(np.sign(saved))


def _needed_clock(problem: Problem, setting: Settings) -> float:
    """Nothing is known of a block that cannot be exported, so all its designs count alike."""
    with contextlib.suppress(InputError):
        return max(problem.cases.step_work(setting)).clock
    return 0.0
