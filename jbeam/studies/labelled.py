"""Scenario values as xarray variables that netCDF can hold, and back."""

import json
from typing import Any

import numpy as np
import xarray as xr


def to_variable(
    dims: tuple[str, ...], values: list[Any], unit: str = "", shape: tuple[int, ...] = (-1,)
) -> xr.Variable:
    """Numbers and text stay as they are, and a gap in floats is NaN. All else is JSON."""
    attributes = {"units": unit} if unit else {}
    kinds = set(map(type, values))
    if kinds <= {float, type(None)}:
        array = np.array(values, float)
    elif kinds in ({str}, {bool}) or kinds <= {int, float}:
        array = np.array(values)
    else:
        attributes["format"] = "json"
        array = np.array([json.dumps(value, default=_class_name) for value in values])
    return xr.Variable(dims, array.reshape(shape), attributes)


def from_variable(variable: xr.DataArray) -> list[Any]:
    """The values in one flat list, with None for a gap."""
    values = variable.values.ravel().tolist()
    if variable.attrs.get("format") == "json":
        return [json.loads(value) for value in values]
    return [None if value != value else value for value in values]


def _class_name(block: Any) -> str:
    return type(block).__name__
