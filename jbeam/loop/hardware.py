"""The rig as the digital chain sees it: a command goes in, and a measurement comes out."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jbeam.blocks.actuators import Actuator, ActuatorState
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.blocks.sensors import Sensor, SensorState
from jbeam.compiler import xla
from jbeam.loop.loop import Loop

Generator = Float[Array, " generator"]
"""The state of the disturbance's generator at the start of a sample interval."""


class HardwareState(NamedTuple):
    """The plant's state comes first, because the analysis of the poles counts on that."""

    plant: PyTree[Array]
    sensor: SensorState
    actuator: ActuatorState
    delivered: Float[Array, " inputs"]
    """The input that the actuator is holding."""


class Hardware(eqx.Module):
    """The actuator, the sampled plant and the sensor. Each sample is measured, and then driven."""

    actuator: Actuator
    plant: AbstractSampledPlant
    sensor: Sensor
    sample_time: float = eqx.field(static=True)

    @classmethod
    def linear_part(cls, loop: Loop, plant: AbstractSampledPlant) -> "Hardware":
        """The hardware as a model of the path has it.

        Rounding has no slope, and the slope of a slew rate or of hysteresis at rest says nothing
        about a real signal. So they are left out, with the sensor's noise and offsets.

        Args:
            loop: Gives the actuator and the sensor.
            plant: The loop's sampled plant.

        Returns:
            The delays, the gain and the sampled plant.
        """
        return cls(loop.actuator.clean(), plant, loop.sensor.clean(), loop.sample_time)

    def init(self) -> HardwareState:
        """The state at t = 0."""
        return HardwareState(
            plant=self.plant.init(),
            sensor=self.sensor.init(self.plant.outputs),
            actuator=self.actuator.init(self.plant.inputs),
            delivered=jnp.zeros(self.plant.inputs),
        )

    def measure(
        self, state: HardwareState, w: Generator, errors: Array | None = None
    ) -> tuple[HardwareState, Float[Array, " outputs"]]:
        """Take a sample, while the input of the sample before is still held.

        Args:
            state: From `init` or `drive`.
            w: The disturbance's generator.
            errors: From `Sensor.errors`.

        Returns:
            The next state, and the measurement y_k.
        """
        sampled = self.plant.measure(state.plant, state.delivered, w)
        sensor, measurement = self.sensor.step(state.sensor, sampled, errors)
        return state._replace(sensor=sensor), measurement

    def drive(
        self,
        state: HardwareState,
        command: Float[Array, " inputs"],
        w: Generator,
        knock: Float[Array, ""] | None = None,
    ) -> tuple[HardwareState, PyTree[Array]]:
        """Hold what the actuator makes of a command until the next sample.

        Args:
            state: From `measure`.
            command: u_k.
            w: The disturbance's generator.
            knock: What a blow adds to the input of each actuator.

        Returns:
            The next state, and the plant's record of the interval.
        """
        actuator, delivered = self.actuator.step(state.actuator, command, self.sample_time)
        if knock is not None:
            delivered = delivered + knock.astype(delivered.dtype)
        plant, interval = self.plant.step(state.plant, delivered, w)
        return HardwareState(plant, state.sensor, actuator, delivered), interval


def quiet_generator(loop: Loop) -> Generator:
    """Switch a loop's disturbance off.

    Args:
        loop: With any disturbance.

    Returns:
        The state of its generator that gives no disturbance.
    """
    read = jax.eval_shape(lambda: loop.felt_disturbance.generator(loop.sample_time).read)
    # An array of JAX would compile a program of its own.
    return cast(Array, np.zeros(read.shape))


def pulse_response(
    loop: Loop, plant: AbstractSampledPlant, samples: int, of_motion: bool = False
) -> Float[Array, "samples outputs inputs"]:
    """Find the path from the command u to the measurement y, as a model has it.

    Args:
        loop: Gives the actuator and the sensor.
        plant: The loop's sampled plant.
        samples: How many, from k = 0.
        of_motion: If so, the path ends at the judged points, at the samples, and not at y.

    Returns:
        y after a unit pulse in each input at k = 0, through the hardware's linear part.
    """
    hardware = Hardware.linear_part(loop, plant)
    return _pulse_response(hardware, samples, quiet_generator(loop), of_motion)


@xla.jit
def _pulse_response(hardware: Hardware, samples: int, quiet: Generator, of_motion: bool) -> Array:
    rest = jnp.zeros(hardware.plant.inputs)

    def step(
        carry: tuple[HardwareState, Array], _: None
    ) -> tuple[tuple[HardwareState, Array], Array]:
        state, command = carry
        state, measurement = hardware.measure(state, quiet)
        state, interval = hardware.drive(state, command, quiet)
        if of_motion:
            return (state, rest), hardware.plant.motion(interval, between=False).displacement[0]
        return (state, rest), measurement

    def respond(pulse: Array) -> Array:
        _, response = lax.scan(step, (hardware.init(), pulse), length=samples)
        return response

    # The slope at rest serves a nonlinear plant too.
    return jax.jacfwd(respond)(rest)
