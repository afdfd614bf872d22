"""A correction of the measurement by the commands that came before it."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbeam.blocks.history import push
from jbeam.blocks.stages.base import AbstractStage, Setup, Signals
from jbeam.blocks.stages.listing import Listing, in_unit
from jbeam.units import quotient

Commands = Float[Array, "lags inputs"]
"""u_(k−1), u_(k−2), and so on."""


class VirtualSensor(AbstractStage[Commands]):
    """Adds c_1 u_(k−1) + c_2 u_(k−2) + ... to the measurement, and so takes it from the error.

    The sum can be made zero where the judged output is quiet, although the measurement is not.
    """

    c_template: ClassVar[str] = "virtual_sensor.c.j2"

    coefficients: Float[Array, "lags ..."]
    """Once prepared, a matrix of outputs by inputs for each lag."""

    def prepared(self, setup: Setup) -> "VirtualSensor":
        return VirtualSensor(jnp.reshape(self.coefficients, (-1, setup.outputs, setup.inputs)))

    def init(self, setup: Setup) -> Commands:
        return jnp.zeros((len(self.coefficients), setup.inputs))

    def step(self, state: Commands, signals: Signals) -> tuple[Commands, Signals]:
        commands = push(state, signals.applied)
        correction = (self.coefficients * commands[:, None]).sum(axis=(0, 2))
        return commands, signals._replace(error=signals.error - correction)

    def declare(self, c: Listing) -> None:
        lags, outputs, inputs = self.coefficients.shape
        by_sensor = np.swapaxes(self.coefficients, 0, 1).reshape(outputs, -1)
        unit = quotient(c.destination.measurement_unit, c.destination.command_unit)
        about = f"What each past command adds to the measurement{in_unit(unit)}"
        c.size("PAST", lags * inputs, "past commands that the virtual sensor adds")
        c.constant("CORRECTION", by_sensor, about, "SENSORS", "PAST")
        c.state("commands", "the past commands, the newest first", "PAST")
        c.cost(multiply_adds=self.coefficients.size)
