"""The paper's 48 cells, against a second simulation of the same loop."""

import json
from pathlib import Path

import numpy as np
import pytest

import jbeam
from jbeam.execution.runs import evaluate_table
from jbeam.studies.published import case_scenarios, published_cells
from tests.command import command

# Attenuation in dB from a loop written without JAX or diffrax, on a matrix exponential. Rows are
# 20 to 80 Hz, and columns nodes 10 to 16. None marks a cell that rounding errors move.
INDEPENDENT = {
    "displacement": [
        [33.16, 33.76, 33.66, 32.98],
        [29.46, 27.78, 3.83, 26.78],
        [28.49, None, 22.61, 30.07],
        [None, 22.82, 27.90, 26.88],
    ],
    "acceleration-lowpass": [
        [None, None, 16.61, 28.12],
        [None, None, 5.26, None],
        [22.01, -2.43, 6.47, 20.47],
        [-8.49, 10.82, 14.46, 20.45],
    ],
    "acceleration-estimator": [
        [25.85, 26.14, 22.97, 35.30],
        [26.01, 28.18, -38.68, None],
        [14.45, None, None, 24.69],
        [6.42, 9.12, 14.31, None],
    ],
}
EXPECTED = np.array(list(INDEPENDENT.values()), float)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("reproduction")


@pytest.fixture(scope="module")
def printed(folder):
    return command("reproduce", "--json", "--out", folder).json()


def table(printed, name):
    return np.reshape([run[name] for run in printed["runs"]], EXPECTED.shape)


def test_the_37_repeatable_cells_agree_within_a_twentieth_of_a_decibel(printed):
    known = ~np.isnan(EXPECTED)
    assert known.sum() == 37
    np.testing.assert_allclose(table(printed, "attenuation_db")[known], EXPECTED[known], atol=0.05)


def test_they_stay_within_a_hundredth_of_a_decibel_of_the_release(printed):
    recorded = Path(__file__).parents[1] / "released" / "0.2.0" / "attenuations.json"
    known, then = ~np.isnan(EXPECTED), np.reshape(json.loads(recorded.read_bytes()), EXPECTED.shape)
    np.testing.assert_allclose(table(printed, "attenuation_db")[known], then[known], 0, 0.01)


def test_the_cells_are_compared_with_the_paper_and_marked(printed):
    errors = np.abs(table(printed, "attenuation_db") - table(printed, "published_db"))
    assert printed["errors"]["displacement"]["mean_db"] == pytest.approx(errors[0].mean())
    assert errors[0].mean() <= 1.1
    np.testing.assert_array_equal(table(printed, "differs"), errors > 3)
    # Whether a borderline cell repeats is itself a matter of rounding.
    assert np.sum(table(printed, "repeatable") == np.isnan(EXPECTED)) <= 3


def test_a_runs_values_turn_the_scenario_into_its_cell(printed):
    cells = [(case, cell) for case in INDEPENDENT for cell in published_cells(case)]
    for run, (case, cell) in zip(printed["runs"], cells, strict=True):
        assert run["case"] == case
        assert jbeam.load(printed["scenario"], run["values"]) == jbeam.load(case, cell.values)


def test_the_folder_holds_the_papers_figures_and_tables(printed, folder):
    kinds = "response", "control", "spectra"
    names = {"attenuation", *(f"{case}-{kind}" for case in INDEPENDENT for kind in kinds)}
    assert {path.stem for path in Path(folder).glob("*.png")} == names
    words = repr(jbeam.open_result(folder)).split()
    for run in printed["runs"]:
        marks = "*" * run["differs"] + "~" * (not run["repeatable"])
        assert f"{run['attenuation_db']:.2f}{marks}" in words


def test_a_filters_own_key_changes_only_its_case():
    cases = case_scenarios({"filter.cutoff": 90.0, "duration": 9.0})
    assert cases["acceleration-lowpass"]["filter.cutoff"] == 90
    assert cases["displacement"] == jbeam.load("displacement", {"duration": 9.0})


@pytest.mark.slow
def test_float32_is_within_half_a_decibel_on_the_repeatable_displacement_cells():
    cells = published_cells("displacement")
    columns = {key: [cell.values[key] for cell in cells] for key in cells[0].values}
    figures = evaluate_table(jbeam.load("displacement", {"solver.precision": "float32"}), columns)
    assert figures.attenuation_db.dtype == np.float32
    assert not np.any(figures.status == jbeam.Status.FAILED)
    assert np.nanmax(np.abs(figures.attenuation_db - EXPECTED[0].ravel())) < 0.5
