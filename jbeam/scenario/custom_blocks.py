"""The blocks that a user wrote in Python, made ready for the loop."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jbeam.errors import InputError, suggestion
from jbeam.scenario.custom import Custom
from jbeam.settings import declared_settings


def custom_block(table: Custom, name: str) -> Any:
    """The user's object with the table's numbers. Its floats and settings become arrays."""
    block = jax.tree.map(lambda leaf: leaf, table.block)
    fields = {field.name: field for field in dataclasses.fields(block)}
    settings = declared_settings(block)
    for key, value in table.numbers.items():
        if key not in fields:
            raise InputError(f"{name}.{key} is not a key. {suggestion(key, fields)}")
        if type(value) not in (int, float) or not math.isfinite(value):
            raise InputError(f"{name}.{key} must be a finite number, but got {value!r}.")
        is_float = np.issubdtype(np.asarray(getattr(block, key)).dtype, np.floating)
        discrete = settings[key].discrete if key in settings else not is_float and key != "start"
        if discrete and value != int(value):
            raise InputError(f"{name}.{key} must be a whole number, but got {value!r}.")
        value = int(value) if discrete else float(value)
        is_size = fields[key].metadata.get("static") or (discrete and key not in settings)
        # The copy is private, and its class may have an `__init__` that takes other arguments.
        object.__setattr__(block, key, value if is_size else np.asarray(value))
    return block
