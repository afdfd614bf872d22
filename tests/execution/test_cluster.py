"""Studies on executors, and on a real Dask scheduler that listens on the loopback interface."""

import contextlib
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import optax
import pytest
import xarray as xr

import jbeam
from jbeam.execution.cluster import connect, map_tasks
from tests.small_beam import SMALL

VARY = {"plant.actuator_node": [2, 3], "controller.control_weight": np.geomspace(0.1, 10, 300)}

# At this budget, each cell has time for a step of the optimiser.
TUNING = {
    "vary": {"plant.actuator_node": [2, 3]},
    "free": "controller.control_weight",
    "budget": 12,
}


def assert_tunes_as_here(executor):
    there = jbeam.tune(SMALL, **TUNING, executor=executor)
    here = jbeam.tune(SMALL, **TUNING)
    assert "gradient" in there.to_xarray()["history_stage"]
    xr.testing.assert_identical(there.to_xarray(), here.to_xarray())


def assert_same_as_here(result):
    xr.testing.assert_identical(result.to_xarray(), jbeam.sweep(SMALL, VARY).to_xarray())


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_an_executor_gives_the_same_numbers(make):
    with make() as executor:
        assert_same_as_here(jbeam.sweep(SMALL, VARY, executor=executor))
        assert_tunes_as_here(executor)


def test_an_executor_needs_none_of_the_standard_pools_private_attributes():
    with ThreadPoolExecutor(2) as pool:
        bare = SimpleNamespace(submit=pool.submit)
        assert_same_as_here(jbeam.sweep(SMALL, VARY, executor=bare))


def test_what_cannot_reach_a_process_is_explained():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(jbeam.InputError, match="Use a Dask client"),
    ):
        jbeam.tune(SMALL, optimiser=optax.sgd(0.1), executor=pool)


@contextlib.contextmanager
def dask_workers(count):
    """A client, and the process of each worker by its address."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with contextlib.ExitStack() as stack:
        cluster = LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **local)
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        line = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        line += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--local-directory=."]
        line += [f"--{name.replace('_', '-')}={value}" for name, value in local.items()]
        processes = []
        for number in range(count):
            process = stack.enter_context(subprocess.Popen([*line, f"--name={number}"]))
            stack.callback(process.kill)
            processes.append(process)
        client.wait_for_workers(count, timeout=300)
        workers = client.scheduler_info()["workers"]
        yield client, {address: processes[int(info["name"])] for address, info in workers.items()}


@pytest.mark.slow
def test_a_dask_worker_may_end_midway():
    with dask_workers(2) as (client, processes):
        ended_at = []

        def end_a_busy_worker(done, total):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if done and busy and not ended_at:
                processes[busy[0]].kill()
                ended_at.append(done / total)

        address = client.scheduler.address
        assert_same_as_here(jbeam.sweep(SMALL, VARY, executor=address, progress=end_a_busy_worker))
        assert len(ended_at) == 1
        assert len(client.nthreads()) == 1
        assert_same_as_here(jbeam.sweep(SMALL, VARY, executor=client))
        assert_tunes_as_here(client)


def test_an_error_in_a_task_is_raised_and_ends_the_rest():
    tasks = iter([1, 0, *range(1, 1000)])
    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        list(map_tasks(lambda number: 1 / number, tasks, pool))
    assert next(tasks) < 10


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_pool_that_would_fork_is_replaced():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forking,
        pytest.warns(jbeam.JbeamWarning, match="spawn"),
        connect(forking) as pool,
    ):
        assert pool._mp_context.get_start_method() == "spawn"


def test_what_is_no_executor_is_refused():
    with pytest.raises(jbeam.InputError, match="executor must be"):
        jbeam.sweep(SMALL, VARY, executor=4)
