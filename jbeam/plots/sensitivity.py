"""The figures of each sensitivity analysis."""

import json
import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbeam.plots.events import events_figure
from jbeam.plots.margins import margins_figure, poles_figure
from jbeam.plots.scale import Scale
from jbeam.plots.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    RED,
    grid_shape,
    label,
    literal,
    new_figure,
    shade_amplification,
    styled,
)
from jbeam.plots.sweep import FLOOR_DB, curve_or_map, measure_label
from jbeam.results.tables import format_value

# The local analysis draws this many of its largest derivatives.
_MOST_BARS = 40
# The tolerance analysis draws attenuation against at most this many keys.
_MOST_KEYS = 4
# It draws at most this many runs against each.
_MOST_DRAWS = 5_000
# The placement analysis draws at most this many panels, one for each value of its second key.
_MOST_PANELS = 16
# A row has at most this many of them.
_COLUMNS = 4
# A panel has at most this many positions.
_MOST_POSITIONS = 200
# Its axis ends at this attenuation.
_PLACEMENT_FLOOR_DB = -20.0
# Each of its curves has a name, a colour, a marker and a line style.
_CURVES = {
    "limit_db": ("physical limit", BLACK, "s", "--"),
    "sustained_db": ("tuned (sustained)", BLUE, "o", "-"),
    "untuned_db": ("untuned", GREY, "^", ":"),
}


@styled()
def sensitivity_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """Draw the figure that is named after the analysis, and the poles if there are any."""
    draw = {
        "local": _local_figure,
        "map": _map_figure,
        "margins": margins_figure,
        "sobol": _sobol_figure,
        "tolerance": _tolerance_figure,
        "placement": _placement_figure,
        "events": events_figure,
    }
    analysis = dataset.attrs["analysis"]
    figures = {analysis: draw[analysis](dataset)}
    if dataset.sizes.get("pole"):
        figures["poles"] = poles_figure(dataset)
    return figures


def _map_figure(dataset: xr.Dataset) -> Figure:
    given = json.loads(dataset.attrs["given"])
    return curve_or_map(dataset[dataset.attrs["measure"]], given["values"])


def _local_figure(dataset: xr.Dataset) -> Figure:
    # The reliable derivatives come first. A result of an earlier release is not in that order.
    order = np.argsort(~dataset["reliable"].values, kind="stable")
    dataset = dataset.isel(setting=order[:_MOST_BARS])
    slopes = dataset["db_per_percent"].values
    reliable = dataset["reliable"].values
    rows = np.arange(len(slopes))
    stars = np.where(dataset["scale"] == "complement", " *", "")
    names = [f"{name}{star}" for name, star in zip(dataset["setting"].values, stars, strict=True)]
    figure, axes = _ranking(names, row_height=0.22)
    steps = dataset["step_db_per_percent"].values
    # A chaotic derivative may be 1e50, so only what a step confirms sets the scale.
    confirmed = np.concatenate([slopes[reliable], steps, [0]])
    low, high = np.nanmin(confirmed), np.nanmax(confirmed)
    room = 0.15 * (high - low) or 1
    axes.set_xlim(low - room, high + room)
    lengths = np.clip(slopes, *axes.get_xlim())
    kinds = {"derivative": (reliable, BLUE), "unreliable (cut at the axis)": (~reliable, GREY)}
    for name, (is_of_kind, colour) in kinds.items():
        chosen = is_of_kind & np.isfinite(slopes)
        if chosen.any():
            axes.barh(rows[chosen], lengths[chosen], color=colour, label=name)
    axes.plot(steps, rows, "D", color=BLACK, ms=3, label="from a finite step")
    axes.axvline(0, color=BLACK, linewidth=0.8)
    footnote = " (* of 1 − value)" if any(stars) else ""
    axes.set_xlabel(f"{measure_label(dataset.attrs['measure'])} gained by a rise of 1%{footnote}")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def _sobol_figure(dataset: xr.Dataset) -> Figure:
    names = zip(dataset["setting"].values, dataset["range"].values, strict=True)
    figure, axes = _ranking([f"{name}\n{span}" for name, span in names], row_height=0.45)
    bars = {"first_order": ("alone", -0.19, BLUE), "total": ("with interactions", 0.19, ORANGE)}
    for name, (meaning, shift, colour) in bars.items():
        axes.barh(
            np.arange(dataset.sizes["setting"]) + shift,
            dataset[name].fillna(0),
            height=0.36,
            xerr=dataset[f"{name}_interval"].fillna(0),
            error_kw={"elinewidth": 0.8, "capsize": 2},
            color=colour,
            label=f"{name.replace('_', ' ')} ({meaning})",
        )
    axes.axvline(0, color=BLACK, linewidth=0.8)
    axes.set_xlabel("Sobol index: share of the variance of attenuation, with 95% interval")
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def _ranking(names: list[str], row_height: float) -> tuple[Figure, Axes]:
    """Make axes with a row for each name, the first on top."""
    figure, axes = new_figure(size=(7.0, 1.2 + row_height * len(names)))
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(False, axis="y")
    return figure, axes


