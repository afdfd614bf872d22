"""The runs of a sweep: all validated before the first begins, and ordered to share their work."""

import hashlib
import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from jbeam.errors import InputError
from jbeam.execution.batch import Chunk
from jbeam.execution.grid import Grid
from jbeam.execution.runs import groups, kept_design, warn_if_idle
from jbeam.loop.baselines import shapes_baseline
from jbeam.loop.metrics import Summary
from jbeam.results.inputs import files_named
from jbeam.results.labelled import coordinates
from jbeam.results.result import summary_variables
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.reporting import design_attribute, measure
from jbeam.studies.sweep_result import SweepResult

# The values of at most this many cells are held at once.
_CELLS_AT_ONCE = 2**16
# Validated loops are kept for their runs up to this size. Any further ones are built again.
_KEPT_BYTES = 50e6


class Plan:
    """Every cell of a grid, in chunks of runs that share a loop.

    Making a plan validates all cells, and iterating over it gives the chunks.
    """

    def __init__(self, scenario: Scenario, grid: Grid) -> None:
        self._scenario = scenario
        self._grid = grid
        self._first_cell = scenario.set(next(grid.cells()))
        warn_if_idle([self._first_cell, *self._telling_cells()], grid.axes)
        self._digests: list[bytes] = []
        self._kept_chunks: list[Chunk] = []
        size = 0
        for chunk in self._build_chunks():
            self._digests.append(_digest(chunk))
            size += sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(chunk))
            if size <= _KEPT_BYTES or not self._kept_chunks:
                self._kept_chunks.append(chunk)
        self._design = kept_design(scenario, grid.axes, self)
        self.stored_scenario = scenario.set(self._design) if self._design else scenario
        """The scenario of the result, which holds any design that the runs keep."""

    def __iter__(self) -> Iterator[Chunk]:
        yield from self._kept_chunks
        if len(self._kept_chunks) == len(self._digests):
            return
        rebuilt = zip(self._build_chunks(), self._digests, strict=False)
        for chunk, digest in itertools.islice(rebuilt, len(self._kept_chunks), None):
            if _digest(chunk) != digest:
                raise InputError(
                    f"{self._scenario.source}: a model or recording file changed while the sweep "
                    "ran. Restore it to resume, or run the sweep again with --overwrite."
                )
            yield chunk

    def result(self, summary: Summary, **attributes: str) -> SweepResult:
        """Lay the summary of all runs out on the grid. The dataset gets the `attributes` too."""
        loop = self._kept_chunks[0].loop
        on_grid = Summary._make(values.reshape(self._grid.shape) for values in summary)
        dataset = xr.Dataset(
            summary_variables(on_grid, tuple(self._grid.axes), loop.units),
            coordinates(self._first_cell, self._grid, loop.units),
            attributes | {"measure": measure(loop)},
        )
        if self._design:
            dataset = dataset.assign_attrs(design_attribute(self._design))
        return SweepResult.of(self.stored_scenario, dataset)

    def inputs(self) -> list[str]:
        """List the files that the runs may read."""
        grid = self._grid
        not_numbers = [values for key, values in grid.axes.items() if grid.numbers[key] is None]
        named = files_named(self._scenario.to_dict(), not_numbers)
        return [*map(str, self._scenario.origins), *named]

    def _telling_cells(self) -> Iterator[Scenario]:
        """Validate the few cells that show most mistakes, before any loop is built.

        A number is most likely out of range at the end of its axis. Any other value is tried,
        because it may be a kind that brings another key into use.
        """
        first = next(self._grid.cells())
        for key, values in self._grid.axes.items():
            are_numbers = self._grid.numbers[key] is not None
            for value in values[-1:] if are_numbers else values:
                yield self._scenario.set(first | {key: value})

    def _axis_order(self) -> list[int]:
        """Order the axes, slowest first, so that neighbours share a loop and then a baseline."""
        keys = list(self._grid.axes)
        if len(keys) < 2:
            return list(range(len(keys)))
        loop = build(self._first_cell)

        def rank(axis: int) -> tuple[bool, bool]:
            shares_loop = loop.leaf(keys[axis]) is not None
            shares_baseline = not shapes_baseline(loop, keys[axis])
            return shares_loop, shares_baseline

        return sorted(range(len(keys)), key=rank)

    def _build_chunks(self) -> Iterator[Chunk]:
        grid = self._grid
        order = self._axis_order()
        for start in range(0, grid.size, _CELLS_AT_ONCE):
            cells = np.arange(start, min(start + _CELLS_AT_ONCE, grid.size))
            if order:
                # Count along the reordered axes, and find those cells' numbers in the grid itself.
                places = np.unravel_index(cells, [grid.shape[axis] for axis in order])
                cells = np.ravel_multi_index([places[at] for at in np.argsort(order)], grid.shape)
            for chunk in groups(self._scenario, grid.take(cells)):
                yield chunk._replace(rows=cells[chunk.rows])


def _digest(chunk: Chunk) -> bytes:
    """Sum up a chunk's loop, so that a file that has changed shows when it is built again."""
    digest = hashlib.sha256()
    for leaf in filter(eqx.is_array, jax.tree.leaves(chunk.loop)):
        digest.update(leaf.tobytes())
    return digest.digest()
