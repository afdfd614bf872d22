"""Measures the path at a tone before that tone is controlled.

For one round each, every actuator plays the tone under a smooth bump. The sensors' answer is summed
with a weight that has no mean and no slope, so the disturbance drops out even if it drifts.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jbeam.blocks.controllers.harmonic.phasors import power, reciprocal, root
from jbeam.blocks.controllers.harmonic.tracker import Review
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

# A tone that changes by more than this share of its power in a round spoils the measurement.
_STEADY = 0.5
# An error of the model is believed only beyond so many variances of its measurement.
_SIGNIFICANT = 4.0
# A measurement counts half once its tone has moved by this share. The model does the rest.
_REACH = 0.1
# A tone that seems to have gained so many times its power may be the work of a wrong path.
_SUSPECT = 4.0
_LISTENING = 0


class ProbeState(NamedTuple):
    """How far each tone has come, the measurement that is under way, and the results."""

    stage: Int[Array, " tones"]
    """0 while it is listened to, n while actuator n probes it, and one more under control."""
    wave: Complex[Array, " tones"]
    """The probe at the top of its bump."""
    answer: Complex[Array, "tones outputs"]
    """The weighted sum of z times the conjugate of the wave."""
    played: Float[Array, " tones"]
    """The same of the share of the wave that was played."""
    error: Complex[Array, "tones outputs inputs"]
    """The measured path less the model."""
    measured_at: Float[Array, " tones"]
    """The frequency of that measurement."""
    level: Float[Array, " tones"]
    """The tone's power before it was probed."""
    noise: Float[Array, " tones"]
    """The mean square of the noise then. A probe's own answer would pass for more."""


