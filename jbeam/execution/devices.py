"""Spreads a function of one run over the CPU's cores, or for a large batch over the GPUs."""

import contextlib
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jbeam.compiler import xla
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, is_out_of_memory, suggestion

DEVICES = ("auto", "cpu", "gpu")
WIDEST = 2**14  # runs under one `vmap`

_BREAK_EVEN = 512  # runs for each core; docs/gpus-and-clusters.md has the estimate
_MOST_IN_TURN = 64  # runs a call: enough to hide Python's share, and over within a moment
_IN_TURN_BYTES = 1e6  # of the rows of one such call
_MEMORY_SHARE = 0.5  # of what is free on a GPU
_DEFAULT_MEMORY = 4e9  # bytes, for a device that does not report its own

_chosen = contextvars.ContextVar("device", default="auto")
_narrowed: dict[Any, int] = {}
"""For each function and size of a run that has run out of memory, the width to keep to."""


@contextlib.contextmanager
def use_device(device: str | None = None) -> Iterator[None]:
    """Within the block, batches go to `device`, and all single runs to the CPU.

    "auto" goes by each batch's size, and None keeps the choice of an enclosing block. The choice
    holds in this thread and in the tasks of `map_tasks`. This also decorates functions.
    """
    device = chosen_device() if device is None else device
    if not isinstance(device, str) or device not in DEVICES:
        raise InputError(f"There is no device {device!r}. {suggestion(str(device), DEVICES)}")
    token = _chosen.set(device)
    try:
        with jax.default_device(_cpus()[0]) if gpus() and _cpus() else contextlib.nullcontext():
            yield
    finally:
        _chosen.reset(token)


def chosen_device() -> str:
    return _chosen.get()


def gpus() -> list[Any]:
    """This process's accelerators."""
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _cpus() -> list[Any]:
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return []


def workers() -> int:
    """How many calls are worth having under way at once on the CPU."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(_cpus()))


def break_even() -> int:
    """The smallest batch that "auto" gives to a GPU."""
    return _BREAK_EVEN * workers()


def runs_wide(runs: int) -> bool:
    """Whether `map_rows` would give so many rows to the GPUs, as one wide `vmap` on each."""
    device = chosen_device()
    if device == "gpu" and not gpus():
        raise InputError(
            'JAX finds no GPU here. Install its CUDA build with pip install "jax[cuda12]", check '
            "JAX_PLATFORMS and CUDA_VISIBLE_DEVICES, or leave out --device gpu."
        )
    if device == "cpu" and not _cpus():
        raise InputError("JAX_PLATFORMS leaves the CPU out. Unset it, or leave out --device cpu.")
    if device != "auto":
        return device == "gpu"
    return bool(gpus()) and (runs >= break_even() or not _cpus())


def map_rows(
    function: Callable[[Any, Any], Any], shared: Any, rows: Any, run_bytes: int = 0
) -> Any:
    """`function(shared, row)` for each row of a pytree of arrays, stacked as NumPy arrays.

    A CPU core takes its rows in turn, each as one kernel. A GPU takes them under `vmap`, as many
    as fit if each needs `run_bytes` beside its row, and half as many if they do not. Pass the
    same function object every time, because programs are cached by it.
    """
    rows = jax.tree.map(np.asarray, rows)
    total = len(jax.tree.leaves(rows)[0])
    row_bytes = max(sum(leaf[:1].nbytes for leaf in jax.tree.leaves(rows)), 1)
    if len(_cpus()) + len(gpus()) > 1:
        shared = jax.device_get(shared)  # Only host arrays follow the default device.
    if runs_wide(total):
        devices, count = gpus(), math.ceil(total / len(gpus()))
        run = functools.partial(_on_gpu, function, shared, run_bytes + row_bytes)
    else:
        devices, share = _cpus(), math.ceil(total / workers())
        width = min(_MOST_IN_TURN, _power_of_two(_IN_TURN_BYTES / row_bytes))
        count = math.ceil(share / math.ceil(share / width))
        run = functools.partial(_on_core, function, shared, width)

    def run_part(first: int) -> Any:
        device = devices[first // count % len(devices)]
        with float64(), jax.default_device(device):
            return run(device, jax.tree.map(lambda leaf: leaf[first : first + count], rows))

    if total <= count and threading.current_thread() is not threading.main_thread():
        return run_part(0)  # The pool's threads may all be waiting for another program to compile.
    return concatenated(list(_pool().map(run_part, range(0, total, count))))


def concatenated(parts: list[Any]) -> Any:
    """Pytrees of rows, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # JAX releases the interpreter's lock while a program runs, so threads fill the cores.
    return ThreadPoolExecutor(max(workers(), len(gpus())), thread_name_prefix="jbeam")


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def _padded(program: Callable[[Any, Any], Any], rows: Any, width: int) -> Any:
    """Run the rows in a program of `width`, filled up with the last one."""
    used = len(jax.tree.leaves(rows)[0])
    chosen = np.minimum(np.arange(width), used - 1)
    results = program(jax.tree.map(lambda leaf: leaf[chosen], rows), np.asarray(used))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:used], results)


def _on_core(function: Any, shared: Any, width: int, device: Any, rows: Any) -> Any:
    return _padded(functools.partial(_in_turn, function, shared), rows, width)


@xla.jit
def _in_turn(function: Callable[..., Any], shared: Any, rows: Any, used: Any) -> Any:
    """The results of the first `used` rows. The others stay zero."""

    def run(index: Any) -> Any:
        return function(shared, jax.tree.map(lambda leaf: leaf[index], rows))

    def store(index: Any, results: Any) -> Any:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, results, run(index))

    run, width = jax.jit(run), len(jax.tree.leaves(rows)[0])  # So that it is traced once.
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((width, *leaf.shape), leaf.dtype), run.eval_shape(used)
    )
    return lax.fori_loop(0, used, store, blank)


def _on_gpu(function: Any, shared: Any, run_bytes: int, device: Any, rows: Any) -> Any:
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", _DEFAULT_MEMORY) - memory.get("bytes_in_use", 0)
    fits = _power_of_two(min(WIDEST, free * _MEMORY_SHARE / run_bytes))
    total = len(jax.tree.leaves(rows)[0])
    # Four widths to an octave keep both the padding and the number of programs small.
    grain = _power_of_two(total / 4)
    width = min(grain * math.ceil(total / grain), fits, _narrowed.get((function, run_bytes), fits))
    parts, first = [], 0
    while first < total:
        part = jax.tree.map(lambda leaf, span=slice(first, first + width): leaf[span], rows)
        try:
            parts.append(_padded(lambda rows, _: at_once(function, shared, rows), part, width))
            first += width
        except (RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            if width == 1:
                raise InputError(
                    "Not even one run fits in the GPU's free memory. Use --device cpu."
                ) from error
            width = _narrowed[function, run_bytes] = width // 2
    return concatenated(parts)


@eqx.filter_jit
def at_once(function: Callable[..., Any], shared: Any, rows: Any) -> Any:
    """The program that a GPU runs."""
    return jax.vmap(lambda row: function(shared, row))(rows)
