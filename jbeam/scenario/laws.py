"""What sets the kinds of controller apart, gathered so that the tuner can weigh any of them."""

import contextlib
from collections.abc import Collection

from jbeam.errors import InputError
from jbeam.loop.stages import reads_disturbance
from jbeam.scenario.fields import KINDS
from jbeam.scenario.scenario import Scenario, build, designed

KIND = "controller.kind"
"""The key that chooses the control law."""

_START = "controller.start"
_MODEL_TAPS = "controller.model_taps"
# A shorter model of the path saves little work, and a ringing structure soon outlasts it.
_FEWEST_TAPS = 256


def carried_over(scenario: Scenario, varied: Collection[str]) -> dict[str, object]:
    """Keep the start of control when the kind is varied, although a new kind replaces its table.

    Args:
        scenario: The scenario that the grid varies.
        varied: The dotted keys of a grid.

    Returns:
        The values that every cell takes from the given controller.
    """
    if KIND not in varied or _START in varied:
        return {}
    return {_START: getattr(scenario.tables.controller, "start", None)}


def other_laws(scenario: Scenario) -> dict[str, Scenario]:
    """Put each other kind of controller in the place of a scenario's.

    Args:
        scenario: The scenario whose controller is replaced.

    Returns:
        By its kind, the scenario of each law that a tuning can make work with no further key.
    """
    others = {}
    for kind in KINDS["controller"]:
        with contextlib.suppress(InputError):
            changed = scenario.set({KIND: kind, **carried_over(scenario, [KIND])})
            if _is_shaped_by_tuning(changed) and kind != scenario[KIND]:
                others[kind] = changed
    return others


def _is_shaped_by_tuning(scenario: Scenario) -> bool:
    """Whether tuning can design the law. If it has only a sign and a delay, its user must."""
    own = [each for key, each in scenario.settings().items() if key.startswith("controller.")]
    return any(setting.tuned and not setting.discrete for setting in own)


def smaller_sizes(scenario: Scenario) -> dict[str, range]:
    """List the sizes of a controller that can be lowered to save work.

    Args:
        scenario: A scenario that holds its design.

    Returns:
        For each dotted key, the values from the least that is worth a try to the present one.
    """
    loop = build(scenario)
    spans = {}
    for key, setting in scenario.settings().items():
        is_size = setting.scale == "integer" and loop.leaf(key) is None
        if is_size and key.startswith("controller.") and setting.low and scenario[key]:
            spans[key] = range(int(setting.low), scenario[key] + 1)
    controller = scenario.tables.controller
    if hasattr(controller, "model_taps"):
        spans[_MODEL_TAPS] = range(_FEWEST_TAPS, controller.model_samples() + 1)
    return {
        key: span
        for key, span in spans.items()
        if len(span) > 1 and _allows_size(scenario, key, span.start)
    }


def _allows_size(scenario: Scenario, key: str, size: int) -> bool:
    """Whether a size is valid here. An array of the user's may hold it to its present value."""
    try:
        build(scenario.set({key: size}))
    except InputError:
        return False
    return True


def must_be_told(scenario: Scenario) -> list[str]:
    """Ask a scenario's chain what it needs on a rig, beside the measurement.

    Args:
        scenario: A scenario whose controller's frequency no longer follows the disturbance.

    Returns:
        A few words for each thing.
    """
    loop = build(designed(scenario))
    needs = {
        "path model": loop.controller.design_model() is not None,
        "tones": loop.controller.aimed_tones() is not None,
        "virtual sensor": loop.virtual_sensor is not None,
        "measured disturbance": reads_disturbance(loop),
    }
    return [name for name, is_needed in needs.items() if is_needed]
