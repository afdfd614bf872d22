"""Keeps a frequency and a phasor for each tone of the disturbance, as the tones come and go."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jbeam.blocks.controllers.harmonic.phasors import power, reciprocal
from jbeam.blocks.controllers.harmonic.scout import Scout, ScoutState
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

# White noise gives a phasor a power of twice the step size times its own. A tone must have this
# many times the product, which noise reaches in one round of fifty.
_PRESENT = 8.0
# A phasor of half that power moves its frequency half as fast, so a louder tone cannot lure it.
_UNSURE = _PRESENT / 2
# A tone with less than this share of the strongest one's power is not worth a place.
_NEGLIGIBLE = 1e-6
# A tone that keeps less than this share of its power for a round may be a mode that rings down.
_LASTING = 0.5
# For this share of its first round, a phasor is still too small to say where its frequency lies.
_GROWING = 0.25


class TrackerState(NamedTuple):
    """There is a place for each tone that it can follow. Frequencies are in radians a sample."""

    phasors: Complex[Array, "tones channels"]
    anchor: Complex[Array, "tones outputs"]
    """Those of the sensors at the start of the round, turned on as if the tones were steady."""
    pitch: Float[Array, " tones"]
    trim: Float[Array, " tones"]
    """The latest changes of the frequency. One by one, float32 would round them away."""
    followed: Bool[Array, " tones"]
    """Whether the place is in use."""
    is_new: Bool[Array, " tones"]
    """Whether this is its tone's first round."""
    earlier_power: Float[Array, " tones"]
    """At the end of the round before."""
    unexplained: Float[Array, ""]
    """A running mean of the guides' squared error."""
    noise: Float[Array, ""]
    """The mean square of the sensors' error, over the second half of the round."""
    scout: ScoutState


class Review(NamedTuple):
    """What has become of each place in a round."""

    is_kept: Bool[Array, " tones"]
    """Whether it still holds the same tone."""
    is_lasting: Bool[Array, " tones"]
    """Whether that tone is not dying away either."""
    size: Float[Array, " tones"]
    """Its power at the sensors."""
    drift: Float[Array, " tones"]
    """The power of its change in the round."""
    noise: Float[Array, ""]
    """The mean square of what the tones leave unexplained at the sensors."""


