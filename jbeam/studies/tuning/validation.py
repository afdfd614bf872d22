"""Chooses among the finalists by runs that the search never saw."""

import threading
from typing import NamedTuple, cast

import numpy as np

from jbeam.loop.metrics import Summary
from jbeam.studies.tuning import constants, thrift, working_days
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.cases import Settings
from jbeam.studies.tuning.problem import Problem
from jbeam.studies.tuning.protocol import Ensemble


class Merit(NamedTuple):
    """How one setting holds up. Less is better.

    Attributes:
        loss: What to expect while nothing happens. It is infinite if a run is not safe enough.
        promised: What the search's rigs for events add to that.
        in_events: What the same events add when they really happen.
        risk: The price of the events that it barely survives, or does not.
    """

    loss: float
    promised: float = 0.0
    in_events: float = 0.0
    risk: float = 0.0

    @property
    def total(self) -> float:
        return self.loss + self.in_events + self.risk


class Winner(NamedTuple):
    """The finalist that holds up best, if there is one, and its merit."""

    candidate: Candidates | None
    merit: Merit


def choose(
    problem: Problem,
    given: Settings,
    at_rest: Settings,
    may_keep: bool = True,
    saves_work: bool = False,
) -> Settings:
    """Decide what a tuning returns.

    Args:
        problem: After its search, which may have been stopped at any point.
        given: The scenario's own settings.
        at_rest: A controller that does nothing.
        may_keep: Whether `given` can be the result of a search.
        saves_work: Whether the cheaper of two designs wins if they do about as well.

    Returns:
        The winner of the search, or `given` itself if that is as good. Where the result must be
        safe, it is `at_rest` itself if nothing that is safe helps.
    """
    protocol = problem.protocol
    was_stopped = problem.stop.is_set()
    problem.stop = threading.Event()
    if not problem.tried(protocol.screen).candidates.size:
        return given
    if was_stopped or not problem.space.axes:
        # No race has brought the best candidates to the ensemble that counts.
        for ensemble in dict.fromkeys([protocol.screen, *protocol.ladder[:-1]]):
            if (leaders := problem.tried(ensemble).best(constants.STARTS).candidates).size:
                problem.attempt(leaders, protocol.searched, "promote")

    given_loss = _loss(problem, given, protocol.searched) if may_keep else np.inf
    must_be_safe = protocol.starting is not None
    # With the usual loss, doing nothing scores zero. A user's loss has no such known score.
    helps = -constants.GAIN_DB if must_be_safe and problem.objective.loss is None else np.inf
    candidate, best = winner(problem, bar=np.inf if must_be_safe else given_loss)
    if must_be_safe and not best.loss < helps and not was_stopped:
        candidate, best = _safe_start(problem, helps)
    head_start = 0.0
    if saves_work and candidate is not None and not was_stopped:
        candidate, best = thriftiest(problem, candidate, best, helps)
        if may_keep:
            head_start = thrift.head_start(problem, given, problem.space.settings(candidate))

    if given_loss < best.total + head_start + constants.WORTH_A_TEST_DB:
        as_good = np.nextafter(best.total + head_start, np.inf)
        own = merit(problem, given, given_loss, as_good)
        if own.total < as_good and own.loss < helps:
            return given
    if must_be_safe and not best.loss < helps:
        return at_rest
    return given if candidate is None else problem.space.settings(candidate)


def merit(problem: Problem, settings: Settings, found: float, to_beat: float) -> Merit:
    """Find the loss to expect of one setting, on other rigs, later on and in a working day.

    Args:
        problem: Its budget does not count these runs.
        settings: One setting.
        found: Its loss in the search.
        to_beat: Once the merit is known to be no lower, the remaining runs are spared.

    Returns:
        The merit.
    """
    searched = problem.protocol.searched
    found_steady = (
        found if searched.steady == searched else _loss(problem, settings, searched.steady)
    )
    promised = found - found_steady
    steady = _steady_loss(problem, settings, found_steady, to_beat - promised)
    # A user's loss has no scale on which an event could be weighed.
    weighs_days = problem.protocol.days and problem.objective.loss is None
    if steady + promised >= to_beat or not weighs_days:
        return Merit(steady, promised, promised)
    return Merit(steady, promised, *working_days.prices(problem, settings))


