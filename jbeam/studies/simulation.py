"""One run, with its traces."""

import json
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.blocks.stages.base import Phase
from jbeam.compiler.precision import float64
from jbeam.execution.devices import use_device
from jbeam.loop.loop import Loop, sampled_plant
from jbeam.loop.rollouts import trace
from jbeam.results.result import Result, json_text, summary_figures, summary_variables
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import WORTHWHILE_DB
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

_SHOWN = (
    "attenuation_db",
    "rms_attenuation_db",
    "sustained_db",
    "settling_time",
    "overshoot",
    "saturated_share",
    "input_rms",
    "status",
)
_OFTEN_SATURATED = 0.2


class Simulation(Result):
    """The figures of one run, and its signals with and without control."""

    study = "simulate"

    @property
    def runs(self) -> list[dict[str, Any]]:
        scalars = {name: item.item() for name, item in self._dataset.items() if not item.dims}
        return [{"values": {}, **{str(name): value for name, value in scalars.items()}}]

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.traces import trace_figures

        return trace_figures(self._dataset, self._scenario_data()["controller"].get("start", 0.0))

    def __rich__(self) -> "RenderableType":
        from jbeam.results.tables import runs_table, stack

        data, (run,) = self._dataset, self.runs
        sustained, shown = data["sustained_db"].attrs, [name for name in _SHOWN if name in run]
        character = data.attrs.get("disturbance", "tonal")
        if character == "hit":
            run["energy_db"] = run["rms_attenuation_db"]
            shown[1:3] = ["energy_db"]
        elif character == "noise":
            shown.insert(2, "uncertainty_db")
        title = "Attenuation against the same run without control"
        units = {"input_rms": data["input_rms"].attrs["units"]}
        return stack(
            runs_table([run], shown, title, units=units),
            _spans(character, self._scenario_data(), sustained),
            _supervisor_note(run),
            _advice(run, sustained["measure"], self._scenario_data()),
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
    figures: dict[str, Any] = dict(judged.sustained)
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
    """`simulate(scenario).to_json()`, without the time that the traces and xarray take."""
    loop, plant, judged = _run(scenario)
    figures: dict[str, Any] = {"values": {}, **summary_figures(judged.summary), **judged.sustained}
    if loop.supervisor is not None:
        run = trace(loop, plant)
        figures |= supervision(np.asarray(run.phase), np.asarray(run.faults))
    return json_text({"scenario": tomllib.loads(scenario.to_toml())}, [figures])


def _run(scenario: Scenario) -> tuple[Loop, AbstractSampledPlant, Judged]:
    loop = build(scenario)
    check_trace_size(loop, scenario.source)
    plant = sampled_plant(loop)
    return loop, plant, judge_at_length(loop, plant)


def _supervisor_note(run: dict[str, Any]) -> str:
    if "phase" not in run:
        return ""
    alarms = {0: "raised no alarm", 1: "stopped the command once"}
    did = alarms.get(run["alarms"], f"stopped the command {run['alarms']} times")
    found = f" It found these faults: {run['off_reason']}." if run["off_reason"] else ""
    return f"The supervisor {did}, and ends the run {run['phase']}.{found}"


def _spans(character: str, scenario: dict[str, Any], sustained: dict[Any, Any]) -> str:
    """Which part of the run each figure covers."""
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


def _why_worse(scenario: dict[str, Any]) -> str:
    """Name the likely causes of amplification, among the keys that this controller uses.

    This reads the scenario's data and not its tables, because a stored result must print even if
    its scenario holds a block written in Python, or names a file that is gone.
    """
    controller = scenario["controller"]
    target_kind = scenario.get("target", {}).get("kind", "resonant")
    if controller["kind"] == "rcac" and target_kind == "learned":
        return "It may adapt too fast: lower target.covariance, or raise target.effort."
    if controller["kind"] == "rcac" and target_kind != "resonant":
        return (
            "Its target model may not suit this plant, or it may adapt too fast: lower "
            "controller.initial_covariance, or raise controller.control_weight."
        )
    if "sign" in controller and "delay" in controller:
        return "Its sign or delay may not suit this plant, or its gain may be too high."
    if "step_size" in controller:
        return "It may adapt too fast: lower controller.step_size."
    return "Its settings may not suit this plant."


def _advice(run: dict[str, Any], measure: str, scenario: dict[str, Any]) -> str:
    """What to try if the controller did no good, or why it did not last."""
    attenuation = run["attenuation_db" if measure == "peak" else "rms_attenuation_db"]
    if run.get("sustained_reason") and run["status"] != "failed":
        return f"The sustained run failed because {run['sustained_reason']}."
    if run["status"] == "amplified" and attenuation >= WORTHWHILE_DB:
        return "The controller does not last: the sustained run is louder than without control."
    if run.get("phase") in (str(Phase.PROBING), str(Phase.DESIGNING)):
        return "The run ends while the controller is still learning. Lengthen duration."
    if run.get("off_reason"):
        return ""
    if not attenuation < WORTHWHILE_DB:  # A run that failed has no figure, and gives its reason.
        return ""
    if run["saturated_share"] > _OFTEN_SATURATED:
        outcome = (
            "The input is often at its limit. Either actuator.limit is too low for this "
            "disturbance, or the controller is unstable."
        )
    elif attenuation > -WORTHWHILE_DB:
        outcome = (
            "The controller had almost no effect. Its gain may be too low for this plant, or "
            "the run too short for it to adapt."
        )
    else:
        outcome = f"The controller made the vibration worse. {_why_worse(scenario)}"
    return (
        f"{outcome} `jbeam inspect` gives the most attenuation that this actuator can "
        "reach, and `jbeam tune` searches for settings that reach it."
    )


def _samples_as_csv(dataset: "xr.Dataset") -> bytes:
    """A column for each channel of each signal but θ, with headings such as `input_1 (N)`."""
    from jbeam.results.formats import csv_numbers

    substeps = dataset.sizes["fine_time"] // dataset.sizes["time"]
    sampled = dataset.isel(fine_time=slice(None, None, substeps))
    columns = {"time (s)": dataset["time"].values}
    for name, signal in sampled.drop_vars("coefficients", errors="ignore").items():
        if not {"time", "fine_time"} & set(signal.dims):
            continue
        unit = "" if signal.attrs["units"] == "1" else f" ({signal.attrs['units']})"
        parts = {name: signal}
        if "loop" in signal.dims:
            parts = {f"{loop}_{name}": signal.sel(loop=loop) for loop in dataset["loop"].values}
        for heading, part in parts.items():
            channels = part.values.reshape(len(part), -1).T
            for number, channel in enumerate(channels, 1):
                suffix = f"_{number}" if len(channels) > 1 else ""
                columns[f"{heading}{suffix}{unit}"] = channel
    return csv_numbers(columns)
