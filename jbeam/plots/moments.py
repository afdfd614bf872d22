"""Marks the moments of a run on its time axes: the start, the events and the supervisor's stops."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jbeam.plots.style import BLACK, ORANGE, RED

# More names than these would only cover one another.
_MOST_NAMED = 12


class Moments(NamedTuple):
    """Times in seconds.

    Attributes:
        start: Of the control.
        events: Each has a name, a beginning and an end.
        stops: The beginning and the end of each time that the supervisor held the command.
    """

    start: float
    events: list[tuple[str, float, float]]
    stops: np.ndarray

    @classmethod
    def of(cls, traces: xr.Dataset, start: float) -> "Moments":
        """Read them from a simulation's dataset, in which control begins at `start`."""
        stops = np.zeros((0, 2))
        if "phases" in traces:
            time = traces["time"].values
            is_held = (traces["phases"].values != 0) & (time >= start)
            changes = np.flatnonzero(np.diff(is_held, prepend=False, append=False))
            stops = changes.reshape(-1, 2) * time[1]
        return cls(start, json.loads(traces.attrs.get("events", "[]")), stops)

    def mark(self, panels: list[Axes], time: np.ndarray) -> None:
        """Draw them on each panel, and name the events on the first. `time` is that of the run."""
        end_of_run = time[-1] + time[1]
        events = [event for event in self.events if event[1] < end_of_run]
        for axes in panels:
            axes.axvline(self.start, color=BLACK, ls="--", linewidth=0.8, label="Control starts")
            for _, begin, end in events:
                axes.axvline(begin, color=ORANGE, linewidth=0.8)
                axes.axvspan(begin, end, color=ORANGE, alpha=0.15, linewidth=0)
            for number, (begin, end) in enumerate(self.stops):
                name = "" if number else "Supervisor stops it"
                # A bar along the foot leaves the events' shades clear.
                axes.axvspan(begin, end, ymax=0.05, color=RED, linewidth=0, label=name, zorder=3)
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
