"""`tune`: checks the request, and runs a search for each cell or one for all."""

import contextlib
import functools
import numbers
import threading
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax

from jbeam import limits
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, JbeamWarning, suggestion
from jbeam.execution.cluster import ExecutorLike, map_tasks
from jbeam.execution.devices import runs_wide, use_device, workers
from jbeam.execution.gathering import Gathering, run_jobs
from jbeam.execution.grid import Axes, Grid
from jbeam.execution.uncertainty import nominal
from jbeam.loop.loop import sustained_duration
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import MAX_SEED, Progress, by_key, key_list, silent, whole_number
from jbeam.studies.tuning.freedom import Bounds, free_settings
from jbeam.studies.tuning.problem import Loss, Objective, Sharing
from jbeam.studies.tuning.refinement import DEFAULT_OPTIMISER
from jbeam.studies.tuning.result import TuningResult, tuning_dataset
from jbeam.studies.tuning.rigs import USUAL_TOLERANCES
from jbeam.studies.tuning.robust import LEAN_ORDER, ORDER, orders, redesign
from jbeam.studies.tuning.search import Outcome, Task, search

# Plain and robust: as usual, for a controller of low order, and for a lone cheap cell.
_BUDGETS = {False: (700, 700, 1200), True: (52, 64, 160)}
_FEW_STEPS, _FEW_NUMBERS = 50_000, 20_000
_ROBUST_OVERSHOOT = 2.0
_RUNS_A_CELL, _MOST_GATHERED = 16, 256  # of a usual batch; cells whose batches are joined


