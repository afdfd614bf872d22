"""Chooses among the finalists by runs that the search never saw."""

from typing import NamedTuple

import numpy as np

from jbeam.loop.metrics import Summary
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.cases import Request, Settings
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Ensemble


class Winner(NamedTuple):
    """The finalist that holds up best, if there is one, and its `merit`."""

    candidate: Candidates | None
    merit: float


def merit(problem: Problem, settings: Settings, found: float, to_beat: float) -> float:
    """Find the loss to expect of one setting, on other rigs and later on.

    Args:
        problem: Its budget does not count these runs.
        settings: One setting.
        found: Its loss in the search.
        to_beat: Once the merit is known to be no lower, the remaining runs are spared.

    Returns:
        The merit, of which less is better. It is infinite for a setting that must be safe and is not.
    """
    protocol = problem.protocol

    def loss_on(*ensembles: Ensemble) -> float:
        answers = problem.cases.run([Request(settings, ensemble) for ensemble in ensembles])
        losses = []
        for ensemble, summaries in zip(ensembles, answers, strict=True):
            if protocol.starting is not None and not _is_safe(problem, summaries):
                return np.inf
            losses.append(problem.combine(problem.objective.of_runs(summaries), ensemble))
        return float(np.mean(losses))

    # A setting that has lost something in the long run will go on losing, if more slowly.
    long = loss_on(protocol.long)
    later = long + max(long - found, 0) / 2
    if later >= to_beat:
        return later
    expected = max(later, loss_on(*protocol.unseen))
    if expected >= to_beat:
        return expected
    if protocol.starting is not None and loss_on(protocol.starting) == np.inf:
        return np.inf

    # The sustained figure begins late, and would not mind a controller that only then sets in.
    own = protocol.searched._replace(length=None)
    losses = problem.objective.of_runs(problem.cases.summaries(settings, own))
    lag = problem.combine(losses, own).item() - found
    return expected + constants.LAG_PRICE * max(lag - constants.USUAL_LAG_DB, 0)


def winner(problem: Problem, bar: float) -> Winner:
    """Test the best trials in turn, for as long as one of them might beat those before it.

    Args:
        problem: After its search.
        bar: Only a trial with a lower loss is tested.

    Returns:
        The best of them.
    """
    remaining = problem.tried(problem.protocol.searched)
    assert remaining is not None
    best = Winner(None, np.inf)
    distance = constants.MUTATION / 4
    # What the tests took from the winner so far, they will mostly take from the next one too.
    worth_a_test = bar
    while (remaining.loss < worth_a_test).any():
        finalist, (found,) = remaining.best(1)
        earned = merit(problem, problem.space.settings(finalist), found, best.merit)
        if earned < best.merit:
            best = Winner(finalist, earned)
            worth_a_test = min(bar, earned - constants.WORTH)
        # A setting shares its faults with its neighbours, so each finalist keeps further away.
        remaining = remaining.without(finalist, distance)
        distance *= np.sqrt(2)
        if distance > np.sqrt(max(len(problem.space.axes), 1)):
            break
        if earned == np.inf and (gentler := _gentler(problem, finalist)).size:
            retreats = problem.attempt(gentler, problem.protocol.searched, "retreat")
            remaining = Trials.join([remaining, retreats])
    return best


def _is_safe(problem: Problem, runs: Summary) -> bool:
    """Whether no run amplifies, fails or comes near the bound on overshoot."""
    bound = problem.objective.overshoot_within(constants.OVERSHOOT_MARGIN)
    return bool(((runs.second_half_db > -constants.HARMLESS_DB) & (runs.overshoot < bound)).all())


def _gentler(problem: Problem, finalist: Candidates) -> Candidates:
    """The finalist, with all settings that have a cautious direction moved that way together.

    One at a time, slower learning would always look best, and that only puts a failure off.
    """
    way = np.array([axis.setting.cautious for axis in problem.space.axes])
    if not way.any():
        return finalist.take([])
    lengths = constants.MUTATION * 2.0 ** np.arange(-2, 2)
    return finalist.moved(finalist.position + np.outer(lengths, way))
