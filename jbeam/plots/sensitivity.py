"""The figures of each sensitivity analysis."""

import json
import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jbeam.plots.events import events_figure
from jbeam.plots.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    label,
    literal,
    new_figure,
    styled,
)
from jbeam.plots.sweep import FLOOR_DB, Scale, draw_curve, draw_heat_map, measure_label
from jbeam.results.tables import format_value

_COLUMNS = 4
_MOST_BARS, _MOST_KEYS, _MOST_DRAWS, _MOST_PANELS, _MOST_POINTS = 40, 4, 5_000, 16, 200
_SCAN_FLOOR_DB, _PLACEMENT_FLOOR_DB = -15.0, -20.0
_LOG_SPAN = 20  # the least ratio of the largest value to the smallest
_FEW_DECADES = 60  # A smaller ratio may hold only one power of ten.
_SHADES = {"within 3 dB": (GREEN, 0.3), "attenuates": (GREEN, 0.1), "amplifies": (RED, 0.15)}
_CURVES = {
    "limit_db": ("physical limit", BLACK, "s", "--"),
    "sustained_db": ("tuned (sustained)", BLUE, "o", "-"),
    "untuned_db": ("untuned", GREY, "^", ":"),
}


@styled()
def sensitivity_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """The figure that is named after the analysis, and the poles if there are any."""
    draw = {
        "local": _local_figure,
        "map": _map_figure,
        "margins": _margins_figure,
        "sobol": _sobol_figure,
        "tolerance": _tolerance_figure,
        "placement": _placement_figure,
        "events": events_figure,
    }
    analysis = dataset.attrs["analysis"]
    figures = {analysis: draw[analysis](dataset)}
    return figures | ({"poles": _poles_figure(dataset)} if dataset.sizes.get("pole") else {})


def _map_figure(dataset: xr.Dataset) -> Figure:
    data = dataset[dataset.attrs["measure"]]
    figure, axes = new_figure(size=(6.5, 4.2))
    draw = draw_curve if data.ndim == 1 else draw_heat_map
    draw(axes, data, json.loads(dataset.attrs["given"])["values"])
    return figure


def _local_figure(dataset: xr.Dataset) -> Figure:
    # A result of an earlier release is not in this order yet.
    dataset = dataset.isel(
        setting=np.argsort(~dataset["reliable"].values, kind="stable")[:_MOST_BARS]
    )
    slopes, reliable = dataset["db_per_percent"].values, dataset["reliable"].values
    rows, finite = np.arange(len(slopes)), np.isfinite(slopes)
    stars = np.where(dataset["scale"] == "complement", " *", "")
    figure, axes = _ranking(
        list(map("".join, zip(dataset["setting"].values, stars, strict=True))), 0.22
    )
    steps = dataset["step_db_per_percent"].values
    # A chaotic derivative may be 1e50, so only what a step confirms sets the scale.
    confirmed = np.concatenate([slopes[reliable], steps, [0]])
    low, high = np.nanmin(confirmed), np.nanmax(confirmed)
    room = 0.15 * (high - low) or 1
    axes.set_xlim(low - room, high + room)
    lengths = np.clip(slopes, *axes.get_xlim())
    kinds = {"derivative": (reliable, BLUE), "unreliable (cut at the axis)": (~reliable, GREY)}
    for name, (chosen, colour) in kinds.items():
        if (chosen := chosen & finite).any():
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
    """Axes with a row for each name, the first on top."""
    figure, axes = new_figure(size=(7.0, 1.2 + row_height * len(names)))
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(False, axis="y")
    return figure, axes


def _margins_figure(dataset: xr.Dataset) -> Figure:
    count = dataset.sizes["setting"]
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    width, height = max(1.0 + 2.3 * columns, 5.5), 0.8 + 1.7 * rows
    edges = {"left": 0.8 / width, "right": 0.97, "bottom": 0.55 / height, "top": 1 - 0.45 / height}
    margins = edges | {"hspace": 0.5, "wspace": 0.14}
    figure, panels = new_figure(rows, columns, (width, height), margins, sharey=True, squeeze=False)
    floor = min(_SCAN_FLOOR_DB, np.nan_to_num(dataset["level_db"].values[0]) - 5)
    shown = np.fmax(dataset["scan_db"].values[dataset["scan_value"].notnull()], floor)
    panels[0, 0].set_ylim(shown.min(initial=0) - 3, shown.max(initial=0) + 3)
    for number, axes in enumerate(panels.flat):
        if number < count:
            _draw_scan(axes, dataset.isel(setting=number))
        else:
            axes.remove()
    figure.supylabel(measure_label(dataset.attrs["measure"]), x=0.1 / width, fontsize=9)
    given = Line2D([], [], color=BLACK, linestyle="--", linewidth=1, label="given")
    shades = [Patch(color=hue, alpha=alpha, label=name) for name, (hue, alpha) in _SHADES.items()]
    figure.legend(handles=[given, *shades], loc="upper center", ncols=4)
    return figure


