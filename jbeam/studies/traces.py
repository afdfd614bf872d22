"""One run with and without control, as figures and as labelled traces."""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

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

_MOST_VALUES_A_SAMPLE = limits.MAX_COEFFICIENTS + 8 * SUBSTEPS * limits.MAX_CHANNELS


def judge(loop: Loop, plant: AbstractSampledPlant) -> Summary:
    """`evaluate` with a plant that is sampled already."""
    return evaluate(loop, open_loop(loop, plant)._replace(origin=None))


class Judged(NamedTuple):
    """A loop's figures over its own duration, and over that of the sustained attenuation.

    Attributes:
        summary: Of the first. Its status also tells of a longer run that ends badly.
        sustained: The figures of the second, by their names in a result.
        sustained_duration: In seconds.
    """

    summary: Summary
    sustained: dict[str, np.ndarray]
    sustained_duration: float


def judge_at_length(loop: Loop, plant: AbstractSampledPlant) -> Judged:
    """Judge a loop twice, because a short run may end before its trouble begins.

    Args:
        loop: With the scenario's own duration.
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
    """Refuse traces past the limit, before anything is compiled."""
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
    """That of the structure as the run leaves it."""
    if loop.events is not None and loop.events.modes is not None:
        has_moved = loop.events.modes_have_moved(jax.numpy.asarray(loop.steps), loop.sample_time)
        plant = cast(SampledLinearPlant, plant).either(has_moved)
    return true_pulse(with_length_as_value(loop), plant, taps)


def trace_dataset(loop: Loop, plant: AbstractSampledPlant) -> "xr.Dataset":
    """Every signal of the run. `time` counts the samples, and `fine_time` the points between."""
    import xarray as xr

    run = trace(loop, plant)
    free, closed = trace(loop, plant, controlled=False).signals, run.signals
    steps, substeps, points = closed.displacement.shape
    # Without an acceleration the output need not be a displacement.
    mechanical, units = closed.acceleration is not None, loop.units

    def described(name: str, unit: str) -> dict[str, str]:
        return {"long_name": name, "units": unit}

    def sensed(field: str, name: str, unit: str) -> xr.Variable:
        both = np.stack([getattr(free, field), getattr(closed, field)])
        return xr.Variable(("loop", "time", "sensor"), both, described(name, unit))

    def motion(field: str, name: str) -> xr.Variable:
        both = np.stack([getattr(free, field), getattr(closed, field)]).reshape(2, -1, points)
        attributes = described(name, units._replace(output=units.judged).measurement(field))
        return xr.Variable(("loop", "fine_time", "point"), both, attributes)

    variables = {
        "displacement": motion("displacement", "Displacement" if mechanical else "Output"),
        "measurement": sensed(
            "measurement", "Measurement", units.measurement(loop.sensor.measures)
        ),
        "error": sensed("error", "Filtered error z", "1"),
        "input": xr.Variable(("time", "actuator"), closed.input, described("Input u", units.input)),
        "disturbance": xr.Variable(
            "time", closed.disturbance, described("Disturbance", units.disturbance)
        ),
    }
    if mechanical:
        variables["acceleration"] = motion("acceleration", "Acceleration")
    if loop.actuator.alters_command:
        about = described("Delivered input", units.input)
        variables["delivered_input"] = xr.Variable(
            ("time", "actuator"), np.asarray(run.delivered), about
        )
    if loop.guard is not None or loop.supervisor is not None:
        about = described("Fault flags", "1")
        variables["faults"] = xr.Variable("time", np.asarray(run.faults, np.int32), about)
    if loop.supervisor is not None:
        about = described("Controller's phase", "1") | {"flag_meanings": " ".join(map(str, Phase))}
        variables["phases"] = xr.Variable("time", np.asarray(run.phase, np.int32), about)
    if run.learnt is not None and np.any(run.learnt):
        pulses = {"learnt": run.learnt, "true": _true_pulse(loop, plant, run.learnt.shape[-1])}
        for name, pulse in pulses.items():
            about = described(f"The {name} pulse response from u to z at the end", "1")
            variables[f"{name}_pulse"] = xr.Variable(
                ("sensor", "actuator", "lag"), np.asarray(pulse), about
            )
    if closed.coefficients.size:
        variables["coefficients"] = xr.Variable(
            ("time", "coefficient"), closed.coefficients, described("Coefficients θ", "1")
        )
    dataset = xr.Dataset(variables, attrs={"disturbance": loop.disturbance.character})
    channels = ("sensor", "actuator", "point", "coefficient", "lag")
    seconds = {"units": "s"}
    return dataset.assign_coords(
        loop=["open", "closed"],
        time=("time", np.arange(steps) * loop.sample_time, seconds),
        fine_time=("fine_time", np.arange(steps * substeps) / substeps * loop.sample_time, seconds),
    ).assign_coords(
        {name: np.arange(1, size + 1) for name, size in dataset.sizes.items() if name in channels}
    )
