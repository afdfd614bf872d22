"""Attenuation against one, two or more keys. Red always means amplification."""

import itertools
from collections.abc import Hashable, Mapping

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, ListedColormap, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jbeam.plots.scale import Scale
from jbeam.plots.style import BLACK, BLUE, GREY, new_figure, shade_amplification, styled

_LABELS = {"attenuation_db": "Peak attenuation (dB)", "rms_attenuation_db": "RMS attenuation (dB)"}
# A curve with more points than this is thinned.
_MOST_POINTS = 20_000
# A curve with up to this many points marks each of them.
_MOST_MARKERS = 60
# A map with more cells than this along a side is thinned.
_MOST_CELLS = 1_000
# A map with up to this many cells along each side prints their values.
_MOST_NUMBERS = 12
# The small map of a pair of keys has room for only this many.
_FEW_NUMBERS = 6
# The pairs of at most this many keys are drawn.
_MOST_KEYS = 4
# Axes and colours end here, because an unstable run may amplify by hundreds of decibels.
FLOOR_DB = -40.0


@styled()
def sweep_figure(dataset: xr.Dataset) -> Figure:
    """Draw a curve for one key, a map for two, and a map of each pair for more."""
    data = dataset[dataset.attrs["measure"]]
    if not data.dims:
        data = data.expand_dims(run=[1])
    keys = [key for key in data.dims if data.sizes[key] > 1] or [data.dims[0]]
    data = data.squeeze([key for key in data.dims if key not in keys], drop=True)
    return _pairs_figure(data) if len(keys) > 2 else curve_or_map(data)


def curve_or_map(data: xr.DataArray, given: Mapping[str, object] | None = None) -> Figure:
    """Draw attenuation over one or two keys, and mark their `given` values."""
    figure, axes = new_figure(size=(6.5, 4.2))
    if data.ndim == 1:
        _draw_curve(axes, data, given)
    else:
        _draw_heat_map(axes, data, given)
    return figure


def _draw_curve(axes: Axes, data: xr.DataArray, given: Mapping[str, object] | None) -> None:
    scale = Scale(data[data.dims[0]], _MOST_POINTS)
    values = data.values[scale.rows]
    marker = "o" if len(values) <= _MOST_MARKERS else None
    line = "-" if scale.is_numeric else ""
    axes.plot(scale.places, values, color=BLUE, marker=marker, ms=4, linestyle=line)
    scale.apply(axes, "x")
    low, high = axes.get_ylim()
    if (values < 0).any():
        if values[np.isfinite(values)].max() > FLOOR_DB:
            low = max(low, FLOOR_DB)
        shade_amplification(axes, low)
        axes.set_ylim(low, min(high, np.nanmax(values) - 0.1 * low) if high > 0 else 0)
    if (failed := ~np.isfinite(values)).any():
        # A failed run has no height of its own, so its cross stands just above the axis.
        heights = np.full(failed.sum(), 0.03)
        floor = axes.get_xaxis_transform()
        axes.plot(scale.places[failed], heights, "x", color=BLACK, transform=floor, label="failed")
    if (place := scale.locate(given)) is not None:
        axes.axvline(place, color=BLACK, linestyle="--", linewidth=1, label="given")
    axes.set_ylabel(measure_label(data.name))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)


def _draw_heat_map(axes: Axes, data: xr.DataArray, given: Mapping[str, object] | None) -> None:
    mesh, handles = _mesh(axes, data, _norm(data), given, _MOST_NUMBERS)
    _colour_bar(mesh, axes, data, measure_label(data.name))
    if handles:
        axes.legend(
            handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0
        )


