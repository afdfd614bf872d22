"""The search space: a unit cube of continuous settings, and lists of discrete values."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast, get_args

import equinox as eqx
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
    """

    rows: np.ndarray
    settings: Settings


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


def _straight(setting: Setting, value: float | np.ndarray) -> np.ndarray:
    """The function of a value that is linear in its position."""
    if setting.scale == "linear":
        return np.asarray(value)
    return np.log(1 - value if setting.scale == "complement" else value)


def _straight_ends(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    assert setting.low is not None and setting.high is not None
    return _straight(setting, setting.low), _straight(setting, setting.high)


def _ratio(setting: Setting, position: Array) -> Array:
    """The inverse of `coordinate`."""
    low, high = _straight_ends(setting)
    line = low + position * (high - low)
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


def _decode(cube: _Cube, position: Float[Array, " continuous"]) -> dict[str, Array]:
    """The value of each setting. Its natural size follows from the settings before it."""
    loop = cube.template
    for key, setting, count in cube.settings:
        own, position = position[:count], position[count:]
        old = loop.leaf(key)
        if key in cube.bases:
            value = old + (cube.bases[key] @ (2 * own - 1)).reshape(old.shape)
        else:
            value = natural_value(key, setting.natural, _ratio(setting, own), loop, cube.scales)
        loop = loop.set({key: jnp.broadcast_to(value.squeeze(), old.squeeze().shape)})
    return {key: loop.leaf(key) for key, _, _ in cube.settings}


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

    @property
    def sizes(self) -> dict[str, list[int]]:
        """Those of the `choices` that need a loop for each value."""
        return {
            key: cast(list[int], values)
            for key, values in self.choices.items()
            if self._template.leaf(key) is None
        }

    def groups(self, candidates: Candidates) -> Iterator[Group]:
        """Decode candidates, and sort them by the loop that they need.

        Args:
            candidates: One or more.

        Yields:
            A group for each combination of the choices that are sizes.
        """
        values = self._decoded(candidates.position)
        columns = {key: _rounded(column) for key, column in values.items()}
        sizes = {}
        for (key, options), index in zip(self.choices.items(), candidates.choice.T, strict=True):
            column = np.asarray(options)[index]
            if key in self.sizes:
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
            yield Group(rows, Settings(changes, devices.take_rows(columns, rows)))

    def settings(self, candidate: Candidates) -> Settings:
        """Decode one candidate."""
        (group,) = self.groups(candidate)
        return group.settings

    def slopes(self, candidate: Candidates) -> Columns:
        """Differentiate the map from the cube, which is smooth and free of noise.

        Central differences are good to ten digits here, and JAX would take a second to compile.

        Args:
            candidate: One.

        Returns:
            For each continuous setting, a matrix with a row for each coordinate of the cube and a
            column for each of its numbers.
        """
        step = np.cbrt(np.finfo(float).eps)
        steps = step * np.eye(len(self.axes))
        around = candidate.position + np.vstack([steps, -steps])
        slopes = {}
        for key, column in self._decoded(around).items():
            above, below = np.split(column.reshape(len(around), -1), 2)
            slopes[key] = (above - below) / (2 * step)
        return slopes

    def nearest(self, given: Scenario) -> Candidates:
        """The candidate that is nearest to the template's values and to the given discrete ones."""
        choice = [
            options.index(given[key]) if given[key] in options else 0
            for key, options in self.choices.items()
        ]
        candidate = Candidates(np.full((1, len(self.axes)), 0.5), np.array([choice], int))
        for key, setting, count in self._cube.settings:
            if key in self._cube.bases:
                continue
            is_own = np.array([axis.key == key for axis in self.axes])
            ends = np.where(is_own, [[0.0], [1.0]], candidate.position)
            # A value such as a weight of zero lies outside the scale, and goes to its nearest end.
            with np.errstate(all="ignore"):
                low, high = _straight(setting, self._decoded(ends)[key])
                shares = (_straight(setting, self._template.leaf(key)) - low) / (high - low)
            share = np.nan_to_num(np.reshape(shares, (count, -1)).mean(axis=1), nan=0.5)
            candidate.position[0, is_own] = np.clip(share, 0, 1)
        return candidate

    def _decoded(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        if not self.axes:
            return {}
        # The runs may be meant for a GPU, but this is far too little work for one.
        with devices.use_device("auto"):
            return devices.map_rows(_decode, self._cube, positions)  # type: ignore[arg-type]


def _rounded(column: ArrayLike) -> np.ndarray:
    rounded = [float(f"{value:.{constants.DIGITS}g}") for value in np.ravel(column)]
    return np.reshape(rounded, np.shape(column))
