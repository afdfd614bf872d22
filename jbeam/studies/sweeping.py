"""`sweep`: a run for every cell of a grid, of which only the summaries are kept."""

import os
import warnings
from pathlib import Path

from jbeam import writing
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, JbeamWarning
from jbeam.execution.checkpoint import Checkpoint
from jbeam.execution.cluster import ExecutorLike, connect
from jbeam.execution.devices import runs_wide, use_device
from jbeam.execution.fingerprint import fingerprint
from jbeam.execution.grid import Axes, Grid
from jbeam.execution.scheduling import run_chunks
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario
from jbeam.studies.options import Progress, silent
from jbeam.studies.stored import open_result
from jbeam.studies.sweep_plan import Plan
from jbeam.studies.sweep_result import FIGURE, SweepResult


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
    scenario = load(scenario)
    grid = Grid(vary)
    with use_device(device), connect(executor) as connected:
        if connected is None:
            runs_wide(grid.size)  # A missing device is refused before any work.
        if out is None:
            plan = Plan(scenario, grid)
            return plan.result(run_chunks(plan, grid.size, progress, connected))
        folder = Path(out).expanduser()
        # The files are digested before they are read, so a change between the two cannot hide.
        checkpoint = Checkpoint(folder, fingerprint(scenario, grid))
        plan = Plan(scenario, grid)
        with writing.claim(folder):
            if not overwrite and (finished := _finished(folder, checkpoint)):
                return finished
            _begin_or_resume(folder, plan, checkpoint, overwrite)
            summary = run_chunks(plan, grid.size, progress, connected, checkpoint)
            result = plan.result(summary, fingerprint=checkpoint.digest)
            result.write_claimed(folder, overwrite=True)
            checkpoint.remove()
            return result


def _begin_or_resume(folder: Path, plan: Plan, checkpoint: Checkpoint, overwrite: bool) -> None:
    """Make the folder ready, and refuse now what saving would refuse after all the runs."""
    resumes = checkpoint.resumes(overwrite)
    figures = [f"{FIGURE}.{suffix}" for suffix in writing.FIGURE_FORMATS.get()]
    written = [*writing.USUAL_FILES, *figures]
    changed = written
    if _holds_scenario(folder, plan.stored_scenario):
        # The folder's own scenario may be run again, because saving leaves it as it is.
        changed = [name for name in written if name != writing.SCENARIO]
    writing.refuse_inputs(folder, changed, plan.inputs())
    if not overwrite:
        # A sweep that was killed while it saved has left some of its own files.
        in_the_way = [writing.DATA] if resumes else [writing.DATA, *written]
        writing.refuse_existing(folder, in_the_way)
    if not resumes:
        checkpoint.begin()


def _holds_scenario(folder: Path, scenario: Scenario) -> bool:
    try:
        return (folder / writing.SCENARIO).read_bytes() == scenario.to_toml().encode()
    except OSError:
        return False


def _finished(folder: Path, checkpoint: Checkpoint) -> SweepResult | None:
    """Open the folder's result, if it is of this very sweep."""
    try:
        stored = open_result(folder)
    except InputError:
        return None
    is_same = stored.to_xarray().attrs.get("fingerprint") == checkpoint.digest
    if not (is_same and isinstance(stored, SweepResult)):
        return None
    # A sweep that was killed just after it saved has left its checkpoint behind.
    if checkpoint.resumes(overwrite=True):
        checkpoint.remove()
    warnings.warn(
        f"{folder} already holds this sweep, so this is the stored result. "
        "To run it again, add --overwrite (overwrite=True in Python).",
        JbeamWarning,
        stacklevel=4,
    )
    return stored
