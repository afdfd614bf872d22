"""Turns Python objects into a scenario's plain values and tables."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any

from jbeam.errors import InputError

# python-control gives such labels to signals that the user has not named.
_DEFAULT_LABEL = re.compile(r"[uy]\[\d+\]")


def plain(value: Any) -> Any:
    """Arrays, data frames, tuples, ranges and paths as the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    for dense in ("toarray", "to_numpy"):
        if hasattr(value, dense):
            value = getattr(value, dense)()
    return value.tolist() if hasattr(value, "tolist") else value


def object_table(name: str, block: object, sample_time: object, old: object) -> dict[str, object]:
    """Make the table for a block of the user's own, or for a python-control or SciPy system.

    Args:
        name: The table's name, such as "plant".
        block: What the user gave in the table's place.
        sample_time: The scenario's, which is not validated yet.
        old: The table that it replaces, if there is one.

    Returns:
        The table's values.
    """
    from jbeam.blocks.controllers.base import AbstractController
    from jbeam.blocks.filters import AbstractFilter
    from jbeam.blocks.plants.base import AbstractPlant
    from jbeam.blocks.stages.base import AbstractStage
    from jbeam.models import systems

    bases: dict[str, type] = {
        "plant": AbstractPlant,
        "filter": AbstractFilter,
        "controller": AbstractController,
        "error_stage": AbstractStage,
        "command_stage": AbstractStage,
    }
    old = old if isinstance(old, dict) else {}
    base = bases.get(name)
    if base and isinstance(block, base):
        return _block_table(block, old)
    if name in ("plant", "controller") and systems.is_system(block):
        start = {"start": old["start"]} if "start" in old else {}
        return _system_table(name, block, sample_time) | start
    wanted = f" or an instance of a subclass of jbeam.{base.__name__}" if base else ""
    got = f"the class {block.__name__}" if isinstance(block, type) else f"a {type(block).__name__}"
    raise InputError(f"{name} must be a table{wanted}, but got {got}.")


def _block_table(block: Any, old: dict[str, object]) -> dict[str, object]:
    """The block with its numeric fields. A table that was saved for its class overrides them."""
    fields = {field.name: plain(getattr(block, field.name)) for field in dataclasses.fields(block)}
    numbers = {key: value for key, value in fields.items() if type(value) in (int, float)}
    label = {"kind": "python", "name": type(block).__name__}
    was_saved = "block" not in old and all(old.get(key) == text for key, text in label.items())
    return {**numbers, **(old if was_saved else label), "block": block}


def _system_table(name: str, system: Any, sample_time: object) -> dict[str, object]:
    """The inline table of a "plant" or a "controller". Tustin's rule discretises a controller."""
    from jbeam.models.systems import bilinear, matrices

    try:
        parts = matrices(system, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if name == "plant" and not parts.a.size:
        raise InputError("plant: the system is a plain gain. Give a model with its dynamics.")
    has_any_rate = system.dt is True
    needs_sampling = name == "controller" and parts.a.size and not system.dt
    own_sample_time = float(system.dt) if system.dt else None
    if has_any_rate or needs_sampling:
        if not (isinstance(sample_time, int | float) and sample_time > 0):
            raise InputError(f"{name}: this system needs a positive sample_time. Set that first.")
        own_sample_time = sample_time
        if needs_sampling:
            parts = bilinear(parts, sample_time)
    table = {key: part.tolist() for key, part in parts._asdict().items() if part.size}
    if own_sample_time is not None:
        table["sample_time"] = own_sample_time
    if name == "controller":
        return {"kind": "linear", **table}
    for side in ("input", "output"):
        labels = getattr(system, f"{side}_labels", [])
        if not all(_DEFAULT_LABEL.fullmatch(label) for label in labels):
            table[f"{side}_names"] = labels
    return {"kind": "state-space", **table}
