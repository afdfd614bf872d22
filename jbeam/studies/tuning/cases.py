"""The scenarios that one setting must serve, run on any ensemble."""

import dataclasses
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jbeam.execution import batch, field, survival
from jbeam.execution.batch import Columns, Row, Shared
from jbeam.execution.devices import Job
from jbeam.execution.gathering import RunJobs, run_jobs
from jbeam.execution.rigs import Rig
from jbeam.execution.uncertainty import belongs_to_rig, pin_frequency
from jbeam.exporting.work import StepWork, step_work
from jbeam.linear.scales import measured_amplitude
from jbeam.loop.baselines import shapes_baseline
from jbeam.loop.length import Length
from jbeam.loop.loop import (
    Loop,
    length_of,
    sampled_plant,
    segments_of,
    started_at,
    sustained_duration,
    unsupervised,
    with_length_as_value,
)
from jbeam.loop.metrics import Baseline, Summary, open_loop
from jbeam.scenario.scenario import Scenario, build, designed
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.objective import Objective
from jbeam.studies.tuning.protocol import Ensemble, WorkingDay

T = TypeVar("T")

Changes = Mapping[str, object]
"""Scenario values that need a loop of their own, such as a size."""


class Settings(NamedTuple):
    """Settings that one loop serves.

    Attributes:
        changes: What they all have in common.
        columns: For some arrays of the loop, a row for each setting.
    """

    changes: Changes
    columns: Columns

    def as_values(self) -> dict[str, object]:
        """One setting, as `Scenario.set` takes it. A list of one number becomes that number."""
        values = dict(self.changes)
        for key, (value,) in self.columns.items():
            values[key] = value.item() if value.shape == (1,) else value.tolist()
        return values


class Request(NamedTuple):
    """Asks for each setting to be run on each case and each rig.

    Attributes:
        settings: What to run.
        ensemble: On which rigs, and for how long.
        objective: If given, each run gives its gradient in every column of real numbers.
    """

    settings: Settings
    ensemble: Ensemble
    objective: Objective | None = None


class Differentiated(NamedTuple):
    """The answer to a request with an objective.

    Attributes:
        loss: The exact one.
        gradients: Of the smooth one.
    """

    loss: Array
    gradients: Columns


