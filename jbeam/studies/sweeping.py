"""`sweep`: a run for every cell of a grid, of which only the summaries are kept."""

import contextlib
import hashlib
import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from jbeam import writing
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, JbeamWarning
from jbeam.execution.batch import Chunk
from jbeam.execution.checkpoint import Checkpoint
from jbeam.execution.cluster import ExecutorLike, connect
from jbeam.execution.devices import runs_wide, use_device
from jbeam.execution.fingerprint import fingerprint
from jbeam.execution.grid import Axes, Grid
from jbeam.execution.runs import groups, kept_design, warn_if_idle
from jbeam.execution.scheduling import run_chunks
from jbeam.loop.baselines import shapes_baseline
from jbeam.loop.metrics import Summary
from jbeam.results.labelled import coordinates
from jbeam.results.result import files_named, summary_variables
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import Progress, silent
from jbeam.studies.stored import open_result
from jbeam.studies.sweep_result import FIGURE, SweepResult, measure

_BLOCK = 2**16  # cells whose values are held at once
_KEPT_BYTES = 50e6  # of validated loops, which need not be built again


@float64()
def sweep(
    scenario: ScenarioLike,
    vary: Axes | None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: ExecutorLike = None,
    device: str | None = None,
    progress: Progress = silent,
) -> SweepResult:
    """Run the scenario for every combination of the values in `vary`.

    A matched target and a virtual sensor keep their design when the plant, the disturbance or the
    sensor's errors vary. The result's `scenario` then holds that design.

    Args:
        scenario: A scenario, a built-in name or a TOML file.
        vary: The values of each key, in the key's unit, as in `{"controller.delay": range(10)}`.
        out: A folder for the result. Runs are stored there as they finish, so the same call
            resumes an interrupted sweep, and opens a finished one.
        overwrite: Whether to replace what `out` holds. An interrupted sweep still resumes.
        executor: A Dask scheduler's address, a Dask client or a `concurrent.futures` executor.
            By default, the runs stay on this machine.
        device: "cpu", "gpu" or "auto", the default, which gives only large batches to a GPU.
        progress: Called with the number of finished runs and the number of all.

    Returns:
        The figures of every run, with attenuation in decibels and a dimension for each key.

    Example:
        >>> import jbeam
        >>> result = jbeam.sweep("displacement", {"controller.sign": [-1, 1]})
        >>> result.best()[0]["values"]
        {'controller.sign': -1}
    """
    scenario, grid = load(scenario), Grid(vary)
    with use_device(device), connect(executor) as connected:
        if connected is None:
            runs_wide(grid.size)  # A missing device is refused before any work.
        if out is None:
            plan = _Plan(scenario, grid)
            return plan.result(run_chunks(plan, grid.size, progress, connected))
        folder = Path(out).expanduser()
        # The files are digested before they are read, so a change between the two cannot hide.
        checkpoint, plan = Checkpoint(folder, fingerprint(scenario, grid)), _Plan(scenario, grid)
        with writing.claim(folder):
            if not overwrite and (finished := _finished(folder, checkpoint)):
                return finished
            resumes = checkpoint.resumes(overwrite)
            own = [*writing.USUAL_FILES, *(f"{FIGURE}.{x}" for x in writing.FIGURE_FORMATS.get())]
            plan.spare_inputs(folder, own)
            if not overwrite:  # A sweep killed while it saved has left some of its own files.
                writing.refuse_existing(folder, [writing.DATA, *([] if resumes else own)])
            if not resumes:
                checkpoint.begin()
            summary = run_chunks(plan, grid.size, progress, connected, checkpoint)
            result = plan.result(summary, fingerprint=checkpoint.digest)
            result.write_claimed(folder, overwrite=True)
            checkpoint.remove()
            return result


