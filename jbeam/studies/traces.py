"""One run with and without control, as figures and as labelled traces."""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jbeam import limits
from jbeam.blocks.plants.base import SUBSTEPS, AbstractSampledPlant
from jbeam.blocks.plants.transition import SampledLinearPlant
from jbeam.blocks.stages.base import Fault, Phase
from jbeam.errors import InputError
from jbeam.loop.loop import Loop, sustained_duration, with_length_as_value
from jbeam.loop.metrics import Summary, evaluate, in_the_long_run, open_loop
from jbeam.loop.rollouts import trace, values_a_sample
from jbeam.loop.stages import true_pulse
from jbeam.results.result import summary_figures

if TYPE_CHECKING:
    import xarray as xr

# No loop traces more numbers than this in a sample, so a short run needs no exact count.
_MOST_VALUES_A_SAMPLE = limits.MAX_COEFFICIENTS + 8 * SUBSTEPS * limits.MAX_CHANNELS
# The channels along these dimensions are numbered from 1.
_NUMBERED = ("sensor", "actuator", "point", "coefficient", "lag")


def judge(loop: Loop, plant: AbstractSampledPlant) -> Summary:
    """Do what `evaluate` does, with a plant that is sampled already."""
    # The baseline is made for this very loop, so it needs no origin to be checked against.
    return evaluate(loop, open_loop(loop, plant)._replace(origin=None))


class Judged(NamedTuple):
    """A loop's figures over its own duration, and over that of the sustained attenuation.

    Attributes:
        summary: The figures of the loop's own run. Its status also tells of a longer run that
            ends badly.
        sustained: The figures of the longer run, by their names in a result.
        sustained_duration: The length of the longer run, in seconds.
    """

    summary: Summary
    sustained: dict[str, np.ndarray]
    sustained_duration: float


def judge_at_length(loop: Loop, plant: AbstractSampledPlant) -> Judged:
    """Judge a loop twice, because a short run may end before its trouble begins.

    Args:
        loop: The loop, with the scenario's own duration.
        plant: The loop's sampled plant.

    Returns:
        The figures of both runs.
    """
    longer = loop.lasting(sustained_duration(loop))
    summary = jax.device_get(judge(loop, plant))
    long_run = summary if longer.steps == loop.steps else jax.device_get(judge(longer, plant))
    figures = summary_figures(long_run)
    sustained = {
        "sustained_db": figures["second_half_db"],
        "sustained_uncertainty_db": figures["uncertainty_db"],
        "sustained_reason": figures["reason"],
    }
    summary = in_the_long_run(summary, long_run.second_half_db)
    return Judged(summary, sustained, longer.steps * longer.sample_time)


def supervision(phases: np.ndarray, faults: np.ndarray) -> dict[str, int | str]:
    """Sum up what a supervisor did.

    Args:
        phases: Its `Phase` at each sample.
        faults: The chain's flags at each sample.

    Returns:
        How often it stopped the command, its last phase, and all that it found at fault.
    """
    is_acting = np.isin(phases, [Phase.WATCHING, Phase.PROBING])
    is_stopped = ~is_acting & (phases != Phase.DESIGNING)
    found = Fault(int(np.bitwise_or.reduce(faults))) & ~(Fault.INPUT | Fault.OVERFLOW)
    return {
        "alarms": int((is_acting[:-1] & is_stopped[1:]).sum()),
        "phase": str(Phase(int(phases[-1]))),
        "off_reason": str(found),
    }


def check_trace_size(loop: Loop, source: str, copies: int = 1) -> None:
    """Refuse a loop if `copies` of its traces would pass the limit, before anything is compiled."""
    if copies * loop.steps * _MOST_VALUES_A_SAMPLE <= limits.MAX_TRACE_VALUES:
        return  # Counting exactly means tracing the loop, which takes a second.
    a_sample = values_a_sample(loop, controlled=False) + values_a_sample(loop, controlled=True)
    count = copies * loop.steps * a_sample
    if count > limits.MAX_TRACE_VALUES:
        duration = loop.steps * loop.sample_time
        raise InputError(
            f"{source}: duration = {duration:g} s gives traces of {count:,} numbers, past the "
            f"limit of {limits.MAX_TRACE_VALUES:,}. Keep it under "
            f"{duration * limits.MAX_TRACE_VALUES / count:.4g} s, or use `jbeam sweep`, which "
            "keeps no traces."
        )


