"""Imperfect copies of a loop. The controller stays as it was designed, and all else may be off.

`uncertainty` says where the rigs lie. This module builds one, also where no scenario key holds its
error: it can move each mode of a model that has no stiffness.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jbeam.errors import InputError
from jbeam.execution import uncertainty
from jbeam.execution.aftermath import Aftermath
from jbeam.execution.uncertainty import NAMED_BY_KEY, USUAL_TOLERANCES, Uncertainty
from jbeam.linear.ringing import ringing_modes
from jbeam.loop.loop import Loop
from jbeam.scenario.scenario import Scenario, build, designed

NUDGE = 0.002
"""A nudge moves each number of the plant by this share, which is less than a model can know."""

_STATE_MATRIX = "plant.model.a"
"""This leaf holds the poles of a plant that is given by its matrices."""

_FIRST_DRAWN = 10
"""The drawn rigs are numbered from here on. The number decides a rig's noise."""

_FIRST_CORNER = 1000
"""The corners are numbered from here on, so that none has the noise of a drawn rig."""


class Rig(NamedTuple):
    """How one rig differs from its model. With the defaults, it is the model itself.

    Attributes:
        errors: Pairs of an error and its size, as a share of its nominal value.
        number: Seeds the noise, and the way in which each mode moves.
        scatters_modes: Whether each mode moves up or down at random, if no key holds the stiffness.
        nudge: Unless it is 0, it seeds a `NUDGE` up or down of each number of the plant. Nudges 1
            and 2, 3 and 4, and so on are opposites.
        aftermath: What an event has left behind. `apply` leaves that to the caller, because it
            comes after the run has been given its length.
    """

    errors: tuple[tuple[str, float], ...] = ()
    number: int = 0
    scatters_modes: bool = False
    nudge: int = 0
    aftermath: Aftermath | None = None

    @property
    def event(self) -> str:
        """The name of the event that it has met, or "" if there was none."""
        return "" if self.aftermath is None else self.aftermath.event

    def apply(self, scenario: Scenario, loop: Loop, amplitude: float) -> Loop:
        """Build this rig.

        Args:
            scenario: The model, with a value for each key among the errors.
            loop: The scenario's own loop.
            amplitude: Of the measurement without control, which the noise is a share of.

        Returns:
            The loop of this rig.
        """
        named = {error: size for error, size in self.errors if error in USUAL_TOLERANCES}
        keyed = {error: size for error, size in self.errors if _is_set(scenario, error)}
        if any(keyed.values()):
            # A key may decide more than one array, so the loop is built again.
            table = uncertainty.displace(scenario, keyed, np.ones((1, len(keyed))))
            values = {key: column[0] for key, column in table.items()}
            loop = build(designed(scenario).set(values))
        if named:
            loop = self._with_plant_errors(scenario, loop, named["stiffness"], named["damping"])
            loop = _scaled(loop, uncertainty.keys_of(scenario, "tone"), named["tone"])
            loop = _with_sensor_errors(loop, named["gain"], named["noise"] * amplitude)
        if self.nudge:
            random = np.random.default_rng((self.nudge + 1) // 2)
            size = NUDGE * (-1) ** self.nudge
            loop = _scaled_numbers(loop, lambda: 1 + size * random.choice([-1, 1]))
        return loop.set({"seed": loop.seed + self.number + self.nudge})

    def _with_plant_errors(
        self, scenario: Scenario, loop: Loop, stiffness: float, damping: float
    ) -> Loop:
        if uncertainty.keys_of(scenario, "stiffness"):
            own = dict(self.errors)
            loop = _scaled(loop, uncertainty.keys_of(scenario, "stiffness", own), stiffness)
            return _scaled(loop, uncertainty.keys_of(scenario, "damping", own), damping)

        random = np.random.default_rng(self.number)

        def stiffness_factor() -> float:
            way = random.choice([-1, 1]) if self.scatters_modes else 1
            return 1 + way * stiffness

        if loop.leaf(_STATE_MATRIX) is None:
            return _scaled_numbers(loop, stiffness_factor)
        return _moved_modes(loop, stiffness_factor, 1 + damping)


def with_usual(tolerances: Uncertainty) -> dict[str, float]:
    """Complete a user's tolerances.

    Args:
        tolerances: By name or by key. A key replaces the name of the same meaning.

    Returns:
        A tolerance for each name of `USUAL_TOLERANCES`, and then those of the other keys.
    """
    given = {NAMED_BY_KEY.get(error, error): float(width) for error, width in tolerances.items()}
    return USUAL_TOLERANCES | given


def widened(tolerances: Uncertainty, measured: Uncertainty) -> dict[str, float]:
    """Add to a user's tolerances those of a measured model that pass the usual ones.

    Args:
        tolerances: The user's, by name or by key. They stay as they are.
        measured: By name.

    Returns:
        Both, by name or by key.
    """
    given = {NAMED_BY_KEY.get(error, error) for error in tolerances}
    wider = {
        name: width
        for name, width in measured.items()
        if name not in given and width > USUAL_TOLERANCES[name]
    }
    return {**wider, **tolerances}


def halved(tolerances: Uncertainty) -> dict[str, float]:
    """The tolerances with every range half as wide, and the same noise."""
    return {**tolerances, **{error: width / 2 for error, width in _ranges(tolerances).items()}}


def corner_rigs(tolerances: Uncertainty) -> tuple[list[Rig], list[Rig]]:
    """Place rigs at corners of the tolerances, so that each error varies on its own.

    Args:
        tolerances: Of keys only, or completed by `with_usual`.

    Returns:
        The rigs of `uncertainty.corners`, and those opposite them that are not among them.
    """
    offsets = uncertainty.corners(len(_ranges(tolerances)))
    opposites = [row for row in -offsets if not (offsets == row).all(axis=1).any()]
    rigs = _rigs_at(tolerances, np.vstack([offsets, *opposites]), _FIRST_CORNER)
    # In the first two, all modes move the same way, as they do with temperature or a payload.
    rigs[:2] = [rig._replace(scatters_modes=False) for rig in rigs[:2]]
    return rigs[: len(offsets)], rigs[len(offsets) :]


def drawn_rigs(tolerances: Uncertainty, count: int, seed: int) -> list[Rig]:
    """Draw rigs uniformly within the tolerances.

    Args:
        tolerances: Of keys only, or completed by `with_usual`.
        count: How many. A larger count only adds rigs at the end.
        seed: The same seed gives the same rigs.

    Returns:
        The rigs.
    """
    errors = len(_ranges(tolerances))
    offsets = uncertainty.drawn(errors, count, np.random.default_rng([seed, errors]))
    return _rigs_at(tolerances, offsets, _FIRST_DRAWN)


def _ranges(tolerances: Uncertainty) -> dict[str, float]:
    """The tolerances that a rig lies somewhere within. All rigs have the whole of the noise."""
    return {error: width for error, width in tolerances.items() if error != "noise"}


def _rigs_at(tolerances: Uncertainty, offsets: np.ndarray, first_number: int) -> list[Rig]:
    ranges = _ranges(tolerances)
    rigs = []
    for number, sizes in enumerate(offsets * list(ranges.values()), first_number):
        errors = {**tolerances, **dict(zip(ranges, sizes.tolist(), strict=True))}
        rigs.append(Rig(tuple(errors.items()), number, scatters_modes=True))
    return rigs


def _is_set(scenario: Scenario, error: str) -> bool:
    """Whether an error is a key with a value. A tuning may have replaced the table that had it."""
    try:
        return error not in USUAL_TOLERANCES and scenario[error] is not None
    except InputError:
        return False


def _scaled(loop: Loop, keys: list[str], error: float) -> Loop:
    """The loop with a relative error in those of the keys that it has."""
    leaves = {key: loop.leaf(key) for key in keys}
    return loop.set({key: leaf * (1 + error) for key, leaf in leaves.items() if leaf is not None})


def _with_sensor_errors(loop: Loop, gain_error: float, noise: float) -> Loop:
    """The loop with another gain, and with this RMS of noise unless its own is larger."""
    sensor = loop.sensor
    own_gain = 1.0 if sensor.gain is None else sensor.gain
    own_noise = 0.0 if sensor.noise is None else sensor.noise
    gain = np.asarray((1 + gain_error) * own_gain)
    larger_noise = np.asarray(np.maximum(gain * noise, own_noise))
    sensor = dataclasses.replace(sensor, gain=gain, noise=larger_noise)  # type: ignore[arg-type]
    return dataclasses.replace(loop, sensor=sensor)


def _scaled_numbers(loop: Loop, factor: Callable[[], float]) -> Loop:
    """The loop with each single real number of its plant times a `factor()` of its own."""

    def scaled(leaf: PyTree) -> PyTree:
        is_number = eqx.is_inexact_array(leaf) and leaf.ndim == 0
        return np.asarray(leaf * factor()) if is_number else leaf

    return dataclasses.replace(loop, plant=jax.tree.map(scaled, loop.plant))


def _moved_modes(loop: Loop, stiffness: Callable[[], float], damping: float) -> Loop:
    """The loop with each mode's stiffness and damping ratio times a factor, and its shape kept."""
    matrix = np.array(loop.leaf(_STATE_MATRIX))
    step = loop.sample_time if loop.plant.model.discrete else None  # type: ignore[union-attr]
    for block in np.moveaxis(matrix, 2, 0):
        for pole, rate, shape, dual in list(ringing_modes(block, step)):
            new_rate = np.sqrt(stiffness()) * (damping * rate.real + 1j * rate.imag)
            new_pole = new_rate if step is None else np.exp(new_rate * step)
            projection = np.outer(shape, dual)
            # The conjugate pole moves too, which doubles the real part and cancels the rest.
            block += 2 * ((new_pole - pole) * projection).real
    return loop.set({_STATE_MATRIX: matrix})
