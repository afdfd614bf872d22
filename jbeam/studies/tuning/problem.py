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
from jbeam.studies.tuning.objective import Objective, finite
from jbeam.studies.tuning.protocol import Ensemble, Protocol
from jbeam.studies.tuning.space import Space

Losses = Float[np.ndarray, "candidates cases rigs"]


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
        gradients: Of each differentiated run's smooth loss, in the candidate's position.
    """

    trial: Trials
    losses: Float[np.ndarray, "cases rigs"]
    gradients: Float[np.ndarray, "cases differentiated continuous"]


@dataclasses.dataclass
class Problem:
    """What is searched, and what the search has found so far.

    Attributes:
        cases: The scenarios that one setting must serve.
        space: The settings.
        objective: The loss of one run.
        protocol: The ensembles.
        budget: The work to spend, or None to go on while the search gains.
        report: Called with the work so far, before each batch of runs.
        stop: Once it is set, the next batch raises `Stopped`.
        spent: The work so far, in sustained runs for each case and each rig of the search.
        history: A milestone for each batch.
    """

    cases: Cases
    space: Space
    objective: Objective
    protocol: Protocol
    budget: int | None = None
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
        """The work that takes about as long as compiling, and so is worth spending on a chance."""
        loop = self.cases.loops(self.space.opening)[0]
        runs = len(self.cases.scenarios) * len(self.protocol.searched.rigs)
        samples = runs * self.cases.duration(1) / loop.sample_time
        return constants.EFFORT / (samples * step_numbers(loop))

    def cost(self, ensemble: Ensemble) -> float:
        """The work of running one candidate on an ensemble."""
        share_of_rigs = len(ensemble.rigs) / len(self.protocol.searched.rigs)
        return share_of_rigs * self.cases.work(ensemble.length)

    def tried(self, ensemble: Ensemble) -> Trials | None:
        """All the candidates that have run on an ensemble, or None if there are none."""
        return self._trials.get(ensemble)

    def attempt(self, candidates: Candidates, ensemble: Ensemble, stage: str) -> Trials:
        """Run candidates.

        Args:
            candidates: One or more.
            ensemble: Of the protocol's ladder.
            stage: For the history.

        Returns:
            The candidates with their losses.
        """
        self._charge(candidates.size * self.cost(ensemble))
        groups = list(self.space.groups(candidates))
        answers = self.cases.run([Request(group.settings, ensemble) for group in groups])
        loss = np.empty(candidates.size)
        for group, summaries in zip(groups, answers, strict=True):
            loss[group.rows] = self.combine(self.objective.of_runs(summaries), ensemble)
        return self._record(Trials(candidates, loss), ensemble, stage)

    def slopes(
        self, candidates: Candidates, ensemble: Ensemble, differentiated: Sequence[Sequence[int]]
    ) -> list[Slopes]:
        """Run candidates, and take the exact gradient of some of their runs.

        Args:
            candidates: One or more.
            ensemble: Of the protocol's ladder.
            differentiated: For each candidate, the places in the ensemble of one or more rigs.

        Returns:
            What was found for each candidate.
        """
        singles = [candidates.take([row]) for row in range(candidates.size)]
        requests = {}
        for row, (candidate, places) in enumerate(zip(singles, differentiated, strict=True)):
            settings = self.space.settings(candidate)
            for place, rig in enumerate(ensemble.rigs):
                objective = self.objective if place in places else None
                requests[row, place] = Request(settings, ensemble._replace(rigs=(rig,)), objective)
        self._charge(sum(self._request_cost(request) for request in requests.values()))
        # The gradients go first, so that the quicker runs fill the gaps between them.
        in_turn = sorted(requests, key=lambda key: requests[key].objective is None)
        answers = dict(zip(in_turn, self.cases.run([requests[key] for key in in_turn]), strict=True))

        found = []
        for row, (candidate, places) in enumerate(zip(singles, differentiated, strict=True)):
            by_rig = []
            for place in range(len(ensemble.rigs)):
                answer = answers[row, place]
                by_rig.append(answer.loss if place in places else self.objective.of_runs(answer))
            losses = finite(np.dstack(by_rig))
            slopes = self.space.slopes(candidate)
            gradients = [_in_position(answers[row, place], slopes) for place in places]
            trial = Trials(candidate, self.combine(losses, ensemble))
            found.append(Slopes(trial, losses[0], np.stack(gradients, axis=1)))
        self._record(Trials.join([each.trial for each in found]), ensemble, "gradient")
        return found

    def weights(self, losses: Losses, ensemble: Ensemble) -> Losses:
        """The share of each run in its candidate's loss."""
        worst_share = self.protocol.worst_share
        if ensemble == self.protocol.screen:
            # Far from any setting that serves them all, the worst run alone gives no direction.
            worst_share = min(worst_share, 0.5)
        by_run = losses.reshape(len(losses), -1)
        runs = by_run.shape[1]
        is_worst = np.arange(runs) == by_run.argmax(axis=1)[:, None]
        return (worst_share * is_worst + (1 - worst_share) / runs).reshape(losses.shape)

    def combine(self, losses: Losses, ensemble: Ensemble) -> Float[np.ndarray, " candidates"]:
        """One loss for each candidate, from those of its runs on an ensemble."""
        return (self.weights(losses, ensemble) * losses).sum(axis=(1, 2))

    def _request_cost(self, request: Request) -> float:
        runs = 1 if request.objective is None else constants.GRADIENT_COST
        return runs * self.cost(request.ensemble)

    def _record(self, trials: Trials, ensemble: Ensemble, stage: str) -> Trials:
        earlier = self.tried(ensemble)
        kept = trials if earlier is None else Trials.join([earlier, trials])
        self._trials[ensemble] = kept
        self.history.append(Milestone(self.spent, stage, float(kept.loss.min())))
        return trials

    def _charge(self, work: float) -> None:
        if self.stop.is_set():
            raise Stopped
        self.report(self.spent)
        self.spent += work


def _in_position(run: Differentiated, slopes: Columns) -> Float[np.ndarray, "cases continuous"]:
    """The chain rule, from the gradients in the values of one candidate on one rig."""
    parts = []
    # The gradient of a chaotic run may overflow.
    with np.errstate(all="ignore"):
        for key, slope in slopes.items():
            (by_case,) = run.gradients[key]
            parts.append(by_case.reshape(len(by_case), -1) @ slope.T)
        return np.sum(parts, axis=0)
