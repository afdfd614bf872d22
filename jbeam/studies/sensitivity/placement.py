"""The physical limit and the tuned attenuation, by actuator position and frequency."""

import json
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.errors import InputError
from jbeam.execution.grid import Grid
from jbeam.execution.runs import evaluate_table
from jbeam.results.labelled import coordinates
from jbeam.results.runs import Run
from jbeam.results.tables import runs_table, stack
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import Progress
from jbeam.studies.reporting import measure, measure_name
from jbeam.studies.sensitivity.outcomes import Outcome
from jbeam.studies.sensitivity.ranges import OpenAxes, with_defaults
from jbeam.studies.sweep_result import SweepResult
from jbeam.studies.tuning.study import tune

_TONE = "disturbance.frequency"
# A default range has only this many values, because each cell costs a whole tuning.
_VALUES = 5
# By default the tone takes these multiples of its frequency, as far as they lie below Nyquist's.
_MULTIPLES = (1, 2, 3, 4)


def analyse(
    scenario: Scenario,
    progress: Progress,
    *,
    vary: OpenAxes | None = None,
    budget: int | None = None,
    seed: int | None = None,
) -> Outcome:
    """Tune the controller anew for each position of the actuator, and each value of another key."""
    grid = Grid(_axes(scenario, vary))
    seed = scenario["seed"] if seed is None else seed
    tuning = tune(scenario, grid.axes, budget=budget, seed=seed, progress=progress)
    if tuning.interrupted:
        raise KeyboardInterrupt  # Half-tuned cells would pass for poor positions.
    first = scenario.set(next(grid.cells()))
    loop = build(first)
    figure = measure(loop)
    cells = tuning.runs
    # A sweep would keep the design, but nobody who moves an actuator keeps that of its old place.
    untuned = [getattr(evaluate_table(scenario.set(cell), {}), figure) for cell in grid.cells()]

    def on_grid(values: Sequence[object], dtype: type, **attributes: str) -> xr.Variable:
        return xr.Variable(list(grid.axes), np.array(values, dtype).reshape(grid.shape), attributes)

    variables = {}
    for name in ("limit_db", "sustained_db", "attenuation_db"):
        variables[name] = on_grid([cell[name] for cell in cells], float, units="dB")
    variables["untuned_db"] = on_grid(untuned, float, units="dB")
    for name in ("status", "reason"):
        variables[name] = on_grid([cell[name] for cell in cells], str)
    tuned = [
        json.dumps({key: value for key, value in cell["values"].items() if key not in grid.axes})
        for cell in cells
    ]
    variables["tuned"] = on_grid(tuned, str, format="json")
    attributes = {"measure": figure, "seed": seed}
    return scenario, xr.Dataset(variables, coordinates(first, grid, loop.units), attributes)


def _axes(scenario: Scenario, vary: OpenAxes | None) -> dict[str, list[Any]]:
    """Complete `vary` to a position and at most one other key, in that order.

    By default the positions are those that the plant offers, and the other key is the tone.
    """
    offered = scenario.tables.plant.actuator_places(_VALUES)
    places = {f"plant.{key}": values for key, values in offered.items()}
    has_steady_tone = _TONE in scenario.settings() and build(scenario).disturbance.stationary
    wanted = dict(vary or {})
    if not wanted and has_steady_tone:
        wanted[_TONE] = None
    if not any(map(_is_position, wanted)):
        if not places:
            _ask_for_places(scenario)
        wanted |= places
    if len(wanted) > 2:
        raise InputError(
            f"Placement takes a position and one other key, but got {', '.join(wanted)}. "
            "For a larger grid, use `jbeam tune --vary`."
        )
    open_keys = [key for key, values in wanted.items() if values is None]
    for key in open_keys:
        if key in places:
            wanted[key] = places[key]
        elif key == _TONE and has_steady_tone:
            wanted[key] = _multiples_of_tone(scenario)
    keys = sorted(wanted, key=lambda key: not _is_position(key))
    return with_defaults(scenario, {key: wanted[key] for key in keys}, _VALUES)


def _is_position(key: str) -> bool:
    """Any key of the plant may stand for a position, such as the file of a model made for one."""
    return key.startswith("plant.")


def _multiples_of_tone(scenario: Scenario) -> list[np.ndarray]:
    tones = np.asarray(scenario[_TONE])
    nyquist = 0.5 / scenario["sample_time"]
    return [n * tones for n in _MULTIPLES if n == 1 or n * tones.max() < nyquist]


def _ask_for_places(scenario: Scenario) -> NoReturn:
    given = dict(scenario.tables.plant)
    key = next((key for key in given if key.startswith("actuator_")), None)
    if key is None and "file" in given:
        raise InputError(
            f"{scenario.source}: this model has no actuator position to move. To compare models, "
            "list their files, as in --vary plant.file=a.mat,b.mat."
        )
    has_several = isinstance(given.get(key), list)
    example = "[a,b],[c,d]" if has_several else "a,b,c"
    raise InputError(
        f"{scenario.source}: jbeam cannot guess where this plant's actuators may go. List the "
        f"positions, as in --vary plant.{key or 'KEY'}={example}."
    )


def runs(dataset: xr.Dataset) -> list[Run]:
    cells = SweepResult(dataset).runs
    for cell in cells:
        cell["values"] |= json.loads(cell.pop("tuned"))
    return cells


def fields(dataset: xr.Dataset) -> dict[str, object]:
    return {}


def report(dataset: xr.Dataset) -> RenderableType:
    figures = ("limit_db", "sustained_db", "status", "untuned_db")
    cells = SweepResult(dataset).runs
    title = f"The {measure_name(dataset.attrs['measure'])} by position, each tuned on its own"
    notes = ["Sustained and status are after tuning. Untuned is the scenario's own setting."]
    if dataset["limit_db"].isnull().any():
        notes.append("A dash is a case with no limit to compute: `jbeam inspect` says why.")
    return stack(runs_table(cells, figures, title), "\n".join(notes))
