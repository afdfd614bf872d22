"""The design that a robust tuning of RCAC starts from: one whose loop is not chaotic."""

import math
from collections.abc import Collection, Mapping
from typing import Protocol, cast

import numpy as np

from jbeam import limits
from jbeam.blocks.controllers.rcac import RCAC
from jbeam.blocks.learning.learner import PROBE_SHARE
from jbeam.blocks.stages.limit import Limit
from jbeam.linear.dynamics import linear_plant, modes
from jbeam.linear.scales import random_input_level
from jbeam.loop.loop import Loop
from jbeam.scenario.control_tables import Redesign, TargetTable
from jbeam.scenario.hardware_tables import ActuatorTable
from jbeam.scenario.safeguards import (
    VIRTUAL_SENSOR,
    has_steady_tones,
    longest_period,
    wants_virtual_sensor,
)

_ORDER = "controller.order"

# The target model spans about this many periods of the lowest tone.
_MODEL_PERIODS = 12
# A shorter target model would save next to nothing, beside the estimator's work.
_FEWEST_TAPS = 256
# A longer one would take more work than the estimator.
_MOST_TAPS = 2048
# Telling more modes apart than these takes a target model twice as long.
_FEW_MODES = 4
# A mode with a smaller damping ratio rings for long enough to need lags of its own.
_RINGING = 0.1
# θ is wild until about so many samples have taught it, so the command fades in over them.
_RAMP_SAMPLES = 400
# A ramp of fewer periods of the lowest tone would itself ring the structure.
_RAMP_PERIODS = 8
# RCAC remembers so many samples, which is short enough to follow a machine that changes its speed.
_MEMORY_SAMPLES = 1000
# A memory of fewer periods of the lowest tone would make θ ripple with it.
_MEMORY_PERIODS = 16
# These are the values that the search starts from.
_VARIABLE_FORGETTING = 0.01
_ANTI_WINDUP = 1.0
# One sensor needs about this many lags for each mode and each tone.
_LAGS_A_POLE_PAIR = 4
# Spare lags average noise away, which gains little beyond this order.
_AMPLE_ORDER = 20
# Where a virtual sensor's error is larger than the noise, lags gain little beyond this order.
_LEAN_ORDER = 16
# A step's work grows with the square of the coefficients, so a design has at most so many.
_AFFORDABLE = 320


class _RCACKeys(Protocol):
    """The keys of RCAC's table that the design reads by name."""

    order: int
    model_taps: int | None
    initial_coefficients: list[float] | None


class _Tables(Protocol):
    """What the design reads of the scenario."""

    actuator: ActuatorTable
    target: TargetTable | None

    @property
    def controller(self) -> _RCACKeys: ...


def design(
    tables: _Tables, loop: Loop, fixed: Collection[str], fade_within: float | None
) -> Redesign:
    """Give RCAC a matched target, a virtual sensor, a ramp, and the means to recover and relearn.

    Args:
        tables: The scenario's tables.
        loop: Their loop.
        fixed: The dotted keys that must stay as they are.
        fade_within: The most seconds for a ramp, or None for no ramp.

    Returns:
        The design. The model and the virtual sensor are left for the plant to give.
    """
    values = _changes(tables, loop, fixed, fade_within)
    sizes = _sizes(tables.controller, loop, values, fixed)
    # What leakage costs shows only after millions of samples.
    kept: tuple[str, ...] = ("controller.leakage",)
    if loop.stationary:
        # On a rig that never changes, forgetting only costs attenuation.
        kept += ("controller.forgetting",)
    return Redesign(values, sizes, kept, is_due="controller.forgetting" in values)


def _changes(
    tables: _Tables, loop: Loop, fixed: Collection[str], fade_within: float | None
) -> dict[str, object]:
    """The design's values, by dotted key."""
    given_kind = getattr(tables.target, "kind", None)
    values: dict[str, object] = {}
    # A learnt target brings all that it needs, and is to take nothing from the model.
    if given_kind == "learned":
        return values
    if "target.kind" not in fixed:
        taps = tables.controller.model_taps or _model_taps(loop)
        values = {"target.kind": "matched", "controller.model": None, "controller.model_taps": taps}

    if wants_virtual_sensor(loop):
        values[VIRTUAL_SENSOR] = "auto"
    for name, value in _recovery(loop, fixed).items():
        if getattr(tables.controller, name) is None:
            values[f"controller.{name}"] = value

    kind = values.get("target.kind", given_kind)
    if kind == "matched" and (probe := _probe(loop, fixed)):
        values["learning.probe"] = probe

    may_fade = loop.disturbance.character != "hit" and tables.actuator.ramp is None
    if fade_within is not None and may_fade:
        wanted = max(_RAMP_SAMPLES, _RAMP_PERIODS * longest_period(loop)) * loop.sample_time
        ramp = max(min(wanted, fade_within), loop.sample_time)
        values["actuator.ramp"] = float(f"{ramp:.2g}")
    return {key: value for key, value in values.items() if key not in fixed}