def _pairs_figure(data: xr.DataArray) -> Figure:
    """Map the best run for each pair of keys, and show below how all runs fare along each key."""
    longest = sorted(data.dims, key=lambda key: -data.sizes[key])[:_MOST_KEYS]
    keys = [key for key in data.dims if key in longest]
    pairs = list(itertools.combinations(keys, 2))
    # Unlike `max`, `fmax` passes over failed runs without a warning.
    maps = [data.reduce(np.fmax.reduce, set(data.dims) - set(pair)) for pair in pairs]
    shown = xr.DataArray(np.concatenate([best.values.ravel() for best in maps]))
    top = data.isel(data.fillna(-np.inf).argmax(...))
    best_run = {str(key): top[key].item() for key in keys}

    # Three keys give three pairs and four give six, so the maps fill rows of three.
    rows = len(pairs) // 3
    figure, _ = new_figure(size=(8.0, 3.1 + 2.5 * rows))
    figure.clear()
    above, below = figure.subfigures(2, height_ratios=[0.7 + 2.5 * rows, 2.4])  # type: ignore[misc]
    panels = list(above.subplots(rows, 3, squeeze=False).flat)
    for axes, best in zip(panels, maps, strict=True):
        mesh, _ = _mesh(axes, best, _norm(shown), best_run, _FEW_NUMBERS)
    _colour_bar(mesh, panels, shown, measure_label(data.name))
    failed = " (grey: all failed)" if shown.isnull().any() else ""
    above.suptitle(f"The best run for each pair of values{failed}. The star is the best of all.")
    profiles = below.subplots(1, len(keys), sharey=True)
    for axes, key in zip(profiles, keys, strict=True):
        _draw_spread(axes, data, key)
    profiles[0].set_ylabel(measure_label(data.name))
    if (low := profiles[0].get_ylim()[0]) < 0:
        for axes in profiles:
            shade_amplification(axes, low)
        profiles[0].set_ylim(low)
    below.legend(*profiles[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _draw_spread(axes: Axes, data: xr.DataArray, key: Hashable) -> None:
    """Draw the best, the median and the middle half of the runs at each value of a key."""
    scale = Scale(data[key], _MOST_CELLS)
    runs = data.transpose(key, ...).values[scale.rows].reshape(len(scale.rows), -1)
    low, median, high, best = np.percentile(np.fmax(runs, FLOOR_DB), [25, 50, 75, 100], axis=1)
    marker = "o" if len(runs) <= _MOST_NUMBERS else None
    axes.plot(scale.places, best, color=BLACK, marker=marker, ms=3, linewidth=1, label="best run")
    axes.plot(scale.places, median, color=BLUE, marker=marker, ms=3, label="median run")
    axes.fill_between(scale.places, low, high, color=BLUE, alpha=0.2, lw=0, label="middle half")
    scale.apply(axes, "x")


def _mesh(
    axes: Axes, data: xr.DataArray, norm: TwoSlopeNorm, star: Mapping[str, object] | None, few: int
) -> tuple[QuadMesh, list[Artist]]:
    """Draw a map with its first key across, and return it with the entries of its legend.

    It has a star at the values of `star`, and prints its numbers if it has up to `few` each way.
    """
    across, up = (Scale(data[key], _MOST_CELLS, few) for key in data.dims)
    values = data.values[np.ix_(across.rows, up.rows)].T
    mesh = axes.pcolormesh(across.edges(), up.edges(), values, cmap=_colours(), norm=norm)
    mesh.set_rasterized(values.size > _MOST_CELLS)  # In an SVG, each cell would be a shape.
    across.apply(axes, "x")
    up.apply(axes, "y")
    axes.grid(False)
    if max(values.shape) <= few:
        for (row, column), value in np.ndenumerate(values):
            is_pale = 0.2 < norm(value) < 0.8
            colour = BLACK if is_pale else "white"
            decimals = int(abs(value) < 100 and values.shape[1] <= few / 2)
            text = f"{value:.{decimals}f}" if np.isfinite(value) else ""
            place = float(across.places[column]), float(up.places[row])
            axes.text(*place, text, ha="center", va="center", color=colour, fontsize=7)
    handles: list[Artist] = []
    if not np.isfinite(values).all():
        handles.append(Patch(color=GREY, label="failed"))
    x = across.locate(star)
    y = up.locate(star)
    if x is not None and y is not None:
        handles += axes.plot(
            x, y, "*", color="gold", mec=BLACK, ms=13, label="given", clip_on=False
        )
    return mesh, handles


def _colours() -> Colormap:
    # The reds do not fade to white, so that even slight amplification stands out.
    reds = mpl.colormaps["Reds"](np.linspace(0.95, 0.3, 128))
    blues = mpl.colormaps["Blues"](np.linspace(0.03, 1, 128))
    return ListedColormap(np.vstack([reds, blues])).with_extremes(bad=GREY)


def _norm(data: xr.DataArray) -> TwoSlopeNorm:
    """Scale the colours so that red turns into blue at 0 dB."""
    finite = data.values[np.isfinite(data.values)]
    return TwoSlopeNorm(0, max(finite.min(initial=-1), FLOOR_DB), finite.max(initial=1))


def _colour_bar(mesh: QuadMesh, beside: Axes | list[Axes], data: xr.DataArray, text: str) -> None:
    extend = "min" if (data < FLOOR_DB).any() else "neither"
    bar = mesh.axes.figure.colorbar(mesh, ax=beside, label=text, extend=extend)  # type: ignore
    bar.ax.set_yscale("linear")
    bar.ax.grid(False)


def measure_label(figure: Hashable) -> str:
    """Give the axis label of the figure of a `Summary` that has this name."""
    return _LABELS.get(str(figure), "Attenuation (dB)")
