"""What a finalist's working days add to its loss."""

import numpy as np

from jbeam.execution import survival
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.cases import Settings
from jbeam.studies.tuning.objective import LOST_EVENT, finite, with_margin
from jbeam.studies.tuning.problem import Problem


def prices(problem: Problem, setting: Settings) -> tuple[float, float]:
    """Take one setting through the protocol's days.

    Args:
        problem: Its budget does not count these runs.
        setting: One.

    Returns:
        What the search's events add to its loss when they really happen, and the price of those
        that it barely survives, or does not.
    """
    searched = {rig.event for rig in problem.protocol.searched.rigs}
    losses: dict[str, list[float]] = {}
    risks = np.zeros(len(problem.cases.scenarios))
    for day in problem.protocol.days:
        for case, fates in enumerate(problem.cases.fates(setting, day)):
            if fates is None:
                continue
            risks[case] = max(risks[case], _risk(fates))
            for event, decibels in zip(fates.events, fates.attenuation_db, strict=True):
                helps = decibels > constants.GAIN_DB
                losses.setdefault(event, []).append(-decibels if helps else LOST_EVENT)
    in_events = sum(np.mean(each) for event, each in losses.items() if event in searched)
    return constants.TIE_PRICE * float(in_events), float(risks.mean())


def _risk(fates: survival.Fates) -> float:
    """The price of one day's bursts, and of its runs that end louder than without control."""
    if not fates.is_supervised:
        # Some events are then always lost, and it means little by how much.
        return 0.0
    # A rig differs from its model, so a burst must leave the same margin as a search's overshoot.
    free_burst = with_margin(survival.WORST_BURST, 2 * constants.OVERSHOOT_MARGIN)
    burst_db = finite(np.maximum(20 * np.log10(fates.burst / free_burst), 0)).sum()
    # A price for each decibel of a loud end would only buy a controller that does less.
    loud_ends = (~fates.ends_quiet).sum()
    return float(
        constants.OVERSHOOT_PRICE * burst_db + constants.TIE_PRICE * LOST_EVENT * loud_ends
    )
