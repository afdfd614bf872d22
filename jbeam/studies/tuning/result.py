"""The result of a tuning: one dimension for each key that it varies."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from jbeam.errors import InputError
from jbeam.execution.grid import Grid
from jbeam.execution.uncertainty import USUAL_TOLERANCES, Uncertainty
from jbeam.results.labelled import coordinates, from_variable, to_variable, unit_of
from jbeam.results.result import Result, summary_variables
from jbeam.scenario import laws
from jbeam.scenario.scenario import Scenario
from jbeam.studies.tuning import comparison
from jbeam.studies.tuning.protocol import Sharing
from jbeam.studies.tuning.report import report
from jbeam.studies.tuning.search import Outcome
from jbeam.studies.tuning.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

SKIPPED = "skipped"

_REPLACED = "replaced"
"""Holds a cell's new values of varied keys, because no variable may be named like a dimension."""

_UNITS = {"rig_settling_time": "s", "needed_clock_mhz": "MHz"}


class Asked(NamedTuple):
    """What the user asked for, as far as the result records it.

    Attributes:
        scenario: That of the first cell, which gives the keys their units.
        grid: The cells.
        shared: How they share a setting, if they do.
        robust: Whether the tuning is robust.
        tolerances: The user's own.
        carried: The values that every cell has beside those of the grid.
    """

    scenario: Scenario
    grid: Grid
    shared: Sharing | None
    robust: bool
    tolerances: Uncertainty
    carried: Mapping[str, object]


def tuning_dataset(
    asked: Asked,
    tasks: list[Task],
    outcomes: dict[int, Outcome],
    refusals: Mapping[int, str],
    interrupted: bool,
) -> xr.Dataset:
    """Lay out the outcomes on the grid.

    Args:
        asked: The request.
        tasks: One for each search.
        outcomes: Under the numbers of their tasks. The cells of any other task are "skipped".
        refusals: Under the same numbers, why a task does not fit its processor.
        interrupted: Whether the user stopped the search.

    Returns:
        The dataset of a `TuningResult`.
    """
    rows = _rows(asked, tasks, outcomes, refusals)
    first = next(iter(outcomes.values()))
    summarised = summary_variables(first.summary, ("",), first.units)

    def unit(name: str) -> str:
        if name.endswith("_db"):
            return "dB"
        if "." in name:
            return unit_of(asked.scenario, name, first.units)
        return (
            summarised[name].attrs.get("units", "") if name in summarised else _UNITS.get(name, "")
        )

    grid = asked.grid
    names = dict.fromkeys(name for row in rows for name in row)
    variables = {
        name: to_variable(tuple(grid.axes), _column(rows, name), unit(name), grid.shape)
        for name in names
    }
    variables |= _history(len(tasks), outcomes)

    task = tasks[0]
    spent = (milestone.spent for outcome in outcomes.values() for milestone in outcome.history)
    own_tolerances = {error: float(width) for error, width in asked.tolerances.items()}
    attributes = {
        "seed": task.seed,
        "budget": task.budget or math.ceil(max(spent, default=0)),
        "shared": asked.shared or "",
        "interrupted": int(interrupted),
        "robust": int(asked.robust),
        "tolerances": json.dumps(USUAL_TOLERANCES | own_tolerances),
        "plain_loss": int(task.objective.is_attenuation),
        **first.about,
    }
    if task.clock is not None:
        attributes["clock"] = float(task.clock)
    return xr.Dataset(variables, coordinates(asked.scenario, grid, first.units), attributes)


def _rows(
    asked: Asked, tasks: list[Task], outcomes: dict[int, Outcome], refusals: Mapping[int, str]
) -> list[dict[str, Any]]:
    """The figures and the settings of each cell, by name."""
    rows: list[dict[str, Any]] = []
    for index, task in enumerate(tasks):
        for cell in range(len(task.cells)):
            row: dict[str, Any] = {"status": SKIPPED}
            if index in outcomes:
                row = _row(outcomes[index], cell)
            if index in refusals:
                row["too_slow"] = refusals[index]
            if replaced := {key: row.pop(key) for key in asked.grid.axes if key in row}:
                row[_REPLACED] = replaced
            rows.append({**asked.carried, **row})
    # With any other key varied too, the cells may be different rigs.
    if asked.robust and list(asked.grid.axes) == [laws.KIND]:
        best = comparison.preferred(rows)
        rows = [row | {"preferred": place == best} for place, row in enumerate(rows)]
    return rows


def _column(rows: list[dict[str, Any]], name: str) -> list[Any]:
    """A gap is NaN among floats, so that they stay numbers in the dataset, and otherwise None."""
    floats = all(type(row[name]) is float for row in rows if name in row)
    return [row.get(name, math.nan if floats else None) for row in rows]


