"""Checks of the whole scenario, with each table's own. None needs a file or JAX."""

import math
from collections.abc import Iterator

from jbeam import limits
from jbeam.scenario.fields import Table
from jbeam.scenario.schema import Schema


def problems(scenario: Schema) -> list[str]:
    """Why the scenario cannot run."""
    own = (problem for table in _tables(scenario) for problem in table.problems(scenario))
    return [*_timing_problems(scenario), *own]


def doubts(scenario: Schema) -> Iterator[str]:
    """What is valid, but probably not meant."""
    frequencies = scenario.disturbance.frequencies()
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
    for table in _tables(scenario):
        yield from table.doubts(scenario)


def _tables(scenario: Schema) -> list[Table]:
    return [table for _, table in scenario if isinstance(table, Table)]


def _timing_problems(scenario: Schema) -> Iterator[str]:
    duration = scenario.duration
    sample_time = scenario.sample_time
    start = getattr(scenario.controller, "start", 0.0)
    if duration / sample_time > limits.MAX_STEPS:
        yield (
            f"duration / sample_time is {duration / sample_time:.3g} samples, past the limit of "
            f"{limits.MAX_STEPS:,}. Shorten duration or lengthen sample_time."
        )
    elif duration < 2 * sample_time:
        yield f"duration = {duration:g} s is under two samples of sample_time = {sample_time:g} s."
    elif not (isinstance(start, int | float) and math.isfinite(start)):
        # The keys of a user's own class have no declared types, so nothing has checked this one.
        yield f"controller.start must be a finite number, but got {start!r}."
    elif start >= duration or round(start / sample_time) >= round(duration / sample_time):
        yield (
            f"duration = {duration:g} s ends the run before controller.start = {start:g} s. "
            "Lengthen duration or start earlier."
        )
