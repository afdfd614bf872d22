"""Scans of the loop's step: one that keeps every sample, and one that keeps running totals."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.history import KEPT
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.compiler import xla
from jbeam.loop.loop import Loop, sample_plant
from jbeam.loop.stages import law_of
from jbeam.loop.stepper import Ahead, State, Stepper

Given = TypeVar("Given")
Kept = TypeVar("Kept")

# The settling time is known to one segment, so a window holds several.
_SEGMENTS_A_WINDOW = 5
# A long run gets longer segments and not more of them, so that its totals stay small.
_MAX_SEGMENTS = 1000
# Reverse mode stores only the values of a step that were marked with `history.kept`.
_KEEP = jax.checkpoint_policies.save_only_these_names(KEPT)


class Trace(NamedTuple):
    """Every sample of a run. The motion is given at several points of each interval."""

    disturbance: Float[Array, " steps"]
    measurement: Float[Array, "steps outputs"]
    error: Float[Array, "steps outputs"]
    input: Float[Array, "steps inputs"]
    """The command u_k."""
    coefficients: Float[Array, "steps coefficients"]
    """θ_k, which gives the command at sample k."""
    displacement: Float[Array, "steps substeps points"]
    acceleration: Float[Array, "steps substeps points"] | None


class Run(NamedTuple):
    """A whole run. Its `signals` are public, and programs may unpack them, so they never grow."""

    last: State
    signals: Trace
    delivered: Float[Array, "steps inputs"]
    """What the actuator made of each command, before any lag."""
    faults: Int[Array, " steps"]
    """The sum of the `Fault`s that each sample raised."""


def trace(loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> Run:
    """Run a loop, and keep every sample.

    Args:
        loop: What to run.
        plant: The loop's sampled plant.
        controlled: Without it, the command stays zero.

    Returns:
        The final state, and the signals.
    """
    stepper = Stepper(loop, plant, controlled)

    def coefficients(state: State) -> Array:
        if not controlled:
            return jnp.zeros(0)
        controller, own = law_of(stepper.chain, state.chain)
        return controller.coefficients(own)

    def step(before: State, ahead: Ahead) -> tuple[State, tuple[Trace, Array, Array]]:
        state, sample = stepper.step(before, ahead)
        motion = stepper.plant.motion(sample.interval)
        signals = Trace(
            disturbance=sample.given.disturbance,
            measurement=sample.measurement,
            error=sample.output.error,
            input=sample.output.command,
            coefficients=coefficients(before),
            displacement=motion.displacement,
            acceleration=motion.acceleration,
        )
        return state, (signals, state.hardware.delivered, sample.output.faults)

    first = stepper.init()
    last, kept = _scan(step, first, stepper.ahead(first, loop.steps), loop.steps)
    return Run(last, *kept)


@xla.jit
def rollout(loop: Loop, controlled: bool = True) -> Trace:
    """Every sample of a run. This works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        loop: From `Scenario.build`.
        controlled: Without it, the input stays zero.

    Returns:
        The signals in the plant's own units, with a row for each sample. They are NaN if the
        solver's step was too long for the plant.

    Example:
        >>> import jbeam
        >>> loop = jbeam.load("displacement", {"duration": 3.0}).build()
        >>> jbeam.rollout(loop, controlled=False).measurement.shape
        (1200, 1)
    """
    plant = sample_plant(loop)
    run = trace(loop, plant, controlled)
    unstable = plant.unstable(run.last.hardware.plant)
    return jax.tree.map(lambda signal: jnp.where(unstable, jnp.nan, signal), run.signals)


class Level(NamedTuple):
    """The size of the judged signal over some span of time."""

    peak: Float[Array, "..."]
    mean_square: Float[Array, "..."]

    def decibels(self, rms: bool) -> Array:
        """Give a size in decibels.

        Args:
            rms: Whether to take the RMS, and not the peak.

        Returns:
            The level against one unit. It is finite for zero too.
        """
        size = self.mean_square if rms else self.peak
        per_decade = 10 if rms else 20
        return per_decade * jnp.log10(size + jnp.finfo(size.dtype).tiny)


class Response(NamedTuple):
    """A run, reduced to what the metrics need. Its size does not grow with the duration.

    A hit's `window` and `second_half` are the whole run.
    """

    window: Level
    second_half: Level
    segments: Level
    """At the samples only."""
    late: Level
    """Of each segment of the second half. The mean squares add up to that of the half."""
    peaks: Float[Array, " segments"]
    """Of every segment, between samples too. A controlled run counts from `start`."""
    input_mean_square: Float[Array, ""]
    """Over the second half."""
    saturated_share: Float[Array, ""]
    lost_precision: Bool[Array, ""]
    unstable: Bool[Array, ""]
    """Whether the solver's step was too long for the plant."""


class _Samples(NamedTuple):
    """What the step keeps of each sample, until its segment is summed up."""

    judged: Float[Array, "samples substeps points"]
    command: Float[Array, "samples inputs"]
    saturated: Bool[Array, " samples"]


class _Totals(NamedTuple):
    """One segment, summed up. Each level holds a sum of mean squares, and not yet their mean."""

    in_window: Level
    in_second_half: Level
    peak_from_start: Float[Array, ""]
    at_samples: Level
    input_squares: Float[Array, ""]
    """In the second half."""
    saturated_samples: Float[Array, ""]


