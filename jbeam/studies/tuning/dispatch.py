"""Runs the searches of a tuning, in threads of this process or on an executor."""

import contextlib
import functools
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from jbeam.execution.cluster import ExecutorLike, map_tasks
from jbeam.execution.devices import runs_wide, workers
from jbeam.execution.gathering import MOST_THREADS, Gathering, run_jobs
from jbeam.studies.options import Progress
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.search import Outcome, search
from jbeam.studies.tuning.task import Task


class _Meter:
    """Adds up the progress of searches that run at once, in per cent of one search."""

    def __init__(self, tasks: Sequence[Task], progress: Progress) -> None:
        self._tasks = tasks
        self._progress = progress
        self._shares = [0.0] * len(tasks)
        self._lock = threading.Lock()

    def spent(self, index: int, work: float) -> None:
        """Note the work of a search. A tenth of it stands for the validation."""
        budget = self._tasks[index].budget
        # Nobody knows when a search without a budget will end, so its share only nears the whole.
        share = work / (work + constants.SCREENED) if budget is None else min(work / budget, 1)
        self.reach(index, 0.9 * share)

    def reach(self, index: int, share: float) -> None:
        with self._lock:
            self._shares[index] = share
            self._progress(int(100 * sum(self._shares)), 100 * len(self._shares))


def run_here(tasks: Sequence[Task], outcomes: dict[int, Outcome], progress: Progress) -> None:
    """Search in threads, which leaves this one free for Ctrl-C and lets one fill another's gaps.

    Args:
        tasks: One for each search.
        outcomes: Gets each search's under its number, also if the others are interrupted.
        progress: Called with the work done and the work in all.
    """
    stop = threading.Event()
    meter = _Meter(tasks, progress)

    def run(index: int, gathering: Gathering | None) -> None:
        member = contextlib.nullcontext(run_jobs) if gathering is None else gathering.member()
        with member as run_own_jobs:
            if not stop.is_set():
                report = functools.partial(meter.spent, index)
                outcomes[index] = search(tasks[index], report, stop, run_own_jobs)
                meter.reach(index, 1)

    # On an accelerator every search has a thread, and all their runs go in one wide batch.
    is_wide = runs_wide(2 * constants.POPULATION * len(tasks))
    together = MOST_THREADS if is_wide else len(tasks)
    for first in range(0, len(tasks), together):
        indices = range(len(tasks))[first : first + together]
        gathering = Gathering(len(indices)) if is_wide else None
        with ThreadPoolExecutor(len(indices) if is_wide else workers() + 1) as pool:
            try:
                list(map_tasks(functools.partial(run, gathering=gathering), indices, pool))
            except BaseException:
                stop.set()
                raise


def run_elsewhere(
    tasks: Sequence[Task], outcomes: dict[int, Outcome], executor: ExecutorLike, progress: Progress
) -> None:
    """Search on an executor.

    Args:
        tasks: One for each search.
        outcomes: Gets each search's under its number, as soon as it has ended.
        executor: Its workers take whole searches.
        progress: Called with the number of ended searches and the number of all.
    """
    with contextlib.closing(map_tasks(search, tasks, executor)) as results:
        for index, outcome in results:
            outcomes[index] = outcome
            progress(len(outcomes), len(tasks))
