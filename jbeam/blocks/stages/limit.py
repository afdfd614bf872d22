"""The command's limits."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jbeam.blocks.stages.base import AbstractStage, Setup, Signals
from jbeam.blocks.stages.listing import Listing, in_unit

# A command within this share of a bound is at it. The C rounds its bounds inwards.
_AT_BOUND = 1 - 1e-6


class Limit(AbstractStage[None]):
    """Clips the command to `actuator.limit`."""

    c_template: ClassVar[str] = "limit.c.j2"

    lowest: Float[Array, "*inputs"]
    highest: Float[Array, "*inputs"]

    def init(self, setup: Setup) -> None:
        return None

    def step(self, state: None, signals: Signals) -> tuple[None, Signals]:
        command = jnp.clip(signals.command, self.lowest, self.highest)
        saturated = jnp.any(command != signals.command)
        return None, signals._replace(command=command, saturated=saturated)

    def is_reached(self, command: Float[Array, " inputs"]) -> Bool[Array, " inputs"]:
        """Whether each command is at a bound."""
        return (command < _AT_BOUND * self.lowest) | (command > _AT_BOUND * self.highest)

    @property
    def half_range(self) -> Float[Array, "*inputs"]:
        """The amplitude of the largest tone that each actuator can play."""
        return (self.highest - self.lowest) / 2

    def full_effort(self, inputs: int) -> Float[Array, ""]:
        """The mean of u² while so many actuators each play that tone."""
        return jnp.broadcast_to(self.half_range**2 / 2, (inputs,)).sum()

    def declare_reach(self, c: Listing) -> None:
        """Give another part's template `LOW` and `HIGH`, with which it does as `is_reached`."""
        about = "A command beyond this is at its limit"
        c.constant("LOW", _AT_BOUND * self.lowest, about, "ACTUATORS")
        c.constant("HIGH", _AT_BOUND * self.highest, about, "ACTUATORS")

    def declare(self, c: Listing) -> None:
        unit = in_unit(c.destination.command_unit)
        for name, bound in (("LOWEST", self.lowest), ("HIGHEST", self.highest)):
            about = f"The {name.lower()} command of each actuator{unit}"
            c.constant(name, _towards_zero(bound, c.precision), about, "ACTUATORS")


def _towards_zero(bound: ArrayLike, precision: str) -> np.ndarray:
    """A bound that is rounded so that no command passes the limit that the scenario states."""
    with np.errstate(over="ignore"):
        nearest = np.asarray(bound).astype(precision)
    next_smaller = np.nextafter(nearest, np.zeros_like(nearest))
    return np.where(np.abs(nearest) > np.abs(bound), next_smaller, nearest)
