"""A scenario's controller as C for a rig, as an FMU, and frozen as matrices."""

import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jbeam import writing
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, JbeamWarning, import_extra
from jbeam.exporting import c_text, listings, sources
from jbeam.exporting.fmu.archive import Archive, pack
from jbeam.exporting.frozen import frozen_dataset, frozen_figures, mat_file
from jbeam.exporting.shipped import destination_of, shipped_chain
from jbeam.exporting.vectors import self_test_vectors
from jbeam.loop.loop import Loop, sampled_plant, unsupervised
from jbeam.results.result import Result, summary_variables
from jbeam.results.runs import only_run
from jbeam.results.tables import TextTable, format_value, runs_table, stack
from jbeam.scenario.loading import ScenarioLike
from jbeam.scenario.model_free import SOURCE, Wiring, to_export
from jbeam.scenario.scenario import Scenario, build, designed
from jbeam.studies.traces import judge_at_length

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

# The table of costs has these figures, under these headings.
_COSTS = {
    "state_bytes": "state\n(bytes)",
    "constant_bytes": "constants\n(bytes)",
    "stack_bytes": "stack\n(bytes)",
    "multiply_adds": "multiply-adds\na step",
    "divisions": "divisions\na step",
    "clock_mhz": "clock\n(MHz)",
    "highest_rate": "highest rate\n(Hz)",
}
# A phase margin of fewer degrees than this gets a warning, because a sample of delay or a mode
# that moves by a percent can take it all.
_LEAST_PHASE_MARGIN = 15.0
_MARGIN_HEADINGS = ("gain rise\n(dB)", "gain fall\n(dB)", "phase\n(deg)", "delay\n(s)", "modulus")


class Export(Result):
    """A controller's C files and their cost, its simulated run, and any FMU or frozen form."""

    study = "export"

    @property
    def files(self) -> dict[str, str]:
        """The text of each C file, by its name."""
        text = self._dataset["text"]
        return dict(zip(text["file"].values.tolist(), text.values.tolist(), strict=True))

    @property
    def runs(self) -> list[dict[str, Any]]:
        return [only_run(self._dataset)]

    def to_control(self) -> Any:
        """The frozen controller as a python-control system, from the measurement to the command.

        The minus sign of the feedback is inside it. FxLMS's input is the disturbance, and RCAC
        with `feedforward` takes the disturbance as its last input.
        """
        if not _is_frozen(self._dataset):
            raise InputError("This export holds no frozen controller. Export with frozen=True.")
        about = self._dataset.attrs
        system = [self._dataset[name].values for name in "ABCD"]
        outputs, inputs = system[-1].shape
        first, *others = about["frozen_input"].split(" and ")
        names = [f"{first}[{i}]" for i in range(inputs - len(others))]
        return import_extra("control", "control").ss(
            *system,
            float(about["sample_time"]),
            inputs=[*names, *(f"{other}[0]" for other in others)],
            outputs=[f"command[{i}]" for i in range(outputs)],
            name=about["name"],
        )

    def figures(self) -> "dict[str, Figure]":
        """The frozen loop's sensitivity, if it has one."""
        if "sensitivity" not in self._dataset:
            return {}
        from jbeam.plots.exporting import sensitivity_figure

        return {"sensitivity": sensitivity_figure(self._dataset)}

    def plot(self) -> "Figure":
        """The frozen loop's sensitivity, or else the commands of the self-test."""
        from jbeam.plots.exporting import self_test_figure

        return self.figures().get("sensitivity") or self_test_figure(self._dataset)

    def __rich__(self) -> "RenderableType":
        parts = [self._simulated(), *self._cost_parts()]
        if "fmu" in self._dataset:
            parts.append(self._about_fmu())
        if _is_frozen(self._dataset):
            parts += self._frozen_parts()
        return stack(*parts)

    def _cost_parts(self) -> "list[RenderableType]":
        about = self._dataset.attrs
        (run,) = self.runs
        precision = about["precision"]
        costs = [format_value(run[key], "g" if key == "clock_mhz" else ",.0f") for key in _COSTS]
        title = f"{about['name']}.c in {precision}"
        rate = 1 / about["sample_time"]
        too_fast = ", which is faster than that" if rate > run["highest_rate"] else ""
        remark = (
            f"The scenario samples at {rate:g} Hz{too_fast}. The stack and the highest rate are "
            f"estimates, for a processor with {precision} in hardware."
        )
        if precision == "float64":
            remark += " A Cortex-M4F has only float32."
        return [TextTable(list(_COSTS.values()), [costs], title, labels=0), remark]

    @property
    def _fmu_file(self) -> str:
        return f"{self._dataset.attrs['name']}.fmu"

    def _about_fmu(self) -> str:
        platform = self._dataset["fmu"].attrs["platform"]
        binary = f"a binary for {platform}" if platform else "no binary"
        return (
            f"{self._fmu_file} holds the sources and {binary}. Set its communication step to "
            f"{self._dataset.attrs['sample_time']} s. An importer such as Simulink passes the "
            "command on one step late, so the scenario's actuator.delay must count that sample."
        )

    def _simulated(self) -> "RenderableType":
        attenuations = ["attenuation_db", "rms_attenuation_db"]
        title = "The controller in simulation"
        if self._dataset.attrs.get("model_free"):
            title = "On a made-up rig, and not yours"
        # A result of an earlier release has only the figures of the scenario's own run.
        if "sustained_db" in self._dataset:
            attenuations = ["sustained_db"]
            duration = self._dataset["sustained_db"].attrs["duration"]
            title += f", over the second half of {duration:g} s"
        return runs_table(self.runs, [*attenuations, "saturated_share", "status"], title)

    def _frozen_parts(self) -> "list[RenderableType]":
        figures = frozen_figures(self._dataset)
        head = f"The frozen controller has {figures['states']} states"
        if "stable" not in figures:
            return [f"{head}. It is feedforward, so it closes no loop and has no margins."]
        radius = f"a pole of radius {figures['pole_radius']:.6g}"
        if not figures["stable"]:
            return [f"{head}. Its loop is unstable, with {radius}, so it has no margins."]
        rows = [
            [number, *(format_value(value, ".3g") for value in row)]
            for number, row in enumerate(zip(*figures["margins"].values(), strict=True), 1)
        ]
        return [
            TextTable(
                ["actuator", *_MARGIN_HEADINGS], rows, "Stability margins of the frozen loop"
            ),
            f"{head}. Its loop is stable, and slowest in {radius}.",
        ]

    def _json_fields(self) -> dict[str, Any]:
        fields = {key: self._dataset.attrs[key] for key in ("name", "precision")}
        frozen = frozen_figures(self._dataset) if _is_frozen(self._dataset) else None
        fmu = None
        if "fmu" in self._dataset:
            platform = self._dataset["fmu"].attrs["platform"]
            fmu = {"file": self._fmu_file, "platform": platform or None}
        return fields | {"files": list(self.files), "frozen": frozen, "fmu": fmu}

    def _text_files(self, folder: Path) -> dict[str, str | bytes]:
        files: dict[str, str | bytes] = {**self.files}
        if _is_frozen(self._dataset):
            files[f"{self._dataset.attrs['name']}_frozen.mat"] = mat_file(self._dataset)
        if "fmu" in self._dataset:
            files[self._fmu_file] = self._dataset["fmu"].values.tobytes()
        return files

    def write_claimed(self, folder: Path, overwrite: bool) -> list[Path]:
        written = super().write_claimed(folder, overwrite)
        # An earlier unit stays if the user has changed it, for example by adding a binary.
        unit = folder / self._fmu_file
        if unit not in written and unit.exists():
            warnings.warn(
                f"{unit} is not from this export, so it may hold another controller. Delete it, "
                "or replace it with --fmu --overwrite.",
                JbeamWarning,
                stacklevel=3,
            )
        return written


