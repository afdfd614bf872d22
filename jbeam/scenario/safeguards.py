"""The stages that a robust tuning puts around any control law. docs/field.md explains them."""

import math
from collections.abc import Collection

import numpy as np

from jbeam import limits
from jbeam.loop.loop import Loop
from jbeam.scenario.stage_tables import DCBlockerTable, SupervisorTable

AUTHORITY = "actuator.authority"
VIRTUAL_SENSOR = "virtual_sensor.coefficients"

# A DC blocker with a window of so many periods turns the lowest tone by about a degree.
_BLOCKER_PERIODS = 16
# Over so many periods, the mean power of a tone ripples by less than 1%.
_SPAN_PERIODS = 8


def stages(loop: Loop, fixed: Collection[str]) -> dict[str, object]:
    """Add a DC blocker, a supervisor and an authority, where they are missing and can serve.

    Args:
        loop: The scenario's loop.
        fixed: The dotted keys, and the whole tables, that must stay as they are.

    Returns:
        Values by dotted key.
    """
    # A single hit has no level to supervise, and ends before an offset could do harm.
    if loop.disturbance.character == "hit":
        return {}
    period = longest_period(loop)
    values: dict[str, object] = {}
    holds_offset = loop.reference is not None and np.any(loop.leaf("reference.offset"))
    if loop.dc_blocker is None and not holds_offset:
        window = max(DCBlockerTable().window, round(_BLOCKER_PERIODS * period))
        values["dc_blocker.window"] = float(min(window, limits.MAX_STEPS))
    if loop.supervisor is None:
        usual = SupervisorTable()
        span = min(max(usual.span, math.ceil(_SPAN_PERIODS * period)), limits.MAX_SPAN)
        values["supervisor.span"] = span
        values["supervisor.wait"] = span * usual.wait // usual.span
    if loop.actuator.limit is not None and loop.actuator.authority is None:
        values[AUTHORITY] = 1.0
    return {
        key: value
        for key, value in values.items()
        if key not in fixed and key.partition(".")[0] not in fixed
    }


def wants_virtual_sensor(loop: Loop) -> bool:
    """Whether one can be designed, and the run is judged by something else than its samples."""
    return has_steady_tones(loop) and not loop.judges_measurement and loop.reference is None


def has_steady_tones(loop: Loop) -> bool:
    return loop.disturbance.tones() is not None and loop.disturbance.stationary


def longest_period(loop: Loop) -> float:
    """The period of the lowest tone, in samples. It is zero if there are no tones."""
    tones = loop.disturbance.tones()
    return 0.0 if tones is None else 1 / (float(np.min(tones)) * loop.sample_time)
