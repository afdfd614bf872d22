"""Lists every combination of the values that some scenario keys take."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jbeam import limits
from jbeam.errors import InputError
from jbeam.scenario.objects import plain

Values = Sequence[object] | np.ndarray
"""Several values of one scenario key. They may be numbers, text, whole tables or blocks."""

Axes = Mapping[str, Values]
"""For each scenario key, the values that it takes."""

RunValues = Mapping[str, Values]
"""For each scenario key, one value a run. A table with no keys is one run of the scenario."""


class Grid:
    """Every combination of some keys' values. Each combination is a cell.

    The cells are numbered with the last axis running fastest.

    Args:
        vary: The values of each key. None, or no keys, makes a grid of one cell.

    Attributes:
        shape: The number of values on each axis.
        size: The number of cells.
        axes: Each key's values, as the plain types that TOML has.
        numbers: Each key's values as an array, or None unless all of them are numbers.

    Raises:
        InputError: If an axis is empty or no list, or if the grid has too many cells.

    Example:
        >>> grid = Grid({"controller.sign": [-1, 1], "controller.delay": range(3)})
        >>> grid.shape
        (2, 3)
        >>> list(grid.cells())[1]
        {'controller.sign': -1, 'controller.delay': 1}
    """

    def __init__(self, vary: Axes | None) -> None:
        if vary is None:
            vary = {}
        if not isinstance(vary, Mapping):
            raise InputError('vary must map keys to values, as in {"controller.delay": [2, 4]}.')
        # The size is checked first, because a huge range would fill the memory as a list.
        counts = {key: _checked_length(key, values) for key, values in vary.items()}
        self.shape = tuple(counts.values())
        self.size = checked_size(counts)
        self.axes: dict[str, list[object]] = {key: plain(values) for key, values in vary.items()}
        self.numbers = {key: _as_numbers(values) for key, values in self.axes.items()}

    def take(self, cells: np.ndarray) -> dict[str, Values]:
        """Look up the values of some cells.

        Args:
            cells: The numbers of the cells, each below `size`.

        Returns:
            Each key's value in each of the cells: an array if they are numbers, or else a list.
        """
        if not self.axes:
            return {}
        positions_by_axis = np.unravel_index(cells, self.shape)
        table: dict[str, Values] = {}
        for key, positions in zip(self.axes, positions_by_axis, strict=True):
            numbers = self.numbers[key]
            if numbers is None:
                table[key] = [self.axes[key][position] for position in positions]
            else:
                table[key] = numbers[positions]
        return table

    def cells(self) -> Iterator[dict[str, object]]:
        """Go through the cells in the order of their numbers.

        Yields:
            Each key's value in one cell, ready for `Scenario.set`.
        """
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))


def checked_size(counts: Mapping[str, int]) -> int:
    """Count the cells of a grid, which need not be made yet.

    Args:
        counts: The number of values that each key takes.

    Returns:
        The number of cells.

    Raises:
        InputError: If that is more than `limits.MAX_RUNS`.
    """
    size = math.prod(counts.values())
    if size > limits.MAX_RUNS:
        factors = " × ".join(f"{count:,} of {key}" for key, count in counts.items())
        raise InputError(
            f"The grid ({factors}) is past the limit of {limits.MAX_RUNS:,} runs. "
            "Take fewer values."
        )
    return size


def _checked_length(key: str, values: Values) -> int:
    """Count the values of an axis. It comes straight from the user, so it may be anything."""
    is_list = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    # An array of any library will do, but not a scalar one, whose shape is empty.
    is_array = bool(getattr(values, "shape", None))
    if not isinstance(key, str) or not (is_list or is_array):
        raise InputError(f"To vary {key}, give its name as text and a list of its values.")
    try:
        length = len(values)
    except OverflowError:
        # A range may be too long for `len`. This makes `checked_size` refuse it.
        return limits.MAX_RUNS + 1
    if length == 0:
        raise InputError(f"{key} has no values to take. Give at least one.")
    return length


def _as_numbers(values: list[object]) -> np.ndarray | None:
    """Make an array of the values, if all of them are numbers."""
    # The exact type is tested, because `isinstance` would take True for a number.
    if not all(type(value) in (int, float) for value in values):
        return None
    array = np.asarray(values)
    # An integer that is too large for 64 signed bits gives an array of another kind.
    return array if array.dtype.kind in "if" else None
