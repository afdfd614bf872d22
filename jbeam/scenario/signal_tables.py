"""The `[disturbance]` and `[reference]` tables."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Protocol

from pydantic import Field

from jbeam import limits
from jbeam.scenario.control_tables import ControllerTable
from jbeam.scenario.fields import (
    FILE,
    PHYSICAL,
    About,
    Column,
    Context,
    Frequencies,
    KindTable,
    NonNegative,
    Numbers,
    Positive,
    RecordingSampleTime,
    Table,
    Timing,
    as_list,
    flattened,
)
from jbeam.scenario.hardware_tables import SensorTable
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.disturbances import AbstractDisturbance
    from jbeam.blocks.reference import Reference

Amplitude = Annotated[Positive, PHYSICAL, About("In the plant's disturbance unit.")]
Amplitudes = Annotated[
    Positive | Annotated[list[Positive], Field(min_length=1)],
    PHYSICAL,
    About("Of all tones, or of each, in the plant's disturbance unit."),
]
Bands = Annotated[
    Annotated[
        list[Annotated[list[NonNegative], Field(min_length=3, max_length=3)]],
        Field(min_length=1, max_length=limits.MAX_BANDS),
    ]
    | None,
    About(
        "The spectrum of the random part, as rows of [from, to, size]. The frequencies are in "
        "hertz, and the sizes are in the ratio of the bands' RMS. By default it is white."
    ),
]
# A band may end this share above the Nyquist frequency, which rounding can cause.
_ROUNDED = 1e-5


class _Tables(Timing, Protocol):
    """What the checks in this module read of other tables."""

    sensor: SensorTable
    controller: ControllerTable


class DisturbanceTable(KindTable):
    """Its `build` gives an `AbstractDisturbance`."""

    section: ClassVar[str] = "disturbance"
    has_tones: ClassVar[bool] = True
    """Whether its block names frequencies for a controller to aim at."""

    def frequencies(self) -> list[float]:
        """The frequency of every tone that the table itself names, in hertz."""
        return flattened(getattr(self, "frequency", []))


def _time_problems(times: list[float] | None) -> Iterator[str]:
    if any(a >= b for a, b in itertools.pairwise(times or [])):
        yield "disturbance.times must rise from each value to the next."


def _moving_tone_problems(
    frequency: list[float] | list[list[float]], amplitude: object
) -> Iterator[str]:
    """What keeps the tones of `steps` or of a `chirp` from moving together."""
    counts = {len(as_list(row)) for row in frequency}
    tones = max(counts)
    if len(counts) > 1 or tones == 0:
        yield "Every row of disturbance.frequency needs one value for each tone."
    elif tones * len(frequency) > limits.MAX_TONES:
        yield (
            f"disturbance.frequency has {tones * len(frequency)} values, past the limit of "
            f"{limits.MAX_TONES}. Take fewer, or let events.speed move steady tones."
        )
    elif len(as_list(amplitude)) not in (1, tones):
        yield f"disturbance.amplitude needs one value, or one for each of the {tones} tones."


def _band_problems(bands: list[list[float]] | None, sample_time: float) -> Iterator[str]:
    if not bands:
        return
    all_rise = all(low < high for low, high, _ in bands)
    has_size = any(size for _, _, size in bands)
    top = max(high for _, high, _ in bands)
    if not (all_rise and has_size):
        yield "Each row of disturbance.bands must rise from its first value, and one needs a size."
    elif top * sample_time > 0.5 + _ROUNDED:
        yield (
            f"disturbance.bands reaches {top:g} Hz, past the Nyquist frequency of "
            f"{0.5 / sample_time:g} Hz. End it there, or shorten sample_time."
        )


class TonesTable(DisturbanceTable):
    """A sum of sines, perhaps with random motion."""

    kind: Literal["tones"] = "tones"
    frequency: Annotated[Frequencies, PHYSICAL, About("Of each tone.", "Hz", ("f_dist",))]
    amplitude: Annotated[
        NonNegative | list[NonNegative],
        PHYSICAL,
        About("Of all tones, or of each, in the plant's disturbance unit."),
    ] = 1.0
    phase: Annotated[float | Numbers | None, About("At t = 0. By default zero.", "rad")] = None
    rms: Annotated[
        Positive | None,
        PHYSICAL,
        About("Of a random part that is held over each sample, in the plant's disturbance unit."),
    ] = None
    bands: Bands = None

    def build(self, context: Context) -> "AbstractDisturbance":
        from jbeam.blocks.disturbances import NoisyTones, Tones
        from jbeam.scenario.random_motion import banded_noise

        keys = {
            key: as_list(getattr(self, key) or 0.0) for key in ("frequency", "amplitude", "phase")
        }
        if self.rms is None:
            return self.mirror(Tones, **keys)
        bands = self.bands or [[0, 0.5 / context.sample_time, 1]]
        return self.mirror(NoisyTones, motion=banded_noise(bands, context.sample_time), **keys)

    def problems(self, scenario: "Excitation") -> Iterator[str]:
        if self.rms is not None:
            yield from _band_problems(self.bands, scenario.sample_time)
        tones = len(as_list(self.frequency))
        for key in ("amplitude", "phase"):
            if len(as_list(getattr(self, key))) not in (1, tones):
                yield f"disturbance.{key} needs one value, or one for each of the {tones} tones."
        if not any(as_list(self.amplitude)) and scenario.reference is None:
            yield "disturbance.amplitude is zero, so there is nothing to attenuate. Raise it."

    def doubts(self, scenario: Timing) -> Iterator[str]:
        if self.bands and self.rms is None:
            yield "disturbance.bands has no effect without disturbance.rms. Set it, or drop both."


class StepsTable(DisturbanceTable):
    """Sines whose frequencies jump together, with no jump in phase."""

    kind: Literal["steps"]
    frequency: Annotated[
        list[Positive] | list[list[Positive]],
        Field(min_length=2, max_length=limits.MAX_TONES),
        PHYSICAL,
        About("In turn. For several tones, give a row for each step.", "Hz"),
    ]
    times: Annotated[list[Positive], About("Of the jumps: one fewer than steps.", "s")]
    amplitude: Amplitudes = 1.0

    def build(self, context: Context) -> "AbstractDisturbance":
        from jbeam.blocks.disturbances import Steps

        return self.mirror(Steps)

    def problems(self, scenario: Timing) -> Iterator[str]:
        if len(self.times) != len(self.frequency) - 1:
            yield "disturbance.times needs one value fewer than disturbance.frequency."
        yield from _time_problems(self.times)
        yield from _moving_tone_problems(self.frequency, self.amplitude)


class ChirpTable(DisturbanceTable):
    """Sines whose frequencies move linearly."""

    kind: Literal["chirp"]
    frequency: Annotated[
        list[Positive] | list[list[Positive]],
        Field(min_length=2, max_length=2),
        PHYSICAL,
        About("From and to. For several tones, each of the two is a row.", "Hz"),
    ]
    times: Annotated[
        Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None,
        About("When the move begins and ends. By default the whole run.", "s"),
    ] = None
    amplitude: Amplitudes = 1.0

    def build(self, context: Context) -> "AbstractDisturbance":
        from jbeam.blocks.disturbances import Chirp

        return self.mirror(Chirp, times=self.times or [0.0, context.tables.duration])

    def problems(self, scenario: Timing) -> Iterator[str]:
        yield from _time_problems(self.times)
        yield from _moving_tone_problems(self.frequency, self.amplitude)


class NoiseTable(DisturbanceTable):
    """Gaussian noise from the scenario's `seed`, held over each sample."""

    has_tones: ClassVar[bool] = False

    kind: Literal["noise"]
    rms: Annotated[Positive, PHYSICAL, About("In the plant's disturbance unit.")] = 1.0
    bands: Bands = None

    def build(self, context: Context) -> "AbstractDisturbance":
        from jbeam.blocks.disturbances import BandedNoise, Noise
        from jbeam.scenario.random_motion import banded_noise

        if self.bands is None:
            return self.mirror(Noise)
        return self.mirror(BandedNoise, motion=banded_noise(self.bands, context.sample_time))

    def problems(self, scenario: Timing) -> Iterator[str]:
        yield from _band_problems(self.bands, scenario.sample_time)


