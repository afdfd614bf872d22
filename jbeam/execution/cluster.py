"""Runs independent tasks in this process, on an executor or on a Dask cluster.

Dask is optional. It is imported only to connect to an address, and its objects are otherwise
recognised by their methods and their names.
"""

import concurrent.futures
import contextlib
import functools
import itertools
import multiprocessing
import os
import pickle
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import Generic, NamedTuple, Protocol, TypeGuard, TypeVar

from jbeam.errors import InputError, JbeamWarning, import_extra
from jbeam.execution.devices import chosen_device, use_device
from jbeam.version import VERSION

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 5
"""A scheduler has this long to answer, so that a mistyped address is reported soon."""

_POLL_SECONDS = 1.0
"""The workers are counted again after this long without a result, because more may have joined."""

_TASKS_A_WORKER = 2
"""A worker has one task that runs and one that waits, so that it is never idle between them."""


class Executor(Protocol):
    """The one method that jbeam needs of a `concurrent.futures` executor."""

    def submit(self, call: Callable[[], Result], /) -> Future[Result]:
        """Schedule a call without arguments, and return the future of its result."""


class _DaskClient(Executor, Protocol):
    """The methods that jbeam uses of a `distributed.Client`."""

    def get_executor(self, *, pure: bool) -> Executor:
        """Give a view of the client whose futures are those of `concurrent.futures`."""

    def nthreads(self) -> Mapping[str, int]:
        """Count the threads of each worker, by the worker's address."""


ExecutorLike = Executor | str | None
"""An executor, a Dask client, a Dask scheduler's address, or None for this process."""


class Completed(NamedTuple, Generic[Result]):
    """A task that has finished.

    Attributes:
        position: The task's place among those that were given, counted from zero.
        result: What the function returned for it.
    """

    position: int
    result: Result


def map_tasks(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: ExecutorLike = None
) -> Generator[Completed[Result], None, None]:
    """Apply a function to each task, under the caller's choice of device.

    An error in a task is raised here. That, Ctrl-C or closing the generator cancels the rest.
    Dask repeats a lost worker's task up to three times.

    Args:
        function: Takes one task. A pool of processes must be able to pickle it.
        tasks: They are taken only as workers come free, so a generator may react to results.
        executor: Where the tasks run. With None, they run in turn in this thread.

    Yields:
        The position and the result of each task, in order of completion.

    Raises:
        ConnectionError: If workers die, the scheduler stops answering or a task is cancelled.
    """
    with connect(executor) as connected:
        if connected is None:
            for position, task in enumerate(tasks):
                yield Completed(position, function(task))
        else:
            yield from _map_on_executor(function, tasks, connected)


@contextlib.contextmanager
def connect(executor: ExecutorLike) -> Iterator[Executor | None]:
    """Make the user's `executor` ready for tasks. Whatever is opened here is closed afterwards.

    Args:
        executor: What the user gave, or what an enclosing `connect` yielded.

    Yields:
        A Dask client for an address, and a pool that spawns its processes for one that would fork
        them. Every other executor, or None, is passed on.

    Raises:
        InputError: If no scheduler answers at the address, or if jbeam cannot use the executor.
    """
    if isinstance(executor, str):
        with _open_client(executor) as client:
            yield client
    elif _forks(executor):
        warnings.warn(
            "JAX hangs in a forked process, so jbeam spawns a pool of the same size instead. Make "
            'yours with mp_context=multiprocessing.get_context("spawn") to have it used.',
            JbeamWarning,
            stacklevel=2,
        )
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(count_workers(executor), context) as pool:
            yield pool
    elif getattr(executor, "asynchronous", False) is True:
        raise InputError("executor is an asynchronous Dask client. Make one with the defaults.")
    elif executor is None or hasattr(executor, "submit"):
        yield executor
    else:
        raise InputError(
            "executor must be a Dask scheduler's address, a Dask client or a "
            f"concurrent.futures executor, but got a {type(executor).__name__}."
        )


