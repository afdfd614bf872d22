"""The paths that GPUs take, as far as a machine without one can check them."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import jbeam
from jbeam.execution import batch, devices
from jbeam.execution.cluster import map_tasks
from jbeam.execution.devices import map_rows, runs_wide, use_device
from tests.command import command, python
from tests.small_beam import CALM_VALUES, SMALL

VARY = {"plant.actuator_node": [1, 2, 3], "controller.control_weight": [10, 20, 40, 80, 160]}


@pytest.fixture
def widths(monkeypatch):
    """Lets the CPU stand in for a GPU, and lists the width of each `vmap` that it is given."""
    found = []
    at_once = devices.at_once

    def watched(function, shared, rows):
        found.append(devices.count_rows(rows))
        return at_once(function, shared, rows)

    monkeypatch.setattr(devices, "gpus", lambda: jax.local_devices(backend="cpu")[:1])
    monkeypatch.setattr(devices, "at_once", watched)
    monkeypatch.setattr(devices, "_narrowed", {})
    return found


def assert_adds(count, run_bytes=0):
    sums = map_rows(jax.numpy.add, np.array(0.1), np.arange(float(count)), run_bytes)
    np.testing.assert_array_equal(sums, 0.1 + np.arange(count))


@pytest.mark.slow
def test_jbeam_takes_a_users_jax_set_up_as_it_is_and_uses_all_its_devices(small_file):
    script = f"""
import json, os, jax
import numpy as np
environment = dict(os.environ)
import jbeam
jbeam.load, jbeam.rollout, jbeam.simulate, jbeam.sweep
from jbeam.execution import batch, devices

jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once it has started.
settings = dict(jax.config.values)
used = {{"in turn": set(), "at once": set()}}

def watched(name, program):
    def run(*arguments):
        results = program(*arguments)
        used[name].update(device.id for device in jax.tree.leaves(results)[0].devices())
        return results
    return run

devices._in_turn = watched("in turn", devices._in_turn)
devices.at_once = watched("at once", devices.at_once)
report = {{"runs": jbeam.sweep({small_file!r}, {VARY}).runs}}
devices.gpus = lambda: jax.devices()[1:]
with devices.use_device("gpu"):
    report["sums"] = devices.map_rows(jax.numpy.add, jax.numpy.ones(()), np.arange(11.0)).tolist()
