"""Shares each actuator's limit among the tones, so that no clipping makes new ones."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.controllers.harmonic.phasors import reciprocal
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing


class Sharing(Part):
    """Takes most from the tones that gain least for their force.

    With one actuator at its limit and no tone given up, that leaves the least mean square. A tone
    at an antiresonance would otherwise take all the force, and starve the others.
    """

    c_template: ClassVar[str] = "sharing.c.j2"

    per_limit: Float[Array, " inputs"]
    """One over the largest amplitude of each command. It is zero where there is no limit."""

    def shares(
        self, amplitudes: Float[Array, "tones inputs"], sizes: Float[Array, " tones"]
    ) -> Float[Array, " tones"]:
        """Find the share of each tone's command that may be played.

        Args:
            amplitudes: Those that would cancel the tones.
            sizes: The power of each tone at the sensors.

        Returns:
            Shares from 0 to 1, with which the amplitudes add up to no more than any limit.
        """
        loads = amplitudes * self.per_limit
        excess = jnp.maximum(loads.sum(axis=0) - 1, 0)
        costs = (loads * excess).sum(axis=1)
        cuts = costs * reciprocal(sizes)
        price = (excess**2).sum() * reciprocal((costs * cuts).sum())
        shares = jnp.maximum(1 - price * cuts, 0)
        # Any excess that is left is taken from all alike.
        return shares / jnp.maximum((shares[:, None] * loads).sum(axis=0).max(), 1)

    def declare(self, c: Listing) -> None:
        about = "One over the largest amplitude of each command, or zero without a limit"
        c.constant("PER_LIMIT", self.per_limit, about, "ACTUATORS")
        tones, inputs = c.length("TONES"), c.length("ACTUATORS")
        c.cost(
            multiply_adds=3 * (tones + 1) * (inputs + 1),
            divisions=2 * tones + 1,
            stack=tones + inputs,
        )
