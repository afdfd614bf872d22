"""The `[sensor]` and `[actuator]` tables: the rig's hardware around the structure."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from jbeam.errors import InputError
from jbeam.scenario.fields import (
    FILE,
    FOR_EACH_CHANNEL,
    PHYSICAL,
    About,
    Column,
    Context,
    Count,
    Delay,
    NonNegative,
    Numbers,
    Positive,
    RecordingSampleTime,
    Rows,
    Sizes,
    Table,
    Timing,
    as_list,
    as_rows,
    delay_capacity,
    listed,
)
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.actuators import Actuator
    from jbeam.blocks.sensors import Sensor

# A lag under this share of the sample time changes nothing, and would only make the plant stiff.
_SHORTEST_LAG = 1e-6
# Converters have so many bits, so such a resolution was probably not meant as a step.
_USUAL_BITS = (8, 10, 12, 14, 16, 18, 20, 24)

# With a hysteresis of a half, a small command would move nothing at all.
LoopWidth = Annotated[float, Field(ge=0, lt=0.5)]


def _by_channel(
    table: Table, name: str, keys: tuple[str, ...], channels: int
) -> dict[str, list[float] | None]:
    """The keys that take one value or one for each channel, as lists of a valid length."""
    values = {key: listed(getattr(table, key)) for key in keys}
    for key, value in values.items():
        if value is not None and len(value) not in (1, channels):
            raise InputError(
                f"{name}.{key} needs one value, or one for each of {channels} {name}(s)."
            )
    return values


def _delay_room(delay: int | None) -> int:
    return 0 if delay is None else delay_capacity(delay)


class SensorTable(Table):
    """From the structure to the measurement. Its errors and its step are in the measurement's unit.

    A sample passes the analogue filter, the delay and the gain, gains the errors, and is rounded.
    """

    measures: Annotated[
        Literal["displacement", "velocity", "acceleration"],
        About("The plant's output as it is, or its first or second derivative."),
    ] = "displacement"
    anti_alias_cutoff: Annotated[
        Positive | None,
        Setting("log", 0.1, 0.5, "sample_rate"),
        About("Adds an analogue Butterworth filter before the sampler.", "Hz"),
    ] = None
    anti_alias_order: Annotated[Count, Field(le=8), About("That filter's order.")] = 4
    gain: Annotated[
        Positive | None, PHYSICAL, About("Multiplies the measurement. By default 1.")
    ] = None
    noise: Annotated[
        NonNegative | None, PHYSICAL, About("RMS of white noise from the scenario's `seed`.")
    ] = None
    noise_file: Annotated[str | None, FILE, About("A recording of noise to add.")] = None
    noise_column: Column = None
    noise_sample_time: RecordingSampleTime = None
    bias: Annotated[
        float | Numbers | None, Setting("linear"), About("Of all sensors, or of each.")
    ] = None
    drift: Annotated[
        float | Numbers | None,
        Setting("linear"),
        About("How much the bias grows in each second from t = 0. Of all sensors, or of each."),
    ] = None
    resolution: Annotated[
        Sizes | None,
        PHYSICAL,
        About("The converter's step: its range over 2^bits. Of all sensors, or of each."),
    ] = None
    delay: Annotated[Delay | None, About("Delays the measurement.", "samples")] = None

    def build(self, context: Context) -> "Sensor":
        from jbeam.blocks.sensors import Sensor

        lists = _by_channel(self, "sensor", ("bias", "drift", "resolution"), context.outputs)
        noise = None
        if self.noise_file is not None:
            from jbeam.scenario.arrays.recordings import replayed_noise

            noise = replayed_noise(self, context)
        return self.mirror(Sensor, **lists, recorded_noise=noise, max_delay=_delay_room(self.delay))

    def doubts(self, scenario: Timing) -> Iterator[str]:
        return _bits_as_step("sensor", self.resolution)


class ActuatorTable(Table):
    """From the control law to the structure. Its sizes are in the plant's input unit.

    The controller fades its command in and limits it, and knows the result. It does not know what
    the hardware then does: it rounds, delays, slews, has hysteresis and lags, in that order.
    """

    limit: Annotated[
        Positive | Numbers | Rows | None,
        PHYSICAL,
        About(
            "A magnitude, `[low, high]`, or one such pair for each actuator. By default none.",
            "",
            ("u_max", "u_min"),
        ),
    ] = None
    ramp: Annotated[
        Positive | None,
        About("The command fades in over this time after the start. By default at once.", "s"),
    ] = None
    authority: Annotated[
        Annotated[Positive, Field(le=1)] | None,
        Setting("log", 0.1, 1.0, restraining=-1),
        About("The share of `limit` that the controller may use. By default all of it."),
    ] = None
    resolution: Annotated[
        Sizes | None,
        PHYSICAL,
        About("The converter's step: its range over 2^bits. Of all actuators, or of each."),
    ] = None
    delay: Annotated[Delay | None, About("Delays the command.", "samples")] = None
    slew_rate: Annotated[
        Sizes | None,
        PHYSICAL,
        About("The most that the amplifier moves in a second. Of all actuators, or of each."),
    ] = None
    hysteresis: Annotated[
        LoopWidth | Annotated[list[LoopWidth], FOR_EACH_CHANNEL] | None,
        PHYSICAL,
        About(
            "The width of a piezo's loop over the whole range of `limit`, as a share of that "
            "range: 0.15 for 15%. Of all actuators, or of each."
        ),
    ] = None
    lag: Annotated[
        Positive | None,
        PHYSICAL,
        About("The amplifier's time constant: 1 / (2π f) for a bandwidth of f hertz.", "s"),
    ] = None

    def build(self, context: Context) -> "Actuator":
        from jbeam.blocks.actuators import Actuator

        keys = ("resolution", "slew_rate", "hysteresis")
        lists = _by_channel(self, "actuator", keys, context.inputs)
        actuator = self.mirror(Actuator, **lists, max_delay=_delay_room(self.delay))
        if actuator.limit is not None and actuator.limit.shape[:-1] not in ((), (context.inputs,)):
            raise InputError(
                f"actuator.limit needs one pair for each of {context.inputs} actuator(s)."
            )
        return actuator

    def problems(self, scenario: Timing) -> Iterator[str]:
        pairs = self._pairs()
        if not all(map(_is_range_around_zero, pairs)):
            yield (
                f"actuator.limit = {self.limit} must be a magnitude, [low, high] with "
                "low ≤ 0 ≤ high and low < high, or one such pair for each actuator."
            )
        elif self._is_too_coarse():
            yield (
                f"actuator.resolution = {self.resolution} is a step that is larger than "
                f"actuator.limit = {self.limit}. For a number of bits, give the range over 2^bits."
            )
        if self.hysteresis is not None and not pairs:
            yield "actuator.hysteresis is a share of the actuator's range. Set actuator.limit too."
        if self.authority is not None and not pairs:
            yield "actuator.authority is a share of the actuator's limit. Set actuator.limit too."
        if self.lag is not None and self.lag < _SHORTEST_LAG * scenario.sample_time:
            yield (
                f"actuator.lag = {self.lag:g} s is too short to matter at sample_time = "
                f"{scenario.sample_time:g} s. Remove it."
            )
        if self.lag is not None and self.lag >= scenario.duration:
            yield (
                f"actuator.lag = {self.lag:g} s is as long as the whole run. It is a time "
                "constant: for a bandwidth of f hertz, give 1 / (2π f)."
            )
        if self.delay is not None and self.delay * scenario.sample_time >= scenario.duration:
            yield f"actuator.delay = {self.delay} samples is as long as the whole run. Shorten it."

    def doubts(self, scenario: Timing) -> Iterator[str]:
        return _bits_as_step("actuator", self.resolution)

    def _pairs(self) -> list[list[float]]:
        """The limit as [low, high] for all actuators or for each. Without a limit, it is empty."""
        if self.limit is None:
            return []
        if not isinstance(self.limit, list):
            return [[-self.limit, self.limit]]
        return as_rows(self.limit)

    def _is_too_coarse(self) -> bool:
        """Whether some actuator cannot take even one step within its limit."""
        reaches = [max(-low, high) for low, high in self._pairs()]
        if self.resolution is None or not reaches:
            return False
        steps = as_list(self.resolution)
        if len(steps) == len(reaches):
            return any(step > reach for step, reach in zip(steps, reaches, strict=True))
        return max(steps) > min(reaches)


def _is_range_around_zero(pair: list[float]) -> bool:
    if len(pair) != 2:
        return False
    low, high = pair
    return low <= 0 <= high and low < high


def _bits_as_step(name: str, resolution: float | list[float] | None) -> Iterator[str]:
    """Doubt a converter's step that looks like its number of bits."""
    if any(step in _USUAL_BITS for step in as_list(resolution)):
        yield (
            f"{name}.resolution = {resolution} looks like a number of bits, but it is taken as the "
            "converter's step. For a number of bits, give the range over 2^bits."
        )
