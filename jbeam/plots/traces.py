"""The signals of one run: motion, input and coefficients in time, and spectra."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jbeam.plots.style import COLOURS, GREY, label, literal, new_figure, styled

_BINS = 400  # of an envelope
_MOST_POINTS = 4_000  # that are drawn one by one
_LARGEST = 1e100  # of a run that diverges; Matplotlib overflows on its last values
_SPECTRUM_RANGE = 1e-7  # below the highest line
_PANEL_INCHES, _TOP_INCHES, _BOTTOM_INCHES = 2.0, 0.4, 0.5


@styled()
def trace_figures(traces: xr.Dataset, title: str = "") -> dict[str, Figure]:
    motions = [traces[name] for name in ("displacement", "acceleration") if name in traces]
    return {
        "response": _response(motions, title),
        "control": _control(traces, title),
        "spectra": _spectra(motions, float(traces["time"][1]), title),
    }


def _response(motions: list[xr.DataArray], title: str) -> Figure:
    figure, panels = _panels(motions, "Time (s)", title)
    for axes, motion in zip(panels, motions, strict=True):
        time = motion["fine_time"].values
        for signal, colour, name in _channels(motion):
            _draw(axes, time, signal, colour, name)
        axes.set_xlim(0, time[-1] + time[1])
    _legend(panels[0])
    return figure


def _control(traces: xr.Dataset, title: str) -> Figure:
    signals = [traces[name] for name in ("input", "coefficients") if name in traces]
    figure, panels = _panels(signals, "Time (s)", title)
    time, inputs = traces["time"].values, _drawable(traces["input"].values).T
    for index, signal in enumerate(inputs):
        name = f"Actuator {index + 1}" if 1 < len(inputs) <= len(COLOURS) else ""
        _draw(panels[0], time, signal, COLOURS[index % len(COLOURS)], name, held=True)
    _legend(panels[0])
    if "coefficients" in traces:
        middles, low, high = envelope(time, _drawable(traces["coefficients"].values))
        # Each line runs through the least and the greatest value of every bin.
        values = np.stack([low, high], axis=1).reshape(2 * len(middles), -1).T
        lines = np.stack(np.broadcast_arrays(np.repeat(middles, 2), values), axis=-1)
        panels[1].add_collection(LineCollection(list(lines), colors=COLOURS, linewidths=0.7))
        panels[1].autoscale_view()
    panels[0].set_xlim(0, time[-1] + time[1])
    return figure


def _spectra(motions: list[xr.DataArray], sample_time: float, title: str) -> Figure:
    figure, panels = _panels(motions, "Frequency (Hz), over the second half of the run", title)
    for axes, motion in zip(panels, motions, strict=True):
        interval, highest = float(motion["fine_time"][1]), 0.0
        for signal, colour, name in _channels(motion):
            frequency, amplitude = amplitude_spectrum(signal[len(signal) // 2 :], interval)
            # Up to the sample rate, which shows the images of the held input.
            shown = frequency <= 1 / sample_time
            frequency, _, amplitude = envelope(frequency[shown], amplitude[shown], _MOST_POINTS)
            width = 2.2 if colour == GREY else 0.9  # Wider, to show behind the closed loop's line.
            axes.plot(frequency, amplitude, color=colour, linewidth=width, label=name)
            highest = np.fmax.reduce(amplitude, initial=highest)
        if highest > 0:
            axes.set_ylim(_SPECTRUM_RANGE * highest, 3 * highest)
            axes.set_yscale("log", subs=[])
            # Matplotlib's own labels are mathematics, which takes longer to set than all the rest.
            axes.yaxis.set_major_formatter("{x:.0e}")
        axes.margins(x=0)
    _legend(panels[0])
    return figure


def envelope(
    x: np.ndarray, y: np.ndarray, bins: int = _BINS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle of each bin of `x`, and the least and greatest `y` in it. No peak is lost."""
    edges = np.linspace(0, len(x), min(bins, len(x)) + 1).round().astype(int)
    starts = edges[:-1]
    middles = (x[starts] + x[edges[1:] - 1]) / 2
    return middles, np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)


def amplitude_spectrum(signal: np.ndarray, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and amplitudes under a Hann window, scaled so that a tone shows its amplitude."""
    window = np.hanning(len(signal) + 2)[1:-1]
    amplitude = 2 * np.abs(np.fft.rfft(signal * window)) / window.sum()
    amplitude[0] /= 2
    return np.fft.rfftfreq(len(signal), interval), amplitude


def _panels(signals: list[xr.DataArray], x_label: str, title: str) -> tuple[Figure, list[Axes]]:
    height = _PANEL_INCHES * len(signals) + _TOP_INCHES + _BOTTOM_INCHES
    margins = {"left": 0.12, "right": 0.97, "hspace": 0.15}
    margins |= {"top": 1 - _TOP_INCHES / height, "bottom": _BOTTOM_INCHES / height}
    figure, grid = new_figure(len(signals), 1, (7.0, height), margins, sharex=True, squeeze=False)
    panels = list(grid[:, 0])
    for axes, signal in zip(panels, signals, strict=True):
        axes.set_ylabel(label(signal.attrs["long_name"], signal.attrs["units"].replace("^2", "²")))
    panels[-1].set_xlabel(x_label)
    figure.text(margins["left"], 1 - 0.3 / height, literal(title))
    return figure, panels


def _channels(motion: xr.DataArray) -> list[tuple[np.ndarray, str, str]]:
    """The values, colour and legend entry of each point: the open loop first, to lie behind."""
    free, closed = (_drawable(motion.sel(loop=loop).values).T for loop in ("open", "closed"))
    channels = [(signal, GREY, "" if index else "Open loop") for index, signal in enumerate(free)]
    for index, signal in enumerate(closed):
        name = f"Closed, point {index + 1}" if 1 < len(closed) <= 3 else "Closed loop"
        colour = COLOURS[index] if len(closed) <= 3 else COLOURS[0]
        channels.append((signal, colour, "" if index and len(closed) > 3 else name))
    return channels


def _drawable(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _draw(
    axes: Axes, time: np.ndarray, signal: np.ndarray, colour: str, name: str, held: bool = False
) -> None:
    if len(time) <= _MOST_POINTS:
        style = "steps-post" if held else "default"
        axes.plot(time, signal, color=colour, linewidth=0.8, label=name, drawstyle=style)
    else:
        axes.fill_between(
            *envelope(time, signal), color=colour, linewidth=0.6, alpha=0.8, label=name
        )


def _legend(axes: Axes) -> None:
    handles, names = axes.get_legend_handles_labels()
    if handles:
        axes.legend(
            handles, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(names), borderpad=0
        )
