"""Evaluates many runs of one loop that is built already, in this process.

Each run is judged against a baseline, which is its sampled plant and its run without control.
Runs that differ only in the digital chain have the same baseline, so it is computed once for them.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from jbeam.compiler import xla
from jbeam.execution import devices
from jbeam.loop.baselines import shapes_baseline
from jbeam.loop.loop import Loop, sampled_plant, with_length_as_value
from jbeam.loop.metrics import Baseline, Summary, baseline, evaluate, open_loop

Columns = Mapping[str, np.ndarray]
"""For each scenario key that is an array of the loop, one value a run along the first axis."""

_BATCH_BYTES = 100e6
"""A batch for the CPU holds this many bytes of baselines at once, so that memory stays bounded."""

_WIDE_BATCH_BYTES = 1e9
"""A batch for the GPUs holds more bytes of baselines, because only a wide batch fills them."""

_FIXED_WORK = 1000
"""Any step's many small operations take as long as reading this many numbers."""

_KEPT_STATES = 100
"""Reverse mode keeps several hundred states, which take as much as this many runs without it."""


class Chunk(NamedTuple):
    """Runs of one loop. It holds its model, so a worker needs none of the scenario's files.

    Attributes:
        rows: The number of each run in its study.
        loop: The loop that all these runs share.
        columns: The values that each run sets in the loop, in the order of `rows`.
    """

    rows: np.ndarray
    loop: Loop
    columns: Columns

    def part(self, chosen: np.ndarray | slice) -> "Chunk":
        """Select some of the runs.

        Args:
            chosen: A mask, positions or a slice. It counts within this chunk, not the study.

        Returns:
            A chunk of those runs, with the same loop.
        """
        return Chunk(self.rows[chosen], self.loop, devices.take_rows(self.columns, chosen))


class Shared(NamedTuple):
    """What all runs of a batch have in common.

    Attributes:
        loop: The loop in which each run sets its values.
        baseline: The baseline of every run, or None if each `Row` brings its own.
    """

    loop: Loop
    baseline: Baseline | None


class Row(NamedTuple):
    """What sets one run apart from the others. For a whole batch, its arrays are stacked.

    Attributes:
        values: The run's value of each key that varies, in the key's unit.
        baseline: The run's own baseline, or None if `Shared` holds it.
    """

    values: Mapping[str, ArrayLike]
    baseline: Baseline | None


class DistinctRuns(NamedTuple):
    """Which runs have the same baseline.

    Attributes:
        first_runs: For each distinct baseline, the first run that has it.
        baseline_of_run: For each run, the position of its baseline in `first_runs`.
    """

    first_runs: np.ndarray
    baseline_of_run: np.ndarray


def run_bytes(loop: Loop) -> int:
    """Estimate the memory that one run takes on a device.

    Args:
        loop: The loop to run. Only the sizes of its plant and its controller count.

    Returns:
        A generous number of bytes, which decides how many runs a GPU takes at once.
    """
    other_numbers = 30_000
    copies = 4
    numbers = copies * (_covariance_numbers(loop) + _plant_numbers(loop)) + other_numbers
    return numbers * np.dtype(np.float64).itemsize


def step_numbers(loop: Loop) -> int:
    """Estimate the work of one sample, without timing it.

    Args:
        loop: As for `run_bytes`.

    Returns:
        The numbers that a step reads. A CPU core takes about a third of a nanosecond for each.
    """
    solver_step = _FIXED_WORK + _plant_numbers(loop)
    return _covariance_numbers(loop) + solver_step * (loop.solver_steps or 1)


def gradient_bytes(loop: Loop) -> int:
    """Estimate the memory that one run with its gradient takes on a device.

    Args:
        loop: As for `run_bytes`.

    Returns:
        A generous number of bytes.
    """
    return _KEPT_STATES * run_bytes(loop)


def distinct_runs(loop: Loop, columns: Columns) -> DistinctRuns:
    """Find the runs that have the same baseline.

    Args:
        loop: The one that the runs share.
        columns: The values of the runs, for at least one key.

    Returns:
        The first run of each distinct baseline, and for each run the number of its baseline.
    """
    total = devices.count_rows(columns)
    shaping = [column.reshape(total, -1) for column in _shaping(loop, columns).values()]
    # The column of zeros leaves something to compare when no key shapes the baseline.
    table = np.column_stack([np.zeros(total), *shaping])
    _, first_runs, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return DistinctRuns(first_runs, baseline_of_run=inverse.ravel())


