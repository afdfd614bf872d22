"""Turns Python objects into a scenario's plain values and tables."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any

from jbeam.errors import InputError


def plain(value: Any) -> Any:
    """Arrays, data frames, tuples, ranges and paths as the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    for dense in ("toarray", "to_numpy"):
        value = getattr(value, dense)() if hasattr(value, dense) else value
    return value.tolist() if hasattr(value, "tolist") else value


def object_table(name: str, block: Any, sample_time: float | None, old: Any) -> dict[str, Any]:
    """The table for a block of the user's own, or for a python-control or SciPy system.

    If `old`, the table that it replaces, was saved for this class, its numbers are kept.
    """
    from jbeam.blocks.controllers.base import AbstractController
    from jbeam.blocks.filters import AbstractFilter
    from jbeam.blocks.plants.base import AbstractPlant
    from jbeam.blocks.stages.base import AbstractStage
    from jbeam.models import systems

    base: dict[str, type] = {
        "plant": AbstractPlant,
        "filter": AbstractFilter,
        "controller": AbstractController,
        "error_stage": AbstractStage,
        "command_stage": AbstractStage,
    }
    old = old if isinstance(old, dict) else {}
    if name in base and isinstance(block, base[name]):
        names = [field.name for field in dataclasses.fields(block)]  # type: ignore[arg-type]
        fields = {name: plain(getattr(block, name)) for name in names}
        numbers = {key: value for key, value in fields.items() if type(value) in (int, float)}
        label = {"kind": "python", "name": type(block).__name__}
        saved = "block" not in old and all(old.get(key) == text for key, text in label.items())
        return {**numbers, **(old if saved else label), "block": block}
    if name in ("plant", "controller") and systems.is_system(block):
        start = {"start": old["start"]} if "start" in old else {}
        return _system_table(name, block, sample_time) | start
    wanted = f" or an instance of a subclass of jbeam.{base[name].__name__}" if name in base else ""
    got = f"the class {block.__name__}" if isinstance(block, type) else f"a {type(block).__name__}"
    raise InputError(f"{name} must be a table{wanted}, but got {got}.")


def _system_table(name: str, system: Any, sample_time: float | None) -> dict[str, Any]:
    """The inline table of a "plant" or a "controller". Tustin's rule discretises a controller."""
    from jbeam.models.systems import bilinear, matrices

    try:
        parts: Any = matrices(system, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if name == "plant" and not parts.a.size:
        raise InputError("plant: the system is a plain gain. Give a model with its dynamics.")
    # `True` is a discrete system at any rate.
    needs_rate = system.dt is True or (name == "controller" and parts.a.size and not system.dt)
    if needs_rate and not (isinstance(sample_time, int | float) and sample_time > 0):
        raise InputError(f"{name}: this system needs a positive sample_time. Set that first.")
    if needs_rate and not system.dt:
        parts = bilinear(parts, sample_time)  # type: ignore[arg-type]
    table = {key: part.tolist() for key, part in zip("abcd", parts, strict=False) if part.size}
    if needs_rate or system.dt:
        table["sample_time"] = sample_time if needs_rate else float(system.dt)
    for side in ("input", "output") if name == "plant" else ():
        labels = getattr(system, f"{side}_labels", [])
        if not all(re.fullmatch(r"[uy]\[\d+\]", label) for label in labels):  # the default ones
            table[f"{side}_names"] = labels
    return {"kind": "state-space" if name == "plant" else "linear", **table}
