"""The derivative of attenuation in every continuous setting, checked against a finite step."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.errors import InputError
from jbeam.execution.batch import run_bytes
from jbeam.execution.devices import map_rows
from jbeam.loop.loop import Loop, with_length_as_value
from jbeam.loop.metrics import Summary, evaluate
from jbeam.results.result import summary_variables
from jbeam.results.tables import TextTable, format_value, runs_table, stack
from jbeam.scenario.scenario import Scenario
from jbeam.studies.options import Progress
from jbeam.studies.sensitivity.handles import Handle, Handles, follow_tone
from jbeam.studies.sensitivity.outcomes import Outcome, figures_of, measure_name, rows_of
from jbeam.studies.sweep_result import design_note, measure

_FIGURES = ("attenuation_db", "rms_attenuation_db")
_STEP = 1e-3  # of a setting's size, each way
_ZERO_STEP_DB = 0.01  # the change that the step from a value of zero is sized to give
_AGREEMENT = 0.25  # of the predicted change
_NEGLIGIBLE_DB = 1e-3

Values = dict[str, Any]
Entry = tuple[Handle, tuple[int, ...]]
"""One number: a key, and a place in its list."""


def analyse(
    scenario: Scenario,
    progress: Progress,
    *,
    keys: Sequence[str] | None = None,
    curvature: bool = False,
) -> Outcome:
    handles = Handles(scenario, keys)
    figure = measure(handles.loop)
    shared = with_length_as_value(handles.loop, forward_mode=True), handles.follower
    entries = _entries(handles, named=bool(keys))
    values = np.array([handle.value[place] for handle, place in entries])
    sizes = np.array([handle.size[place] for handle, place in entries])
    rows, size = _rows(entries, np.zeros(len(entries))), run_bytes(handles.loop)
    summaries, both = map_rows(_slope, shared, rows, 2 * size)
    nominal, slopes = jax.tree.map(lambda column: column[0], summaries), both[figure]
    progress(1, 3 + curvature)

    steps = _steps(handles, entries, sizes, slopes)
    changes = np.empty_like(steps)
    for side, step in enumerate(steps):
        stepped, _ = map_rows(_slope, shared, _rows(entries, step), 2 * size)
        changes[side] = getattr(stepped, figure) - getattr(nominal, figure)
        progress(2 + side, 3 + curvature)
    predicted = slopes * steps
    agrees = np.abs(changes - predicted) <= _AGREEMENT * np.abs(predicted) + _NEGLIGIBLE_DB

    percent = np.where(sizes == 0, np.nan, np.abs(sizes) / 100)
    figures = {
        "key": ([handle.key for handle, _ in entries], ""),
        "place": ([" ".join(map(str, place)) for _, place in entries], ""),
        "unit": ([handle.unit for handle, _ in entries], ""),
        "scale": ([handle.setting.scale for handle, _ in entries], ""),
        "value": (values, "unit"),
        "gradient": (both["attenuation_db"], "dB/unit"),
        "rms_gradient": (both["rms_attenuation_db"], "dB/unit"),
        "db_per_percent": (slopes * percent, "dB"),
        "step_db_per_percent": ((changes / steps).mean(axis=0) * percent, "dB"),
        "reliable": (agrees.all(axis=0), ""),
    }
    if curvature:
        bends = map_rows(_curvature, shared, rows, 4 * size)[figure]
        figures["curvature"] = (bends, "dB/unit^2")
        figures["db_per_percent_squared"] = (bends * percent**2, "dB")
        progress(4, 4)
    variables = {
        name: xr.Variable("setting", np.asarray(data), {"units": units} if units else {})
        for name, (data, units) in figures.items()
    }
    labels = [handle.key + "".join(f"[{at}]" for at in place) for handle, place in entries]
    dataset = xr.Dataset(
        variables | summary_variables(nominal, (), handles.loop.units),
        {"setting": labels},
        {"measure": figure, "kept_design": " and ".join(handles.design)},
    )
    # A derivative that a step does not confirm may be of any size, so it comes last, by the step.
    effect = dataset["db_per_percent"].where(dataset["reliable"], dataset["step_db_per_percent"])
    order = np.lexsort([-np.abs(effect.values), ~dataset["reliable"].values])
    return scenario.set(handles.design), dataset.isel(setting=order)


def _slope(shared: tuple[Loop, str | None], row: tuple[Values, Values]) -> tuple[Summary, Values]:
    """The run at a point, and the derivatives of its attenuations along a direction.

    Forward mode takes no memory over time, and one program serves every direction.
    """
    loop, follower = shared

    def attenuation(values: Values) -> tuple[Values, Summary]:
        changed = loop.set(values)
        summary = evaluate(follow_tone(changed, loop, follower) if follower else changed)
        return {name: getattr(summary, name).astype(float) for name in _FIGURES}, summary

    _, slope, summary = jax.jvp(attenuation, row[:1], row[1:], has_aux=True)
    # A run that overflowed has no derivative, but JAX may give its NaN a tangent of zero.
    alive = jnp.where(jnp.isnan(summary.attenuation_db), jnp.nan, 1.0)
    return summary, {name: part * alive for name, part in slope.items()}


def _curvature(shared: tuple[Loop, str | None], row: tuple[Values, Values]) -> Values:
    return jax.jvp(lambda values: _slope(shared, (values, row[1]))[1], row[:1], row[1:])[1]


def _entries(handles: Handles, named: bool) -> list[Entry]:
    entries, tables = [], handles.scenario.tables
    for handle in handles.all:
        if not handle.setting.discrete and handles.loop.leaf(handle.key) is not None:
            places = np.ndindex(handle.value.shape)
            entries += [(handle, at) for at in places if not at or at[0] >= handle.setting.fixed]
        elif named and handle.key not in tables.controller.idle_keys(tables):
            raise InputError(
                f"{handles.scenario.source}: {handle.key} is a whole number or shapes the loop, "
                f"so it has no derivative. Map it instead, with --vary {handle.key}."
            )
    if not entries:
        raise InputError("None of these keys has an effect on this scenario. Choose others.")
    return entries


def _rows(entries: list[Entry], steps: np.ndarray) -> tuple[Values, Values]:
    """A point and a direction for each entry, which alone has moved by its step."""
    values = {handle.key: handle.value for handle, _ in entries}
    directions = {key: np.zeros((len(entries), *value.shape)) for key, value in values.items()}
    points = {key: values[key] + zeros for key, zeros in directions.items()}
    for row, (handle, place) in enumerate(entries):
        directions[handle.key][row, *place] = 1.0
        points[handle.key][row, *place] += steps[row]
    return points, directions


def _steps(
    handles: Handles, entries: list[Entry], sizes: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """A step each way. At the edge of a range, as for a sensor at the tip, both go inwards."""
    from_zero = np.minimum(_ZERO_STEP_DB / np.fmax(np.abs(slopes), 1e-30), _STEP)
    lengths, steps = np.where(sizes == 0, from_zero, _STEP * np.abs(sizes)), []
    for (handle, place), length in zip(entries, lengths, strict=True):
        unit = np.zeros(handle.value.shape)
        unit[place] = length
        ways = [way for way in (1, -1) if handles.accepts(handle, handle.value + way * unit)]
        steps.append(length * np.array([ways[0], ways[0] / 2] if len(ways) == 1 else [1, -1]))
    return np.transpose(steps)


def _by_key(dataset: xr.Dataset, name: str) -> Values:
    """A variable by key, with the entries of a list back in their places. A fixed one is None."""
    found: dict[str, dict[tuple[int, ...], Any]] = {}
    for key, place, value in zip(
        *(dataset[item].values.tolist() for item in ("key", "place", name)), strict=True
    ):
        found.setdefault(key, {})[tuple(map(int, place.split()))] = value
    shaped = {key: np.empty([at + 1 for at in max(parts)], object) for key, parts in found.items()}
    for key, parts in found.items():
        for place, value in parts.items():
            shaped[key][place] = value
    return {key: array.tolist() for key, array in shaped.items()}


def runs(dataset: xr.Dataset) -> list[dict[str, Any]]:
    names = ("gradient", "rms_gradient", "db_per_percent", "reliable", "curvature")
    by_key = {name: _by_key(dataset, name) for name in names if name in dataset}
    return [{"values": {}, **figures_of(dataset), **by_key}]


def report(dataset: xr.Dataset) -> RenderableType:
    run, figure = runs_table(runs(dataset)), dataset.attrs["measure"]
    if dataset["status"] == "failed":
        return stack(run, "The run failed, so it has no derivatives.")
    columns = {
        "value": "value",
        figure.replace("attenuation_db", "gradient"): "derivative\n(dB/unit)",
        "db_per_percent": "dB per\n+1%",
        "curvature": "curvature\n(dB/unit²)",
    }
    reliable = dataset["reliable"].values
    ranked = _table(
        dataset.isel(setting=reliable),
        columns,
        f"Derivatives of the {measure_name(figure)}, largest first",
    )
    doubtful = _table(
        dataset.isel(setting=~reliable),
        columns | {"step_db_per_percent": "the step's\ndB per +1%"},
        f"Not ranked: derivatives that do not predict a step of {_STEP:.1%}",
    )
    notes = {
        "* Per 1% of 1 − value.": (dataset["scale"] == "complement").any(),
        "A setting with no size to take 1% of, such as zero, has a dash.": (
            dataset["db_per_percent"].isnull().any()
        ),
        "A derivative that is not ranked is exact, but attenuation has a kink there, or is rough "
        "or chaotic. Map such a setting with --vary KEY.": not reliable.all(),
    }
    text = "\n".join(note for note, applies in notes.items() if applies)
    return stack(run, ranked, doubtful, text, design_note(dataset))


def _table(dataset: xr.Dataset, columns: dict[str, str], title: str) -> RenderableType:
    shown = [name for name in columns if name in dataset]
    rows = [
        [
            row["setting"].item() + (" *" if row["scale"] == "complement" else ""),
            *(format_value(row[name].values, ".4g") for name in shown),
        ]
        for row in rows_of(dataset, "setting")
    ]
    return TextTable(["setting", *(columns[name] for name in shown)], rows, title) if rows else ""
