"""The arguments that several studies take, and their checks. Nothing here imports JAX."""

import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeGuard

from jbeam.errors import InputError

MAX_SEED = 2**32 - 1
# When a run attenuates by less than this, the commands say what to try.
WORTHWHILE_DB = 1.0

Progress = Callable[[int, int], None]
"""A study calls this with the work done and the work in all, possibly from another thread."""


def silent(done: int, total: int) -> None:
    """Report nothing. This is the default `Progress`."""


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Check that the argument `name` is a whole number from `low` to `high`."""
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(
            f"{name} must be a whole number from {low} to {high:,}, but got {value!r}."
        )
    return int(value)


def key_list(name: str, value: object) -> list[str]:
    """Check that the argument `name` lists scenario keys. A single key needs no list."""
    keys = [value] if isinstance(value, str) else value
    if isinstance(keys, Mapping) or not _holds_text(keys):
        raise InputError(f"{name} must be a list of scenario keys, but got {value!r}.")
    return list(keys)


def by_key(name: str, value: object) -> dict[str, Any]:
    """Check that the argument `name` has a value for each of some keys. None has no keys."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not _holds_text(value.keys()):
        raise InputError(f"{name} must be a dictionary with scenario keys, but got {value!r}.")
    return dict(value)


def _holds_text(value: object) -> TypeGuard[Collection[str]]:
    return isinstance(value, Collection) and all(isinstance(key, str) for key in value)
