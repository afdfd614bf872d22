"""The best linear controller for noise or a hit, from the whole model: the LQG design.

A hit is a pulse at an unknown time. The energy that a fixed controller leaves of it equals the
mean square under white noise that is shaped like the pulse, so one design serves both.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jbeam.blocks.disturbances import AbstractDisturbance
from jbeam.blocks.plants.delay_lines import SampledLines
from jbeam.blocks.plants.transition import SampledLinearPlant
from jbeam.compiler import xla
from jbeam.loop.casting import strongly_typed
from jbeam.loop.chunks import CHUNK_STEPS, in_chunks
from jbeam.loop.loop import Loop, with_length_as_value

_MAX_STATES, _MAX_REDUCED, _MAX_PULSE = 1200, 250, 400
_SPECTRUM_ORDER = 32  # of the autoregression that stands for recorded noise
_NEGLIGIBLE = 1e-13  # a power, relative to the open loop's, that stands for none
_UNSEEN = 1e-7  # of the largest Hankel singular value
_RESOLVED_DB = 70.0
_CREST = 3.0  # a Gaussian input passes this many times its RMS in 0.3% of its samples
_PEAK_SAMPLES = 500  # after a hit, in which the input is largest


class NoLimit(Exception):
    """Its message is the reason."""


class _Model(NamedTuple):
    """x' = a x + b u + e n, with white n of variance 1. The mean square is |judged (x, u)|²."""

    a: np.ndarray
    b: np.ndarray
    e: np.ndarray
    sensed: np.ndarray
    judged: np.ndarray


def lqg_limit(loop: Loop, plant: SampledLinearPlant, noise: float) -> tuple[float, str]:
    """The attenuation in dB, and what it assumes. `noise` is the variance of the sensor's noise."""
    hit = loop.disturbance.character == "hit"
    shaping, signal = _pulse(loop) if hit else _spectrum(loop)
    noise *= loop.steps if hit else 1  # A hit comes once, and the noise at every sample.
    regulator = _Regulator(_model(loop, plant, *shaping), noise, loop)
    reach = np.abs(loop.actuator.bounds()).max(axis=0)
    sensor = "a sensor with white noise" if noise else "a noiseless sensor"
    reason = (
        f"The least {'energy' if hit else 'RMS'} that a linear controller with the whole model "
        f"leaves (LQG), for {signal}, and {sensor}."
    )
    if not np.isfinite(reach).all():
        best, reason = regulator.design(0.0)[0], reason + " The input has no limit."
    elif hit:
        best, reason = regulator.design(0.0)[0], reason + " It ignores the actuator's limit."
    else:
        best = regulator.within(reach, peak=False)
        reason += " The input's RMS may be as large as the actuator's limit."
    if np.isfinite(reach).all():
        linear = regulator.within(reach / (1 if hit else _CREST), peak=hit)
        if linear < min(best - 0.1, _RESOLVED_DB):
            often = "never" if hit else "seldom"
            reason += f" Held back so that it {often} saturates, it gives {linear:.1f} dB."
    if best > _RESOLVED_DB:
        raise NoLimit(f"Attenuation has no bound below {_RESOLVED_DB:g} dB. {reason}")
    return best, reason


_Playing = tuple[jax.Array, PyTree[jax.Array]]
"""The number of the next sample, and the disturbance's state."""


def _record(loop: Loop) -> tuple[np.ndarray, np.ndarray]:
    """The disturbance's generator at every sample, and the row that reads d from its state."""
    first, read = _begin(with_length_as_value(loop))
    _, states = in_chunks(functools.partial(_play_chunk, loop.disturbance), first, loop.steps)
    return np.asarray(states), np.asarray(read)


@xla.jit
def _begin(loop: Loop) -> tuple[_Playing, jax.Array]:
    state = loop.disturbance.init(loop.sample_time, jax.random.key(loop.seed))
    _, read = loop.disturbance.generator(loop.sample_time)
    return strongly_typed((jnp.asarray(0), state)), read


@xla.jit
def _play_chunk(signal: AbstractDisturbance, playing: _Playing) -> tuple[_Playing, jax.Array]:
    k, state = playing
    state, states = lax.scan(lambda now, k: signal.step(now, k), state, k + jnp.arange(CHUNK_STEPS))
    return (k + CHUNK_STEPS, state), states


def _pulse(loop: Loop) -> tuple[tuple[np.ndarray, np.ndarray], str]:
    """A shift register, and the rows that read the generator's state from it."""
    states = _record(loop)[0]
    sizes = (states**2).sum(axis=1)
    loud = np.flatnonzero(sizes > 1e-6 * sizes.max())
    if not len(loud):
        raise NoLimit("The disturbance does not move the judged signal.")
    if loud[-1] - loud[0] >= _MAX_PULSE:
        raise NoLimit(f"The hit lasts over {_MAX_PULSE} samples, which is too long to design for.")
    pulse = states[loud[0] : loud[-1] + 1]
    return (np.eye(len(pulse), k=-1), pulse.T), "this hit at an unknown time"


