"""The ensembles of a tuning: which rigs it searches on, checks on and reports on, for how long.

A plain and a robust tuning differ in their protocol and in the design that they start from. All
that follows is the same for both.
"""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jbeam.execution import rigs
from jbeam.execution.aftermath import Aftermath
from jbeam.execution.field import DELICATE, Sizes
from jbeam.execution.rigs import Rig
from jbeam.execution.uncertainty import USUAL_TOLERANCES, Uncertainty
from jbeam.studies.tuning import constants

Sharing = Literal["mean", "worst"]

_REPORTING_GROUP = 2
"""This group of nudges gives `perturbed_db`, as it has in every release."""


class Ensemble(NamedTuple):
    """Rigs, and how long each of them runs.

    Attributes:
        rigs: One or more.
        length: In sustained runs, or None for the scenario's own duration.
        supervised: Whether any supervisor of the scenario runs too.
    """

    rigs: tuple[Rig, ...]
    length: float | None = 1.0
    supervised: bool = True

    def length_of(self, rig: Rig) -> float | None:
        """The `length` of one rig's run, which is not shortened if its event would not show."""
        shows_late = rig.aftermath is not None and rig.aftermath.shows_late
        return max(self.length, 1.0) if shows_late and self.length else self.length

    @property
    def steady(self) -> "Ensemble":
        """The same without the rigs that have met an event."""
        return self._replace(rigs=tuple(rig for rig in self.rigs if not rig.event))


class WorkingDay(NamedTuple):
    """The events that one rig lives through.

    Attributes:
        rig: They happen to it.
        sizes: The user's, as pairs.
        only: The names of those that it meets, or None for all that are not dropped.
    """

    rig: Rig
    sizes: tuple[tuple[str, float | None], ...]
    only: tuple[str, ...] | None = None


class Protocol(NamedTuple):
    """The runs that settings are judged by.

    Attributes:
        screen: The cheapest ensemble, for a first look at many candidates.
        ladder: The ensembles that refine the starts, from the cheapest to the one that counts.
        worst_share: The weight of the worst run in an ensemble's loss. The mean has the rest.
        unseen: Ensembles that the search never sees, whose mean loss ranks the finalists.
        starting: More rigs on which a finalist must be safe, or None if it need not be safe at all.
        tie_break: Rigs that only decide between finalists which are nearly equal, or None.
        exact: The rig without errors.
        corners: The rigs that `worst_corner_db` comes from, if there are any.
        reporting: The rigs that choose nothing, and give the figures to go by.
        evens_out_chaos: Whether the rigs' noise and their number make any loop's loss smooth.
        days: Those that a finalist must live through. The first is the one that is reported.
    """

    screen: Ensemble
    ladder: tuple[Ensemble, ...]
    worst_share: float
    unseen: tuple[Ensemble, ...]
    starting: Ensemble | None
    tie_break: Ensemble | None
    exact: Rig
    corners: tuple[Rig, ...]
    reporting: Ensemble
    evens_out_chaos: bool
    days: tuple[WorkingDay, ...] = ()

    @property
    def searched(self) -> Ensemble:
        """The ensemble whose loss the search minimises."""
        return self.ladder[-1]

    @property
    def perturbed(self) -> Ensemble:
        """The nudged plants that choose nothing, and give `perturbed_db`."""
        return _nudged((self.exact,), _REPORTING_GROUP)

    @property
    def long(self) -> Ensemble:
        """Its steady rigs, in runs that show whether a setting holds."""
        return self.searched.steady._replace(length=constants.LONG_LENGTH)


class _Drawn(NamedTuple):
    """Rigs within the tolerances, each with one purpose."""

    choosing: tuple[Rig, ...]
    reporting: tuple[Rig, ...]
    starting: tuple[Rig, ...]


