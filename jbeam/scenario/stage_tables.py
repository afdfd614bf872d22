"""The tables of the stages around the filter and the controller, and the `[schedule]`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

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
    Taps,
    Timing,
    Whole,
    as_rows,
    check_taps,
    listed,
)
from jbeam.scenario.signal_tables import Excitation, ImpactTable
from jbeam.scenario.spans import Spans, Times, late_time_doubts, span_problems
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.schedule import Schedule
    from jbeam.blocks.stages.dc_blocker import DCBlocker
    from jbeam.blocks.stages.guards import InputGuard
    from jbeam.blocks.stages.supervisor import Supervisor
    from jbeam.blocks.stages.virtual_sensor import VirtualSensor

# Over fewer periods than these, the mean power of a tone ripples by more than 2%.
_FEWEST_PERIODS = 4


class ErrorStageTable(KindTable):
    """Its `build` gives the `AbstractStage` that comes before the filter."""

    section: ClassVar[str] = "error_stage"


class CommandStageTable(KindTable):
    """Its `build` gives the `AbstractStage` that comes after the controller."""

    section: ClassVar[str] = "command_stage"


class VirtualSensorTable(Table):
    """Adds past inputs to the measurement, so that quieting the sum quiets the judged output.

    It serves an aliased accelerometer, or a sensor away from the point that matters.
    """

    coefficients: Annotated[
        Literal["auto"] | Taps,
        Setting("array", natural="path_gain", tuned=True),
        About(
            "Of u_(k−1), u_(k−2), ...: numbers, or matrices with a row for each sensor. "
            '`"auto"` designs two for each tone on the scenario\'s plant.'
        ),
    ] = "auto"

    def build(self, context: Context) -> "VirtualSensor | None":
        """The block, or None if it is still to be designed."""
        from jbeam.blocks.stages.virtual_sensor import VirtualSensor

        if self.coefficients == "auto":
            return None
        check_taps("virtual_sensor.coefficients", self.coefficients, context)
        return self.mirror(VirtualSensor)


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
        About("It measures powers over this time. Let it hold four periods or more.", "samples"),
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
        starts["resets"] = listed(self.resets) or []
        for key, times in starts.items():
            if times:
                yield from late_time_doubts(f"schedule.{key}", max(times), scenario.duration)

    def _spans(self) -> dict[str, list[list[float]]]:
        """The keys of spans that are set, each as a list of them."""
        given = {"off": self.off, "frozen": self.frozen, "bad_readings": self.bad_readings}
        return {key: as_rows(spans) for key, spans in given.items() if spans is not None}
