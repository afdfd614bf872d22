"""What every study returns: labelled data that prints, plots and saves itself."""

import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from jbeam.scenario.scenario import Scenario
from jbeam.status import Status
from jbeam.version import FORMAT_VERSION, VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

UNITS = {"settling_time": "s", "input_rms": "N"}


def summary_variables(summary: Any, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
    """A `Summary` of NumPy arrays as variables with units, and the status as text."""
    figures = {name: np.asarray(value) for name, value in summary._asdict().items()}
    del figures["loss"]
    figures["status"] = np.array([str(status) for status in Status])[figures["status"]]
    return {
        name: xr.Variable(
            dims, value, {"units": "dB" if name.endswith("_db") else UNITS.get(name, "1")}
        )
        for name, value in figures.items()
    }


def strict_json(value: Any) -> Any:
    """Plain Python values, with None for NaN and the infinities."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if hasattr(value, "tolist"):
        return strict_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Result:
    """The outcome of a study. Its dataset holds all of it, so a stored result opens whole."""

    study: ClassVar[str]

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @classmethod
    def of(cls, scenario: Scenario, dataset: xr.Dataset) -> Any:
        """A new result, which records the scenario, the seed and the versions."""
        stamp = {
            "study": cls.study,
            "scenario": scenario.to_toml(),
            "seed": scenario["seed"],
            "jbeam_version": VERSION,
            "format_version": FORMAT_VERSION,
        }
        return cls(dataset.assign_attrs(stamp | dataset.attrs))

    @property
    def scenario(self) -> Scenario:
        """The scenario that the study started from."""
        return Scenario(self._scenario_data())

    @property
    def runs(self) -> list[dict[str, Any]]:
        """One dictionary a run: its figures, and in `values` the keys that it changes."""
        raise NotImplementedError

    def to_xarray(self) -> xr.Dataset:
        return self._dataset.copy()

    def to_json(self) -> str:
        """One strict JSON object, with `scenario`, `runs` and the study's own fields."""
        whole = {"scenario": self._scenario_data(), "runs": self.runs, **self._json_fields()}
        return json.dumps(strict_json(whole), allow_nan=False)

    def figures(self) -> "dict[str, Figure]":
        """Every figure by name, the main one first."""
        raise NotImplementedError

    def plot(self) -> "Figure":
        """The main figure."""
        return next(iter(self.figures().values()))

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write the data as netCDF and CSV, the scenario and the figures. Returns the files."""
        raise NotImplementedError

    def __rich__(self) -> "RenderableType":
        raise NotImplementedError

    def __repr__(self) -> str:
        from rich.console import Console

        console = Console(width=100, color_system=None, force_jupyter=False)
        with console.capture() as capture:
            console.print(self.__rich__())
        return capture.get().rstrip()

    def _scenario_data(self) -> dict[str, Any]:
        import tomllib

        return tomllib.loads(self._dataset.attrs["scenario"])

    def _json_fields(self) -> dict[str, Any]:
        return {}

    def _text_files(self, folder: Path) -> dict[str, str]:
        """The study's own files for `save`, by name."""
        return {}
