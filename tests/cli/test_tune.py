"""Brief searches of a small beam, through the command. tests/studies/tuning has the full ones."""

from pathlib import Path

import pytest

import jbeam
from tests.command import command
from tests.studies.sensitivity.calm_beam import CALM, WEIGHT


@pytest.mark.parametrize(
    "options", ["--budget 40", "--budget 12 --robust"], ids=["plain", "robust"]
)
def test_the_saved_settings_beat_the_given_ones_by_the_printed_figure(options):
    timid = CALM.set({WEIGHT: 1e4})
    Path("calm.toml").write_text(timid.to_toml(), encoding="utf-8")
    (run,) = command("tune", "calm.toml", *options.split(), "--out", "out", "--json").json()["runs"]
    assert run["sustained_db"] > run["before_db"] + 3
    assert jbeam.open_result("out").tuned == jbeam.load("out/tuned.toml")
    (again,) = command("simulate", "out/tuned.toml", "--json").json()["runs"]
    assert again["sustained_db"] == pytest.approx(run["sustained_db"], abs=0.01)
