"""Forgetting that keeps the covariance bounded. docs/method.md derives it."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.estimators.base import Observation, Reading, Row
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

# The recent power of z is a running mean over this many samples.
RECENT_SAMPLES = 16
# The usual power of z is a running mean over this many samples.
USUAL_SAMPLES = 256
# A tone's power ripples, so the recent power is no surprise until it is this many times the usual.
SURPRISE_RATIO = 2.0
# A surprise leaves each coefficient this share of its prior, which bounds P by p0 over this.
LEAST_KEPT = 0.01


class ForgettingState(NamedTuple):
    """What forgetting keeps track of."""

    kept: Float[Array, " coefficients"]
    """The share of each coefficient's prior that is left since its last turn."""
    turn: Int[Array, ""]
    """The coefficient whose prior is restored next."""
    recent_power: Float[Array, ""]
    usual_power: Float[Array, ""]


class Forgetting(Part):
    """Discounts the past cost by λ, and gives one coefficient a sample its prior back.

    Discounting alone would let P grow without bound in the directions that a tone does not excite.
    """

    c_template: ClassVar[str] = "forgetting.c.j2"

    size: int = eqx.field(static=True)
    """The length of θ."""
    initial_covariance: Float[Array, ""]
    steady: Float[Array, ""]
    """λ while nothing surprises."""
    surprise_rate: Float[Array, ""] | None = None
    """How far λ falls for each unit of surprise."""
    leakage: Float[Array, ""] | None = None
    """At 1 or None, the restored prior pulls θ to its initial value. At 0, it holds θ still."""

    def init(self) -> ForgettingState:
        """The state as if each coefficient had just had its turn."""
        samples_since_turn = np.arange(self.size - 1.0, -1, -1)
        kept = self.steady**samples_since_turn
        return ForgettingState(kept, jnp.zeros((), int), jnp.zeros(()), jnp.zeros(()))

    def reset(self, state: ForgettingState) -> ForgettingState:
        """Begin again with a new estimate.

        Args:
            state: Of any sample.

        Returns:
            The state with whole priors. The powers are histories of z, so they stay.
        """
        first = self.init()
        return state._replace(kept=first.kept, turn=first.turn)

    def factor(
        self, state: ForgettingState, error: Float[Array, " outputs"]
    ) -> tuple[ForgettingState, Float[Array, ""]]:
        """Choose this sample's λ, which drops while z is unusually large.

        Args:
            state: From `init` or from the sample before.
            error: z_k.

        Returns:
            The state with its powers updated, and λ.
        """
        if self.surprise_rate is None:
            return state, self.steady
        power = (error**2).sum()
        recent = state.recent_power + (power - state.recent_power) / RECENT_SAMPLES
        usual = state.usual_power + (power - state.usual_power) / USUAL_SAMPLES
        ratio = recent / jnp.where(usual > 0, usual, 1)
        surprise = jnp.maximum(ratio - SURPRISE_RATIO, 0)
        factor = jnp.maximum(self.steady - self.surprise_rate * surprise, self._least())
        return state._replace(recent_power=recent, usual_power=usual), factor

    def row(self, state: ForgettingState) -> Row:
        """Say what `restore` needs to have read.

        Args:
            state: Of this sample.

        Returns:
            The row that reads the coefficient whose turn it is.
        """
        return Row(jnp.ones(1, state.kept.dtype), state.turn)

    def restore(
        self,
        state: ForgettingState,
        reading: Reading,
        factor: Float[Array, ""],
        adapting: Bool[Array, ""],
    ) -> tuple[ForgettingState, Observation]:
        """Give the coefficient whose turn it is the part of its prior that it has lost.

        Args:
            state: From `factor`.
            reading: Along `row`. It says how far the coefficient is from its initial value.
            factor: This sample's λ.
            adapting: If it is false, the turn does not pass on.

        Returns:
            The next state, and the term to add to the cost.
        """
        kept = state.kept * factor
        lost = 1 - reading.row.times(kept)
        centre = 0.0 if self.leakage is None else (1 - self.leakage) * reading.value
        observation = Observation(reading, -centre, lost / self.initial_covariance)
        kept = jnp.where(jnp.arange(self.size) == state.turn, 1, kept)
        turn = jnp.where(state.turn + 1 < self.size, state.turn + 1, 0)
        state = state._replace(
            kept=jnp.where(adapting, kept, state.kept), turn=jnp.where(adapting, turn, state.turn)
        )
        return state, observation

    def declare(self, c: Listing) -> None:
        leakage = 1.0 if self.leakage is None else self.leakage
        c.constant("STEADY", self.steady, "Lambda, which multiplies the past cost at every sample")
        c.constant("LEAKAGE", leakage, "How much forgetting pulls theta back to its initial value")
        c.constant("INITIAL_COVARIANCE", self.initial_covariance, "The inverse of a whole prior")
        c.state("kept", "the share of each coefficient's prior, since its turn", "COEFFICIENTS")
        c.state("turn", "the coefficient whose prior is restored next", whole=True)
        c.cost(multiply_adds=2 * self.size, divisions=2)
        if self.surprise_rate is None:
            return
        c.constant("LEAST", self._least(), "The smallest lambda, which bounds the covariance")
        c.constant("SURPRISE_RATE", self.surprise_rate, "Lambda's fall for a unit of surprise")
        c.constant("SURPRISE_RATIO", SURPRISE_RATIO, "Recent over usual power that is no surprise")
        c.constant("RECENT_SAMPLES", RECENT_SAMPLES, "The span of the recent power, in samples")
        c.constant("USUAL_SAMPLES", USUAL_SAMPLES, "The span of the usual power, in samples")
        c.state("recent_power", "a short mean of z squared")
        c.state("usual_power", "a long mean of z squared")
        c.cost(divisions=3)

    def _least(self) -> Float[Array, ""]:
        """The λ that leaves `LEAST_KEPT` of a prior between two of its turns."""
        return jnp.minimum(self.steady, LEAST_KEPT ** (1 / self.size))
