"""Cuts a study's runs into tasks of a few seconds, and collects their figures as they finish.

The time that a run takes is not known beforehand. So the first tasks are small, and each finished
task tells how many runs the next ones should have.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jbeam.compiler.precision import float64
from jbeam.execution import devices
from jbeam.execution.batch import Chunk, evaluate_columns
from jbeam.execution.checkpoint import Checkpoint
from jbeam.execution.cluster import ExecutorLike, count_workers, map_tasks
from jbeam.loop.metrics import Summary

_TASK_SECONDS = 2.0
"""A task aims to last this long, so that an interruption loses little and storing costs little."""

_FIRST_RUNS = 16
"""The first task has only this many runs, because nothing has been timed yet."""

_MOST_GROWTH = 8
"""A task has at most this many times the runs of the last, because a short timing may mislead."""

_SHORTEST_SECONDS = 1e-9
"""A task counts as lasting at least this long, because a coarse clock may report no time at all."""

_RUN_NUMBERS = "cells"
"""The array of this name tells which runs a task's figures belong to, also in a checkpoint."""


class _Finished(NamedTuple):
    """What a worker sends back for one task.

    Attributes:
        arrays: The numbers of the runs and each field of `Summary`, with one entry a run.
        next_size: How many runs the worker would like in its next task.
    """

    arrays: dict[str, np.ndarray]
    next_size: int


class _Figures:
    """The figures of all runs of a study, which arrive in any order."""

    def __init__(self, total: int) -> None:
        self.is_missing = np.ones(total, bool)
        self._total = total
        self._by_name: dict[str, np.ndarray] = {}

    def fill(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Put the figures of one finished task in their places."""
        runs = arrays[_RUN_NUMBERS]
        for name in Summary._fields:
            # Only a result tells a figure's type, so its array is made when the first arrives.
            if name not in self._by_name:
                self._by_name[name] = np.empty(self._total, arrays[name].dtype)
            self._by_name[name][runs] = arrays[name]
        self.is_missing[runs] = False

    def restore(self, checkpoint: Checkpoint) -> None:
        """Fill in the stored tasks. One that lacks a figure is left to run again."""
        for arrays in checkpoint.chunks():
            if all(name in arrays for name in Summary._fields):
                self.fill(arrays)

    def summary(self) -> Summary:
        return Summary._make(self._by_name[name] for name in Summary._fields)


def run_chunks(
    chunks: Iterable[Chunk],
    total: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
    executor: ExecutorLike = None,
    checkpoint: Checkpoint | None = None,
) -> Summary:
    """Evaluate all runs of a study, here or on an executor.

    Args:
        chunks: The runs, numbered from 0 to `total` − 1. A chunk is taken only when it is needed.
        total: The number of runs in all chunks together.
        progress: Called with the number of finished runs and `total`, first and after each task.
        executor: A connected executor, or None for this process. Its workers say how many runs
            suit them, so it may lead to any mix of devices.
        checkpoint: Where each finished task is stored. The runs that it holds are not run again.

    Returns:
        A summary whose fields are NumPy arrays of shape `(total,)`, indexed by the run's number.
    """
    figures = _Figures(total)
    if checkpoint is not None:
        figures.restore(checkpoint)
    runs_to_do = int(figures.is_missing.sum())
    done = total - runs_to_do

    def runs_a_worker() -> int:
        return math.ceil(runs_to_do / count_workers(executor))

    share = runs_a_worker()
    task_size = _FIRST_RUNS
    if executor is None:
        # The devices are this process's own, so even the first task can be made to suit them.
        task_size = _next_size(_FIRST_RUNS, _TASK_SECONDS, share)

    def tasks() -> Iterator[Chunk]:
        # Each task is cut only when a worker is free, so it has the latest `task_size`.
        for chunk in chunks:
            rest = chunk.part(figures.is_missing[chunk.rows])
            while len(rest.rows):
                # The workers are counted again, because a cluster may have grown.
                count = min(task_size, runs_a_worker())
                yield rest.part(slice(count))
                rest = rest.part(slice(count, None))

    progress(done, total)
    results = map_tasks(functools.partial(_run_task, share), tasks(), executor)
    with contextlib.closing(results):
        for _, finished in results:
            task_size = finished.next_size
            figures.fill(finished.arrays)
            done += len(finished.arrays[_RUN_NUMBERS])
            if checkpoint is not None:
                checkpoint.add(finished.arrays)
            progress(done, total)
    return figures.summary()


@float64()
def _run_task(share: int, task: Chunk) -> _Finished:
    """Evaluate and time one task, on a worker that will get about `share` runs in all."""
    began = time.perf_counter()
    summary = evaluate_columns(task.loop, task.columns)
    seconds = time.perf_counter() - began
    arrays = {_RUN_NUMBERS: task.rows, **summary._asdict()}
    return _Finished(arrays, _next_size(len(task.rows), seconds, share))


def _next_size(runs: int, seconds: float, share: int) -> int:
    """Choose the number of runs in this process's next task.

    Args:
        runs: The number of runs in the last task.
        seconds: The time that the last task took.
        share: The runs that fall to this process in all, which decide whether it uses its GPUs.

    Returns:
        As many runs as the GPUs can take, or else the same number of runs for each core.
    """
    if devices.runs_wide(share):
        return devices.WIDEST * len(devices.gpus())
    growth = min(_MOST_GROWTH, _TASK_SECONDS / max(seconds, _SHORTEST_SECONDS))
    cores = devices.workers()
    runs_a_core = math.ceil(runs * growth / cores)
    return cores * runs_a_core