def _true_pulse(loop: Loop, plant: AbstractSampledPlant, taps: int) -> jax.Array:
    """Compute the pulse response of the structure as the run leaves it, after any event."""
    if loop.events is not None and loop.events.modes is not None:
        has_moved = loop.events.modes_have_moved(jax.numpy.asarray(loop.steps), loop.sample_time)
        plant = cast(SampledLinearPlant, plant).either(has_moved)
    return true_pulse(with_length_as_value(loop), plant, taps)


def trace_dataset(loop: Loop, plant: AbstractSampledPlant) -> "xr.Dataset":
    """Label every signal of the run. `time` has the samples, and `fine_time` the points between."""
    import xarray as xr

    run = trace(loop, plant)
    closed = run.signals
    free = trace(loop, plant, controlled=False).signals
    steps, substeps, points = closed.displacement.shape
    units = loop.units
    # Without an acceleration, the output need not be a displacement.
    is_mechanical = closed.acceleration is not None

    def signal(dims: tuple[str, ...], values: ArrayLike, name: str, unit: str = "1") -> xr.Variable:
        return xr.Variable(dims, np.asarray(values), {"long_name": name, "units": unit})

    def open_and_closed(field: str) -> np.ndarray:
        return np.stack([getattr(free, field), getattr(closed, field)])

    def sensed(field: str, name: str, unit: str = "1") -> xr.Variable:
        return signal(("loop", "time", "sensor"), open_and_closed(field), name, unit)

    def motion(field: str, name: str) -> xr.Variable:
        values = open_and_closed(field).reshape(2, -1, points)
        unit = units._replace(output=units.judged).measurement(field)
        return signal(("loop", "fine_time", "point"), values, name, unit)

    sensor_unit = units.measurement(loop.sensor.measures)
    variables = {
        "displacement": motion("displacement", "Displacement" if is_mechanical else "Output"),
        "measurement": sensed("measurement", "Measurement", sensor_unit),
        "error": sensed("error", "Filtered error z"),
        "input": signal(("time", "actuator"), closed.input, "Input u", units.input),
        "disturbance": signal(("time",), closed.disturbance, "Disturbance", units.disturbance),
    }
    if is_mechanical:
        variables["acceleration"] = motion("acceleration", "Acceleration")
    if loop.actuator.alters_command:
        variables["delivered_input"] = signal(
            ("time", "actuator"), np.asarray(run.delivered), "Delivered input", units.input
        )
    if loop.guard is not None or loop.supervisor is not None:
        variables["faults"] = signal(("time",), np.asarray(run.faults, np.int32), "Fault flags")
    if loop.supervisor is not None:
        phases = signal(("time",), np.asarray(run.phase, np.int32), "Controller's phase")
        phases.attrs["flag_meanings"] = " ".join(map(str, Phase))
        variables["phases"] = phases
    if run.learnt is not None and np.any(run.learnt):
        pulses = {"learnt": run.learnt, "true": _true_pulse(loop, plant, run.learnt.shape[-1])}
        for name, pulse in pulses.items():
            long_name = f"The {name} pulse response from u to z at the end"
            variables[f"{name}_pulse"] = signal(("sensor", "actuator", "lag"), pulse, long_name)
    if closed.coefficients.size:
        variables["coefficients"] = signal(
            ("time", "coefficient"), closed.coefficients, "Coefficients θ"
        )

    dataset = xr.Dataset(variables, attrs={"disturbance": loop.disturbance.character})
    seconds = {"units": "s"}
    time = np.arange(steps) * loop.sample_time
    fine_time = np.arange(steps * substeps) / substeps * loop.sample_time
    dataset = dataset.assign_coords(
        loop=["open", "closed"],
        time=("time", time, seconds),
        fine_time=("fine_time", fine_time, seconds),
    )
    numbers = {
        name: np.arange(1, size + 1) for name, size in dataset.sizes.items() if name in _NUMBERED
    }
    return dataset.assign_coords(numbers)
