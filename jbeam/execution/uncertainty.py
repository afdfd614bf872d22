"""Checks tolerances against a scenario, and draws runs within them.

Each uncertain key is uniform within a share of its nominal value.
"""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jbeam import limits
from jbeam.compiler.precision import float64
from jbeam.errors import InputError
from jbeam.execution.runs import RunValues
from jbeam.scenario.scenario import Scenario, build, designed

Uncertainty = Mapping[str, float]
"""For each key, the half-width of its range as a share of its value: 0.05 is ±5%."""

_STIFFNESS = "plant.stiffness_scale"
"""This key scales the whole plant's stiffness. It may be unset, and then has no value to vary."""

_TONE = "disturbance.frequency"
"""This key holds the disturbance's frequency, which a controller follows unless it has its own."""

_DEFAULT_STIFFNESS_WIDTH = 0.05
"""The stiffness is uncertain by this share, if the user names no tolerances."""

_DEFAULT_TONE_WIDTH = 0.02
"""The disturbance's frequency is uncertain by this share, if the user names no tolerances."""

_SIZES = ("duration", "sample_time", "metrics.window")
"""These keys cannot be uncertain, because each draw would have its own number of samples."""


class Draws(NamedTuple):
    """Random runs within some tolerances.

    Attributes:
        scenario: The `nominal` scenario, with its design written into it.
        table: The values that each run lays over that scenario.
    """

    scenario: Scenario
    table: RunValues


def following_key(scenario: Scenario) -> str | None:
    """Find the controller's frequency, if that is unset and so follows the disturbance.

    Args:
        scenario: A scenario with any kind of controller.

    Returns:
        The dotted key, or None if the controller has no frequency or has one of its own.
    """
    for key, setting in scenario.settings().items():
        if setting.natural == "tone" and scenario[key] is None:
            return key
    return None


@float64()
def pin_frequency(scenario: Scenario) -> Scenario:
    """Stop the controller's frequency from following the disturbance.

    Args:
        scenario: A scenario whose disturbance may change later.

    Returns:
        The same run, with the present tones as the controller's own frequency. If nothing follows
        the disturbance, or if that has no tones, it is the scenario itself.
    """
    key = following_key(scenario)
    if key is None:
        return scenario
    tones = build(scenario).disturbance.tones()
    if tones is None:
        return scenario
    return scenario.set({key: np.squeeze(tones)})


@float64()
def expose_stiffness(scenario: Scenario) -> Scenario:
    """Write out an unset `plant.stiffness_scale` as 1, so that it can be varied.

    Args:
        scenario: A scenario with any kind of plant.

    Returns:
        The same run. If the key is set already, or if the plant has no stiffness, it is the
        scenario itself.
    """
    if _STIFFNESS not in scenario.settings() or scenario[_STIFFNESS] is not None:
        return scenario
    try:
        exposed = scenario.set({_STIFFNESS: 1.0})
        build(exposed)
    except InputError:
        # A discrete model has no stiffness.
        return scenario
    return exposed


def default_uncertainty(scenario: Scenario) -> dict[str, float]:
    """Choose tolerances for a user who names none.

    Args:
        scenario: The scenario to be made uncertain.

    Returns:
        ±5% of stiffness and ±2% of frequency, where the scenario has them, as shares by key.

    Raises:
        InputError: If the scenario has neither.
    """
    scenario = expose_stiffness(scenario)
    settings = scenario.settings()

    def is_given(key: str) -> bool:
        return key in settings and scenario[key] is not None

    plants_own_keys = [f"plant.{key}" for key in scenario.tables.plant.stiffness_keys]
    stiffness_keys = [key for key in [_STIFFNESS, *plants_own_keys] if is_given(key)]
    widths = {}
    if stiffness_keys:
        widths[stiffness_keys[0]] = _DEFAULT_STIFFNESS_WIDTH
    if is_given(_TONE):
        widths[_TONE] = _DEFAULT_TONE_WIDTH
    if not widths:
        raise InputError(
            f"{scenario.source}: there is no {_STIFFNESS} and no {_TONE} to make uncertain. "
            "Name the uncertain keys, as in --tolerance KEY=5%."
        )
    return widths


