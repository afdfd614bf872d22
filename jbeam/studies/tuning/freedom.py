"""Which settings are free, and over what range."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jbeam import limits
from jbeam.errors import InputError
from jbeam.execution.uncertainty import JUDGING_KEYS, pin_frequency
from jbeam.loop.loop import Loop
from jbeam.scenario import tunable
from jbeam.scenario.scenario import Scenario
from jbeam.settings import Setting

Bounds = Mapping[str, tuple[float, float]]


def free_settings(
    scenario: Scenario,
    free: Sequence[str] | None,
    bounds: Bounds,
    held: Collection[str] = (),
    shared: Collection[str] = (),
    freed: Sequence[str] = (),
) -> dict[str, Setting]:
    """List the settings to search.

    Args:
        scenario: With its design.
        free: The user's keys, or None for those that are tuned by default.
        bounds: The user's ranges. Their keys are free too.
        held: The keys that are varied, uncertain or fixed.
        shared: The keys all of whose values one setting must serve.
        freed: More keys that are tuned by default.

    Returns:
        The declaration of each free key, with any bounds of the user's.
    """
    declared = tunable.declared(scenario)
    if free is None:
        free = [key for key in [*tunable.by_default(scenario, shared), *freed] if key not in held]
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
        tunable.check_effect(scenario, key)
        if setting is None or (setting.low is None and setting.scale != "array"):
            raise InputError(f"{key} has no range to search. Give it bounds, as {key}=LOW:HIGH.")
        chosen[key] = setting
    if not chosen:
        raise InputError("No setting is free. Name some, or declare them with jbeam.setting.")
    return chosen


def opening(scenario: Scenario, settings: Mapping[str, Setting], loop: Loop) -> dict[str, object]:
    """Choose the values with which one loop can hold all the values of the search.

    Args:
        scenario: With its design.
        settings: The free ones that have a range, or are arrays.
        loop: The scenario's.

    Returns:
        A value for each unset key, and the largest for each whole number that is an array of the
        loop, since that decides how long a history the loop keeps.
    """
    values: dict[str, object] = {}
    for key, setting in settings.items():
        is_unset = scenario[key] is None
        if setting.scale == "integer" and (is_unset or loop.leaf(key) is not None):
            values[key] = max(_whole_range(setting))
        elif is_unset:
            values[key] = tunable.unset_value(scenario, key, setting, loop)
    return values


def check_movable(settings: Mapping[str, Setting], loop: Loop) -> None:
    """Refuse a continuous setting that is no array of a loop that has its `opening`."""
    for key, setting in settings.items():
        if not setting.discrete and loop.leaf(key) is None:
            raise InputError(
                f"{key} shapes the loop, so it cannot be tuned smoothly. "
                f"Tune at several of its values instead, with --vary {key}=a,b,c."
            )


def choices(scenario: Scenario, key: str, setting: Setting, loop: Loop) -> list[object]:
    """List the values of a discrete setting.

    Args:
        scenario: With its design.
        key: The setting's.
        setting: Its declaration.
        loop: With its `opening`.

    Returns:
        All values, or for a size a few that span its range, with the given one.
    """
    if setting.scale == "sign":
        return [-1, 1]
    values = _whole_range(setting)
    if loop.leaf(key) is not None or len(values) <= limits.MAX_TUNED_SIZES:
        return list(values)
    spread = np.geomspace(max(values[0], 1), values[-1], limits.MAX_TUNED_SIZES)
    given = {scenario[key]} & set(values)
    return sorted({round(size) for size in spread} | given)


def _whole_range(setting: Setting) -> range:
    assert setting.low is not None and setting.high is not None
    return range(int(setting.low), int(setting.high) + 1)


def _bounded(
    scenario: Scenario, key: str, declared: Setting | None, bounds: tuple[float, float]
) -> Setting:
    """The setting with the user's bounds, which are in the key's own unit."""
    low, high = _checked_ends(key, bounds)
    if declared and declared.natural == "tone":
        return _bounded_tones(scenario, key, low, high)

    count = np.size(scenario[key])
    is_array = declared is not None and declared.scale == "array"
    is_list_of_settings = declared is not None and bool(declared.low)
    if is_array or (count > 1 and not is_list_of_settings):
        raise InputError(f"{key} holds several numbers, and bounds are for one. Vary it instead.")
    # The scenario refuses an end that is not valid, and shows whether the key takes whole numbers.
    ends = [scenario.set({key: [end] * count if count > 1 else end})[key] for end in (low, high)]
    declared = declared or Setting("integer" if isinstance(ends[0], int) else "log")

    scale = declared.scale
    if scale == "integer" and high - low > limits.MAX_TUNED_VALUES:
        raise InputError(
            f"The bounds of {key} span over {limits.MAX_TUNED_VALUES:,} values. Narrow them."
        )
    if (scale == "log" and low <= 0) or (scale == "complement" and high >= 1):
        scale = "linear"
    return Setting(scale, low, high, cautious=declared.cautious)


def _checked_ends(key: str, bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {key} must be two numbers, but got {bounds!r}.") from None
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"The bounds of {key} must rise and be finite, but are {low:g} and {high:g}."
        )
    if key in JUDGING_KEYS:
        raise InputError(f"{key} says how a setting is judged, so it cannot be tuned. Vary it.")
    return low, high


def _bounded_tones(scenario: Scenario, key: str, low: float, high: float) -> Setting:
    """One factor for all the frequencies of a key, which keeps each of them within the bounds."""
    tones = np.atleast_1d(pin_frequency(scenario)[key])
    scenario.set({key: low})  # Refuses a frequency that is not valid.
    least_factor = low / tones.min()
    most_factor = high / tones.max()
    if not least_factor < most_factor:
        raise InputError(f"The bounds of {key} cannot hold {tones.tolist()} Hz. Widen them.")
    return Setting("log", least_factor, most_factor, "given")