def lasting(loop: Loop, length: float | None) -> Loop:
    """Give a loop the length of an ensemble, as a value.

    Args:
        loop: With the scenario's own duration.
        length: In sustained runs, or None to keep that duration.

    Returns:
        The loop. A shortened one has that share of the controlled time, and is judged over the
        last half of it. A loop in which things happen at set times is never shortened.
    """
    loop = with_length_as_value(loop)
    if length is None:
        return loop
    sustained = sustained_duration(loop)
    if length >= 1 or not loop.stationary:
        return loop.lasting(max(length, 1) * sustained)

    start = float(loop.controller.start)
    shortened = loop.lasting(start + length * (sustained - start))
    whole = cast(Length, shortened.length)
    controlled_steps = whole.steps - round(start / loop.sample_time)
    late_steps = np.int64(max(controlled_steps // 2, 1))
    return dataclasses.replace(shortened, length=whole._replace(late_steps=late_steps))


def rung_down(sustained: Shared) -> float:
    """Find when the motion without control has come down to its steady peak.

    Args:
        sustained: A loop of the sustained length, with its baseline.

    Returns:
        That time in seconds, but no sooner than the controller's start. It lies within the first
        quarter of the run, because a later start would make a sustained run longer.
    """
    loop, free = sustained.loop, cast(Baseline, sustained.baseline).open_loop
    segments = segments_of(loop)
    # A ringing that adds less than this does not hide an overshoot.
    bearable = 10 ** (constants.WORTH_A_TEST_DB / 20) * np.asarray(free.second_half.peak)
    ringing_segments = np.flatnonzero(np.asarray(free.peaks) > bearable).max(initial=-1) + 1
    samples = min(ringing_segments * int(segments.size), int(segments.steps) // 4)
    return max(float(samples) * loop.sample_time, float(loop.controller.start))


class Cases:
    """Builds each loop, rig and baseline once, however often it is run."""

    def __init__(self, scenarios: Sequence[Scenario], run: RunJobs = run_jobs) -> None:
        """Nothing is built until it is needed.

        Args:
            scenarios: One for each case.
            run: Takes the jobs to the devices.
        """
        self.scenarios = scenarios
        self._run_jobs = run
        self._kept: dict[Hashable, object] = {}

    def loops(self, changes: Changes) -> list[Loop]:
        """The loop of each case with some changes, on no rig and with its own duration."""
        return [loop for _, loop in self._built(changes)]

    def amplitude(self, case: int) -> float:
        """That of a case's measurement without control or noise."""
        return self._keep(("amplitude", case), lambda: measured_amplitude(self.loops({})[case]))

    def duration(self, length: float | None) -> float:
        """The seconds that a run of the first case takes, at the length of an ensemble."""
        loop = self.loops({})[0]
        steps = cast(Length, lasting(loop, length).length).steps
        return int(steps) * loop.sample_time

    def work(self, length: float | None) -> float:
        """The controlled time of such a run, in that of a sustained one."""
        start = float(self.loops({})[0].controller.start)
        return self._keep(
            ("work", length), lambda: (self.duration(length) - start) / (self.duration(1) - start)
        )

    def step_work(self, setting: Settings) -> list[StepWork]:
        """What one setting takes on a processor in each case, if its chain can be exported."""
        row = {key: value for key, (value,) in setting.columns.items()}
        return self._keep(
            ("step", json.dumps(setting.as_values())),
            lambda: [step_work(loop.set(row)) for loop in self.loops(setting.changes)],
        )

    def summaries(self, settings: Settings, ensemble: Ensemble) -> Summary:
        """Run one request that needs no gradients."""
        (summaries,) = self.run([Request(settings, ensemble)])
        return summaries

    def fates(self, setting: Settings, day: WorkingDay) -> list[survival.Fates | None]:
        """Take one setting through a working day.

        Args:
            setting: One.
            day: One of the protocol's.

        Returns:
            For each case its fates, or None if no event can happen to it.
        """
        changes, columns = setting
        loop = self.loops(changes)[0]
        # A day is made for one rig, so the values of a rig's own keys need a day of their own.
        of_rig = {key for key in columns if belongs_to_rig(key) or shapes_baseline(loop, key)}
        changes = Settings(changes, {key: columns[key] for key in sorted(of_rig)}).as_values()
        own = {key: column for key, column in columns.items() if key not in of_rig}

        def live() -> list[survival.Fates | None]:
            ready = self._keep(
                ("days", json.dumps(changes), day),
                lambda: [self._ready(changes, case, day) for case in range(len(self.scenarios))],
            )
            return [each and survival.live_through(each, own, self._run_jobs) for each in ready]

        return self._keep(("fates", json.dumps(setting.as_values()), day), live)

    def run(self, requests: Sequence[Request]) -> list[PyTree]:
        """Run some requests together, so that they fill the cores.

        Args:
            requests: Those that take longest should come first.

        Returns:
            For each a `Summary`, or `Differentiated` if it has an objective. Every array begins
            with the axes (settings, cases, rigs).
        """
        jobs_by_request = [self._jobs(request) for request in requests]
        results = iter(self._run_jobs([job for jobs in jobs_by_request for job in jobs]))
        cases = len(self.scenarios)
        return [_by_case([next(results) for _ in jobs], cases) for jobs in jobs_by_request]

    def _jobs(self, request: Request) -> list[Job]:
        """A job for each rig of each case."""
        changes, columns = request.settings
        name = json.dumps(changes)
        supervised = request.ensemble.supervised
        jobs = []
        for case in range(len(self.scenarios)):
            for rig in request.ensemble.rigs:
                length = request.ensemble.length_of(rig)
                key = (name, case, rig, length, supervised)
                if key not in self._kept:
                    prepare = self._prepared if supervised else self._unsupervised
                    self._kept[key] = prepare(changes, case, rig, length)
                jobs.append(_job(cast(Shared, self._kept[key]), columns, request.objective))
        return jobs

    def _built(self, changes: Changes) -> list[tuple[Scenario, Loop]]:
        def build_all() -> list[tuple[Scenario, Loop]]:
            changed = [scenario.set(changes) for scenario in self.scenarios]
            return [(scenario, build(scenario)) for scenario in changed]

        return self._keep(json.dumps(changes), build_all)

    def _unsupervised(self, changes: Changes, case: int, rig: Rig, length: float | None) -> Shared:
        """As `_prepared`, without any supervisor, but with a start that waits as that would."""
        model, start = self.loops(changes)[case], None
        if unsupervised(model) is not model and model.stationary and length is not None:
            # Beside the ringing of a machine's start, a violent start of control would look mild.
            start = rung_down(self._prepared(changes, case, rig, 1.0))
        loop, baseline = self._prepared(changes, case, rig, length, start)
        return Shared(unsupervised(loop), baseline)

    def _prepared(
        self,
        changes: Changes,
        case: int,
        rig: Rig,
        length: float | None,
        start: float | None = None,
    ) -> Shared:
        """The loop of one rig, and its baseline. The controller may be given another start."""
        scenario, model = self._built(changes)[case]
        loop = rig.apply(scenario, model, self.amplitude(case))
        if start is not None:
            loop = started_at(loop, start)
        loop = lasting(loop, length)
        if rig.aftermath is not None:
            loop = rig.aftermath.apply(scenario, loop, self.amplitude(case))

        # Most changes are the controller's, and leave the plant and the baseline as they are.
        shaping = {key: value for key, value in changes.items() if shapes_baseline(loop, key)}
        key = (json.dumps(shaping), case, rig)
        plant = self._keep(("plant", key), lambda: sampled_plant(loop))
        # The start of control matters to a run without control only where it changes the length.
        samples = tuple(map(int, length_of(loop)))
        baseline = self._keep(("baseline", key, samples), lambda: open_loop(loop, plant))
        # It cannot be stale, and a program that does not check that compiles sooner.
        return Shared(loop, baseline._replace(origin=None))

    def _ready(self, changes: Changes, case: int, day: WorkingDay) -> survival.ReadyDay | None:
        """The day of one case, or None if none of its events can happen there."""
        scenario, _ = self._built(changes)[case]

        def whole_day() -> field.Day | None:
            try:
                return field.working_day(pin_frequency(designed(scenario)), dict(day.sizes))
            except field.NoDay:
                return None

        # The whole day is made first, so that every part of it has the same compiled program.
        whole = self._keep(("whole day", json.dumps(changes), case, day.sizes), whole_day)
        if whole is None:
            return None
        runs = {name: run for name, run in whole.runs.items() if name in (day.only or whole.runs)}

        def on_rig(run: Scenario) -> Loop:
            return day.rig.apply(run, build(run), self.amplitude(case))

        return survival.made_ready(whole._replace(runs=runs), on_rig) if runs else None

    def _keep(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return cast(T, self._kept[key])


def _job(shared: Shared, columns: Columns, objective: Objective | None) -> Job:
    """The runs of some settings on one rig."""
    loop = shared.loop
    if any(shapes_baseline(loop, key) for key in columns):
        shared = Shared(loop, baseline=None)
    rows = Row(dict(columns) or batch.unchanged_run(loop), baseline=None)
    if objective is None:
        return Job(batch.evaluate_row, shared, rows, batch.run_bytes(loop))
    return gradient_job(shared, rows, objective)


def gradient_job(shared: Shared, rows: Row, objective: Objective) -> Job:
    """Ask for some runs of one loop with their gradients.

    Args:
        shared: The loop and its baseline.
        rows: The values of each run.
        objective: The loss to differentiate.

    Returns:
        A job whose results are `Differentiated`.
    """
    # As arrays, the penalties and the bound are values of the program, and not part of it.
    traced_objective = jax.tree.map(np.asarray, objective)
    return Job(
        _differentiate_row, (shared, traced_objective), rows, batch.gradient_bytes(shared.loop)
    )


def _differentiate_row(common: tuple[Shared, Objective], row: Row) -> Differentiated:
    """One run's loss, and the gradient in each of its values that is a real number."""
    shared, objective = common

    def loss(moving: Columns) -> tuple[Array, Array]:
        summary = batch.evaluate_row(shared, row._replace(values={**row.values, **moving}))
        return objective.smooth(summary), objective.exact(summary)

    values = cast(Columns, row.values)
    real = {key: value for key, value in values.items() if value.dtype.kind == "f"}
    gradients, exact = jax.grad(loss, has_aux=True)(real)
    return Differentiated(exact, gradients)


def _by_case(results: list[PyTree], cases: int) -> PyTree:
    """Stack the results of the jobs, so that the axes of cases and rigs follow that of settings."""

    def stack(*leaves: np.ndarray) -> np.ndarray:
        settings, *others = leaves[0].shape
        return np.stack(leaves, axis=1).reshape(settings, cases, -1, *others)

    return jax.tree.map(stack, *results)
