"""Runs the events of a working day, and judges whether the controller survives each."""

from collections.abc import Callable, Collection
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbeam.blocks.stages.base import Fault, Phase
from jbeam.execution import batch, devices
from jbeam.execution.field import Day, Timeline
from jbeam.execution.gathering import RunJobs, run_jobs
from jbeam.loop.loop import Loop, sampled_plant, segments_of, with_length_as_value
from jbeam.loop.metrics import Baseline, open_loop
from jbeam.loop.rollouts import Response, respond
from jbeam.scenario.scenario import Scenario, build

LOUDER_DB = 0.5
"""A controller survives an event if it ends no more than so many decibels louder than none."""

WORST_BURST = 3.0
"""It must also burst to no more than so many times the motion without control."""

FAILURE = (
    f"ends more than {LOUDER_DB:g} dB louder than without control, or bursts above {WORST_BURST:g}"
)
"""What a run does if the controller does not survive, in the words of a report."""


class Fates(NamedTuple):
    """What became of the controller in each event.

    Attributes:
        events: Their names.
        attenuation_db: Of the RMS at the end of each run. It is NaN if the run overflowed.
        free: The RMS of the motion without control, in a window that moves through the run.
        controlled: The same with control.
        time: The middle of each window, in seconds.
        window: Its length, in seconds.
        phases: Where any supervisor stands at the end, or "" without one.
        reasons: Why it holds the controller off, or "".
    """

    events: list[str]
    attenuation_db: Float[np.ndarray, " events"]
    free: Float[np.ndarray, "events time"]
    controlled: Float[np.ndarray, "events time"]
    time: Float[np.ndarray, " time"]
    window: float
    phases: list[str]
    reasons: list[str]

    @property
    def burst(self) -> Float[np.ndarray, " events"]:
        """The loudest window with control, over the loudest without."""
        return self.controlled.max(axis=1) / self.free.max(axis=1)

    @property
    def is_supervised(self) -> bool:
        """Whether the controller has a supervisor."""
        return any(self.phases)

    @property
    def ends_quiet(self) -> Bool[np.ndarray, " events"]:
        """Whether each run keeps within `LOUDER_DB`."""
        return self.attenuation_db >= -LOUDER_DB

    @property
    def survives(self) -> Bool[np.ndarray, " events"]:
        """Whether each run keeps within `LOUDER_DB` and `WORST_BURST`."""
        return self.ends_quiet & (self.burst <= WORST_BURST)


def verdict(lost: Collection[str], remedy: str) -> str:
    """Say whether a controller survives its working day.

    Args:
        lost: The names of the events that it does not survive.
        remedy: Whole sentences on what to do, which are added only if there are any such events.

    Returns:
        The text for a report.
    """
    if not lost:
        return f"The controller survives every event: no run {FAILURE}."
    return f"The controller does not survive {', '.join(lost)}: a run {FAILURE}. {remedy}"


class ReadyDay(NamedTuple):
    """A day whose runs without control are done, so that many settings can share them.

    Attributes:
        runs: The loop of each event by its name, with its baseline.
        times: Of every run.
    """

    runs: dict[str, batch.Shared]
    times: Timeline


def made_ready(day: Day, on_rig: Callable[[Scenario], Loop] = build) -> ReadyDay:
    """Build the loop of each event, perhaps on an imperfect rig, and run it without control."""
    runs = {}
    for event, scenario in day.runs.items():
        loop = with_length_as_value(on_rig(scenario))
        baseline = open_loop(loop, sampled_plant(loop))._replace(origin=None)
        runs[event] = batch.Shared(loop, baseline)
    return ReadyDay(runs, day.times)


def live_through(day: ReadyDay, setting: batch.Columns, run: RunJobs = run_jobs) -> Fates:
    """Run each event of a day with control.

    Args:
        day: With one event or more.
        setting: One row of values to lay over the controller's. There may be no columns.
        run: Takes the jobs to the devices.

    Returns:
        The figures of the runs.
    """
    runs = list(day.runs.values())
    loop = runs[0].loop
    row = setting or batch.unchanged_run(loop)
    jobs = [devices.Job(_respond, shared, row, batch.run_bytes(loop)) for shared in runs]
    controlled = [devices.take_rows(rows, 0) for rows in run(jobs)]
    free = jax.device_get([cast(Baseline, shared.baseline).open_loop for shared in runs])

    segments, sample_time = segments_of(loop), loop.sample_time
    size, used = int(segments.size), int(segments.used)
    first_judged = (int(segments.steps) - round(day.times.judged / sample_time)) // size
    width = max(round(day.times.burst_window / (size * sample_time)), 1)

    def final_power(runs: list[Response]) -> np.ndarray:
        return np.array([each.late.mean_square[first_judged:used].sum() for each in runs])

    def rolling_rms(runs: list[Response]) -> np.ndarray:
        powers = np.array([each.segments.mean_square[:used] for each in runs])
        return np.sqrt(np.lib.stride_tricks.sliding_window_view(powers, width, axis=1).mean(axis=2))

    verdicts = [each.verdict for each in controlled]
    # A run that overflowed has no figure.
    with np.errstate(all="ignore"):
        decibels = 10 * np.log10(final_power(free) / final_power(controlled))
        return Fates(
            events=list(day.runs),
            attenuation_db=np.where(np.isfinite(decibels), decibels, np.nan).astype(float),
            free=rolling_rms(free),
            controlled=rolling_rms(controlled),
            time=(np.arange(used - width + 1) + width / 2) * size * sample_time,
            window=width * size * sample_time,
            phases=[str(Phase(int(each.phase))) if each else "" for each in verdicts],
            reasons=[str(Fault(int(each.reason))) if each else "" for each in verdicts],
        )


def _respond(shared: batch.Shared, values: batch.Columns) -> Response:
    return respond(shared.loop.set(values), cast(Baseline, shared.baseline).plant)
