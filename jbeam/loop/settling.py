"""When a run settles, and how far noise leaves its figure in doubt.

A run keeps only a level for each of its segments, so a segment is the finest time that these
figures resolve. None of them has a derivative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jbeam.loop.length import MAX_SEGMENTS, Count, pieces
from jbeam.loop.loop import Loop, length_of, segments_of
from jbeam.loop.rollouts import Level, Response

# A run has settled once its attenuation stays within this many decibels of the final value.
_BAND_DB = 3.0

# The band widens by this many standard errors, so that noise alone does not leave it.
_BAND_STANDARD_ERRORS = 3

# A tone that comes back by this many decibels has burst. That is no scatter, so no band holds it.
_BURST_DB = 10.0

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

    last_unsettled, has_burst = _excursions(loop, free, controlled, final, errors.scatter_db)
    start = lax.stop_gradient(jnp.asarray(loop.controller.start, final.dtype))
    time = jnp.maximum(last_unsettled * loop.sample_time - start, 0)
    controlled_time = length_of(loop).steps * loop.sample_time - start
    settled = (time <= _SETTLED_BY * controlled_time) & ~has_burst
    return Settling(time, settled, errors.total_db)


def controlled_segments(loop: Loop) -> Bool[Array, " segments"]:
    """Mark the segments of a run's second half in which the controller is on throughout.

    Args:
        loop: The loop that was run.

    Returns:
        Whether each begins at the controller's `start` or later. The very last always counts.
    """
    segments = segments_of(loop)
    first_controlled = jnp.round(loop.controller.start / loop.sample_time)
    first_counted = jnp.minimum(first_controlled, (segments.used - 1) * segments.size)
    # The first of these segments may begin before the second half, but holds only what lies in it.
    begins_in_half = jnp.maximum(segments.begins, segments.half_start)
    return segments.in_second_half & (first_counted <= begins_in_half)


def _excursions(
    loop: Loop, free: Response, controlled: Response, final: Array, scatter_db: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Find the last sample outside the band, or zero, and whether the run burst late on."""
    under_noise = loop.disturbance.character == "noise"
    segments = segments_of(loop)
    window_steps = length_of(loop).window_steps
    if under_noise:
        share_of_run = jnp.round(_NOISE_WINDOW * segments.steps).astype(int)
        window_steps = jnp.maximum(window_steps, share_of_run)
    both = jax.tree.map(lambda *runs: jnp.stack(runs), free.segments, controlled.segments)
    width = pieces(window_steps, segments.size)
    # Only the measure that is judged gets computed.
    windows = Level(
        peak=_rolling(both.peak, width, jnp.maximum),
        mean_square=_rolling(both.mean_square, width, jnp.add) / width,
    )
    free_db, controlled_db = windows.decibels(loop.judges_rms)
    attenuation = free_db - controlled_db

    goal = final if under_noise else attenuation[segments.used - 1]
    # The scatter is that of half the run, and a shorter window scatters more.
    windows_in_half = jnp.asarray(segments.steps / 2 / window_steps, final.dtype)
    band = _BAND_DB + _BAND_STANDARD_ERRORS * scatter_db * jnp.sqrt(windows_in_half)
    if not under_noise:
        band = jnp.minimum(band, _BURST_DB)
    is_outside = segments.in_run & (jnp.abs(attenuation - goal) > band)

    # A burst that nothing caused will come again, even if the run ends before it does.
    has_burst = jnp.asarray(False)
    if loop.stationary and not under_noise:
        first_settled = jnp.where(attenuation > goal - band, segments.ends, segments.steps).min()
        is_late = segments.in_second_half & (segments.ends > first_settled)
        has_burst = (is_late & (attenuation < goal - _BURST_DB)).any()

    # A window lags what it holds: an excursion ended a window before the last one that shows it.
    lag = jnp.maximum(window_steps - segments.size, 0)
    return jnp.where(is_outside, segments.ends - lag, 0).max().astype(final.dtype), has_burst


def _rolling(
    values: Float[Array, "*runs segments"], width: Count, combine: Callable[[Array, Array], Array]
) -> Float[Array, "*runs segments"]:
    """Combine the values of the `width` segments that end with each one."""
    after_zeros = jnp.concatenate([jnp.zeros_like(values), values], axis=-1)

    def take_in(lag: Array, so_far: Array) -> Array:
        earlier = lax.dynamic_slice_in_dim(after_zeros, MAX_SEGMENTS - lag, MAX_SEGMENTS, axis=-1)
        return combine(so_far, earlier)

    return lax.fori_loop(1, width, take_in, values)


def _batch_members(counted: Bool[Array, " segments"], batches: Array) -> Array:
    """Share the counted segments, which follow one another, among batches of neighbours.

    The mask has `_BATCHES` rows, because a shape cannot be traced. Rows past `batches` are empty.
    """
    rank = jnp.arange(len(counted)) - counted.argmax()
    batch_of_segment = rank * batches // counted.sum()
    return counted & (batch_of_segment == np.arange(_BATCHES)[:, None])


def _standard_errors(loop: Loop, free: Array, controlled: Array) -> _StandardErrors:
    """Estimate the error in the ratio of two energies by the method of batch means.

    `free` and `controlled` hold the energy in each segment of the second half of the two runs.
    """
    counted = controlled_segments(loop)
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
    segments = segments_of(loop)
    ends = segments.ends.astype(free.dtype)

    def end_of_first(holds: Bool[Array, " segments"]) -> Array:
        return jnp.where(holds, ends, ends[-1]).min()

    # The hit is dated to the start of the first segment in which the free run clearly moves.
    is_moving = free > (1 - _RUNG_DOWN) * free.max()
    hit = end_of_first(is_moving) - ends[0]

    # A window as long as the run gives the energy so far.
    spent = _rolling(controlled, segments.used, jnp.add)
    samples_ringing = end_of_first(spent >= _RUNG_DOWN * controlled.sum()) - hit

    in_last_quarter = ends > hit + _SETTLED_BY * (ends[-1] - hit)

    def has_died_away(energy: Array) -> Array:
        return jnp.where(in_last_quarter, energy, 0).sum() <= _LAST_QUARTER * energy.sum()

    free_died_away = has_died_away(free)
    controlled_died_away = has_died_away(controlled)
    time = jnp.maximum(samples_ringing, 0) * loop.sample_time
    settled = free_died_away & controlled_died_away
    return Settling(time, settled, uncertainty_db=jnp.zeros_like(time))