def _spectrum(loop: Loop) -> tuple[tuple[np.ndarray, np.ndarray], str]:
    """A filter that gives white noise the disturbance's spectrum, and the rows that read it."""
    import scipy.linalg

    rms = loop.leaf("disturbance.rms")
    if rms is not None and loop.leaf("disturbance.motion") is None:
        return (np.zeros((1, 1)), np.reshape(rms, (1, 1))), "white noise"
    states, read = _record(loop)
    values = states @ read
    order = min(_SPECTRUM_ORDER, len(values) // 2)
    lags = np.array([values[: len(values) - n] @ values[n:] for n in range(order + 1)])
    weights = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
    size = math.sqrt((lags[0] - weights @ lags[1:]) / len(values))
    shaping = (
        np.vstack([weights, np.eye(order - 1, order)]),
        np.outer(read, size * np.eye(order)[0]),
    )
    return shaping, "noise with the disturbance's estimated spectrum, held over each sample"


def _model(loop: Loop, plant: SampledLinearPlant, shift: np.ndarray, read: np.ndarray) -> _Model:
    """The state is the plant's, the held input, the disturbance's and the delayed samples.

    A Riccati equation couples all states, so here the plant's delay lines need a matrix too.
    """
    step, inputs = plant.transition, plant.inputs
    # A linear controller cannot tell at which end of it a delay lies.
    delay = int(loop.sensor.delay or 0) + int(loop.actuator.delay or 0)
    size, _, blocks = step.free.shape
    sizes = [size * blocks + step.analogue.shape[1], inputs, len(shift), delay * plant.outputs]
    sizes.append(0 if plant.lines is None else _filled(plant.lines).sum())
    if sum(sizes) > _MAX_STATES:
        raise NoLimit(f"An LQG design takes at most {_MAX_STATES:,} states. Set plant.modes.")
    # Each of these reads a part from (the state, u).
    x, held, shaped, line, pending, u = np.split(np.eye(sum(sizes) + inputs), np.cumsum(sizes))
    during, at_sample = (np.vstack([x, given, read @ shaped]) for given in (u, held))
    free = np.einsum("ijb,bc->ibjc", step.free, np.eye(blocks)).reshape(size * blocks, -1)
    moved = np.hstack([free, np.zeros((len(free), step.analogue.shape[1])), step.forced.T])
    line = np.vstack([np.asarray(plant.measured) @ at_sample, line])
    line, sensed = np.split(line, [-plant.outputs])
    sensed = sensed * (1 if loop.sensor.gain is None else loop.sensor.gain)
    next_x = moved @ during
    if plant.lines is not None:
        pending, added = _lines_step(plant.lines, pending, during)
        next_x = next_x + added
    after = np.vstack([next_x, step.analogue.T @ during, u, shift @ shaped, line, pending])
    between = np.reshape(plant.displacement, (len(during), -1)).T
    judged = sensed if loop.judges_measurement else between @ during
    a, b = np.split(after, [-inputs], axis=1)
    return _Model(a, b, shaped[:1, :-inputs].T, sensed[:, :-inputs], judged / len(judged) ** 0.5)


def _filled(lines: SampledLines) -> np.ndarray:
    """Which entries of the lines' state are ever other than zero. Not all lines are as long."""
    has_tap = np.any(lines.taps, axis=0)
    return np.logical_or.accumulate(has_tap[:, ::-1], axis=1)[:, ::-1]


def _lines_step(
    lines: SampledLines, pending: np.ndarray, x_and_v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`SampledLines.step` on rows that read each value from the design's state."""
    filled = _filled(lines)
    by_line = np.zeros((*filled.shape, pending.shape[1]))
    by_line[filled] = pending
    fed = np.hstack([lines.from_x, lines.from_v]) @ x_and_v
    shifted = np.pad(by_line[:, 1:], ((0, 0), (0, 1), (0, 0)))
    following = shifted + np.tensordot(lines.taps, fed, (0, 0))
    return following[filled], np.transpose(lines.into_x) @ by_line[:, 0]


def _covariance(a: np.ndarray, driving: np.ndarray) -> np.ndarray:
    """Σ aᵏ driving (aᵏ)ᵀ, by doubling, which no scaling of the states disturbs."""
    for _ in range(40):
        added, a = a @ driving @ a.T, a @ a
        driving = driving + added
        if (np.abs(added.diagonal()) <= 1e-16 * np.abs(driving.diagonal())).all():
            break
    return driving


def _root(matrix: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = matrix."""
    sizes = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    return sizes[:, None] * vectors * np.sqrt(values.clip(0))


class _Regulator:
    """One Kalman filter, with a state feedback for any weight of the input.

    Every signal is scaled to a power near 1, and the states are balanced. That drops those which
    do not matter, and keeps the Riccati equations well conditioned.
    """

    def __init__(self, model: _Model, noise: float, loop: Loop) -> None:
        import scipy.linalg

        a, b, e, sensed, judged = model
        judged, direct = np.split(judged, [len(a)], axis=1)
        free = _covariance(a, e @ e.T)
        if not (power := np.sum(judged @ free * judged)) > 0:
            raise NoLimit("The disturbance does not move the judged signal.")
        self.floor = noise / power if loop.judges_measurement else 0.0
        judged, direct = judged / power**0.5, direct / power**0.5
        seen = _covariance(a.T, judged.T @ judged)
        self.gains = np.sqrt(np.sum(b * (seen @ b), axis=0) + np.sum(direct**2, axis=0)) + 1e-150
        b, self.direct = b / self.gains, direct / self.gains
        levels = np.sum(sensed @ free * sensed, axis=1) + noise + 1e-300
        sensed = sensed / np.sqrt(levels)[:, None]

        driven = _root(free + _covariance(a, b @ b.T))
        shown = _root(seen + _covariance(a.T, sensed.T @ sensed))
        left, values, right = np.linalg.svd(shown.T @ driven)
        if (kept := np.sum(values > _UNSEEN * values[0])) > _MAX_REDUCED:
            raise NoLimit("Too many states matter for an LQG design. Set plant.modes.")
        onto = (shown @ left[:, :kept] / np.sqrt(values[:kept])).T
        back = driven @ right[:kept].T / np.sqrt(values[:kept])
        self.model = _Model(onto @ a @ back, onto @ b, onto @ e, sensed @ back, judged @ back)

        a, _, e, sensed, _ = self.model
        variances = np.diag(noise / levels + _NEGLIGIBLE)
        before = scipy.linalg.solve_discrete_are(a.T, sensed.T, e @ e.T, variances, balanced=False)
        self.update = np.linalg.solve(sensed @ before @ sensed.T + variances, sensed @ before).T
        self.learnt = self.update @ sensed @ before
        self.unknown = before - self.learnt

    def design(self, weight: np.ndarray | float) -> tuple[float, np.ndarray, np.ndarray]:
        """The attenuation in dB, the state feedback, and the RMS of each input."""
        import scipy.linalg

        (a, b, _, _, judged), direct = self.model, self.direct
        cost, cross = (
            direct.T @ direct + (weight + _NEGLIGIBLE) * np.eye(len(b.T)),
            judged.T @ direct,
        )
        p = scipy.linalg.solve_discrete_are(a, b, judged.T @ judged, cost, s=cross, balanced=False)
        gain = np.linalg.solve(cost + b.T @ p @ b, b.T @ p @ a + cross.T)
        known, left = _covariance(a - b @ gain, self.learnt), judged - direct @ gain
        power = np.sum(left @ known * left) + np.sum(judged @ self.unknown * judged)
        db = 10 * math.log10((1 + self.floor) / (max(power, _NEGLIGIBLE) + self.floor))
        return db, gain, np.sqrt(np.abs(np.sum(gain @ known * gain, axis=1)))

    def within(self, reach: np.ndarray, peak: bool) -> float:
        """The attenuation if the inputs' RMS, or their peak after a hit, is at most `reach`."""
        import scipy.optimize

        reach = reach * self.gains
        shares = (reach.min() / reach) ** 2

        def excess(exponent: float) -> float:
            _, gain, rms = self.design(shares * 10**exponent)
            size = (self._peak(gain) / reach).max() if peak else np.mean((rms / reach) ** 2) ** 0.5
            return math.log(size + 1e-300)

        low, high = math.log10(_NEGLIGIBLE), -math.log10(_NEGLIGIBLE)
        if excess(low) <= 0:
            return self.design(0.0)[0]
        exponent = high if excess(high) > 0 else scipy.optimize.brentq(excess, low, high, xtol=1e-3)
        return self.design(shares * 10**exponent)[0]

    def _peak(self, gain: np.ndarray) -> np.ndarray:
        a, b, e, sensed, _ = self.model
        x, estimate, inputs = e[:, 0], np.zeros(len(a)), []
        for _ in range(_PEAK_SAMPLES):
            estimate = estimate + self.update @ (sensed @ (x - estimate))
            inputs.append(u := -gain @ estimate)
            x, estimate = a @ x + b @ u, a @ estimate + b @ u
        return np.abs(inputs).max(axis=0)