def _tolerance_figure(dataset: xr.Dataset) -> Figure:
    """Draw a histogram, and beside it the draws against each uncertain number."""
    keys = [key for key in dataset["setting"].values if dataset[key].dtype.kind == "f"][:_MOST_KEYS]
    size = (4.0 + 2.3 * len(keys), 3.6)
    figure, (panels,) = new_figure(1, 1 + len(keys), size, sharey=True, squeeze=False)
    values = np.fmax(dataset[dataset.attrs["measure"]].values, FLOOR_DB)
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
    clipped = f", cut off at {FLOOR_DB:g}" if values.min() == FLOOR_DB else ""
    panels[0].set(xlabel="Draws", ylabel=measure_label(dataset.attrs["measure"]) + clipped)
    for axes, key in zip(panels[1:], keys, strict=True):
        points = dataset[key].values[:_MOST_DRAWS], values[:_MOST_DRAWS]
        axes.scatter(*points, s=6, c=np.where(lost, RED, BLUE)[:_MOST_DRAWS], linewidths=0)
        axes.set_xlabel(label(key, dataset[key].attrs["units"]))
        axes.locator_params("x", nbins=4)
    for axes in panels:
        _draw_levels(axes, dataset)
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4 if keys else 2)
    return figure


def _draw_levels(axes: Axes, dataset: xr.Dataset) -> None:
    levels = {
        "nominal": (float(dataset["nominal_db"]), BLACK),
        "5th percentile": (float(dataset["percentile_db"].sel(percentile=5)), ORANGE),
    }
    for name, (level, colour) in levels.items():
        if level > FLOOR_DB:
            axes.axhline(level, color=colour, linestyle="--", label=f"{name} ({level:.1f} dB)")


def _placement_figure(dataset: xr.Dataset) -> Figure:
    """Draw attenuation against the position, in a panel for each value of any second key."""
    position, *others = dataset["status"].dims
    across = Scale(dataset[position], _MOST_POSITIONS)
    cuts = [dataset]
    if others:
        shown = Scale(dataset[others[0]], _MOST_PANELS).rows
        cuts = [dataset.isel({others[0]: row}) for row in shown]
    rows, columns = grid_shape(len(cuts), _COLUMNS)
    size = max(0.8 + 2.4 * columns, 5.5), 0.8 + 2.6 * rows
    figure, panels = new_figure(rows, columns, size, sharey=True, squeeze=False)
    for axes, cut in zip(panels.flat, cuts, strict=False):
        for name, (text, colour, marker, line) in _CURVES.items():
            if np.isfinite(dataset[name]).any():
                style = {"color": colour, "marker": marker, "ls": line if across.is_numeric else ""}
                axes.plot(across.places, cut[name].values[across.rows], ms=4, label=text, **style)
        across.apply(axes, "x")
        for key in others:
            name = label(key, cut[key].attrs.get("units", ""))
            axes.set_title(f"{name}\n{literal(format_value(cut[key].values))}", fontsize=9)
    low, high = panels[0, 0].get_ylim()
    for axes in panels.flat[len(cuts) :]:
        axes.remove()
    if low < 0:
        for axes in panels.flat[: len(cuts)]:
            shade_amplification(axes, low)
            axes.set_ylim(max(low, _PLACEMENT_FLOOR_DB), max(high, 0))
    figure.supylabel(measure_label(dataset.attrs["measure"]), fontsize=9)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
