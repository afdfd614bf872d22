"""A sweep's folder, when it is interrupted, killed, full or someone else's."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jbeam
from tests.command import command, contents, python
from tests.small_beam import DT, SMALL, summary

VARY = {"plant.actuator_node": [2, 3], "controller.control_weight": list(range(1, 151))}
AXES = "--vary", "plant.actuator_node=2,3", "--vary", "controller.control_weight=1:150:150"


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("jbeam.studies.sweep_result.SweepResult.figures", lambda self: {})


def interrupt(scenario=SMALL):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jbeam.sweep(scenario, VARY, out="out", progress=stop)


def resume(scenario=SMALL):
    """Finish the sweep, check its numbers, and return how many runs it found stored."""
    reports = []
    result = jbeam.sweep(scenario, VARY, out="out", progress=lambda done, _: reports.append(done))
    expected = jbeam.sweep(scenario, VARY).to_xarray()
    xr.testing.assert_equal(result.to_xarray(), expected)
    xr.testing.assert_equal(jbeam.open_result("out").to_xarray(), expected)
    assert set(contents("out")) == {"result.nc", "runs.csv", "scenario.toml", "metadata.json"}
    return reports[0]


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_and_ends_with_the_same_numbers(small_file):
    script = f"""
import signal, jbeam
def die(done, total):
    if done > 40:
        print(done, flush=True)
        signal.raise_signal(signal.SIGKILL)
jbeam.sweep({small_file!r}, {VARY}, out="out", progress=die)
"""
    status, out, err = python(script)
    assert status == -signal.SIGKILL, err
    assert resume() == int(out) < 300


def test_a_damaged_chunk_is_run_again():
    interrupt()
    (chunk,) = Path("out").rglob("*.npz")
    data = bytearray(chunk.read_bytes())
    data[600:700] = bytes(range(100))
    chunk.write_bytes(data)
    assert resume() == 0


def test_a_full_disk_is_explained_and_loses_no_finished_run(small_file, monkeypatch):
    room, fsync = iter(range(2)), os.fsync  # For the fingerprint and one chunk.

    def fill_up(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        status, out, err = command("sweep", small_file, *AXES, "--out", "out")
    assert (status, out) == (1, "")
    assert ("The disk is full" in err, "resumes" in err) == (True, True)
    assert resume() > 0


@pytest.mark.parametrize(
    ("values", "vary", "differs"),
    [({"seed": 1}, VARY, "scenario"), ({}, VARY | {"plant.actuator_node": [3, 2]}, "grid")],
)
def test_another_sweep_is_refused_unless_it_overwrites(values, vary, differs):
    interrupt()
    before, other = contents("out"), SMALL.set(values)
    with pytest.raises(jbeam.InputError, match=f"differs in its {differs}"):
        jbeam.sweep(other, vary, out="out")
    assert contents("out") == before
    result = jbeam.sweep(other, vary, out="out", overwrite=True)
    assert result.runs == jbeam.sweep(other, vary).runs


def test_a_changed_recording_is_refused_under_the_same_name():
    def record(seed):
        np.save("force.npy", np.random.default_rng(seed).normal(size=400))

    record(0)
    recorded = {"kind": "recorded", "file": "force.npy", "sample_time": DT}
    scenario = SMALL.set({"disturbance": recorded, "controller.frequency": 20.0})

    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jbeam.sweep(scenario, VARY, out="out", progress=stop)
    record(1)
    with pytest.raises(jbeam.InputError, match="model or recording files"):
        jbeam.sweep(scenario, VARY, out="out")


def test_a_finished_sweep_is_opened_again_and_never_replaced_silently():
    first = jbeam.sweep(SMALL, VARY, out="out")
    before = contents("out")
    with pytest.warns(jbeam.JbeamWarning, match="stored result"):
        assert jbeam.sweep(SMALL, VARY, out="out").runs == first.runs
    with pytest.raises(jbeam.InputError, match="already holds a result"):
        jbeam.sweep(SMALL.set({"seed": 1}), VARY, out="out")
    assert contents("out") == before


def test_text_lists_and_unset_values_keep_their_cells_through_a_file():
    vary = {"plant.actuator_node": [[2], [3]], "metrics.measure": ["peak", None]}
    jbeam.sweep(SMALL, vary, out="out")
    runs = jbeam.open_result("out").runs
    assert [run["values"] for run in runs] == [
        {"plant.actuator_node": nodes, "metrics.measure": measure}
        for nodes in vary["plant.actuator_node"]
        for measure in vary["metrics.measure"]
    ]
    expected = [summary(run["values"]).attenuation_db.item() for run in runs]
    assert [run["attenuation_db"] for run in runs] == pytest.approx(expected, abs=1e-3)
