"""Two changes to RCAC's cost that keep its command in bounds. docs/method.md explains them."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.limit import Limit
from jbeam.blocks.stages.listing import Listing

# With fewer low-pass sections, the share of a tone that passes them would cap its attenuation.
_SECTIONS = 4
# Each section's time constant is this share of the DC blocker's, so together they lag less than it.
_SECTION_SHARE = 1 / 6
# The weight against wind-up is a running mean over this many samples.
_WINDUP_SAMPLES = 100

SlowParts = Float[Array, "sections outputs"]
Weights = Float[Array, " inputs"]


class Centring(Part):
    """Puts back into z the slow part of the command's effect, which a DC blocker has taken out.

    RCAC repeats any command that z does not object to, so a drifting one would otherwise stay.
    """

    c_template: ClassVar[str] = "centring.c.j2"

    window: Float[Array, ""]
    """The DC blocker's time constant, in samples."""

    @property
    def _weight(self) -> Float[Array, ""]:
        return jnp.minimum(1 / (_SECTION_SHARE * self.window), 1)

    def init(self, outputs: int) -> SlowParts:
        """The state with no slow part."""
        return jnp.zeros((_SECTIONS, outputs))

    def step(
        self, state: SlowParts, effect: Float[Array, " outputs"], adapting: Bool[Array, ""]
    ) -> tuple[SlowParts, Float[Array, " outputs"]]:
        """Take in G_f u, and give the next state and the slow part of that signal."""
        chain = [effect]
        for section in state:
            chain.append(section + self._weight * (chain[-1] - section))
        return jnp.where(adapting, jnp.stack(chain[1:]), state), chain[-1]

    def declare(self, c: Listing) -> None:
        c.constant("WEIGHT", self._weight, "Of a sample in each running mean")
        c.size("SECTIONS", _SECTIONS, "running means in a row, which no tone gets through")
        c.state("slow", "the command's effect after each of them", "SENSORS", "SECTIONS")
        c.cost(multiply_adds=_SECTIONS * c.length("SENSORS"))


class AntiWindup(Part):
    """Adds to R_u while a command meets its limit, so that θ does not go on asking for more."""

    c_template: ClassVar[str] = "windup.c.j2"

    strength: Float[Array, ""]
    """At 1, a command that stays at its limit costs as much as the disturbance does."""
    limit: Limit

    @property
    def _gain(self) -> Float[Array, "*inputs"]:
        return self.strength / self.limit.half_range**2

    def init(self, inputs: int) -> Weights:
        """The state with nothing added."""
        return jnp.zeros(inputs)

    def step(
        self,
        added: Weights,
        applied: Float[Array, " inputs"],
        disturbance: Float[Array, " outputs"],
        adapting: Bool[Array, ""],
    ) -> Weights:
        """Find what to add to each actuator's R_u at this sample. That is the next state too.

        Args:
            added: The same of the sample before.
            applied: The last command.
            disturbance: z − G_f u, which is what z would be without control.
            adapting: If it is false, nothing changes.

        Returns:
            The weights.
        """
        due = jnp.where(self.limit.is_reached(applied), self._gain * (disturbance**2).sum(), 0)
        return jnp.where(adapting, added + (due - added) / _WINDUP_SAMPLES, added)

    def declare(self, c: Listing) -> None:
        self.limit.declare_reach(c)
        c.constant("GAIN", self._gain, "Weight for each unit of z squared", "ACTUATORS")
        c.constant("WEIGHT", 1 / _WINDUP_SAMPLES, "Of a sample in the running mean")
        c.state("added", "to each actuator's R_u", "ACTUATORS")
        c.cost(multiply_adds=c.length("SENSORS") + 2 * c.length("ACTUATORS"))
