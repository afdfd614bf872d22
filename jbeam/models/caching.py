"""Remembers what was read and decomposed, because a study builds its loop many times."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Each function keeps this many results, and forgets the one that was used longest ago.
_KEPT = 8


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """Cache by content: an array's values, a table's keys, and each file's size and time.

    Callers share the result, so they must not change it.
    """
    results: OrderedDict[Hashable, T] = OrderedDict()
    lock = threading.Lock()

    @functools.wraps(function)
    def remembering(*arguments: object) -> T:
        key = tuple(_fingerprint(argument) for argument in arguments)
        with lock:
            if key not in results:
                results[key] = function(*arguments)
            results.move_to_end(key)
            if len(results) > _KEPT:
                results.popitem(last=False)
            return results[key]

    return remembering


def _fingerprint(value: object) -> Hashable:
    """A key that changes whenever the content of an argument does."""
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    # A scenario's table is known by its methods, since this layer cannot import its class.
    if hasattr(value, "files") and hasattr(value, "model_dump_json"):
        return value.model_dump_json(), *map(_fingerprint, value.files())
    if isinstance(value, Path):
        try:
            status = value.stat()
        except (OSError, ValueError):
            return value  # The reader says what is wrong with it.
        return value, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return value