def nominal(scenario: Scenario, uncertainty: Uncertainty) -> Scenario:
    """Check the tolerances against a scenario, and make it ready to draw around.

    Args:
        scenario: The scenario at the centre of every range.
        uncertainty: The half-width of each key's range, as a share of its value.

    Returns:
        The same run, with a value for each uncertain key. If the disturbance's frequency is
        uncertain, the controller keeps the nominal one.

    Raises:
        InputError: If a key cannot be uncertain, or if its range holds values that are not valid.
    """
    if _STIFFNESS in uncertainty:
        scenario = expose_stiffness(scenario)
    if _TONE in uncertainty or following_key(scenario) in uncertainty:
        scenario = pin_frequency(scenario)
    for key, width in uncertainty.items():
        _check_tolerance(scenario, key, width)
    return scenario


def displace(scenario: Scenario, uncertainty: Uncertainty, offsets: np.ndarray) -> RunValues:
    """Make runs at given places within the tolerances.

    The values of a list move together, as the harmonics of one machine do.

    Args:
        scenario: The result of `nominal`.
        uncertainty: The half-width of each key's range, as a share of its value.
        offsets: An array of shape `(runs, keys)`, with the keys in the order of `uncertainty`.
            An offset crosses its key's range from −1 to 1, and 0 is the nominal value.

    Returns:
        For each key, an array of shape `(runs, *shape of its value)` in the key's unit.
    """
    table = {}
    for (key, width), key_offsets in zip(uncertainty.items(), offsets.T, strict=True):
        factors = 1 + width * key_offsets
        table[key] = np.multiply.outer(factors, scenario[key])
    return table


@float64()
def draw(scenario: Scenario, uncertainty: Uncertainty, count: int, seed: int) -> Draws:
    """Draw independent runs, uniformly within the tolerances.

    Args:
        scenario: The scenario at the centre of every range.
        uncertainty: The half-width of each key's range, as a share of its value.
        count: The number of runs, from 1 to `limits.MAX_RUNS`.
        seed: The same seed gives the same draws.

    Returns:
        The `nominal` scenario with its design, and the draws to lay over it.
    """
    if not 1 <= count <= limits.MAX_RUNS:
        raise InputError(f"The number of draws must be 1 to {limits.MAX_RUNS:,}, but got {count}.")
    scenario = nominal(designed(scenario), uncertainty)
    random = np.random.default_rng(seed)
    offsets = random.uniform(-1, 1, (count, len(uncertainty)))
    return Draws(scenario, displace(scenario, uncertainty, offsets))


def _check_tolerance(scenario: Scenario, key: str, given_width: object) -> None:
    """Refuse a tolerance unless its key is continuous, and valid at both ends of its range."""
    value = np.asarray(scenario[key])
    width = _checked_width(key, given_width)
    if value.dtype.kind != "f" or not value.any():
        shown = "unset" if scenario[key] is None else repr(scenario[key])
        raise InputError(
            f"{scenario.source}: a tolerance is a share of a continuous value other than "
            f"zero, but {key} is {shown}. Set it, or choose another key."
        )
    if key in _SIZES:
        raise InputError(
            f"{key} sets the number of samples, so it cannot be uncertain. "
            f"Map it instead, with --vary {key}=a,b,c."
        )
    for factor in (1 - width, 1 + width):
        try:
            scenario.set({key: factor * value})
        except InputError as error:
            raise InputError(f"{error}\nNarrow the ±{width:.4g} tolerance of {key}.") from None


def _checked_width(key: str, width: object) -> float:
    if not isinstance(width, numbers.Real) or not 0 < float(width) < 1:
        raise InputError(
            f"The tolerance of {key} must be above 0 and below 1 (100%), but got {width!r}. "
            "For ±5%, give 0.05, or 5% on the command line."
        )
    return float(width)
