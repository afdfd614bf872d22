"""One sample of the closed loop: the disturbance, the hardware and the digital chain, wired up."""

import dataclasses
import typing
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jbeam.blocks.events import Events
from jbeam.blocks.plants.base import AbstractSampledPlant, Motion
from jbeam.blocks.plants.transition import SampledLinearPlant
from jbeam.blocks.schedule import Schedule
from jbeam.loop.casting import cast
from jbeam.loop.chain import ChainInput, ChainOutput, ChainState, DigitalChain
from jbeam.loop.hardware import Generator, Hardware, HardwareState
from jbeam.loop.loop import Loop
from jbeam.loop.stages import digital_chain


class State(NamedTuple):
    """All that a run carries from one sample to the next."""

    k: Int[Array, ""]
    disturbance: PyTree[Array]
    hardware: HardwareState
    chain: ChainState
    reading: Float[Array, " outputs"] | None = None
    """What the sensors last reported, if an event may spoil that."""


class Sample(NamedTuple):
    """What happened in one sample interval."""

    k: Int[Array, ""]
    measurement: Float[Array, " outputs"]
    """What the sensors read, also where the schedule or an event gave the chain another reading."""
    given: ChainInput
    output: ChainOutput
    interval: PyTree[Array]
    """The plant's record, from which it gives the motion between samples."""


class Ahead(NamedTuple):
    """What is known of a sample before the run reaches it."""

    w: Generator | None
    """It is None for a disturbance that has to be stepped in turn."""
    sensor_errors: Float[Array, " #outputs"] | None


