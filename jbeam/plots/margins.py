"""The figures of the margins analysis: a scan of each setting, and the closed loop's poles."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jbeam.plots.style import BLACK, BLUE, GREEN, GREY, RED, grid_shape, label, new_figure
from jbeam.plots.sweep import measure_label

# A row has at most this many panels.
_COLUMNS = 4
# The scans are cut off at this attenuation, unless a margin's own level lies lower.
_FLOOR_DB = -15.0
# A scan is logarithmic if its largest value is more than this many times its smallest.
_LOG_SPAN = 20
# A smaller ratio than this may hold only one power of ten, so such a scan gets further ticks.
_FEW_DECADES = 60
# Both margins, and then amplification, are shaded in a colour with an opacity.
_SHADES = {"within 3 dB": (GREEN, 0.3), "attenuates": (GREEN, 0.1), "amplifies": (RED, 0.15)}


def margins_figure(dataset: xr.Dataset) -> Figure:
    """Draw attenuation against each setting, over the shades of its two margins."""
    count = dataset.sizes["setting"]
    rows, columns = grid_shape(count, _COLUMNS)
    width = max(1.0 + 2.3 * columns, 5.5)
    height = 0.8 + 1.7 * rows
    edges = {"left": 0.8 / width, "right": 0.97, "bottom": 0.55 / height, "top": 1 - 0.45 / height}
    margins = edges | {"hspace": 0.5, "wspace": 0.14}
    figure, panels = new_figure(rows, columns, (width, height), margins, sharey=True, squeeze=False)
    floor = min(_FLOOR_DB, np.nan_to_num(dataset["level_db"].values[0]) - 5)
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
    scale = row["scale"].item()
    name = row["setting"].item()
    if scale == "complement":
        name = f"1 − {name}"
        row = row.assign({key: 1 - row[key] for key in ("scan_value", "margin", "value")})
    row = row.dropna("point", subset=["scan_value"])
    values = row["scan_value"].values
    is_whole = scale in ("integer", "sign")
    # Runs below the axis, and the NaN of a failed one, are drawn just above its foot.
    decibels = np.fmax(row["scan_db"].values, axes.get_ylim()[0] + 1)
    axes.plot(values, decibels, "o" if is_whole else ".-", color=BLUE, ms=3, linewidth=1)
    axes.axvline(row["value"].item(), color=BLACK, linestyle="--", linewidth=1)
    *bands, (red, alpha) = _SHADES.values()
    axes.axhspan(axes.get_ylim()[0], 0, color=red, alpha=alpha, linewidth=0)
    # The shade of a whole number reaches halfway to the next, so that a single one shows too.
    overhang = 0.5 if is_whole else 0.0
    for (low, high), (hue, alpha) in zip(row["margin"].values, bands, strict=True):
        if np.isfinite(low + high):
            axes.axvspan(low - overhang, high + overhang, color=hue, alpha=alpha, linewidth=0)
    if not is_whole and 0 < _LOG_SPAN * values.min() < values.max():
        axes.set_xscale("log")
        sparse = values.max() < _FEW_DECADES * values.min()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if sparse else (1,), numticks=4))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=is_whole))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    axes.tick_params(labelsize=8)
    axes.set_xlabel(label(name, row["unit"].item()), fontsize=8)


def poles_figure(dataset: xr.Dataset) -> Figure:
    """Draw the frozen loop's poles against the unit circle."""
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