def _row(outcome: Outcome, cell: int) -> dict[str, Any]:
    figures = {
        name: item.values for name, item in summary_variables(outcome.summary, ("",)).items()
    }
    limit = outcome.limits[cell]
    return (
        {name: column[cell].item() for name, column in (figures | outcome.figures).items()}
        | {"limit_db": np.nan if limit.db is None else limit.db, "limit_reason": limit.reason}
        | {"improved": bool(outcome.values), "gradient_share": _gradient_share(outcome)}
        | outcome.values
    )


def _gradient_share(outcome: Outcome) -> float:
    """Of the search's work."""
    work = np.diff([0, *(milestone.spent for milestone in outcome.history)])
    exact = [milestone.stage == "gradient" for milestone in outcome.history]
    return float(work[exact].sum() / work.sum()) if len(work) else 0.0


def _history(searches: int, outcomes: dict[int, Outcome]) -> dict[str, xr.Variable]:
    length = max(1, *(len(outcome.history) for outcome in outcomes.values()))
    spent, loss = np.full((2, searches, length), np.nan)
    stage = np.full((searches, length), "", "U8")
    for index, outcome in outcomes.items():
        for step, milestone in enumerate(outcome.history):
            spent[index, step], stage[index, step], loss[index, step] = milestone
    dims = ("search", "step")
    return {
        "history_runs": xr.Variable(dims, spent, {"long_name": "Work, in sustained runs"}),
        "history_loss": xr.Variable(dims, loss, {"long_name": "Least loss so far"}),
        "history_stage": xr.Variable(dims, stage),
    }


class TuningResult(Result):
    """The tuned settings of each cell, with its figures before and after."""

    study = "tune"
    cells: Sequence[Scenario] = ()
    """The scenario of each run before tuning. A stored result derives them from its values."""

    @property
    def runs(self) -> list[dict[str, Any]]:
        data = self._dataset
        dims, shape = data["status"].dims, data["status"].shape
        axes = [from_variable(data[key]) for key in dims]
        columns = {
            str(name): from_variable(item) for name, item in data.items() if item.dims == dims
        }
        runs = []
        for row, place in enumerate(np.ndindex(shape)):
            cell = {name: column[row] for name, column in columns.items()}
            varied = {key: axis[at] for key, axis, at in zip(dims, axes, place, strict=True)}
            tuned = {key: cell.pop(key) for key in columns if "." in key}
            present = {key: value for key, value in tuned.items() if value is not None}
            replaced = cell.pop(_REPLACED, None) or {}
            runs.append({"values": varied | present | replaced, **cell})
        return runs

    @property
    def tuned(self) -> Scenario:
        """The scenario with the tuned settings. For a grid, they must be shared."""
        runs = self.runs
        if len(runs) == 1:
            return self._cell(runs[0], 0)
        if not self._dataset.attrs["shared"]:
            raise InputError(
                "Each cell of this grid has its own settings. For one of them, use "
                'result.scenario.set(result.runs[i]["values"]).'
            )
        varied = self._dataset["status"].dims
        return self.scenario.set(
            {key: value for key, value in runs[0]["values"].items() if key not in varied}
        )

    @property
    def interrupted(self) -> bool:
        return bool(self._dataset.attrs["interrupted"])

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.tuning import tuning_figures

        if comparison.compares_laws(self._dataset):
            return {"comparison": comparison.figure(self._dataset, self.runs)}
        return tuning_figures(self._dataset, self.runs)

    def __rich__(self) -> "RenderableType":
        if comparison.compares_laws(self._dataset):
            return comparison.report(self._dataset, self.runs, self._file_names())
        return report(self._dataset, self.runs, self._scenario_data())

    def _cell(self, run: dict[str, Any], index: int) -> Scenario:
        if not self.cells:
            return self.scenario.set(run["values"])
        # The dataset holds only the name of a Python object that was varied.
        varied = set(self._dataset["status"].dims) - {laws.KIND}
        return self.cells[index].set({k: v for k, v in run["values"].items() if k not in varied})

    def _file_names(self) -> list[str]:
        """For each run, the file that holds its tuned scenario."""
        count = self._dataset["status"].size
        if count == 1 or self._dataset.attrs["shared"]:
            return ["tuned.toml"] * count
        digits = math.ceil(math.log10(count + 1))
        return [f"tuned-{number:0{digits}}.toml" for number in range(1, count + 1)]

    def _json_fields(self) -> dict[str, Any]:
        attributes = self._dataset.attrs
        own = {name: attributes[name] for name in ("seed", "budget")}
        own["robust"] = bool(attributes.get("robust"))
        own["clock"] = attributes.get("clock")
        return own | {"shared": attributes["shared"] or None, "interrupted": self.interrupted}

    def _text_files(self, folder: Path) -> dict[str, str]:
        runs = self.runs
        if len(runs) == 1 or self._dataset.attrs["shared"]:
            return {"tuned.toml": self.tuned.to_toml(folder)}
        return {
            name: self._cell(run, index).to_toml(folder)
            for index, (name, run) in enumerate(zip(self._file_names(), runs, strict=True))
            if run["status"] != SKIPPED
        }