class Probe(Part):
    """Takes each tone from listening, through a probe by each actuator, to control."""

    c_template: ClassVar[str] = "probe.c.j2"

    size: Float[Array, ""]
    """The motion that a probe is to cause, as a share of its tone. Zero trusts the model."""
    window: Float[Array, ""]

    def init(self, tones: int, outputs: int, inputs: int) -> ProbeState:
        """The state with nothing measured."""
        zeros = jnp.zeros(tones)
        return ProbeState(
            stage=jnp.full(tones, self._first_stage(inputs)),
            wave=jnp.zeros(tones, complex),
            answer=jnp.zeros((tones, outputs), complex),
            played=zeros,
            error=jnp.zeros((tones, outputs, inputs), complex),
            measured_at=zeros,
            level=zeros,
            noise=zeros,
        )

    def reset(self, state: ProbeState) -> ProbeState:
        """Forget the measurements, so that each tone is probed again."""
        stage = jnp.full_like(state.stage, self._first_stage(state.error.shape[-1]))
        return state._replace(stage=stage, error=jnp.zeros_like(state.error))

    def probing(self, state: ProbeState) -> Bool[Array, "tones inputs"]:
        """Whether each actuator is probing each tone."""
        return state.stage[:, None] == 1 + np.arange(state.error.shape[-1])

    def is_done(self, state: ProbeState) -> Bool[Array, " tones"]:
        """Whether each tone may be controlled."""
        return state.stage > state.error.shape[-1]

    def interrupted(self, state: ProbeState, active: Bool[Array, ""]) -> ProbeState:
        """Give up any probe whose command is not used."""
        return state._replace(
            stage=jnp.where(active | self.is_done(state), state.stage, _LISTENING)
        )

    def bump(self, elapsed: Int[Array, ""]) -> Float[Array, ""]:
        """The share of its wave that a probe plays at this sample of a round."""
        return (1 - jnp.cos(2 * np.pi * elapsed / self.window)) / 2

    def step(
        self, state: ProbeState, error: Float[Array, " outputs"], bump: Array, shares: Array
    ) -> ProbeState:
        """Add a sample of z to the sums. Of the `bump`, the limit has let `shares` through."""
        # This is cos 2x − cos x, if the bump is (1 − cos x) / 2.
        weight = 2 * bump * (4 * bump - 3)
        return state._replace(
            answer=state.answer + 2 * weight * state.wave.conj()[:, None] * error,
            played=state.played + weight * bump * shares,
        )

    def correction(self, state: ProbeState, pitch: Float[Array, " tones"]) -> Array:
        """What to add to the model at the present frequencies."""
        moved = (pitch - state.measured_at) / (_REACH * pitch)
        return state.error * (1 / (1 + moved**2))[:, None, None]

    def reviewed(
        self,
        state: ProbeState,
        review: Review,
        disturbance: Complex[Array, "tones outputs"],
        pitch: Float[Array, " tones"],
        gain: Complex[Array, "tones outputs inputs"],
        is_limited: Bool[Array, " tones"],
        adapting: Bool[Array, ""],
    ) -> ProbeState:
        """End a round: take its measurements, and begin the next probes.

        Args:
            state: After the round's last sample.
            review: The tracker's.
            disturbance: The tracker's phasors at the sensors.
            pitch: Their frequencies.
            gain: The path that has been assumed there.
            is_limited: Whether the limit holds each tone's command back.
            adapting: Whether a probe may begin.

        Returns:
            The state for the next round.
        """
        probing = self.probing(state)
        was_probed = probing.any(axis=1)
        is_steady = review.drift < _STEADY * state.level
        is_measured = (probing & is_steady[:, None])[:, None]
        found = self._measured_error(state, _column(gain, probing))
        error = jnp.where(is_measured, found[..., None], state.error)
        is_listening = ~review.is_kept | (state.stage == _LISTENING)

        done = gain.shape[-1] + 1
        # A tone that does not hold still cannot be measured, so the model has to serve.
        stage = jnp.where(was_probed & is_steady, state.stage + 1, done)
        begun = jnp.where(self.size > 0, adapting.astype(int), done)
        stage = jnp.where(is_listening, jnp.where(review.is_lasting, begun, _LISTENING), stage)
        has_grown = self.is_done(state) & (review.size > _SUSPECT * state.level)
        is_suspect = (self.size > 0) & is_limited & has_grown
        state = state._replace(
            stage=jnp.where(is_suspect, _LISTENING, stage),
            answer=jnp.zeros_like(state.answer),
            played=jnp.zeros_like(state.played),
            error=jnp.where(is_listening[:, None, None], 0, error),
            measured_at=jnp.where(was_probed, pitch, state.measured_at),
            level=jnp.where(is_listening, review.size, state.level),
            noise=jnp.where(is_listening, review.noise, state.noise),
        )
        return state._replace(wave=self._wave(disturbance, _column(gain, self.probing(state))))

    def _first_stage(self, inputs: int) -> Int[Array, ""]:
        return jnp.where(self.size > 0, _LISTENING, inputs + 1).astype(int)

    def _measured_error(
        self, state: ProbeState, assumed: Complex[Array, "tones outputs"]
    ) -> Complex[Array, "tones outputs"]:
        """The measured column less the assumed one, without what noise could account for."""
        scale = reciprocal(state.played * power(state.wave))
        error = state.answer * scale[:, None] - assumed
        variance = 4 * self.window * state.noise * scale * reciprocal(state.played)
        doubt = _SIGNIFICANT * variance * reciprocal(power(error).sum(axis=1))
        return error * jnp.maximum(1 - doubt, 0)[:, None]

    def _wave(
        self, disturbance: Complex[Array, "tones outputs"], column: Complex[Array, "tones outputs"]
    ) -> Complex[Array, " tones"]:
        """A probe has the phase at which, by the model, it works against its tone."""
        overlap = (column.conj() * disturbance).sum(axis=1)
        needed = root(power(disturbance).sum(axis=1) * reciprocal(power(column).sum(axis=1)))
        return -self.size * needed * reciprocal(root(power(overlap))) * overlap

    def declare(self, c: Listing) -> None:
        c.size("LISTENING", _LISTENING, "the stage before a tone's probes")
        done = c.size("DONE", c.length("ACTUATORS") + 1, "the stage after them")
        c.size("FIRST_STAGE", _LISTENING if self.size > 0 else done, "without probes, the last")
        c.constant("SIZE", self.size, "The motion that a probe is to cause, as a share of its tone")
        c.constant("PACE", 2 * np.pi / self.window, "The bump's frequency, in radians a sample")
        c.constant(
            "STEADY", _STEADY, "A tone that changes by this share of its power is not steady"
        )
        c.constant("SIGNIFICANT", _SIGNIFICANT, "So many variances of an error are not believed")
        c.constant("REACH", _REACH, "A measurement counts half once its tone has moved so much")
        c.constant("SUSPECT", _SUSPECT, "So many times a tone's power may be a wrong path's work")
        c.state("wave", "each probe at the top of its bump", "TONES", "PARTS")
        c.state("answer", "the weighted sum of z times the wave", "TONES", "SENSORS", "PARTS")
        c.state("played", "the same of the share of the wave that was played", "TONES")
        about = "the measured path less the model"
        c.state("error", about, "TONES", "SENSORS", "ACTUATORS", "PARTS")
        c.state("measured_at", "the frequency of that measurement", "TONES")
        c.state("level", "the tone's power before it was probed", "TONES")
        c.state("noise", "the mean square of the noise then", "TONES")
        c.state("stage", "LISTENING, the actuator that probes, or DONE", "TONES", whole=True)
        tones = c.length("TONES")
        c.cost(multiply_adds=tones * (3 * c.length("SENSORS") + 8), divisions=2 * tones)


def _column(
    gain: Complex[Array, "tones outputs inputs"], probing: Bool[Array, "tones inputs"]
) -> Complex[Array, "tones outputs"]:
    """For each tone, the path of the actuator that probes it, or zeros."""
    return jnp.where(probing[:, None], gain, 0).sum(axis=2)