assert (jax.config.values, dict(os.environ)) == (settings, environment)
assert jax.numpy.zeros(1).dtype == "float32"
print(json.dumps(report | {{name: sorted(ids) for name, ids in used.items()}}))
"""
    report = python(script).json()
    assert report["runs"] == jbeam.sweep(SMALL, VARY).runs
    assert report["sums"] == (1 + np.arange(11.0)).tolist()
    assert report["in turn"] == [0, 1, 2]
    assert report["at once"] == [1, 2]


def test_the_device_follows_the_size_of_the_batch_unless_it_is_chosen(widths):
    large = devices.break_even()
    for device, count, wide in [
        ("auto", 8, False),
        ("auto", large - 1, False),
        ("auto", large, True),
        ("cpu", large, False),
        ("gpu", 8, True),
    ]:
        widths.clear()
        with use_device(device):
            assert_adds(count)
            assert runs_wide(count) == bool(widths) == wide


def test_without_a_gpu_every_batch_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(devices, "gpus", list)
    assert not runs_wide(10**6)
    with use_device("gpu"), pytest.raises(jbeam.InputError, match="no GPU"):
        assert_adds(2)
    with pytest.raises(jbeam.InputError, match="Did you mean gpu"), use_device("gpus"):
        pass


def test_an_executors_tasks_keep_the_choice():
    with ThreadPoolExecutor(1) as pool, use_device("cpu"):
        assert list(map_tasks(lambda _: devices.chosen_device(), [0], pool)) == [(0, "cpu")]


def test_a_batch_takes_half_of_the_memory_at_most(widths, monkeypatch):
    monkeypatch.setattr(devices, "_DEFAULT_MEMORY", 20_000)
    with use_device("gpu"):
        assert_adds(20, run_bytes=1_000)
    assert widths == [8, 8, 8]


def test_a_batch_is_halved_until_it_fits_and_stays_so(widths, monkeypatch):
    watched = devices.at_once
    room = 5

    def short_of_memory(function, shared, rows):
        results = watched(function, shared, rows)
        if len(rows) > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")
        return results

    monkeypatch.setattr(devices, "at_once", short_of_memory)
    with use_device("gpu"):
        assert_adds(16)
        assert_adds(7)
        assert widths == [16, 8, 4, 4, 4, 4, 4, 4]
        room = 0
        with pytest.raises(jbeam.InputError, match="--device cpu"):
            assert_adds(7)


def test_a_sweep_under_vmap_gives_the_figures_of_the_threads(widths):
    in_turn = jbeam.sweep(SMALL, VARY).to_xarray()
    assert widths == []
    together = jbeam.sweep(SMALL, VARY, device="gpu").to_xarray()
    assert widths == [3, 16]  # The baselines, and then 15 runs.
    np.testing.assert_allclose(together["attenuation_db"], in_turn["attenuation_db"], atol=1e-3)
    np.testing.assert_array_equal(together["status"], in_turn["status"])


@pytest.mark.slow
def test_a_tuning_under_vmap_finds_what_the_threads_find(widths):
    scenario = SMALL.set(CALM_VALUES)
    nodes = {"plant.actuator_node": [2, 3]}
    options = {"free": "controller.control_weight", "budget": 12, "optimiser": None}
    in_turn = jbeam.tune(scenario, nodes, **options).to_xarray()
    assert widths == []
    together = jbeam.tune(scenario, nodes, **options, device="gpu").to_xarray()
    assert max(widths) > 1
    for name in ("controller.control_weight", "sustained_db"):
        np.testing.assert_allclose(together[name], in_turn[name], rtol=1e-3)


@pytest.mark.parametrize("verb", ["sweep", "sensitivity", "tune"])
def test_a_missing_gpu_is_refused_before_any_work(small_file, monkeypatch, verb):
    monkeypatch.setattr(devices, "gpus", list)
    status, _, err = command(verb, small_file, "--device", "gpu", "--out", "out")
    assert status == 2
    assert "no GPU" in err
    assert not Path("out").exists()


def lowered_for_cuda(function, *arguments):
    """The text of the program that a CUDA device would get for this call."""
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def flat(leaves):
        results = function(*jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(results)

    return jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()


def swept(loop):
    """The two programs that a sweep gives a GPU."""
    nodes = {"plant.actuator_node": np.array([2, 3])}
    baselines = devices.at_once(batch._baseline, loop, nodes)
    shared = batch.Shared(loop, baseline=None)
    return devices.at_once(batch.evaluate_row, shared, batch.Row(nodes, baselines))


def gradients(loop):
    """What a tuning gives a GPU."""

    def gradient(loop, values):
        return jax.grad(lambda values: jbeam.evaluate(loop.set(values)).loss)(values)

    keys = "controller.control_weight", "controller.pole_radius", "filter.gain"
    rows = {key: loop.leaf(key) * np.array([1, 0.9]) for key in keys}
    return devices.at_once(gradient, loop, rows)


@pytest.mark.parametrize(
    ("function", "precision"),
    [(jbeam.rollout, "float64"), (swept, "float32"), (gradients, "float64")],
    ids=["rollout", "sweep", "gradients"],
)
def test_it_lowers_for_cuda_with_no_host_callback(function, precision):
    module = lowered_for_cuda(function, SMALL.set({"solver.precision": precision}).build())
    assert "stablehlo.while" in module
    assert "xla_cpu" not in module
    # Only the beam's modes, found before the loop, leave XLA's own operations.
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert calls
    assert all(name.startswith(("cusolver_", "cu_", "cublas_")) for name in calls), calls


def test_the_benchmark_times_each_device_that_there_is(small_file, widths, monkeypatch):
    ticks = iter(np.cumsum(np.repeat([0.1, 0.2, 0.4, 0.1], 4)))  # Each call reads the clock twice.
    monkeypatch.setattr("jbeam.studies.benchmark.time", Mock(perf_counter=ticks.__next__))
    monkeypatch.setattr("jbeam.studies.benchmark._SMALLEST", 4)
    monkeypatch.setattr("jbeam.studies.benchmark._GROWTH", 2)
    # Both batches then have the same program.
    monkeypatch.setattr(devices, "_DEFAULT_MEMORY", 10 * batch.run_bytes(SMALL.build()))
    found = command(
        "benchmark", small_file, "--runs", "8", "--set", "controller.control_weight=50", "--json"
    ).json()
    rates = [(row["device"], row["runs"], round(row["runs_a_second"])) for row in found["batches"]]
    assert rates == [("cpu", 4, 40), ("cpu", 8, 40), ("gpu", 4, 10), ("gpu", 8, 80)]
    assert found["break_even"] == 8
    assert sum(widths) == 24
    assert found["difference_db"] < 1e-6
