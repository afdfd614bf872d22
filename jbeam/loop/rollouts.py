"""Scans of the loop's step: those that keep every sample, and those that keep running totals."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.history import KEPT
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.compiler import xla
from jbeam.loop.casting import strongly_typed
from jbeam.loop.chunks import CHUNK_STEPS, in_chunks
from jbeam.loop.length import MAX_SEGMENTS, Count, Segments, pieces
from jbeam.loop.loop import (
    Loop,
    block_steps_of,
    length_of,
    sample_plant,
    segments_of,
    with_length_as_value,
)
from jbeam.loop.repetition import Entry, repeat
from jbeam.loop.stages import Verdict, law_of, learnt_pulse, verdict_of
from jbeam.loop.stepper import Ahead, State, Stepper

Given = TypeVar("Given")
Kept = TypeVar("Kept")
Item = TypeVar("Item")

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

    signals: Trace
    delivered: Float[Array, "steps inputs"]
    """What the actuator made of each command, before any lag."""
    faults: Int[Array, " steps"]
    """The sum of the `Fault`s that each sample raised."""
    phase: Int[Array, " steps"]
    """The `Phase` of the supervisor or the learner."""
    learnt: Float[Array, "outputs inputs taps"] | None = None
    """Any learner's pulse response at the end. Only `trace` gives it."""


