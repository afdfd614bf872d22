"""The signals of one run: motion, input and coefficients in time, and spectra."""

import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jbeam.plots.learning import learnt_figure
from jbeam.plots.moments import Moments
from jbeam.plots.style import BLACK, COLOURS, GREY, label, literal, new_figure, styled

_BINS = 400  # of a band that stands for a long signal
_MOST_POINTS = 4_000  # that are drawn one by one
_LARGEST = 1e100  # of a run that diverges; Matplotlib overflows on its last values
_PEAKS = 100  # at most, along an envelope
_ENVELOPE_RANGE, _SPECTRUM_RANGE = 1e-8, 1e-6  # below the open loop's highest value
_LOWEST_SHARE = 0.1  # of the main frequency, where a spectrum begins
_CLOSE_UP_PERIODS = 4
_TICKS = 5  # intervals at most; ticks take most of the time to draw
_NAMED_COEFFICIENTS = 3
_SEGMENT_SAMPLES, _SEGMENT_PERIODS = 800, 16  # the least that a spectrum's segment holds
_PREFIXES = {-3: "m", -6: "µ", -9: "n", -12: "p"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PANEL_INCHES, _GAP_INCHES, _TOP_INCHES, _BOTTOM_INCHES = 1.5, 0.6, 0.35, 0.5


@styled()
def trace_figures(traces: xr.Dataset, start: float, title: str = "") -> dict[str, Figure]:
    """`start` is the time in seconds at which control begins."""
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
    bins, levels = int(np.clip(time[-1] / period, 1, _PEAKS)), []
    for signal, colour, _ in _channels(first):
        middles, _, peaks = envelope(time, np.abs(signal), bins)
        panels[1].plot(middles, peaks, color=colour)
        levels.append(peaks)
    _logarithmic(panels[1], levels, _ENVELOPE_RANGE)
    moments.mark(panels, time)
    _legend(panels[0])
    return figure


def _control(traces: xr.Dataset, moments: Moments, period: float, title: str) -> Figure:
    """The whole run, and below it a few periods of the input: the last, or a hit's first."""
    signals = [traces[name] for name in ("input", "coefficients") if name in traces]
    figure, (*whole, close_up) = _panels([*map(_name, signals), _name(signals[0])], title)
    time, inputs = traces["time"].values, _drawable(traces["input"].values).T
    count = int(np.clip(_CLOSE_UP_PERIODS * period / time[1], 20, _MOST_POINTS))
    near, where = slice(-count, None), "at the end of the run"
    if traces.attrs.get("disturbance") == "hit":
        first = max(np.nan_to_num(np.abs(inputs)).max(axis=0).argmax() - count // 4, 0)
        near, where = slice(first, first + count), "around the largest input"
    for index, signal in enumerate(inputs):
        name = f"Actuator {index + 1}" if 1 < len(inputs) <= 3 else ""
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
    """All of them in grey, and the largest by name."""
    middles, low, high = envelope(time, values)
    # The value of each bin that is furthest from zero, so that no excursion is lost.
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
    sample_time, is_hit = float(traces["time"][1]), traces.attrs.get("disturbance") == "hit"
    first = 0 if is_hit else traces.sizes["fine_time"] // 2  # A hit may be over by then.
    shared = f"Frequency (Hz), over the {'whole' if is_hit else 'second half of the'} run"
    figure, panels = _panels([_name(motion) for motion in motions], title, shared, inches=2.0)
    interval = float(motions[0]["fine_time"][1])
    segment = round(max(_SEGMENT_SAMPLES * sample_time, _SEGMENT_PERIODS * period) / interval)
    for axes, motion in zip(panels, motions, strict=True):
        levels = []
        for signal, colour, name in _channels(motion):
            frequency, amplitude = amplitude_spectrum(signal[first:], interval, segment)
            # Up to the sample rate, which shows the images of the held input.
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
        _mark_peak(axes, frequency, levels[0], levels[len(levels) // 2])
        if frequency.max(initial=0) > 0.6 / sample_time:
            style: Any = {"color": BLACK, "linestyle": ":", "linewidth": 0.8}
            axes.axvline(0.5 / sample_time, label="Nyquist frequency", **style)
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
    at = np.argmax(np.nan_to_num(free)) if len(free) else None
    if at is not None and free[at] > 0 and closed[at] > 0:
        change = 20 * np.log10(free[at] / closed[at])
        text = (
            f"{abs(change):.1f} dB {'lower' if change >= 0 else 'higher'} at {frequency[at]:.3g} Hz"
        )
        right = frequency[at] < frequency[-1] / 4
        place: Any = {"xytext": (7 if right else -7, 0), "ha": "left" if right else "right"}
        axes.annotate(text, (frequency[at], free[at]), textcoords="offset points", **place)


def envelope(
    x: np.ndarray, y: np.ndarray, bins: int = _BINS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle of each bin of `x`, and the least and greatest `y` in it. No peak is lost."""
    edges = np.linspace(0, len(x), min(bins, len(x)) + 1).round().astype(int)
    starts = edges[:-1]
    middles = (x[starts] + x[edges[1:] - 1]) / 2
    return middles, np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)


def amplitude_spectrum(
    signal: np.ndarray, interval: float, segment: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and amplitudes by Welch's method, scaled so that a tone shows its amplitude.

    SciPy has it too, but importing `scipy.signal` takes longer than drawing every figure.
    """
    segment = min(segment or len(signal), len(signal))
    window = np.hanning(segment + 2)[1:-1]
    parts = np.lib.stride_tricks.sliding_window_view(signal, segment)[:: max(segment // 2, 1)]
    power = (np.abs(np.fft.rfft(parts * window)) ** 2).mean(axis=0)
    amplitude = 2 * np.sqrt(power) / window.sum()
    amplitude[0] /= 2
    return np.fft.rfftfreq(segment, interval), amplitude


def _main_period(motion: xr.DataArray) -> float:
    """That of the strongest line in the open loop, in seconds."""
    free = np.nan_to_num(_channels(motion)[0][0])
    frequency, amplitude = amplitude_spectrum(free - free.mean(), float(motion["fine_time"][1]))
    return 1 / frequency[1 + np.argmax(amplitude[1:])]


def _panels(
    names: list[str], title: str, shared: str = "", inches: float = _PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    """One above the other. `shared` is the label of a horizontal axis that all of them share."""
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
    """The signal in a unit such as mm, if the `typical` values would otherwise be tiny."""
    peak, unit = np.fmax.reduce(np.abs(typical), axis=None), signal.attrs["units"]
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
    axes: Axes,
    time: np.ndarray,
    signal: np.ndarray,
    colour: str,
    name: str,
    held: bool = False,
    period: float = 0.0,
) -> None:
    if len(time) <= _MOST_POINTS:
        style = "steps-post" if held else "default"
        axes.plot(time, signal, color=colour, linewidth=0.8, label=name, drawstyle=style)
    else:
        # Bins shorter than a period would beat against it, and draw a pattern that is not there.
        periods = int(np.diff(signal > np.nanmedian(np.append(signal, 0))).sum()) // 2
        if period and time[-1] / period > _BINS / 4:  # The same bins for every signal.
            periods = int(time[-1] / period)
        bins = min(periods, _BINS) if periods > _BINS / 4 else _MOST_POINTS // 2
        band = envelope(time, signal, bins)
        axes.fill_between(*band, color=colour, linewidth=0.6, alpha=0.8, label=name)


def _logarithmic(
    axes: Axes, levels: list[np.ndarray], depth: float, headroom: float = 0.05
) -> None:
    """A log axis of whole decades, down to at most `depth` times the first curve's peak."""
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
