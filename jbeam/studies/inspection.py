"""What a structure allows before any tuning: its modes, responses and physical limit."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr

from jbeam.blocks.plants.base import AbstractStructure, Sketch
from jbeam.compiler import xla
from jbeam.compiler.precision import float64
from jbeam.errors import InputError
from jbeam.execution.devices import use_device
from jbeam.linear import dynamics
from jbeam.linear.limit import physical_limit
from jbeam.loop.loop import Loop
from jbeam.results.formats import csv_cell
from jbeam.results.result import Result
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import build
from jbeam.units import quotient

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

_SHOWN_MODES = 20
_RESOLVED_MODES = 100
_FREQUENCIES = 500
_AROUND_A_MODE = np.array([-4, -2, -1, -0.5, -0.1, 0.1, 0.5, 1, 2, 4])  # in damping ratios
_DRAWN_MODES = 4


class Inspection(Result):
    """A plant's modes and frequency responses, and the most that any controller can attenuate."""

    study = "inspect"

    @property
    def modes(self) -> list[dict[str, float]]:
        """The undamped natural `frequency` in hertz, rising, and the `damping_ratio`."""
        data = self._dataset
        pairs = zip(data["natural_frequency"].values, data["damping_ratio"].values, strict=True)
        return [
            {"frequency": float(hertz), "damping_ratio": float(ratio)} for hertz, ratio in pairs
        ]

    @property
    def limit_db(self) -> float | None:
        """The physical limit of attenuation, or None. `runs[0]["limit_reason"]` explains it."""
        limit = self._dataset["limit_db"].item()
        return None if np.isnan(limit) else limit

    @property
    def runs(self) -> list[dict[str, Any]]:
        reason = self._dataset["limit_db"].attrs["reason"]
        return [{"values": {}, "limit_db": self.limit_db, "limit_reason": reason}]

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.beam import beam_figure
        from jbeam.plots.inspection import response_figure

        data = self._dataset
        drawing = {"beam": beam_figure(data)} if "mode_shape" in data else {}
        return {"frequency_response": response_figure(data), **drawing}

    def __rich__(self) -> "RenderableType":
        modes, data = self.modes, self._dataset
        rows = [
            [number, format_value(mode["frequency"], "#.5g"), f"{mode['damping_ratio']:.4f}"]
            for number, mode in enumerate(modes[:_SHOWN_MODES], 1)
        ]
        title = (
            "Modes" if len(rows) == len(modes) else f"The lowest {len(rows)} of {len(modes)} modes"
        )
        limit = "none" if self.limit_db is None else f"{self.limit_db:.2f} dB"
        return stack(
            TextTable(["mode", "frequency\n(Hz)", "damping\nratio"], rows, title),
            _tones_table(data) if data.sizes["tone"] else "",
            f"Physical limit: {limit}. {self.runs[0]['limit_reason']}",
        )

    def _json_fields(self) -> dict[str, Any]:
        return {"modes": self.modes, "limit_db": self.limit_db}

    def _text_files(self, folder: Path) -> dict[str, str]:
        import pandas

        data = self._dataset
        responses = {"frequency (Hz)": data["frequency"].values}
        for name, variable in data.items():
            if "frequency" in variable.dims:
                output, _, part = str(name).partition("_")
                for path in variable.stack(path=(output, "source")).T:
                    number, source = path["path"].item()
                    unit = _unit(data, output, source) if part == "gain" else f" ({path.units})"
                    responses[f"{source} to {output} {number} {part}{unit}"] = path.values
        modes = pandas.DataFrame(self.modes).rename(columns={"frequency": "frequency (Hz)"})
        tables = {"modes.csv": modes, "frequency_response.csv": pandas.DataFrame(responses)}
        return {
            name: table.rename(columns=csv_cell).to_csv(index=False, lineterminator="\n")
            for name, table in tables.items()
        }


