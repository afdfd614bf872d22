import tomllib
from pathlib import Path

import numpy as np
import pytest

import jbeam
from jbeam.scenario.loading import PAPER_CASES


def write(name, text, encoding="utf-8"):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("name", PAPER_CASES)
def test_a_built_in_is_the_papers_cell_and_survives_saving(name):
    scenario = jbeam.load(name)
    assert (scenario["plant.actuator_node"], scenario["disturbance.frequency"]) == (12, 20)
    assert jbeam.load(write("saved.toml", scenario.to_toml())) == scenario


def test_bases_chain_and_each_is_found_from_its_own_file():
    write("rig/common/beam.toml", 'base = "displacement"\nduration = 8\n[controller]\ndelay = 1')
    write("rig/run.toml", 'base = "common/beam.toml"\n[controller]\norder = 9')
    changes = {"duration": 8, "controller.delay": 1, "controller.order": 9, "seed": 3}
    assert jbeam.load("rig/run.toml", {"seed": 3}) == jbeam.load("displacement", changes)


def test_a_new_kind_replaces_its_table_and_the_same_kind_does_not():
    scenario = jbeam.load("displacement")
    assert scenario.set({"filter.kind": "estimator"})["filter.gain"] == 1
    assert scenario.set({"filter.kind": "gain"})["filter.gain"] == 500


def test_set_copies_and_none_restores_the_default():
    scenario = jbeam.load("displacement")
    assert scenario.set({"plant.stiffness_scale": None})["plant.stiffness_scale"] == 1
    assert scenario["plant.stiffness_scale"] == 3


def test_numpy_values_and_whole_floats_are_accepted():
    values = {"controller.delay": 3.0, "plant.actuator_node": np.array([4, 9]), "seed": np.int8(2)}
    scenario = jbeam.load("displacement", values)
    assert [repr(scenario[key]) for key in values] == ["3", "[4, 9]", "2"]


@pytest.mark.parametrize("written", ["data/force.csv", "data\\force.csv"])
def test_paths_are_relative_to_the_file_that_names_them(written):
    table = f"[disturbance]\nkind = 'recorded'\nfile = '{written}'"
    write("rig/beam.toml", f"base = 'displacement'\n{table}")
    scenario = jbeam.load(write("runs/first.toml", "base = '../rig/beam.toml'"))
    assert Path(scenario["disturbance.file"]).resolve() == Path("rig/data/force.csv").resolve()
    saved = tomllib.loads(scenario.to_toml(Path("out")))
    assert saved["disturbance"]["file"] == "../rig/data/force.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_usual_encoding_gives_the_same_scenario(encoding, newline):
    text = newline.join(["# Träger, ±5 µm", 'base = "displacement"', "duration = 7.0", ""])
    expected = jbeam.load("displacement", {"duration": 7.0})
    assert jbeam.load(write("beam.toml", text, encoding)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("duration = 2,5", "not valid TOML.*line 1"),
        ("", "sample_time is missing"),
        ("base = 3", "base must be text"),
        ('base = "displacment"', "Did you mean displacement"),
        ('base = "gone.toml"', "gone.toml is neither a file"),
        ('base = "bad.toml"', "base leads back"),
        ('base = "displacement"\nformat_version = 2', "Upgrade jbeam"),
        ('base = "displacement"\n[controller]\nkind = "python"', "holds no code"),
        ('base = "displacement"\nplant = 3', "plant must be a table"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("plant" + ".a" * 40_000 + " = 1", "nested more than"),
        ("[plant" + ' . "a"' * 500 + "]", "nested more than"),
        ("plant = " + "{a = " * 100 + "1" + "}" * 100, "nested more than"),
        ('base = "' + "a." * 50 + 'toml"  # ' + "[" * 50, "neither a file"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_file_is_named_with_the_cause(text, message):
    with pytest.raises(jbeam.InputError, match=rf"bad\.toml.*{message}"):
        jbeam.load(write("bad.toml", text))


@pytest.mark.parametrize("name", ["missing.toml", ".", "", "x" * 5000], ids=len)
def test_a_name_that_is_no_file_is_refused(name):
    with pytest.raises(jbeam.InputError):
        jbeam.load(name)


def test_ones_own_beam_on_a_built_in_base_is_warned_of_the_papers_stiffness():
    with pytest.warns(jbeam.JbeamWarning, match="stiffness_scale"):
        jbeam.load({"base": "displacement", "plant": {"length": 0.3, "mass": 0.02}})


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("rig/ruler", r"Did you mean rig.ruler\.toml"),
        ("rig/rulre.toml", r"Did you mean rig.ruler\.toml"),
        ("rig", r"Name a file in it: rig.ruler\.toml"),
        ("rig/frame.mat", "a data file, not a scenario"),
    ],
)
def test_a_near_miss_of_a_file_gets_a_hint(typed, hint):
    Path("rig").mkdir()
    for name in ("ruler.toml", "frame.mat"):
        Path("rig", name).touch()
    with pytest.raises(jbeam.InputError, match=hint):
        jbeam.load(typed)
