"""How a tuning converged, and what it gained in each cell."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jbeam.plots import style
from jbeam.studies.tables import format_value

_STAGES = {
    "screen": ("Screen (short runs)", style.GREY, "."),
    "promote": ("First sustained runs", style.BLACK, "s"),
    "gradient": ("Exact gradient", style.RED, "o"),
    "ensemble": ("Ensemble gradient", style.BLUE, "o"),
}
_MOST_LABELLED = 40  # cells
_LOWEST_DB = -10.0  # A run that diverges would flatten all the others.


@style.styled()
def tuning_figures(dataset: xr.Dataset, runs: list[dict[str, Any]]) -> dict[str, Figure]:
    figures = {"convergence": _convergence(dataset, runs)}
    return figures if len(runs) == 1 else {"cells": _cells(dataset, runs), **figures}


def _convergence(dataset: xr.Dataset, runs: list[dict[str, Any]]) -> Figure:
    figure, axes = style.new_figure()
    plain = dataset.attrs["plain_loss"]
    spent, stage = dataset["history_runs"].values, dataset["history_stage"].values
    score = dataset["history_loss"].values
    score = np.maximum(-score, _LOWEST_DB) if plain else score
    for part, colour in ((stage == "screen", style.GREY), (stage != "screen", style.BLUE)):
        axes.plot(spent.T, np.where(part, score, np.nan).T, color=colour, linewidth=0.8)
    size = 4 if len(spent) == 1 else 2
    for name, (text, colour, marker) in _STAGES.items():
        if (shown := stage == name).any():
            axes.plot(spent[shown], score[shown], marker, color=colour, ms=size, label=text)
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
    places, keys = np.arange(len(runs)), dataset["status"].dims
    axes.bar(places - 0.2, column("before_db"), 0.4, color=style.GREY, label="Given")
    axes.bar(places + 0.2, column("sustained_db"), 0.4, color=style.BLUE, label="Tuned")
    axes.plot(places + 0.2, column("validated_db"), "o", color=style.RED, ms=3, label="Validated")
    axes.hlines(column("limit_db"), places - 0.45, places + 0.45, style.BLACK, label="Limit")
    axes.set(xlabel="Cell", ylabel=f"Sustained attenuation (dB), cut at {_LOWEST_DB:g}")
    axes.grid(False, axis="x")
    if len(runs) <= _MOST_LABELLED:
        labels = ["\n".join(format_value(run["values"][key]) for key in keys) for run in runs]
        axes.set_xticks(places, [style.literal(text) for text in labels])
        names = (style.label(key, dataset[key].attrs.get("units", "")) for key in keys)
        axes.set_xlabel("\n".join(names))
    figure.legend(loc="outside upper center", ncols=4)
    return figure