class ImpactTable(DisturbanceTable):
    """One hit, shaped as half a sine. It is judged by the energy of the whole run."""

    has_tones: ClassVar[bool] = False

    kind: Literal["impact"]
    amplitude: Amplitude = 1.0
    time: Annotated[NonNegative, About("When it begins, rounded to a sample.", "s")] = 3.0
    width: Annotated[
        Positive,
        PHYSICAL,
        About("How long it lasts. This is rounded to whole samples, at the same impulse.", "s"),
    ] = 0.005

    def build(self, context: Context) -> "AbstractDisturbance":
        from jbeam.blocks.disturbances import Impact

        return self.mirror(Impact)

    def problems(self, scenario: Timing) -> Iterator[str]:
        if self.time + max(self.width, scenario.sample_time) >= scenario.duration:
            yield (
                f"duration = {scenario.duration:g} s ends the run before the hit at "
                f"disturbance.time = {self.time:g} s is over. Lengthen duration or hit earlier."
            )

    def doubts(self, scenario: _Tables) -> Iterator[str]:
        start = getattr(scenario.controller, "start", 0.0)
        if self.time < start:
            yield (
                f"disturbance.time = {self.time:g} s comes before controller.start = {start:g} s, "
                "and the motion in between counts against the controller. Start earlier."
            )
        if self.width < scenario.sample_time / 2:
            yield (
                f"disturbance.width = {self.width:g} s is spread over one sample of "
                f"{scenario.sample_time:g} s, which excites fast modes less. Shorten sample_time."
            )


