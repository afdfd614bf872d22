"""Judges a run: its attenuation, its status and the differentiable loss.

Every figure compares two responses of the same loop. The *free* one has no control, and the
*controlled* one has it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jbeam.blocks.stages.base import first_that_holds
from jbeam.compiler import xla
from jbeam.loop import settling
from jbeam.loop.baselines import Baseline as Baseline
from jbeam.loop.baselines import baseline as baseline
from jbeam.loop.baselines import check_length, checked
from jbeam.loop.baselines import open_loop as open_loop
from jbeam.loop.loop import Loop, ready_to_compile, segments_of
from jbeam.loop.rollouts import Level, Response, respond
from jbeam.loop.status import Cause, Status

# A run counts as amplified below this attenuation. It lies just under zero, so that a controller
# which does next to nothing is not blamed.
AMPLIFIED_DB = -0.01

# A motion that reaches this many times the motion without control has run away.
_RUNAWAY = 1e6

# The loss blends peaks that lie within about this many decibels of the highest, so that it stays
# smooth when another peak takes the lead.
_SOFTNESS_DB = 0.25

# A residual motion within this factor of rounding error is imprecise.
_ROUNDING_MARGIN = 1e3


class Summary(NamedTuple):
    """The figures of one run. Attenuation compares it with the same run without control.

    Under noise, the last window is the second half of the run. For a hit, the last window and the
    second half are both the whole run, so that the RMS figure compares energies.
    """

    attenuation_db: Float[Array, ""]
    """The attenuation of the peak over the last window, between samples too."""
    rms_attenuation_db: Float[Array, ""]
    """The attenuation of the RMS over the last window."""
    second_half_db: Float[Array, ""]
    """The attenuation of the scenario's measure (peak, RMS or energy) over the second half."""
    loss: Float[Array, ""]
    """A smooth stand-in for −`second_half_db`."""
    settling_time: Float[Array, ""]
    """Seconds from `start` until attenuation at the samples stays within 3 dB of its last value."""
    saturated_share: Float[Array, ""]
    """The share of the samples from `start` on in which a command was clipped."""
    input_rms: Float[Array, ""]
    """The RMS of the input over the second half of the run, in the plant's input unit."""
    status: Int[Array, ""]
    """The number of a `Status`, which says how the run ended."""
    overshoot: Float[Array, ""]
    """The largest judged motion after `start`, over the largest without control."""
    uncertainty_db: Float[Array, ""]
    """The standard error that noise leaves in the RMS figure of the second half, or else zero."""
    cause: Int[Array, ""]
    """The number of a `Cause`, which says why the run failed."""


def evaluate(loop: Loop, shared: Baseline | None = None) -> Summary:
    """Run the loop and judge it. This works under `jit`, `vmap`, `grad` and `jvp`.

    Outside those, one compiled program serves every duration.

    Args:
        loop: From `Scenario.build`.
        shared: This loop's `baseline`, which saves working it out again.

    Returns:
        Attenuations in decibels, `settling_time` in seconds, `input_rms` in the plant's input
        unit, and the `status`. A failed run's figures are NaN, and its `cause` says why.

    Example:
        >>> import jbeam
        >>> loop = jbeam.load("displacement", {"duration": 10.0}).build()
        >>> summary = jbeam.evaluate(loop, jbeam.baseline(loop))
        >>> bool(summary.attenuation_db > 20)
        True
    """
    if shared is None:
        # A check of its origin would work out its derivatives a second time.
        shared = baseline(loop)._replace(origin=None)
    check_length(loop, shared)
    return _evaluate(ready_to_compile(loop, shared), shared)


@xla.jit
def _evaluate(loop: Loop, shared: Baseline) -> Summary:
    shared, stale = checked(loop, shared)
    controlled = respond(loop, shared.plant)
    return summarise(loop, shared.open_loop, controlled, stale)


def summarise(
    loop: Loop, free: Response, controlled: Response, stale: Bool[Array, ""] | None = None
) -> Summary:
    """Compare the two responses of a loop.

    Args:
        loop: The loop that was run.
        free: Its response without control.
        controlled: Its response with control.
        stale: Whether `free` turned out to belong to another loop, or None if it cannot have.

    Returns:
        The figures of the run, which are NaN if it failed.
    """
    cause = _cause(loop, free, controlled, stale)
    if loop.disturbance.character == "noise":
        free = _over_second_half(loop, free)
        controlled = _over_second_half(loop, controlled)
    final_db = _attenuation(free.window, controlled.window, rms=loop.judges_rms)
    second_half_db = _attenuation(free.second_half, controlled.second_half, rms=loop.judges_rms)
    verdict = settling.judge(loop, free, controlled, final_db)
    status = _status(cause, final_db, controlled.lost_precision, verdict.settled)

    # A failed run's figures get their NaN from a factor, so that their derivatives are NaN too.
    valid = jnp.where(cause == Cause.NONE.value, 1, jnp.nan).astype(final_db.dtype)
    # This keeps the derivative of the square root finite when there is no input.
    tiny = jnp.finfo(final_db.dtype).tiny
    return Summary(
        attenuation_db=valid * _attenuation(free.window, controlled.window, rms=False),
        rms_attenuation_db=valid * _attenuation(free.window, controlled.window, rms=True),
        second_half_db=valid * second_half_db,
        loss=valid * _loss(loop, free, controlled, second_half_db),
        settling_time=valid * verdict.time,
        saturated_share=valid * controlled.saturated_share,
        input_rms=valid * jnp.sqrt(controlled.input_mean_square + tiny),
        status=status,
        overshoot=valid * _overshoot(loop, free, controlled),
        uncertainty_db=valid * verdict.uncertainty_db,
        cause=cause,
    )