@float64()
def tune(
    scenario: ScenarioLike,
    vary: Axes | None = None,
    *,
    robust: bool = False,
    shared: Sharing | None = None,
    free: str | Sequence[str] | None = None,
    fixed: str | Sequence[str] | None = None,
    bounds: Bounds | None = None,
    tolerances: Mapping[str, float] | None = None,
    max_overshoot: float | None = None,
    budget: int | None = None,
    optimiser: optax.GradientTransformation | None = DEFAULT_OPTIMISER,
    loss: Loss | None = None,
    effort_penalty: float = 0.0,
    settling_penalty: float = 0.0,
    seed: int | None = None,
    executor: ExecutorLike = None,
    device: str | None = None,
    progress: Progress = silent,
) -> TuningResult:
    """Find the settings with the most sustained attenuation. Ctrl-C returns the best so far.

    Args:
        scenario: A scenario, a built-in name or a TOML file.
        vary: The values of each key. Every cell of this grid is tuned.
        robust: Tune on imperfect, noisy rigs, for settings that hold on hardware. RCAC then gets
            a matched target model, a virtual sensor, a ramp and perhaps another `order`.
        shared: "mean" or "worst" finds one setting for all cells.
        free: The keys to tune. By default, those of the controller and the filter but `order`,
            and the fields that your own blocks declare with `jbeam.setting`.
        fixed: Keys that must stay as they are, such as `controller.order` or `target.kind`.
        bounds: (low, high) for some keys, which makes them free too.
        tolerances: Half-widths of uncertain keys, as shares: 0.05 is ±5%. A plain tuning
            takes the worst of the nominal case and the corners, or their mean if `shared` is
            "mean". The names "stiffness", "damping", "gain", "tone" and "noise" set the rigs'.
        max_overshoot: The largest motion after `start`, over the largest without control. By
            default 2 in a robust tuning, and unbounded (`math.inf`) in a plain one.
        budget: The work for each cell and rig, in sustained runs. By default 700, or 52 to 64
            in a robust tuning, and more for a lone cell whose runs are cheap.
        optimiser: Any optax optimiser, for the steps along the exact gradient. None takes none.
        loss: A JAX function from a run's summary, as `jbeam.evaluate` gives it, to a number.
        effort_penalty: In dB for each unit RMS of input, such as a newton.
        settling_penalty: In dB for each second of settling time.
        seed: Of the search. By default the scenario's.
        executor: A Dask scheduler's address, a Dask client or a `concurrent.futures` executor.
        device: "auto", "cpu" or "gpu". By default the size of each batch decides.
        progress: Called with the work done and the work in all.

    Returns:
        The figures of each cell before and after, and the `tuned` scenario.

    Example:
        >>> import jbeam
        >>> result = jbeam.tune("displacement", budget=30, optimiser=None)
        >>> result.runs[0]["sustained_db"] > result.runs[0]["before_db"]
        True
    """
    scenario, grid = load(scenario), Grid(vary)
    free = None if free is None else key_list("free", free)
    bounds, tolerances = by_key("bounds", bounds), by_key("tolerances", tolerances)
    if shared not in (None, "mean", "worst"):
        raise InputError(f'shared must be "mean" or "worst", but got {shared!r}.')
    if grid.size > limits.MAX_TUNED_CELLS:
        raise InputError(
            f"The grid has {grid.size:,} cells to tune, past the limit of "
            f"{limits.MAX_TUNED_CELLS:,}. Take fewer values, or sweep them."
        )
    if not (optimiser is None or hasattr(optimiser, "update")):
        raise InputError("optimiser must be made by optax, as optax.adam(0.03) is, or be None.")
    fixed = key_list("fixed", fixed or [])
    for key in fixed:
        scenario[key.replace("target.kind", "duration")]  # Names an unknown key.
    uncertain = _uncertain_keys(tolerances)
    cells = [scenario.set(values) for values in grid.cells()]
    lone = len(cells) == 1 and not uncertain and budget is None and _is_cheap(cells[0])
    budget = None if budget is None else whole_number("budget", budget, 1, limits.MAX_RUNS)
    seed = whole_number("seed", scenario["seed"] if seed is None else seed, 0, MAX_SEED)
    bound = _overshoot_bound(
        _ROBUST_OVERSHOOT if robust and max_overshoot is None else max_overshoot
    )
    objective = Objective(loss, float(effort_penalty), float(settling_penalty), bound)
    objective.check()
    held = {*grid.axes, *uncertain, *fixed}

    def task(cells: list[Scenario]) -> Task:
        redesigns = robust and free is None and cells[0].tables.controller.takes_target
        design = redesign(cells[len(cells) // 2], held, bool(bound)) if redesigns else {}
        cases = [nominal(cell, uncertain).set(design) for cell in cells]
        common = set(grid.axes if shared else ())
        settings = [free_settings(cell, free, bounds, held, common) for cell in cases]
        if any(other != settings[0] for other in settings):
            raise InputError("The cells have different settings, so they cannot share them.")
        sizes = {ORDER: orders(cases[0])} if redesigns and ORDER not in {*held, *bounds} else {}
        lean = bool(sizes) and max(sizes[ORDER]) <= LEAN_ORDER
        work = budget or _BUDGETS[bool(robust)][2 if lone else lean]
        how = tolerances, bool(robust), shared, objective, optimiser, work, seed
        return Task(cells, design, settings[0], sizes, *how)

    outcomes: dict[int, Outcome] = {}
    try:
        with use_device(device):
            tasks = [task(cells)] if shared else [task([cell]) for cell in cells]
            if executor is None:
                _run_here(tasks, outcomes, progress)
            else:
                _run_elsewhere(tasks, outcomes, executor, progress)
        interrupted = False
    except KeyboardInterrupt:
        if not outcomes:
            raise
        interrupted = True
        warnings.warn(
            "The search was stopped. This is the best so far.", JbeamWarning, stacklevel=3
        )
    dataset = tuning_dataset(cells[0], grid, tasks, outcomes, shared, interrupted)
    result = TuningResult.of(scenario, dataset)
    result.cells = cells
    return result


def _uncertain_keys(tolerances: Mapping[str, Any]) -> dict[str, float]:
    """The tolerances of scenario keys, once those of the rigs are checked."""
    for name, width in tolerances.items():
        if name in USUAL_TOLERANCES and not (
            isinstance(width, numbers.Real) and 0 <= float(width) < 1
        ):
            raise InputError(
                f"The tolerance of {name} must be from 0 to below 1, but got {width!r}."
            )
        if "." not in name and name not in (*USUAL_TOLERANCES, "duration", "sample_time"):
            hint = suggestion(name, USUAL_TOLERANCES)
            raise InputError(
                f"The tolerance {name} is no scenario key and no error of a rig. {hint}"
            )
    return {key: width for key, width in tolerances.items() if key not in USUAL_TOLERANCES}


def _overshoot_bound(bound: Any) -> float | None:
    if bound is not None and not (isinstance(bound, numbers.Real) and float(bound) > 1):
        raise InputError(f"max_overshoot must be above 1, or inf for no bound, but got {bound!r}.")
    return None if bound in (None, np.inf) else float(bound)


def _is_cheap(cell: Scenario) -> bool:
    """Whether its runs take less than compiling does."""
    loop = build(cell)
    return (
        getattr(loop.controller, "inputs", 1) == 1
        and loop.solver_steps is None
        and sustained_duration(loop) / loop.sample_time <= _FEW_STEPS
        and sum(map(np.size, jax.tree.leaves(loop.plant))) <= _FEW_NUMBERS
    )


def _run_here(tasks: list[Task], outcomes: dict[int, Outcome], progress: Progress) -> None:
    """In threads, which leaves this one free for Ctrl-C and lets one cell fill another's gaps."""
    stop, lock, spent = threading.Event(), threading.Lock(), [0] * len(tasks)
    total = sum(task.budget for task in tasks)

    def report(index: int, runs: float) -> None:
        with lock:
            spent[index] = int(runs)
            progress(sum(spent), total)

    def run(index: int, gathering: Gathering | None) -> None:
        budget = tasks[index].budget

        def tell(runs: float) -> None:
            report(index, 0.9 * min(runs, budget))  # The last tenth stands for the validation.

        rehearses = not (index or gathering) and workers() > 1 and _is_cheap(tasks[0].cells[0])
        with gathering.member() if gathering else contextlib.nullcontext(run_jobs) as runner:
            if not stop.is_set():
                outcomes[index] = search(tasks[index], tell, stop, runner, rehearses)
                report(index, budget)

    # On an accelerator every cell has a thread, and all their runs go in one wide batch.
    wide = runs_wide(_RUNS_A_CELL * len(tasks))
    together = _MOST_GATHERED if wide else len(tasks)
    for first in range(0, len(tasks), together):
        indices = range(len(tasks))[first : first + together]
        job = functools.partial(run, gathering=Gathering(len(indices)) if wide else None)
        with ThreadPoolExecutor(len(indices) if wide else workers() + 1) as pool:
            try:
                list(map_tasks(job, indices, pool))
            except BaseException:
                stop.set()
                raise


def _run_elsewhere(
    tasks: list[Task], outcomes: dict[int, Outcome], executor: ExecutorLike, progress: Progress
) -> None:
    with contextlib.closing(map_tasks(search, tasks, executor)) as results:
        for index, outcome in results:
            outcomes[index] = outcome
            progress(len(outcomes), len(tasks))
