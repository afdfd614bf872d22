"""The signals of one run: motion, input and coefficients in time, and spectra."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jbeam.plots.learning import learnt_figure
from jbeam.plots.moments import Moments
from jbeam.plots.signals import BINS, amplitude_spectrum, envelope
from jbeam.plots.style import BLACK, COLOURS, GREY, label, literal, new_figure, styled

# A signal of up to this many points is drawn as a line, and a longer one as a band.
_MOST_POINTS = 4_000
# Larger values are left out, because Matplotlib overflows on the end of a run that diverges.
_LARGEST = 1e100
# The envelope of the motion has at most this many points.
_PEAKS = 100
# Its axis reaches down to this share of the open loop's highest value.
_ENVELOPE_RANGE = 1e-8
# The axis of a spectrum reaches down to this share of the open loop's highest line.
_SPECTRUM_RANGE = 1e-6
# A spectrum begins at this share of the main frequency.
_LOWEST_SHARE = 0.1
# Each segment of a spectrum holds at least this many samples.
_SEGMENT_SAMPLES = 800
# It also holds at least this many periods of the main frequency.
_SEGMENT_PERIODS = 16
# The close-up of the input shows this many periods.
_CLOSE_UP_PERIODS = 4
# An axis has at most this many intervals, because ticks take most of the time to draw.
_TICKS = 5
# So many of the largest coefficients get a colour and a name.
_NAMED_COEFFICIENTS = 3
# Up to this many actuators or points get a name each.
_NAMED_CHANNELS = 3
_PREFIXES = {-3: "m", -6: "µ", -9: "n", -12: "p"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# These are the heights of a panel, of the gap between two, and of the figure's margins.
_PANEL_INCHES = 1.5
_GAP_INCHES = 0.6
_TOP_INCHES = 0.35
_BOTTOM_INCHES = 0.5


class _Channel(NamedTuple):
    """One line of a figure. One without a name has no entry in the legend."""

    values: np.ndarray
    colour: str
    name: str


@styled()
def trace_figures(traces: xr.Dataset, start: float, title: str = "") -> dict[str, Figure]:
    """Draw every figure of a run, in which control begins after `start` seconds."""
    traces = traces.assign(input=_prefixed(traces["input"], traces["input"].values))
    motions = [
        _prefixed(traces[name], traces[name].sel(loop="open").values)
        for name in ("displacement", "acceleration")
        if name in traces
    ]
    period = _main_period(motions[0])
    moments = Moments.of(traces, start)
    figures = {
        "response": _response(motions, moments, period, title),
        "control": _control(traces, moments, period, title),
        "spectra": _spectra(traces, motions, period, title),
    }
    if "learnt_pulse" in traces:
        figures["learnt"] = learnt_figure(traces)
    return figures


def _response(motions: list[xr.DataArray], moments: Moments, period: float, title: str) -> Figure:
    first, *others = motions
    names = [_name(first), _name(first, "Envelope"), *map(_name, others)]
    figure, panels = _panels(names, title, shared="Time (s)")
    time = first["fine_time"].values
    for axes, motion in zip([panels[0], *panels[2:]], motions, strict=True):
        for signal, colour, name in _channels(motion):
            _draw(axes, time, signal, colour, name, period=period)
    # Each bin holds a whole period, or the envelope would ripple.
    bins = int(np.clip(time[-1] / period, 1, _PEAKS))
    levels = []
    for signal, colour, _ in _channels(first):
        middles, _, peaks = envelope(time, np.abs(signal), bins)
        panels[1].plot(middles, peaks, color=colour)
        levels.append(peaks)
    _logarithmic(panels[1], levels, _ENVELOPE_RANGE)
    moments.mark(panels, time)
    _legend(panels[0])
    return figure


def _control(traces: xr.Dataset, moments: Moments, period: float, title: str) -> Figure:
    """Draw the input and the coefficients over the whole run, above a few periods of the input."""
    signals = [traces[name] for name in ("input", "coefficients") if name in traces]
    figure, (*whole, close_up) = _panels([*map(_name, signals), _name(signals[0])], title)
    time = traces["time"].values
    inputs = _drawable(traces["input"].values).T
    count = int(np.clip(_CLOSE_UP_PERIODS * period / time[1], 20, _MOST_POINTS))
    if traces.attrs.get("disturbance") == "hit":
        largest = np.nan_to_num(np.abs(inputs)).max(axis=0).argmax()
        first = max(largest - count // 4, 0)
        near = slice(first, first + count)
        where = "around the largest input"
    else:
        near = slice(-count, None)
        where = "at the end of the run"
    for index, signal in enumerate(inputs):
        name = f"Actuator {index + 1}" if 1 < len(inputs) <= _NAMED_CHANNELS else ""
        colour = COLOURS[index % len(COLOURS)]
        _draw(whole[0], time, signal, colour, name, held=True)
        _draw(close_up, time[near], signal[near], colour, "", held=True)
    if "coefficients" in traces:
        _coefficients(whole[1], time, _drawable(traces["coefficients"].values))
    moments.mark(whole, time)
    _legend(whole[0])
    whole[-1].set_xlabel("Time (s)")
    close_up.set_xlabel(f"Time (s), {where}")
    close_up.ticklabel_format(axis="x", useOffset=False)
    close_up.margins(x=0)
    return figure


def _coefficients(axes: Axes, time: np.ndarray, values: np.ndarray) -> None:
    """Draw all the coefficients in grey, and the largest by name."""
    middles, low, high = envelope(time, values)
    # Each bin keeps the value that is furthest from zero, so that no excursion is lost.
    values = np.where(np.abs(low) > np.abs(high), low, high).T
    lines = np.stack(np.broadcast_arrays(middles, values), axis=-1)
    axes.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.4))
    largest = np.argsort(-np.nan_to_num(np.abs(values)).mean(axis=1))[:_NAMED_COEFFICIENTS]
    for index, colour in zip(largest, COLOURS, strict=False):
        axes.plot(middles, values[index], color=colour, label=f"θ[{index + 1}]")
    if len(values) > len(largest):
        axes.plot(
            [], [], color=GREY, linewidth=0.6, label=f"the other {len(values) - len(largest)}"
        )
    _legend(axes)


def _spectra(traces: xr.Dataset, motions: list[xr.DataArray], period: float, title: str) -> Figure:
    sample_time = float(traces["time"][1])
    is_hit = traces.attrs.get("disturbance") == "hit"
    first = 0 if is_hit else traces.sizes["fine_time"] // 2  # A hit may be over by then.
    shared = f"Frequency (Hz), over the {'whole' if is_hit else 'second half of the'} run"
    figure, panels = _panels([_name(motion) for motion in motions], title, shared, inches=2.0)
    interval = float(motions[0]["fine_time"][1])
    segment = round(max(_SEGMENT_SAMPLES * sample_time, _SEGMENT_PERIODS * period) / interval)
    for axes, motion in zip(panels, motions, strict=True):
        levels = []
        for signal, colour, name in _channels(motion):
            frequency, amplitude = amplitude_spectrum(signal[first:], interval, segment)
            # The axis goes up to the sample rate, which shows the images of the held input.
            shown = (frequency > 0) & (frequency <= 1 / sample_time)
            frequency, amplitude = frequency[shown], amplitude[shown]
            if colour == GREY:
                axes.fill_between(
                    frequency, amplitude, facecolor="#E0E0E0", edgecolor=GREY, label=name
                )
            else:
                axes.plot(frequency, amplitude, color=colour, linewidth=0.9, label=name)
            levels.append(amplitude)
        _logarithmic(axes, levels, _SPECTRUM_RANGE, headroom=0.5)
        # The open loop has the first half of the channels, and the closed loop the second.
        _mark_peak(axes, frequency, levels[0], levels[len(levels) // 2])
        if frequency.max(initial=0) > 0.6 / sample_time:
            nyquist = 0.5 / sample_time
            axes.axvline(nyquist, label="Nyquist frequency", color=BLACK, ls=":", linewidth=0.8)
    if len(frequency) > 1:
        panels[0].set_xlim(
            max(frequency[0], min(_LOWEST_SHARE / period, frequency[-1] / 10)), frequency[-1]
        )
        panels[0].set_xscale("log", subs=[])
        panels[0].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panels[0].xaxis.set_major_formatter("{x:g}")
    _legend(panels[0])
    return figure


def _mark_peak(axes: Axes, frequency: np.ndarray, free: np.ndarray, closed: np.ndarray) -> None:
    """Write by how much control changed the open loop's highest line."""
    if not len(free):
        return
    peak = np.argmax(np.nan_to_num(free))
    if not (free[peak] > 0 and closed[peak] > 0):
        return
    change = 20 * np.log10(free[peak] / closed[peak])
    direction = "lower" if change >= 0 else "higher"
    has_room_on_right = frequency[peak] < frequency[-1] / 4
    axes.annotate(
        f"{abs(change):.1f} dB {direction} at {frequency[peak]:.3g} Hz",
        (frequency[peak], free[peak]),
        xytext=(7 if has_room_on_right else -7, 0),
        textcoords="offset points",
        ha="left" if has_room_on_right else "right",
    )


