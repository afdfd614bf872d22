"""A `Problem` runs candidates on an ensemble, counts the work and keeps the losses."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbeam.execution.batch import Columns, step_numbers
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates, Trials
from jbeam.studies.tuning.cases import Cases, Differentiated, Request
from jbeam.studies.tuning.objective import LOST_EVENT, Objective, finite
from jbeam.studies.tuning.protocol import Ensemble, Protocol
from jbeam.studies.tuning.space import Space

Losses = Float[np.ndarray, "candidates cases rigs"]
Gradients = dict[int, Float[np.ndarray, "cases continuous"]]


class Stopped(Exception):
    """The user asked the search to end."""


class Milestone(NamedTuple):
    """The least loss so far on one ensemble, after some work and in some stage."""

    spent: float
    stage: str
    loss: float


class Slopes(NamedTuple):
    """One candidate, run on an ensemble and differentiated on some of its rigs.

    Attributes:
        trial: The candidate with its loss.
        losses: Of each run.
        weights: The slope of the candidate's loss in that of each run.
        gradients: Of the smooth losses in the candidate's position, by the place of their rig.
    """

    trial: Trials
    losses: Float[np.ndarray, "cases rigs"]
    weights: Float[np.ndarray, "cases rigs"]
    gradients: Gradients

    def weighted(self, gradients: Gradients) -> Float[np.ndarray, " continuous"]:
        """The gradient of the candidate's loss, from those of some or all of its rigs."""
        with np.errstate(all="ignore"):
            parts = [self.weights[:, place] @ by_case for place, by_case in gradients.items()]
            return np.sum(parts, axis=0)


