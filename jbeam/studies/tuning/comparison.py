"""A robust tuning of several kinds of controller, side by side in one table and one figure."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.execution import field, survival
from jbeam.execution.grid import Grid
from jbeam.results.labelled import from_variable
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario import laws
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.figures import event_figures, lost_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Run = Mapping[str, Any]

# Each row's figure, with its heading and its format.
_STEADY = {
    "rig_mean_db": ("steady, mean (dB)", "z.1f"),
    "rig_worst_db": ("steady, worst (dB)", "z.1f"),
    "rig_overshoot": ("overshoot (×)", ".2f"),
    "rig_settling_time": ("settling (s)", ".2f"),
}
_WORK = {
    "multiply_adds": ("multiply-adds a step", ",.0f"),
    "needed_clock_mhz": ("least clock (MHz)", ",.1f"),
}


def compares_laws(dataset: xr.Dataset) -> bool:
    """Whether a tuning is such a comparison. One of an earlier release lacks the figures."""
    varies_kind = laws.KIND in dataset["status"].dims
    return varies_kind and "must_be_told" in dataset and bool(dataset.attrs["robust"])


def _names(dataset: xr.Dataset) -> list[str]:
    """For each run, the values that it was asked to have."""
    grid = Grid({str(key): from_variable(dataset[key]) for key in dataset["status"].dims})
    return [", ".join(map(format_value, cell.values())) for cell in grid.cells()]


def _events(dataset: xr.Dataset) -> list[str]:
    """The names of those that a tuning has figures for."""
    return [event for event in field.chosen_sizes({}) if event_figures(event)[0] in dataset]


def preferred(runs: Sequence[Run]) -> int | None:
    """Choose the controller that suits the rig.

    Args:
        runs: The figures of each.

    Returns:
        The place of the cheapest one that is about as good on its worst rig as any, among those
        that lose the fewest events. It is None if none of them helps.
    """
    helping = [place for place, run in enumerate(runs) if run.get("does_nothing") is False]
    if not helping:
        return None
    fewest = min(len(lost_events(runs[place])) for place in helping)
    sturdy = [place for place in helping if len(lost_events(runs[place])) == fewest]
    enough = max(runs[place]["rig_worst_db"] for place in sturdy) - constants.WORTH_A_TEST_DB
    good = [place for place in sturdy if not runs[place]["rig_worst_db"] < enough]
    return min(good, key=lambda place: runs[place].get("needed_clock_mhz", float("inf")))


def report(dataset: xr.Dataset, runs: Sequence[Run], files: Sequence[str]) -> RenderableType:
    """Lay out a comparison.

    Args:
        dataset: Of a `TuningResult` that `compares_laws`.
        runs: Its runs.
        files: The name of each run's tuned scenario.

    Returns:
        The table with a column for each run, what its figures mean, and what follows from them.
    """
    headings = _names(dataset)
    was_tuned = [run["improved"] is not None for run in runs]
    rows: list[Sequence[str | None]] = [
        *_figure_rows(runs, _STEADY),
        *(
            [f"{event}: dB (burst)", *(_fate(run, event) for run in runs)]
            for event in _events(dataset)
        ),
        *_figure_rows(runs, _WORK),
        *_told_rows(runs),
        [
            "scenario",
            *(file if tuned else None for file, tuned in zip(files, was_tuned, strict=True)),
        ],
    ]
    corner = ", ".join(map(str, dataset["status"].dims))
    return stack(
        TextTable([corner, *headings], rows, "The tuned controllers"),
        "The first four rows come from ten imperfect rigs that no search saw, and settling is "
        "their median. An event's row has its RMS attenuation on the exact model, where 0 dB means "
        f"that the controller is off. An event is lost if its run {survival.FAILURE}. The work is "
        "that of the longest step, on a Cortex-M4F in float32.",
        "\n".join(_conclusions(headings, runs)),
    )


def figure(dataset: xr.Dataset, runs: Sequence[Run]) -> "Figure":
    """Draw a comparison.

    Args:
        dataset: Of a `TuningResult` that `compares_laws`.
        runs: Its runs.

    Returns:
        The figure of those that were tuned.
    """
    from jbeam.plots.comparison import Contender, comparison_figure

    def number(run: Run, name: str) -> float:
        return np.nan if run.get(name) is None else run[name]

    events = _events(dataset)
    contenders = [
        Contender(
            name=f"{name}, does nothing" if run["does_nothing"] else name,
            told=run["must_be_told"],
            mean_db=number(run, "rig_mean_db"),
            worst_db=number(run, "rig_worst_db"),
            settling_time=number(run, "rig_settling_time"),
            clock=number(run, "needed_clock_mhz"),
            event_db=[number(run, event_figures(event)[0]) for event in events],
            is_lost=[event in lost_events(run) for event in events],
        )
        for name, run in zip(_names(dataset), runs, strict=True)
        if run["improved"] is not None
    ]
    return comparison_figure(contenders, events, dataset.attrs.get("clock"))


def _figure_rows(
    runs: Sequence[Run], figures: Mapping[str, tuple[str, str]]
) -> Iterator[list[str]]:
    for name, (heading, spec) in figures.items():
        values = (None if run.get(name) is None else float(run[name]) for run in runs)
        yield [heading, *(format_value(value, spec) for value in values)]


def _fate(run: Run, event: str) -> str:
    attenuation, burst = (run[name] for name in event_figures(event))
    verdict = "lost " if event in lost_events(run) else ""
    if attenuation is None and not verdict:
        return format_value(None)
    return f"{verdict}{format_value(attenuation, 'z.1f')} ({format_value(burst, '.1f')})"


def _told_rows(runs: Sequence[Run]) -> Iterator[list[str | None]]:
    """A row for each thing that any of the controllers must be told."""

    def answer(needs: Collection[str] | None, need: str) -> str | None:
        return None if needs is None else "yes" if need in needs else "no"

    told = [run["must_be_told"] and run["must_be_told"].split(", ") for run in runs]
    for need in dict.fromkeys(need for needs in told for need in needs or ()):
        yield [f"needs {need}", *(answer(needs, need) for needs in told)]


def _conclusions(headings: Sequence[str], runs: Sequence[Run]) -> Iterator[str]:
    for heading, run in zip(headings, runs, strict=True):
        if run["improved"] is None:
            yield f"{heading} is skipped. {run.get('too_slow') or ''}".strip()
        elif run["does_nothing"]:
            yield (
                f"No setting of {heading} that was tried both helps and is safe on every rig, so "
                "its column is that of a controller that does nothing."
            )
        elif run.get("preferred"):
            yield (
                f"{heading} suits this rig, if you can give it what it needs. Among those that "
                "lose the fewest events, it is the cheapest within "
                f"{constants.WORTH_A_TEST_DB:g} dB of the best on its worst rig."
            )