def count_workers(executor: ExecutorLike) -> int:
    """Count the tasks that an executor runs at once, as far as it tells.

    Args:
        executor: A connected executor, or None for this process.

    Returns:
        At least 1. An executor that does not tell is taken to have a worker for each core.

    Raises:
        ConnectionError: If a Dask scheduler no longer answers.
    """
    if executor is None:
        return 1
    if not _is_dask_client(executor):
        # The standard pools have no public way to ask, and other executors may have none at all.
        return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    try:
        threads = sum(executor.nthreads().values())
    except (OSError, RuntimeError) as error:
        raise ConnectionError(f"The Dask scheduler no longer answers ({error}).") from None
    return max(1, threads)


def _map_on_executor(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: Executor
) -> Iterator[Completed[Result]]:
    """Keep the workers of a connected executor supplied with tasks, and yield their results."""
    pool = executor.get_executor(pure=False) if _is_dask_client(executor) else executor
    waiting = enumerate(tasks)
    running: dict[Future[Result], int] = {}
    try:
        while True:
            room = _TASKS_A_WORKER * count_workers(executor) - len(running)
            for position, task in itertools.islice(waiting, max(room, 0)):
                _check_sendable(task, pool)
                # All goes in one callable, because Dask would search arguments for its own tasks.
                call = functools.partial(_work, VERSION, chosen_device(), function, task)
                running[pool.submit(call)] = position
            if not running:
                return
            finished, _ = concurrent.futures.wait(
                running, timeout=_POLL_SECONDS, return_when=concurrent.futures.FIRST_COMPLETED
            )
            # `wait` overlooks a future that was cancelled before it started.
            cancelled = {future for future in running if future.cancelled()}
            for future in finished | cancelled:
                position = running.pop(future)
                yield Completed(position, _result(future))
    finally:
        for future in running:
            future.cancel()


def _work(
    client_version: str, device: str, function: Callable[[Task], Result], task: Task
) -> Result:
    """Run one task on a worker, which must have the client's version and is told its device."""
    if client_version != VERSION:
        raise InputError(
            f"A worker has jbeam {VERSION}, and the client has {client_version}, so their numbers "
            "may differ. Install the same version on every machine."
        )
    with use_device(device):
        return function(task)


def _result(future: Future[Result]) -> Result:
    """Take a finished task's result. A fault of the cluster becomes a `ConnectionError`."""
    try:
        return future.result()
    except concurrent.futures.CancelledError:
        raise ConnectionError("The scheduler or the executor cancelled a task.") from None
    except Exception as error:
        # Dask is optional, so its error is recognised by name.
        dask_worker_died = type(error).__name__ == "KilledWorker"
        pool_worker_died = isinstance(error, concurrent.futures.BrokenExecutor)
        if not (dask_worker_died or pool_worker_died):
            raise
        raise ConnectionError(
            "Workers died while they ran a task, often for want of memory. Their logs say why. "
            "For Dask, raise --memory-limit, or distributed.scheduler.allowed-failures if they "
            "are often stopped."
        ) from error


def _open_client(address: str) -> contextlib.AbstractContextManager[_DaskClient]:
    distributed = import_extra("distributed", "dask")
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


def _check_sendable(task: object, pool: Executor) -> None:
    """Refuse a task that a pool of processes cannot pickle, with a message that names a remedy."""
    if not isinstance(pool, concurrent.futures.ProcessPoolExecutor):
        return
    try:
        pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            "A pool of processes takes only functions and classes from the top level of a module, "
            f"so no lambda and no optimiser straight from optax ({error}). "
            "Use a Dask client, which takes any, or leave out the executor."
        ) from None


def _is_dask_client(executor: object) -> TypeGuard[_DaskClient]:
    return hasattr(executor, "get_executor")


def _forks(executor: object) -> bool:
    """Tell whether this is a pool that starts its processes by forking."""
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"
