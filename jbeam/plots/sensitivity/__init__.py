"""The figures of each sensitivity analysis."""

import json

import xarray as xr
from matplotlib.figure import Figure

from jbeam.plots.sensitivity.margins import margins_figure, poles_figure
from jbeam.plots.sensitivity.placement import placement_figure
from jbeam.plots.sensitivity.rankings import local_figure, sobol_figure
from jbeam.plots.sensitivity.tolerance import tolerance_figure
from jbeam.plots.style import new_figure, styled
from jbeam.plots.sweep import draw_curve, draw_heat_map


@styled()
def sensitivity_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """The figure that is named after the analysis, and the poles if there are any."""
    draw = {
        "local": local_figure,
        "map": _map_figure,
        "margins": margins_figure,
        "sobol": sobol_figure,
        "tolerance": tolerance_figure,
        "placement": placement_figure,
    }
    analysis = dataset.attrs["analysis"]
    figures = {analysis: draw[analysis](dataset)}
    return figures | ({"poles": poles_figure(dataset)} if dataset.sizes.get("pole") else {})


def _map_figure(dataset: xr.Dataset) -> Figure:
    data = dataset[dataset.attrs["measure"]]
    figure, axes = new_figure(size=(6.5, 4.2))
    draw = draw_curve if data.ndim == 1 else draw_heat_map
    draw(axes, data, json.loads(dataset.attrs["given"])["values"])
    return figure