def _steady_loss(problem: Problem, settings: Settings, found: float, to_beat: float) -> float:
    """As `merit`, for the rigs to which nothing happens."""
    protocol = problem.protocol

    def loss_on(ensemble: Ensemble) -> float:
        summaries = problem.cases.summaries(settings, ensemble)
        if protocol.starting is not None and not _is_safe(problem, summaries):
            return np.inf
        return problem.combine(problem.objective.of_runs(summaries), ensemble).item()

    # A setting that has lost something in the long run will go on losing, if more slowly.
    long = loss_on(protocol.long)
    later = long + max(long - found, 0) / 2
    if later >= to_beat:
        return later
    blemishes = _blemishes(problem, settings, found)
    expected = later + blemishes
    unseen: list[float] = []
    for ensemble in protocol.unseen:
        if expected >= to_beat:
            return expected
        unseen.append(loss_on(ensemble))
        # The ensembles that are still to run will hardly be better than the best so far.
        hoped_for = [min(unseen)] * (len(protocol.unseen) - len(unseen))
        expected = max(later, float(np.mean(unseen + hoped_for))) + blemishes
    must_start_safely = protocol.starting is not None and expected < to_beat
    if must_start_safely and loss_on(cast(Ensemble, protocol.starting)) == np.inf:
        return np.inf
    return expected


def _blemishes(problem: Problem, setting: Settings, found: float) -> float:
    """What it costs a setting to set in late, and to be fragile."""
    protocol = problem.protocol
    # The sustained figure begins late, and would not mind a controller that only then sets in.
    lag = _loss(problem, setting, protocol.searched.steady._replace(length=None)) - found
    total = constants.TIE_PRICE * max(lag - constants.USUAL_LAG_DB, 0)
    if protocol.tie_break is not None:
        runs = problem.cases.summaries(setting, protocol.tie_break)
        lost = max(problem.objective.of_runs(runs).mean() - found, 0)
        # However badly it does on rigs, it beats a setting that leaves twice the motion off them.
        total += min(constants.TIE_PRICE * lost, 2 * constants.NOTABLE_DB)
    return total


def winner(problem: Problem, bar: float) -> Winner:
    """Test the best trials in turn, for as long as one of them might beat those before it.

    Args:
        problem: After its search.
        bar: Only a trial with a lower loss is tested.

    Returns:
        The best of them.
    """
    remaining = problem.tried(problem.protocol.searched)
    best = Winner(None, Merit(np.inf))
    distance = constants.MUTATION / 4
    worth_a_test = bar
    while (remaining.loss < worth_a_test).any():
        finalist, (found,) = remaining.best(1)
        own = merit(problem, problem.space.settings(finalist), found, best.merit.total)
        # The search cannot tell which trial would do better in a real day, so that is mended later.
        earned = own.loss + own.promised
        leads = own.total < best.merit.total
        if leads:
            best = Winner(finalist, own)
            worth_a_test = min(bar, earned - constants.WORTH_A_TEST_DB)
        # A setting shares its faults with its neighbours, so each finalist keeps further away.
        # The distance grows more slowly while safety is at stake, so that more of them are tried.
        remaining = remaining.without(finalist, distance)
        is_unsafe = earned == np.inf
        distance *= np.sqrt(2) if is_unsafe else 2
        if distance > np.sqrt(max(len(problem.space.axes), 1)):
            break
        disappoints = leads and earned > found + constants.WORTH_A_TEST_DB
        if (is_unsafe or disappoints) and (gentler := _gentler(problem, finalist)).size:
            retreats = problem.attempt(gentler, problem.protocol.searched, "retreat")
            remaining = Trials.join([remaining, retreats])
    return _tamed(problem, best)


def _safe_start(problem: Problem, bar: float) -> Winner:
    """The best of the screen's leaders that is safe, and whose steady loss is below a bar.

    The finalists may all lie in one valley, in which no gentler setting is safe either.
    """
    protocol = problem.protocol
    leaders = problem.tried(protocol.screen).leaders(constants.STARTS, constants.NICHE).candidates
    starts = problem.attempt(leaders, protocol.searched, "promote").best(leaders.size)
    for row in np.flatnonzero(starts.loss < bar).tolist():
        start = starts.candidates.take([row])
        own = merit(problem, problem.space.settings(start), starts.loss[row], np.inf)
        if own.loss < bar:
            return _tamed(problem, Winner(start, own))
    return Winner(None, Merit(np.inf))