def in_the_long_run(summary: Summary, long_db: ArrayLike) -> Summary:
    """Correct the status of runs that were too short to show their end.

    Args:
        summary: Of any number of runs that have ended.
        long_db: For each, the attenuation over the second half of a longer run. It is NaN if that
            run failed.

    Returns:
        The summary. A run that had seemed to hold is amplified if the longer one is, or failed.
    """
    seems_to_hold = np.isin(summary.status, [Status.SETTLED, Status.UNSETTLED])
    # The second half of a run that is just as long may hold a start that has passed since.
    is_worse = ~(np.asarray(long_db) >= np.minimum(summary.second_half_db, AMPLIFIED_DB))
    status = np.where(seems_to_hold & is_worse, Status.AMPLIFIED.value, summary.status)
    return summary._replace(status=status)  # type: ignore[arg-type]


def _attenuation(free: Level, controlled: Level, rms: bool) -> Float[Array, ""]:
    """Give the decibels by which control lowers the RMS, or else the peak."""
    return free.decibels(rms) - controlled.decibels(rms)


def _status(cause: Array, final_db: Array, lost_precision: Array, settled: Array) -> Int[Array, ""]:
    """Give the number of the run's `Status`."""
    rounding_db = -20 * math.log10(_ROUNDING_MARGIN * jnp.finfo(final_db.dtype).eps)
    return first_that_holds(
        {
            Status.FAILED: cause != Cause.NONE.value,
            Status.AMPLIFIED: final_db < AMPLIFIED_DB,
            Status.IMPRECISE: lost_precision | (final_db > rounding_db),
            Status.UNSETTLED: ~settled,
        },
        otherwise=Status.SETTLED,
    )


def _is_not_finite(run: Response) -> Bool[Array, ""]:
    """Test whether the motion or the input of a run overflowed or became NaN."""
    # A sum keeps a NaN on every backend. A maximum may drop it.
    return ~jnp.isfinite(run.second_half.mean_square + run.input_mean_square)


def _cause(loop: Loop, free: Response, controlled: Response, stale: Array | None) -> Int[Array, ""]:
    """Give the number of the `Cause` for which the run failed, which is `NONE` if it did not."""
    free_fails = _is_not_finite(free)
    controlled_fails = _is_not_finite(controlled)
    grew = controlled.peaks.max() > _RUNAWAY * free.peaks.max()
    ran_away = controlled_fails & grew
    # A motion that runs away can make any step too long, so the step is not blamed for it then.
    step_too_long = free.unstable | (controlled.unstable & ~ran_away)
    # Where a solver steps through the plant, the solver may be what ran away.
    cause_of_runaway = Cause.DIVERGED if loop.solver_steps is None else Cause.SOLVER
    return first_that_holds(
        {
            Cause.STALE_BASELINE: jnp.asarray(False) if stale is None else stale,
            Cause.LONG_STEP: step_too_long,
            Cause.OPEN_LOOP: free_fails,
            cause_of_runaway: ran_away,
            Cause.CONTROLLER: controlled_fails,
        },
        otherwise=Cause.NONE,
    )


def _over_second_half(loop: Loop, run: Response) -> Response:
    """Replace a run's last window and second half by as much of that half as is controlled."""
    counted = settling.controlled_segments(loop)
    late = Level(
        peak=jnp.where(counted, run.late.peak, 0),
        mean_square=jnp.where(counted, run.late.mean_square, 0),
    )
    overall = Level(late.peak.max(), late.mean_square.sum())
    return run._replace(window=overall, second_half=overall, late=late)


def _overshoot(loop: Loop, free: Response, controlled: Response) -> Float[Array, ""]:
    """Divide the largest motion after the controller's start by the largest without control."""
    segments = segments_of(loop)
    first_controlled = jnp.round(loop.controller.start / loop.sample_time)
    after_start = segments.begins + segments.size > first_controlled
    tiny = jnp.finfo(free.peaks.dtype).tiny
    # The peaks of a controlled run count from the start already.
    controlled_peak = controlled.peaks.max() + tiny
    free_peak = jnp.where(after_start, free.peaks, 0).max() + tiny
    return controlled_peak / free_peak


def _loss(
    loop: Loop, free: Response, controlled: Response, second_half_db: Array
) -> Float[Array, ""]:
    """Give a smooth stand-in for minus the attenuation over the second half, in decibels.

    An RMS is smooth as it is. A peak is replaced by a soft maximum of the segments' peaks.
    """
    if loop.judges_rms:
        return -second_half_db
    is_late = segments_of(loop).in_second_half
    scaled_peaks = jnp.where(is_late, controlled.late.decibels(rms=False) / _SOFTNESS_DB, -jnp.inf)
    # Peaks that are alike each raise a soft maximum, and that excess is taken off. A steady motion
    # comes near its peak in every segment, and a hit in only one.
    segments_near_peak = 1 if loop.disturbance.character == "hit" else is_late.sum()
    excess = jnp.log(jnp.asarray(segments_near_peak, scaled_peaks.dtype))
    soft_peak_db = _SOFTNESS_DB * (jax.nn.logsumexp(scaled_peaks) - excess)
    return soft_peak_db - free.second_half.decibels(rms=False)