def plain(tolerances: Uncertainty, sharing: Sharing | None, seed: int) -> Protocol:
    """Search on the exact model, and on the corners of any uncertain keys.

    Args:
        tolerances: The user's. Those with names are for the rigs that break ties and report.
        sharing: Whether the mean or the worst of the runs counts. By default it is the worst.
        seed: Of the drawn rigs.

    Returns:
        The protocol.
    """
    keys = {error: width for error, width in tolerances.items() if error not in USUAL_TOLERANCES}
    corners: tuple[Rig, ...] = ()
    if keys:
        # They keep the scenario's own noise, so that each is the scenario with other values.
        corners = tuple(Rig(rig.errors) for rig in itertools.chain(*rigs.corner_rigs(keys)))
    searched = (Rig(), *corners)

    # Each round of a race has half the starts and twice the length, so all take the same work.
    lengths = [1 / constants.STARTS]
    while lengths[-1] < 1:
        lengths.append(2 * lengths[-1])
    # Each group is judged by its worst, as the one that reports is. So a rare burst weighs as much.
    unseen_groups = range(_REPORTING_GROUP + 1, _REPORTING_GROUP + 1 + constants.DRAWN_RIGS)
    drawn = _drawn(tolerances, seed)
    return Protocol(
        screen=Ensemble(searched, lengths[0]),
        ladder=tuple(Ensemble(searched, length) for length in lengths),
        worst_share=0.0 if sharing == "mean" else 1.0,
        unseen=tuple(_nudged(searched, group) for group in unseen_groups),
        starting=None,
        tie_break=Ensemble(drawn.choosing),
        exact=Rig(),
        corners=corners,
        reporting=Ensemble(drawn.reporting),
        evens_out_chaos=False,
    )


def robust(
    tolerances: Uncertainty,
    sharing: Sharing | None,
    seed: int,
    events: Sizes | None = None,
    aftermaths: Sequence[Aftermath] = (),
) -> Protocol:
    """Search on noisy rigs at corners of the tolerances, and accept only what is safe on others.

    Args:
        tolerances: The user's, which the usual ones complete.
        sharing: Whether the mean or the worst of the runs counts. By default both do.
        seed: Of the drawn rigs.
        events: The user's sizes of them, or None for the usual ones.
        aftermaths: What those leave behind. The search has a rig for each.

    Returns:
        The protocol.
    """
    usual = rigs.with_usual(tolerances)
    corners, opposites = rigs.corner_rigs(usual)
    drawn = _drawn(tolerances, seed)
    # Events seldom meet the very worst rig, but on the exact one they would leave no margin.
    halfway, _ = rigs.corner_rigs(rigs.halved(usual))
    eventful = [
        rig._replace(aftermath=aftermath)
        for aftermath, rig in zip(aftermaths, reversed(halfway), strict=False)
    ]
    # With an aftermath of nothing, a rig shares the compiled program of those that met an event.
    uneventful = aftermaths[0]._replace(event="", shows_late=False) if aftermaths else None
    corners = [rig._replace(aftermath=uneventful) for rig in corners]
    starting = tuple(rig._replace(aftermath=uneventful) for rig in drawn.starting)
    # The screen has the softest and the stiffest rig, and short runs of two events.
    screened = (*corners[:2], *map(_in_a_short_run, eventful[-2:]))
    # With errors of zero, and not none, it shares the other rigs' compiled program.
    exact = Rig(tuple((name, 0.0) for name in USUAL_TOLERANCES))
    sizes = tuple((events or {}).items())
    return Protocol(
        screen=Ensemble(screened, constants.RIG_LENGTH, supervised=False),
        ladder=(Ensemble((*corners, *eventful), constants.RIG_LENGTH, supervised=False),),
        worst_share={"mean": 0.0, None: constants.WORST_SHARE, "worst": 1.0}[sharing],
        unseen=(Ensemble((*opposites, *drawn.choosing)),),
        # A supervisor may listen for most of so short a run.
        starting=Ensemble(starting, constants.RIG_LENGTH, supervised=False),
        tie_break=None,
        exact=exact,
        corners=(),
        reporting=Ensemble(drawn.reporting),
        evens_out_chaos=True,
        days=(WorkingDay(exact, sizes), *(WorkingDay(rig, sizes, DELICATE) for rig in halfway[:2])),
    )


def _in_a_short_run(rig: Rig) -> Rig:
    return rig._replace(aftermath=rig.aftermath and rig.aftermath._replace(shows_late=False))


def _nudged(nominal: tuple[Rig, ...], group: int) -> Ensemble:
    """Each of some rigs under `NUDGES` nudges, which no other group has."""
    nudges = range(group * constants.NUDGES + 1, (group + 1) * constants.NUDGES + 1)
    return Ensemble(tuple(rig._replace(nudge=nudge) for nudge in nudges for rig in nominal))


def _drawn(tolerances: Uncertainty, seed: int) -> _Drawn:
    # Overshoot turns on the tone's phase and on the noise, so a start is tested most often.
    counts = [share * constants.DRAWN_RIGS for share in (1, 2, 3)]
    drawn = iter(rigs.drawn_rigs(rigs.with_usual(tolerances), sum(counts), seed))
    return _Drawn._make(tuple(itertools.islice(drawn, count)) for count in counts)
