"""Spreads a function of one run over the CPU's cores, or for a large batch over the GPUs.

A batch is a pytree of arrays whose first axis has a row for each run. A compiled program takes a
fixed number of rows, which is its width. Batches are padded to a few widths, so that batches of
different sizes can share a program.
"""

import contextlib
import contextvars
import functools
import math
import operator
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jbeam.compiler import xla
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, is_out_of_memory, suggestion

# These stand for pytrees. Many rows, or many results, have the same structure as a single one.
Shared = TypeVar("Shared")
Rows = TypeVar("Rows")
Results = TypeVar("Results")

DEVICES = ("auto", "cpu", "gpu")
"""These are the choices of device that `use_device` accepts."""

WIDEST = 2**14
"""One `vmap` on a GPU takes at most this many runs, however much memory is free."""

_BREAK_EVEN = 512
"""A GPU wins from this many runs for each CPU core. docs/benchmarks.md has the estimate."""

_MOST_IN_TURN = 64
"""One call on a core takes up to this many runs: enough to hide Python's share, yet soon over."""

_IN_TURN_BYTES = 1e6
"""One call on a core takes at most this many bytes of rows, so that padding copies little."""

_MEMORY_SHARE = 0.5
"""A batch plans for this share of a GPU's free memory, because a run's need is only estimated."""

_DEFAULT_MEMORY = 4e9
"""A device that does not report its memory is taken to have this many bytes."""

_WIDTHS_AN_OCTAVE = 4
"""So many widths to each doubling keep both a GPU's padding and its number of programs small."""


class Job(NamedTuple):
    """A request for `function(shared, row)` for each row. `map_rows` explains its fields."""

    function: Callable[[PyTree, PyTree], PyTree]
    shared: PyTree
    rows: PyTree
    run_bytes: int = 0


class _Workload(NamedTuple):
    """A function and the bytes that one of its runs needs, which decide how many fit on a GPU."""

    function: Hashable
    run_bytes: int


_narrowed: dict[_Workload, int] = {}
"""For each workload that has run out of memory, the width to keep to from then on."""

_chosen = contextvars.ContextVar("device", default="auto")
"""The choice of the innermost `use_device` block. Each thread has its own."""


@contextlib.contextmanager
def use_device(device: str | None = None) -> Iterator[None]:
    """Within the block, send batches to `device`, and all single runs to the CPU.

    The choice holds in this thread and in the tasks of `map_tasks`. This also decorates functions.

    Args:
        device: "cpu", "gpu", or "auto" to go by each batch's size. None keeps the choice of an
            enclosing block.

    Raises:
        InputError: If `device` is none of these. `runs_wide` checks that the machine has it.
    """
    if device is None:
        device = chosen_device()
    if not isinstance(device, str) or device not in DEVICES:
        raise InputError(f"There is no device {device!r}. {suggestion(str(device), DEVICES)}")
    token = _chosen.set(device)
    try:
        if gpus() and _cpus():
            # JAX would otherwise put single runs on a GPU, which pays off only for a batch.
            with jax.default_device(_cpus()[0]):
                yield
        else:
            yield
    finally:
        _chosen.reset(token)


def chosen_device() -> str:
    """Tell which choice of device holds in this thread.

    Returns:
        One of `DEVICES`. Outside any `use_device` block, it is "auto".
    """
    return _chosen.get()


def gpus() -> list[jax.Device]:
    """List this process's accelerators.

    Returns:
        Each of JAX's local devices that is no CPU.
    """
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _cpus() -> list[jax.Device]:
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        # JAX_PLATFORMS leaves the CPU out.
        return []


def workers() -> int:
    """Tell how many calls are worth having under way at once on the CPU.

    Returns:
        The number of cores that this process may use, or of JAX's CPU devices if that is larger.
    """
    cores = os.cpu_count()
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return max(cores or 1, len(_cpus()))


def break_even() -> int:
    """Tell from which size on "auto" gives a batch to a GPU.

    Returns:
        A number of runs, which grows with the CPU's cores.
    """
    return _BREAK_EVEN * workers()


