"""What a structure allows before any tuning: its modes, responses and physical limit."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr

from jbeam.blocks.plants.base import AbstractPlant, AbstractStructure, Sketch
from jbeam.compiler import xla
from jbeam.compiler.precision import float64
from jbeam.errors import InputError
from jbeam.execution.devices import use_device
from jbeam.linear import dynamics
from jbeam.linear.limit import physical_limit
from jbeam.loop.loop import Loop
from jbeam.results.formats import csv_cell
from jbeam.results.result import Result
from jbeam.results.runs import rows_from_columns
from jbeam.results.tables import TextTable, format_value, stack, unit_suffix
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.scenario.scenario import build
from jbeam.units import quotient

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

# The table lists at most this many modes.
_SHOWN_MODES = 20
# A beam's drawing shows the shapes of this many modes.
_DRAWN_MODES = 4
# The responses are computed at this many frequencies, evenly spaced on a logarithmic scale.
_FREQUENCIES = 500
# So many of the lowest modes get further frequencies, because a narrow peak would fall between.
_RESOLVED_MODES = 100
# Those lie at these relative distances from their mode, as multiples of its damping ratio.
_AROUND_A_MODE = np.array([-4, -2, -1, -0.5, -0.1, 0.1, 0.5, 1, 2, 4])


class Inspection(Result):
    """A plant's modes and frequency responses, and the most that any controller can attenuate."""

    study = "inspect"

    @property
    def modes(self) -> list[dict[str, float]]:
        """The undamped natural `frequency` in hertz, rising, and the `damping_ratio`."""
        columns = {
            "frequency": self._dataset["natural_frequency"].values.tolist(),
            "damping_ratio": self._dataset["damping_ratio"].values.tolist(),
        }
        return rows_from_columns(columns)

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

        figures = {"frequency_response": response_figure(self._dataset)}
        if "mode_shape" in self._dataset:
            figures["beam"] = beam_figure(self._dataset)
        return figures

    def __rich__(self) -> "RenderableType":
        modes = self.modes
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
            _tones_table(self._dataset) if self._dataset.sizes["tone"] else "",
            f"Physical limit: {limit}. {self.runs[0]['limit_reason']}",
        )

    def _json_fields(self) -> dict[str, Any]:
        return {"modes": self.modes, "limit_db": self.limit_db}

    def _text_files(self, folder: Path) -> dict[str, str]:
        import pandas

        modes = pandas.DataFrame(self.modes).rename(columns={"frequency": "frequency (Hz)"})
        responses = pandas.DataFrame(_response_columns(self._dataset))
        tables = {"modes.csv": modes, "frequency_response.csv": responses}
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
    modes = dynamics.modes(loop, plant)
    limit = physical_limit(loop)
    tones = np.unique(getattr(loop.disturbance, "frequency", []))
    frequency = _frequencies(loop, modes, tones, plant.discrete)
    sensed, judged = dynamics.responses(loop, plant, frequency)

    units = loop.units
    source_units = [units.input] * plant.inputs + [units.disturbance]
    hertz = {"units": "Hz"}
    variables: dict[str, object] = {
        "natural_frequency": ("mode", modes.frequency, hertz),
        "damping_ratio": ("mode", modes.damping_ratio, {"units": "1"}),
    }
    variables |= _gain_and_phase("point", judged, units.judged, source_units)
    sensor_unit = units.measurement(loop.sensor.measures)
    variables |= _gain_and_phase("sensor", sensed, sensor_unit, source_units)
    if (names := scenario.tables.plant.judged_names()) is not None:
        variables["point_name"] = ("point", names)
    variables |= _drawing(loop.plant)
    limit_db = np.nan if limit.db is None else limit.db
    variables["limit_db"] = ((), limit_db, {"units": "dB", "reason": limit.reason})
    variables["nyquist_frequency"] = ((), 0.5 / loop.sample_time, hertz)
    coordinates = {
        "frequency": ("frequency", frequency, hertz),
        "tone": ("tone", tones, hertz),
        "source": [*(f"actuator {n + 1}" for n in range(plant.inputs)), "disturbance"],
    }
    dataset = xr.Dataset(variables, coordinates)
    numbers = {name: np.arange(dataset.sizes[name]) + 1 for name in ("mode", "point", "sensor")}
    return Inspection.of(scenario, dataset.assign_coords(numbers))


