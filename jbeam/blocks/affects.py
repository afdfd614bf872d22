"""How far the values of a block reach, which decides the work that many runs can share.

A block says this once, with its class variable `affects`. A field that differs from the rest of its
block says so with `affecting`. A block that says nothing, such as a plant, affects everything.
"""

import dataclasses
import enum
from typing import Any, TypeVar

import equinox as eqx

Block = TypeVar("Block", bound=eqx.Module)


class Affects(enum.IntEnum):
    """What changes with a value. Each level includes those before it."""

    CONTROL = 0
    """Only the run with control."""
    SAMPLES = 1
    """The measurement of the run without control too, but not its motion."""
    MOTION = 2
    """The motion of the run without control too."""
    PLANT = 3
    """The sampled plant too."""


def affecting(level: Affects, **options: Any) -> Any:
    """Declare a field that reaches further, or less far, than the rest of its block.

    Args:
        level: What changes with the field.
        **options: Passed to `equinox.field`, as `default` and `static` are.

    Returns:
        The field, which type checkers must take for a value of any type.
    """
    return eqx.field(metadata={"affects": level}, **options)


def key_affects(loop: eqx.Module, key: str) -> Affects:
    """Find what changes with a scenario key.

    Args:
        loop: Holds a block for each table.
        key: Dotted, such as `sensor.noise`.

    Returns:
        The level of the key's field, or else of its block. A key of no block affects everything.
    """
    table, _, name = key.partition(".")
    block = getattr(loop, table, None)
    return _field_affects(block, name) if _own_levels(block) else _field_affects(loop, table)


def only_affecting(block: Block, least: Affects) -> Block:
    """A copy without the fields that reach less far than `least`.

    Args:
        block: A loop, or one of its blocks.
        least: The level that a field needs in order to stay.

    Returns:
        The copy. Each other field has its default, or is None, so all blocks that differ only in
        those give the same copy, and share what is computed or compiled for it.
    """
    changes = {}
    for field in dataclasses.fields(block):
        value = getattr(block, field.name)
        if _own_levels(value):
            changes[field.name] = only_affecting(value, least)
        elif _field_affects(block, field.name) < least:
            changes[field.name] = None if field.default is dataclasses.MISSING else field.default
    return dataclasses.replace(block, **changes)


def _field_affects(block: object, name: str) -> Affects:
    """A field's own level, or that of the block that it holds, or else that of its owner."""
    held = getattr(block, name, None)
    return _own_levels(block).get(name, _level(held, otherwise=_level(block)))


def _level(block: object, otherwise: Affects = Affects.PLANT) -> Affects:
    declared = getattr(block, "affects", None)
    return declared if isinstance(declared, Affects) else otherwise


def _own_levels(block: object) -> dict[str, Affects]:
    """The fields that were declared with `affecting`."""
    fields = dataclasses.fields(block) if dataclasses.is_dataclass(block) else ()
    return {
        field.name: field.metadata["affects"] for field in fields if "affects" in field.metadata
    }
