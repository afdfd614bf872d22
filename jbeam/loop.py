"""The closed loop: the blocks, wired into one pure step."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jbeam.actuators import Actuator
from jbeam.controllers.base import AbstractController, Setup, Signals
from jbeam.disturbances import AbstractDisturbance
from jbeam.errors import InputError
from jbeam.filters import AbstractFilter
from jbeam.plants.base import (
    AbstractPlant,
    AbstractSampledPlant,
    AbstractStructure,
    realise,
)
from jbeam.plants.interval import count_outputs, sample_by_solver
from jbeam.plants.linear import LinearPlant
from jbeam.plants.transition import Chain, held_drive, sample_linear
from jbeam.reference import Reference
from jbeam.sensors import DERIVATIVES, Sensor


class Loop(eqx.Module):
    """A scenario as a JAX pytree. Its array leaves have the scenario's keys as their paths."""

    plant: AbstractPlant | AbstractStructure
    disturbance: AbstractDisturbance
    sensor: Sensor
    actuator: Actuator
    filter: AbstractFilter
    controller: AbstractController
    reference: Reference | None
    seed: Int[Array, ""]
    sample_time: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    window_steps: int = eqx.field(static=True)
    judges_measurement: bool = eqx.field(static=True, default=False)
    judges_rms: bool = eqx.field(static=True, default=False)
    solver_steps: int | None = eqx.field(static=True, default=None)
    """Solver steps a sample on the per-interval path. None selects transition matrices."""
    precision: str = eqx.field(static=True, default="float64")

    def leaf(self, key: str) -> Any:
        """The array at a scenario key, or None if the key is not one in this loop."""
        found = _at(self, key)
        return found if eqx.is_array(found) else None

    def set(self, values: Mapping[str, ArrayLike]) -> "Loop":
        """A copy with other values, which may be traced. They are not validated."""
        leaves = []
        for key, value in values.items():
            old = self.leaf(key)
            if old is None:
                raise InputError(
                    f"{key} is not an array in this loop: it is unknown, unset or a size. "
                    "Set it in the scenario, and build the loop again."
                )
            array = jnp.asarray if isinstance(value, jax.Array) else np.asarray
            leaves.append(array(value, old.dtype).reshape(old.shape))
        return eqx.tree_at(lambda loop: [_at(loop, key) for key in values], self, leaves)

    def lasting(self, duration: float) -> "Loop":
        """A copy that runs for `duration` seconds, or until a recording ends."""
        recorded = self.sensor.recorded_noise
        ends = [self.disturbance.samples(), None if recorded is None else len(recorded)]
        steps = min([round(duration / self.sample_time), *filter(None, ends)])
        return dataclasses.replace(self, steps=steps, window_steps=min(self.window_steps, steps))


def _at(loop: Any, key: str) -> Any:
    return functools.reduce(lambda node, name: getattr(node, name, None), key.split("."), loop)


def sample_plant(loop: Loop) -> AbstractSampledPlant:
    """The plant as the loop sees it. It does not depend on the actuator, filter or controller."""
    plant = realise(loop.plant)
    analogue_filter = loop.sensor.analogue_filter(count_outputs(plant))
    chain = Chain(DERIVATIVES[loop.sensor.measures], analogue_filter)
    drive = held_drive(plant.inputs, *loop.disturbance.generator(loop.sample_time))
    if isinstance(plant, LinearPlant) and loop.solver_steps is None:
        return sample_linear(plant, chain, drive, loop.sample_time)
    return sample_by_solver(plant, chain, drive, loop.sample_time, loop.solver_steps or 1)


class State(NamedTuple):
    k: Int[Array, ""]
    disturbance: Any
    plant: Any
    sensor: Any
    filter: Any
    controller: Any
    applied: Float[Array, " inputs"]


class Sample(NamedTuple):
    """What happened in one sample interval."""

    k: Int[Array, ""]
    disturbance: Float[Array, ""]
    measurement: Float[Array, " outputs"]
    error: Float[Array, " outputs"]
    applied: Float[Array, " inputs"]
    saturated: Bool[Array, ""]
    interval: Any
    """The plant's record, from which it gives the motion between samples."""