@dataclasses.dataclass
class Problem:
    """What is searched, and what the search has found so far.

    Attributes:
        cases: The scenarios that one setting must serve.
        space: The settings.
        objective: The loss of one run.
        protocol: The ensembles.
        budget: The work to spend, or None to go on while the search gains.
        floor: The loss at the physical limit, or None if that is unknown or out of reach.
        report: Called with the work so far, after each batch of runs.
        stop: Once it is set, the next batch raises `Stopped`.
        spent: The work so far, in sustained runs for each case and each rig of the search.
        history: A milestone for each batch.
    """

    cases: Cases
    space: Space
    objective: Objective
    protocol: Protocol
    budget: int | None = None
    floor: float | None = None
    report: Callable[[float], None] = lambda spent: None
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    spent: float = 0.0
    history: list[Milestone] = dataclasses.field(default_factory=list)
    _trials: dict[Ensemble, Trials] = dataclasses.field(default_factory=dict)

    @property
    def left(self) -> float:
        """The work that the budget still allows."""
        return np.inf if self.budget is None else self.budget - self.spent

    @property
    def effort(self) -> float:
        """The work that amounts to `EFFORT` for each case."""
        loop = self.cases.loops(self.space.opening)[0]
        samples = len(self.protocol.searched.rigs) * self.cases.duration(1) / loop.sample_time
        return constants.EFFORT / (samples * step_numbers(loop))

    @property
    def ladder(self) -> list[Ensemble]:
        """That of the protocol, without the rungs whose runs cannot be shortened."""
        *lower, top = self.protocol.ladder
        return [*(rung for rung in lower if self.cost(rung) < self.cost(top)), top]

    def cost(self, ensemble: Ensemble, differentiated: int = 0) -> float:
        """The work of running one candidate on an ensemble, with gradients on so many rigs."""
        runs = len(ensemble.rigs) + differentiated * (constants.GRADIENT_COST - 1)
        work = np.mean([self.cases.work(ensemble.length_of(rig)) for rig in ensemble.rigs])
        return runs / len(self.protocol.searched.rigs) * float(work)

    def tried(self, ensemble: Ensemble) -> Trials:
        """All the candidates that have run on an ensemble, which may be none."""
        if ensemble in self._trials:
            return self._trials[ensemble]
        positions = np.zeros((0, len(self.space.axes)))
        choices = np.zeros((0, len(self.space.choices)), int)
        return Trials(Candidates(positions, choices), np.zeros(0))

    def attempt(self, candidates: Candidates, ensemble: Ensemble, stage: str) -> Trials:
        """Run candidates.

        Args:
            candidates: One or more.
            ensemble: One of the protocol's.
            stage: For the history.

        Returns:
            The candidates with their losses.
        """
        self._check_stop()
        groups = list(self.space.groups(candidates))
        answers = self.cases.run([Request(group.settings, ensemble) for group in groups])
        loss = np.empty(candidates.size)
        for group, summaries in zip(groups, answers, strict=True):
            loss[group.rows] = self.combine(self.objective.of_runs(summaries), ensemble)
        trials = Trials(candidates, loss)
        self._record(trials, ensemble, stage, work=candidates.size * self.cost(ensemble))
        return trials

    def differentiate(
        self, candidates: Candidates, ensemble: Ensemble, differentiated: Sequence[Sequence[int]]
    ) -> list[Slopes]:
        """Run candidates, and take the exact gradient of some of their runs.

        This changes nothing, so any thread may call it. Pass its result to `count`.

        Args:
            candidates: One or more.
            ensemble: Of the protocol's ladder.
            differentiated: For each candidate, the places in the ensemble of one or more rigs.

        Returns:
            What was found for each candidate.
        """
        self._check_stop()
        singles = [candidates.take([row]) for row in range(candidates.size)]
        requests = {}
        for row, (candidate, places) in enumerate(zip(singles, differentiated, strict=True)):
            settings = self.space.settings(candidate)
            for place, rig in enumerate(ensemble.rigs):
                objective = self.objective if place in places else None
                requests[row, place] = Request(settings, ensemble._replace(rigs=(rig,)), objective)
        # The gradients go first, so that the quicker runs fill the gaps between them.
        in_turn = sorted(requests, key=lambda key: requests[key].objective is None)
        answers = dict(
            zip(in_turn, self.cases.run([requests[key] for key in in_turn]), strict=True)
        )

        found = []
        for row, (candidate, places) in enumerate(zip(singles, differentiated, strict=True)):
            by_rig = []
            for place in range(len(ensemble.rigs)):
                answer = answers[row, place]
                by_rig.append(answer.loss if place in places else self.objective.of_runs(answer))
            losses = finite(np.dstack(by_rig))
            slopes = self.space.slopes(candidate)
            gradients = {place: _in_position(answers[row, place], slopes) for place in places}
            trial = Trials(candidate, self.combine(losses, ensemble))
            found.append(Slopes(trial, losses[0], self.weights(losses, ensemble)[0], gradients))
        return found

    def count(self, found: list[Slopes], ensemble: Ensemble) -> list[Slopes]:
        """Record the trials and the work of a call of `differentiate`, and pass its result on."""
        work = sum(self.cost(ensemble, len(slopes.gradients)) for slopes in found)
        self._record(Trials.join([slopes.trial for slopes in found]), ensemble, "gradient", work)
        return found

    def weights(self, losses: Losses, ensemble: Ensemble) -> Losses:
        """The slope of each candidate's loss in that of each of its runs."""
        counted = _counted(losses, ensemble)
        return np.where(counted == losses, self._shares(counted, ensemble), 0)

    def combine(self, losses: Losses, ensemble: Ensemble) -> Float[np.ndarray, " candidates"]:
        """One loss for each candidate, from those of its runs on an ensemble."""
        counted = _counted(losses, ensemble)
        return (self._shares(counted, ensemble) * counted).sum(axis=(1, 2))

    def _shares(self, losses: Losses, ensemble: Ensemble) -> Losses:
        """The steady runs have a share of one between them, and each event adds its own."""
        worst_share = self.protocol.worst_share
        if ensemble == self.protocol.screen and ensemble != self.protocol.searched:
            # Far from any setting that serves them all, the worst run alone gives no direction.
            worst_share = min(worst_share, constants.WORST_SHARE)
        is_eventful = _is_eventful(ensemble)
        candidates, cases, _ = losses.shape
        by_run = np.where(is_eventful, -np.inf, losses).reshape(candidates, -1)
        is_worst = np.arange(by_run.shape[1]) == by_run.argmax(axis=1)[:, None]
        in_mean = (1 - worst_share) / (cases * len(ensemble.steady.rigs))
        steady = worst_share * is_worst.reshape(losses.shape) + in_mean
        return np.where(is_eventful, constants.TIE_PRICE / cases, steady)

    def _record(self, trials: Trials, ensemble: Ensemble, stage: str, work: float) -> None:
        self._trials[ensemble] = Trials.join([self.tried(ensemble), trials])
        self.spent += work
        self.history.append(Milestone(self.spent, stage, float(self.tried(ensemble).loss.min())))
        self.report(self.spent)

    def _check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped


def _counted(losses: Losses, ensemble: Ensemble) -> Losses:
    """The losses, with a bound on those of events. One that no setting masters must not decide."""
    return np.where(_is_eventful(ensemble), np.minimum(losses, LOST_EVENT), losses)


def _is_eventful(ensemble: Ensemble) -> np.ndarray:
    return np.array([bool(rig.event) for rig in ensemble.rigs])


def _in_position(run: Differentiated, slopes: Columns) -> Float[np.ndarray, "cases continuous"]:
    """The chain rule, from the gradients in the values of one candidate on one rig."""
    parts = []
    # The gradient of a chaotic run may overflow.
    with np.errstate(all="ignore"):
        for key, slope in slopes.items():
            (by_case,) = run.gradients[key]
            parts.append(by_case.reshape(len(by_case), -1) @ slope.T)
        return np.sum(parts, axis=0)
