"""The ordinary events of a working day, as values for any scenario. docs/field.md lists them.

Every event sets the same keys to arrays of the same shapes, so one compiled program runs them all.
"""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

from jbeam.blocks.disturbances import Tones
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, suggestion
from jbeam.execution.uncertainty import USUAL_TOLERANCES
from jbeam.linear.dynamics import sampled_matrices, sampled_response
from jbeam.linear.scales import measured_amplitude
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import Loop, sampled_plant
from jbeam.scenario.scenario import Scenario, build

Sizes = Mapping[str, float | None]
"""For some events by name, another size, or None to drop the event."""

Values = dict[str, object]

# These times are in ticks. A tick is one sample, or more for a slow tone.
_BEFORE = 15_000
_AFTER = 32_000
_JUDGED = 8_000
_BURST = 500
_RAMP = 500
_SPEEDING_UP = 2_000
_OVERLOADED = 4_000

# A tick has so many samples that the lowest tone's period is at most this many ticks.
_LONGEST_PERIOD = 64
# A new tone lies at this multiple of the first, which is no harmonic of it.
_NEW_TONE = 1.37
# A converter has so many steps.
_CONVERTER_STEPS = 2**12
# The sensor's converter spans so many amplitudes of the measurement.
_CONVERTER_RANGE = 8
# A step of this share of a range rounds nothing that matters.
_NO_ROUNDING = 1e-13
# A knock's size is the peak of so many samples of its response.
_RINGING_SAMPLES = 256


class Timeline(NamedTuple):
    """When things happen in the run of an event, in seconds.

    Attributes:
        event: When it begins.
        tick: The unit of its lengths.
    """

    event: float
    tick: float

    def after(self, ticks: float) -> float:
        """The time that lies so many ticks after the event's beginning."""
        return self.event + ticks * self.tick

    @property
    def judged(self) -> float:
        """The time at the end of a run that its attenuation is measured over."""
        return _JUDGED * self.tick

    @property
    def burst_window(self) -> float:
        """The time that a burst is measured over."""
        return _BURST * self.tick


class _Rig(NamedTuple):
    """What the events take their times and their sizes from."""

    scenario: Scenario
    loop: Loop
    plant: AbstractSampledPlant
    times: Timeline
    amplitude: float
    """Of the measurement without control."""

    @property
    def tones(self) -> Tones | None:
        return cast(Tones, self.loop.disturbance) if has_steady_tones(self.scenario) else None

    @property
    def command_range(self) -> np.ndarray:
        low, high = map(np.asarray, self.loop.actuator.bounds())
        return high - low

    def own(self, key: str) -> np.ndarray:
        """The scenario's value, or zero, for each sensor or each actuator."""
        channels = self.plant.outputs if key.startswith("sensor.") else self.plant.inputs
        return np.broadcast_to(self.scenario[key] or 0.0, channels)


def has_steady_tones(scenario: Scenario) -> bool:
    """Whether the disturbance is `Tones`, which some events need."""
    return scenario["disturbance.kind"] == "tones"


def _converters(rig: _Rig, offset: float) -> Values:
    duration = rig.times.after(_AFTER)
    half = offset * rig.amplitude / 2
    step = _CONVERTER_RANGE * rig.amplitude / _CONVERTER_STEPS
    values: Values = {
        "sensor.bias": rig.own("sensor.bias") + half,
        "sensor.drift": rig.own("sensor.drift") + half / duration,
        "sensor.resolution": np.maximum(rig.own("sensor.resolution"), step),
    }
    if rig.loop.actuator.limit is not None:
        steps = rig.command_range / _CONVERTER_STEPS
        values["actuator.resolution"] = np.maximum(rig.own("actuator.resolution"), steps)
    return values


def _latency(rig: _Rig, samples: float) -> Values:
    return {"actuator.delay": (rig.scenario["actuator.delay"] or 0) + math.ceil(samples)}


def _reversed(rig: _Rig, _: float) -> Values:
    return {"events.reversed": [0.0, rig.times.after(2 * _AFTER)], "events.sensors": 1}


def _excursion(times: Timeline, factor: float, ticks: float) -> Values:
    """The load goes to a factor, and comes back after so many ticks."""
    points = [(0, 1.0), (_RAMP, factor), (ticks, factor), (ticks + _RAMP, 1.0)]
    return {"events.load": [[times.after(tick), load] for tick, load in points]}


def _restart(rig: _Rig, standing: float) -> Values:
    return _excursion(rig.times, 0.0, _RAMP + standing)


def _speed(rig: _Rig, rise: float) -> Values:
    if rig.tones is None:
        raise _Inapplicable("the disturbance is no steady tones")
    return {"events.speed": [[rig.times.event, 1.0], [rig.times.after(_SPEEDING_UP), 1 + rise]]}


