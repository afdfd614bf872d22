"""The paper's figures: the bar chart of all cells, and one run of each case."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jbeam.plots.style import BLACK, COLOURS, new_figure, styled
from jbeam.plots.traces import trace_figures

# The bars of one node together take this share of the room between two nodes.
_GROUP_WIDTH = 0.84
# The bar of an entry that is not repeatable is hatched like this.
_HATCH = {"hatch": "/////", "edgecolor": "white", "linewidth": 0}


def reproduction_figures(dataset: xr.Dataset, start: float) -> dict[str, Figure]:
    figures = {"attenuation": attenuation_chart(dataset)}
    for case in dataset["case"].values:
        title = f"{case}: {dataset.attrs['example']}"
        for name, figure in trace_figures(dataset.sel(case=case), start, title).items():
            figures[f"{case}-{name}"] = figure
    return figures


@styled()
def attenuation_chart(dataset: xr.Dataset) -> Figure:
    """Draw a panel for each frequency, with a bar for each case at each node."""
    cases = dataset["case"].values
    nodes = dataset["actuator_node"].values
    margins = {"left": 0.08, "right": 0.99, "top": 0.81, "bottom": 0.12, "wspace": 0.06}
    figure, panels = new_figure(1, dataset.sizes["frequency"], (8.0, 4.0), margins, sharey=True)
    width = _GROUP_WIDTH / len(cases)
    # The bars go case by case and then node by node, as a flattened table's values do.
    places = (np.arange(len(nodes)) + width * (np.arange(len(cases))[:, None] - 1)).ravel()
    colours = np.repeat(COLOURS[: len(cases)], len(nodes))
    for axes, frequency in zip(panels, dataset["frequency"].values, strict=True):
        ours, published, repeatable = (
            dataset[name].sel(frequency=frequency).values.ravel()
            for name in ("attenuation_db", "published_db", "repeatable")
        )
        bars = axes.bar(places, ours, width, color=colours)
        for bar, is_repeatable in zip(bars, repeatable, strict=True):
            if not is_repeatable:
                bar.set(**_HATCH)
        axes.hlines(published, places - width / 2, places + width / 2, color=BLACK, linewidth=1.5)
        axes.axhline(0, color=BLACK, linewidth=0.6)
        axes.set_xticks(range(len(nodes)), [str(node) for node in nodes])
        axes.set_xlabel("Actuator node")
        axes.set_title(f"{frequency:g} Hz", y=1)
        axes.grid(False, axis="x")
    panels[0].set_ylabel("Attenuation (dB)")
    handles = [
        *(Patch(color=colour, label=case) for case, colour in zip(cases, COLOURS, strict=False)),
        Line2D([], [], color=BLACK, linewidth=1.5, label="published"),
        Patch(facecolor="grey", label="not repeatable", **_HATCH),  # type: ignore[arg-type]
    ]
    figure.legend(handles=handles, loc="upper center", ncols=len(handles), columnspacing=1.2)
    return figure