def _main_period(motion: xr.DataArray) -> float:
    """Find the period of the strongest line in the open loop, in seconds."""
    free = np.nan_to_num(_channels(motion)[0].values)
    frequency, amplitude = amplitude_spectrum(free - free.mean(), float(motion["fine_time"][1]))
    return 1 / frequency[1 + np.argmax(amplitude[1:])]


def _panels(
    names: list[str], title: str, shared: str = "", inches: float = _PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    """Stack a panel for each name. With the label `shared`, they have one horizontal axis."""
    gap = _GAP_INCHES / 3 if shared else _GAP_INCHES
    top = _TOP_INCHES + (0.2 if title else 0)
    height = (inches + gap) * len(names) - gap + top + _BOTTOM_INCHES
    margins = {"left": 0.13, "right": 0.97, "hspace": gap / inches}
    margins |= {"top": 1 - top / height, "bottom": _BOTTOM_INCHES / height}
    figure, grid = new_figure(
        len(names), 1, (7.0, height), margins, sharex=bool(shared), squeeze=False
    )
    panels = list(grid[:, 0])
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name)
        axes.locator_params(nbins=_TICKS, steps=[1, 2, 5, 10])
        axes.yaxis.set_label_coords(-0.11, 0.5)
    panels[-1].set_xlabel(shared)
    figure.text(margins["left"], 1 - 0.22 / height, literal(title))
    return figure, panels


