"""`tune`: checks the request, and runs a search for each cell or one for all."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import optax

from jbeam import limits
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, JbeamWarning
from jbeam.execution import field, rigs, uncertainty
from jbeam.execution.aftermath import aftermaths
from jbeam.execution.cluster import ExecutorLike
from jbeam.execution.devices import use_device
from jbeam.execution.grid import Axes, Grid
from jbeam.exporting.c_text import check_clock
from jbeam.scenario import laws, tunable
from jbeam.scenario.control_tables import Redesign
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import MAX_SEED, Progress, by_key, key_list, silent, whole_number
from jbeam.studies.tuning import constants, dispatch, processor, protocol
from jbeam.studies.tuning.descent import DEFAULT_OPTIMISER
from jbeam.studies.tuning.freedom import Bounds, free_settings
from jbeam.studies.tuning.objective import Loss, Objective
from jbeam.studies.tuning.protocol import Sharing
from jbeam.studies.tuning.result import Asked, TuningResult, tuning_dataset
from jbeam.studies.tuning.search import Outcome
from jbeam.studies.tuning.task import Task, pinned, redesign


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
    events: field.Sizes | None = None,
    max_overshoot: float | None = None,
    clock: float | None = None,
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
        vary: The values of each key. Every cell of this grid is tuned. A robust tuning that varies
            the controller's kind compares the kinds.
        robust: Tune on imperfect, noisy rigs, for settings that hold on hardware. The controller
            gets a supervisor and a DC blocker. RCAC also gets a matched target model, a virtual
            sensor, a ramp, forgetting, anti-windup and perhaps another `order`.
        shared: "mean" or "worst" finds one setting for all cells.
        free: The keys to tune. By default, those of the controller and the filter but `order`,
            and the fields that your own blocks declare with `jbeam.setting`.
        fixed: Keys that must stay as they are, such as `controller.order` or `target.kind`,
            or whole tables, such as `supervisor`.
        bounds: (low, high) for some keys, which makes them free too.
        tolerances: Half-widths of uncertain keys, as shares: 0.05 is ±5%. A plain tuning
            takes the worst of the nominal case and the corners, or their mean if `shared` is
            "mean". The names "stiffness", "damping", "gain", "tone" and "noise" set the rigs'.
        events: For a robust tuning, another size of some events by name, or None to drop one.
        max_overshoot: The largest motion after `start`, over the largest without control. By
            default 2 in a robust tuning, and unbounded (`math.inf`) in a plain one.
        clock: A processor's, in MHz. Only designs whose longest step fits the sample time there are
            searched. Without it, a robust tuning takes the cheaper of two designs within 1 dB.
        budget: The work to spend on each cell and rig, in sustained runs. By default a search
            ends when it stops gaining. With a budget, it then goes on from other starts.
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
    scenario = load(scenario)
    grid = Grid(vary)
    free = None if free is None else key_list("free", free)
    fixed = key_list("fixed", fixed or [])
    bounds = by_key("bounds", bounds)
    tolerances = by_key("tolerances", tolerances)
    events = by_key("events", events)
    _check_request(grid, shared, optimiser)
    field.check_sizes(events)
    if clock is not None:
        check_clock(clock)
    if events and not robust:
        raise InputError("Only a robust tuning meets events. Add --robust, or drop --event.")
    for key in fixed:
        tunable.check_key(scenario, key)
    uncertainty.check_names(tolerances)
    tolerances = rigs.widened(tolerances, scenario.tolerances())
    carried = laws.carried_over(scenario, grid.axes)
    cells = [scenario.set(values | carried) for values in grid.cells()]
    budget = None if budget is None else whole_number("budget", budget, 1, limits.MAX_RUNS)
    seed = whole_number("seed", scenario["seed"] if seed is None else seed, 0, MAX_SEED)
    if robust and max_overshoot is None:
        max_overshoot = constants.USUAL_OVERSHOOT
    bound = _overshoot_bound(max_overshoot)
    objective = Objective(
        loss, float(effort_penalty) or None, float(settling_penalty) or None, bound
    )
    objective.check()

    named = uncertainty.USUAL_TOLERANCES
    uncertain = {key: width for key, width in tolerances.items() if key not in named}
    held = {*grid.axes, *uncertain, *fixed}

    def task(own_cells: list[Scenario]) -> Task:
        own_cells = [uncertainty.nominal(cell, uncertain) for cell in own_cells]
        middle = own_cells[len(own_cells) // 2]
        design = Redesign({}, {})
        if robust and free is None:
            design = redesign(middle, held, bounds, fades_in=bound is not None)
        served = grid.axes if shared else ()
        kept = {*held, *design.kept}
        settings, *others = (
            free_settings(cell.set(design.values), free, bounds, kept, served, design.freed)
            for cell in own_cells
        )
        if any(other != settings for other in others):
            raise InputError("The cells have different settings, so they cannot share them.")
        own_cells = pinned(own_cells, settings, always=bool(robust) or not shared)
        if robust:
            # A user's loss has no scale on which an event could be weighed.
            lasting = aftermaths(middle, build(middle), events) if loss is None else []
            ensembles = protocol.robust(tolerances, shared, seed, events, lasting)
        else:
            ensembles = protocol.plain(tolerances, shared, seed)
        return Task(
            own_cells, design, settings, ensembles, objective, optimiser, budget, seed, clock
        )

    def may_resize(key: str) -> bool:
        return free is None and not {key, key.partition(".")[0]} & {*held, *bounds}

    outcomes: dict[int, Outcome] = {}
    interrupted = False
    try:
        with use_device(device):
            tasks = [task(cells)] if shared else [task([cell]) for cell in cells]
            fitting, refusals = _fitting(tasks, may_resize)
            if executor is None:
                dispatch.run_here(list(fitting.values()), outcomes, progress)
            else:
                dispatch.run_elsewhere(list(fitting.values()), outcomes, executor, progress)
    except KeyboardInterrupt:
        if not outcomes:
            raise
        interrupted = True
        warnings.warn(
            "The search was stopped. This is the best so far.", JbeamWarning, stacklevel=3
        )
    asked = Asked(cells[0], grid, shared, bool(robust), tolerances, carried)
    numbers_of_tasks = list(fitting)
    by_task = {numbers_of_tasks[place]: outcome for place, outcome in outcomes.items()}
    result = TuningResult.of(scenario, tuning_dataset(asked, tasks, by_task, refusals, interrupted))
    result.cells = cells
    return result


def _fitting(
    tasks: list[Task], may_resize: Callable[[str], bool]
) -> tuple[dict[int, Task], dict[int, str]]:
    """By their numbers, the tasks as they fit any processor, and why the others do not."""
    fitting, refusals = {}, {}
    for number, task in enumerate(tasks):
        try:
            fitting[number] = processor.fitted(task, may_resize)
        except processor.TooSlow as refusal:
            refusals[number] = str(refusal)
    if not fitting:
        raise InputError("\n".join(dict.fromkeys(refusals.values())))
    for number, reason in refusals.items():
        warnings.warn(f"Case {number + 1} is skipped. {reason}", JbeamWarning, stacklevel=4)
    return fitting, refusals


def _check_request(grid: Grid, shared: object, optimiser: object) -> None:
    if shared not in (None, "mean", "worst"):
        raise InputError(f'shared must be "mean" or "worst", but got {shared!r}.')
    if grid.size > limits.MAX_TUNED_CELLS:
        raise InputError(
            f"The grid has {grid.size:,} cells to tune, past the limit of "
            f"{limits.MAX_TUNED_CELLS:,}. Take fewer values, or sweep them."
        )
    if not (optimiser is None or hasattr(optimiser, "update")):
        raise InputError("optimiser must be made by optax, as optax.adam(0.03) is, or be None.")


def _overshoot_bound(given: object) -> float | None:
    """The checked bound, or None if there is none."""
    if given is None or given == np.inf:
        return None
    if not isinstance(given, numbers.Real) or not float(given) > 1:
        raise InputError(f"max_overshoot must be above 1, or inf for no bound, but got {given!r}.")
    return float(given)
