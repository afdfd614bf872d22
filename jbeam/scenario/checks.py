"""Checks between keys. None needs a file or JAX."""

import itertools
from collections.abc import Iterator

from jbeam import limits
from jbeam.scenario import control_tables as control
from jbeam.scenario import signal_tables as signals
from jbeam.scenario.custom import Custom
from jbeam.scenario.fields import as_list
from jbeam.scenario.plant_tables import CantileverTable
from jbeam.scenario.schema import Schema

_DENSITIES = (20.0, 50_000.0)  # kg/m³, from a light foam to twice the densest metal
_SOFTEST = 5e5  # Pa, below rubber


def problems(scenario: Schema) -> list[str]:
    """Why the scenario cannot run."""
    checks = (_timing, _nodes, _disturbance, _actuator, _custom_blocks)
    return [problem for check in checks for problem in check(scenario)]


def doubts(scenario: Schema) -> Iterator[str]:
    """What is valid, but probably not meant."""
    frequencies = as_list(getattr(scenario.disturbance, "frequency", []))
    nyquist = 0.5 / scenario.sample_time
    if frequencies and max(frequencies) >= nyquist:
        yield (
            f"disturbance.frequency = {max(frequencies):g} Hz is not below the Nyquist frequency "
            f"of {nyquist:g} Hz, so the controller sees an alias. Shorten sample_time."
        )
    if frequencies and scenario.metrics.window * min(frequencies) < 0.5:
        yield (
            f"metrics.window = {scenario.metrics.window:g} s is under half a period of the "
            f"{min(frequencies):g} Hz tone, so it may miss the peak. "
            f"Set it to {1 / min(frequencies):.3g} s or more."
        )
    if isinstance(scenario.plant, CantileverTable):
        yield from _odd_units(scenario.plant)


def _odd_units(beam: CantileverTable) -> Iterator[str]:
    density = beam.mass / beam.length / beam.width / beam.thickness
    if not _DENSITIES[0] <= density <= _DENSITIES[1]:
        yield (
            f"plant.mass, length, width and thickness give a density of {density:.2g} kg/m³, "
            "and steel has 7,850. Check that they are in kilograms and metres."
        )
    if beam.youngs_modulus < _SOFTEST:
        yield (
            f"plant.youngs_modulus = {beam.youngs_modulus:g} Pa is softer than rubber. "
            "Check that it is in pascals: 200 GPa is 200e9."
        )


def _timing(scenario: Schema) -> Iterator[str]:
    duration, sample_time = scenario.duration, scenario.sample_time
    start = getattr(scenario.controller, "start", 0.0)
    if duration / sample_time > limits.MAX_STEPS:
        yield (
            f"duration / sample_time is {duration / sample_time:.3g} samples, past the limit of "
            f"{limits.MAX_STEPS:,}. Shorten duration or lengthen sample_time."
        )
    elif duration < 2 * sample_time:
        yield f"duration = {duration:g} s is under two samples of sample_time = {sample_time:g} s."
    elif start >= duration or round(start / sample_time) >= round(duration / sample_time):
        yield (
            f"duration = {duration:g} s ends the run before controller.start = {start:g} s. "
            "Lengthen duration or start earlier."
        )


def _nodes(scenario: Schema) -> Iterator[str]:
    plant = scenario.plant
    if not isinstance(plant, CantileverTable):
        return
    for key, value in plant:
        counted = key.endswith("_node") or key == "modes"
        if counted and value is not None and max(as_list(value)) > plant.elements:
            yield (
                f"plant.{key} = {value} is past plant.elements = {plant.elements}. "
                f"Use 1 to {plant.elements}."
            )
    if plant.cubic_node is not None and plant.cubic_stiffness is None:
        yield "plant.cubic_node has no spring. Set plant.cubic_stiffness too."


def _disturbance(scenario: Schema) -> Iterator[str]:
    table = scenario.disturbance
    if isinstance(table, signals.TonesTable):
        tones = len(as_list(table.frequency))
        for key in ("amplitude", "phase"):
            if len(as_list(getattr(table, key))) not in (1, tones):
                yield f"disturbance.{key} needs one value, or one for each of the {tones} tones."
        if not any(as_list(table.amplitude)) and scenario.reference is None:
            yield "disturbance.amplitude is zero, so there is nothing to attenuate. Raise it."
    if isinstance(table, signals.RecordedTable) and table.scale == 0:
        yield "disturbance.scale is zero, so there is nothing to attenuate. Change it."
    if isinstance(table, signals.StepsTable) and len(table.times) != len(table.frequency) - 1:
        yield "disturbance.times needs one value fewer than disturbance.frequency."
    if any(a >= b for a, b in itertools.pairwise(getattr(table, "times", None) or [])):
        yield "disturbance.times must rise from each value to the next."
    aimless = (
        isinstance(scenario.controller, control.RCACTable) and not scenario.controller.frequency
    )
    if isinstance(table, signals.NoiseTable) and aimless:
        yield (
            "controller.frequency is missing, and noise has no tone to take it from. "
            "Set it to the mode that you want to damp; `jbeam inspect` lists the modes."
        )
    if scenario.reference is not None and scenario.sensor.measures != "displacement":
        yield 'A reference needs sensor.measures = "displacement". Change it, or drop [reference].'


def _actuator(scenario: Schema) -> Iterator[str]:
    limit = scenario.actuator.limit
    if isinstance(limit, list):
        pairs: list = limit if isinstance(limit[0], list) else [limit]
        if not all(len(pair) == 2 and pair[0] <= 0 <= pair[1] != pair[0] for pair in pairs):
            yield (
                f"actuator.limit = {limit} must be a magnitude, [low, high] with low ≤ 0 ≤ high "
                "and low < high, or one such pair for each actuator."
            )


def _custom_blocks(scenario: Schema) -> Iterator[str]:
    for name, table in scenario:
        if isinstance(table, Custom) and table.block is None:
            yield (
                f'{name}.kind = "python" stands for the class {table.name}, and a file holds no '
                f'code. Pass the object in Python: jbeam.load(file, {{"{name}": object}}).'
            )
