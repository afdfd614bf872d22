"""The paper's three tables, run again and set beside the published values."""

import itertools
import json
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr

from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.compiler.precision import float64
from jbeam.execution.devices import use_device
from jbeam.execution.runs import groups
from jbeam.loop.loop import sampled_plant
from jbeam.loop.metrics import Summary
from jbeam.results.result import Result, summary_variables
from jbeam.results.tables import TextTable, failure_notes, format_value, stack
from jbeam.scenario.scenario import Scenario
from jbeam.studies.options import Progress, silent
from jbeam.studies.published import FREQUENCY, NODE, Cell, case_scenarios, published_cells
from jbeam.studies.traces import check_trace_size, judge, trace_dataset

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

# A table has these dimensions.
_CELL = ("frequency", "actuator_node")
# The figures of a case show these signals.
_DRAWN = ("displacement", "acceleration", "input", "coefficients")
# An entry that lies further than this from the published value is marked.
_DIFFERS_DB = 3.0
# Each entry is run again with a tiny change of this key, to see whether it is repeatable. A change
# of the frequency would not do, because over a run it grows into a far larger change of phase.
_NUDGED = "disturbance.amplitude"
# That change is this share of the value.
_NUDGE = 1e-8
# A repeatable entry moves by less than this, which is half of the last digit that the paper prints.
_REPEATS_DB = 0.005

_LEGEND = (
    f"* differs from the paper by more than {_DIFFERS_DB:g} dB.\n"
    f"~ is not repeatable: scaling the force by 1 + {_NUDGE:g} moves it {_REPEATS_DB:g} dB or more."
)


class Reproduction(Result):
    """The cells of the paper's tables, and the traces of one run of each case."""

    study = "reproduce"

    @property
    def runs(self) -> list[dict[str, Any]]:
        names = [name for name, item in self._dataset.items() if "frequency" in item.dims]
        rows = self._dataset[names].to_dataframe(["case", *_CELL]).reset_index("case")
        runs = []
        for row in rows.to_dict("records"):
            values = json.loads(row.pop("changes"))
            runs.append({"values": values, **row})
        return runs

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.reproduction import reproduction_figures

        return reproduction_figures(self._dataset, self._scenario_data()["controller"]["start"])

    def plot(self) -> "Figure":
        from jbeam.plots.reproduction import attenuation_chart

        return attenuation_chart(self._dataset)

    def __rich__(self) -> "RenderableType":
        data = self._dataset
        return stack(
            "Attenuation in dB: ours, and the paper's in brackets.",
            *(case_table(data.sel(case=case)) for case in data["case"].values),
            "\n".join([_LEGEND, *failure_notes(run.get("reason") for run in self.runs)]),
        )

    def _json_fields(self) -> dict[str, Any]:
        cases = self._dataset["case"].values.tolist()
        return {"errors": {case: _errors(self._dataset.sel(case=case)) for case in cases}}


@float64()
@use_device()
def reproduce(
    values: Mapping[str, Any] | None = None, *, progress: Progress = silent
) -> Reproduction:
    """Run the 48 entries of the paper's three tables, and compare them with the published values.

    Args:
        values: Changes keys in all of them, as `Scenario.set` does.
        progress: Called with the number of finished runs and the number of all.

    Returns:
        A run for each entry, with `attenuation_db` and `published_db` in decibels.

    Example:
        >>> import jbeam
        >>> runs = jbeam.reproduce().runs
        >>> len(runs), runs[0]["case"]
        (48, 'displacement')
    """
    values = values or {}
    scenarios = case_scenarios(values)
    base = next(iter(scenarios.values()))
    cases = [_Case(name, scenario, values) for name, scenario in scenarios.items()]
    for case in cases:
        check_trace_size(case.loops[0], case.name, copies=len(cases))
    parts = _run_cases(cases, base, progress)
    dataset = xr.concat(parts, "case", data_vars="all", join="outer")
    example = f"node {base[NODE]}, {base[FREQUENCY]:g} Hz"
    dataset = dataset.assign_coords(case=list(scenarios)).assign_attrs(example=example)
    return Reproduction.of(base, dataset)