def _gain_and_phase(
    output: str, response: np.ndarray, unit: str, source_units: list[str]
) -> dict[str, xr.Variable]:
    """Store the complex responses of the outputs "point" or "sensor", which are in `unit`."""
    dims = ("frequency", output, "source")
    gain_units = [quotient(unit, source_unit) for source_unit in source_units]
    any_unit = " or ".join(dict.fromkeys(gain_units))
    phase = np.degrees(np.unwrap(np.angle(response), axis=0))
    return {
        f"{output}_gain": xr.Variable(dims, np.abs(response), {"units": any_unit}),
        f"{output}_gain_unit": xr.Variable("source", gain_units),
        f"{output}_phase": xr.Variable(dims, phase, {"units": "degrees"}),
    }


@xla.jit
def _sketch(structure: AbstractStructure) -> Sketch | None:
    return structure.sketch()


def _drawing(plant: AbstractPlant | AbstractStructure) -> dict[str, xr.Variable]:
    """Give the variables that a beam is drawn from. Any other plant has none."""
    sketch = _sketch(plant) if isinstance(plant, AbstractStructure) else None
    if sketch is None:
        return {}
    parts = [
        (role, middle, length)
        for role, (middles, lengths) in sketch.parts.items()
        if middles is not None
        for middle, length in np.broadcast(middles, 0.0 if lengths is None else lengths)
    ]
    roles, middles, lengths = map(np.array, zip(*parts, strict=True))
    shapes = np.asarray(sketch.shapes)[:, :_DRAWN_MODES]
    # A shape's sign is arbitrary, so each is turned to begin upwards.
    shapes = shapes * np.sign(shapes[1])
    metres = {"units": "m"}
    about = {"units": "1/kg^0.5", "supports": sketch.supports, "patch_faces": sketch.patch_faces}
    return {
        "position": xr.Variable("position", np.asarray(sketch.position), metres),
        "drawn_mode": xr.Variable("drawn_mode", np.arange(shapes.shape[1]) + 1),
        "mode_shape": xr.Variable(("position", "drawn_mode"), shapes, about),
        "part_role": xr.Variable("part", roles),
        "part_position": xr.Variable("part", middles, metres),
        "part_length": xr.Variable("part", lengths, metres),
    }


def _frequencies(
    loop: Loop, modes: dynamics.Modes, tones: np.ndarray, discrete: bool
) -> np.ndarray:
    """Choose frequencies from below the first mode to the sample rate, with every tone and peak.

    A discrete plant's response only repeats above the Nyquist frequency, so they end there.
    """
    nyquist = 0.5 / loop.sample_time
    oscillating = modes.frequency[(modes.frequency > 0) & (modes.damping_ratio < 1)]
    must_show = [*tones, *oscillating[:1]]
    low = min([nyquist / 10, *must_show]) / 5
    high = nyquist if discrete else 2 * max([nyquist, *must_show])
    widths = np.clip(modes.damping_ratio, 1e-4, 0.1)[:, None]
    peaks = (modes.frequency[:, None] * (1 + widths * _AROUND_A_MODE))[:_RESOLVED_MODES]
    inside = peaks[(peaks > low) & (peaks < high)]
    return np.unique(np.concatenate([np.geomspace(low, high, _FREQUENCIES), inside, tones]))


def _gain_unit(data: xr.Dataset, output: str, source: str) -> str:
    """Find the unit of a path's gain. An earlier release stored one unit for all sources."""
    units = data.get(f"{output}_gain_unit")
    return data[f"{output}_gain"].units if units is None else units.sel(source=source).item()


def _response_columns(data: xr.Dataset) -> dict[str, np.ndarray]:
    """Give a column to the gain and to the phase of every path, by its heading."""
    columns = {"frequency (Hz)": data["frequency"].values}
    for name, variable in data.items():
        if "frequency" not in variable.dims:
            continue
        output, _, quantity = str(name).partition("_")
        for path in variable.stack(path=(output, "source")).T:
            number, source = path["path"].item()
            unit = _gain_unit(data, output, source) if quantity == "gain" else path.units
            columns[f"{source} to {output} {number} {quantity}{unit_suffix(unit)}"] = path.values
    return columns


def _tones_table(data: xr.Dataset) -> TextTable:
    names = data.get("point_name", data["point"]).values.tolist()
    rows = [
        [tone, name, *(f"{value:.4g}" for value in gains)]
        for tone in data["tone"].values
        for name, gains in zip(names, data["point_gain"].sel(frequency=tone).values, strict=True)
    ]
    sources = [
        f"from\n{source}{unit_suffix(_gain_unit(data, 'point', source))}"
        for source in data["source"].values
    ]
    return TextTable(["tone\n(Hz)", "point", *sources], rows, "Gain to the judged points", labels=2)
