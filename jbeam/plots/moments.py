"""Marks the moments of a run on its time axes: the start, the events and the phases."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jbeam.blocks.stages.base import Phase
from jbeam.plots.style import BLACK, GREEN, ORANGE, RED

# More names than these would only cover one another.
_MOST_NAMED = 12
# These are the phases in which the law does not act, by their name and colour in a figure.
_BARS = {
    "Held off": (RED, [Phase.LISTENING, Phase.WAITING, Phase.OFF]),
    "Probing": (GREEN, [Phase.PROBING]),
    "Designing": (BLACK, [Phase.DESIGNING]),
}


class Moments(NamedTuple):
    """The times at which something happens in a run, in seconds.

    Attributes:
        start: When control begins.
        events: Each has a name, a beginning and an end.
        phases: For each of `_BARS`, the beginning and the end of every spell in it.
    """

    start: float
    events: list[tuple[str, float, float]]
    phases: dict[str, np.ndarray]

    @classmethod
    def of(cls, traces: xr.Dataset, start: float) -> "Moments":
        """Read them from a simulation's dataset, in which control begins at `start`."""
        time = traces["time"].values
        phases = {}
        if "phases" in traces:
            for name, (_, members) in _BARS.items():
                is_in_it = np.isin(traces["phases"].values, members) & (time >= start)
                changes = np.flatnonzero(np.diff(is_in_it, prepend=False, append=False))
                phases[name] = changes.reshape(-1, 2) * time[1]
        return cls(start, json.loads(traces.attrs.get("events", "[]")), phases)

    def mark(self, panels: list[Axes], time: np.ndarray) -> None:
        """Draw them on each panel, and name the events on the first. `time` is that of the run."""
        end_of_run = time[-1] + time[1]
        events = [(name, begin, end) for name, begin, end in self.events if begin < end_of_run]
        for axes in panels:
            axes.axvline(self.start, color=BLACK, ls="--", linewidth=0.8, label="Control starts")
            for _, begin, end in events:
                axes.axvline(begin, color=ORANGE, linewidth=0.8)
                axes.axvspan(begin, end, color=ORANGE, alpha=0.15, linewidth=0)
            for name, spans in self.phases.items():
                colour, _ = _BARS[name]
                for number, (begin, end) in enumerate(spans):
                    # A bar along the foot leaves the events' shades clear.
                    label = "" if number else name
                    axes.axvspan(begin, end, ymax=0.05, color=colour, lw=0, label=label, zorder=3)
            axes.set_xlim(0, end_of_run)
        for name, begin, _ in events[:_MOST_NAMED]:
            panels[0].annotate(
                name,
                (begin, 1),
                xycoords=("data", "axes fraction"),
                xytext=(2, -3),
                textcoords="offset points",
                rotation=90,
                verticalalignment="top",
                fontsize=7,
            )
