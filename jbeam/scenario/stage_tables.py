"""The tables of the stages around the filter and the controller, and the `[schedule]`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import (
    About,
    Context,
    Count,
    Delay,
    KindTable,
    NonNegative,
    Table,
    Timing,
    Whole,
    as_rows,
    listed,
)
from jbeam.scenario.signal_tables import Excitation, ImpactTable
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.schedule import Schedule
    from jbeam.blocks.stages.dc_blocker import DCBlocker
    from jbeam.blocks.stages.guards import InputGuard
    from jbeam.blocks.stages.supervisor import Supervisor

# A span of one sample may come out this much shorter, as a difference of two rounded times.
_ONE_SAMPLE = 1 - 1e-6

# Over fewer periods than these, the mean power of a tone ripples by more than 2%.
_FEWEST_PERIODS = 4

SOME = Field(min_length=1, max_length=limits.MAX_SCHEDULED)
Times = Annotated[list[NonNegative], SOME]
Spans = Times | Annotated[list[list[NonNegative]], SOME]
"""One [from, to], or a list of them."""


def span_problems(key: str, spans: list[list[float]], sample_time: float) -> Iterator[str]:
    """Say what is wrong with the spans of a dotted key."""
    for span in spans:
        if len(span) != 2 or span[0] >= span[1]:
            yield f"{key} has {span}, but a span is [from, to], with from < to."
        elif span[1] - span[0] < sample_time * _ONE_SAMPLE:
            yield (
                f"{key} has {span}, which is shorter than sample_time = {sample_time:g} s. "
                "Lengthen it."
            )


class ErrorStageTable(KindTable):
    """Its `build` gives the `AbstractStage` that comes before the filter."""

    section: ClassVar[str] = "error_stage"


class CommandStageTable(KindTable):
    """Its `build` gives the `AbstractStage` that comes after the controller."""

    section: ClassVar[str] = "command_stage"


class GuardTable(Table):
    """The guards against bad readings and overflow.

    The exported C always has them. The simulator runs them if the scenario has this table, or
    `schedule.bad_readings`.
    """

    bridged: Annotated[
        Delay,
        Setting("integer", 0, 16),
        About(
            "Bad readings in a row that the last good one stands in for. After more, the command "
            "is zero.",
            "samples",
        ),
    ] = 4
    longest_pause: Annotated[
        Delay,
        Setting("integer", 16, 1024),
        About("After a gap, adaptation waits for as long again, but at most this.", "samples"),
    ] = 256

    def build(self, context: Context | None = None) -> "InputGuard":
        from jbeam.blocks.stages.guards import InputGuard

        return self.mirror(InputGuard)

    def problems(self, scenario: Timing) -> Iterator[str]:
        if self.longest_pause < self.bridged:
            yield (
                f"guard.longest_pause = {self.longest_pause} is less than guard.bridged = "
                f"{self.bridged}, so no gap would ever switch the command off. Raise it."
            )


class DCBlockerTable(Table):
    """Subtracts a running mean from the error, so that a sensor's offset and drift do no harm."""

    window: Annotated[
        float,
        Field(ge=2, le=limits.MAX_STEPS),
        Setting("log", 30, 3000),
        About("The mean's time constant. Keep it above a period of the lowest tone.", "samples"),
    ] = 500.0

    def build(self, context: Context) -> "DCBlocker":
        from jbeam.blocks.stages.dc_blocker import DCBlocker

        return self.mirror(DCBlocker)

    def problems(self, scenario: Excitation) -> Iterator[str]:
        if scenario.reference is not None and scenario.reference.offset:
            yield (
                "[dc_blocker] would hide reference.offset from the controller. Drop one of the two."
            )


class SupervisorTable(Table):
    """Switches the controller off when it does harm, a sensor dies or a command sticks."""

    span: Annotated[
        Count,
        Field(ge=32, le=limits.MAX_SPAN),
        About("It measures powers over this time. Keep it above ten periods.", "samples"),
    ] = 256
    loudest: Annotated[
        float,
        Field(gt=1, le=1000),
        About("So many times the amplitude of z without control raise an alarm at once."),
    ] = 2.0
    surge: Annotated[
        float,
        Field(gt=1, le=1000),
        About("So many times the highest amplitude of the command do so too, once z was quiet."),
    ] = 2.0
    retries: Annotated[
        Whole,
        Field(ge=0, le=limits.MAX_RETRIES),
        About("It tries again after so many failures, and stays off after the next."),
    ] = 3
    wait: Annotated[
        Count,
        Field(le=limits.MAX_STEPS),
        About("The wait after the first failure. Each further one doubles it.", "samples"),
    ] = 1024

    def build(self, context: Context) -> "Supervisor":
        from jbeam.blocks.stages.supervisor import Supervisor

        return self.mirror(Supervisor)

    def doubts(self, scenario: Excitation) -> Iterator[str]:
        if isinstance(scenario.disturbance, ImpactTable):
            yield (
                "[supervisor] lets the controller act only once it has heard a steady vibration, "
                "and a single hit is none. Drop that table."
            )
        lowest = min(scenario.disturbance.frequencies(), default=math.inf)
        needed = _FEWEST_PERIODS / (lowest * scenario.sample_time)
        if self.span < needed:
            yield (
                f"supervisor.span = {self.span} samples holds under {_FEWEST_PERIODS} periods of "
                f"the {lowest:g} Hz tone, so its powers ripple. Set it to {math.ceil(needed)} "
                "or more."
            )


class ScheduleTable(Table):
    """What the firmware does to the controller during a run. The exported C does not hold it.

    A span is `[from, to]`, and each of the first three keys takes one span or a list of them.
    """

    off: Annotated[
        Spans | None, About("When the controller is paused, and its command is zero.", "s")
    ] = None
    frozen: Annotated[Spans | None, About("When it acts, but does not adapt.", "s")] = None
    bad_readings: Annotated[
        Spans | None, About("When it gets NaN in the place of each measurement.", "s")
    ] = None
    resets: Annotated[
        NonNegative | Times | None, About("When it forgets what it has learnt.", "s")
    ] = None

    def build(self, context: Context) -> "Schedule":
        from jbeam.blocks.schedule import Schedule

        return self.mirror(Schedule, **self._spans(), resets=listed(self.resets))

    def problems(self, scenario: Timing) -> Iterator[str]:
        for key, spans in self._spans().items():
            yield from span_problems(f"schedule.{key}", spans, scenario.sample_time)

    def doubts(self, scenario: Timing) -> Iterator[str]:
        starts = {key: [span[0] for span in spans] for key, spans in self._spans().items()}
        for key, times in (starts | {"resets": listed(self.resets) or []}).items():
            if max(times, default=0) >= scenario.duration:
                yield (
                    f"schedule.{key} has the time {max(times):g} s, which is past duration = "
                    f"{scenario.duration:g} s. Times are in seconds, and not in samples."
                )

    def _spans(self) -> dict[str, list[list[float]]]:
        """The keys of spans that are set, each as a list of them."""
        given = {"off": self.off, "frozen": self.frozen, "bad_readings": self.bad_readings}
        return {key: as_rows(spans) for key, spans in given.items() if spans is not None}
