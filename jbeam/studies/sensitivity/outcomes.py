"""What the analyses share: keeping their runs in a dataset."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jbeam.execution.grid import RunValues
from jbeam.loop.metrics import Summary
from jbeam.results.labelled import from_variable, to_variable, unit_of
from jbeam.results.result import summary_variables
from jbeam.results.runs import Run, rows_from_columns, runs_from_columns
from jbeam.scenario.objects import plain
from jbeam.scenario.scenario import Scenario
from jbeam.units import Units

Outcome = tuple[Scenario, xr.Dataset]
"""An analysis returns the scenario that its runs lay their values over, and its dataset."""


def count_lost(dataset: xr.Dataset) -> int:
    """Count the runs that amplify or fail."""
    return int(dataset["status"].isin(["amplified", "failed"]).sum())


def count_failed(dataset: xr.Dataset) -> int:
    """Count the runs that fail, and so have no figures."""
    return int((dataset["status"] == "failed").sum())


def tolerance_text(share: float) -> str:
    """Write a half-width such as 0.05 as "±5%"."""
    return f"±{100 * share:g}%"


def setting_rows(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """Make a flat row for each setting.

    A variable with further dimensions gives a column for each of their labels, such as
    margin.attenuates.low. One with a dimension that has no labels is left out.
    """
    columns = {"setting": dataset["setting"].values.tolist()}
    for name, variable in dataset.items():
        is_labelled = set(variable.dims) <= set(dataset.coords)
        if variable.dims[:1] != ("setting",) or not is_labelled:
            continue
        for place in np.ndindex(variable.shape[1:]):
            column = variable[:, *place]
            labels = [str(column[dimension].item()) for dimension in variable.dims[1:]]
            columns[".".join([str(name), *labels])] = column.values.tolist()
    return rows_from_columns(columns)


def figures_of(dataset: xr.Dataset) -> dict[str, Any]:
    """Read the variables that came from a `Summary`, as plain values."""
    names = [*Summary._fields, "reason"]
    return {name: dataset[name].values.tolist() for name in names if name in dataset}


def rows_of(dataset: xr.Dataset, dimension: str) -> list[xr.Dataset]:
    """Cut a dataset into one for each place along a dimension."""
    return [dataset.isel({dimension: row}) for row in range(dataset.sizes[dimension])]


def run_dataset(scenario: Scenario, table: RunValues, summary: Summary, units: Units) -> xr.Dataset:
    """Store the values and the figures of runs that form no grid."""
    variables = summary_variables(summary, ("run",), units)
    for key, column in table.items():
        unit = unit_of(scenario, key, units) or "1"
        variables[key] = to_variable(("run",), plain(column), unit)
    return xr.Dataset(variables, attrs={"varied": json.dumps(list(table))})


def runs_of(dataset: xr.Dataset) -> list[Run]:
    """Read the runs of a `run_dataset` back."""
    values = {key: from_variable(dataset[key]) for key in json.loads(dataset.attrs["varied"])}
    return runs_from_columns(values, figures_of(dataset))
