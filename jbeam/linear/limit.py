"""The physical limit: the most that a controller could attenuate, with what that assumes."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jbeam.blocks.plants.base import realise
from jbeam.blocks.plants.transition import SampledLinearPlant
from jbeam.compiler.precision import float64
from jbeam.linear.dynamics import sampled_matrices
from jbeam.linear.lqg import NoLimit, lqg_limit
from jbeam.linear.resolvent import block_poles
from jbeam.linear.steady_state import choose_phases, steady_state
from jbeam.loop.loop import Loop

_MAX_RMS_UNKNOWNS = 512
_MAX_PEAK_UNKNOWNS = 256  # the linear programme's time grows much faster
_MAX_ENTRIES = 20_000_000  # of the matrix from the input to the signal
_CANCELLED = 1e-9  # a residual under this share of the open loop is lost in rounding
_PEAK_TOLERANCE = 1e-4  # about 0.001 dB
_MAX_ROUNDS = 30
_UNDAMPED = 1 - 1e-10


class Limit(NamedTuple):
    """The limit in dB and how it was found, or None and why there is none."""

    db: float | None
    reason: str


@float64()
def physical_limit(loop: Loop) -> Limit:
    """The limit of the loop's own measure on the signal that it is judged by.

    For steady tones it holds for any controller. For noise or a hit it is that of linear ones.
    """
    try:
        limit = _limit(loop)
    except NoLimit as reason:
        return Limit(None, str(reason))
    sensor = loop.sensor
    if loop.actuator.is_linear and sensor.resolution is None and sensor.drift is None:
        return limit
    left_out = "It leaves out the hardware's rounding, slew rate, hysteresis and drift."
    return Limit(limit.db, f"{limit.reason} {left_out}")


def _limit(loop: Loop) -> Limit:
    if loop.solver_steps and not eqx.filter_eval_shape(lambda: realise(loop.plant).is_linear):
        raise NoLimit("The limit needs a plant that is known to be linear.")
    signal = loop.disturbance
    tonal = signal.character == "tonal"
    if tonal and not (signal.stationary and loop.leaf("disturbance.phase") is not None):
        raise NoLimit("The limit needs a disturbance of steady tones, noise or a hit.")
    if tonal and loop.leaf("disturbance.rms") is not None:
        raise NoLimit("The limit is not computed for tones together with random motion.")
    if loop.events is not None:
        raise NoLimit("The limit is not computed for a rig that meets events.")
    if loop.reference is not None:
        raise NoLimit("The limit is not computed for a loop that follows a reference.")
    noise = _noise_power(loop)
    if not loop.judges_rms and (not tonal or (noise and loop.judges_measurement)):
        raise NoLimit('The peak of noise or a hit has no limit. metrics.measure = "rms" has.')
    plant = sampled_matrices(loop)
    if np.abs(block_poles(np.nan_to_num(plant.transition.free, nan=1.0))).max() > _UNDAMPED:
        raise NoLimit("The plant has a mode that does not decay, so it has no steady state.")
    if tonal:
        return _tonal_limit(loop, plant, noise)
    try:
        return Limit(*lqg_limit(loop, plant, noise))
    except (np.linalg.LinAlgError, ValueError):
        raise NoLimit("The equations of the LQG design could not be solved.") from None


def _tonal_limit(loop: Loop, plant: SampledLinearPlant, sensor_noise: float) -> Limit:
    tones: Any = loop.disturbance
    noise = sensor_noise if loop.judges_measurement else 0.0
    most = _MAX_RMS_UNKNOWNS if loop.judges_rms else _MAX_PEAK_UNKNOWNS
    phases = choose_phases(np.asarray(tones.frequency) * loop.sample_time, plant.inputs, most)
    values = plant.outputs if loop.judges_measurement else plant.displacement[0].size
    if phases is None or math.prod(phases.shape) ** 2 * plant.inputs * values > _MAX_ENTRIES:
        raise NoLimit("There are too many unrelated tones, actuators or judged points to solve.")
    free, effect = steady_state(plant, tones, loop.sample_time, phases, loop.judges_measurement)
    if loop.judges_measurement and loop.sensor.bias is not None:
        free = free + np.asarray(loop.sensor.bias)
    if not (size := np.abs(free).max()) > 0:
        raise NoLimit("The disturbance does not move the judged signal.")

    # In units where the open loop and the effect of each input are about one.
    gains = np.abs(effect).max(axis=0)
    gains = np.where(gains > 0, gains, 1)
    bounds = [np.resize(bound, len(gains)) * gains / size for bound in loop.actuator.bounds()]
    free, effect, noise = free / size, effect / gains, noise / size / size
    best = _least_squares(free.ravel(), effect, *bounds)
    residual = free + (effect @ best).reshape(free.shape)
    if np.abs(residual).max() + math.sqrt(noise) < _CANCELLED:
        raise NoLimit("The input can cancel the tones exactly, so attenuation has no bound.")
    if loop.judges_rms:
        db = 10 * math.log10((np.mean(free**2) + noise) / (np.mean(residual**2) + noise))
    else:
        db = -20 * math.log10(_least_peak(residual, effect, *(bound - best for bound in bounds)))

    reason = f"The least {'RMS' if loop.judges_rms else 'peak'} that any allowed input leaves"
    if phases.exact:
        reason += f", over the period of {phases.shape[0]} samples."
    else:
        reason += f", estimated at {len(free)} phases because the samples repeat too seldom."
    reason += " It assumes a noiseless sensor and a controller that knows the tones exactly."
    if noise:
        reason += " The sensor's noise is only added to the judged signal, as a floor."
    elif sensor_noise:
        reason += " This sensor's noise is not counted, and may keep a controller far below it."
    return Limit(db, reason)


def _noise_power(loop: Loop) -> float:
    """The mean square of the sensor's noise, over the second half of the run."""
    sensor = loop.sensor
    power = 0.0 if sensor.noise is None else float(sensor.noise) ** 2
    if sensor.recorded_noise is not None:
        power += float(np.mean(sensor.recorded_noise[loop.steps // 2 : loop.steps] ** 2))
    return power


def _least_squares(
    free: np.ndarray, effect: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The input between its bounds that leaves the least RMS."""
    import scipy.optimize

    triangle = np.asarray(np.linalg.qr(np.column_stack([effect, -free]), mode="r"))
    return scipy.optimize.lsq_linear(
        triangle[:, :-1], triangle[:, -1], (low, high), method="bvls", tol=1e-14
    ).x


def _least_peak(start: np.ndarray, effect: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The least peak of start + effect · u with u between its bounds: a linear programme.

    Few constraints bind, so each round adds only the highest and lowest value of each phase.
    """
    import scipy.optimize

    scale = np.abs(start).max()  # keeps the solver's tolerances relative to the residual
    signal = start = start / scale
    # A structure hardly follows the input's fastest changes, which would leave the programme
    # ill-conditioned. So each unknown is a direction of u, in units of its effect or its range.
    room = np.clip((high - low) / scale, _CANCELLED, 1 / _CANCELLED)
    stacked = np.vstack([effect / math.sqrt(len(effect)), np.diag(1 / room)])
    basis = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
    effect, sizes = effect @ basis, np.tile(np.linalg.norm(basis, axis=1), 2)
    reach = np.append(high, -low) / scale / sizes
    walls = np.pad(np.vstack([basis, -basis]) / sizes[:, None], ((0, 0), (0, 1)))
    walls, reach = walls[np.isfinite(reach)], reach[np.isfinite(reach)]
    cost, binding = np.eye(len(basis) + 1)[-1], np.zeros((2, *start.shape), bool)
    for _ in range(_MAX_ROUNDS):
        for side, worst in enumerate((signal.argmax(axis=1), signal.argmin(axis=1))):
            binding[side, np.arange(len(start)), worst] = True
        sides, rows = np.nonzero(binding.reshape(2, -1))
        signs = 1 - 2 * sides
        matrix = np.column_stack([signs[:, None] * effect[rows], -np.ones(len(rows))])
        ceiling = np.append(-signs * start.ravel()[rows], reach)
        programme = cost, np.vstack([matrix, walls]), ceiling
        # The simplex method is the faster, but it can fail where the input has no bounds.
        for method in ("highs", "highs-ipm"):
            solution = scipy.optimize.linprog(
                *programme, bounds=(None, None), method=method, options={"presolve": False}
            )
            if solution.success:
                break
        if not solution.success:
            break
        signal = start + (effect @ solution.x[:-1]).reshape(start.shape)
        if np.abs(signal).max() <= solution.fun * (1 + _PEAK_TOLERANCE):
            return scale * solution.fun
    raise NoLimit("The linear programme did not converge.")