@float64()
def export(
    scenario: ScenarioLike | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    name: str = "controller",
    precision: str = "float64",
    frozen: bool = False,
    fmu: bool = False,
    clock: float = c_text.CLOCK,
    overwrite: bool = False,
    model_free: bool = False,
    sample_time: float | None = None,
    limit: float | None = None,
    actuators: int | None = None,
    sensors: int | None = None,
) -> Export:
    """Turn a scenario's controller into C99, with a self-test and an example. It needs no compiler.

    Args:
        scenario: A `Scenario`, a built-in name, a TOML file or nested dictionaries. With
            `model_free`, it is None, or a dictionary of settings to change.
        out: A folder to save the result in. `Export.save` can do that later too.
        name: The start of every file name and identifier of the C.
        precision: What the C computes in: "float64" or "float32".
        frozen: Whether to add the controller as it stands at the end of the run, as A, B, C and D
            with their stability margins.
        fmu: Whether to add the C as an FMI 2.0 unit for co-simulation. It holds the sources, and a
            binary for this platform if a C compiler is found.
        clock: The processor's clock in MHz, for the estimate of the highest sample rate.
        overwrite: Whether to replace a result that `out` holds.
        model_free: Whether to export the controller that learns its own rig, with no scenario.
        sample_time: The model-free controller's sample time, in seconds.
        limit: Its largest command.
        actuators: How many actuators its rig has. By default one.
        sensors: How many sensors its rig has. By default one.

    Returns:
        The C files, their memory and work, and the simulated run.

    Example:
        >>> import jbeam
        >>> list(jbeam.export("displacement", name="tip").files)
        ['tip.h', 'tip.c', 'tip_selftest.c', 'tip_example.c']
    """
    c_text.check_options(name, precision, clock, fmu)
    scenario = to_export(scenario, model_free, Wiring(sample_time, limit, actuators, sensors))
    if frozen and scenario.source == SOURCE:
        raise InputError("A model-free controller has no rig to be frozen on. Leave out --frozen.")
    if out is not None:
        writing.check_folder(Path(out).expanduser(), overwrite)
    scenario = designed(scenario)
    loop = build(scenario)
    try:
        dataset = _c_dataset(scenario, loop, name, precision, clock, fmu)
        if frozen:
            dataset = xr.merge([dataset, frozen_dataset(loop)], combine_attrs="no_conflicts")
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    for doubt in [*_doubts(dataset, loop), *scenario.tables.controller.doubts_on_a_rig()]:
        warnings.warn(f"{scenario.source}: {doubt}", JbeamWarning, stacklevel=3)
    result = Export.of(scenario, dataset)
    if out is not None:
        result.save(out, overwrite)
    return result