def runs_wide(runs: int) -> bool:
    """Tell where `map_rows` would run a batch, under the present choice of device.

    Args:
        runs: The number of rows in the batch.

    Returns:
        True for the GPUs, with one wide `vmap` on each, and False for the CPU's cores.

    Raises:
        InputError: If JAX does not have the chosen device.
    """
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
    if not gpus():
        return False
    return runs >= break_even() or not _cpus()


def map_rows(
    function: Callable[[Shared, Rows], Results], shared: Shared, rows: Rows, run_bytes: int = 0
) -> Results:
    """Compute `function(shared, row)` for each row, in JAX's 64-bit mode.

    A CPU core takes its rows in turn, each as one kernel. A GPU takes them under `vmap`, as many
    as should fit in its memory, and half as many if they do not.

    Args:
        function: A pure function of one run. Pass the same function object every time, because
            programs are cached by it.
        shared: A pytree that is the same for all runs. Its arrays are traced, and any other leaf
            is static.
        rows: A pytree of arrays whose first axis has a row for each run. There is at least one.
        run_bytes: The memory that one run needs on a GPU, beside its row.

    Returns:
        The function's pytree, with NumPy arrays that have a new first axis for the runs.

    Example:
        >>> map_rows(jnp.add, np.array(10.0), np.arange(3.0))
        array([10., 11., 12.])
    """
    (results,) = map_jobs([Job(function, shared, rows, run_bytes)])
    return results


def map_jobs(jobs: Sequence[Job]) -> list[PyTree]:
    """Do `map_rows` for several jobs at once, so that even small ones fill all the cores.

    Args:
        jobs: They may have different functions and shapes. They start in this order.

    Returns:
        The results of each job.
    """
    parts_by_job = [_parts(job) for job in jobs]
    parts = [part for own_parts in parts_by_job for part in own_parts]
    # JAX releases the interpreter's lock while a program runs, so threads fill the cores. Each call
    # has its own, since those of a common pool might all be waiting for another program to compile.
    with ThreadPoolExecutor(max(workers(), len(gpus())), thread_name_prefix="jbeam") as pool:
        results = pool.map(operator.call, parts)
        return [concatenated([next(results) for _ in own_parts]) for own_parts in parts_by_job]


def _parts(job: Job) -> list[Callable[[], PyTree]]:
    """Cut a job into calls, each of which keeps one device busy."""
    function, shared = job.function, job.shared
    rows = jax.tree.map(np.asarray, job.rows)
    total = count_rows(rows)
    row_bytes = max(sum(leaf[:1].nbytes for leaf in jax.tree.leaves(rows)), 1)
    if len(_cpus()) + len(gpus()) > 1:
        # Only host arrays follow the default device.
        shared = jax.device_get(shared)

    is_wide = runs_wide(total)
    if is_wide:
        devices = gpus()
        part_size = math.ceil(total / len(devices))
    else:
        devices = _cpus()
        core_width = min(_MOST_IN_TURN, _power_of_two(_IN_TURN_BYTES / row_bytes))
        part_size = _even_part_size(total, core_width)

    def run_part(number: int) -> PyTree:
        device = devices[number % len(devices)]
        first = number * part_size
        part = take_rows(rows, slice(first, first + part_size))
        # JAX keeps both settings for each thread, so the pool's threads do not inherit them.
        with float64(), jax.default_device(device):
            if is_wide:
                return _on_gpu(function, shared, part, device, job.run_bytes + row_bytes)
            return _on_core(function, shared, part, core_width)

    return [functools.partial(run_part, number) for number in range(math.ceil(total / part_size))]


def count_rows(rows: object) -> int:
    """Count the rows of a batch.

    Args:
        rows: A pytree of at least one array, all with the same length.

    Returns:
        That length.
    """
    first_leaf = jax.tree.leaves(rows)[0]
    return len(first_leaf)


def take_rows(rows: Rows, chosen: ArrayLike | slice) -> Rows:
    """Select rows of a batch.

    Args:
        rows: A pytree of arrays.
        chosen: An index into the first axis of each array.

    Returns:
        A pytree of the same structure that holds the chosen rows.
    """
    return jax.tree.map(lambda leaf: leaf[chosen], rows)