def evaluate_columns(loop: Loop, columns: Columns) -> Summary:
    """Run the loop once for each row of the columns, on the device that suits so many runs.

    Args:
        loop: The loop in which each run sets its values.
        columns: Values that are validated already. With no columns, the loop runs once as it is.

    Returns:
        A summary whose fields are NumPy arrays with one entry a run, in the columns' order.
    """
    loop = with_length_as_value(loop)
    if _shaping(loop, columns):
        return _evaluate_with_own_baselines(loop, columns)
    shared = Shared(loop, open_loop(loop, sampled_plant(loop)))
    rows = Row(dict(columns) or unchanged_run(loop), baseline=None)
    return devices.map_rows(evaluate_row, shared, rows, run_bytes(loop))


def evaluate_row(shared: Shared, row: Row) -> Summary:
    """Run and judge one run of a batch. This is the function that the devices compile.

    Args:
        shared: The loop, with the baseline if all runs have the same. A plain pair will do.
        row: The run's values, with its baseline if `shared` has none. A plain pair will do.

    Returns:
        The run's figures, each a scalar.
    """
    loop, common_baseline = shared
    values, own_baseline = row
    run_baseline = own_baseline if common_baseline is None else common_baseline
    return evaluate(loop.set(values), run_baseline)


def _covariance_numbers(loop: Loop) -> int:
    adapted_coefficients = getattr(loop.controller, "size", 0)
    return adapted_coefficients**2


def _plant_numbers(loop: Loop) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(loop.plant))


def _evaluate_with_own_baselines(loop: Loop, columns: Columns) -> Summary:
    """Evaluate runs whose baselines differ, in batches whose baselines fit in memory."""
    total = devices.count_rows(columns)
    needed_bytes = total * _baseline_bytes(loop)
    allowed_bytes = _WIDE_BATCH_BYTES if devices.runs_wide(total) else _BATCH_BYTES
    batch_count = min(total, math.ceil(needed_bytes / allowed_bytes))

    # Runs with the same baseline become neighbours, so that few batches have to compute it.
    order = np.argsort(distinct_runs(loop, columns).baseline_of_run, kind="stable")
    shared = Shared(loop, baseline=None)
    summaries = []
    for runs in np.array_split(order, batch_count):
        values = devices.take_rows(columns, runs)
        rows = Row(values, _baselines(loop, values))
        summaries.append(devices.map_rows(evaluate_row, shared, rows, run_bytes(loop)))

    original_order = np.argsort(order)
    return devices.take_rows(devices.concatenated(summaries), original_order)


def _shaping(loop: Loop, columns: Columns) -> Columns:
    """The columns in which runs must agree to share a baseline."""
    return {key: column for key, column in columns.items() if shapes_baseline(loop, key)}


def _baselines(loop: Loop, columns: Columns) -> Baseline:
    """Stack the baseline of each run. Runs that have the same one compute it once."""
    distinct = distinct_runs(loop, columns)
    rows = devices.take_rows(_shaping(loop, columns), distinct.first_runs) or unchanged_run(loop)
    distinct_baselines = devices.map_rows(_baseline, loop, rows, run_bytes(loop))
    return devices.take_rows(distinct_baselines, distinct.baseline_of_run)


def _baseline(loop: Loop, values: Mapping[str, ArrayLike]) -> Baseline:
    return baseline(loop.set(values))


@xla.jit
def _baseline_bytes(loop: Loop) -> int:
    """Measure the memory of one baseline, without computing it.

    This is compiled so that the command stores the answer, and need not trace a baseline again.
    """
    shapes = jax.tree.leaves(eqx.filter_eval_shape(baseline, loop))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in shapes)


def unchanged_run(loop: Loop) -> Columns:
    """Make one run that sets the seed to what it is, because a batch needs at least one column.

    Args:
        loop: The loop to run.

    Returns:
        The one column.
    """
    return {"seed": np.asarray([loop.seed])}