def trace(loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> Run:
    """Run a loop, and keep every sample. One compiled program serves every duration.

    Args:
        loop: What to run, with concrete values.
        plant: The loop's sampled plant.
        controlled: Without it, the command stays zero.

    Returns:
        The signals, as NumPy's arrays.
    """
    stepper, first = _prepared(with_length_as_value(loop), plant, controlled)
    advance = functools.partial(_trace_chunk, stepper, controlled)
    last, run = in_chunks(advance, first, int(length_of(loop).steps))
    return run._replace(learnt=learnt_pulse(stepper.chain, last.chain))


def values_a_sample(loop: Loop, controlled: bool) -> int:
    """Count the numbers that `trace` keeps of each sample, without compiling anything.

    Args:
        loop: What is to be run.
        controlled: Without it, there are no coefficients to keep.

    Returns:
        The size of one row of all the signals.
    """

    def one_sample(loop: Loop) -> Run:
        stepper = Stepper(loop, sample_plant(loop), controlled)
        return _trace_whole(stepper, controlled, samples=1)[1]

    return sum(leaf.size for leaf in jax.tree.leaves(eqx.filter_eval_shape(one_sample, loop)))


def state_after(stepper: Stepper, steps: Count) -> State:
    """Run a loop, and keep nothing but its state.

    Args:
        stepper: The loop to run.
        steps: The number of samples, which may be traced.

    Returns:
        The state after exactly so many.
    """
    size = block_steps_of(stepper.loop)

    def step(state: State, ahead: Ahead) -> tuple[State, None]:
        return lax.cond(state.k < steps, lambda: stepper.step(state, ahead)[0], lambda: state), None

    def block(state: State) -> State:
        return _scan(step, state, stepper.ahead(state, size), size, xla.steps_a_pass())[0]

    return lax.while_loop(lambda state: state.k < steps, block, strongly_typed(stepper.init()))


@xla.jit
def _prepared(loop: Loop, plant: AbstractSampledPlant, controlled: bool) -> tuple[Stepper, State]:
    """Prepare the blocks once for all chunks, because a long path model takes a while."""
    stepper = Stepper(loop, plant, controlled)
    return stepper, strongly_typed(stepper.init())


@xla.jit
def _trace_chunk(stepper: Stepper, controlled: bool, state: State) -> tuple[State, Run]:
    """Take the next steps. After the end of the run, no block runs and the signals are zero."""
    # With `jit`, the step is traced only once, although both `eval_shape` and the scan need it.
    step = jax.jit(functools.partial(_trace_step, stepper, controlled))

    def idle(state: State, ahead: Ahead) -> tuple[State, Run]:
        _, shapes = step.eval_shape(state, ahead)
        return state, jax.tree.map(jnp.zeros_like, shapes)

    def step_or_idle(state: State, ahead: Ahead) -> tuple[State, Run]:
        return lax.cond(state.k < length_of(stepper.loop).steps, step, idle, state, ahead)

    state, run = _scan(step_or_idle, state, stepper.ahead(state, CHUNK_STEPS), CHUNK_STEPS)
    return strongly_typed(state), run


def _trace_whole(stepper: Stepper, controlled: bool, samples: int) -> tuple[State, Run]:
    """Run from the start for a static number of samples, in one scan."""
    step = functools.partial(_trace_step, stepper, controlled)
    first = stepper.init()
    return _scan(step, first, stepper.ahead(first, samples), samples)


def _trace_step(
    stepper: Stepper, controlled: bool, before: State, ahead: Ahead
) -> tuple[State, Run]:
    """Take one step, and keep every signal."""
    coefficients = jnp.zeros(0)
    if controlled:
        controller, own = law_of(stepper.chain, before.chain)
        coefficients = controller.coefficients(own)
    state, sample = stepper.step(before, ahead)
    motion = stepper.motion(sample)
    signals = Trace(
        disturbance=sample.given.disturbance,
        measurement=sample.measurement,
        error=sample.output.error,
        input=sample.output.command,
        coefficients=coefficients,
        displacement=motion.displacement,
        acceleration=motion.acceleration,
    )
    output = sample.output
    return state, Run(signals, state.hardware.delivered, output.faults, output.phase)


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
    last, run = _trace_whole(Stepper(loop, plant, controlled), controlled, loop.steps)
    unstable = plant.unstable(last.hardware.plant)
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

    A hit's `window` and `second_half` are the whole run. An array over the segments has
    `MAX_SEGMENTS` entries, and is zero after the end of the run.
    """

    window: Level
    second_half: Level
    segments: Level
    """At the samples only."""
    late: Level
    """Of each segment's part in the second half. The mean squares add up to that of the half."""
    peaks: Float[Array, " segments"]
    """Of every segment, between samples too. A controlled run counts from `start`."""
    input_mean_square: Float[Array, ""]
    """Over the second half."""
    saturated_share: Float[Array, ""]
    lost_precision: Bool[Array, ""]
    unstable: Bool[Array, ""]
    """Whether the solver's step was too long for the plant."""
    verdict: Verdict | None = None
    """Where any supervisor stands at the end."""


class _Samples(NamedTuple):
    """What the step keeps of each sample, until its block is summed up."""

    judged: Float[Array, "samples substeps points"]
    command: Float[Array, "samples inputs"]
    saturated: Bool[Array, " samples"]


class _Columns(NamedTuple, Generic[Item]):
    """What is totalled over each segment. As the columns of one array, they compile quickly."""

    window_peak: Item
    window_squares: Item
    half_peak: Item
    half_squares: Item
    peak_from_start: Item
    peak_at_samples: Item
    squares_at_samples: Item
    half_input_squares: Item
    saturated_samples: Item


# The total of a peak is its maximum, and that of any other column is its sum.
_IS_PEAK = np.array(["peak" in name for name in _Columns._fields])

Totals = Float[Array, "segments columns"]


def respond(loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> Response:
    """Run a loop, and keep only the totals of its segments.

    The run may go on past its end, to fill a block. Those samples count for nothing.

    Args:
        loop: What to run. Its length may be static or a value.
        plant: The loop's sampled plant.
        controlled: Without it, the command stays zero.

    Returns:
        The levels that the metrics compare.
    """
    stepper = Stepper(loop, plant, controlled)
    segments = segments_of(stepper.loop)
    run = _scan_segments if loop.length is None else _repeat_blocks
    last, totals = run(stepper, segments)
    lost_precision = jnp.asarray(False)
    if controlled:
        controller, own = law_of(stepper.chain, last.chain)
        lost_precision = jnp.asarray(controller.lost_precision(own))
    unstable = stepper.plant.unstable(last.hardware.plant)
    response = _response(stepper, segments, _Columns(*totals.T), lost_precision, unstable)
    return response._replace(verdict=verdict_of(stepper.chain, last.chain))


def _scan_segments(stepper: Stepper, segments: Segments) -> tuple[State, Totals]:
    """Run for a static length, with a block for each segment. Forward mode works on this too."""
    size, used = int(segments.size), int(segments.used)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def segment(state: State, _: None) -> tuple[State, Array]:
        state, terms = _run_block(stepper, segments, state, size)
        return state, _total(terms)

    last, totals = _scan(segment, stepper.init(), None, used)
    return last, jnp.pad(totals, [(0, MAX_SEGMENTS - used), (0, 0)])


def _repeat_blocks(stepper: Stepper, segments: Segments) -> tuple[State, Totals]:
    """Run for a length that is a value. The totals of the open segment go along with the state."""
    size = block_steps_of(stepper.loop)

    def block(before: tuple[State, Array]) -> tuple[tuple[State, Array], Entry]:
        state, so_far = before
        segment = lax.div(state.k, jnp.asarray(segments.size))
        samples_left = (segment + 1) * segments.size - state.k
        in_segment = (jnp.arange(size) < samples_left)[:, None]
        state, terms = _run_block(stepper, segments, state, size)
        added, in_next = _total(jnp.where(jnp.stack([in_segment, ~in_segment]), terms, 0))
        so_far = jnp.where(_IS_PEAK, jnp.maximum(so_far, added), so_far + added)
        closes = samples_left <= size
        still_open = jnp.where(closes, in_next, so_far)
        return (state, still_open), Entry(segment, jnp.where(closes, so_far, 0))

    first = stepper.init(), jnp.zeros(len(_Columns._fields), stepper.dtype)
    blocks = pieces(segments.steps, size)
    forward_mode = stepper.loop.forward_mode
    (last, still_open), table = repeat(block, first, blocks, MAX_SEGMENTS, forward_mode)
    is_open = jnp.arange(MAX_SEGMENTS) == lax.div(last.k, jnp.asarray(segments.size))
    return last, jnp.where(is_open[:, None], still_open, table)


def _run_block(
    stepper: Stepper, segments: Segments, state: State, size: int
) -> tuple[State, Float[Array, "samples columns"]]:
    """Take `size` steps, and give what each adds to the totals."""

    # Reverse mode repeats each step, which is faster than storing its many small values.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=_KEEP)
    def step(state: State, ahead: Ahead) -> tuple[State, _Samples]:
        state, sample = stepper.step(state, ahead)
        output = sample.output
        return state, _Samples(stepper.judged(sample), output.command, output.saturated)

    k = state.k + jnp.arange(size)
    state, samples = _scan(step, state, stepper.ahead(state, size), size, xla.steps_a_pass())
    return state, _terms(stepper, segments, k, samples)


def _terms(
    stepper: Stepper, segments: Segments, k: Int[Array, " samples"], samples: _Samples
) -> Float[Array, "samples columns"]:
    """What the samples with the numbers `k` add to each column. It is zero outside its span."""
    sizes = _sizes(samples.judged)
    # Only the settling time reads these, and it has no derivative.
    at_samples = lax.stop_gradient(_sizes(samples.judged[:, :1]))
    terms_and_starts = _Columns[tuple[Array, Count]](
        window_peak=(sizes.peak, segments.window_start),
        window_squares=(sizes.mean_square, segments.window_start),
        half_peak=(sizes.peak, segments.half_start),
        half_squares=(sizes.mean_square, segments.half_start),
        peak_from_start=(sizes.peak, stepper.first_active),
        peak_at_samples=(at_samples.peak, 0),
        squares_at_samples=(at_samples.mean_square, 0),
        half_input_squares=((samples.command**2).mean(axis=1), segments.half_start),
        saturated_samples=(samples.saturated, 0),
    )
    terms, starts = zip(*terms_and_starts, strict=True)
    counts = (jnp.array(starts) <= k[:, None]) & (k[:, None] < segments.steps)
    return jnp.where(counts, jnp.stack(terms, axis=1, dtype=stepper.dtype), 0)


def _total(terms: Float[Array, "*parts samples columns"]) -> Float[Array, "*parts columns"]:
    return jnp.where(_IS_PEAK, terms.max(axis=-2), terms.sum(axis=-2))


def _response(
    stepper: Stepper,
    segments: Segments,
    totals: _Columns[Array],
    lost_precision: Array,
    unstable: Array,
) -> Response:
    """The whole run's levels, from totals that have a row for each segment."""

    def per_sample(total: Array, samples: Count) -> Array:
        return total / jnp.maximum(samples, 1).astype(stepper.dtype)

    window_samples = segments.steps - segments.window_start
    half_samples = segments.steps - segments.half_start
    active_samples = segments.steps - stepper.first_active
    segment_samples = segments.ends - segments.begins
    window_square = per_sample(totals.window_squares.sum(), window_samples)
    segment_squares = per_sample(totals.squares_at_samples, segment_samples)
    late = Level(totals.half_peak, per_sample(totals.half_squares, half_samples))
    return Response(
        window=Level(totals.window_peak.max(), window_square),
        second_half=Level(late.peak.max(), late.mean_square.sum()),
        segments=Level(totals.peak_at_samples, segment_squares),
        late=late,
        peaks=totals.peak_from_start,
        input_mean_square=per_sample(totals.half_input_squares.sum(), half_samples),
        saturated_share=per_sample(totals.saturated_samples.sum(), active_samples),
        lost_precision=lost_precision,
        unstable=unstable,
    )


def _sizes(judged: Float[Array, "samples substeps points"]) -> Level:
    """Of each sample. The peak passes over a NaN, so that it shows how far a failed run got."""
    columns = judged.reshape(len(judged), -1)
    size = jnp.abs(columns)
    return Level(jnp.where(size > 0, size, 0).max(axis=1), (columns**2).mean(axis=1))


def _scan(
    step: Callable[[State, Given], tuple[State, Kept]],
    state: State,
    given: Given,
    length: int,
    unroll: int = 1,
) -> tuple[State, Kept]:
    # GPUs would otherwise multiply float32 matrices with fewer digits still.
    with jax.default_matmul_precision("highest"):
        return lax.scan(step, state, given, length, unroll=unroll)
