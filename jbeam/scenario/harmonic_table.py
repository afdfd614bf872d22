"""The `[controller]` table of the harmonic kind."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Protocol

from pydantic import Field

from jbeam import limits
from jbeam.scenario.control_tables import ControllerTable, Model, ModelTaps, Redesign, Start
from jbeam.scenario.fields import (
    About,
    Context,
    Count,
    NonNegative,
    Positive,
    Whole,
    as_list,
    flattened,
    listed,
)
from jbeam.scenario.hardware_tables import ActuatorTable
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.harmonic.design import Harmonic
    from jbeam.loop.loop import Loop

# A mode with 1% of damping and a period of 32 samples rings down to 2% in so many samples.
_MODEL_TAPS = 2048
# A shorter round would leave the scout no time to narrow.
_SHORTEST_WINDOW = 32
# The design solves equations of this size for each actuator, in every run.
_MOST_EQUALISER_TAPS = 512


class _Tables(Protocol):
    """What this table's checks read of the rest of a scenario."""

    sample_time: float
    actuator: ActuatorTable


class HarmonicTable(ControllerTable):
    """A phasor for each tone, which it finds and follows. It measures the path at each."""

    needs_model: ClassVar[bool] = True

    kind: Literal["harmonic"]
    start: Start = 0.0
    step_size: Annotated[
        Positive,
        Field(le=0.25),
        Setting("log", 1e-4, 0.1, tuned=True, starts=(0.001, 0.003, 0.01), cautious=-1),
        About("The share of a tone's error that is taken away in a sample.", "", ("mu",)),
    ] = 0.003
    calming: Annotated[
        Positive,
        Field(le=1),
        Setting("log", 0.05, 1.0),
        About("The share of `step_size` that is left while only noise moves a tone."),
    ] = 0.1
    tracking: Annotated[
        NonNegative,
        Field(le=2),
        Setting("log", 0.1, 0.8, tuned=True),
        About("How fast a frequency follows its tone, as a share of `step_size`.", "", ("kappa",)),
    ] = 0.3
    control_weight: Annotated[
        Positive,
        Setting("log", 1e-7, 0.1, tuned=True),
        About("Weight of the command, as a share of the path's squared gain at the tone."),
    ] = 1e-6
    probe: Annotated[
        NonNegative,
        Field(le=1),
        Setting("log", 0.02, 0.5, tuned=True),
        About("The motion with which the path is measured, as a share of the tone. 0 is none."),
    ] = 0.2
    equaliser_floor: Annotated[
        Positive,
        Setting("log", 0.1, 30, tuned=True, starts=(0.5, 3.0)),
        About("Resonances above so many times the path's gain at the tones are notched."),
    ] = 1.0
    equaliser_taps: Annotated[
        Count,
        Field(le=_MOST_EQUALISER_TAPS),
        Setting("integer", 1, 128),
        About("Length of the filter that does so. 1 is none.", "samples"),
    ] = 32
    frequency: Annotated[
        Positive | Annotated[list[Positive], Field(max_length=limits.MAX_TONES)] | None,
        Setting("log", 0.8, 1.25, "tone"),
        About("The tones that it expects. By default the disturbance's. `[]` is none.", "Hz"),
    ] = None
    most_tones: Annotated[
        Annotated[Count, Field(le=limits.MAX_TONES)] | None,
        About("How many it follows at once. By default one more than it expects, or 3."),
    ] = None
    band: Annotated[
        Annotated[list[Positive], Field(min_length=2, max_length=2)] | None,
        About(
            "The lowest and the highest tone that it follows. By default from half the lowest that "
            "it expects to four times the highest.",
            "Hz",
        ),
    ] = None
    window: Annotated[
        Annotated[Whole, Field(ge=_SHORTEST_WINDOW, le=limits.MAX_SPAN)] | None,
        About(
            "The length of a search for a new tone, and of a probe. By default 8 periods of the "
            "band's lower end, and at least 256.",
            "samples",
        ),
    ] = None
    tachometer: Annotated[
        bool, About("Takes the frequencies from the measured disturbance, and not from z.")
    ] = False
    model_taps: Annotated[
        Annotated[ModelTaps, Field(ge=2)] | None,
        About(
            f"Length of its model of the path. By default that of `model`, or {_MODEL_TAPS}.",
            "samples",
        ),
    ] = None
    model: Model = None

    def build(self, context: Context) -> "Harmonic":
        from jbeam.blocks.controllers.harmonic.design import Harmonic

        return self.mirror(
            Harmonic, frequency=listed(self.frequency), model_taps=self.model_samples()
        )

    def model_samples(self) -> int:
        return self.model_taps or len(self.model or ()) or _MODEL_TAPS

    def idle_keys(self, scenario: _Tables) -> tuple[str, ...]:
        # It divides by the path's gain, and a setting of zero has switched its part off.
        switched_off = [key for key in ("probe", "tracking") if not getattr(self, key)]
        if self.equaliser_taps == 1:
            switched_off.append("equaliser_floor")
        return ("filter.gain", *(f"controller.{key}" for key in switched_off))

    def redesign(
        self, scenario: _Tables, loop: "Loop", fixed: Collection[str], fade_within: float | None
    ) -> Redesign:
        from jbeam.scenario import robust_harmonic

        return robust_harmonic.design(loop, fixed)

    def problems(self, scenario: _Tables) -> Iterator[str]:
        nyquist = 0.5 / scenario.sample_time
        tones = as_list(self.frequency or [])
        if self.band and not self.band[0] < self.band[1] < nyquist:
            yield (
                f"controller.band must rise and end below the Nyquist frequency of {nyquist:g} Hz, "
                f"but is {self.band}. Correct it, or remove it."
            )
        elif self.band and not all(self.band[0] <= tone <= self.band[1] for tone in tones):
            yield (
                f"controller.frequency = {self.frequency} does not lie within controller.band = "
                f"{self.band}. Widen the band, or remove it."
            )
        if (limit := scenario.actuator.limit) is not None and 0 in flattened(limit):
            yield (
                f"actuator.limit = {limit} has an end at zero, but a sine needs room on both "
                "sides. Give the actuator a bias on the rig, and state the limits about that."
            )
        if self.most_tones and len(tones) > self.most_tones:
            yield (
                f"controller.frequency lists {len(tones)} tones, but controller.most_tones is "
                f"{self.most_tones}. Raise that, or remove it."
            )
