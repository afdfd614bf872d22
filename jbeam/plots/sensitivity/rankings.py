"""Settings ranked by their effect: derivatives, and Sobol indices."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbeam.plots.sensitivity.labels import measure_label
from jbeam.plots.style import BLACK, BLUE, GREY, ORANGE, literal, new_figure

_MOST_BARS = 40


def local_figure(dataset: xr.Dataset) -> Figure:
    dataset = dataset.isel(setting=slice(_MOST_BARS))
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
    kinds = {"derivative": (reliable, BLUE), "unreliable (may run off)": (~reliable, GREY)}
    for name, (chosen, colour) in kinds.items():
        if (chosen := chosen & finite).any():
            axes.barh(rows[chosen], lengths[chosen], color=colour, label=name)
    axes.plot(steps, rows, "D", color=BLACK, ms=3, label="from a finite step")
    axes.axvline(0, color=BLACK, linewidth=0.8)
    footnote = " (* of 1 − value)" if any(stars) else ""
    axes.set_xlabel(f"{measure_label(dataset)} gained by a rise of 1%{footnote}")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def sobol_figure(dataset: xr.Dataset) -> Figure:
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
