"""What every analysis must do with its result."""

import csv
import json
from pathlib import Path

import jbeam


def saved_and_reopened(result, *figures):
    """The result's JSON, once its files have given the same table and the same JSON back."""
    names = {file.name for file in result.save("saved")}
    assert {name for name in names if name.endswith(".png")} == {f"{name}.png" for name in figures}
    reopened = jbeam.open_result("saved")
    assert repr(reopened) == repr(result)
    assert reopened.to_json() == result.to_json()
    return json.loads(reopened.to_json())


def saved_settings():
    with Path("saved/settings.csv").open(encoding="utf-8", newline="") as file:
        return {row["setting"]: row for row in csv.DictReader(file)}