def _draw_scan(axes: Axes, row: xr.Dataset) -> None:
    scale, name = row["scale"].item(), row["setting"].item()
    if scale == "complement":
        name = f"1 − {name}"
        row = row.assign({key: 1 - row[key] for key in ("scan_value", "margin", "value")})
    row = row.dropna("point", subset=["scan_value"])
    values, whole = row["scan_value"].values, scale in ("integer", "sign")
    decibels = np.fmax(row["scan_db"].values, axes.get_ylim()[0] + 1)  # Failed runs too.
    axes.plot(values, decibels, "o" if whole else ".-", color=BLUE, ms=3, linewidth=1)
    axes.axvline(row["value"].item(), color=BLACK, linestyle="--", linewidth=1)
    *bands, (red, alpha) = _SHADES.values()
    axes.axhspan(axes.get_ylim()[0], 0, color=red, alpha=alpha, linewidth=0)
    for (low, high), (hue, alpha) in zip(row["margin"].values, bands, strict=True):
        if np.isfinite(low + high):
            axes.axvspan(low - whole / 2, high + whole / 2, color=hue, alpha=alpha, linewidth=0)
    if not whole and 0 < _LOG_SPAN * values.min() < values.max():
        axes.set_xscale("log")
        sparse = values.max() < _FEW_DECADES * values.min()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if sparse else (1,), numticks=4))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=whole))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    axes.tick_params(labelsize=8)
    axes.set_xlabel(label(name, row["unit"].item()), fontsize=8)


def _poles_figure(dataset: xr.Dataset) -> Figure:
    poles = dataset["pole_real"].values + 1j * dataset["pole_imag"].values
    figure, axes = new_figure(size=(4.8, 4.8))
    axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY))
    inside = np.abs(poles) < 1
    for name, chosen, colour in (("stable", inside, BLUE), ("unstable", ~inside, RED)):
        if chosen.any():
            axes.plot(poles[chosen].real, poles[chosen].imag, "x", color=colour, ms=5, label=name)
    axes.set(aspect="equal", xlabel="Real part of z", ylabel="Imaginary part of z")
    axes.set_title(f"Frozen closed-loop poles: largest radius {np.abs(poles).max():.5f}")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _tolerance_figure(dataset: xr.Dataset) -> Figure:
    """A histogram, and beside it the draws against each uncertain number."""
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
        if level > FLOOR_DB:
            axes.axhline(level, color=colour, linestyle="--", label=f"{name} ({level:.1f} dB)")


def _placement_figure(dataset: xr.Dataset) -> Figure:
    position, *others = dataset["status"].dims
    across, cuts = Scale(dataset[position], _MOST_POINTS), [dataset]
    if others:
        cuts = [
            dataset.isel({others[0]: at}) for at in Scale(dataset[others[0]], _MOST_PANELS).rows
        ]
    columns = min(len(cuts), _COLUMNS)
    rows = math.ceil(len(cuts) / columns)
    size = max(0.8 + 2.4 * columns, 5.5), 0.8 + 2.6 * rows
    figure, panels = new_figure(rows, columns, size, sharey=True, squeeze=False)
    for axes, cut in zip(panels.flat, cuts, strict=False):
        for name, (text, colour, marker, line) in _CURVES.items():
            if np.isfinite(dataset[name]).any():
                style = {"color": colour, "marker": marker, "ls": line * across.is_numeric}
                axes.plot(across.places, cut[name].values[across.rows], ms=4, label=text, **style)
        across.apply(axes, "x")
        for key in others:
            name = label(key, cut[key].attrs.get("units", ""))
            axes.set_title(f"{name}\n{literal(format_value(cut[key].values))}", fontsize=9)
    low, high = panels[0, 0].get_ylim()
    for axes in panels.flat[len(cuts) :]:
        axes.remove()
    for axes in panels.flat[: len(cuts)] if low < 0 else ():
        axes.axhspan(low, 0, color=RED, alpha=0.12, linewidth=0, label="amplifies")
        axes.set_ylim(max(low, _PLACEMENT_FLOOR_DB), max(high, 0))
    figure.supylabel(measure_label(dataset.attrs["measure"]), fontsize=9)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
