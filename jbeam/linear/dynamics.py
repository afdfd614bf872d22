"""A loop's linear form, and its modes and responses. A nonlinear plant is taken at its start."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbeam.blocks.plants.base import realise
from jbeam.blocks.plants.linear import LinearPlant, Readout
from jbeam.blocks.plants.transition import SampledLinearPlant
from jbeam.blocks.sensors import DERIVATIVES
from jbeam.compiler import xla
from jbeam.linear.resolvent import block_poles, continuous_poles, resolve, response, through_lines
from jbeam.loop.loop import Loop, sampled_plant

_DELAY = 1e-8  # a discrete pole this near to 0 is a pure delay
_OFF_AXIS = 1e-12  # keeps the response finite on an undamped mode


class Modes(NamedTuple):
    """Undamped natural frequencies in hertz, rising. A real pole has a damping ratio of 1."""

    frequency: np.ndarray
    damping_ratio: np.ndarray


def linear_plant(loop: Loop) -> LinearPlant:
    """The loop's plant, as NumPy arrays."""
    return jax.tree.map(np.asarray, _linearised(loop.plant))


@xla.jit
def _linearised(structure: Any) -> LinearPlant:
    plant = realise(structure)
    if (declared := plant.linear_form()) is not None:
        return declared
    start = jnp.asarray(plant.init(), float)

    def slopes(function: Any) -> Readout:
        def flat(x: jax.Array, v: jax.Array) -> jax.Array:
            return jnp.ravel(function(x.reshape(start.shape), v[:-1], v[-1]))

        by_state, by_input = jax.jacfwd(flat, (0, 1))(start.ravel(), jnp.zeros(plant.inputs + 1))
        return Readout(by_state[..., None], by_input)

    a, b = slopes(plant.vector_field)
    return LinearPlant(a, b.T[..., None], slopes(plant.output), slopes(plant.performance))


def modes(loop: Loop, plant: LinearPlant) -> Modes:
    a = np.asarray(plant.a)
    if plant.modes is not None:
        # Read from the modal equations, an overdamped mode stays one mode.
        half = len(a) // 2
        omega = np.diagonal(a[:half, half:]).ravel()[: plant.modes]
        decay = -np.diagonal(a[half:, half:]).ravel()[: plant.modes] / 2
    else:
        blocks = block_poles(a)
        # A block with a lone real pole holds it twice.
        poles = np.concatenate([np.unique(block) if len(a) == 2 else block for block in blocks])
        poles = poles[poles.imag >= 0]
        if plant.discrete:
            poles = continuous_poles(poles[np.abs(poles) > _DELAY], loop.sample_time)
        omega, decay = np.abs(poles), -poles.real
    ratio = np.divide(decay, omega, out=np.zeros_like(omega), where=omega > 0)
    rising = np.argsort(omega, kind="stable")
    return Modes(omega[rising] / (2 * np.pi), ratio[rising] + 0.0)


def responses(
    loop: Loop, plant: LinearPlant, frequency: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (u, d) to what reaches the sampler, and to the judged points.

    Both are complex, and laid out (frequencies, outputs, inputs).
    """
    s = (_OFF_AXIS + 1j) * 2 * np.pi * frequency
    points = np.exp(s * loop.sample_time) if plant.discrete else s
    both = _sensed_and_judged(plant, points)
    if loop.actuator.lag is not None:
        both[..., :-1] /= 1 + float(loop.actuator.lag) * s[:, None, None]
    sensed, judged = np.split(both, [len(plant.sensed.c)], axis=1)
    order = DERIVATIVES[loop.sensor.measures]
    sensed = sensed * s[:, None, None] ** order
    sensed[..., -1] += plant.support_acceleration(1.0) if order == 2 else 0  # type: ignore[arg-type]
    chain = np.full_like(s, 1 if loop.sensor.gain is None else loop.sensor.gain)
    if (matrices := loop.sensor.analogue_filter(1)) is not None:
        a, b, c = (np.asarray(matrix)[..., None] for matrix in matrices)
        chain = chain * response(a, b.swapaxes(0, 1), c)(s)[:, 0, 0]
    return sensed * chain[:, None, None], judged


def _sensed_and_judged(plant: LinearPlant, points: np.ndarray) -> np.ndarray:
    """The plant's own response at complex points: (points, sensors and judged points, inputs)."""
    a, b, lines = np.asarray(plant.a), np.asarray(plant.b), plant.lines
    c, d = (np.concatenate(pair) for pair in zip(plant.sensed, plant.judged, strict=True))
    if lines is None:
        return d + response(a, b, c)(points)
    gains = response(a, np.concatenate([b, lines.b]), np.concatenate([c, lines.fed.c]))(points)
    gains[..., : len(b)] += np.concatenate([d, lines.fed.d])
    return through_lines(gains, np.asarray(lines.taps), points)


def sampled_matrices(loop: Loop) -> SampledLinearPlant:
    """The transition matrices of the loop's plant, as NumPy arrays. They leave any events out."""
    loop = loop.without_events()
    if loop.solver_steps is not None:
        loop = dataclasses.replace(loop, plant=linear_plant(loop), solver_steps=None)
    return jax.tree.map(np.asarray, sampled_plant(loop))


def sampled_response(plant: SampledLinearPlant, cycles: np.ndarray, measured: bool) -> np.ndarray:
    """From the held input and the disturbance's generator to a signal: (cycles, v, values).

    The values are the sensors' samples if `measured`, or else the judged points at every substep.
    """
    transition, z = plant.transition, np.exp(2j * np.pi * cycles)
    forced, x = np.asarray(transition.forced), _steady_states(plant, z)
    v = np.tile(np.eye(len(forced), dtype=complex), (len(z), 1, 1))
    from_x, own, from_v = np.split(np.asarray(transition.analogue), [x.shape[2], -len(forced)])
    analogue = (x @ from_x + from_v) @ np.linalg.inv(z[:, None, None] * np.eye(len(own)) - own)
    rows = np.reshape(plant.displacement, (len(plant.displacement), -1))
    if measured:
        rows = np.asarray(plant.measured).T
        v[:, : plant.inputs] /= z[:, None, None]  # the sampler sees the input of the sample before
    return np.concatenate([x, analogue, v], axis=2) @ rows


def _steady_states(plant: SampledLinearPlant, z: np.ndarray) -> np.ndarray:
    """From the drive's state to the structure's, at points of the z-plane: (points, v, x)."""
    free, forced = np.asarray(plant.transition.free), np.asarray(plant.transition.forced)

    def driven_by(rows: np.ndarray) -> np.ndarray:
        in_blocks = resolve(free, rows.reshape(len(rows), *free.shape[1:]), z)
        return in_blocks.reshape(len(z), *rows.shape)

    if plant.lines is None:
        return driven_by(forced)
    from_x, from_v, taps, into_x = map(np.asarray, plant.lines)
    x = driven_by(np.vstack([forced, into_x])).mT
    fed = from_x @ x
    fed[..., : len(forced)] += from_v
    return through_lines(np.concatenate([x, fed], axis=1), taps, z).mT
