"""The search space: a unit cube of continuous settings, and lists of discrete values."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbeam.execution import devices
from jbeam.execution.batch import Columns
from jbeam.linear.scales import Scales, array_basis, natural_value
from jbeam.loop.loop import Loop, with_length_as_value
from jbeam.scenario.scenario import Scenario
from jbeam.settings import Natural, Setting
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.candidates import Candidates
from jbeam.studies.tuning.cases import Changes, Settings


class Axis(NamedTuple):
    """One coordinate of the cube. A setting that is a list or an array has several."""

    key: str
    setting: Setting


class Group(NamedTuple):
    """The candidates that one loop serves.

    Attributes:
        rows: Their places among the candidates.
        settings: Their values.
        slopes: For each continuous value, its derivative in the position along the last axis.
    """

    rows: np.ndarray
    settings: Settings
    slopes: Columns


def coordinate(setting: Setting, ratio: float) -> float:
    """Find where a ratio lies in the cube.

    Args:
        setting: A continuous one with a range.
        ratio: In the terms of its `low` and `high`.

    Returns:
        From 0 to 1.
    """
    low, high = _straight_ends(setting)
    return float(np.clip((_straight(setting, ratio) - low) / (high - low), 0, 1))


def _straight(setting: Setting, value: ArrayLike) -> ArrayLike:
    """The function of a value that is linear in its position."""
    if setting.scale == "linear":
        return value
    log = jnp.log if isinstance(value, Array) else np.log
    return log(1 - value if setting.scale == "complement" else value)


def _straight_ends(setting: Setting) -> tuple[ArrayLike, ArrayLike]:
    assert setting.low is not None and setting.high is not None
    return _straight(setting, setting.low), _straight(setting, setting.high)


def _ratio(setting: Setting, position: ArrayLike) -> Array:
    """The inverse of `coordinate`."""
    low, high = _straight_ends(setting)
    line = jnp.asarray(low + (high - low) * position)
    if setting.scale == "linear":
        return line
    return 1 - jnp.exp(line) if setting.scale == "complement" else jnp.exp(line)


class _Cube(eqx.Module):
    """The map from the unit cube to the continuous settings."""

    settings: tuple[tuple[str, Setting, int], ...] = eqx.field(static=True)
    """Each key with its declaration and its number of coordinates."""
    bases: dict[str, np.ndarray]
    """For each array, the directions in which it moves."""
    template: Loop
    scales: Scales

    def values(self, position: Float[Array, " continuous"]) -> dict[str, Array]:
        """The value of each setting. Its natural size follows the settings before it."""
        loop = self.template
        values = {}
        for key, setting, count in self.settings:
            own, position = position[:count], position[count:]
            old = loop.leaf(key)
            if key in self.bases:
                value = old + (self.bases[key] @ (2 * own - 1)).reshape(old.shape)
            else:
                value = natural_value(key, setting.natural, _ratio(setting, own), loop, self.scales)
            values[key] = jnp.broadcast_to(value.squeeze(), old.squeeze().shape).reshape(old.shape)
            loop = loop.set({key: values[key]})
        return values

    def position(self) -> Float[Array, " continuous"]:
        """The point of the cube that is nearest to the template's own values."""
        parts = [jnp.zeros(0)]
        for key, setting, count in self.settings:
            if key in self.bases:
                parts.append(jnp.full(count, 0.5))
                continue
            low, high = (self._straight_value(key, setting, end) for end in (0.0, 1.0))
            own = _straight(setting, self.template.leaf(key))
            parts.append(jnp.reshape((own - low) / (high - low), (count, -1)).mean(axis=1))
        return jnp.clip(jnp.nan_to_num(jnp.concatenate(parts), nan=0.5), 0, 1)

    def _straight_value(self, key: str, setting: Setting, position: float) -> ArrayLike:
        ratio = _ratio(setting, position)
        value = natural_value(key, setting.natural, ratio, self.template, self.scales)
        return _straight(setting, value)


class _Decoded(NamedTuple):
    """All that the cube gives. One program finds it all, since compiling takes most of the time."""

    values: dict[str, Array]
    slopes: dict[str, Array]
    own_position: Array


