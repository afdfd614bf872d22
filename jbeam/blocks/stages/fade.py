"""The command's gentle start."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.stages.base import AbstractStage, Setup, Signals
from jbeam.blocks.stages.listing import Listing

Share = Float[Array, ""]
"""How much of the command is let through, from 0 to 1."""


class Fade(AbstractStage[Share]):
    """Fades the command in each time that it is switched on, and after a reset."""

    c_template: ClassVar[str] = "fade.c.j2"

    rise: Float[Array, ""]
    """What the share gains in a sample: the sample time over `actuator.ramp`."""

    def init(self, setup: Setup) -> Share:
        return jnp.zeros(())

    def step(self, state: Share, signals: Signals) -> tuple[Share, Signals]:
        share = jnp.where(signals.active, jnp.minimum(state + self.rise, 1), 0)
        return share, signals._replace(command=share * signals.command)

    def reset(self, state: Share) -> Share:
        return jnp.zeros_like(state)

    def declare(self, c: Listing) -> None:
        c.constant("RISE", self.rise, "The command fades in by this share a sample")
        c.state("share", "the share of the command that is let through")
        c.cost(multiply_adds=c.length("ACTUATORS"))
