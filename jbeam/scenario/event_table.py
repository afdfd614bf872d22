"""The `[events]` table: what happens to the rig while it runs."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, NamedTuple

from jbeam.errors import InputError
from jbeam.scenario.fields import About, Context, Indices, NonNegative, Table, as_list, as_rows
from jbeam.scenario.signal_tables import Excitation, TonesTable
from jbeam.scenario.spans import SCHEDULED, Spans, late_time_doubts, span_problems

if TYPE_CHECKING:
    from jbeam.blocks.events import Events

Entries = Annotated[list[float], SCHEDULED] | Annotated[list[list[float]], SCHEDULED]
"""One row of numbers, or a list of them."""

# These are the numbers in a row of each key that is no span.
_COLUMNS = {
    "load": ("time", "factor"),
    "speed": ("time", "factor"),
    "tones": ("from", "to", "frequency", "amplitude"),
    "knocks": ("time", "impulse"),
    "modes": ("time", "factor"),
}
# These keys list points, with straight lines between them.
_COURSES = ("load", "speed")
_SENSOR_FAULTS = ("unplugged", "reversed", "stuck")


class Mark(NamedTuple):
    """An event as a figure shows it: a name, and when it begins and ends in seconds."""

    name: str
    begin: float
    end: float


class EventsTable(Table):
    """What happens to the rig during a run. The controller is not told.

    `load` and `speed` are points `[time, factor]`, with straight lines between them. Two points
    at one time make a jump. Each of the sensors' faults takes a span `[from, to]`, or several.
    """

    load: Annotated[
        Entries | None, About("Multiplies the disturbance. At 0 the machine stands.", "s, 1")
    ] = None
    speed: Annotated[Entries | None, About("Multiplies every tone's frequency.", "s, 1")] = None
    tones: Annotated[
        Entries | None,
        About(
            "New tones, each `[from, to, frequency, amplitude]`. One grows between its two times, "
            "and then stays.",
            "s, s, Hz",
        ),
    ] = None
    knocks: Annotated[
        Entries | None,
        About(
            "Blows at every actuator's place, each `[time, impulse]`. The impulse is in the "
            "plant's input unit times seconds.",
            "s",
        ),
    ] = None
    modes: Annotated[
        list[NonNegative] | None,
        About("`[time, factor]`: from then on, every mode's frequency is multiplied.", "s, 1"),
    ] = None
    unplugged: Annotated[
        Spans | None, About("When a sensor reads only its noise and its offset.", "s")
    ] = None
    reversed: Annotated[Spans | None, About("When its sign is wrong.", "s")] = None
    stuck: Annotated[Spans | None, About("When it repeats its last reading.", "s")] = None
    sensors: Annotated[
        Indices | None, About("Those that have these faults, counted from 1. By default all.")
    ] = None

    def build(self, context: Context) -> "Events":
        import numpy as np

        from jbeam.blocks.events import Events

        is_faulty = None
        if self.sensors is not None:
            if max(as_list(self.sensors)) > context.outputs:
                raise InputError(
                    f"events.sensors = {self.sensors}, but there are only {context.outputs} "
                    "sensor(s). Count them from 1."
                )
            is_faulty = np.isin(np.arange(1, context.outputs + 1), self.sensors)
        # The block takes `modes` as the single row that it is.
        arrays = self._rows() | {"modes": self.modes}
        return self.mirror(Events, **arrays, is_faulty=is_faulty)

    def problems(self, scenario: Excitation) -> Iterator[str]:
        for key, rows in self._rows().items():
            if key in _SENSOR_FAULTS:
                yield from span_problems(f"events.{key}", rows, scenario.sample_time)
            elif problem := _row_problem(key, rows):
                yield problem
        if self.speed is not None and not isinstance(scenario.disturbance, TonesTable):
            yield 'events.speed needs disturbance.kind = "tones". Change one of the two.'

    def doubts(self, scenario: Excitation) -> Iterator[str]:
        for name, begin, _ in self.marks():
            yield from late_time_doubts(f"events.{name}", begin, scenario.duration)
        frequencies = [frequency for _, _, frequency, _ in self._rows().get("tones", [])]
        if self.speed is not None:
            fastest = max(factor for _, factor in as_rows(self.speed))
            frequencies.append(fastest * max(scenario.disturbance.frequencies()))
        nyquist = 0.5 / scenario.sample_time
        if max(frequencies, default=0) >= nyquist:
            yield (
                f"[events] reaches {max(frequencies):g} Hz, which is not below the Nyquist "
                f"frequency of {nyquist:g} Hz, so the controller sees an alias. Shorten "
                "sample_time."
            )

    def marks(self) -> Iterator[Mark]:
        """Each event under the name of its key. A change of load or of speed is one event."""
        for key, rows in self._rows().items():
            if key in _COURSES:
                pairs = itertools.pairwise(rows)
                yield from (Mark(key, old[0], new[0]) for old, new in pairs if old[1] != new[1])
            elif key in ("knocks", "modes"):
                yield from (Mark(key, time, time) for time, _ in rows)
            else:
                yield from (Mark(key, begin, end) for begin, end, *_ in rows)

    def _rows(self) -> dict[str, list[list[float]]]:
        """The keys that are set, but for `sensors`, each as a list of rows."""
        given = {key: getattr(self, key) for key in (*_COLUMNS, *_SENSOR_FAULTS)}
        return {key: as_rows(value or [[]]) for key, value in given.items() if value is not None}


def _row_problem(key: str, rows: list[list[float]]) -> str:
    """What is wrong with the rows of a key that is no span, if anything is."""
    columns = _COLUMNS[key]
    form = f"[{', '.join(columns)}]"
    for row in rows:
        if len(row) != len(columns):
            return f"events.{key} has {row}, but needs {len(columns)} numbers there: {form}."
        named = dict(zip(columns, row, strict=True))
        named.pop("impulse", None)  # A blow may come from either side.
        if min(named.values()) < 0:
            return f"events.{key} has {row}, but no number of {form} may be negative."
        if named.get("from", 0) > named.get("to", 0):
            return f"events.{key} has {row}, but {form} needs from ≤ to. Swap the two."
        if named.get("frequency") == 0 or (key == "modes" and named["factor"] == 0):
            return f"events.{key} has {row}, which gives a frequency of zero. Raise it."
    times = [row[0] for row in rows]
    if key in _COURSES and times != sorted(times):
        return f"The times of events.{key} must not fall from one point to the next. Sort them."
    return ""
