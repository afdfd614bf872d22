"""The values that a key takes when the user names it and gives none."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jbeam.errors import InputError
from jbeam.execution.grid import Grid
from jbeam.scenario.scenario import Scenario
from jbeam.studies.sensitivity.handles import Handle, Handles

OpenAxes = Mapping[str, Sequence[Any] | np.ndarray | None]
"""For each scenario key, the values that it takes, or None for a default range."""

# The range of a setting that spans decades reaches this factor below and above its value.
_TUNED_FACTOR = 100.0
# The range of any other value, such as a mass or a frequency, reaches this factor.
_PHYSICAL_FACTOR = 1.5
# A key that is no array of the loop takes at most this many values, because each compiles anew.
_MOST_COMPILED = 7


def open_axes(keys: Sequence[str] | None, vary: OpenAxes | None) -> OpenAxes:
    """Add an open axis to `vary` for each of `keys` that it lacks."""
    return {**dict.fromkeys(keys or ()), **(vary or {})}


def with_defaults(scenario: Scenario, axes: OpenAxes, count: int) -> dict[str, list[Any]]:
    """Fill each open axis with about `count` values around the scenario's own."""
    given = {key: values for key, values in axes.items() if values is not None}
    filled = {key: Grid({key: values}).axes[key] for key, values in given.items()}
    if missing := [key for key in axes if key not in filled]:
        handles = Handles(scenario, missing)
        filled |= {handle.key: _default_axis(handles, handle, count) for handle in handles.all}
    return {key: filled[key] for key in axes}


def spread(size: int, most: int) -> np.ndarray:
    """Pick at most `most` of `size` places, evenly from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def _default_axis(handles: Handles, handle: Handle, count: int) -> list[Any]:
    candidates = _candidates(handle, count)
    valid = sorted(value.tolist() for value in candidates if handles.accepts(handle, value))
    if len(valid) < 2:
        raise InputError(
            f"{handles.scenario.source}: {handle.key} = {handle.value} suggests no default "
            f"range. Give its values, as in --vary {handle.key}=low:high:count."
        )
    if handles.is_array(handle.key):
        return valid
    return [valid[place] for place in spread(len(valid), _MOST_COMPILED)]


def _candidates(handle: Handle, count: int) -> Iterable[np.ndarray]:
    """Propose values for a key. The scenario may still refuse some of them."""
    setting = handle.setting
    if setting.scale == "sign":
        return np.array([-1, 1])
    if setting.discrete:
        low, high = handle.whole_range()
        shifts = np.arange(low, high + 1) - handle.value.max()
        return [handle.value + shift for shift in shifts]
    # The bounds of a setting with a natural size are multiples of that size, and not values.
    is_plain_number = setting.natural is None and not handle.value.ndim
    if setting.low is not None and setting.high is not None and is_plain_number:
        ends = [setting.low, setting.high, float(handle.value.max())]
        return _spanning(ends, setting.scale, count)
    return _multiples(handle, count)


def _spanning(ends: list[float], scale: str, count: int) -> np.ndarray:
    """Space values evenly on a setting's scale, from the least of `ends` to the greatest."""
    if scale == "linear":
        return np.linspace(min(ends), max(ends), count)
    origin = 1.0 if scale == "complement" else 0.0
    sizes = [end - origin for end in ends if end != origin]
    return origin + np.geomspace(min(sizes), max(sizes), count)


def _multiples(handle: Handle, count: int) -> list[np.ndarray]:
    """Scale a value down and up. A value of zero has no multiples to offer."""
    if not handle.size.any():
        return []
    reach = _TUNED_FACTOR if handle.spans_decades else _PHYSICAL_FACTOR
    # Round factors keep harmonics in their ratios, and labels short.
    factors = [float(f"{reach**power:.3g}") for power in np.linspace(-1, 1, count)]
    without_rounding_noise = np.vectorize(lambda value: float(f"{value:.13g}"))
    return [without_rounding_noise(handle.scaled(factor)) for factor in factors]