def _tamed(problem: Problem, best: Winner) -> Winner:
    """Leave the winner less force, and then make it gentler, while its bursts make that pay."""
    if not best.merit.risk > constants.NOTABLE_DB:
        return best

    def better(best: Winner, trial: Trials) -> Winner:
        settings = problem.space.settings(trial.candidates)
        theirs = merit(problem, settings, trial.loss[0], best.merit.total)
        gains = theirs.total < best.merit.total - constants.GAIN_DB
        return Winner(trial.candidates, theirs) if gains else best

    def moved(finalist: Candidates | None, way: list[int], lengths: np.ndarray) -> Trials:
        assert finalist is not None
        candidates = finalist.moved(finalist.position + np.outer(lengths, np.array(way)))
        return problem.attempt(candidates, problem.protocol.searched, "retreat")

    restraining = [axis.setting.restraining for axis in problem.space.axes]
    if any(restraining):
        # Bursts are a matter of luck, so only the longest step that costs nothing is tested.
        weaker = moved(best.candidate, restraining, constants.NICHE / 2 * np.arange(5))
        is_free = weaker.loss < weaker.loss[0] + constants.WORTH_A_TEST_DB
        best = better(best, weaker.take([max(np.flatnonzero(is_free)[-1], 1)]))
    cautious = [axis.setting.cautious for axis in problem.space.axes]
    # Beyond a factor of two in the steady motion, the report names the burst and the user decides.
    dearest = best.merit.loss + 2 * constants.NOTABLE_DB
    while best.merit.risk > constants.NOTABLE_DB and any(cautious):
        gentler = better(best, moved(best.candidate, cautious, np.array([constants.MUTATION])))
        if gentler is best or gentler.merit.loss > dearest:
            break
        best = gentler
    return best


def thriftiest(
    problem: Problem, leader: Candidates, own: Merit, bar: float
) -> tuple[Candidates, Merit]:
    """Find the cheapest design that holds up about as well as the winner.

    Args:
        problem: After its search.
        leader: The winner.
        own: Its merit.
        bar: A steady loss that no result may reach.

    Returns:
        That design's setting and merit, which may be the winner's.
    """
    searched = problem.protocol.searched
    most_loss = min(own.loss + constants.WORTH_A_TEST_DB, bar)
    most_total = own.total + constants.WORTH_A_TEST_DB
    for design in thrift.cheaper_designs(problem, leader):
        # A race may have dropped this design early, so it is tried with the winner's settings too.
        resized = problem.attempt(design, searched, "promote")
        tried = problem.tried(searched)
        best_of_design = tried.take(np.flatnonzero(tried.candidates.near(design, np.inf))).best(1)
        rivals = [best_of_design, resized] if best_of_design.loss < resized.loss else [resized]
        for rival, (found,) in rivals:
            if found < most_loss + own.promised:
                theirs = merit(problem, problem.space.settings(rival), found, most_total)
                if theirs.loss < most_loss and theirs.total < most_total:
                    return rival, theirs
    return leader, own


def _loss(problem: Problem, setting: Settings, ensemble: Ensemble) -> float:
    losses = problem.objective.of_runs(problem.cases.summaries(setting, ensemble))
    return problem.combine(losses, ensemble).item()


def _is_safe(problem: Problem, runs: Summary) -> bool:
    """Whether no run amplifies, fails or comes near the bound on overshoot."""
    bound = problem.objective.overshoot_within(constants.OVERSHOOT_MARGIN)
    return bool(((runs.second_half_db > -constants.GAIN_DB) & (runs.overshoot < bound)).all())


def _gentler(problem: Problem, finalist: Candidates) -> Candidates:
    """The finalist, with all settings that have a cautious direction moved that way together.

    One at a time, slower learning would always look best, and that only puts a failure off.
    """
    way = np.array([axis.setting.cautious for axis in problem.space.axes])
    if not way.any():
        return finalist.take([])
    lengths = constants.MUTATION * 2.0 ** np.arange(-2, 2)
    return finalist.moved(finalist.position + np.outer(lengths, way))