def _decode(cube: _Cube, position: Float[Array, " continuous"]) -> _Decoded:
    def twice(position: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        values = cube.values(position)
        return values, values

    slopes, values = jax.jacfwd(twice, has_aux=True)(position)
    return _Decoded(values, slopes, cube.position())


class Space:
    """Turns candidates into scenario values.

    Attributes:
        axes: The coordinates of the cube.
        choices: The values of each discrete setting.
        declared: The declaration of each of those.
        opening: The changes that give the loop an array for each continuous setting.
    """

    def __init__(
        self,
        settings: Mapping[str, Setting],
        choices: Mapping[str, list[object]],
        opening: Changes,
        template: Loop,
        scales: Scales,
    ) -> None:
        """Lay out the cube.

        Args:
            settings: All the free ones. Those without `choices` are continuous.
            choices: The values of each discrete setting.
            opening: The changes that the template was built with.
            template: The loop of the first case.
            scales: Of all the cases.
        """
        self.choices = dict(choices)
        self.declared = [settings.get(key, Setting()) for key in choices]
        self.opening = opening
        self._template = template

        sequence = [None, *get_args(Natural)]
        continuous = [key for key in settings if key not in choices]
        continuous.sort(key=lambda key: sequence.index(settings[key].natural))
        bases = {}
        counted = []
        for key in continuous:
            setting = settings[key]
            count = template.leaf(key).size
            if setting.scale == "array":
                bases[key] = array_basis(key, setting, template, scales)
                count = bases[key].shape[1]
            elif setting.natural in ("tone", "given"):
                # Such entries move by one factor, which keeps them apart.
                count = 1
            counted.append((key, setting, count))
        self._cube = _Cube(tuple(counted), bases, with_length_as_value(template), scales)
        self.axes = [Axis(key, setting) for key, setting, count in counted for _ in range(count)]

    @property
    def counts(self) -> np.ndarray:
        """The number of values of each discrete setting."""
        return np.array([len(values) for values in self.choices.values()], int)

    def groups(self, candidates: Candidates) -> Iterator[Group]:
        """Decode candidates, and sort them by the loop that they need.

        Args:
            candidates: One or more.

        Yields:
            A group for each combination of the choices that are sizes.
        """
        decoded = self._decoded(candidates.position)
        columns = {key: _rounded(column) for key, column in decoded.values.items()}
        sizes = {}
        for (key, options), index in zip(self.choices.items(), candidates.choice.T, strict=True):
            column = np.asarray(options)[index]
            if self._template.leaf(key) is None:
                sizes[key] = column.tolist()
            else:
                columns[key] = column

        rows_by_sizes: dict[tuple[object, ...], list[int]] = {}
        for row in range(candidates.size):
            own_sizes = tuple(column[row] for column in sizes.values())
            rows_by_sizes.setdefault(own_sizes, []).append(row)
        for own_sizes, listed in rows_by_sizes.items():
            rows = np.array(listed)
            changes = {**self.opening, **dict(zip(sizes, own_sizes, strict=True))}
            settings = Settings(changes, devices.take_rows(columns, rows))
            yield Group(rows, settings, devices.take_rows(decoded.slopes, rows))

    def settings(self, candidate: Candidates) -> Settings:
        """Decode one candidate."""
        (group,) = self.groups(candidate)
        return group.settings

    def nearest(self, given: Scenario) -> Candidates:
        """The candidate that is nearest to the template's values and to the given discrete ones."""
        choice = [
            options.index(given[key]) if given[key] in options else 0
            for key, options in self.choices.items()
        ]
        position = self._decoded(np.zeros((1, len(self.axes)))).own_position
        return Candidates(np.asarray(position), np.array([choice], int))

    def _decoded(self, positions: np.ndarray) -> _Decoded:
        with devices.use_device("auto"):
            return devices.map_rows(_decode, self._cube, positions)


def _rounded(column: ArrayLike) -> np.ndarray:
    rounded = [float(f"{value:.{constants.DIGITS}g}") for value in np.ravel(column)]
    return np.reshape(rounded, np.shape(column))
