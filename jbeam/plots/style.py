"""The look that all figures share. It changes none of Matplotlib's global settings."""

import contextlib
import io
import math
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from jbeam.errors import printable

# These are Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY_BLUE = "#56B4E9"
BLACK = "#000000"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY_BLUE, BLACK)
GREY = "#A6A6A6"

_SETTINGS: Any = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "font.size": 9,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook calls this to show the figure, which then needs no pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Use the shared style within a block, or in a function that has `@styled()`."""
    with mpl.rc_context(_SETTINGS):
        yield


def new_figure(
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (7.0, 4.0),
    margins: dict[str, float] | None = None,
    **options: Any,
) -> tuple[Figure, Any]:
    """Make a figure of `size` inches and its axes, as `pyplot.subplots` does but with no window.

    Fixed `margins`, as `subplots_adjust` takes them, draw twice as fast as the automatic layout.
    """
    figure = _Figure(figsize=size, dpi=150, layout=None if margins else "constrained")
    if margins:
        figure.subplots_adjust(**margins)
    return figure, figure.subplots(rows, columns, **options)


def grid_shape(panels: int, most_columns: int) -> tuple[int, int]:
    """Give the rows and the columns that so many panels need."""
    columns = min(panels, most_columns)
    return math.ceil(panels / columns), columns


def shade_amplification(axes: Axes, low: float) -> None:
    """Shade an axis of attenuation in red, from `low` up to 0 dB."""
    axes.axhspan(low, 0, color=RED, alpha=0.12, linewidth=0, label="amplifies")


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def label(name: object, unit: str = "") -> str:
    """Write an axis label, such as "Time (s)"."""
    return literal(name if unit in ("", "1") else f"{name} ({unit})")