class Stepper(eqx.Module):
    """The initial state and the step of a loop. Make one inside the function that JAX traces."""

    dtype: np.dtype = eqx.field(static=True)
    loop: Loop
    chain: DigitalChain
    hardware: Hardware
    first_active: Int[Array, ""]
    _schedule: Schedule
    _events: Events
    _read_disturbance: Float[Array, " generator"]
    _disturbance_key: PRNGKeyArray
    _sensor_key: PRNGKeyArray

    def __init__(self, loop: Loop, plant: AbstractSampledPlant, controlled: bool = True) -> None:
        """Prepare the blocks in the loop's precision.

        Args:
            loop: What to run.
            plant: The loop's sampled plant.
            controlled: Without it, the command stays zero.
        """
        self.dtype = jnp.dtype(loop.precision)
        # Signals of time come from this copy in float64. In float32 their phase would drift.
        self.loop = loop = cast(loop, float)
        self.chain = digital_chain(loop, plant, controlled)
        hardware = Hardware(loop.actuator, plant, loop.sensor, loop.sample_time)
        self.hardware = cast(hardware, self.dtype)
        start = loop.controller.start if controlled else 0.0
        self.first_active = jnp.round(start / loop.sample_time).astype(int)
        self._schedule = loop.schedule if controlled and loop.schedule else Schedule()
        self._events = loop.events or Events()
        _, read_disturbance = loop.felt_disturbance.generator(loop.sample_time)
        self._read_disturbance = read_disturbance.astype(self.dtype)
        self._disturbance_key, self._sensor_key = jax.random.split(jax.random.key(loop.seed))

    @property
    def plant(self) -> AbstractSampledPlant:
        """The sampled plant, in the loop's precision."""
        return self.hardware.plant

    def init(self) -> State:
        """The state at t = 0."""
        spoils_readings = self._events.spoils_readings
        first = State(
            k=jnp.zeros((), int),
            disturbance=self.loop.felt_disturbance.init(
                self.loop.sample_time, self._disturbance_key
            ),
            hardware=cast(self.hardware.init(), self.dtype),
            chain=self.chain.initial,
            reading=jnp.zeros(self.plant.outputs, self.dtype) if spoils_readings else None,
        )
        if not any(jnp.asarray(leaf).weak_type for leaf in jax.tree.leaves(first.chain)):
            return first

        # A user's block may start from Python's 0, which takes the type that a step gives it.
        def second() -> State:
            ahead = jax.tree.map(lambda rows: rows[0], self.ahead(first, 1))
            return self.step(first, ahead)[0]

        types = jax.eval_shape(second)
        return jax.tree.map(lambda leaf, later: jnp.asarray(leaf, later.dtype), first, types)

    def ahead(self, state: State, samples: int) -> Ahead:
        """Work out what does not depend on the run. Random numbers cost far less in bulk.

        Args:
            state: At the first of the samples.
            samples: How many.

        Returns:
            Arrays with a row for each sample, for a scan of `step`.
        """
        disturbance, sensor = self.loop.felt_disturbance, self.hardware.sensor

        def at(k: Int[Array, ""]) -> Ahead:
            w = disturbance.step(state.disturbance, k)[1] if disturbance.stateless else None
            errors = sensor.errors(k, self.loop.sample_time, self.plant.outputs, self._sensor_key)
            return Ahead(w, errors)

        return jax.vmap(at)(state.k + np.arange(samples))

    def step(self, state: State, ahead: Ahead) -> tuple[State, Sample]:
        """Measure, compute the command, and hold it until the next sample.

        Args:
            state: From `init` or from the step before.
            ahead: This sample's row of `ahead`.

        Returns:
            The next state, and the record of this sample.
        """
        k, disturbance, w = state.k, state.disturbance, ahead.w
        if w is None:
            disturbance, w = self.loop.felt_disturbance.step(disturbance, k)
        w = w.astype(self.dtype)
        d = self._read_disturbance @ w
        rig = self._hardware_at(k)
        hardware, measurement = rig.measure(state.hardware, w, ahead.sensor_errors)
        reading = self._reading(state, measurement, ahead)
        given = self._chain_input(k, measurement if reading is None else reading, d)
        chain, output = self.chain.step(state.chain, given)
        knock = self._events.knock(k, self.loop.sample_time)
        hardware, interval = rig.drive(hardware, output.command, w, knock)
        sample = Sample(k, measurement, given, output, interval)
        return State(k + 1, disturbance, hardware, chain, reading), sample

    def motion(self, sample: Sample) -> Motion:
        """Work out how the judged points moved in the interval of a sample from `step`."""
        return self._hardware_at(sample.k).plant.motion(sample.interval)

    def judged(self, sample: Sample) -> Float[Array, "substeps points"]:
        """Find the signal that attenuation is judged on.

        Args:
            sample: From `step`.

        Returns:
            Its distance from the reference, at each point of the interval.
        """
        if self.loop.judges_measurement:
            values = sample.measurement[None]
        else:
            values = self.motion(sample).displacement
        return values - self._reference(sample.k, len(values))

    def _hardware_at(self, k: Int[Array, ""]) -> Hardware:
        if self._events.modes is None:
            return self.hardware
        has_moved = self._events.modes_have_moved(k, self.loop.sample_time)
        plant = typing.cast(SampledLinearPlant, self.plant).either(has_moved)
        return dataclasses.replace(self.hardware, plant=plant)

    def _reading(self, state: State, measurement: Array, ahead: Ahead) -> Array | None:
        """What faulty sensors report, or None if no event spoils them."""
        if state.reading is None:
            return None
        errors = jnp.zeros_like(measurement)
        if ahead.sensor_errors is not None:
            errors += ahead.sensor_errors.astype(self.dtype)
        sample_time = self.loop.sample_time
        return self._events.reading(state.k, sample_time, measurement, errors, state.reading)

    def _chain_input(self, k: Int[Array, ""], measurement: Array, disturbance: Array) -> ChainInput:
        """What firmware that follows the scenario's start and schedule would pass in."""
        switches = self._schedule.at(k, self.loop.sample_time)
        active = k >= self.first_active
        if switches.off is not None:
            active &= ~switches.off
        if switches.bad_reading is not None:
            measurement = jnp.where(switches.bad_reading, jnp.nan, measurement)
        reference = self._reference(k, substeps=1)[0]
        return ChainInput(
            measurement, reference, disturbance, active, switches.frozen, switches.reset
        )

    def _reference(self, k: Int[Array, ""], substeps: int) -> Float[Array, "substeps 1"]:
        if self.loop.reference is None:
            return jnp.zeros((substeps, 1), self.dtype)
        time = (k.astype(float) + np.arange(substeps) / substeps) * self.loop.sample_time
        return self.loop.reference(time)[:, None].astype(self.dtype)