def _harmonic(rig: _Rig, share: float) -> Values:
    if rig.tones is None:
        raise _Inapplicable("the disturbance is no steady tones")
    tone = new_tone(rig.tones, share, rig.loop.sample_time)
    return {"events.tones": [rig.times.event, rig.times.after(_RAMP), *tone]}


def new_tone(tones: Tones, share: float, sample_time: float) -> tuple[float, float]:
    """The frequency and the amplitude of the tone that the event `harmonic` adds."""
    first = float(tones.frequency[0])
    frequency = _NEW_TONE * first
    if frequency >= 0.5 / sample_time:
        frequency = first / _NEW_TONE
    return frequency, share * float(tones.amplitude[0])


def _knock(rig: _Rig, size: float) -> Values:
    pulse = np.asarray(pulse_response(rig.loop, rig.plant, _RINGING_SAMPLES))
    peak = np.abs(pulse.sum(axis=2)).max()
    if not peak > 0:
        raise _Inapplicable("the actuators do not move the sensors")
    return {"events.knocks": [rig.times.event, size * rig.amplitude / peak * rig.loop.sample_time]}


def _overload(rig: _Rig, limits: float) -> Values:
    if rig.tones is None or rig.loop.actuator.limit is None:
        raise _Inapplicable("it needs steady tones and actuator.limit")
    needed_share = (_needed_commands(rig.loop, rig.tones) / (rig.command_range / 2)).max()
    if not needed_share > 0:
        raise _Inapplicable("the actuators do not move the sensors")
    return _excursion(rig.times, max(limits / needed_share, 1.0), _OVERLOADED)


def _needed_commands(loop: Loop, tones: Tones) -> np.ndarray:
    """For each actuator, the peak of the command that would cancel the measured tones."""
    plant, count = sampled_matrices(loop), len(tones.frequency)
    responses = sampled_response(plant, np.asarray(tones.frequency) * loop.sample_time, True)
    total = np.zeros(plant.inputs)
    for tone, amplitude in enumerate(np.broadcast_to(tones.amplitude, count)):
        path, of_generator = np.split(responses[tone], [plant.inputs])
        free = amplitude * (of_generator[tone] + 1j * of_generator[count + tone])
        total += np.abs(np.linalg.lstsq(path.T, free)[0])
    return total


def _unplugged(rig: _Rig, ticks: float) -> Values:
    return {"events.unplugged": [rig.times.event, rig.times.after(ticks)]}


def _stuck(rig: _Rig, ticks: float) -> Values:
    return {"events.stuck": [rig.times.event, rig.times.after(ticks)]}


def _payload(rig: _Rig, fall: float) -> Values:
    values: Values = {"events.modes": [rig.times.event, 1 - fall]}
    try:
        build(rig.scenario.set({"events.modes": [0.0, 1.0]}))
    except InputError:
        raise _Inapplicable("it needs a linear plant whose poles ring") from None
    return values


class NoDay(InputError):
    """No event at all can happen to this scenario. The message says why."""


class _Inapplicable(Exception):
    """An event cannot happen to this rig. The message says why."""


class _Event(NamedTuple):
    """How an event is made from its size, and the usual size with the bounds of any other."""

    values: Callable[[_Rig, float], Values]
    usual: float = 1.0
    least: float = 0.0
    most: float = math.inf


_LONGEST = _AFTER - _JUDGED - 2 * _RAMP
_EVENTS = {
    "steady": _Event(lambda rig, size: {}),
    "converters": _Event(_converters, 1.0, most=1e6),
    "latency": _Event(_latency, 1, most=1000),
    "reversed": _Event(_reversed),
    "restart": _Event(_restart, 8_000, most=_LONGEST),
    "speed": _Event(_speed, 0.08, least=-1, most=10),
    "harmonic": _Event(_harmonic, 0.2, most=1e3),
    "knock": _Event(_knock, 4.0, most=1e3),
    "overload": _Event(_overload, 2.0, most=1e3),
    "unplugged": _Event(_unplugged, 4_000, least=1, most=_LONGEST),
    "stuck": _Event(_stuck, 4_000, least=1, most=_LONGEST),
    "payload": _Event(_payload, 0.15, least=-10, most=1),
}

DELICATE = ("latency", "speed", "harmonic", "payload")
"""These take a loop near the edge of its model, so a small error of the rig can tip them."""


class Day(NamedTuple):
    """The runs of the events.

    Attributes:
        runs: By the event's name.
        left_out: For each event that cannot happen to this rig, why not.
        times: Of every run.
    """

    runs: dict[str, Scenario]
    left_out: dict[str, str]
    times: Timeline


