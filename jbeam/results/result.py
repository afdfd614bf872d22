"""What every study returns: labelled data that prints, plots and saves itself."""

from __future__ import annotations

import abc
import html
import io
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from jbeam import writing
from jbeam.loop.status import Cause, Status
from jbeam.results.inputs import files_named
from jbeam.results.labelled import from_variable
from jbeam.results.runs import Run, flattened
from jbeam.results.strict_json import json_text, strict_json
from jbeam.scenario.scenario import Scenario
from jbeam.units import UNKNOWN, Units
from jbeam.version import FORMAT_VERSION, VERSION

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure
    from rich.console import RenderableType

    from jbeam.loop.metrics import Summary

# A result prints itself in this many columns, whatever the terminal's width.
_PRINTED_WIDTH = 100
# These attributes of the dataset are repeated in metadata.json.
_STAMP = ("study", "seed", "jbeam_version", "format_version")
# This metadata keeps the date out of a figure's file, so that equal figures give equal files.
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def summary_figures(summary: Summary) -> dict[str, np.ndarray]:
    """Pick the figures of a `Summary` that results hold.

    The status becomes text, and the cause of a failure becomes `reason`, which is otherwise empty.
    """
    figures = {name: np.asarray(value) for name, value in summary._asdict().items()}
    del figures["loss"]
    figures["status"] = _named(Status, figures["status"])
    figures["reason"] = _named(Cause, figures.pop("cause"))
    return figures


def summary_variables(
    summary: Summary, dims: tuple[str, ...], units: Units = UNKNOWN
) -> dict[str, xr.Variable]:
    """Give `summary_figures` their dimensions and their units. `units` are the loop's."""
    import xarray as xr  # A command that only prints JSON is spared this slow import.

    variables = {}
    for name, value in summary_figures(summary).items():
        unit = units.input if name == "input_rms" else _fixed_unit(name)
        variables[name] = xr.Variable(dims, value, {"units": unit or "1"})
    return variables


def _named(members: Iterable[Status | Cause], codes: np.ndarray) -> np.ndarray:
    """Replace each code by the text of the member that has this number."""
    # An array of text is as wide as its longest entry, so texts that do not occur are left out.
    texts = [str(member) if (codes == int(member)).any() else "" for member in members]
    return np.array(texts)[codes]


def _fixed_unit(figure: str) -> str:
    """Give the unit that a figure has for any plant, or no text if it has none."""
    if figure.endswith("_db"):
        return "dB"
    return "s" if figure == "settling_time" else ""