class RecordedTable(DisturbanceTable):
    """A recorded signal, interpolated between its samples."""

    kind: Literal["recorded"]
    file: Annotated[str, FILE, About("The CSV, WAV, MAT or NPZ file.")]
    column: Column = None
    sample_time: RecordingSampleTime = None
    scale: Annotated[float, PHYSICAL, About("Multiplies the recording.")] = 1.0
    character: Annotated[
        Literal["tonal", "noise", "hit"] | None,
        About(
            "Whether the run is judged at its end, over its second half or as a whole. "
            "By default the recording tells."
        ),
    ] = None

    def build(self, context: Context) -> "AbstractDisturbance":
        import numpy as np

        from jbeam.models.character import character_of
        from jbeam.scenario.arrays.recordings import replayed_disturbance

        block = replayed_disturbance(self, context)
        steps = round(context.tables.duration / context.sample_time)
        used = np.asarray(block.polynomials[:steps, 0])
        return dataclasses.replace(block, judged_as=self.character or character_of(used))

    def problems(self, scenario: Timing) -> Iterator[str]:
        if self.scale == 0:
            yield "disturbance.scale is zero, so there is nothing to attenuate. Change it."


class ReferenceTable(Table):
    """An output to follow, in the plant's unit. Attenuation is judged on the error from it."""

    offset: Annotated[float, Setting("linear"), About("The constant part.")] = 0.0
    amplitude: Annotated[NonNegative, PHYSICAL, About("Of a sine on top of it.")] = 0.0
    frequency: Annotated[NonNegative, PHYSICAL, About("Of that sine.", "Hz")] = 0.0

    def build(self, context: Context) -> "Reference":
        from jbeam.blocks.reference import Reference

        return self.mirror(Reference)

    def problems(self, scenario: _Tables) -> Iterator[str]:
        if scenario.sensor.measures != "displacement":
            yield (
                'A reference needs sensor.measures = "displacement". '
                "Change it, or drop [reference]."
            )


class Excitation(Timing, Protocol):
    """What another table's checks may know of the scenario's signals."""

    disturbance: DisturbanceTable
    reference: ReferenceTable | None
