"""The derivative of attenuation in every continuous setting, checked against a finite step."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from rich.console import RenderableType

from jbeam.errors import InputError
from jbeam.results.result import summary_variables
from jbeam.results.runs import Run
from jbeam.results.tables import TextTable, format_value, runs_table, stack
from jbeam.scenario.scenario import Scenario
from jbeam.studies.options import Progress
from jbeam.studies.reporting import design_attribute, design_note, measure, measure_name
from jbeam.studies.sensitivity.derivatives import STEP, Derivatives, Entry, finite_steps
from jbeam.studies.sensitivity.handles import Handles
from jbeam.studies.sensitivity.outcomes import Outcome, figures_of, rows_of

# A step confirms a derivative if it misses the predicted change by at most this share of it.
_AGREEMENT = 0.25
# It may miss by this much more, so that a derivative of nearly zero can be confirmed too.
_NEGLIGIBLE_DB = 1e-3


def analyse(
    scenario: Scenario,
    progress: Progress,
    *,
    keys: Sequence[str] | None = None,
    curvature: bool = False,
) -> Outcome:
    """Differentiate attenuation in each number of the keys, and rank them by their effect."""
    handles = Handles(scenario, keys)
    figure = measure(handles.loop)
    entries = _entries(handles, are_named=bool(keys))
    derivatives = Derivatives(handles, entries)
    batches = 4 if curvature else 3

    summaries, gradients = derivatives.first(np.zeros(len(entries)))
    nominal = jax.tree.map(lambda column: column[0], summaries)
    slopes = gradients[figure]
    progress(1, batches)

    steps = finite_steps(handles, entries, slopes)
    changes = np.empty_like(steps)
    for side, step in enumerate(steps):
        stepped, _ = derivatives.first(step)
        changes[side] = getattr(stepped, figure) - getattr(nominal, figure)
        progress(2 + side, batches)
    predicted = slopes * steps
    agrees = np.abs(changes - predicted) <= _AGREEMENT * np.abs(predicted) + _NEGLIGIBLE_DB

    sizes = np.array([entry.size for entry in entries])
    one_percent = np.where(sizes == 0, np.nan, np.abs(sizes) / 100)
    variables = {
        "key": _column([entry.handle.key for entry in entries]),
        "place": _column([" ".join(map(str, entry.place)) for entry in entries]),
        "unit": _column([entry.handle.unit for entry in entries]),
        "scale": _column([entry.handle.setting.scale for entry in entries]),
        "value": _column([entry.value for entry in entries], "unit"),
        "gradient": _column(gradients["attenuation_db"], "dB/unit"),
        "rms_gradient": _column(gradients["rms_attenuation_db"], "dB/unit"),
        "db_per_percent": _column(slopes * one_percent, "dB"),
        "step_db_per_percent": _column((changes / steps).mean(axis=0) * one_percent, "dB"),
        "reliable": _column(agrees.all(axis=0)),
    }
    if curvature:
        curvatures = derivatives.second()[figure]
        variables["curvature"] = _column(curvatures, "dB/unit^2")
        variables["db_per_percent_squared"] = _column(curvatures * one_percent**2, "dB")
        progress(batches, batches)
    dataset = xr.Dataset(
        variables | summary_variables(nominal, (), handles.loop.units),
        {"setting": [entry.label for entry in entries]},
        {"measure": figure, **design_attribute(handles.design)},
    )
    return scenario.set(handles.design), _ranked(dataset)


def _entries(handles: Handles, are_named: bool) -> list[Entry]:
    """List the numbers that have a derivative, and refuse a named key that has none."""
    tables = handles.scenario.tables
    entries = []
    for handle in handles.all:
        if not handle.setting.discrete and handles.is_array(handle.key):
            for place in np.ndindex(handle.value.shape):
                is_fixed = bool(place) and place[0] < handle.setting.fixed
                if not is_fixed:
                    entries.append(Entry(handle, place))
        elif are_named and handle.key not in tables.controller.idle_keys(tables):
            raise InputError(
                f"{handles.scenario.source}: {handle.key} is a whole number or shapes the loop, "
                f"so it has no derivative. Map it instead, with --vary {handle.key}."
            )
    if not entries:
        raise InputError("None of these keys has an effect on this scenario. Choose others.")
    return entries


def _column(values: ArrayLike, unit: str = "") -> xr.Variable:
    return xr.Variable("setting", np.asarray(values), {"units": unit} if unit else {})


def _ranked(dataset: xr.Dataset) -> xr.Dataset:
    """Put the largest effects first.

    A derivative that no step confirms may be of any size. Those come last, in the order of what
    their steps did.
    """
    reliable = dataset["reliable"]
    effect = dataset["db_per_percent"].where(reliable, dataset["step_db_per_percent"])
    return dataset.isel(setting=np.lexsort([-np.abs(effect.values), ~reliable.values]))


def runs(dataset: xr.Dataset) -> list[Run]:
    names = ("gradient", "rms_gradient", "db_per_percent", "reliable", "curvature")
    by_key = {name: _by_key(dataset, name) for name in names if name in dataset}
    return [{"values": {}, **figures_of(dataset), **by_key}]


def _by_key(dataset: xr.Dataset, name: str) -> dict[str, object]:
    """Give a variable by key, with the entries of a list in their places. A fixed one is None."""
    entries: dict[str, dict[tuple[int, ...], object]] = {}
    for row in rows_of(dataset[["key", "place", name]], "setting"):
        place = tuple(map(int, row["place"].item().split()))
        entries.setdefault(row["key"].item(), {})[place] = row[name].item()
    return {key: _nested_lists(by_place) for key, by_place in entries.items()}


def _nested_lists(by_place: dict[tuple[int, ...], object]) -> object:
    shape = [index + 1 for index in max(by_place)]
    array = np.full(shape, None, object)
    for place, value in by_place.items():
        array[place] = value
    return array.tolist()


def fields(dataset: xr.Dataset) -> dict[str, object]:
    return {}


def report(dataset: xr.Dataset) -> RenderableType:
    run = runs_table(runs(dataset))
    if dataset["status"] == "failed":
        return stack(run, "The run failed, so it has no derivatives.")
    figure = dataset.attrs["measure"]
    gradient = "rms_gradient" if figure == "rms_attenuation_db" else "gradient"
    headings = {
        "value": "value",
        gradient: "derivative\n(dB/unit)",
        "db_per_percent": "dB per\n+1%",
        "curvature": "curvature\n(dB/unit²)",
    }
    reliable = dataset["reliable"].values
    ranked = _table(
        dataset.isel(setting=reliable),
        headings,
        f"Derivatives of the {measure_name(figure)}, largest first",
    )
    doubtful = _table(
        dataset.isel(setting=~reliable),
        headings | {"step_db_per_percent": "the step's\ndB per +1%"},
        f"Not ranked: derivatives that do not predict a step of {STEP:.1%}",
    )
    notes = []
    if (dataset["scale"] == "complement").any():
        notes.append("* Per 1% of 1 − value.")
    if dataset["db_per_percent"].isnull().any():
        notes.append("A setting with no size to take 1% of, such as zero, has a dash.")
    if not reliable.all():
        notes.append(
            "A derivative that is not ranked is exact, but attenuation has a kink there, or is "
            "rough or chaotic. Map such a setting with --vary KEY."
        )
    return stack(run, ranked, doubtful, "\n".join(notes), design_note(dataset))


def _table(dataset: xr.Dataset, headings: dict[str, str], title: str) -> RenderableType:
    """Lay out those variables of `headings` that there are. Without settings, there is no table."""
    shown = [name for name in headings if name in dataset]
    rows = []
    for row in rows_of(dataset, "setting"):
        star = " *" if row["scale"] == "complement" else ""
        cells = [format_value(row[name].values, ".4g") for name in shown]
        rows.append([row["setting"].item() + star, *cells])
    if not rows:
        return ""
    return TextTable(["setting", *(headings[name] for name in shown)], rows, title)
