"""Sorts runs of one scenario, in which any keys differ, into the loops that serve them.

A design is what the controller takes from the plant before a run: its model of the path, and its
virtual sensor. The rig is what the controller meets: the plant, the disturbance and the sensor's
errors. The controller keeps its design when the rig changes. Every other key gets a design of its
own.
"""

import contextlib
import json
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jbeam.blocks.affects import Affects
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, JbeamWarning
from jbeam.execution.batch import Chunk, Columns, distinct_runs
from jbeam.execution.grid import RunValues, Values
from jbeam.execution.scheduling import run_chunks
from jbeam.execution.uncertainty import belongs_to_rig
from jbeam.loop.loop import Loop, affected_by
from jbeam.loop.metrics import Summary
from jbeam.scenario.assembly import solver_steps
from jbeam.scenario.design import design_values
from jbeam.scenario.objects import plain
from jbeam.scenario.scenario import Scenario, build

_MOST_CHECKED_INTEGERS = 64
"""Up to this many distinct values of an integer key are all validated. More would take too long."""


class _BuiltLoop(NamedTuple):
    """A loop, and whether it may have a design that its own values do not give."""

    loop: Loop
    has_design: bool


@float64()
def evaluate_table(
    scenario: Scenario,
    table: RunValues,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Summary:
    """Validate all runs of a table, and then evaluate them in this process.

    Args:
        scenario: What all runs have in common.
        table: The values that each run lays over the scenario, in their keys' units.
        progress: Called with the number of finished runs and the number of all.

    Returns:
        A summary whose fields are NumPy arrays with one entry a run, in the table's order.
    """
    chunks = list(groups(scenario, table))
    return run_chunks(chunks, _count_runs(table), progress)


def groups(
    scenario: Scenario, table: RunValues, uncertain: Collection[str] = ()
) -> Iterator[Chunk]:
    """Validate the runs of a table, and sort them by the loop that they share.

    Keys that are arrays in the loop stay in the columns. Each other key needs a loop of its own
    for each of its values.

    Args:
        scenario: What all runs have in common.
        table: The values that each run lays over the scenario, in their keys' units.
        uncertain: More keys that count as errors of the rig, so that the design ignores them.

    Yields:
        A chunk for each loop. Its `rows` are positions in the table.

    Raises:
        InputError: If a run is not valid.
    """
    loop_values = {key: _value_to_build_with(key, column) for key, column in table.items()}
    built = _build_loop(scenario, loop_values, uncertain)
    columns = _array_columns(table, built, uncertain)
    total = _count_runs(table)

    other_columns = [column for key, column in table.items() if key not in columns]
    parts = _runs_that_agree(total, other_columns)
    if len(parts) == 1:
        _validate_extremes(scenario, loop_values, built.loop, columns)
        structure = _structural_columns(scenario.set(loop_values), built.loop, columns)
        parts = _runs_that_agree(total, structure)
    if len(parts) == 1:
        # NumPy arrays keep their 64 bits on a worker, whatever its JAX mode.
        yield Chunk(np.arange(total), jax.device_get(built.loop), columns)
        return

    # Validation is quick, so it all comes before more loops are built.
    for rows in parts:
        scenario.set(_run_at(table, rows[0]))
    for rows in parts:
        part = {key: _take(column, rows) for key, column in table.items()}
        for chunk in groups(scenario, part, uncertain):
            # The chunk counts its rows within the part, and the caller within the table.
            yield chunk._replace(rows=rows[chunk.rows])


def design(scenario: Scenario, uncertain: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Work out what the controller takes from this scenario's plant.

    Args:
        scenario: The scenario whose plant the design is made for.
        uncertain: The keys that are errors of the rig. A controller that runs on the true path,
            as filtered-x LMS does, leaves it for a fixed model only if there are some.

    Returns:
        Each part of the design that the scenario does not give, under the key that would hold it.
    """
    if not _has_design(scenario, uncertain):
        return {}
    loop = build(scenario)
    values = design_values(scenario.tables, loop)
    if uncertain:
        return values
    return {key: value for key, value in values.items() if loop.leaf(key) is not None}


def kept_design(
    scenario: Scenario,
    keys: Iterable[str],
    chunks: Iterable[Chunk],
    uncertain: Collection[str] = (),
) -> dict[str, np.ndarray]:
    """Find the design that a study's runs kept while their rig changed.

    Args:
        scenario: The scenario that the study varied.
        keys: The keys that it varied.
        chunks: All of its runs, from `groups`. They are read only if there is a design.
        uncertain: The same keys that `groups` was given.

    Returns:
        Each part of the scenario's `design` that all runs have, or nothing if no key moved the rig.
    """
    if not any(belongs_to_rig(key, uncertain) for key in keys):
        return {}
    try:
        kept = design(scenario, uncertain)
    except InputError:
        # Then the runs had no design to keep.
        return {}
    if not kept:
        return {}
    for chunk in chunks:
        loop = chunk.loop
        kept = {key: value for key, value in kept.items() if np.array_equal(loop.leaf(key), value)}
    return kept


def warn_if_idle(scenarios: Iterable[Scenario], keys: Iterable[str]) -> None:
    """Warn of each key that has no effect in any of the scenarios.

    Args:
        scenarios: Scenarios that cover the controllers and the target models of a study.
        keys: The keys that the study varies.
    """
    idle_by_scenario = [each.tables.controller.idle_keys(each.tables) for each in scenarios]
    for key in keys:
        if all(key in idle_keys for idle_keys in idle_by_scenario):
            warnings.warn(
                f"{key} has no effect with this controller and target model, so its values all "
                "give the same run. Choose another key.",
                JbeamWarning,
                stacklevel=5,
            )


def _value_to_build_with(key: str, column: Values) -> object:
    """Choose the value of a column whose loop can serve its other values too."""
    if key.endswith(".delay") and _is_numeric(column):
        # The largest delay decides how much history the loop keeps.
        return np.max(np.asarray(column))
    return column[0]


def _build_loop(
    scenario: Scenario, values: Mapping[str, object], uncertain: Collection[str]
) -> _BuiltLoop:
    """Build the loop with these values, but with a design that is made for the scenario's rig."""
    changed = scenario.set(values)
    has_design = _has_design(changed, uncertain)
    not_of_rig = {key: item for key, item in values.items() if not belongs_to_rig(key, uncertain)}
    moves_rig = len(not_of_rig) < len(values)
    if has_design and moves_rig:
        # No design fits a plant with other numbers of channels, so that one gets its own.
        with contextlib.suppress(InputError):
            nominal_design = design(scenario.set(not_of_rig), uncertain)
            loop = build(changed.set(nominal_design))
            return _BuiltLoop(loop, has_design)
    return _BuiltLoop(build(changed), has_design)


def _reaches_hardware(loop: Loop, key: str) -> bool:
    """Whether a key changes what would be measured without control."""
    return affected_by(loop, key) >= Affects.SAMPLES


def _has_design(scenario: Scenario, uncertain: Collection[str]) -> bool:
    """Tell whether the controller takes a model or a virtual sensor from the plant."""
    tables = scenario.tables
    controller = tables.controller
    # Without a target model, the controller needs a fixed model only against uncertain values.
    needs_model = tables.target.needs_model if tables.target else bool(uncertain)
    if needs_model and controller.model_samples() and not controller.model:
        return True
    return getattr(tables.virtual_sensor, "coefficients", None) == "auto"


def _array_columns(table: RunValues, built: _BuiltLoop, uncertain: Collection[str]) -> Columns:
    """Pick the columns whose values can be set in the loop without building it again."""
    columns = {}
    for key, column in table.items():
        is_array = _is_numeric(column) and built.loop.leaf(key) is not None
        if not is_array:
            continue
        shapes_design = _reaches_hardware(built.loop, key) and not belongs_to_rig(key, uncertain)
        if built.has_design and shapes_design:
            continue
        columns[key] = np.asarray(column)
    return columns


def _validate_extremes(
    scenario: Scenario, loop_values: dict[str, object], loop: Loop, columns: Columns
) -> None:
    """Validate the few runs that vouch for all the others in these columns."""
    rows: set[int] = set()
    for key, column in columns.items():
        rows.update(_extreme_rows(column, loop.leaf(key).dtype))
    # Whole runs are validated, because a value may be valid only beside those of its own run.
    for row in rows:
        scenario.set(loop_values | _run_at(columns, row))


def _extreme_rows(column: np.ndarray, dtype_in_loop: np.dtype) -> list[int]:
    """Find the runs whose validity implies that of the others, because ranges are intervals."""
    flat = column.reshape(len(column), -1)
    rows = [*flat.argmin(axis=0), *flat.argmax(axis=0)]
    if dtype_in_loop.kind != "f":
        # An integer key also refuses some values between its extremes, such as 1.5 or a sign of 0.
        _, distinct_rows = np.unique(flat, axis=0, return_index=True)
        if len(distinct_rows) <= _MOST_CHECKED_INTEGERS:
            rows.extend(distinct_rows)
        else:
            has_fraction = (flat != np.round(flat)).any(axis=1)
            rows.extend(np.flatnonzero(has_fraction)[:1])
    return [int(row) for row in rows]


def _structural_columns(scenario: Scenario, loop: Loop, columns: Columns) -> list[Values]:
    """List, for each run, what the building of a loop takes from the values of its arrays.

    Runs that differ in any of these columns cannot share a loop after all.
    """
    shaping = {key: column for key, column in columns.items() if _reaches_hardware(loop, key)}
    # A zero may switch something off, as a sensor without noise changes the measure.
    structure: list[Values] = [column == 0 for column in shaping.values() if 0 in column]
    if shaping and loop.solver_steps is not None:
        structure.append(_solver_steps_by_run(scenario, loop, shaping))
    return structure


def _solver_steps_by_run(scenario: Scenario, loop: Loop, shaping: Columns) -> np.ndarray:
    """Count the solver's steps in a sample for each run. Each distinct plant is examined once."""
    distinct = distinct_runs(loop, shaping)
    steps = []
    for row in distinct.first_runs:
        values = {key: column[row] for key, column in shaping.items()}
        steps.append(solver_steps(scenario.tables, loop.set(values)))
    return np.array(steps)[distinct.baseline_of_run]


def _runs_that_agree(total: int, columns: list[Values]) -> list[np.ndarray]:
    """Divide the numbers of `total` runs into parts, each of which agrees in all the columns."""
    if not columns:
        return [np.arange(total)]
    plain_columns = [plain(column) for column in columns]
    rows_by_values: dict[str, list[int]] = {}
    for row, values in enumerate(zip(*plain_columns, strict=True)):
        # Objects count by identity, because their `repr` leaves out the values of their arrays.
        text = json.dumps(values, default=id)
        rows_by_values.setdefault(text, []).append(row)
    return [np.asarray(rows) for rows in rows_by_values.values()]


def _count_runs(table: RunValues) -> int:
    if not table:
        return 1
    first_column = next(iter(table.values()))
    return len(first_column)


def _run_at(table: RunValues, row: int) -> dict[str, object]:
    return {key: column[row] for key, column in table.items()}


def _take(column: Values, rows: np.ndarray) -> Values:
    if isinstance(column, np.ndarray):
        return column[rows]
    return [column[row] for row in rows]


def _is_numeric(column: Values) -> bool:
    """Tell whether a column makes an array of integers or of real numbers."""
    if not isinstance(column, np.ndarray) and not all(_is_number(value) for value in column):
        return False
    return np.asarray(column).dtype.kind in "iuf"


def _is_number(value: object) -> bool:
    # The exact type is tested, because `isinstance` would take True for a number.
    return type(value) in (int, float) or isinstance(value, np.number)
