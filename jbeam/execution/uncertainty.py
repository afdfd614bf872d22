"""The one model of uncertainty: what may differ on a rig, and where to look within tolerances.

An *error* is a scenario key, or one of the names in `USUAL_TOLERANCES`. Its *tolerance* is a share
of its nominal value, and an *offset* from −1 to 1 says where in that range one rig lies. `corners`
and `drawn` give offsets, and `displace` turns them into scenario values.
"""

import itertools
import math
import numbers
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jbeam import limits
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, suggestion
from jbeam.execution.grid import RunValues
from jbeam.scenario.scenario import Scenario, build, designed

Uncertainty = Mapping[str, float]
"""For each error, the half-width of its range as a share of its value: 0.05 is ±5%."""

USUAL_TOLERANCES = {"stiffness": 0.05, "damping": 0.2, "gain": 0.1, "tone": 0.01, "noise": 1e-3}
"""The errors that have names. The noise is an RMS, as a share of the uncontrolled measurement."""

_RIG = (
    "plant",
    "disturbance",
    "events",
    "seed",
    "sensor.gain",
    "sensor.delay",
    "sensor.noise",
    "sensor.bias",
    "sensor.drift",
    "sensor.resolution",
    "actuator.resolution",
    "actuator.delay",
    "actuator.slew_rate",
    "actuator.hysteresis",
    "actuator.lag",
)
"""A key that begins with one of these belongs to the rig, so it leaves the design as it is."""

_STIFFNESS = "plant.stiffness_scale"
"""This key scales the whole plant's stiffness. It may be unset, and then has no value to vary."""

_TONE = "disturbance.frequency"
"""This key holds the disturbance's frequency, which a controller follows unless it has its own."""

_GAIN = "sensor.gain"
"""This key holds the sensor's gain. It may be unset, and then has no value to vary."""

NAMED_BY_KEY = {_STIFFNESS: "stiffness", _GAIN: "gain", _TONE: "tone"}
"""These keys mean the same as an error that has a name."""

_DEFAULT_TONE_WIDTH = 0.02
"""The disturbance's frequency is uncertain by this share in a sensitivity with no tolerances."""

_SIZES = ("duration", "sample_time", "metrics.window")
"""These keys cannot be uncertain, because each draw would have its own number of samples."""

JUDGING_KEYS = (*_SIZES, "seed")
"""These keys say how a run is judged, and are neither the controller's nor the hardware's."""


class Draws(NamedTuple):
    """Random runs within some tolerances.

    Attributes:
        scenario: The `nominal` scenario, with its design written into it.
        table: The values that each run lays over that scenario.
    """

    scenario: Scenario
    table: RunValues


def belongs_to_rig(key: str, uncertain: Collection[str] = ()) -> bool:
    """Tell whether the controller keeps its design when a key changes.

    Args:
        key: Dotted.
        uncertain: More keys that count as errors of the rig.

    Returns:
        True for the plant, the disturbance, the hardware's errors and the `uncertain` keys.
    """
    return key.startswith(_RIG) or key in uncertain


def keys_of(scenario: Scenario, error: str, others: Collection[str] = ()) -> list[str]:
    """Find the keys that an error moves together.

    Args:
        scenario: Its kind of plant says which keys hold the stiffness and the damping.
        error: A scenario key, or a name of `USUAL_TOLERANCES`.
        others: More errors. A key among them has its own tolerance, so no name moves it.

    Returns:
        Dotted keys, which need not be set. There are none if no key holds this error.
    """
    plant = scenario.tables.plant
    keys_by_name = {
        "stiffness": [f"plant.{key}" for key in plant.stiffness_keys],
        "damping": [f"plant.{key}" for key in plant.damping_keys],
        "gain": [_GAIN],
        "tone": [_TONE],
        "noise": [],
    }
    if error not in keys_by_name:
        return [error]
    return [key for key in keys_by_name[error] if key not in others]


def corners(errors: int) -> np.ndarray:
    """Choose the fewest corners among which every two errors meet in all four ways.

    No error then moves in step with another, or against it, so none can hide another.

    Args:
        errors: How many there are.

    Returns:
        Offsets of ±1, with a row for each corner. There are 4 rows for three errors, 5 for four
        and 6 for up to ten. The first two rows differ in the first error.
    """
    # All errors are low in the first row, and each is high in its own majority of the others. Two
    # such majorities overlap, and neither holds the other (Kleitman and Spencer, 1973).
    rows = next(n for n in itertools.count(2) if math.comb(n - 1, math.ceil(n / 2)) >= errors)
    majorities = itertools.combinations(range(1, rows), math.ceil(rows / 2))
    offsets = np.full((rows, errors), -1.0)
    for error, high_rows in zip(range(errors), majorities, strict=False):
        offsets[list(high_rows), error] = 1
    # Every other error is turned round, so that the corners lean neither high nor low.
    return offsets * (-1) ** np.arange(errors)


def drawn(errors: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw offsets independently and uniformly.

    Args:
        errors: How many there are.
        count: The number of rigs.
        random: The source of the draws.

    Returns:
        Offsets from −1 to 1, with a row for each rig.
    """
    return random.uniform(-1, 1, (count, errors))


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
        widths[stiffness_keys[0]] = USUAL_TOLERANCES["stiffness"]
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
    check_names(uncertainty)
    keys = {key for error in uncertainty for key in _varied_keys(scenario, error)}
    if _STIFFNESS in keys:
        scenario = expose_stiffness(scenario)
    if "gain" in uncertainty and scenario[_GAIN] is None:
        scenario = scenario.set({_GAIN: 1.0})
    if _TONE in keys or following_key(scenario) in keys:
        scenario = pin_frequency(scenario)
    for error, width in uncertainty.items():
        for key in _varied_keys(scenario, error):
            _check_tolerance(scenario, key, width)
    return scenario


def check_names(uncertainty: Uncertainty) -> None:
    """Refuse an error that is neither a name nor shaped like a key, and a name's bad tolerance.

    Args:
        uncertainty: As the user gave it.

    Raises:
        InputError: With the nearest name, or with the range of a tolerance.
    """
    for error, width in uncertainty.items():
        is_share = isinstance(width, numbers.Real) and 0 <= float(width) < 1
        if error in USUAL_TOLERANCES and not is_share:
            raise InputError(
                f"The tolerance of {error} must be from 0 to below 1, but got {width!r}."
            )
        if "." not in error and error not in (*USUAL_TOLERANCES, *_SIZES):
            hint = suggestion(error, USUAL_TOLERANCES)
            raise InputError(
                f"The tolerance {error} is no scenario key and no error of a rig. {hint}"
            )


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
    for (error, width), own_offsets in zip(uncertainty.items(), offsets.T, strict=True):
        factors = 1 + width * own_offsets
        for key in _varied_keys(scenario, error):
            # A key with a tolerance of its own keeps to that.
            if key == error or key not in uncertainty:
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
    offsets = drawn(len(uncertainty), count, np.random.default_rng(seed))
    return Draws(scenario, displace(scenario, uncertainty, offsets))


def _varied_keys(scenario: Scenario, error: str) -> list[str]:
    """The keys of an error in a table of runs, which can hold nothing but keys."""
    keys = keys_of(scenario, error)
    if error == "stiffness" and not keys:
        return [_STIFFNESS]
    if error == "damping":
        # Of a beam's two kinds of damping, one may be zero.
        keys = [key for key in keys if scenario[key]]
    if not keys:
        raise InputError(
            f"{scenario.source}: no key that is set holds the {error}. Give the tolerance to a "
            "key of the scenario, as in --tolerance KEY=5%."
        )
    return keys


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
