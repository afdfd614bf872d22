"""The result of a sweep: one dimension for each key that it varies."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import RenderableType

from jbeam.loop.status import Status
from jbeam.results.labelled import from_variable
from jbeam.results.result import Result
from jbeam.results.runs import Run, runs_from_columns
from jbeam.results.tables import runs_table, stack
from jbeam.studies.reporting import design_note, failures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The sweep's figure, and so its file, has this name.
FIGURE = "sweep"
# A sweep of up to this many runs prints them all.
_ALL_SHOWN = 50
# A larger sweep prints this many of its best runs.
_BEST_SHOWN = 10
# Runs are made into dictionaries this many at a time, which bounds the memory that saving takes.
_RUNS_AT_ONCE = 4096


class SweepResult(Result):
    """The summary of every run of a grid."""

    study = "sweep"

    @property
    def runs(self) -> list[dict[str, Any]]:
        """One dictionary a run, with the last axis running fastest.

        For millions of runs, `to_xarray` takes far less memory.
        """
        return list(self._each_run())

    def best(self, count: int = 1) -> list[dict[str, Any]]:
        """The runs that attenuate most by the scenario's measure, the best first.

        Args:
            count: How many runs to give.
        """
        loss = -self._dataset[self._dataset.attrs["measure"]].values.ravel()
        return self._runs_at(np.argsort(loss, kind="stable")[:count])

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.sweep import sweep_figure

        return {FIGURE: sweep_figure(self._dataset)}

    def __rich__(self) -> RenderableType:
        status = self._dataset["status"].values
        counts = {str(name): np.count_nonzero(status == str(name)) for name in Status}
        tally = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        if status.size <= _ALL_SHOWN:
            table = runs_table(self.runs, title="Attenuation")
        else:
            table = runs_table(self.best(_BEST_SHOWN), title=f"The {_BEST_SHOWN} best runs")
            table.notes = failures(self._dataset)
        noun = "runs" if status.size > 1 else "run"
        return stack(table, f"{status.size:,} {noun}: {tally}.", design_note(self._dataset))

    def _each_run(self) -> Iterator[Run]:
        total = self._dataset["status"].size
        for start in range(0, total, _RUNS_AT_ONCE):
            yield from self._runs_at(np.arange(start, min(start + _RUNS_AT_ONCE, total)))

    def _runs_at(self, cells: np.ndarray) -> list[Run]:
        """Give the runs that have these numbers in the flattened grid."""
        data = self._dataset
        status = data["status"]
        places = np.unravel_index(cells, status.shape) if status.dims else ()
        values = {
            str(key): from_variable(data[key].variable[place])
            for key, place in zip(status.dims, places, strict=True)
        }
        figures = {str(name): data[name].values.ravel()[cells].tolist() for name in data.data_vars}
        return runs_from_columns(values, figures)
