"""What the analyses share: keeping their runs in a dataset."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jbeam.execution.grid import RunValues
from jbeam.loop.metrics import Summary
from jbeam.results.labelled import from_variable, to_variable, unit_of
from jbeam.results.result import summary_variables
from jbeam.scenario.objects import plain
from jbeam.scenario.scenario import Scenario
from jbeam.units import Units

Outcome = tuple[Scenario, xr.Dataset]
"""The scenario that an analysis's runs lay their values over, and its dataset."""


def measure_name(figure: str) -> str:
    return "RMS attenuation" if figure.startswith("rms") else "peak attenuation"


def count_lost(dataset: xr.Dataset) -> int:
    """How many runs amplify or overflow."""
    return int(dataset["status"].isin(["amplified", "failed"]).sum())


def setting_rows(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """One flat row a setting. Further labelled dimensions give columns such as margin.a.low."""
    columns = {"setting": dataset["setting"].values.tolist()}
    for name, variable in dataset.items():
        if variable.dims[:1] == ("setting",) and set(variable.dims) <= set(dataset.coords):
            for place in np.ndindex(variable.shape[1:]):
                part = variable[:, *place]
                labels = [str(part[dimension].item()) for dimension in variable.dims[1:]]
                columns[".".join([str(name), *labels])] = part.values.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def figures_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The dataset's variables that are named as in a `Summary`, as plain values."""
    names = [*Summary._fields, "reason"]
    return {name: dataset[name].values.tolist() for name in names if name in dataset}


def rows_of(dataset: xr.Dataset, dimension: str) -> list[xr.Dataset]:
    return [dataset.isel({dimension: row}) for row in range(dataset.sizes[dimension])]


def run_dataset(scenario: Scenario, table: RunValues, summary: Summary, units: Units) -> xr.Dataset:
    """The values and the figures of each run."""
    variables = summary_variables(summary, ("run",), units)
    for key, column in table.items():
        variables[key] = to_variable(("run",), plain(column), unit_of(scenario, key, units) or "1")
    return xr.Dataset(variables, attrs={"varied": json.dumps(list(table))})


def runs_of(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """The runs of a `run_dataset`."""
    figures = figures_of(dataset)
    columns = {key: from_variable(dataset[key]) for key in json.loads(dataset.attrs["varied"])}
    return [
        {"values": {key: column[row] for key, column in columns.items()}}
        | {name: column[row] for name, column in figures.items()}
        for row in range(dataset.sizes["run"])
    ]
