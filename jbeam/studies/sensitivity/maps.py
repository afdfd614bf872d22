"""Attenuation over one or two keys, around the scenario's own values."""

import json
from collections.abc import Sequence
from typing import Any

import xarray as xr
from rich.console import RenderableType

from jbeam.errors import InputError
from jbeam.execution.runs import evaluate_table
from jbeam.results.result import summary_variables
from jbeam.results.runs import Run
from jbeam.results.tables import TextTable, format_value, key_heading, runs_table, stack
from jbeam.scenario.scenario import Scenario
from jbeam.studies.options import Progress
from jbeam.studies.reporting import design_note, failures, measure_name
from jbeam.studies.sensitivity.handles import Handle, spelt_out, tuned_handles
from jbeam.studies.sensitivity.outcomes import Outcome, count_lost, figures_of
from jbeam.studies.sensitivity.ranges import OpenAxes, open_axes, spread, with_defaults
from jbeam.studies.sweep_result import SweepResult
from jbeam.studies.sweeping import sweep

# A default range has this many values, for a map over one key and for a map over two.
_POINTS = {1: 41, 2: 21}
# The printed table has at most this many values of the first key.
_MOST_ROWS = 41
# It has at most this many values of the second key.
_MOST_COLUMNS = 9


def analyse(
    scenario: Scenario,
    progress: Progress,
    *,
    keys: Sequence[str] | None = None,
    vary: OpenAxes | None = None,
) -> Outcome:
    """Sweep one or two keys, and run the scenario's own values for comparison."""
    wanted = open_axes(keys, vary) or dict.fromkeys(_usual_keys(scenario))
    if len(wanted) not in _POINTS:
        raise InputError(
            f"A map takes one or two keys, but got {len(wanted)}. Name each with --vary KEY or "
            "--vary KEY=VALUES. For more keys, use `jbeam sweep` or the sobol analysis."
        )
    axes = with_defaults(scenario, wanted, _POINTS[len(wanted)])
    swept = sweep(scenario, axes, progress=progress)
    scenario = swept.scenario
    dataset = swept.to_xarray()
    # A result keeps the attributes that its dataset has, and this one must not open as a sweep.
    del dataset.attrs["study"]
    return scenario, dataset.assign_attrs(given=json.dumps(_given_run(scenario, list(wanted))))


def _usual_keys(scenario: Scenario) -> list[str]:
    """Choose two tuned settings.

    A whole number such as the delay comes first, then the input's weight, and a filter's keys last.
    """

    def rank(handle: Handle) -> tuple[bool, bool, bool]:
        is_weight = handle.setting.natural == "control_weight"
        return not handle.setting.discrete, not is_weight, handle.key.startswith("filter.")

    return [handle.key for handle in sorted(tuned_handles(scenario), key=rank)[:2]]


def _given_run(scenario: Scenario, keys: list[str]) -> Run:
    """Run the scenario at its own values of the map's keys."""
    values = _given_values(scenario, keys)
    summary = evaluate_table(scenario, {key: [value] for key, value in values.items()})
    run = xr.Dataset(summary_variables(summary, ("run",))).isel(run=0)
    return {"values": values, **figures_of(run)}


def _given_values(scenario: Scenario, keys: list[str]) -> dict[str, object]:
    """Find the scenario's own value of each key that has one, even if it is implicit."""
    data = spelt_out(scenario).to_dict()
    values: dict[str, object] = {}
    for key in keys:
        table, _, name = key.rpartition(".")
        owner = data.get(table, {}) if table else data
        value = owner.get(name)
        if isinstance(value, int | float | str | list):
            values[key] = value
    return values


def runs(dataset: xr.Dataset) -> list[Run]:
    return SweepResult(dataset).runs


def fields(dataset: xr.Dataset) -> dict[str, Any]:
    return {
        "given": json.loads(dataset.attrs["given"]),
        "best": SweepResult(dataset).best()[0],
        "amplified_runs": count_lost(dataset),
    }


def report(dataset: xr.Dataset) -> RenderableType:
    found = fields(dataset)
    data = dataset[dataset.attrs["measure"]]
    room = zip(data.dims, (_MOST_ROWS, _MOST_COLUMNS), strict=False)
    shown = dataset.isel({key: spread(data.sizes[key], most) for key, most in room})
    note = f"{found['amplified_runs']:,} of {data.size:,} runs amplify or fail."
    if shown["status"].size < data.size:
        note += " The table leaves some values out. The figure and the data hold them all."
    if data.ndim == 1:
        table = runs_table(runs(shown), title="Attenuation")
    else:
        table = _grid(shown)
        # Unlike a table of runs, the grid does not say why runs failed.
        note = "\n".join([note, *failures(dataset)])
    return stack(
        table,
        runs_table([found["given"]], title="The given setting"),
        runs_table([found["best"]], title="The best on the map"),
        note,
        design_note(dataset),
    )


def _grid(dataset: xr.Dataset) -> TextTable:
    data = dataset[dataset.attrs["measure"]]
    down, across = map(str, data.dims)
    rows = [
        [format_value(value, ".4g"), *(format_value(db, "z.1f") for db in row)]
        for value, row in zip(data[down].values, data.values, strict=True)
    ]
    headings = [format_value(value, ".3g") for value in data[across].values]
    title = f"The {measure_name(str(data.name))} (dB), with {across} across"
    return TextTable([key_heading(down), *headings], rows, title)
