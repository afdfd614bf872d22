"""Stored results are whole or absent, and damage shows."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jbeam
from jbeam import writing
from jbeam.results import formats
from tests.command import contents

FOLDER = Path("out")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs file size limits and flock")


def test_an_interrupted_write_changes_no_file():
    def pieces():
        yield b"half"
        raise KeyboardInterrupt

    writing.write_files(FOLDER, {"a": [b"old"], "b": [b"old"]})
    with pytest.raises(KeyboardInterrupt):
        writing.write_files(FOLDER, {"a": [b"new"], "b": pieces()})
    assert contents(FOLDER) == {"a": b"old", "b": b"old"}


@posix_only
def test_a_write_that_finds_no_room_says_so_and_changes_no_file():
    import resource

    writing.write_files(FOLDER, {"a": [b"old"]})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="The disk is full: no room to write in out"):
            writing.write_files(FOLDER, {"a": [b"new"], "b": [bytes(20_000)]})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(FOLDER) == {"a": b"old"}


@posix_only
def test_a_folder_has_one_writer_at_a_time():
    with (
        writing.claim(FOLDER),
        pytest.raises(jbeam.InputError, match="Another jbeam process"),
        writing.claim(FOLDER),
    ):
        pass
    with writing.claim(FOLDER):
        pass


def test_text_in_a_csv_file_stays_text_and_numbers_stay_exact():
    row = {"=key": "=1+1", "path": 'a,"b"\nµ', "list": [-1, 2], "number": -1 / 3, "none": None}
    text = b"".join(formats.csv_pieces(list(row), [row])).decode()
    headings, cells = csv.reader(text.splitlines(keepends=True))
    assert headings[0] == "'=key"
    assert cells == ["'=1+1", row["path"], "[-1, 2]", repr(-1 / 3), ""]


def test_a_terminal_escape_in_a_csv_file_is_spelt_out():
    text = formats.csv_numbers(
        {"=u (\x1b[2J)": np.array([1 / 3, np.nan]), "y": np.array([-2, 1e-30])}
    )
    assert text == b"'=u (\\x1b[2J),y\n0.333333333333,-2\n,1e-30\n"


VALUES = np.random.default_rng(0).normal(size=1000)


def stored(**attributes):
    return bytes(formats.netcdf_bytes(xr.Dataset({"x": ("run", VALUES)}, attrs=attributes)))


@pytest.mark.parametrize("name", ["result.nc", "µ #mode=bytes.nc", os.fsdecode(b"caf\xe9.nc")])
def test_a_dataset_comes_back_whole_and_in_its_order_under_any_name(name):
    variables = {
        "z": (("run", "point"), VALUES.reshape(-1, 2), {"units": "µm"}),
        "status": ("point", ["settled", ""]),
        "text": ("point", ["", "a\nµ\x1b"]),
        "flag": ("point", [True, False]),
        "empty": ("none", np.zeros(0)),
        "alone": ((), np.nan),
    }
    attributes = {"format_version": 1, "scenario": "µ" * 100_000, "blank": "", "seed": 2**63 - 1}
    dataset = xr.Dataset(variables, {"point": ["tip", "base"]}, attributes)
    Path(name).write_bytes(formats.netcdf_bytes(dataset))
    again = formats.read_netcdf(Path(name))
    xr.testing.assert_identical(again, dataset)
    assert list(again.variables) == list(dataset.variables)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"delay,attenuation", "no netCDF-4 file"),
        (stored, "jbeam did not write"),
        (lambda: stored(format_version=2), "Upgrade jbeam"),
        (lambda: stored(format_version=1, study="dream"), "knows no study"),
        (lambda: stored(format_version=1)[:8000], "corrupt"),
        (lambda: stored(format_version=1).replace(VALUES[9].tobytes(), bytes(8)), "corrupt"),
    ],
)
def test_a_file_that_is_no_whole_result_is_refused(make, message):
    Path("result.nc").write_bytes(make())
    with pytest.raises(jbeam.InputError, match=rf"result\.nc.*{message}"):
        jbeam.open_result(".")