def _cast(tree: Any, dtype: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(convert, tree)


class Stepper:
    """The initial state and the step of a loop. Without `controlled`, the input stays zero."""

    def __init__(self, loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> None:
        self.dtype = jnp.dtype(loop.precision)
        self.loop = _cast(loop, self.dtype)
        self.plant = _cast(plant, self.dtype)
        self.controlled = controlled
        # Signals of time stay in float64: in float32 their phase would drift.
        self.disturbance, self.reference = _cast((loop.disturbance, loop.reference), float)
        self.read_disturbance = self.disturbance.generator(loop.sample_time)[1].astype(self.dtype)
        self.first_active = jnp.round(loop.controller.start / loop.sample_time).astype(int)

    def init(self) -> State:
        loop, plant = self.loop, self.plant
        for_disturbance, for_sensor = jax.random.split(jax.random.key(loop.seed))
        tones = _cast(self.disturbance.tones(), self.dtype)
        setup = Setup(loop.sample_time, plant.inputs, plant.outputs, tones, self.pulse_response)
        blocks = (
            plant.init(),
            loop.sensor.init(plant.outputs, for_sensor),
            loop.filter.init(loop.sample_time, plant.outputs),
            loop.controller.init(setup) if self.controlled else None,
            jnp.zeros(plant.inputs),
        )
        disturbance = self.disturbance.init(loop.sample_time, for_disturbance)
        return State(jnp.zeros((), int), disturbance, *_cast(blocks, self.dtype))

    def step(self, state: State) -> tuple[State, Sample]:
        loop, k = self.loop, state.k
        disturbance, w = self.disturbance.step(state.disturbance, k)
        w = w.astype(self.dtype)
        d = self.read_disturbance @ w
        sampled = self.plant.measure(state.plant, state.applied, w)
        sensor, measurement = loop.sensor.step(state.sensor, sampled, k)
        filter_state, error = loop.filter.step(state.filter, self._reference(k, 1)[0] - measurement)

        controller, applied, saturated = None, state.applied, jnp.asarray(False)
        if self.controlled:
            active = k >= self.first_active
            signals = Signals(error, state.applied, d, active)
            controller, command = loop.controller.step(state.controller, signals)
            command = jnp.reshape(command, applied.shape)
            applied = jnp.where(active, loop.actuator(command), 0)
            saturated = active & jnp.any(applied != command)

        plant, interval = self.plant.step(state.plant, applied, w)
        return (
            State(k + 1, disturbance, plant, sensor, filter_state, controller, applied),
            Sample(k, d, measurement, error, applied, saturated, interval),
        )

    def judged(self, sample: Sample, between: bool = True) -> Float[Array, " judged"]:
        """The signal that attenuation is judged on, over the interval or only at its start."""
        if self.loop.judges_measurement:
            values = sample.measurement[None]
        else:
            values = self.plant.motion(sample.interval, between).displacement
        return (values - self._reference(sample.k, len(values))).ravel()

    def pulse_response(self, samples: int) -> Float[Array, "samples outputs inputs"]:
        """z after a unit pulse in each input at k = 0, with no disturbance, noise or bias."""
        loop, plant = self.loop, self.plant
        sensor = Sensor(delay=loop.sensor.delay, max_delay=loop.sensor.max_delay)
        w, rest = jnp.zeros_like(self.read_disturbance), jnp.zeros(plant.inputs, self.dtype)

        def step(carry: Any, k: Array) -> tuple[Any, Array]:
            x, sensor_state, filter_state, held, upcoming = carry
            sensor_state, y = sensor.step(sensor_state, plant.measure(x, held, w), k)
            filter_state, error = loop.filter.step(filter_state, -y)
            return (
                plant.step(x, upcoming, w)[0],
                sensor_state,
                filter_state,
                upcoming,
                rest,
            ), error

        def respond(pulse: Array) -> Array:
            sensor_state = sensor.init(plant.outputs, jax.random.key(0))
            filter_state = loop.filter.init(loop.sample_time, plant.outputs)
            carry = _cast((plant.init(), sensor_state, filter_state, rest, pulse), self.dtype)
            return lax.scan(step, carry, jnp.arange(samples))[1]

        # Linearised, so that it serves nonlinear plants too.
        return jax.jacfwd(respond)(rest)

    def _reference(self, k: Array, substeps: int) -> Float[Array, "substeps 1"]:
        if self.reference is None:
            return jnp.zeros((substeps, 1), self.dtype)
        time = (k.astype(float) + np.arange(substeps) / substeps) * self.loop.sample_time
        return self.reference(time)[:, None].astype(self.dtype)
