"""Searches what no known tone explains for the strongest tone in it."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.controllers.harmonic.phasors import reciprocal
from jbeam.blocks.stages.base import Part, chosen
from jbeam.blocks.stages.listing import Listing

# A resonator of this width, in radians a sample, hears a tone anywhere in the band.
_WIDEST = 0.5
# Its last width times the window. It then settles within the half of a round that is left.
_NARROWEST = 8.0
# Between two equal tones it hesitates. So a second try goes on from there, this many times as wide.
_SECOND_TRY = 4.0
# A new tone must hold this share of what is unexplained. Each of six equal tones does.
_PROMINENT = 0.15


class ScoutState(NamedTuple):
    """The resonator, and the sums of one round."""

    last: Float[Array, " guides"]
    """The resonator's inner signal."""
    before_last: Float[Array, " guides"]
    narrowing: Float[Array, ""]
    """How far the width has fallen below the widest."""
    correlation: Float[Array, ""]
    """Of the inner signal with its two neighbours in time."""
    energy: Float[Array, ""]
    """Twice that with itself. For a tone, the ratio of the two is the cosine of its frequency."""
    passed: Float[Array, ""]
    """The mean square of the resonator's output, over the second half of the round."""
    heard: Float[Array, ""]
    """The same of its input."""
    is_second_try: Bool[Array, ""]


class Scout(Part):
    """A resonator that centres itself on what it passes, and narrows in each round."""

    c_template: ClassVar[str] = "scout.c.j2"

    cosines: Float[Array, " 2"]
    """Of the band's upper and lower end."""
    narrowest: Float[Array, ""]
    shrinkage: Float[Array, ""]
    """The share of its width that a sample keeps."""
    weight: Float[Array, ""]
    """Of a sample in the second half of a round."""

    @classmethod
    def over(cls, band: Float[Array, " 2"], window: Int[Array, ""]) -> "Scout":
        """The scout of a band in radians a sample, with rounds of `window` samples."""
        narrowest = _NARROWEST / window
        shrinkage = (narrowest / _WIDEST) ** (2 / window)
        return cls(jnp.cos(band[::-1]), narrowest, shrinkage, 2 / window)

    def init(self, guides: int) -> ScoutState:
        """The state that has heard nothing."""
        rest, zero = jnp.zeros(guides, self.weight.dtype), jnp.zeros_like(self.weight)
        return ScoutState(rest, rest, zero, zero, zero, zero, zero, jnp.asarray(False))

    def has_found(self, state: ScoutState) -> Bool[Array, ""]:
        """Whether the round that has ended shows a tone."""
        return state.passed > _PROMINENT * state.heard

    def restarted(self, state: ScoutState) -> ScoutState:
        """The state for the next round."""
        fresh = self.init(len(state.last))
        second_try = state._replace(
            narrowing=jnp.maximum(_WIDEST - _SECOND_TRY * self.narrowest, 0),
            passed=fresh.passed,
            heard=fresh.heard,
            is_second_try=jnp.asarray(True),
        )
        return chosen(self.has_found(state) | state.is_second_try, fresh, second_try)

    def step(
        self, state: ScoutState, error: Float[Array, " guides"], weight: Float[Array, ""]
    ) -> ScoutState:
        """Take in a sample, which has this weight in the round's means."""
        width = jnp.maximum(_WIDEST - state.narrowing, self.narrowest)
        kept = 1 - width
        inner = error + (1 + kept) * self._cosine(state) * state.last - kept * state.before_last
        output = width / 2 * (inner - state.before_last)
        return state._replace(
            last=inner,
            before_last=state.last,
            narrowing=_WIDEST - self.shrinkage * width,
            correlation=kept * state.correlation + (state.last * (inner + state.before_last)).sum(),
            energy=kept * state.energy + 2 * (state.last**2).sum(),
            passed=state.passed + weight * (output**2).sum(),
            heard=state.heard + weight * (error**2).sum(),
        )

    def pitch(self, state: ScoutState) -> Float[Array, ""]:
        """The resonator's frequency, in radians a sample."""
        return jnp.arccos(self._cosine(state))

    def _cosine(self, state: ScoutState) -> Float[Array, ""]:
        return jnp.clip(state.correlation * reciprocal(state.energy), *self.cosines)

    def declare(self, c: Listing) -> None:
        c.constant("LEAST_COSINE", self.cosines[0], "Of the band's upper end")
        c.constant("MOST_COSINE", self.cosines[1], "Of its lower end")
        c.constant("WIDEST", _WIDEST, "The resonator's first width, in radians a sample")
        c.constant("NARROWEST", self.narrowest, "Its last")
        c.constant("SHRINKAGE", self.shrinkage, "The share of its width that a sample keeps")
        resumed = max(_WIDEST - _SECOND_TRY * float(self.narrowest), 0)
        c.constant("RESUMED", resumed, "The narrowing that a second try begins with")
        c.constant("PROMINENT", _PROMINENT, "A new tone's least share of what is unexplained")
        c.state("last", "the resonator's inner signal", "GUIDES")
        c.state("before_last", "the same a sample earlier", "GUIDES")
        c.state("narrowing", "how far the width has fallen below the widest")
        c.state("correlation", "of the inner signal with its two neighbours in time")
        c.state("energy", "twice that with itself")
        c.state("passed", "the mean square of the resonator's output, late in the round")
        c.state("heard", "the same of its input")
        c.state("is_second_try", "whether it has gone on from the round before", whole=True)
        c.cost(multiply_adds=9 * c.length("GUIDES") + 6, divisions=1)
