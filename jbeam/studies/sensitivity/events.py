"""What each ordinary event of a working day does to the controller."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.blocks.stages.base import Fault, Phase
from jbeam.errors import InputError
from jbeam.execution import batch, devices, field
from jbeam.execution.uncertainty import pin_frequency
from jbeam.loop.loop import Loop, sampled_plant, segments_of, with_length_as_value
from jbeam.loop.metrics import open_loop
from jbeam.loop.rollouts import Response, respond
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.scenario import Scenario, build, designed
from jbeam.studies.options import Progress
from jbeam.studies.sensitivity import outcomes

# A controller survives an event if it ends no more than so many decibels louder than none.
_LOUDER_DB = 0.5
# It must also burst to no more than so many times the motion without control.
_WORST_BURST = 3.0


class _Run(NamedTuple):
    """The mean square of the judged motion in each segment of one event's runs, and their end."""

    free: np.ndarray
    controlled: np.ndarray
    attenuation_db: float
    phase: str
    reason: str


def analyse(
    scenario: Scenario, progress: Progress, *, events: field.Sizes | None = None
) -> outcomes.Outcome:
    field.check_sizes(events or {})
    scenario = pin_frequency(designed(scenario))
    day = field.working_day(scenario, events or {})
    if not day.runs:
        raise InputError(f"{scenario.source}: no event is left to run. Drop fewer of them.")
    loops = [with_length_as_value(build(each)) for each in day.runs.values()]
    found = _run_all(loops, day.times.judged, progress)

    segments = jax.tree.map(np.asarray, segments_of(loops[0]))
    segment_time = int(segments.size) * loops[0].sample_time
    width = max(round(day.times.burst_window / segment_time), 1)
    free = _rolling_rms(np.array([run.free for run in found]), width)
    controlled = _rolling_rms(np.array([run.controlled for run in found]), width)
    attenuation = np.array([run.attenuation_db for run in found])
    burst = controlled.max(axis=1) / free.max(axis=1)

    motion = {"units": loops[0].units.judged, "long_name": "RMS motion"}
    variables = {
        "rms_attenuation_db": ("event", attenuation, {"units": "dB"}),
        "burst": ("event", burst, {"units": "1"}),
        "survives": ("event", (attenuation >= -_LOUDER_DB) & (burst <= _WORST_BURST)),
        "phase": ("event", [run.phase for run in found]),
        "off_reason": ("event", [run.reason for run in found]),
        "motion": (("loop", "event", "time"), np.stack([free, controlled]), motion),
    }
    time = (np.arange(free.shape[1]) + width / 2) * segment_time
    coordinates = {
        "event": list(day.runs),
        "loop": ["open", "closed"],
        "time": ("time", time, {"units": "s"}),
    }
    about = {
        "measure": "rms_attenuation_db",
        "event_time": day.times.event,
        "judged_time": day.times.judged,
        "burst_time": width * segment_time,
        "left_out": json.dumps(day.left_out),
    }
    return scenario, xr.Dataset(variables, coordinates, about)


def _run_all(loops: list[Loop], judged_time: float, progress: Progress) -> list[_Run]:
    jobs, free_runs = [], []
    for done, loop in enumerate(loops):
        progress(done, 2 * len(loops))
        baseline = open_loop(loop, sampled_plant(loop))._replace(origin=None)
        shared = batch.Shared(loop, baseline)
        jobs.append(devices.Job(_respond, shared, batch.unchanged_run(loop), batch.run_bytes(loop)))
        free_runs.append(baseline.open_loop)
    controlled_runs = [devices.take_rows(rows, 0) for rows in devices.map_jobs(jobs)]
    progress(2 * len(loops), 2 * len(loops))
    segments = segments_of(loops[0])
    first_judged = int(segments.steps) - round(judged_time / loops[0].sample_time)
    judged = slice(first_judged // int(segments.size), int(segments.used))
    return [_compared(*pair, judged) for pair in zip(free_runs, controlled_runs, strict=True)]


def _respond(shared: batch.Shared, values: batch.Columns) -> Response:
    assert shared.baseline is not None
    return respond(shared.loop.set(values), shared.baseline.plant)


def _compared(free: Response, controlled: Response, judged: slice) -> _Run:
    """`judged` picks the last segments of the run."""
    free = jax.device_get(free)
    # A run that overflowed has no figure.
    with np.errstate(all="ignore"):
        decibels = 10 * np.log10(
            free.late.mean_square[judged].sum() / controlled.late.mean_square[judged].sum()
        )
    phase = reason = ""
    if controlled.verdict is not None:
        phase = str(Phase(int(controlled.verdict.phase)))
        reason = str(Fault(int(controlled.verdict.reason)))
    return _Run(
        free=np.asarray(free.segments.mean_square)[: judged.stop],
        controlled=np.asarray(controlled.segments.mean_square)[: judged.stop],
        attenuation_db=float(decibels) if np.isfinite(decibels) else np.nan,
        phase=phase,
        reason=reason,
    )


def _rolling_rms(mean_squares: np.ndarray, width: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(mean_squares, width, axis=1)
    with np.errstate(over="ignore"):
        return np.sqrt(windows.mean(axis=2))


def runs(dataset: xr.Dataset) -> list[dict[str, Any]]:
    names = ("event", "rms_attenuation_db", "burst", "survives", "phase", "off_reason")
    rows = outcomes.rows_of(dataset[list(names[1:])], "event")
    return [{"values": {}} | {name: row[name].item() for name in names} for row in rows]


def fields(dataset: xr.Dataset) -> dict[str, Any]:
    return {"left_out": json.loads(dataset.attrs["left_out"])}


def report(dataset: xr.Dataset) -> RenderableType:
    found, about = runs(dataset), dataset.attrs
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
    test = (
        f"more than {_LOUDER_DB:g} dB louder than without control, or bursts above {_WORST_BURST:g}"
    )
    if not lost:
        return f"The controller survives every event: no run ends {test}."
    remedy = "Lower supervisor.loudest, or make the controller gentler"
    if not is_supervised:
        remedy = "Add a [supervisor], a [dc_blocker] and forgetting"
    return f"The controller does not survive {', '.join(lost)}: the run ends {test}. {remedy}."
