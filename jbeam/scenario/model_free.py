"""The scenario of a controller for a rig of which only the wiring is known.

A scenario needs a plant, and an export's self-test needs a run. So this one has a *stand-in*: a
made-up structure with the rig's numbers of channels. Nothing of it goes into the controller.
"""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

from jbeam import limits
from jbeam.errors import InputError
from jbeam.scenario.fields import flattened
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario

SOURCE = "model-free"
"""The `source` of such a scenario."""
STAND_IN = ("duration", "seed", "plant", "disturbance", "sensor", "metrics", "solver")
"""The keys and tables that describe only the stand-in and its run."""
# A user may not set these keys and tables, because they rest on a model of the rig.
_NEEDS_A_RIG = (*STAND_IN, "sample_time", "virtual_sensor", "target.kind", "controller.kind")

# More lags reject more tones, but take more work.
_HIGHEST_ORDER = 24
# A step's work grows with the square of the lags over all channels, so the channels share so many.
_SHARED_ORDER = 32
# Fewer lags than these could not reject two tones.
_LOWEST_ORDER = 6
# The stand-in's times are in samples, and its frequencies in cycles a sample.
_SAMPLES = 16_000
_WINDOW = 500
_TONE = 0.06
_MODE = 0.11
_POLE_RADIUS = 0.9
# Each of its actuators reaches the sensors of the others by this share.
_CROSSTALK = 0.3
# Its disturbance is this share of the limit.
_LOAD = 0.2
# Its sensors' noise is this share of the disturbance.
_NOISE = 1e-3


class Wiring(NamedTuple):
    """All that a model-free controller is told. What the user has not given is None."""

    sample_time: float | None
    limit: float | None
    actuators: int | None
    sensors: int | None


def to_export(scenario: ScenarioLike | None, is_model_free: bool, wiring: Wiring) -> Scenario:
    """Take an export's scenario from the user, or make the model-free one.

    Args:
        scenario: The user's. For a model-free export, it is None or the settings to change.
        is_model_free: Whether the user has asked for one.
        wiring: The options that only such an export takes.

    Returns:
        The scenario.
    """
    if is_model_free and (scenario is None or isinstance(scenario, Mapping)):
        return _model_free(wiring, scenario or {})
    if is_model_free:
        raise InputError(
            "--model-free takes no scenario. Drop one of the two. To let a scenario's controller "
            "learn its rig, add --set target.kind=learned."
        )
    for name, value in wiring._asdict().items():
        if value is not None:
            option = "--" + name.replace("_", "-")
            raise InputError(f"{option} goes with --model-free. A scenario has its own keys.")
    if scenario is None:
        raise InputError("Name a scenario to export, or ask for --model-free.")
    return load(scenario)


def _model_free(wiring: Wiring, values: Mapping[str, object]) -> Scenario:
    """RCAC with a learnt target, around a stand-in for the rig."""
    step = _positive(
        wiring.sample_time, "--sample-time", "the seconds between samples, such as 0.001"
    )
    largest = _positive(wiring.limit, "--limit", "the largest command of an actuator, such as 2.5")
    inputs = _channels(wiring.actuators, "--actuators")
    outputs = _channels(wiring.sensors, "--sensors")
    for key in values:
        if key.partition(".")[0] in _NEEDS_A_RIG or key in _NEEDS_A_RIG:
            raise InputError(
                f"{key} needs a rig's model, which --model-free has none of. Drop it, or export a "
                "scenario of your own."
            )
    order = max(min(_SHARED_ORDER // max(inputs, outputs), _HIGHEST_ORDER), _LOWEST_ORDER)
    tables = {
        "sample_time": step,
        "duration": _SAMPLES * step,
        "plant": _plant(inputs, outputs, step),
        "disturbance": {"frequency": _TONE / step},
        "actuator": {"limit": largest},
        "controller": {"start": 0.0, "order": order},
        "target": {"kind": "learned"},
        "metrics": {"window": _WINDOW * step},
    }
    scenario = Scenario(tables, SOURCE).set(values)
    force = _LOAD * min(abs(bound) for bound in flattened(scenario["actuator.limit"]) if bound)
    return scenario.set({"disturbance.amplitude": force, "sensor.noise": _NOISE * force})


def _positive(value: object, option: str, meaning: str) -> float:
    if value is None:
        raise InputError(f"--model-free needs {option}: {meaning}.")
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{option} must be {meaning}, but got {value!r}.")
    return float(value)


def _channels(count: object, option: str) -> int:
    if count is None:
        return 1
    if not isinstance(count, numbers.Integral) or not 1 <= int(count) <= limits.MAX_LEARNT_CHANNELS:
        raise InputError(
            f"{option} must be a whole number from 1 to {limits.MAX_LEARNT_CHANNELS}, but got "
            f"{count!r}."
        )
    return int(count)


def _plant(inputs: int, outputs: int, sample_time: float) -> dict[str, object]:
    """One well damped mode on every path. The disturbance enters at the first actuator."""
    channels = min(inputs, outputs)
    coupling = [
        [1.0 if (row - column) % channels == 0 else _CROSSTALK for column in range(inputs)]
        for row in range(outputs)
    ]
    turn = 2 * math.cos(2 * math.pi * _MODE)
    return {
        "kind": "transfer-function",
        "sample_time": sample_time,
        "numerator": [[[0.0] * inputs] * outputs, coupling],
        "denominator": [1.0, -_POLE_RADIUS * turn, _POLE_RADIUS**2],
    }