class _Plan:
    """Every cell, in chunks as large as may be. Making it validates them all."""

    def __init__(self, scenario: Scenario, grid: Grid) -> None:
        self.scenario, self.grid = scenario, grid
        first = next(grid.cells())
        self.first = scenario.set(first)
        # Most mistakes show at the end of an axis, and a kind may bring a key into use.
        others = [
            scenario.set(first | {key: value})
            for key, values in grid.axes.items()
            for value in (values if grid.numbers[key] is None else values[-1:])
        ]
        warn_if_idle([self.first, *others], grid.axes)
        self.digests, self.kept, size = [], list[Any](), 0
        for chunk in self._chunks():
            self.digests.append(_digest(chunk))
            size += sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(chunk))
            if size <= _KEPT_BYTES or not self.kept:
                self.kept.append(chunk)
        self.design = kept_design(scenario, grid.axes, self)
        self.stored = scenario.set(self.design) if self.design else scenario

    def __iter__(self) -> Iterator[Chunk]:
        yield from self.kept
        if len(self.kept) == len(self.digests):
            return
        again = zip(self._chunks(), self.digests, strict=False)
        for chunk, digest in itertools.islice(again, len(self.kept), None):
            if _digest(chunk) != digest:
                raise InputError(
                    f"{self.scenario.source}: a model or recording file changed while the sweep "
                    "ran. Restore it to resume, or run the sweep again with --overwrite."
                )
            yield chunk

    def result(self, summary: Summary, **attributes: str) -> SweepResult:
        loop, grid = self.kept[0].loop, self.grid
        shaped = Summary._make(values.reshape(grid.shape) for values in summary)
        dataset = xr.Dataset(
            summary_variables(shaped, tuple(grid.axes), loop.units),
            coordinates(self.first, grid, loop.units),
            attributes | {"measure": measure(loop)},
        )
        if self.design:
            dataset.attrs["kept_design"] = " and ".join(self.design)
        return SweepResult.of(self.stored, dataset)

    def spare_inputs(self, folder: Path, names: list[str]) -> None:
        """Refuse now what saving would refuse after all the runs."""
        varied = [self.grid.axes[key] for key, found in self.grid.numbers.items() if found is None]
        inputs = [*self.scenario.origins, *files_named(self.scenario.to_dict(), varied)]
        with contextlib.suppress(OSError):  # A stored scenario that runs again stays as it is.
            if (folder / writing.SCENARIO).read_bytes() == self.stored.to_toml().encode():
                names = [name for name in names if name != writing.SCENARIO]
        writing.refuse_inputs(folder, names, inputs)  # type: ignore[arg-type]

    def _chunks(self) -> Iterator[Chunk]:
        grid, keys = self.grid, list(self.grid.axes)
        # An order of the axes in which neighbours share a loop, and within it a baseline.
        order = list(range(len(keys)))
        if len(keys) > 1:
            loop = build(self.first)
            ranks = [(loop.leaf(key) is not None, not shapes_baseline(loop, key)) for key in keys]
            order.sort(key=ranks.__getitem__)
        for start in range(0, grid.size, _BLOCK):
            cells = np.arange(start, min(start + _BLOCK, grid.size))
            if order:
                places = np.unravel_index(cells, [grid.shape[axis] for axis in order])
                cells = np.ravel_multi_index([places[at] for at in np.argsort(order)], grid.shape)
            for chunk in groups(self.scenario, grid.take(cells)):
                yield chunk._replace(rows=cells[chunk.rows])


def _digest(chunk: Chunk) -> bytes:
    digest = hashlib.sha256()
    for leaf in filter(eqx.is_array, jax.tree.leaves(chunk.loop)):
        digest.update(leaf.tobytes())
    return digest.digest()


def _finished(folder: Path, checkpoint: Checkpoint) -> SweepResult | None:
    """The folder's result, if it is of this very sweep."""
    try:
        stored = open_result(folder)
    except InputError:
        return None
    is_same = stored.to_xarray().attrs.get("fingerprint") == checkpoint.digest
    if not (is_same and isinstance(stored, SweepResult)):
        return None
    if checkpoint.resumes(overwrite=True):  # It was killed after it saved.
        checkpoint.remove()
    warnings.warn(
        f"{folder} already holds this sweep, so this is the stored result. "
        "To run it again, add --overwrite (overwrite=True in Python).",
        JbeamWarning,
        stacklevel=4,
    )
    return stored
