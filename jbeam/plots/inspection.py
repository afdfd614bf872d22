"""A plant's frequency responses, with the tones and the Nyquist frequency marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jbeam.plots.style import BLACK, COLOURS, GREY, label, literal, new_figure, styled

# Each output that is drawn has one of these line styles, which the title calls by these names.
_STYLES = {"-": "solid", "--": "dashed", "-.": "dash-dotted"}
# The paths of further actuators would only cover one another.
_MOST_ACTUATORS = 4
# Gains further than this factor below the highest are cut off.
_GAIN_RANGE = 1e-8
_NAMES = {"point": "judged point", "sensor": "sensor"}


@styled()
def response_figure(data: xr.Dataset) -> Figure:
    """Draw a Bode plot of the judged points, and one of the sensors if they see something else."""
    same = np.array_equal(data["point_gain"], data["sensor_gain"])
    outputs = ["point"] if same else ["point", "sensor"]
    size = (4.0 + 3.5 * len(outputs), 5.0)
    figure, grid = new_figure(2, len(outputs), size, sharex=True, squeeze=False)
    for output, (gains, phases) in zip(outputs, grid.T, strict=True):
        _bode(gains, phases, data, output)
    handles, names = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), 5))
    return figure


def _bode(gains: Axes, phases: Axes, data: xr.Dataset, output: str) -> None:
    gain = data[f"{output}_gain"]
    phase = data[f"{output}_phase"]
    *actuators, disturbance = data["source"].values
    colours = {disturbance: GREY} | dict(zip(actuators[:_MOST_ACTUATORS], COLOURS, strict=False))
    for number, style in zip(data[output].values, _STYLES, strict=False):
        for source, colour in colours.items():
            path = {output: number, "source": source}
            # The disturbance is wider, to show behind an actuator that has the same path.
            look: dict[str, Any] = {
                "color": colour,
                "linestyle": style,
                "linewidth": 2.4 if colour == GREY else 1.1,
            }
            name = f"From {source}" if number == 1 else None
            gains.plot(data["frequency"], gain.sel(path), label=name, **look)
            phases.plot(data["frequency"], phase.sel(path), **look)
    for axes in (gains, phases):
        for index, tone in enumerate(data["tone"].values):
            axes.axvline(tone, color=BLACK, linewidth=0.7, label=None if index else "Tone")
        nyquist = data["nyquist_frequency"].item()
        axes.axvline(nyquist, color=BLACK, linestyle=":", linewidth=1, label="Nyquist frequency")

    if (positive := gain.values[gain.values > 0]).size:
        highest = positive.max()
        gains.set_ylim(max(positive.min(), _GAIN_RANGE * highest) / 2, 2 * highest)
        gains.set_yscale("log")
    gains.set(xscale="log", ylabel=label("Gain", gain.units.replace("^2", "²")))
    gains.set_title(_title(_NAMES[output], data.get(f"{output}_name", data[output]).values))
    phases.set(xlabel="Frequency (Hz)", ylabel="Phase (degrees)")
    phases.yaxis.set_major_locator(MaxNLocator(6, steps=[1.8, 3.6, 4.5, 7.2, 9]))
    phases.xaxis.set_major_formatter("{x:g}")


def _title(kind: str, names: np.ndarray) -> str:
    if len(names) == 1:
        return f"To the {kind}" + (literal(f" ({names[0]})") if isinstance(names[0], str) else "")
    styled_names = zip(names, _STYLES.values(), strict=False)
    drawn = ", ".join(f"{name} ({style})" for name, style in styled_names)
    of_all = f" of {len(names)}" if len(names) > len(_STYLES) else ""
    return literal(f"To {kind}s {drawn}") + of_all
