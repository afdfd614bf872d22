"""Several tuned controllers side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jbeam.plots import style

# Bars are cut off at this attenuation, because a run that diverges would flatten all the others.
_LOWEST_DB = -10.0
# The bars of one event together take this share of the room between two events.
_GROUP_WIDTH = 0.8


class Contender(NamedTuple):
    """One controller's figures. A number that is not known is NaN.

    Attributes:
        name: What sets it apart.
        told: What it must be told, in words.
        mean_db: Its mean attenuation on the rigs.
        worst_db: Its least attenuation on any of them.
        settling_time: Its median settling time, in seconds.
        clock: The slowest processor clock that its step allows, in MHz.
        event_db: Its attenuation after each event.
        is_lost: Whether it loses each event.
    """

    name: str
    told: str
    mean_db: float
    worst_db: float
    settling_time: float
    clock: float
    event_db: Sequence[float]
    is_lost: Sequence[bool]


@style.styled()
def comparison_figure(
    contenders: Sequence[Contender], events: Sequence[str], clock: float | None
) -> Figure:
    """Draw the steady attenuation, the settling time and the work, above the events.

    Args:
        contenders: One or more controllers.
        events: The names of the events. There may be none.
        clock: The clock of the user's processor in MHz, if one was named.

    Returns:
        The figure, whose legend says what each controller must be told.
    """
    figure, grid = style.new_figure(
        2 if events else 1, 3, (9.0, 6.0 if events else 3.6), squeeze=False
    )
    steady, settling, work = grid[0]
    colours = [style.COLOURS[place % len(style.COLOURS)] for place in range(len(contenders))]
    names = [style.literal(each.name) for each in contenders]

    def bars(axes: Axes, heights: list[float], label: str, spec: str) -> None:
        places = np.arange(len(heights))
        drawn = axes.bar(places, heights, 0.6, color=colours)
        axes.bar_label(
            drawn,
            [format(height, spec) if np.isfinite(height) else "" for height in heights],
            padding=2,
        )
        axes.set_xticks(places, [name.replace(", ", "\n") for name in names])
        axes.set_ylabel(label)
        axes.margins(y=0.12)
        axes.grid(False, axis="x")

    means, worsts = np.maximum([(each.mean_db, each.worst_db) for each in contenders], _LOWEST_DB).T
    bars(steady, means.tolist(), "Attenuation (dB)", "z.1f")
    steady.plot(worsts, "_", color=style.BLACK, markersize=14)
    steady.set_title("Steady: mean and worst (–) of the rigs")
    bars(settling, [each.settling_time for each in contenders], "Settling time (s)", ".2f")
    settling.set_title("Settling: median of the rigs")
    bars(work, [each.clock for each in contenders], "Least clock (MHz)", ",.1f")
    work.set_title("Work" if clock is None else f"Work, on a processor of {clock:g} MHz")

    if events:
        lower_row = grid[1, 0].get_gridspec()[1, :]
        for axes in grid[1]:
            axes.remove()
        _events(figure.add_subplot(lower_row), contenders, events, colours)
    handles = [
        Patch(color=colour, label=f"{name} needs: {each.told or 'only its sensors'}")
        for each, name, colour in zip(contenders, names, colours, strict=True)
    ]
    figure.legend(handles=handles, loc="outside upper center")
    return figure


def _events(
    axes: Axes, contenders: Sequence[Contender], events: Sequence[str], colours: Sequence[str]
) -> None:
    width = _GROUP_WIDTH / len(contenders)
    for number, (each, colour) in enumerate(zip(contenders, colours, strict=True)):
        places = np.arange(len(events)) + (number + 0.5) * width - _GROUP_WIDTH / 2
        heights = np.maximum(each.event_db, _LOWEST_DB)
        axes.bar(places, heights, width, color=colour)
        lost = np.array(each.is_lost)
        axes.plot(places[lost], np.nan_to_num(heights[lost]), "x", color=style.BLACK)
    axes.set_xticks(range(len(events)), events)
    axes.set(
        ylabel="RMS attenuation (dB)", title="After each event. A cross marks one that is lost."
    )
    axes.grid(False, axis="x")
