"""The motion through each event of a working day."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jbeam.plots.style import BLACK, BLUE, GREY, RED, grid_shape, new_figure
from jbeam.results.tables import format_value

# A row has at most this many panels.
_COLUMNS = 3
# The levels are cut off below this, because a standing machine has no level.
_LOWEST_DB = -80.0
# They are cut off above this, because an overflow has none either.
_HIGHEST_DB = 40.0


def events_figure(dataset: xr.Dataset) -> Figure:
    """Draw a panel for each event. The levels are relative to the usual one without control."""
    count = dataset.sizes["event"]
    rows, columns = grid_shape(count, _COLUMNS)
    size = (max(2.7 * columns, 5.0), 1.0 + 1.5 * rows)
    figure, grid = new_figure(rows, columns, size, sharex=True, sharey=True, squeeze=False)
    usual = float(dataset["motion"].sel(loop="open").median())
    with np.errstate(all="ignore"):
        levels = (20 * np.log10(dataset["motion"].values / usual)).clip(_LOWEST_DB, _HIGHEST_DB)
    for place, name in enumerate(dataset["event"].values):
        axes = grid.flat[place]
        run = dataset.sel(event=name)
        free, controlled = levels[:, place]
        axes.plot(dataset["time"], free, color=GREY, label="Without control")
        axes.plot(dataset["time"], controlled, color=BLUE, label="With control")
        axes.axvline(dataset.attrs["event_time"], color=BLACK, linestyle=":", linewidth=0.8)
        decibels = format_value(run["rms_attenuation_db"].item(), "z.0f")
        title = f"{name}: {decibels} dB, burst {format_value(run['burst'].item(), '.2g')}"
        axes.set_title(title, fontsize=8, color=BLACK if run["survives"] else RED)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    figure.supxlabel("Time (s)", fontsize=9)
    figure.supylabel("RMS motion (dB)", fontsize=9)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
