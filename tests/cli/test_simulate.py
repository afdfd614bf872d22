import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jbeam
from jbeam.cli.output import Output
from tests.command import command, contents
from tests.small_beam import CALM_VALUES, SMALL, TIMES, assert_close, summary, trace


def test_json_gives_the_figures_and_writes_no_file(small_file):
    # Calm, because two programs would round their ways apart in 40 s of chaos.
    options = [f"--set={key}={value}" for key, value in CALM_VALUES.items()]
    printed = command("simulate", small_file, *options, "--json").json()
    assert printed["scenario"] == SMALL.set(CALM_VALUES).to_dict()
    (run,) = printed["runs"]
    short, long = (summary(CALM_VALUES | {"duration": time}) for time in (1.0, 40.0))
    assert run["attenuation_db"] == pytest.approx(short.attenuation_db)
    assert run["sustained_db"] == pytest.approx(long.second_half_db)
    assert (run["values"], run["status"]) == ({}, str(jbeam.Status(short.status)))
    assert list(contents(".")) == [small_file]


def test_the_folder_holds_the_run_with_its_units_and_origin(small_file):
    status, out, err = command("simulate", small_file, "--set", "seed=7", "--figures", "svg,pdf")
    folder, run = Path("results/simulate"), trace()
    assert (status, str(folder) in err) == (0, True)
    assert f"{summary().attenuation_db:.2f}" in out
    assert f"jbeam tune {small_file} --robust --set seed=7\n" in err
    for kind, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        drawn = [path for path in folder.glob(f"*.{kind}") if path.read_bytes().startswith(start)]
        assert {path.stem for path in drawn} == {"response", "control", "spectra"}
    assert jbeam.load(folder / "scenario.toml") == SMALL.set({"seed": 7})

    samples = pd.read_csv(folder / "traces.csv")
    assert_close(samples["time (s)"], TIMES)
    assert_close(samples["input (N)"], run.input[:, 0])
    assert_close(samples["closed_displacement (m)"], run.displacement[:, 0, 0])
    data = xr.load_dataset(folder / "result.nc", decode_timedelta=False)
    assert_close(data["displacement"].sel(loop="closed").values.ravel(), run.displacement.ravel())
    assert all("units" in variable.attrs for variable in data.data_vars.values())
    for stamp in (data.attrs, json.loads((folder / "metadata.json").read_bytes())):
        assert (stamp["seed"], stamp["format_version"]) == (7, 1)
        assert stamp["jbeam_version"] == jbeam.__version__
    assert repr(jbeam.open_result(folder)).split() == out.split()


def test_a_result_is_replaced_only_on_request(small_file, monkeypatch):
    monkeypatch.setattr("jbeam.studies.simulation.Simulation.figures", lambda self: {})
    command("simulate", small_file)
    first = contents("results/simulate")
    other = "simulate", small_file, "--set", "controller.delay=3"
    assert "simulate-2" in command(*other).err
    status, out, err = command(*other, "--out", "results/simulate")
    assert (status, out, "--overwrite" in err) == (2, "", True)
    assert contents("results/simulate") == first
    assert command(*other, "--out", "results/simulate", "--overwrite").status == 0
    assert jbeam.open_result("results/simulate").scenario["controller.delay"] == 3


def test_a_run_that_overflows_is_a_result_with_figures_and_strict_json(small_file):
    arguments = "--set", "filter.gain=1e300", "--json", "--out", "failed"
    outcome = command("simulate", small_file, *arguments)
    (run,) = outcome.json()["runs"]
    assert (run["status"], run["attenuation_db"]) == ("failed", None)
    assert "warning" not in outcome.err
    stored = jbeam.open_result("failed")
    assert run["reason"] == stored.runs[0]["reason"] == "the controller's command became NaN"
    assert f"failed because {run['reason']}" in repr(stored)
    assert np.isnan(pd.read_csv("failed/runs.csv")["attenuation_db"]).all()


@pytest.mark.slow
def test_traces_past_the_limit_are_refused_with_the_remedy(small_file):
    status, _, err = command("simulate", small_file, "--set", "duration=1e5")
    assert (status, "jbeam sweep" in err) == (2, True)


def test_a_run_with_no_attenuation_says_what_to_try():
    idle, calm = (jbeam.simulate(SMALL.set(x)) for x in ({"filter.gain": 1e-9}, CALM_VALUES))
    assert "Its gain may be too low" in " ".join(repr(idle).split())
    assert "jbeam tune" not in repr(calm)


def test_a_long_study_is_saved_elsewhere_if_another_takes_its_folder(monkeypatch, capsys):
    monkeypatch.setattr("jbeam.studies.simulation.Simulation.figures", lambda self: {})
    output = Output(Path("out"), False, True, default="long", always_saves=True)
    jbeam.simulate(SMALL).save("out")
    with pytest.raises(jbeam.InputError, match="already holds a result"):
        output.deliver(jbeam.simulate(SMALL.set({"seed": 1})))
    assert [jbeam.open_result(x).scenario["seed"] for x in ("out", "results/long")] == [0, 1]
    assert "results/long" in capsys.readouterr().err.replace("\\", "/")
