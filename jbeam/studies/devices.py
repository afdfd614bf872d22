"""Spreads a function of one run over every CPU core, or over every accelerator."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jbeam import xla

_CPU_CHUNK = 16  # runs a call: enough to hide Python's share, and over within a moment
_MAX_WIDTH = 8192
_MEMORY_SHARE = 0.25
_DEFAULT_MEMORY = 4e9  # bytes, for a device that does not report its own


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """JAX's 64-bit mode, for this thread and this block only. It also decorates functions."""
    with jax.enable_x64(True):
        yield


def workers() -> int:
    """How many calls are worth having under way at once."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # JAX releases the interpreter's lock while a program runs, so threads fill the cores.
    return ThreadPoolExecutor(workers(), thread_name_prefix="jbeam")


@xla.jit
def _one(function: Callable[..., Any], structure: Any, leaves: list[Any], index: Any) -> Any:
    shared, rows = jax.tree.unflatten(structure, leaves)
    return function(shared, jax.tree.map(lambda leaf: leaf[index], rows))


@eqx.filter_jit
def _all(function: Callable[..., Any], structure: Any, leaves: list[Any]) -> Any:
    shared, rows = jax.tree.unflatten(structure, leaves)
    return jax.vmap(lambda row: function(shared, row))(rows)


def map_rows(
    function: Callable[[Any, Any], Any],
    shared: Any,
    rows: Any,
    run_bytes: int = 0,
    vectorise: bool | None = None,
) -> Any:
    """`function(shared, row)` for each row of a pytree of arrays, stacked as NumPy arrays.

    A CPU core takes its rows in turn, one kernel each. An accelerator takes them under `vmap`,
    as many as fit if each needs `run_bytes`. Pass the same function object every time, because
    programs are cached by it. `vectorise` overrides the choice between the two ways.
    """
    total = len(jax.tree.leaves(rows)[0])
    devices = jax.local_devices()
    vectorise = devices[0].platform != "cpu" if vectorise is None else vectorise
    share = math.ceil(total / workers())
    if vectorise:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", _DEFAULT_MEMORY)
        fits = max(1, min(_MAX_WIDTH, int(memory * _MEMORY_SHARE / max(run_bytes, 1))))
        # Powers of two keep the number of compiled programs small.
        width = count = 2 ** min(math.ceil(math.log2(share)), int(math.log2(fits)))
    else:
        width, count = _CPU_CHUNK, math.ceil(share / math.ceil(share / _CPU_CHUNK))

    def run_chunk(first: int) -> Any:
        used = min(count, total - first)
        chosen = first + np.minimum(np.arange(width), used - 1)
        # Flat and on the device once, so that each call costs Python little.
        leaves, structure = jax.tree.flatten((shared, jax.tree.map(lambda x: x[chosen], rows)))
        device = devices[first // count % len(devices)]
        with float64():
            arrays, rest = eqx.partition(leaves, eqx.is_array)
            leaves = eqx.combine(jax.device_put(arrays, device), rest)
            if vectorise:
                results = _all(function, structure, leaves)
                return jax.tree.map(lambda leaf: np.asarray(leaf)[:used], results)
            runs = [_one(function, structure, leaves, np.asarray(index)) for index in range(used)]
        return jax.tree.map(lambda *parts: np.stack([np.asarray(part) for part in parts]), *runs)

    chunks = list(_pool().map(run_chunk, range(0, total, count)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