class Result(abc.ABC):
    """The outcome of a study. Its dataset holds all of it, so a stored result opens whole.

    Printing it gives the command's tables. `jbeam.open_result` reads back what `save` wrote.

    Example:
        >>> import jbeam
        >>> result = jbeam.simulate("displacement")
        >>> result.to_xarray()["input"].attrs["units"], list(result.figures())
        ('N', ['response', 'control', 'spectra'])
    """

    study: ClassVar[str]
    """The command that makes this kind of result."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._scenario: Scenario | None = None

    @classmethod
    def of(cls, scenario: Scenario, dataset: xr.Dataset) -> Self:
        """A new result, which records the scenario, the seed and the versions."""
        stamp = {
            "study": cls.study,
            "scenario": scenario.to_toml(),
            "seed": scenario["seed"],
            "jbeam_version": VERSION,
            "format_version": FORMAT_VERSION,
        }
        result = cls(dataset.assign_attrs(stamp | dataset.attrs))
        result._scenario = scenario
        return result

    @classmethod
    def opened(cls, dataset: xr.Dataset, path: Path) -> Self:
        """Wrap a dataset that was read from `path`, and refuse it if a part is missing."""
        from jbeam.readers.variables import blaming_the_file

        with blaming_the_file(path):
            result = cls(dataset)
            # Reading the scenario and one run shows any damage now, while the file can be named.
            result._scenario_data()
            next(result._each_run(), None)
        return result

    @property
    def scenario(self) -> Scenario:
        """The scenario that the study started from. No file holds a block written in Python."""
        return self._scenario or Scenario(self._scenario_data())

    @property
    @abc.abstractmethod
    def runs(self) -> list[dict[str, Any]]:
        """One dictionary a run: its figures, and in `values` the keys that it changes.

        A run whose `status` is "failed" says why in `reason`.
        """

    def to_xarray(self) -> xr.Dataset:
        """All of the data, with each variable's unit in its `units` attribute."""
        return self._dataset.copy()

    def to_json(self) -> str:
        """One strict JSON object, with `scenario`, `runs` and the study's own fields."""
        head = {"scenario": self._scenario_data(), **self._json_fields()}
        return json_text(head, self._each_run())

    @abc.abstractmethod
    def figures(self) -> "dict[str, Figure]":
        """Every figure by name, the main one first."""

    def plot(self) -> "Figure":
        """The main figure."""
        return next(iter(self.figures().values()))

    def save(
        self,
        folder: str | os.PathLike[str],
        overwrite: bool = False,
        figures: str | Iterable[str] | None = None,
    ) -> list[Path]:
        """Write the data as netCDF and CSV, the scenario and the figures.

        A file that the study read is never replaced.

        Args:
            folder: Where the files go. It is made if need be.
            overwrite: Whether to replace an earlier result, and remove the files that only it had.
            figures: Formats to draw the figures in besides PNG: "svg", "pdf" or both.

        Returns:
            The files that were written.
        """
        folder = Path(folder).expanduser()
        with writing.drawing_also(figures), writing.claim(folder):
            writing.check_folder(folder, overwrite)
            return self.write_claimed(folder, overwrite)

    @abc.abstractmethod
    def __rich__(self) -> "RenderableType":
        """Lay out the tables and paragraphs that the command prints."""

    def __repr__(self) -> str:
        from rich.console import Console

        from jbeam.results.tables import rendered

        console = Console(width=_PRINTED_WIDTH, color_system=None, force_jupyter=False)
        return rendered(self.__rich__(), console)

    def _repr_html_(self) -> str:
        # The class keeps MathJax from reading a user's dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'

    def write_claimed(self, folder: Path, overwrite: bool) -> list[Path]:
        """Do what `save` does, for a study that already holds the folder's claim."""
        from jbeam.results import formats

        # The runs are gone through twice, because millions of them would not fit in memory.
        columns = list(dict.fromkeys(name for run in self._each_run() for name in flattened(run)))
        rows = (strict_json(flattened(run)) for run in self._each_run())
        files: dict[str, Iterable[Any]] = {writing.RUNS: formats.csv_pieces(columns, rows)}
        contents = {writing.SCENARIO: self._dataset.attrs["scenario"], **self._text_files(folder)}
        for name, content in contents.items():
            files[name] = [content.encode() if isinstance(content, str) else content]
        for name, figure in self.figures().items():
            for suffix in writing.FIGURE_FORMATS.get():
                files[f"{name}.{suffix}"] = _image(figure, suffix)
        files[writing.DATA] = [formats.netcdf_bytes(self._dataset)]
        metadata = strict_json(self._metadata(columns))
        return writing.write_result(folder, files, metadata, self._inputs(), overwrite)

    def _inputs(self) -> list[str | Path]:
        """List the files that the study read: its scenario's, and those of a key that it varied."""
        # Only a scenario key has a dot in its name, and only text can name a file.
        varied = [
            from_variable(variable)
            for name, variable in self._dataset.variables.items()
            if "." in str(name) and variable.dtype.kind in "UO"
        ]
        origins = self._scenario.origins if self._scenario else ()
        return [*origins, *files_named(self._scenario_data(), varied)]

    def _metadata(self, columns: list[str]) -> dict[str, object]:
        """Gather what a CSV file has no place for: the result's origin and its columns' units."""
        data = self._dataset
        units = {}
        for name in columns:
            stored_unit = data[name].attrs.get("units") if name in data else None
            if unit := _fixed_unit(name) or stored_unit:
                units[name] = unit
        return {name: data.attrs[name] for name in _STAMP} | {"units": units}

    def _scenario_data(self) -> dict[str, Any]:
        """Read the stored scenario without validating it, which needs none of its files."""
        return tomllib.loads(self._dataset.attrs["scenario"])

    def _each_run(self) -> Iterator[Run]:
        """Go through `runs`. A study of very many overrides this to make them one at a time."""
        return iter(self.runs)

    def _json_fields(self) -> dict[str, Any]:
        """Give the study's own fields of the JSON, beside `scenario` and `runs`."""
        return {}

    def _text_files(self, folder: Path) -> Mapping[str, str | bytes]:
        """Give the content of the study's own files, by the names that they get in `folder`."""
        return {}


def _image(figure: "Figure", suffix: str) -> Iterator[bytes]:
    """Draw a figure in a file format. As a generator, this waits until the file is written."""
    import matplotlib

    image = io.BytesIO()
    # Journals refuse the default Type 3 fonts, and the salt keeps random names out of an SVG.
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "jbeam"}):
        figure.savefig(image, format=suffix, metadata=_UNDATED.get(suffix))
    yield image.getvalue()
