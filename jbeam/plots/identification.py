"""The figures of an identified model."""

import functools
import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    styled,
)
from jbeam.units import quotient

_PATHS_A_ROW = 4
_PATHS_A_PAGE = 12
# The prediction is drawn for this many samples.
_SHOWN_SAMPLES = 400
# A pole counts as the same as one of the order before if its frequency is within this share.
_SAME_FREQUENCY = 0.01
# Its damping counts as the same too if that is within this share.
_SAME_DAMPING = 0.1
# A pole with a damping ratio from this on shows no peak, so the figures do not mark it.
_PEAKLESS = 0.5


def response_figures(data: xr.Dataset) -> dict[str, Figure]:
    """Draw every path, on as many pages as that takes: "response", "response-2" and so on."""
    paths = list(np.ndindex(data["D"].shape))
    pages = [paths[first : first + _PATHS_A_PAGE] for first in range(0, len(paths), _PATHS_A_PAGE)]
    names = ["response", *(f"response-{number}" for number in range(2, len(pages) + 1))]
    return {name: _response_figure(data, page) for name, page in zip(names, pages, strict=True)}


@styled()
def _response_figure(data: xr.Dataset, paths: list[tuple[int, ...]]) -> Figure:
    rows, columns = grid_shape(len(paths), _PATHS_A_ROW)
    size = (3.5 + 3.5 * min(columns, 2.5), 6.0 if rows == 1 else 4.5 * rows)
    figure, grid = new_figure(
        3 * rows, columns, size, sharex=True, squeeze=False, height_ratios=(3, 2, 1) * rows
    )
    # Each path has three panels, one above the other: its gain, its phase and its coherence.
    panels = grid.reshape(rows, 3, columns).swapaxes(1, 2).reshape(-1, 3)
    for axes in panels[len(paths) :].flat:
        axes.set_axis_off()
    for (gain, phase, coherence), (output, source) in zip(panels, paths, strict=False):
        path = data.isel(output=output, input=source)
        for axes, part in ((gain, "gain"), (phase, "phase")):
            axes.plot(
                path["frequency"], path[f"measured_{part}"], ".", ms=3, c=GREY, label="Measured"
            )
            fitted = path[f"fitted_{part}"].values.copy()
            if part == "phase":  # The line is broken where the phase wraps around.
                fitted[1:][np.abs(np.diff(fitted)) > 180] = np.nan
            axes.plot(path["fitted_frequency"], fitted, c=BLUE, label="Model")
        if "fitted_uncertainty" in path:
            _draw_band(gain, phase, path)
        coherence.tick_params(labelbottom=True)
        coherence.plot(path["frequency"], path["coherence"], c=BLACK, lw=0.8)
        units = (path[f"{end}_unit"].item() or "1" for end in ("output", "input"))
        title = f"{path['input'].item()} to {path['output'].item()}"
        gain.set(yscale="log", ylabel=label("Gain", quotient(*units)), title=literal(title))
        _fit_gain(gain, path)
        phase.set(ylabel="Phase (degrees)", yticks=range(-180, 181, 90))
        coherence.set(ylabel="Coherence", ylim=(0, 1.05), xlabel="Frequency (Hz)")
        for number, tone in enumerate(data["tone_frequency"].values):
            for axes in (gain, phase, coherence):
                axes.axvline(tone, c=RED, ls="--", lw=0.8, label=None if number else "Tone")
    _fit_band(grid[0, 0], data)
    grid[0, 0].legend()
    return figure


def _draw_band(gain: Axes, phase: Axes, path: xr.Dataset) -> None:
    """Shade the gains and the phases that lie within the model's circle of uncertainty."""
    hertz, size, angle, radius = (
        path[f"fitted_{name}"].values for name in ("frequency", "gain", "phase", "uncertainty")
    )
    turn = np.where(radius < size, np.degrees(np.arcsin(radius / np.maximum(size, radius))), 180)
    is_whole = np.abs(np.diff(angle, prepend=angle[0])) < 180
    fill = functools.partial(Axes.fill_between, color=BLUE, alpha=0.2, lw=0)
    fill(gain, hertz, np.maximum(size - radius, 0), size + radius, label="95% band")
    fill(phase, hertz, np.maximum(angle - turn, -180), np.minimum(angle + turn, 180), is_whole)


