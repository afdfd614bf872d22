"""When a run settles, and how far noise leaves its figure in doubt.

A run keeps only a level for each of its segments, so a segment is the finest time that these
figures resolve. None of them has a derivative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jbeam.loop.loop import Loop
from jbeam.loop.rollouts import Level, Response, segment_steps

# A run has settled once its attenuation stays within this many decibels of the final value.
_BAND_DB = 3.0

# The band widens by this many standard errors, so that noise alone does not leave it.
_BAND_STANDARD_ERRORS = 3

# A run must settle within this share of the controlled time, so that the rest shows that it stays.
_SETTLED_BY = 0.75

# Under noise, attenuation is followed over at least this share of the run, or it scatters too much.
_NOISE_WINDOW = 0.1

# The second half of a run is cut into this many batches, whose scatter gives the uncertainty.
_BATCHES = 20

# The correlation of one batch with the next is capped here, because the uncertainty grows without
# bound as it nears one.
_MOST_CORRELATION = 0.85

# The motion after a hit has rung down once this share of its energy is spent.
_RUNG_DOWN = 0.99

# The last quarter of the time after a hit may hold this share of its energy. An exponential decay
# then leaves under 0.1 dB beyond the end of the run.
_LAST_QUARTER = 0.03

# This factor turns the natural logarithm of a ratio of powers into decibels.
_DECIBELS_OF_LOG = 10 / math.log(10)


class Settling(NamedTuple):
    """How a run came to its final attenuation.

    Attributes:
        time: The seconds that it took to settle, from the controller's start or from the hit.
        settled: Whether that was soon enough to trust the final value.
        uncertainty_db: The standard error that noise leaves in the RMS figure, or zero.
    """

    time: Float[Array, ""]
    settled: Bool[Array, ""]
    uncertainty_db: Float[Array, ""]


class _StandardErrors(NamedTuple):
    """Two standard errors of the RMS attenuation over the second half of a run.

    Attributes:
        total_db: Counts every difference between the batches.
        scatter_db: Leaves out a slow trend, such as that of a controller which is still learning.
    """

    total_db: Float[Array, ""]
    scatter_db: Float[Array, ""]


def judge(loop: Loop, free: Response, controlled: Response, final: Float[Array, ""]) -> Settling:
    """Find when a run settled, and how certain its attenuation is.

    Args:
        loop: The loop that was run.
        free: Its response without control.
        controlled: Its response with control.
        final: The attenuation over the last window, in decibels.

    Returns:
        The settling time, whether it was soon enough, and the uncertainty.
    """
    free, controlled, final = lax.stop_gradient((free, controlled, final))
    character = loop.disturbance.character
    if character == "hit":
        return _ring_down(loop, free.late.mean_square, controlled.late.mean_square)

    sensor_is_noisy = loop.sensor.noise is not None or loop.sensor.recorded_noise is not None
    if character == "noise" or sensor_is_noisy:
        errors = _standard_errors(loop, free.late.mean_square, controlled.late.mean_square)
    else:
        zero = jnp.zeros_like(final)
        errors = _StandardErrors(total_db=zero, scatter_db=zero)

    last_unsettled = _last_excursion(loop, free, controlled, final, errors.scatter_db)
    start = lax.stop_gradient(jnp.asarray(loop.controller.start, final.dtype))
    time = jnp.maximum(last_unsettled * loop.sample_time - start, 0)
    controlled_time = loop.steps * loop.sample_time - start
    settled = time <= _SETTLED_BY * controlled_time
    return Settling(time, settled, errors.total_db)


def controlled_segments(loop: Loop, count: int) -> Bool[Array, " count"]:
    """Mark the segments of a run's second half in which the controller is on throughout.

    Args:
        loop: The loop that was run.
        count: How many segments the second half has. They are the last of the run.

    Returns:
        Whether each begins at the controller's `start` or later. The very last always counts.
    """
    length = segment_steps(loop)
    segments = math.ceil(loop.steps / length)
    begins = np.arange(segments - count, segments) * length
    first_controlled = jnp.round(loop.controller.start / loop.sample_time)
    first_counted = jnp.minimum(first_controlled, begins[-1])
    # The first of these segments may begin before the second half, but holds only what lies in it.
    begins_in_half = np.maximum(begins, loop.steps // 2)
    return first_counted <= begins_in_half


def _last_excursion(
    loop: Loop, free: Response, controlled: Response, final: Array, scatter_db: Array
) -> Float[Array, ""]:
    """Find the last sample at which the attenuation lay outside the band, or else zero."""
    under_noise = loop.disturbance.character == "noise"
    window_steps = loop.window_steps
    if under_noise:
        window_steps = max(window_steps, round(_NOISE_WINDOW * loop.steps))
    window_segments = math.ceil(window_steps / segment_steps(loop))
    free_db = _rolling(free.segments, window_segments).decibels(loop.judges_rms)
    controlled_db = _rolling(controlled.segments, window_segments).decibels(loop.judges_rms)
    attenuation = free_db - controlled_db

    goal = final if under_noise else attenuation[-1]
    # The scatter is that of half the run, and a shorter window scatters more.
    windows_in_half = loop.steps / 2 / window_steps
    band = _BAND_DB + _BAND_STANDARD_ERRORS * scatter_db * math.sqrt(windows_in_half)
    is_outside = jnp.abs(attenuation - goal) > band

    # A window lags what it holds: an excursion ended a window before the last one that shows it.
    lag = max(window_steps - segment_steps(loop), 0)
    ends = _segment_ends(loop, len(attenuation)) - lag
    return jnp.where(is_outside, ends, 0).max().astype(final.dtype)


def _segment_ends(loop: Loop, count: int) -> np.ndarray:
    """Give the number of samples that have passed at the end of each of the first segments."""
    whole_ends = (np.arange(count) + 1) * segment_steps(loop)
    return np.minimum(whole_ends, loop.steps)


def _rolling(segments: Level, width: int) -> Level:
    """Give the level over the `width` segments that end with each one."""

    def over_window(values: Array, combine: Callable[[Array, Array], Array]) -> Array:
        zero = np.zeros((), values.dtype)
        return lax.reduce_window(
            values,
            zero,
            combine,
            window_dimensions=(width,),
            window_strides=(1,),
            padding=[(width - 1, 0)],
        )

    return Level(
        peak=over_window(segments.peak, lax.max),
        mean_square=over_window(segments.mean_square, lax.add) / width,
    )


def _batch_members(counted: Bool[Array, " segments"], batches: Array) -> Array:
    """Share the counted segments, which are the last ones, among batches of neighbours.

    The mask has `_BATCHES` rows, because a shape cannot be traced. Rows past `batches` are empty.
    """
    segments = len(counted)
    rank = jnp.arange(segments) - (segments - counted.sum())
    batch_of_segment = rank * batches // counted.sum()
    return counted & (batch_of_segment == np.arange(_BATCHES)[:, None])


def _standard_errors(loop: Loop, free: Array, controlled: Array) -> _StandardErrors:
    """Estimate the error in the ratio of two energies by the method of batch means.

    `free` and `controlled` hold the energy in each segment of the second half of the two runs.
    """
    counted = controlled_segments(loop, len(free))
    batches = jnp.minimum(counted.sum(), _BATCHES)
    members = _batch_members(counted, batches)
    tiny = jnp.finfo(free.dtype).tiny
    free_energy = jnp.where(members, free, 0).sum(axis=1) + tiny
    controlled_energy = jnp.where(members, controlled, 0).sum(axis=1) + tiny
    batch_count = batches.astype(free.dtype)
    degrees_of_freedom = jnp.maximum(batches - 1, 1).astype(free.dtype)

    # To first order, these are the batches' parts of the error in the logarithm of the ratio.
    errors = free_energy / free_energy.sum() - controlled_energy / controlled_energy.sum()

    # A lightly damped mode rings on into the next batch, so neighbours are correlated.
    correlation = (errors[1:] * errors[:-1]).sum() / ((errors**2).sum() + tiny)
    # A short series understates that correlation.
    bias = (1 + 4 * correlation) / batch_count
    correlation = jnp.clip(correlation + bias, 0, _MOST_CORRELATION)
    variance_if_independent = batch_count / degrees_of_freedom * (errors**2).sum()
    variance = variance_if_independent * (1 + correlation) / (1 - correlation)

    # A slow trend hardly shows in the change from one batch to the next.
    changes = jnp.diff(jnp.log(free_energy) - jnp.log(controlled_energy))
    is_between_batches = np.arange(1, _BATCHES) < batches
    squared_changes = jnp.where(is_between_batches, changes**2, 0).sum()
    variance_without_trend = squared_changes / (2 * degrees_of_freedom * batch_count)

    return _StandardErrors(
        total_db=_DECIBELS_OF_LOG * jnp.sqrt(variance),
        scatter_db=_DECIBELS_OF_LOG * jnp.sqrt(variance_without_trend),
    )


def _ring_down(loop: Loop, free: Array, controlled: Array) -> Settling:
    """Time a hit until its energy is spent. It has settled if both runs die away before the end.

    `free` and `controlled` hold the energy in each segment of the two whole runs.
    """
    ends = _segment_ends(loop, len(free)).astype(free.dtype)

    def end_of_first(holds: Bool[Array, " segments"]) -> Array:
        return jnp.where(holds, ends, ends[-1]).min()

    # The hit is dated to the start of the first segment in which the free run clearly moves.
    is_moving = free > (1 - _RUNG_DOWN) * free.max()
    hit = end_of_first(is_moving) - ends[0]

    # A window as long as the run gives the energy so far, up to a constant factor.
    spent = _rolling(Level(controlled, controlled), len(free)).mean_square
    samples_ringing = end_of_first(spent >= _RUNG_DOWN * spent[-1]) - hit

    in_last_quarter = ends > hit + _SETTLED_BY * (loop.steps - hit)

    def has_died_away(energy: Array) -> Array:
        return jnp.where(in_last_quarter, energy, 0).sum() <= _LAST_QUARTER * energy.sum()

    free_died_away = has_died_away(free)
    controlled_died_away = has_died_away(controlled)
    time = jnp.maximum(samples_ringing, 0) * loop.sample_time
    settled = free_died_away & controlled_died_away
    return Settling(time, settled, uncertainty_db=jnp.zeros_like(time))