def _is_frozen(data: xr.Dataset) -> bool:
    """Tell whether an export holds the frozen controller's matrices."""
    return "A" in data


def _c_dataset(
    scenario: Scenario, loop: Loop, name: str, precision: str, clock: float, fmu: bool
) -> xr.Dataset:
    """Simulate the loop, and write its digital chain as C."""
    plant = sampled_plant(loop)
    judged = judge_at_length(loop, plant)
    figures = summary_variables(judged.summary, (), loop.units)
    about_sustained = {"units": "dB", "duration": judged.sustained_duration}
    figures["sustained_db"] = xr.Variable((), judged.sustained["sustained_db"], about_sustained)
    # A run that loses its digits in float64 needs the algorithms of float32 there too.
    coarse_rounding = precision == "float32" or bool(figures["status"] == "imprecise")
    chain = shipped_chain(loop, plant, coarse_rounding)
    destination = destination_of(loop, plant, precision)
    stages = listings.list_stages(chain, destination)
    costs = listings.costs(stages, destination, clock)
    controller = sources.Controller(name, destination, stages, costs, chain.reads_disturbance)
    # The self-test bypasses the supervisor.
    bypassed = unsupervised(loop)
    tested = chain
    if loop.supervisor is not None:
        tested = shipped_chain(bypassed, plant, coarse_rounding)
    vectors = self_test_vectors(bypassed, plant, tested, precision)
    files = sources.render(controller, vectors, loop, scenario)
    variables = {
        **figures,
        **costs,
        "text": ("file", list(files.values())),
        "self_test_command": (
            ("sample", "actuator"),
            vectors.commands,
            {"units": loop.units.input, "cut_short": int(vectors.cut_short)},
        ),
    }
    if fmu:
        variables["fmu"] = _stored(pack(controller, files, loop.sample_time, scenario.source))
    about = {"name": name, "precision": precision, "sample_time": loop.sample_time}
    if scenario.source == SOURCE:
        about["model_free"] = 1
    return xr.Dataset(variables, {"file": list(files)}, about)


def _stored(unit: Archive) -> xr.Variable:
    """The dataset holds the unit's bytes, so that saving it again needs no compiler."""
    about = {"platform": unit.platform, "why_no_binary": unit.why_no_binary}
    return xr.Variable("fmu_byte", np.frombuffer(unit.content, np.uint8), about)


def _doubts(data: xr.Dataset, loop: Loop) -> Iterator[str]:
    """Say what someone should know before this controller drives an actuator."""
    if "fmu" in data and (why_no_binary := data["fmu"].attrs["why_no_binary"]):
        unit = f"{data.attrs['name']}.fmu"
        yield (
            f"{unit} holds the sources but no binary, because {why_no_binary}. To add one, install "
            "gcc or clang, or name a compiler in the environment variable CC, and export again. "
            f"Or, with FMPy on the computer that is to run it: fmpy compile {unit}"
        )
    if loop.actuator.limit is None:
        yield "Nothing limits the command. Set actuator.limit before this drives a rig."
    if loop.supervisor is None:
        yield (
            "Nothing switches this controller off if it turns unstable. Add a [supervisor] table, "
            "as jbeam tune --robust does, and check it with: jbeam sensitivity --analysis events"
        )
    status = data["status"].item()
    if status in ("amplified", "failed"):
        yield (
            f"In simulation, this controller's run ends as {status}. Tune it before it drives a "
            "rig: jbeam tune --robust."
        )
    commands = data["self_test_command"]
    if commands.attrs["cut_short"]:
        yield (
            f"The self-test stops after {len(commands)} samples, because its commands then "
            f"overflow or depend on rounding. Check that {data.attrs['precision']} suits this "
            "controller."
        )
    if _is_frozen(data):
        yield from _frozen_doubts(data)


def _frozen_doubts(data: xr.Dataset) -> Iterator[str]:
    if data.get("pole_radius", 0) >= 1:
        yield (
            "The frozen controller makes the loop unstable, so do not run it. A longer duration, "
            "or jbeam tune --robust, may give a stable one."
        )
    margins = frozen_figures(data).get("margins")
    phase_margin = min(margins["phase_deg"]) if margins else math.inf
    if phase_margin < _LEAST_PHASE_MARGIN:
        yield (
            f"The frozen loop has a phase margin of only {phase_margin:.2g}°, so a rig that "
            "differs a little from the model will make it unstable. Run the adaptive controller, "
            "or raise its control weight."
        )
