"""One run, with its traces."""

import json
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.compiler.precision import float64
from jbeam.execution.devices import use_device
from jbeam.loop.loop import Loop, sampled_plant
from jbeam.loop.rollouts import trace
from jbeam.results.result import Result, summary_figures, summary_variables
from jbeam.results.runs import Run, only_run
from jbeam.results.strict_json import json_text
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.advice import advice
from jbeam.studies.traces import (
    Judged,
    check_trace_size,
    judge_at_length,
    supervision,
    trace_dataset,
)

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure
    from rich.console import RenderableType

# The table begins with these figures, which depend on the character of the disturbance.
_ATTENUATIONS = {
    "hit": ("attenuation_db", "energy_db"),
    "noise": ("attenuation_db", "rms_attenuation_db", "uncertainty_db", "sustained_db"),
}
_USUAL_ATTENUATIONS = ("attenuation_db", "rms_attenuation_db", "sustained_db")
# These figures follow, but for any that a result of an earlier release lacks.
_OTHER_FIGURES = ("settling_time", "overshoot", "saturated_share", "input_rms", "status")


class Simulation(Result):
    """The figures of one run, and its signals with and without control."""

    study = "simulate"

    @property
    def runs(self) -> list[dict[str, Any]]:
        return [only_run(self._dataset)]

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.traces import trace_figures

        return trace_figures(self._dataset, self._scenario_data()["controller"].get("start", 0.0))

    def __rich__(self) -> "RenderableType":
        from jbeam.results.tables import runs_table, stack

        data = self._dataset
        (run,) = self.runs
        scenario = self._scenario_data()
        sustained = data["sustained_db"].attrs
        character = data.attrs.get("disturbance", "tonal")
        shown = list(_ATTENUATIONS.get(character, _USUAL_ATTENUATIONS))
        shown += [name for name in _OTHER_FIGURES if name in run]
        if character == "hit":  # The RMS over the whole run compares energies.
            run["energy_db"] = run["rms_attenuation_db"]
        title = "Attenuation against the same run without control"
        units = {"input_rms": data["input_rms"].attrs["units"]}
        return stack(
            runs_table([run], shown, title, units=units),
            _spans(character, scenario, sustained),
            _supervisor_note(run),
            advice(run, sustained["measure"], scenario),
        )

    def _text_files(self, folder: Path) -> dict[str, bytes]:
        return {"traces.csv": _samples_as_csv(self._dataset)}


@float64()
@use_device()
def simulate(scenario: ScenarioLike) -> Simulation:
    """Run a scenario with and without control, and keep every signal.

    Args:
        scenario: A scenario, a built-in name, a TOML file or nested dictionaries.

    Returns:
        The run's figures in `runs[0]`, and its signals with their units in `to_xarray()`.

    Example:
        >>> import jbeam
        >>> run = jbeam.simulate("displacement").runs[0]
        >>> run["status"], run["attenuation_db"] > 20
        ('settled', True)
    """
    scenario = load(scenario)
    loop, plant, judged = _run(scenario)
    dataset = trace_dataset(loop, plant).assign(summary_variables(judged.summary, (), loop.units))
    figures: dict[str, object] = dict(judged.sustained)
    if loop.supervisor is not None:
        figures |= supervision(dataset["phases"].values, dataset["faults"].values)
    for name, value in figures.items():
        dataset[name] = (), value, {"units": "dB" if name.endswith("_db") else "1"}
    dataset["sustained_db"].attrs |= {
        "duration": judged.sustained_duration,
        "measure": loop.measure,
    }
    if scenario.tables.events is not None:
        dataset.attrs["events"] = json.dumps(list(scenario.tables.events.marks()))
    return Simulation.of(scenario, dataset)


@float64()
@use_device()
def simulate_to_json(scenario: Scenario) -> str:
    """Give `simulate(scenario).to_json()`, without the time that the traces and xarray take."""
    loop, plant, judged = _run(scenario)
    figures: Run = {"values": {}, **summary_figures(judged.summary), **judged.sustained}
    if loop.supervisor is not None:
        run = trace(loop, plant)
        figures |= supervision(np.asarray(run.phase), np.asarray(run.faults))
    return json_text({"scenario": tomllib.loads(scenario.to_toml())}, [figures])


def _run(scenario: Scenario) -> tuple[Loop, AbstractSampledPlant, Judged]:
    loop = build(scenario)
    check_trace_size(loop, scenario.source)
    plant = sampled_plant(loop)
    return loop, plant, judge_at_length(loop, plant)


def _supervisor_note(run: Run) -> str:
    if "phase" not in run:
        return ""
    alarms = {0: "raised no alarm", 1: "stopped the command once"}
    did = alarms.get(run["alarms"], f"stopped the command {run['alarms']} times")
    found = f" It found these faults: {run['off_reason']}." if run["off_reason"] else ""
    return f"The supervisor {did}, and ends the run {run['phase']}.{found}"


def _spans(character: str, scenario: dict[str, Any], sustained: dict[Any, Any]) -> str:
    """Say which part of the run each figure covers."""
    duration = scenario["duration"]
    if character == "hit":
        return (
            f"Peak and energy cover the whole {duration:g} s. Settling is the time until 99% of "
            "the energy is spent."
        )
    span = f"the last {min(scenario['metrics']['window'], duration):g} s of {duration:g} s."
    if character == "noise":
        span = f"the second half of {duration:g} s. ± is one standard error of the RMS figure."
    return (
        f"Peak and RMS cover {span} Sustained is the {sustained['measure']} over the second half "
        f"of a {sustained['duration']:g} s run."
    )


def _samples_as_csv(dataset: "xr.Dataset") -> bytes:
    """Write a column for each channel of each signal but θ, under headings like `input_1 (N)`."""
    from jbeam.results.formats import csv_numbers
    from jbeam.results.tables import unit_suffix

    substeps = dataset.sizes["fine_time"] // dataset.sizes["time"]
    sampled = dataset.isel(fine_time=slice(None, None, substeps))
    columns = {"time (s)": dataset["time"].values}
    for name, signal in sampled.drop_vars("coefficients", errors="ignore").items():
        if not {"time", "fine_time"} & set(signal.dims):
            continue
        unit = unit_suffix(signal.attrs["units"])
        parts = {name: signal}
        if "loop" in signal.dims:
            parts = {f"{loop}_{name}": signal.sel(loop=loop) for loop in dataset["loop"].values}
        for heading, part in parts.items():
            channels = part.values.reshape(len(part), -1).T
            for number, channel in enumerate(channels, 1):
                suffix = f"_{number}" if len(channels) > 1 else ""
                columns[f"{heading}{suffix}{unit}"] = channel
    return csv_numbers(columns)
