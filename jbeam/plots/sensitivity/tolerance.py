"""The distribution of attenuation over uncertain values, and which values cause it."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbeam.plots.sensitivity.labels import measure_label
from jbeam.plots.style import BLACK, BLUE, ORANGE, RED, label, new_figure

_MOST_KEYS = 4
_MOST_POINTS = 5_000
_FLOOR_DB = -40.0  # Runs that amplify more, or overflow, are drawn here.


def tolerance_figure(dataset: xr.Dataset) -> Figure:
    """A histogram, and beside it the draws against each uncertain number."""
    keys = [key for key in dataset["setting"].values if dataset[key].dtype.kind == "f"][:_MOST_KEYS]
    size = (4.0 + 2.3 * len(keys), 3.6)
    figure, (panels,) = new_figure(1, 1 + len(keys), size, sharey=True, squeeze=False)
    values = np.fmax(dataset[dataset.attrs["measure"]].values, _FLOOR_DB)
    lost = dataset["status"].isin(["amplified", "failed"]).values
    bins = np.histogram_bin_edges(values.round(6), min(40, 2 * math.isqrt(len(values)) + 1))
    panels[0].hist(
        [np.clip(values[chosen], bins[0], bins[-1]) for chosen in (~lost, lost)],
        bins,
        stacked=True,
        orientation="horizontal",
        color=[BLUE, RED],
        label=["attenuates", f"amplifies ({float(dataset['amplification_chance']):.1%})"],
    )
    clipped = f", cut off at {_FLOOR_DB:g}" if values.min() == _FLOOR_DB else ""
    panels[0].set(xlabel="Draws", ylabel=measure_label(dataset) + clipped)
    for axes, key in zip(panels[1:], keys, strict=True):
        points = dataset[key].values[:_MOST_POINTS], values[:_MOST_POINTS]
        axes.scatter(*points, s=6, c=np.where(lost, RED, BLUE)[:_MOST_POINTS], linewidths=0)
        axes.set_xlabel(label(key, dataset[key].attrs["units"]))
        axes.locator_params("x", nbins=4)
    for axes in panels:
        _draw_levels(axes, dataset)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2 + 2 * bool(keys)
    )
    return figure


def _draw_levels(axes: Axes, dataset: xr.Dataset) -> None:
    levels = {
        "nominal": (float(dataset["nominal_db"]), BLACK),
        "5th percentile": (float(dataset["percentile_db"].sel(percentile=5)), ORANGE),
    }
    for name, (level, colour) in levels.items():
        if level > _FLOOR_DB:
            axes.axhline(level, color=colour, linestyle="--", label=f"{name} ({level:.1f} dB)")