@float64()
@use_device()
def inspect(scenario: ScenarioLike) -> Inspection:
    """Find the plant's modes and frequency responses, and the physical limit of attenuation.

    A nonlinear plant is linearised at its initial state. A beam is also drawn, with its shapes.

    Args:
        scenario: A `Scenario`, or anything that `load` takes.

    Returns:
        A result whose `modes` are in hertz and whose `limit_db` is in decibels. The limit holds
        for any controller under steady tones, and for linear ones (LQG) under noise or a hit.
        `runs[0]["limit_reason"]` says what it assumes, and `to_xarray()` has the responses.

    Example:
        >>> import jbeam
        >>> result = jbeam.inspect("piezo-beam")
        >>> [round(mode["frequency"], 1) for mode in result.modes[:2]]
        [13.8, 95.4]
    """
    scenario = load(scenario)
    loop = build(scenario)
    plant = dynamics.linear_plant(loop)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(plant)):
        raise InputError(
            f"{scenario.source}: the plant has no finite linearisation at its initial state. "
            "Check its values, and smooth any root or norm in its vector field."
        )
    modes, limit = dynamics.modes(loop, plant), physical_limit(loop)
    tones = np.unique(getattr(loop.disturbance, "frequency", []))
    units, names = loop.units, scenario.tables.plant.judged_names()
    sources = [units.input] * plant.inputs + [units.disturbance]
    frequency = _frequencies(loop, modes, tones, plant.discrete)
    sensed, judged = dynamics.responses(loop, plant, frequency)

    def polar(output: str, response: np.ndarray, unit: str) -> dict[str, Any]:
        dims = ("frequency", output, "source")
        each = [quotient(unit, source) for source in sources]
        phase = np.degrees(np.unwrap(np.angle(response), axis=0))
        return {
            f"{output}_gain": (dims, np.abs(response), {"units": " or ".join(dict.fromkeys(each))}),
            f"{output}_gain_unit": ("source", each),
            f"{output}_phase": (dims, phase, {"units": "degrees"}),
        }

    hertz = {"units": "Hz"}
    about_limit = {"units": "dB", "reason": limit.reason}
    dataset = xr.Dataset(
        {
            "natural_frequency": ("mode", modes.frequency, hertz),
            "damping_ratio": ("mode", modes.damping_ratio, {"units": "1"}),
            **polar("point", judged, units.judged),
            **polar("sensor", sensed, units.measurement(loop.sensor.measures)),
            **({} if names is None else {"point_name": ("point", names)}),
            **_drawing(loop.plant),
            "limit_db": ((), np.nan if limit.db is None else limit.db, about_limit),
            "nyquist_frequency": ((), 0.5 / loop.sample_time, hertz),
        },
        {
            "frequency": ("frequency", frequency, hertz),
            "tone": ("tone", tones, hertz),
            "source": [*(f"actuator {n + 1}" for n in range(plant.inputs)), "disturbance"],
        },
    )
    numbers = {name: np.arange(dataset.sizes[name]) + 1 for name in ("mode", "point", "sensor")}
    return Inspection.of(scenario, dataset.assign_coords(numbers))


@xla.jit
def _sketch(structure: AbstractStructure) -> Sketch | None:
    return structure.sketch()


def _drawing(plant: Any) -> dict[str, Any]:
    """The variables that a beam is drawn from. Any other plant has none."""
    if not isinstance(plant, AbstractStructure) or (sketch := _sketch(plant)) is None:
        return {}
    parts = [
        (role, *place)
        for role, (middles, lengths) in sketch.parts.items()
        if middles is not None
        for place in np.broadcast(middles, 0.0 if lengths is None else lengths)
    ]
    roles, middles, lengths = map(np.array, zip(*parts, strict=True))
    shapes, metres = np.asarray(sketch.shapes)[:, :_DRAWN_MODES], {"units": "m"}
    about = {"units": "1/kg^0.5", "supports": sketch.supports, "patch_faces": sketch.patch_faces}
    return {
        "position": ("position", np.asarray(sketch.position), metres),
        "drawn_mode": ("drawn_mode", np.arange(len(shapes.T)) + 1),
        "mode_shape": (("position", "drawn_mode"), shapes * np.sign(shapes[1]), about),
        "part_role": ("part", roles),
        "part_position": ("part", middles, metres),
        "part_length": ("part", lengths, metres),
    }


def _frequencies(
    loop: Loop, modes: dynamics.Modes, tones: np.ndarray, discrete: bool
) -> np.ndarray:
    """From below the first mode to the sample rate, with the tones and every resonance's peak."""
    nyquist = 0.5 / loop.sample_time
    moving = modes.frequency[(modes.frequency > 0) & (modes.damping_ratio < 1)]
    low = min([nyquist / 10, *tones, *moving[:1]]) / 5
    high = nyquist if discrete else 2 * max([nyquist, *tones, *moving[:1]])
    widths = np.clip(modes.damping_ratio, 1e-4, 0.1)[:, None]
    peaks = (modes.frequency[:, None] * (1 + widths * _AROUND_A_MODE))[:_RESOLVED_MODES]
    inside = peaks[(peaks > low) & (peaks < high)]
    return np.unique(np.concatenate([np.geomspace(low, high, _FREQUENCIES), inside, tones]))


def _unit(data: xr.Dataset, output: str, source: str) -> str:
    """The end of a gain's heading. An older result has one unit for all of its sources."""
    each = data.get(f"{output}_gain_unit")
    unit = data[f"{output}_gain"].units if each is None else each.sel(source=source).item()
    return "" if unit == "1" else f" ({unit})"


def _tones_table(data: xr.Dataset) -> TextTable:
    names = data.get("point_name", data["point"]).values.tolist()
    rows = [
        [tone, name, *(f"{value:.4g}" for value in gains)]
        for tone in data["tone"].values
        for name, gains in zip(names, data["point_gain"].sel(frequency=tone).values, strict=True)
    ]
    sources = [f"from\n{name}{_unit(data, 'point', name)}" for name in data["source"].values]
    return TextTable(["tone\n(Hz)", "point", *sources], rows, "Gain to the judged points", labels=2)
