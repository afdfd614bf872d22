"""Scans of the loop's step: one that keeps every sample, and one that keeps running totals."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jbeam import xla
from jbeam.loop import Loop, State, Stepper, sample_plant
from jbeam.plants.base import AbstractSampledPlant

_SEGMENTS_A_WINDOW = 5
_MAX_SEGMENTS = 1000


class Trace(NamedTuple):
    """Every sample of a run. The motion is given at several points of each interval."""

    disturbance: Float[Array, " steps"]
    measurement: Float[Array, "steps outputs"]
    error: Float[Array, "steps outputs"]
    input: Float[Array, "steps inputs"]
    coefficients: Float[Array, "steps coefficients"]
    """θ_k, which gives the command at sample k."""
    displacement: Float[Array, "steps substeps points"]
    acceleration: Float[Array, "steps substeps points"] | None


def trace(loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> tuple[State, Trace]:
    """The final state, and every sample."""
    stepper = Stepper(loop, plant, controlled)

    def step(state: State, _: None) -> tuple[State, Trace]:
        theta = loop.controller.coefficients(state.controller) if controlled else jnp.zeros(0)
        state, sample = stepper.step(state)
        signals = sample.disturbance, sample.measurement, sample.error, sample.applied
        return state, Trace(*signals, theta, *sample.motion)

    return _scan(step, stepper.init(), loop.steps)


@xla.jit
def rollout(loop: Loop, controlled: bool = True) -> Trace:
    """Every sample of a run. Without `controlled`, the input stays zero."""
    return trace(loop, sample_plant(loop), controlled)[1]


class Level(NamedTuple):
    """The size of the judged signal over some span of time."""

    peak: Float[Array, "..."]
    mean_square: Float[Array, "..."]


class Response(NamedTuple):
    """A run, reduced to what the metrics need. Its size does not grow with the duration."""

    window: Level
    second_half: Level
    segments: Level
    input_mean_square: Float[Array, ""]
    """Over the second half."""
    saturated_share: Float[Array, ""]
    lost_precision: Bool[Array, ""]


def segment_steps(loop: Loop) -> int:
    return max(loop.window_steps // _SEGMENTS_A_WINDOW, math.ceil(loop.steps / _MAX_SEGMENTS), 1)


def respond(loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> Response:
    """Scan the run in segments.

    Reverse mode stores the state once a segment and repeats one segment at a time. The last
    segment may run past the end; those samples count for nothing.
    """
    stepper = Stepper(loop, plant, controlled)
    length, steps = segment_steps(loop), loop.steps
    # The spans are the window, the second half and the segment itself.
    firsts = jnp.array([steps - loop.window_steps, steps // 2, 0])

    def step(carry: tuple[State, Any], _: None) -> tuple[tuple[State, Any], None]:
        state, (peaks, squares, effort, saturated) = carry
        counts = (state.k >= firsts) & (state.k < steps)
        state, sample = stepper.step(state)
        # Totals stay elementwise here: a reduction at every sample is slow.
        judged = jnp.where(counts[:, None], sample.judged, 0)
        return (
            state,
            (
                jnp.maximum(peaks, jnp.abs(judged)),
                squares + judged**2,
                effort + jnp.where(counts[1], sample.applied, 0) ** 2,
                saturated + (sample.saturated & counts[2]).astype(saturated.dtype),
            ),
        ), None

    @jax.checkpoint
    def segment(state: State, _: None) -> tuple[State, tuple[Array, ...]]:
        judged = jax.eval_shape(stepper.step, state)[1].judged
        zeros = jnp.zeros((len(firsts), *judged.shape), judged.dtype)
        totals = zeros, zeros, jnp.zeros_like(state.applied), zeros[0, 0]
        (state, (peaks, squares, effort, saturated)), _ = lax.scan(
            step, (state, totals), length=length
        )
        return state, (peaks.max(axis=1), squares.mean(axis=1), effort.mean(), saturated)

    count = math.ceil(steps / length)
    state, (peaks, squares, effort, saturated) = _scan(segment, stepper.init(), count)
    lengths = jnp.minimum(length, steps - length * jnp.arange(count)).astype(peaks.dtype)
    half = steps - steps // 2
    active = jnp.maximum(steps - stepper.first_active, 1).astype(peaks.dtype)
    return Response(
        window=Level(peaks[:, 0].max(), squares[:, 0].sum() / loop.window_steps),
        second_half=Level(peaks[:, 1].max(), squares[:, 1].sum() / half),
        segments=Level(peaks[:, 2], squares[:, 2] / lengths),
        input_mean_square=effort.sum() / half,
        saturated_share=saturated.sum() / active,
        lost_precision=(
            stepper.loop.controller.lost_precision(state.controller)
            if controlled
            else jnp.asarray(False)
        ),
    )


def _scan(step: Any, state: State, length: int) -> tuple[State, Any]:
    # GPUs would otherwise multiply float32 matrices with fewer digits still.
    with jax.default_matmul_precision("highest"):
        return xla.one_kernel(lambda: lax.scan(step, state, length=length))