class Tracker(Part):
    """An observer of the tones, with a frequency-locked loop for each.

    Its channels are the sensors, and then any tachometer. The *guides* are those that the
    frequencies are taken from: the tachometer if there is one, and otherwise all.
    """

    c_template: ClassVar[str] = "tracker.c.j2"

    band: Float[Array, " 2"]
    expected: Float[Array, " tones"]
    """The frequency that each place starts with."""
    is_expected: Bool[Array, " tones"]
    listening_step: Float[Array, ""]
    """The step size where no loop is closed, so that none can turn unstable."""
    resolution: Float[Array, ""]
    """Two frequencies that are closer are one tone."""
    scout: Scout
    outputs: int = eqx.field(static=True)
    has_tachometer: bool = eqx.field(static=True)

    @property
    def channels(self) -> int:
        """The sensors, and any tachometer."""
        return self.outputs + self.has_tachometer

    @property
    def first_guide(self) -> int:
        """The channels from this one on are guides."""
        return self.outputs if self.has_tachometer else 0

    def init(self) -> TrackerState:
        """The state with the expected frequencies, and nothing heard."""
        zeros = jnp.zeros_like(self.expected)
        return TrackerState(
            phasors=jnp.zeros((len(zeros), self.channels), complex),
            anchor=jnp.zeros((len(zeros), self.outputs), complex),
            pitch=self.expected,
            trim=zeros,
            followed=self.is_expected,
            is_new=self.is_expected,
            earlier_power=zeros,
            unexplained=jnp.zeros(()),
            noise=jnp.zeros(()),
            scout=self.scout.init(self.channels - self.first_guide),
        )

    def step(
        self,
        state: TrackerState,
        reading: Float[Array, " channels"],
        step_sizes: Float[Array, " tones"],
        trackings: Float[Array, " tones"],
        progress: Float[Array, ""],
    ) -> TrackerState:
        """Learn from one sample.

        Args:
            state: With its phasors turned on to this sample.
            reading: What each channel would show without control.
            step_sizes: For the sensors' phasors.
            trackings: The speed of each frequency, as a share of that of its phasor.
            progress: The share of the round that has passed.

        Returns:
            The next state.
        """
        error = reading - state.phasors.real.sum(axis=0)
        steps = jnp.where(state.followed[:, None], self._by_channel(step_sizes), 0)
        guiding, guide_step = error[self.first_guide :], steps[:, -1]
        guides = state.phasors[:, self.first_guide :]

        unexplained = state.unexplained
        unexplained += self.listening_step * ((guiding**2).sum() - unexplained)
        size = power(guides).sum(axis=1) + _UNSURE * guide_step * unexplained
        # A phasor whose frequency is too low is pushed forward by this angle at each sample.
        pushed = -2 * guide_step * (guiding * guides.imag).sum(axis=1) * reciprocal(size)
        is_growing = state.is_new & (progress < _GROWING)
        weight = jnp.where(2 * progress >= 1, self.scout.weight, 0)
        return state._replace(
            phasors=state.phasors + 2 * steps * error,
            trim=state.trim + jnp.where(is_growing, 0, trackings * guide_step * pushed),
            unexplained=unexplained,
            noise=state.noise + weight * (error[: self.outputs] ** 2).sum(),
            # A tone's first frequency is soon forgotten, so its derivative is not worth the work.
            scout=lax.stop_gradient(self.scout.step(state.scout, guiding, weight)),
        )

    def turned(self, state: TrackerState, turn: Complex[Array, "tones 1"]) -> TrackerState:
        """The state with its phasors turned on to the next sample."""
        return state._replace(phasors=turn * state.phasors, anchor=turn * state.anchor)

    def settled(self, state: TrackerState) -> TrackerState:
        """Move as much of each trim into its frequency as that can hold, within the band."""
        moved = state.pitch + state.trim
        return state._replace(
            pitch=jnp.clip(moved, *self.band), trim=state.trim - (moved - state.pitch)
        )

    def reviewed(
        self, state: TrackerState, step_sizes: Float[Array, " tones"]
    ) -> tuple[TrackerState, Review]:
        """End a round: drop the tones that have gone, and take up any that the scout has found."""
        scout = lax.stop_gradient(state.scout)
        powers = lax.stop_gradient(power(state.phasors[:, self.first_guide :]).sum(axis=1))
        steps = self._by_channel(step_sizes)[:, -1]
        least = _NEGLIGIBLE * powers.max()
        is_present = powers > jnp.maximum(_PRESENT * steps * scout.heard, least)
        is_near = jnp.abs(state.pitch[:, None] - state.pitch) < self.resolution
        is_double = (is_near & (powers > powers[:, None])).any(axis=1)
        stays = state.followed & is_present & ~is_double

        found, found_power = self.scout.pitch(scout), 2 * scout.passed
        # A tone that moves or changes leaves an error beside its own frequency.
        reach = 2 * jnp.maximum(self.resolution, steps)
        is_known = (stays & (jnp.abs(state.pitch - found) < reach)).any()
        held_powers = jnp.where(stays, powers, 0)
        is_worthy = found_power > jnp.maximum(held_powers.min(), least)
        is_new = self.scout.has_found(scout) & is_worthy & ~is_known
        is_taken = is_new & (np.arange(len(powers)) == held_powers.argmin())

        is_kept = stays & ~is_taken
        phasors = jnp.where(is_kept[:, None], state.phasors, 0)
        at_sensors = phasors[:, : self.outputs]
        review = Review(
            is_kept=is_kept,
            is_lasting=is_kept & (powers > _LASTING * state.earlier_power),
            size=power(at_sensors).sum(axis=1),
            drift=power(at_sensors - state.anchor).sum(axis=1),
            noise=state.noise,
        )
        return state._replace(
            phasors=phasors,
            anchor=at_sensors,
            pitch=jnp.where(is_taken, found, state.pitch),
            trim=jnp.where(is_taken, 0, state.trim),
            followed=stays | is_taken,
            is_new=is_taken,
            earlier_power=jnp.where(is_taken, found_power, powers),
            noise=jnp.zeros_like(state.noise),
            scout=self.scout.restarted(scout),
        ), review

    def _by_channel(self, step_sizes: Float[Array, " tones"]) -> Float[Array, "tones channels"]:
        is_sensor = np.arange(self.channels) < self.outputs
        return jnp.where(is_sensor, step_sizes[:, None], self.listening_step)

    def declare(self, c: Listing) -> None:
        c.size("FIRST_GUIDE", self.first_guide, "the first channel that frequencies are taken from")
        guides = c.size("GUIDES", self.channels - self.first_guide, "such channels")
        c.size("KNOWN", self.is_expected.sum(), "tones that are expected from the start")
        c.constant("EXPECTED", self.expected, "The first frequencies, in radians a sample", "TONES")
        c.constant("LOWEST", self.band[0], "The lower end of the band")
        c.constant("HIGHEST", self.band[1], "Its upper end")
        c.constant("GROWING", _GROWING, "The share of a round for which a new frequency is held")
        c.constant("RESOLUTION", self.resolution, "Two frequencies that are closer are one tone")
        c.constant("PRESENT", _PRESENT, "A tone's least power, in step sizes times the noise's")
        c.constant("UNSURE", _UNSURE, "At this power, a frequency moves half as fast")
        c.constant("NEGLIGIBLE", _NEGLIGIBLE, "A tone's least share of the strongest one's power")
        c.constant("LASTING", _LASTING, "A tone that keeps less of its power may be dying away")
        c.constant("WEIGHT", self.scout.weight, "Of a sample in the second half of a round")
        c.part("scout", self.scout)
        c.state("phasors", "of the disturbance", "TONES", "CHANNELS", "PARTS")
        c.state("anchor", "the same as the round began", "TONES", "SENSORS", "PARTS")
        c.state("pitch", "each tone's frequency, in radians a sample", "TONES")
        c.state("trim", "its latest changes, which one by one would be rounded away", "TONES")
        c.state("earlier_power", "each tone's, at the end of the round before", "TONES")
        c.state("unexplained", "a running mean of the guides' squared error")
        c.state("noise", "the mean square of the sensors' error, late in the round")
        c.state("followed", "whether a place is in use", "TONES", whole=True)
        c.state("is_new", "whether this is its tone's first round", "TONES", whole=True)
        tones = len(self.expected)
        c.cost(
            multiply_adds=tones * (10 * self.channels + 3 * guides + 5) + 2 * self.channels,
            divisions=tones,
            stack=self.channels + 4 * tones,
        )
