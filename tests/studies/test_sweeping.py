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


@pytest.mark.slow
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


@pytest.mark.parametrize("others", [[], [None]], ids=["text", "mixed values"])
def test_an_input_in_the_folder_is_refused_before_any_run(others):
    Path("out").mkdir()
    np.savetxt("out/runs.csv", np.ones(400))
    before, vary = contents("out"), {"sensor.noise_file": ["out/runs.csv", *others]}
    with pytest.raises(jbeam.InputError, match=r"runs\.csv is an input"):
        jbeam.sweep(SMALL, vary, out="out", overwrite=True, progress=lambda *_: pytest.fail("Ran."))
    assert contents("out") == before


def test_a_file_among_mixed_values_is_spared_by_a_later_save():
    result = jbeam.sweep(SMALL, {"metrics.measure": ["peak", None]})
    Path("out").mkdir()
    Path("out/runs.csv").write_text("mine")
    Path("peak").symlink_to("out/runs.csv")  # So that this value names a file.
    with pytest.raises(jbeam.InputError, match=r"runs\.csv is an input"):
        result.save("out", overwrite=True)


def test_a_stored_scenario_runs_again_in_its_folder_only_unchanged():
    jbeam.sweep(SMALL, {"filter.gain": [1]}, out="out")
    jbeam.sweep("out/scenario.toml", {"filter.gain": [2]}, out="out", overwrite=True)
    before = contents("out")
    with pytest.raises(jbeam.InputError, match=r"scenario\.toml is an input"):
        jbeam.sweep(jbeam.load("out/scenario.toml", {"seed": 1}), {}, out="out", overwrite=True)
    assert contents("out") == before


def test_a_users_files_in_the_folder_are_kept(small_file):
    mine = {"unfinished-sweep/notes.txt": b"mine", "sweep.svg": b"mine"}
    Path("out/unfinished-sweep").mkdir(parents=True)
    for name, content in mine.items():
        Path("out", name).write_bytes(content)
    assert command("sweep", small_file, "--out", "out", "--figures", "svg").status == 2
    assert command("sweep", small_file, "--out", "out").status == 0
    assert mine.items() <= contents("out").items()
