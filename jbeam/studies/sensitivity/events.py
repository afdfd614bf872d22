"""What each ordinary event of a working day does to the controller."""

import json
from typing import Any

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.errors import InputError
from jbeam.execution import field, survival
from jbeam.execution.uncertainty import pin_frequency
from jbeam.results.runs import Run, runs_from_columns
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.scenario import Scenario, designed
from jbeam.studies.options import Progress
from jbeam.studies.sensitivity import outcomes


def analyse(
    scenario: Scenario, progress: Progress, *, events: field.Sizes | None = None
) -> outcomes.Outcome:
    """Run the controller through each event. `events` gives some another size, or drops them."""
    field.check_sizes(events or {})
    scenario = pin_frequency(designed(scenario))
    day = field.working_day(scenario, events or {})
    if not day.runs:
        raise InputError(f"{scenario.source}: no event is left to run. Drop fewer of them.")
    progress(0, 2)
    ready = survival.made_ready(day)
    progress(1, 2)
    fates = survival.live_through(ready, {})
    progress(2, 2)

    any_run = next(iter(ready.runs.values()))
    motion = {"units": any_run.loop.units.judged, "long_name": "RMS motion"}
    variables = {
        "rms_attenuation_db": ("event", fates.attenuation_db, {"units": "dB"}),
        "burst": ("event", fates.burst, {"units": "1"}),
        "survives": ("event", fates.survives),
        "phase": ("event", fates.phases),
        "off_reason": ("event", fates.reasons),
        "motion": (("loop", "event", "time"), np.stack([fates.free, fates.controlled]), motion),
    }
    coordinates = {
        "event": fates.events,
        "loop": ["open", "closed"],
        "time": ("time", fates.time, {"units": "s"}),
    }
    about = {
        "measure": "rms_attenuation_db",
        "event_time": day.times.event,
        "judged_time": day.times.judged,
        "burst_time": fates.window,
        "left_out": json.dumps(day.left_out),
    }
    return scenario, xr.Dataset(variables, coordinates, about)


def runs(dataset: xr.Dataset) -> list[Run]:
    names = ("event", "rms_attenuation_db", "burst", "survives", "phase", "off_reason")
    return runs_from_columns({}, {name: dataset[name].values.tolist() for name in names})


def fields(dataset: xr.Dataset) -> dict[str, Any]:
    return {"left_out": json.loads(dataset.attrs["left_out"])}


def report(dataset: xr.Dataset) -> RenderableType:
    found = runs(dataset)
    about = dataset.attrs
    is_supervised = any(run["phase"] for run in found)
    headings = ["event", "RMS\n(dB)", "burst\n(×)"]
    rows = [
        [
            run["event"],
            format_value(run["rms_attenuation_db"], "z.1f"),
            format_value(run["burst"], ".1f"),
        ]
        for run in found
    ]
    if is_supervised:
        headings.append("supervisor\nat the end")
        for row, run in zip(rows, found, strict=True):
            row.append(run["phase"] + (f" ({run['off_reason']})" if run["off_reason"] else ""))
    left_out = fields(dataset)["left_out"]
    return stack(
        TextTable(headings, rows, "Attenuation after each event"),
        f"An event begins at {about['event_time']:g} s, or is there from the start. RMS covers the "
        f"last {about['judged_time']:g} s. Burst: the loudest {about['burst_time']:.3g} s, over "
        "the loudest without control. The plant is the exact model, and the sensors are noisy.",
        "\n".join(f"{name} is left out, because {why}." for name, why in left_out.items()),
        _verdict([run["event"] for run in found if not run["survives"]], is_supervised),
    )


def _verdict(lost: list[str], is_supervised: bool) -> str:
    if is_supervised:
        remedy = "Lower supervisor.loudest, or make the controller gentler."
    else:
        remedy = "jbeam tune --robust adds a supervisor, a DC blocker and forgetting."
    return survival.verdict(lost, remedy)
