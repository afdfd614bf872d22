"""Programs and stored results of every release keep working. `record.py` made the folders here."""

import functools
import json
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jbeam
from experiments.firmware.closed_loop import STRICT
from tests.exporting.exports import exported, needs_cc
from tests.released import firmware, record
from tests.released.record import fields
from tests.small_beam import assert_close

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
RESULTS = [path for release in RELEASES for path in sorted(release.glob("*.nc"))]
SCENARIOS = [path for release in RELEASES for path in sorted(release.glob("scenarios/*.toml"))]


def each(name, paths):
    ids = [path.relative_to(Path(__file__).parent).as_posix() for path in paths]
    return pytest.mark.parametrize(name, paths, ids=ids)


each_release = each("release", RELEASES)
each_result = each("path", RESULTS)


def recorded(release):
    return json.loads((release / "interface.json").read_bytes())


def leaves(value, path=""):
    """Each value in a JSON object, by its path."""
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        key: leaf for name, item in items for key, leaf in leaves(item, f"{path}/{name}").items()
    }


@each_release
def test_every_name_status_flag_and_key_is_still_there(release):
    then = recorded(release)
    now = record.interface(then["names"])
    for part in ("names", "statuses", "causes", "flags"):
        assert set(then.get(part, [])) - set(now[part]) == set()
    assert set(now["abstract"]) <= set(then["abstract"])  # Or a user's class would be abstract.
    # A key may become optional, but no table that a file may hold needs a key more.
    assert (
        set(then["keys"]) - {key + end for key in now["keys"] for end in ("", " required")} == set()
    )
    tables = {table_of(key) for key in then["keys"]}
    needed = {key for key in now["keys"] if key.endswith("required") and table_of(key) in tables}
    assert needed <= set(then["keys"])


def table_of(key):
    name, kind, *_ = key.split()
    return name.rpartition(".")[0], kind


@each_release
def test_every_call_still_binds(release):
    now = record.interface(recorded(release)["names"])["parameters"]
    for name, then in recorded(release)["parameters"].items():
        old, new = (
            [item.removesuffix(" required") for item in items] for items in (then, now[name])
        )
        by_place = [item for item in old if "POSITIONAL" in item]
        assert new[: len(by_place)] == by_place, name
        assert {item.split()[0] for item in old} <= {item.split()[0] for item in new}, name
        assert {item for item in now[name] if item.endswith("required")} <= set(then), name


@each_result
def test_a_stored_result_opens_whole(path, monkeypatch):
    result, then = (
        jbeam.open_result(path),
        leaves(json.loads(path.with_suffix(".json").read_bytes())),
    )
    now = leaves(json.loads(result.to_json()))
    assert {key: now.get(key, "missing") for key in then} == pytest.approx(then)
    assert result.scenario["plant.kind"] == then["/scenario/plant/kind"]
    attributes = recorded(path.parent).get("attributes", {}).get(path.stem, [])
    assert set(attributes) <= set(dir(result))
    assert len(repr(result).splitlines()) > 3
    # Figures are made but not rendered, which would take most of this test's time.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    files = {file.name for file in result.save("again")}
    assert set(recorded(path.parent)["files"][path.stem]) <= files
    xr.testing.assert_identical(jbeam.open_result("again").to_xarray(), result.to_xarray())


@functools.cache
def new_result(study):
    return record.STUDIES[study]()


@pytest.mark.slow
@each_result
def test_a_new_result_has_every_field_and_variable_of_a_stored_one(path):
    result, stored = new_result(path.stem), jbeam.open_result(path).to_xarray()
    then = fields(json.loads(path.with_suffix(".json").read_bytes()))
    assert then - fields(json.loads(result.to_json())) == set()
    data = result.to_xarray()
    described = {
        name: (item.dims, item.attrs.get("units")) for name, item in stored.variables.items()
    }
    assert {
        name: (data[name].dims, data[name].attrs.get("units")) for name in described
    } == described


@pytest.mark.slow
@each_release
def test_other_commands_and_the_functions_of_a_loop_give_every_field(release):
    then = recorded(release)
    for name, printed in then.get("printed", {}).items():
        assert set(printed) - set(record.printed_fields(name)) == set()
    assert set(then.get("loop", [])) - set(record.loop_fields()) == set()


@each("file", SCENARIOS)
def test_a_scenario_file_opens_with_every_value(file):
    written = leaves(tomllib.loads(file.read_text("utf-8")))
    loaded = leaves(jbeam.load(file).to_dict())
    assert {key: loaded.get(key, "missing") for key in written} == written


@pytest.mark.slow
@each("file", SCENARIOS)
def test_a_scenario_file_attenuates_as_it_did(file):
    then = json.loads(file.with_name("attenuations.json").read_bytes())[file.stem]
    assert jbeam.simulate(file).runs[0]["attenuation_db"] == pytest.approx(then, abs=0.01)


@needs_cc
@pytest.mark.slow
@pytest.mark.parametrize(("precision", "share"), [("float64", 1e-9), ("float32", 1e-3)])
@each("file", [file for file in SCENARIOS if file.with_suffix(".npz").exists()])
def test_its_exported_c_gives_the_same_commands(file, precision, share, tmp_path):
    firmware.export(file, precision, tmp_path)
    commands, faults = firmware.commands_and_faults(file, tmp_path)
    with np.load(file.with_suffix(".npz")) as then:
        assert_close(commands, then[f"{precision} commands"], share)
        np.testing.assert_array_equal(faults, then[f"{precision} faults"])


@needs_cc
@each("program", [path for release in RELEASES for path in release.glob("*.c")])
def test_firmware_that_was_written_for_a_release_builds_and_runs(program):
    folder = exported("resonant")[1]
    sources = [program, folder / "controller.c", folder / "controller_selftest.c"]
    options = [*STRICT.split(), "-DCONTROLLER_SELFTEST_NO_MAIN", f"-I{folder}"]
    subprocess.run(["cc", *options, *sources, "-lm", "-o", "firmware"], check=True)
    assert subprocess.run(["./firmware"]).returncode == 0
