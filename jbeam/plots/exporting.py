"""The figures of an export."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jbeam.plots.style import label, new_figure, styled


@styled()
def sensitivity_figure(dataset: xr.Dataset) -> Figure:
    size = dataset["sensitivity"]
    figure, axes = _lines(size["frequency"], 20 * np.log10(np.maximum(size.values, 1e-6)))
    axes.set(
        title="Sensitivity of the frozen loop: below 0 dB it reduces a disturbance",
        xlabel="Frequency (Hz)",
        ylabel="|S| (dB)",
    )
    return figure


@styled()
def self_test_figure(dataset: xr.Dataset) -> Figure:
    commands = dataset["self_test_command"]
    figure, axes = _lines(np.arange(commands.sizes["sample"]), commands.values.T)
    axes.set(
        title="The commands that the self-test expects",
        xlabel="Sample",
        ylabel=label("Command", commands.attrs["units"]),
    )
    return figure


def _lines(x: ArrayLike, rows: np.ndarray) -> tuple[Figure, Axes]:
    """Draw a line for each actuator's row."""
    figure, axes = new_figure()
    for number, row in enumerate(rows, 1):
        axes.plot(x, row, label=f"Actuator {number}")
    if len(rows) > 1:
        axes.legend()
    return figure, axes