def _prefixed(signal: xr.DataArray, typical: np.ndarray) -> xr.DataArray:
    """Convert a signal to a unit such as mm, if the `typical` values would otherwise be tiny."""
    peak = np.fmax.reduce(np.abs(typical), axis=None)
    unit = signal.attrs["units"]
    if not 1e-12 <= peak < 0.1:
        return signal
    power = 3 * int(np.floor(np.log10(peak) / 3 + 1 / 3))
    if re.fullmatch(r"(m|N|V|A|Pa|rad)(/s(\^2)?)?", unit):
        unit = _PREFIXES[power] + unit
    else:
        unit = f"10{str(power).translate(_SUPERSCRIPTS)} {'' if unit == '1' else unit}".strip()
    return signal.copy(data=_drawable(signal.values) / 10.0**power).assign_attrs(units=unit)


def _name(signal: xr.DataArray, name: str = "") -> str:
    return label(name or signal.attrs["long_name"], signal.attrs["units"].replace("^2", "²"))


def _channels(motion: xr.DataArray) -> list[_Channel]:
    """Give a line to each point. Those of the open loop come first, so that they lie behind."""
    free = _drawable(motion.sel(loop="open").values).T
    closed = _drawable(motion.sel(loop="closed").values).T
    channels = [
        _Channel(signal, GREY, "" if index else "Open loop") for index, signal in enumerate(free)
    ]
    for index, signal in enumerate(closed):
        if 1 < len(closed) <= _NAMED_CHANNELS:
            channels.append(_Channel(signal, COLOURS[index], f"Closed, point {index + 1}"))
        else:
            channels.append(_Channel(signal, COLOURS[0], "" if index else "Closed loop"))
    return channels


def _drawable(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _draw(
    axes: Axes,
    time: np.ndarray,
    signal: np.ndarray,
    colour: str,
    name: str,
    held: bool = False,
    period: float = 0.0,
) -> None:
    """Draw a short signal as a line, in steps if it is `held`, and a long one as a band."""
    if len(time) <= _MOST_POINTS:
        style = "steps-post" if held else "default"
        axes.plot(time, signal, color=colour, linewidth=0.8, label=name, drawstyle=style)
    else:
        band = envelope(time, signal, _band_bins(time, signal, period))
        axes.fill_between(*band, color=colour, linewidth=0.6, alpha=0.8, label=name)


def _band_bins(time: np.ndarray, signal: np.ndarray, period: float) -> int:
    """Choose bins that each hold a whole period, or else so many that they follow the wave.

    Bins between those sizes would beat against the period, and draw a pattern that is not there.
    """
    if period and time[-1] / period > BINS / 4:
        # With the run's main period, every signal gets the same bins.
        periods = int(time[-1] / period)
    else:
        is_high = signal > np.nanmedian(np.append(signal, 0))
        periods = int(np.diff(is_high).sum()) // 2
    return min(periods, BINS) if periods > BINS / 4 else _MOST_POINTS // 2


def _logarithmic(
    axes: Axes, levels: list[np.ndarray], depth: float, headroom: float = 0.05
) -> None:
    """Set a log axis of whole decades, down to at most `depth` times the first curve's peak."""
    values = np.concatenate(levels)
    values = values[values > 0]
    if not values.size:
        return
    floor = depth * (np.fmax.reduce(levels[0], initial=0) or values.max())
    low, high = np.log10([max(values.min(), floor), values.max()])
    axes.set_ylim(10 ** np.floor(low), 10 ** (np.floor(high + headroom) + 1))
    axes.set_yscale("log", subs=[])
    # Matplotlib's own labels are mathematics, which takes longer to set than all the rest.
    axes.yaxis.set_major_formatter(
        lambda value, _: "10" + f"{np.log10(value):z.0f}".translate(_SUPERSCRIPTS)
    )


def _legend(axes: Axes) -> None:
    handles, names = axes.get_legend_handles_labels()
    axes.legend(
        handles,
        names,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(names),
        borderpad=0,
        columnspacing=1.0,
        handlelength=1.4,
        handletextpad=0.5,
        borderaxespad=0.2,
    )
