"""Scenario values as xarray variables that netCDF can hold, and back."""

from __future__ import annotations

import json
import math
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
    """Store a flat list of values in a variable of that shape.

    Values that are all numbers, all text or all truth values stay so. Any others become JSON.
    """
    import xarray as xr

    attributes = {"units": unit} if unit else {}
    types = set(map(type, values))
    is_uniform = types in ({str}, {bool}) or types <= {int, float}
    array = np.array(values) if is_uniform else None
    # NumPy keeps an integer past 64 bits as an object, which netCDF cannot hold either.
    if array is None or array.dtype == object:
        attributes["format"] = "json"
        array = np.array([json.dumps(value, default=_class_name) for value in values])
    return xr.Variable(dims, array.reshape(shape), attributes)


def unit_of(scenario: Scenario, key: str, units: Units | None = None) -> str:
    """Give a key's unit, or no text if it has none.

    The size of a signal is in the plant's `units`, which need not be newtons and metres.
    """
    units = units or Units()
    measured = "1" if units.output == "1" else units.measurement(scenario["sensor.measures"])
    signal_units = {
        "actuator.limit": units.input,
        "actuator.resolution": units.input,
        "actuator.slew_rate": quotient(units.input, "s"),
        "disturbance.amplitude": units.disturbance,
        "disturbance.rms": units.disturbance,
        "reference.offset": units.output,
        "reference.amplitude": units.output,
        "sensor.noise": measured,
        "sensor.bias": measured,
        "sensor.resolution": measured,
        "sensor.drift": quotient(measured, "s"),
    }
    unit = signal_units.get(key) or scenario.unit(key)
    return "" if unit == "1" else unit


def coordinates(
    scenario: Scenario, grid: Grid, units: Units | None = None
) -> dict[str, xr.Variable]:
    """Make a coordinate of each axis of a grid."""
    return {
        key: to_variable((key,), values, unit_of(scenario, key, units))
        for key, values in grid.axes.items()
    }


def from_variable(variable: xr.DataArray | xr.Variable) -> list[Any]:
    """Undo `to_variable`. The values come in one flat list, with None for NaN."""
    values = variable.values.ravel().tolist()
    if variable.attrs.get("format") == "json":
        return [json.loads(value) for value in values]
    return [None if _is_nan(value) else value for value in values]


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _class_name(block: object) -> str:
    """JSON cannot hold a block written in Python, so its class's name stands for it."""
    return type(block).__name__