class _Case:
    """One of the paper's tables."""

    def __init__(self, name: str, scenario: Scenario, values: Mapping[str, object]) -> None:
        self.name = name
        self.scenario = scenario
        # A key that the user sets takes the place of the paper's value in every cell.
        self.cells = [
            Cell({key: value for key, value in own.items() if key not in values}, published)
            for own, published in published_cells(name)
        ]
        table = {key: [cell.values[key] for cell in self.cells] for key in self.cells[0].values}
        # The cells differ only in arrays, so they all share one loop.
        (chunk,) = groups(scenario, table)
        exact = [chunk.loop.set(cell.values) for cell in self.cells]
        nudge = {_NUDGED: chunk.loop.leaf(_NUDGED) * (1 + _NUDGE)}
        self.loops = exact + [loop.set(nudge) for loop in exact]
        """The loop of each cell, and then the same loops with a nudged disturbance."""

    @float64()
    @use_device()
    def sample_plants(self, stop: threading.Event) -> list[AbstractSampledPlant]:
        """Sample the plant of each of the `loops`, until `stop` is set."""
        return [sampled_plant(loop) for loop in self.loops if not stop.is_set()]

    @float64()
    @use_device()
    def run(
        self,
        base: Scenario,
        sampling: Future[list[AbstractSampledPlant]],
        count_run: Callable[[], None],
        stop: threading.Event,
    ) -> xr.Dataset:
        """Give the table, and the traces of the cell at the frequency and the node of `base`."""
        plants = sampling.result()
        summaries = []
        for loop, plant in zip(self.loops, plants, strict=True):
            if stop.is_set():
                return xr.Dataset()
            summaries.append(jax.device_get(judge(loop, plant)))
            count_run()
        places = [(cell.values[FREQUENCY], cell.values[NODE]) for cell in self.cells]
        example = places.index((base[FREQUENCY], base[NODE]))
        traces = trace_dataset(self.loops[example], plants[example])
        # These traces are for the figures. `simulate` keeps every signal, in full precision.
        with np.errstate(over="ignore"):
            drawn = traces[[name for name in _DRAWN if name in traces]].astype(np.float32)
        return self._table(summaries, base).merge(drawn, combine_attrs="override")

    def _table(self, summaries: list[Summary], base: Scenario) -> xr.Dataset:
        """Set the summaries of the `loops` beside the published values."""
        frequencies = np.unique([cell.values[FREQUENCY] for cell in self.cells])
        nodes = np.unique([cell.values[NODE] for cell in self.cells])
        shape = len(frequencies), len(nodes)

        def as_table(cells: list[Summary]) -> Summary:
            return jax.tree.map(lambda *figures: np.reshape(figures, shape), *cells)

        exact = as_table(summaries[: len(self.cells)])
        nudged = as_table(summaries[len(self.cells) :])
        published = np.reshape([cell.published_db for cell in self.cells], shape)
        # A failed run's NaN is close to nothing, so it differs and is not repeatable.
        is_close = np.abs(exact.attenuation_db - published) <= _DIFFERS_DB
        moved = np.abs(nudged.attenuation_db - exact.attenuation_db)
        changes = _changes(base, self.scenario)
        texts = [json.dumps(changes | cell.values) for cell in self.cells]
        comparison = {
            "published_db": (_CELL, published, {"units": "dB"}),
            "differs": (_CELL, ~is_close),
            "moved_db": (_CELL, moved, {"units": "dB"}),
            "repeatable": (_CELL, moved < _REPEATS_DB),
            "changes": (_CELL, np.reshape(texts, shape)),
        }
        return xr.Dataset(
            {**summary_variables(exact, _CELL, self.loops[0].units), **comparison},
            {"frequency": ("frequency", frequencies, {"units": "Hz"}), "actuator_node": nodes},
        )


def _run_cases(cases: list[_Case], base: Scenario, progress: Progress) -> list[xr.Dataset]:
    """Run the cases in threads, which helps because XLA compiles outside the interpreter's lock."""
    total = sum(len(case.loops) for case in cases)
    done = itertools.count(1)

    def count_run() -> None:
        progress(next(done), total)

    stop = threading.Event()
    pool = ThreadPoolExecutor(2 * len(cases))
    try:
        # Cases whose sensors measure the same quantity have the same sampled plants.
        sampling: dict[str, Future[list[AbstractSampledPlant]]] = {}
        jobs = []
        for case in cases:
            measures = case.scenario["sensor.measures"]
            if measures not in sampling:
                sampling[measures] = pool.submit(case.sample_plants, stop)
            jobs.append(pool.submit(case.run, base, sampling[measures], count_run, stop))
        return [job.result() for job in jobs]
    finally:
        # After Ctrl-C or an error, the other threads must not go on with their runs.
        stop.set()
        pool.shutdown(wait=False)


def _changes(base: Scenario, other: Scenario) -> dict[str, object]:
    """Find the values that turn `base` into `other`. A new kind needs all the keys of its table."""
    before = base.to_dict()
    return {
        f"{name}.{key}": value
        for name, table in other.to_dict().items()
        if isinstance(table, dict)
        for key, value in table.items()
        if before[name].get(key) != value or before[name].get("kind") != table.get("kind")
    }


def _errors(case: xr.Dataset) -> dict[str, float]:
    """Give the mean and the median distance of a table's cells from the published ones."""
    distance = np.abs(case["attenuation_db"].values - case["published_db"].values)
    return {"mean_db": float(np.mean(distance)), "median_db": float(np.median(distance))}


def case_table(case: xr.Dataset) -> TextTable:
    """Lay out one case as the paper does, with the frequencies down and the nodes across."""
    rows = []
    for frequency in case["frequency"].values:
        row = case.sel(frequency=frequency)
        cells = [_cell_text(row.sel(actuator_node=node)) for node in row["actuator_node"].values]
        rows.append([f"{frequency:g} Hz", *cells])
    errors = _errors(case)
    mean = format_value(errors["mean_db"], ".2f")
    median = format_value(errors["median_db"], ".2f")
    return TextTable(
        ["", *(f"node {node}" for node in case["actuator_node"].values)],
        rows,
        f"{case['case'].item()}: mean error {mean} dB, median {median} dB",
    )


def _cell_text(cell: xr.Dataset) -> str:
    """Write our attenuation, the marks of the legend, and the paper's attenuation in brackets."""
    ours = format_value(cell["attenuation_db"].item(), ".2f")
    differs = "*" if cell["differs"] else ""
    wanders = "" if cell["repeatable"] else "~"
    published = f"({cell['published_db'].item():.2f})"
    return f"{ours}{differs + wanders:2}{published:>8}"