@styled()
def coherence_figure(hertz: np.ndarray, curves: dict[str, np.ndarray]) -> Figure:
    """Draw the coherence of each path by its name, for a measurement that has no model."""
    figure, axes = new_figure()
    lines = [axes.plot(hertz, curve, lw=0.8)[0] for curve in curves.values()]
    axes.set(xlabel="Frequency (Hz)", ylabel="Coherence", ylim=(0, 1.05))
    axes.set_title("Near 1, the input explains the output")
    figure.legend(lines, map(literal, curves), loc="outside lower center", ncols=_PATHS_A_ROW)
    return figure


@styled()
def stabilisation_figure(data: xr.Dataset) -> Figure:
    """Draw the poles of the fit of each order, marked by how well they match the order before."""
    figure, axes = new_figure()
    order, hertz, damping = (
        data[f"pole_{name}"].values for name in ("order", "frequency", "damping_ratio")
    )
    _, ranks = np.unique(order, return_inverse=True)
    is_of_order_before = ranks[:, None] == ranks + 1
    same = is_of_order_before & np.isclose(hertz[:, None], hertz, _SAME_FREQUENCY, 0)
    steady = (same & np.isclose(damping[:, None], damping, _SAME_DAMPING, 0)).any(axis=1)
    kinds = {
        "New pole": (~same.any(axis=1), "x", GREY),
        "Same frequency": (same.any(axis=1) & ~steady, "^", ORANGE),
        "Same damping too": (steady, "o", BLUE),
    }
    for name, (chosen, marker, colour) in kinds.items():
        axes.plot(hertz[chosen], order[chosen], marker, c=colour, ms=4, label=name)
    for number, mode in enumerate(_marked_modes(data)):
        axes.axvline(mode, c=BLACK, lw=0.5, zorder=1, label=None if number else "Model's mode")
    axes.set(xlabel="Frequency (Hz)", ylabel="Order of the fit")
    axes.set_title("Stabilisation diagram: a true mode stays as the order rises")
    axes.yaxis.get_major_locator().set_params(integer=True)
    _fit_band(axes, data)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


@styled()
def prediction_figure(data: xr.Dataset) -> Figure:
    """Draw each output beside the model's simulation of it, on samples that were held back."""
    count = data.sizes["output"]
    step = _about(data)["sample_time"]
    figure, grid = new_figure(count, 1, (7.0, 1.6 + 1.6 * count), sharex=True, squeeze=False)
    data = data.isel(time=slice(_SHOWN_SAMPLES))
    times = data["time"].values
    # The samples were held back in separate blocks, which no line should join.
    breaks = np.flatnonzero(np.diff(times) > 1.5 * step) + 1
    for number, axes in enumerate(grid[:, 0]):
        own = data.isel(output=number)
        lines = {
            "Measured": (own["measured"], GREY, 2.2),
            "Simulated from the input": (own["predicted"], BLUE, 0.9),
            "Error": (own["measured"] - own["predicted"], RED, 0.9),
        }
        for name, (values, colour, width) in lines.items():
            x, y = (np.insert(np.asarray(part), breaks, np.nan) for part in (times, values))
            axes.plot(x, y, c=colour, lw=width, label=None if number else name)
        axes.set_ylabel(label(own["output"].item().partition(" (")[0], own["output_unit"].item()))
        axes.set_title(f"Fit on unseen samples: {own['fit_percent'].item():.1f}%")
    axes.set_xlabel("Time (s)")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _about(data: xr.Dataset) -> dict[str, Any]:
    return json.loads(data.attrs["about"])


def _marked_modes(data: xr.Dataset) -> np.ndarray:
    return data["natural_frequency"].values[data["damping_ratio"].values < _PEAKLESS]


def _fit_band(axes: Axes, data: xr.Dataset) -> None:
    """Fit the axis to the excited band and the tones. It is logarithmic if they span far."""
    lines = data["frequency"].values
    low, high = _about(data)["excited_band"]
    modes = _marked_modes(data)
    marks = [*data["tone_frequency"].values, *modes[(modes >= low) & (modes <= high)]]
    high = min(1.2 * max([high, *marks]), lines[-1]) if high else lines[-1]
    if marks and high > 12 * min(marks):
        axes.set(xscale="log", xlim=(max(min(marks) / 4, lines[0]), high))
    else:
        axes.set_xlim(0, high)


def _fit_gain(axes: Axes, path: xr.Dataset) -> None:
    """Fit the axis to the model's gain in the excited band.

    Outside that band the measured gain is noise over nothing, and may be huge.
    """
    low, high = _about(path)["excited_band"]
    gain = path["fitted_gain"].sel(fitted_frequency=slice(low, high)).values
    if gain.size and gain.max() > 0:
        axes.set_ylim(max(gain.min(), 1e-5 * gain.max()) / 3, 3 * gain.max())
