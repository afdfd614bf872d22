"""How a tuning converged, and what it gained in each cell."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jbeam.plots import style
from jbeam.results.tables import format_value

# Each stage of a search has a name in the legend, a colour and a marker.
_STAGES = {
    "screen": ("Screen (cheap runs)", style.GREY, "."),
    "promote": ("First full runs", style.BLACK, "s"),
    "gradient": ("Gradient steps (optax)", style.RED, "o"),
    "cma-es": ("CMA-ES", style.BLUE, "o"),
    "ensemble": ("Evolution strategy", style.BLUE, "o"),  # Only older results have this stage.
    "retreat": ("Made gentler after a failed check", style.GREEN, "v"),
}
# Up to this many cells are labelled with their values.
_MOST_LABELLED = 40
# Up to this many lines of convergence are named.
_MOST_NAMED = 6
# Attenuation is cut off here, because a run that diverges would flatten all the others.
_LOWEST_DB = -10.0


@style.styled()
def tuning_figures(dataset: xr.Dataset, runs: list[dict[str, Any]]) -> dict[str, Figure]:
    """Draw the convergence of the search, and before it the cells if there are several."""
    figures = {"convergence": _convergence(dataset, runs)}
    return figures if len(runs) == 1 else {"cells": _cells(dataset, runs), **figures}


def _name(dataset: xr.Dataset, run: dict[str, Any], separator: str) -> str:
    values = (format_value(run["values"][key]) for key in dataset["status"].dims)
    return style.literal(separator.join(values))


def _convergence(dataset: xr.Dataset, runs: list[dict[str, Any]]) -> Figure:
    figure, axes = style.new_figure()
    # A loss without penalties is minus the attenuation, which is easier to read.
    plain = dataset.attrs["plain_loss"]
    spent = dataset["history_runs"].values
    stage = dataset["history_stage"].values
    loss = dataset["history_loss"].values
    score = np.maximum(-loss, _LOWEST_DB) if plain else loss
    for part, colour in ((stage == "screen", style.GREY), (stage != "screen", style.BLUE)):
        axes.plot(spent.T, np.where(part, score, np.nan).T, color=colour, linewidth=0.8)
    size = 4 if len(spent) == 1 else 2
    for name, (text, colour, marker) in _STAGES.items():
        if (shown := stage == name).any():
            axes.plot(spent[shown], score[shown], marker, color=colour, ms=size, label=text)
    if 1 < len(spent) <= _MOST_NAMED:
        for run, work, best in zip(runs, spent, score, strict=True):
            scored = np.flatnonzero(np.isfinite(best))
            if len(scored):
                end = (work[scored[-1]], best[scored[-1]])
                name = _name(dataset, run, ", ")
                axes.annotate(name, end, (5, 0), textcoords="offset points", va="center")
        axes.margins(x=0.12)
        axes.set_title(
            style.literal(f"A line for each {', '.join(map(str, dataset['status'].dims))}")
        )
    if plain and len(runs) == 1:
        lines = {"limit_db": ("Physical limit", "--"), "before_db": ("Given settings", ":")}
        for name, (text, dashes) in lines.items():
            if runs[0][name] is not None and runs[0][name] > _LOWEST_DB:
                axes.axhline(runs[0][name], color=style.BLACK, ls=dashes, lw=1, label=text)
    axes.set(
        xlabel=f"Work (runs of {dataset.attrs['sustained_duration']:g} s)",
        ylabel="Best attenuation so far (dB)" if plain else "Least loss so far",
        xlim=(0, None),
    )
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=3)
    return figure


def _cells(dataset: xr.Dataset, runs: list[dict[str, Any]]) -> Figure:
    def column(name: str) -> np.ndarray:
        return np.maximum(np.array([run[name] for run in runs], float), _LOWEST_DB)

    figure, axes = style.new_figure(size=(8.0, 4.2))
    places = np.arange(len(runs))
    keys = dataset["status"].dims
    axes.bar(places, column("sustained_db"), 0.6, color=style.BLUE, alpha=0.45, label="Tuned")
    # These are markers, because a bar of 0 dB, which is usual before tuning, would not show.
    axes.plot(places, column("before_db"), "x", color=style.BLACK, clip_on=False, label="Given")
    axes.plot(places, column("validated_db"), "o", color=style.RED, ms=5, label="Validated")
    if "rig_worst_db" in runs[0]:
        axes.plot(places, column("rig_worst_db"), "v", color=style.GREEN, label="Worst rig")
    if np.isfinite(limit := column("limit_db")).any():
        axes.hlines(limit, places - 0.4, places + 0.4, style.BLACK, label="Physical limit")
    cut = any(_LOWEST_DB in column(name) for name in ("before_db", "sustained_db", "validated_db"))
    note = f", cut at {_LOWEST_DB:g}" if cut else ""
    axes.set(xlabel="Case", ylabel=f"Sustained attenuation (dB){note}")
    axes.grid(False, axis="x")
    if len(runs) <= _MOST_LABELLED:
        axes.set_xticks(places, [_name(dataset, run, "\n") for run in runs])
        names = (style.label(key, dataset[key].attrs.get("units", "")) for key in keys)
        axes.set_xlabel("\n".join(names))
    figure.legend(loc="outside upper center", ncols=5)
    return figure