def check_sizes(sizes: Sizes) -> None:
    """Refuse an unknown event, and a size that it cannot have."""
    for name, size in sizes.items():
        if name not in _EVENTS:
            raise InputError(f"There is no event {name!r}. {suggestion(name, _EVENTS)}")
        _, usual, least, most = _EVENTS[name]
        if size is not None and not (isinstance(size, numbers.Real) and least < size < most):
            raise InputError(
                f"The size of the event {name} must lie between {least:g} and {most:g}, but got "
                f"{size!r}. The usual one is {usual:g}, and none drops the event."
            )


def chosen_sizes(sizes: Sizes) -> dict[str, float]:
    """The size of every event that is not dropped, from those that a user gave."""
    every = {name: sizes.get(name, event.usual) for name, event in _EVENTS.items()}
    return {name: size for name, size in every.items() if size is not None}


@float64()
def working_day(scenario: Scenario, sizes: Sizes) -> Day:
    """Let each event happen to a scenario's rig.

    Args:
        scenario: With its design written into it. Its own events and schedule are left out.
        sizes: Checked by `check_sizes`.

    Returns:
        The runs. They judge the RMS of the true motion, and have at least the noise of a rig.
    """
    scenario = scenario.set({"events": None, "schedule": None})
    loop = build(scenario)
    if loop.disturbance.character == "hit":
        raise NoDay(
            f"{scenario.source}: events need a disturbance that goes on, but this is a single "
            "hit. Give the scenario tones or noise."
        )
    times = _timeline(scenario, loop)
    rig = _Rig(scenario, loop, sampled_plant(loop), times, measured_amplitude(loop))
    if not 0 < rig.amplitude < np.inf:
        raise NoDay(
            f"{scenario.source}: without control, the sensors read {rig.amplitude:g}, so no event "
            "has a size. Check the [plant] and the [disturbance]."
        )
    changes, left_out = {}, {}
    for name, size in chosen_sizes(sizes).items():
        try:
            changes[name] = _EVENTS[name].values(rig, size)
        except _Inapplicable as reason:
            left_out[name] = str(reason)

    used = {key for values in changes.values() for key in values}
    idle = {key: value for key, value in _idle_values(rig).items() if key in used}
    common = _judging(rig) | idle
    runs = {name: scenario.set(common | values) for name, values in changes.items()}
    return Day(runs, left_out, rig.times)


def _timeline(scenario: Scenario, loop: Loop) -> Timeline:
    start, tones = float(loop.controller.start), loop.disturbance.tones()
    period = 1 if tones is None else 1 / (float(np.min(tones)) * loop.sample_time)
    tick = math.ceil(period / _LONGEST_PERIOD) * loop.sample_time
    # A recording may end sooner.
    available = loop.lasting(start + (_BEFORE + _AFTER) * tick).steps * loop.sample_time
    tick = min(tick, (available - start) / (_BEFORE + _AFTER))
    if _BURST * tick < 2 * max(period, 8) * loop.sample_time:
        raise NoDay(
            f"{scenario.source}: its recording ends after {available:g} s, which is too soon for "
            "the events. Give a longer one, or tones."
        )
    return Timeline(start + _BEFORE * tick, tick)


def _judging(rig: _Rig) -> Values:
    noise = max(rig.scenario["sensor.noise"] or 0, USUAL_TOLERANCES["noise"] * rig.amplitude)
    return {
        "duration": rig.times.after(_AFTER),
        # A run keeps five levels for each window, which then resolve a burst to a tenth.
        "metrics.window": rig.times.burst_window / 2,
        "metrics.measure": "rms",
        "metrics.signal": "displacement",
        "sensor.noise": noise,
    }


def _idle_values(rig: _Rig) -> Values:
    """For each key of any event, a value that changes nothing."""
    event, end = rig.times.event, rig.times.after(_AFTER)
    # A fault of the very last sample shows in no figure.
    last_sample = [end - rig.loop.sample_time, end + rig.loop.sample_time]
    fine_command = _NO_ROUNDING * np.nan_to_num(rig.command_range, posinf=1.0)
    return {
        "sensor.bias": rig.own("sensor.bias"),
        "sensor.drift": rig.own("sensor.drift"),
        "sensor.resolution": np.maximum(rig.own("sensor.resolution"), _NO_ROUNDING * rig.amplitude),
        "actuator.resolution": np.maximum(rig.own("actuator.resolution"), fine_command),
        "actuator.delay": rig.scenario["actuator.delay"] or 0,
        "events.speed": [[event, 1.0]] * 2,
        "events.tones": [event, event, 0.25 / rig.loop.sample_time, 0.0],
        "events.knocks": [event, 0.0],
        "events.modes": [event, 1.0],
        "events.sensors": list(range(1, rig.plant.outputs + 1)),
        **{f"events.{key}": last_sample for key in ("reversed", "unplugged", "stuck")},
        **_excursion(rig.times, 1.0, _RAMP),
    }
