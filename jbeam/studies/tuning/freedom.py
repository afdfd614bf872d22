"""Which settings are free, and over what range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbeam.errors import InputError
from jbeam.execution.uncertainty import pin_frequency
from jbeam.loop.loop import Loop
from jbeam.scenario.scenario import Scenario
from jbeam.settings import Setting

Bounds = Mapping[str, tuple[float, float]]
_MOST_SIZES = 5  # values of a size such as `order`, each of which needs its own programs
_MOST_VALUES = 10_000
_OF_THE_RUN = ("duration", "sample_time", "seed", "metrics.window")
CHOICE = Setting("integer", 0, 0, tuned=True)
"""Marks a key whose values the controller itself offers."""


def free_settings(
    scenario: Scenario, free: Sequence[str] | None, bounds: Bounds, held: set[str], shared: set[str]
) -> dict[str, Setting]:
    """The settings to search, with the user's bounds.

    A key with bounds is free. Without `free`, so are all those that are tuned by default.
    `held` keys are varied, uncertain or fixed. One
    setting serves all values of `shared` ones.
    """
    controller = scenario.tables.controller
    declared = scenario.settings() | {f"controller.{key}": CHOICE for key in controller.chosen_keys}
    idle = controller.idle_keys(scenario.tables)
    if free is None:
        free = [
            key
            for key, setting in declared.items()
            if key not in (*held, *idle)
            and setting.tuned
            and _by_default(scenario, key, setting, shared)
        ]
    chosen = {}
    for key in dict.fromkeys([*free, *bounds]):
        scenario[key]  # Names an unknown key.
        if key in held:
            raise InputError(
                f"{key} is varied, uncertain or fixed, so it cannot be tuned too. Drop one."
            )
        setting = declared.get(key)
        if key in bounds:
            setting = _bounded(scenario, key, setting, bounds[key])
        if key in idle and key not in declared:
            raise InputError(f"{key} has no effect with this target.kind, so it cannot be tuned.")
        if setting is None or (setting.low is None and setting.scale != "array"):
            raise InputError(f"{key} has no range to search. Give it bounds, as {key}=LOW:HIGH.")
        chosen[key] = setting
    if not chosen:
        raise InputError("No setting is free. Name some, or declare them with jbeam.setting.")
    return chosen


def _by_default(scenario: Scenario, key: str, setting: Setting, shared: set[str]) -> bool:
    if setting.natural == "tone":
        # Where one setting serves several tones, the target model goes on following each.
        return "disturbance.frequency" not in shared or scenario[key] is not None
    if key.startswith("filter.") and scenario["controller.kind"] == "python":
        return scenario["filter.kind"] == "python"  # A user's ranges assume the filter as it is.
    return setting == CHOICE or scenario[key] is not None


def _bounded(scenario: Scenario, key: str, setting: Setting | None, bounds: Any) -> Setting:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {key} must be two numbers, but got {bounds!r}.") from None
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"The bounds of {key} must rise and be finite, but are {low:g} and {high:g}."
        )
    if key in _OF_THE_RUN:
        raise InputError(f"{key} says how a setting is judged, so it cannot be tuned. Vary it.")
    if setting and setting.natural == "tone":
        tones = np.atleast_1d(pin_frequency(scenario)[key])
        scenario.set({key: low})
        if not low / tones.min() < high / tones.max():
            raise InputError(f"The bounds of {key} cannot hold {tones.tolist()} Hz. Widen them.")
        # All resonators move by one factor, which keeps them apart.
        return Setting("log", low / tones.min(), high / tones.max(), "given")
    count = np.size(scenario[key])
    if (count > 1 and not (setting and setting.low)) or (setting and setting.scale == "array"):
        raise InputError(f"{key} holds several numbers, and bounds are for one. Vary it instead.")
    ends = [scenario.set({key: [end] * count if count > 1 else end})[key] for end in (low, high)]
    scale = setting.scale if setting else "integer" if isinstance(ends[0], int) else "log"
    if scale == "integer" and high - low > _MOST_VALUES:
        raise InputError(f"The bounds of {key} span over {_MOST_VALUES:,} values. Narrow them.")
    if (scale == "log" and low <= 0) or (scale == "complement" and high >= 1):
        scale = "linear"
    return Setting(scale, low, high, cautious=setting.cautious if setting else 0)


def opening(scenario: Scenario, settings: Mapping[str, Setting], loop: Loop) -> dict[str, Any]:
    """The values that give the loop an array for each free key, and room for the longest delay."""
    values: dict[str, Any] = {}
    for key, setting in settings.items():
        if key.endswith(".delay") and setting.discrete:
            values[key] = max(_whole_range(scenario, key, setting))
        elif scenario[key] is None and setting != CHOICE:
            tones = setting.natural in ("tone", "given")
            value = loop.disturbance.tones() if tones else _blank(key, loop.controller)
            values[key] = setting.high if value is None else np.asarray(value).tolist()
    return values


def _blank(key: str, controller: Any) -> np.ndarray | None:
    """What an unset list stands for."""
    if key == "controller.error_weight":
        return np.ones(controller.outputs)
    return np.zeros(controller.size) if key == "controller.initial_coefficients" else None


def check_movable(settings: Mapping[str, Setting], loop: Loop) -> None:
    """A continuous setting must be an array of the loop, once it has its `opening`."""
    for key, setting in settings.items():
        if not setting.discrete and loop.leaf(key) is None:
            raise InputError(
                f"{key} shapes the loop, so it cannot be tuned smoothly. "
                f"Tune at several of its values instead, with --vary {key}=a,b,c."
            )


def choices(scenario: Scenario, key: str, setting: Setting, loop: Loop) -> list[Any]:
    """The values of a discrete setting."""
    if setting.scale == "sign":
        return [-1, 1]
    values = _whole_range(scenario, key, setting)
    if loop.leaf(key) is not None or len(values) <= _MOST_SIZES:
        return list(values)
    spread = {round(size) for size in np.geomspace(max(values[0], 1), values[-1], _MOST_SIZES)}
    return sorted(spread | ({scenario[key]} & set(values)))


def _whole_range(scenario: Scenario, key: str, setting: Setting) -> range:
    assert setting.low is not None and setting.high is not None
    high = int(setting.high)
    if key == "controller.delay" and setting.tuned and scenario.tables.controller.takes_target:
        # The target model has to cover the hardware's delays too.
        hardware = (scenario["sensor.delay"] or 0) + (scenario["actuator.delay"] or 0)
        high = max(high + hardware, scenario[key])
    return range(int(setting.low), high + 1)
