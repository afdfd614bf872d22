"""Joins the jobs that one or many threads ask for into batches that are wide enough for a GPU.

A search asks for only a few runs of each loop at a time, which are too few to fill a device. Loops
that differ only in small arrays can share a batch, if those arrays are copied into each run's row.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jbeam.execution import devices
from jbeam.execution.devices import Job, concatenated, count_rows, take_rows
from jbeam.loop.length import Length

RunJobs = Callable[[Sequence[Job]], list[PyTree]]
"""Gives, for each job in order, its function's results as NumPy arrays with a row for each run."""

MOST_THREADS = 256
"""A `Gathering` should have no more threads, since each holds its loops and its baselines."""

_SHARED_SIZE = 100_000
"""An array of this many numbers, such as a recording, is too large to copy for each run."""


class _Shared(NamedTuple):
    """The part of a job that is the same for every job in its batch.

    Attributes:
        function: The job's function.
        uncopied: The large arrays, the length and the static leaves of what the job shares.
    """

    function: Callable[[PyTree, PyTree], PyTree]
    uncopied: PyTree


class _Rows(NamedTuple):
    """The part of a job that has a row for each run.

    Attributes:
        copied: The small arrays that the job shares, repeated for each run.
        own: The job's own `rows`.
    """

    copied: PyTree
    own: PyTree


class _SplitJob(NamedTuple):
    """A job in the form that `map_rows` takes, with its position among the jobs."""

    position: int
    shared: _Shared
    rows: _Rows
    run_bytes: int


class _BatchKey(NamedTuple):
    """What jobs must agree in to share a batch."""

    function: Hashable
    row_structure: Hashable
    row_shapes: tuple[tuple[int, ...], ...]
    row_dtypes: tuple[np.dtype, ...]
    uncopied_leaves: tuple[Hashable, ...]


def run_jobs(jobs: Sequence[Job]) -> list[PyTree]:
    """Run some jobs. On a GPU, those that differ only in small arrays share a batch.

    Args:
        jobs: They may have different functions and shapes.

    Returns:
        For each job in order, its function's results as NumPy arrays with a row for each run.
    """
    if not devices.runs_wide(sum(count_rows(job.rows) for job in jobs)):
        return devices.map_jobs(jobs)

    batches: dict[_BatchKey, list[_SplitJob]] = {}
    for position, job in enumerate(jobs):
        split = _split(position, job)
        batches.setdefault(_batch_key(split), []).append(split)

    results: dict[int, PyTree] = {}
    for members in batches.values():
        results |= _run_batch(members)
    return [results[position] for position in range(len(jobs))]


def _split(position: int, job: Job) -> _SplitJob:
    """Move the small arrays that the job's runs have in common into each run's row."""
    count = count_rows(job.rows)
    small, uncopied = eqx.partition(job.shared, _is_small_array, is_leaf=_is_length)
    copied = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), small)
    shared = _Shared(job.function, uncopied)
    return _SplitJob(position, shared, _Rows(copied, job.rows), job.run_bytes)


def _is_small_array(leaf: PyTree) -> bool:
    return eqx.is_array(leaf) and leaf.size < _SHARED_SIZE


def _is_length(node: PyTree) -> bool:
    """Under `vmap`, runs that might differ in length would each copy their state at every pass."""
    return type(node) is Length


def _batch_key(job: _SplitJob) -> _BatchKey:
    row_leaves, row_structure = jax.tree.flatten(job.rows)
    uncopied = jax.tree.leaves(job.shared.uncopied, is_leaf=_is_length)
    return _BatchKey(
        function=job.shared.function,
        row_structure=row_structure,
        row_shapes=tuple(leaf.shape[1:] for leaf in row_leaves),
        row_dtypes=tuple(leaf.dtype for leaf in row_leaves),
        # A large array counts by identity, because comparing its numbers would be slow.
        uncopied_leaves=tuple(id(leaf) if eqx.is_array(leaf) else leaf for leaf in uncopied),
    )


def _run_batch(members: list[_SplitJob]) -> dict[int, PyTree]:
    """Run jobs that have the same key as one batch, and give each one's results by its position."""
    first_job = members[0]
    rows = concatenated([job.rows for job in members])
    stacked = devices.map_rows(_run_row, first_job.shared, rows, first_job.run_bytes)

    results = {}
    start = 0
    for job in members:
        end = start + count_rows(job.rows)
        results[job.position] = take_rows(stacked, slice(start, end))
        start = end
    return results


def _run_row(shared: _Shared, row: _Rows) -> PyTree:
    """Put what one run's job shares together again, and call that job's function."""
    whole = eqx.combine(row.copied, shared.uncopied, is_leaf=_is_length)
    return shared.function(whole, row.own)


class _Request(NamedTuple):
    """The jobs that one thread has asked for, and the future on which it waits."""

    jobs: Sequence[Job]
    answer: Future[list[PyTree]]


class Gathering:
    """Holds each thread's jobs until all threads have asked, so that they fill one accelerator.

    Args:
        threads: How many threads take part. Each must enter `member` once, or the others wait
            for ever.
    """

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._lock = threading.Lock()
        self._waiting: list[_Request] = []

    @contextlib.contextmanager
    def member(self) -> Iterator[RunJobs]:
        """Take part as one of the threads. After the block, the others go on without this one.

        Yields:
            The thread's own `run_jobs`, which waits until every other member has asked or left.
        """
        try:
            yield self._run
        finally:
            with self._lock:
                self._threads -= 1
                self._run_if_all_wait()

    def _run(self, jobs: Sequence[Job]) -> list[PyTree]:
        request = _Request(jobs, answer=Future())
        with self._lock:
            self._waiting.append(request)
            self._run_if_all_wait()
        return request.answer.result()

    def _run_if_all_wait(self) -> None:
        """Answer every request, if no thread is still at work. The caller holds the lock."""
        if len(self._waiting) < self._threads:
            return
        requests = self._waiting
        self._waiting = []
        all_jobs = [job for request in requests for job in request.jobs]
        try:
            results = iter(run_jobs(all_jobs))
        except Exception as error:
            # Every thread gets the error, because one without an answer would wait for ever.
            for request in requests:
                request.answer.set_exception(error)
        else:
            for request in requests:
                own_results = [next(results) for _ in request.jobs]
                request.answer.set_result(own_results)
