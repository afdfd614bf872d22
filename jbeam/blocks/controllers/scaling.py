"""Fits RCAC's cost to a rig whose scales only its learner knows. docs/learning.md explains it."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.stages.base import Lesson, Part
from jbeam.blocks.stages.listing import Listing

# The error's recent power is a running mean over this many samples.
_RECENT_SAMPLES = 70
# With this much caution beside the limit, a command that must pass it settles well short of it.
# Much more would also hold back one that only comes near it.
_CAUTION_AT_LIMIT = 4.0


class ScalingState(NamedTuple):
    """What is followed from sample to sample."""

    power: Float[Array, ""]
    """The recent power of z."""
    error_scale: Float[Array, ""]
    """The factor on z in the regressor, which brings it to the unit of u."""


class Scaling(Part):
    """Scales z to a power of one without control, and u so that a power of one cancels it.

    It also raises R_u while z is loud. That is when θ moves fast, and could otherwise wander into
    commands that z does not show until they are huge.
    """

    c_template: ClassVar[str] = "scaling.c.j2"

    covariance: Float[Array, ""]
    """P at the start, for the scaled signals."""
    effort: Float[Array, ""]
    """R_u for the same."""
    caution: Float[Array, ""]
    """What R_u gains for each unit of the scaled z's recent power."""
    feedback: Float[Array, ""]
    """The scaled z's factor in the regressor."""
    full_effort: Float[Array, ""]
    """As `Limit.full_effort`."""

    def init(self) -> ScalingState:
        """The state at t = 0."""
        return ScalingState(jnp.zeros(()), jnp.ones(()))

    def step(
        self, state: ScalingState, error: Float[Array, " outputs"], lesson: Lesson
    ) -> ScalingState:
        """Take in z_k."""
        power = state.power + ((error**2).sum() - state.power) / _RECENT_SAMPLES
        return ScalingState(power, self.feedback / lesson.gain)

    def control_weight(self, state: ScalingState, lesson: Lesson) -> Float[Array, ""]:
        """R_u in the rig's units. The whole cost is then to be divided by the lesson's level."""
        scaled = self.effort + self.caution * state.power / lesson.level
        return scaled * lesson.gain**2 + _CAUTION_AT_LIMIT / self.full_effort * state.power

    def declare(self, c: Listing) -> None:
        at_limit = _CAUTION_AT_LIMIT / self.full_effort
        c.constant("WEIGHT", 1 / _RECENT_SAMPLES, "Of a sample in the recent power")
        c.constant("EFFORT", self.effort, "R_u, for signals of unit power")
        c.constant("CAUTION", self.caution, "What that gains for each unit of recent power")
        c.constant("AT_LIMIT", at_limit, "The same in the rig's units, beside the limit")
        c.constant("FEEDBACK", self.feedback, "The scaled error's factor in the regressor")
        c.state("power", "a short running mean of z squared")
        c.cost(multiply_adds=c.length("SENSORS") + 8, divisions=3)