def _sizes(
    controller: _RCACKeys, loop: Loop, changed: Mapping[str, object], fixed: Collection[str]
) -> dict[str, list[int]]:
    """The orders that are worth a look, under their key. A fixed order gives none."""
    if _ORDER in fixed:
        return {}
    if controller.initial_coefficients:
        return {_ORDER: [controller.order]}
    has_virtual_sensor = VIRTUAL_SENSOR in changed or loop.virtual_sensor is not None
    infers_motion = loop.sensor.measures == "acceleration" and has_virtual_sensor
    return {_ORDER: _orders(loop, _LEAN_ORDER if infers_motion else _AMPLE_ORDER)}


def _recovery(loop: Loop, fixed: Collection[str]) -> dict[str, float]:
    """The keys with which RCAC forgets an upset, and does not wind up."""
    if loop.disturbance.character == "hit":
        return {}
    values = {}
    if "controller.forgetting" not in fixed or cast(RCAC, loop.controller).forgets:
        memory = max(_MEMORY_SAMPLES, _MEMORY_PERIODS * longest_period(loop))
        # Any leakage would slowly take away the feedback that θ learnt at its start.
        values = {"forgetting": 1 - float(f"{1 / memory:.2g}"), "leakage": 0.0}
    if loop.disturbance.character == "tonal" and not has_steady_tones(loop):
        values["variable_forgetting"] = _VARIABLE_FORGETTING
    if loop.actuator.limit is not None:
        values["anti_windup"] = _ANTI_WINDUP
    return values


def _probe(loop: Loop, fixed: Collection[str]) -> float | None:
    """The bound of a probe with which RCAC is to learn again, if a supervisor can call for that."""
    is_supervised = loop.supervisor is not None or "supervisor" not in fixed
    is_wanted = loop.learning is None and "learning" not in fixed
    if loop.disturbance.character == "hit" or not (is_supervised and is_wanted):
        return None
    bounds = loop.actuator.command_bounds()
    if bounds is None:
        return None
    bound = float(PROBE_SHARE * np.min(Limit(*bounds).half_range))
    # A probe goes by the sensors, and an accelerometer hardly shows the low modes that it rings.
    if (bearable := random_input_level(loop)) > 0:
        bound = min(bound, bearable)
    return float(f"{bound:.2g}")


def _orders(loop: Loop, enough: int) -> list[int]:
    """One or two orders. Beyond `enough`, more lags gain little unless the plant needs them."""
    controller = cast(RCAC, loop.controller)
    order = controller.order
    tones = loop.disturbance.tones()
    tone_count = 0 if tones is None else len(tones)

    most = min(_AFFORDABLE * order // controller.size, limits.MAX_ORDER)
    if order > most:
        # A model of each tone takes two lags, and the feedback two more.
        least = 2 * tone_count + 2
        return sorted({max(most // 2, least), max(most, least)})

    # Each sensor adds to what one lag can tell, and a slow tone needs half a period of lags.
    for_poles = _LAGS_A_POLE_PAIR * (_ringing_modes(loop) + tone_count) / controller.outputs
    needed = max(for_poles, longest_period(loop) / 2)
    # The machine may gain a tone.
    lean = math.ceil(
        max(enough, needed * controller.outputs + _LAGS_A_POLE_PAIR) / controller.outputs
    )
    is_simple = has_steady_tones(loop) and needed <= enough
    # An order far above what is enough may be there for a reason.
    if is_simple and lean < order < 2 * enough:
        return [lean]
    larger = min(int(np.clip(needed, 2 * order, 3 * order)), most)
    return [order, larger] if needed > order and larger > order else [order]


def _model_taps(loop: Loop) -> int:
    """A power of two, so that a grid of tones shares a few compiled programs."""
    fewest = 2 * _FEWEST_TAPS if _ringing_modes(loop) > _FEW_MODES else _FEWEST_TAPS
    samples = max(_MODEL_PERIODS * longest_period(loop), fewest)
    return min(2 ** round(math.log2(samples)), _MOST_TAPS)


def _ringing_modes(loop: Loop) -> int:
    found = modes(loop, linear_plant(loop))
    is_sampled = found.frequency < 0.5 / loop.sample_time
    return int((is_sampled & (found.damping_ratio < _RINGING)).sum())
