"""Fills the templates of the four C files."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jinja2
import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from jbeam.blocks.stages.base import Fault, Phase
from jbeam.blocks.stages.guards import SOUND_EXPONENT
from jbeam.blocks.stages.listing import LANES, Destination, Listing, in_unit
from jbeam.exporting import c_text
from jbeam.exporting.listings import all_parts, has_memory
from jbeam.exporting.parts import environment, write_part
from jbeam.exporting.vectors import Vectors
from jbeam.loop.loop import Loop
from jbeam.scenario import model_free
from jbeam.scenario.scenario import Scenario
from jbeam.version import VERSION

# The header quotes a key with up to this many numbers, and only counts those of a longer one.
_MOST_QUOTED = 8


class Controller(NamedTuple):
    """A digital chain, as the templates see it."""

    name: str
    """The start of every file name and public identifier."""
    destination: Destination
    stages: list[Listing]
    costs: Mapping[str, float]
    reads_disturbance: bool


class _Table(NamedTuple):
    """An array of the self-test."""

    about: str
    values: np.ndarray


def render(
    controller: Controller, vectors: Vectors, loop: Loop, scenario: Scenario
) -> dict[str, str]:
    """Write the C of a controller.

    Args:
        controller: What to write.
        vectors: For the self-test.
        loop: Gives the example its timing.
        scenario: The header quotes it.

    Returns:
        The text of each file, by its name.
    """
    name, precision = controller.name, controller.destination.precision
    templates = {
        f"{name}.h": "header.h.j2",
        f"{name}.c": "source.c.j2",
        f"{name}_selftest.c": "selftest.c.j2",
        f"{name}_example.c": "example.c.j2",
    }
    context = controller._asdict() | {
        "NAME": name.upper(),
        "single": precision == "float32",
        "parts": {listing.name: write_part(listing) for listing in all_parts(controller.stages)},
        "teacher": next((stage for stage in controller.stages if stage.shared_model), None),
        "lanes": LANES,
        "faults": list(Fault),
        "phases": list(Phase),
        "sound_exponent": SOUND_EXPONENT[precision],
        "version": VERSION,
        "source": scenario.source,
        "scenario": list(_quoted(_settings(scenario))),
        "sample_time": loop.sample_time,
        "steps": loop.steps,
        "start": round(float(loop.controller.start) / loop.sample_time),
        "is_limited": loop.actuator.limit is not None,
        "samples": len(vectors.commands),
        "switching": vectors.switching,
        "vectors": _self_test_tables(controller, vectors),
    }
    return {file: fill(template, context) for file, template in templates.items()}


def fill(template: str, context: Mapping[str, object]) -> str:
    """Fill one of the exporter's own templates.

    Args:
        template: The name of a file in `templates/`.
        context: The values of its names.

    Returns:
        The text.
    """
    return _environment().get_template(template).render(context)


@functools.cache
def _environment() -> jinja2.Environment:
    jinja = environment(jinja2.PackageLoader(__package__))
    jinja.filters["in_unit"] = in_unit
    jinja.tests["remembering"] = has_memory
    return jinja


def _self_test_tables(controller: Controller, vectors: Vectors) -> dict[str, _Table]:
    units, given = controller.destination, vectors.given
    measured = in_unit(units.measurement_unit)
    tables: dict[str, tuple[str, ArrayLike]] = {
        "TOLERANCE": ("How far rounding may move each command", vectors.tolerance),
        "MEASUREMENT": (f"The measurement at each sample{measured}", given.measurement),
        "COMMAND": (f"The simulator's command{in_unit(units.command_unit)}", vectors.commands),
    }
    if given.reference.any():
        tables["REFERENCE"] = f"The reference{measured}", given.reference
    if controller.reads_disturbance:
        about = f"The disturbance{in_unit(units.disturbance_unit)}"
        tables["DISTURBANCE"] = about, given.disturbance
    return {
        name: _Table(about, c_text.rounded(values, units.precision))
        for name, (about, values) in tables.items()
    }


def _settings(scenario: Scenario) -> dict[str, object]:
    """The scenario's tables, but for a stand-in's, of which the controller knows nothing."""
    left_out = model_free.STAND_IN if scenario.source == model_free.SOURCE else ()
    return {name: table for name, table in scenario.to_dict().items() if name not in left_out}


def _quoted(scenario: Mapping[str, object]) -> Iterator[str]:
    """The scenario's keys, one a line."""
    for name, table in scenario.items():
        if isinstance(table, Mapping):
            yield from (f"{name}.{line}" for line in _quoted(table))
        else:
            yield f"{name} = {_value(table)}"


def _value(value: object) -> str:
    """A value as TOML has it."""
    if not isinstance(value, list | tuple):
        _, _, text = tomli_w.dumps({"": value}).partition(" = ")
        return text.strip()
    if (count := np.array(value, object).size) > _MOST_QUOTED:
        return f"[{count} numbers]"
    return f"[{', '.join(map(_value, value))}]"