def segment_steps(loop: Loop) -> int:
    """Choose the length of a run's segments.

    Args:
        loop: Gives the lengths of the run and of its window.

    Returns:
        The number of samples in each.
    """
    return max(loop.window_steps // _SEGMENTS_A_WINDOW, math.ceil(loop.steps / _MAX_SEGMENTS), 1)


def respond(loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> Response:
    """Run a loop in segments, and keep only their totals.

    Reverse mode stores the state once a segment and repeats one segment at a time. It repeats
    each step too, which is faster than storing its many small values. The last segment may run
    past the end; those samples count for nothing.

    Args:
        loop: What to run.
        plant: The loop's sampled plant.
        controlled: Without it, the command stays zero.

    Returns:
        The levels that the metrics compare.
    """
    stepper = Stepper(loop, plant, controlled)
    length = segment_steps(loop)

    @functools.partial(jax.checkpoint, prevent_cse=False, policy=_KEEP)
    def step(state: State, ahead: Ahead) -> tuple[State, _Samples]:
        state, sample = stepper.step(state, ahead)
        output = sample.output
        return state, _Samples(stepper.judged(sample), output.command, output.saturated)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def segment(state: State, _: None) -> tuple[State, _Totals]:
        k = state.k + jnp.arange(length)
        state, samples = lax.scan(step, state, stepper.ahead(state, length), length)
        return state, _summed(stepper, k, samples)

    last, totals = _scan(segment, stepper.init(), None, math.ceil(loop.steps / length))
    lost_precision = jnp.asarray(False)
    if controlled:
        controller, own = law_of(stepper.chain, last.chain)
        lost_precision = jnp.asarray(controller.lost_precision(own))
    return _response(stepper, totals, lost_precision, stepper.plant.unstable(last.hardware.plant))


def _span_starts(loop: Loop) -> tuple[int, int]:
    """The first sample of the last window, and of the second half."""
    if loop.disturbance.character == "hit":
        return 0, 0
    return loop.steps - loop.window_steps, loop.steps // 2


def _summed(stepper: Stepper, k: Int[Array, " samples"], samples: _Samples) -> _Totals:
    """The totals of the segment whose samples have the numbers `k`."""
    window_start, half_start = _span_starts(stepper.loop)
    running = k < stepper.loop.steps
    in_second_half = running & (k >= half_start)
    sizes = _sizes(samples.judged)
    return _Totals(
        in_window=_total(sizes, running & (k >= window_start)),
        in_second_half=_total(sizes, in_second_half),
        peak_from_start=_total(sizes, running & (k >= stepper.first_active)).peak,
        at_samples=_total(_sizes(samples.judged[:, :1]), running),
        input_squares=jnp.where(in_second_half, (samples.command**2).mean(axis=1), 0).sum(),
        saturated_samples=(samples.saturated & running).sum(dtype=stepper.dtype),
    )


def _response(
    stepper: Stepper, totals: _Totals, lost_precision: Array, unstable: Array
) -> Response:
    """The whole run's levels, from totals that have a row for each segment."""
    steps, length = stepper.loop.steps, segment_steps(stepper.loop)
    window_start, half_start = _span_starts(stepper.loop)
    window, half, at_samples = totals.in_window, totals.in_second_half, totals.at_samples
    segment_starts = length * jnp.arange(len(window.peak))
    segment_lengths = jnp.minimum(length, steps - segment_starts).astype(stepper.dtype)
    active_samples = jnp.maximum(steps - stepper.first_active, 1).astype(stepper.dtype)
    first_late = half_start // length
    late = Level(half.peak[first_late:], half.mean_square[first_late:] / (steps - half_start))
    return Response(
        window=Level(window.peak.max(), window.mean_square.sum() / (steps - window_start)),
        second_half=Level(late.peak.max(), late.mean_square.sum()),
        segments=Level(at_samples.peak, at_samples.mean_square / segment_lengths),
        late=late,
        peaks=totals.peak_from_start,
        input_mean_square=totals.input_squares.sum() / (steps - half_start),
        saturated_share=totals.saturated_samples.sum() / active_samples,
        lost_precision=lost_precision,
        unstable=unstable,
    )


def _sizes(judged: Float[Array, "samples substeps points"]) -> Level:
    """Of each sample. The peak passes over a NaN, so that it shows how far a failed run got."""
    columns = judged.reshape(len(judged), -1)
    size = jnp.abs(columns)
    return Level(jnp.where(size > 0, size, 0).max(axis=1), (columns**2).mean(axis=1))


def _total(sizes: Level, counts: Bool[Array, " samples"]) -> Level:
    """The peak, and the sum of the mean squares, of the samples that count."""
    peaks = jnp.where(counts, sizes.peak, 0)
    squares = jnp.where(counts, sizes.mean_square, 0)
    return Level(peaks.max(), squares.sum())


def _scan(
    step: Callable[[State, Given], tuple[State, Kept]], state: State, given: Given, length: int
) -> tuple[State, Kept]:
    # GPUs would otherwise multiply float32 matrices with fewer digits still.
    with jax.default_matmul_precision("highest"):
        return lax.scan(step, state, given, length)