def concatenated(parts: list[Rows]) -> Rows:
    """Join batches into one.

    Args:
        parts: One or more pytrees of arrays, all with the same structure.

    Returns:
        A pytree of NumPy arrays that holds the rows of all parts, in order.
    """
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _power_of_two(most: float) -> int:
    """Round down to a power of two, but not below 1."""
    return 2 ** int(math.log2(max(most, 1)))


def _even_part_size(total: int, width: int) -> int:
    """Choose the rows of one call, at most `width`, so that each core gets about the same work."""
    rows_a_core = math.ceil(total / workers())
    calls_a_core = math.ceil(rows_a_core / width)
    return math.ceil(rows_a_core / calls_a_core)


def _padded(rows: Rows, width: int) -> Rows:
    """Fill a batch up to `width` with copies of its last row."""
    last = count_rows(rows) - 1
    return take_rows(rows, np.minimum(np.arange(width), last))


def _unpadded(results: Results, used: int) -> Results:
    """Wait for a program's results, and keep the first `used` rows as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:used], results)


def _on_core(
    function: Callable[[Shared, Rows], Results], shared: Shared, rows: Rows, width: int
) -> Results:
    """Run at most `width` rows on one core."""
    used = count_rows(rows)
    # The count goes in as an array, so that one program serves every count.
    results = _in_turn(function, shared, _padded(rows, width), np.asarray(used))
    return _unpadded(results, used)


@xla.jit
def _in_turn(
    function: Callable[[Shared, Rows], Results], shared: Shared, rows: Rows, used: ArrayLike
) -> Results:
    """The program that a core runs. It computes the first `used` rows, and the others stay zero."""
    width = count_rows(rows)

    # With `jit`, the run is traced only once, although both `eval_shape` and the loop need it.
    @jax.jit
    def run(index: ArrayLike) -> Results:
        return function(shared, take_rows(rows, index))

    def store(index: ArrayLike, results: Results) -> Results:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, results, run(index))

    shapes = run.eval_shape(used)
    blank = jax.tree.map(lambda leaf: jnp.zeros((width, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, used, store, blank)


def _on_gpu(
    function: Callable[[Shared, Rows], Results],
    shared: Shared,
    rows: Rows,
    device: jax.Device,
    run_bytes: int,
) -> Results:
    """Run any number of rows on one GPU, and halve the width whenever its memory runs out."""
    total = count_rows(rows)
    workload = _Workload(function, run_bytes)
    width = _gpu_width(device, workload, total)
    parts = []
    first = 0
    while first < total:
        part = take_rows(rows, slice(first, first + width))
        try:
            results = at_once(function, shared, _padded(part, width))
            # A program runs in the background, so its error may come only when it is awaited.
            parts.append(_unpadded(results, count_rows(part)))
        except (RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            if width == 1:
                raise InputError(
                    "Not even one run fits in the GPU's free memory. Use --device cpu."
                ) from error
            width //= 2
            _narrowed[workload] = width
        else:
            first += width
    return concatenated(parts)


def _gpu_width(device: jax.Device, workload: _Workload, total: int) -> int:
    """Choose the width that takes all `total` rows at once, or else the widest that should fit."""
    memory = device.memory_stats() or {}
    free_bytes = memory.get("bytes_limit", _DEFAULT_MEMORY) - memory.get("bytes_in_use", 0)
    runs_in_memory = free_bytes * _MEMORY_SHARE / workload.run_bytes
    widest = _power_of_two(min(WIDEST, runs_in_memory))
    if workload in _narrowed:
        widest = min(widest, _narrowed[workload])

    step = _power_of_two(total / _WIDTHS_AN_OCTAVE)
    rounded_total = step * math.ceil(total / step)
    return min(rounded_total, widest)


@eqx.filter_jit
def at_once(function: Callable[[Shared, Rows], Results], shared: Shared, rows: Rows) -> Results:
    """The program that a GPU runs, which computes all rows under one `vmap`.

    Args:
        function: A pure function of one run, as for `map_rows`.
        shared: A pytree that is the same for all runs.
        rows: A pytree of arrays with a row for each run. Each length compiles a program.

    Returns:
        The stacked results, which stay on the device.
    """
    return jax.vmap(lambda row: function(shared, row))(rows)
