"""Scenario values as xarray variables that netCDF can hold, and back."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jbeam.execution.grid import Grid
from jbeam.scenario.scenario import Scenario
from jbeam.units import Units, quotient

if TYPE_CHECKING:
    import xarray as xr


def to_variable(
    dims: tuple[str, ...], values: list[Any], unit: str = "", shape: tuple[int, ...] = (-1,)
) -> xr.Variable:
    """Values that are all numbers, all text or all truth values stay so. Others become JSON."""
    import xarray as xr

    attributes = {"units": unit} if unit else {}
    kinds = set(map(type, values))
    array = np.array(values) if kinds in ({str}, {bool}) or kinds <= {int, float} else None
    if array is None or array.dtype == object:  # The latter for integers past 64 bits.
        attributes["format"] = "json"
        array = np.array([json.dumps(value, default=_class_name) for value in values])
    return xr.Variable(dims, array.reshape(shape), attributes)


def unit_of(scenario: Scenario, key: str, units: Units | None = None) -> str:
    """A key's unit. That of a signal's size is the plant's, which need not be newtons or metres."""
    units = units or Units()
    measured = "1" if units.output == "1" else units.measurement(scenario["sensor.measures"])
    sizes = {
        **dict.fromkeys(("actuator.limit", "actuator.resolution"), units.input),
        "actuator.slew_rate": quotient(units.input, "s"),
        **dict.fromkeys(("disturbance.amplitude", "disturbance.rms"), units.disturbance),
        **dict.fromkeys(("reference.offset", "reference.amplitude"), units.output),
        **dict.fromkeys(("sensor.noise", "sensor.bias", "sensor.resolution"), measured),
        "sensor.drift": quotient(measured, "s"),
    }
    unit = sizes.get(key) or scenario.unit(key)
    return "" if unit == "1" else unit


def coordinates(
    scenario: Scenario, grid: Grid, units: Units | None = None
) -> dict[str, xr.Variable]:
    return {
        key: to_variable((key,), values, unit_of(scenario, key, units))
        for key, values in grid.axes.items()
    }


def from_variable(variable: xr.DataArray | xr.Variable) -> list[Any]:
    """The values in one flat list, with None for NaN."""
    values = variable.values.ravel().tolist()
    if variable.attrs.get("format") == "json":
        return [json.loads(value) for value in values]
    return [None if value != value else value for value in values]


def _class_name(block: Any) -> str:
    return type(block).__name__
