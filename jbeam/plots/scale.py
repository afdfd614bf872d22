"""Lays the values of a scenario key along an axis, whether they are numbers or text."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jbeam.plots.style import label, literal

# An axis is logarithmic only if its largest value is at least this many times its smallest.
_LOG_SPAN = 10
# An axis labels at most this many of its values.
_MOST_TICKS = 24
# A longer label loses its start.
_LONGEST_LABEL = 24
# If the labels along a horizontal axis have more characters than this in all, they are slanted.
_LEVEL_CHARACTERS = 40


class Scale:
    """One key's values along an axis.

    Args:
        coordinate: The key's values.
        most: How many of them to draw. A longer axis is thinned.
        few: Up to so many numbers are spaced evenly and labelled, as text always is.

    Attributes:
        rows: The indices of the values that are drawn, in the order of the axis.
        places: Where those values lie on the axis.
    """

    def __init__(self, coordinate: xr.DataArray, most: int, few: int = 0) -> None:
        self.key = str(coordinate.name)
        self.unit = coordinate.attrs.get("units", "")
        values = coordinate.values
        self.is_numeric = values.dtype.kind in "iuf"
        if self.is_numeric:
            _, rows = np.unique(values, return_index=True)
        else:
            rows = np.arange(len(values))
        self.rows = rows[:: math.ceil(len(rows) / most)]
        self.values = values[self.rows]
        self.is_labelled = not self.is_numeric or len(self.values) <= max(few, 1)
        self.places = np.arange(len(self.values)) if self.is_labelled else self.values.astype(float)
        self.is_log = not self.is_labelled and _looks_geometric(self.places)

    def edges(self) -> np.ndarray:
        """Give the borders of the cells around the places."""
        if self.is_labelled:
            return np.arange(len(self.places) + 1) - 0.5
        centres = np.log(self.places) if self.is_log else self.places
        padded = np.pad(centres, 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
        return np.exp(edges) if self.is_log else edges

    def locate(self, given: Mapping[str, Any] | None) -> float | None:
        """Find the place of this key's value in `given`, if the axis has one for it."""
        value = (given or {}).get(self.key)
        if self.is_numeric and isinstance(value, int | float | np.number):
            inside = self.values[0] <= value <= self.values[-1]
            return float(np.interp(float(value), self.values, self.places)) if inside else None
        found = np.flatnonzero(self.values.astype(str) == str(value))
        return float(found[0]) if len(found) else None

    def apply(self, axes: Axes, direction: Literal["x", "y"]) -> None:
        """Give the axis its scale, ticks and label."""
        axis = axes.xaxis if direction == "x" else axes.yaxis
        axis.set_label_text(label(self.key, self.unit))
        if self.is_log:
            axes.set(**{f"{direction}scale": "log"})
        elif self.is_labelled:
            step = math.ceil(len(self.values) / _MOST_TICKS)
            texts = [self._text(value) for value in self.values[::step]]
            crowded = direction == "x" and sum(map(len, texts)) > _LEVEL_CHARACTERS
            slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
            axis.set_ticks(self.places[::step], texts, **slant)
        elif self.values.dtype.kind in "iu":
            axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))

    def _text(self, value: object) -> str:
        text = f"{value:.4g}" if self.values.dtype.kind == "f" else str(value)
        # Long text is most likely a path, whose end tells most.
        return literal(text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}")


def _looks_geometric(values: np.ndarray) -> bool:
    """Tell whether rising values are spread more evenly on a log scale."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LOG_SPAN * values[0]:
        return False
    linear = np.diff(values)
    log = np.diff(np.log(values))
    return bool(log.max() / log.sum() < linear.max() / linear.sum())
