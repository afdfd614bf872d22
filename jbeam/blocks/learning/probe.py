"""The random command that shows the path, at a size that adds little to the vibration."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

# Lehmer's generator with these numbers has a period of 65,520, and its products fit an int32_t.
_MULTIPLIER = 17364
_MODULUS = 65521
# The probe starts at this share of its bound, which is inaudible even on a very strong actuator.
_FIRST_SIZE = 1e-4
# It changes by at most this share a sample, because a lightly damped mode answers late.
_RATE = 0.006
# It keeps this share of its largest size, or it would vanish while such a mode rings down.
_LEAST = 0.125
# It stops growing once it has added this share to the error's power.
_MARGIN = 0.1
# Beyond this added share it is cut in proportion at once, and does not wait for its size to fall.
_CUT = 0.2
# That power is a running mean over so many samples.
_LOUDNESS_SAMPLES = 64
# A probe only adds power. Under this share of the level, the machine or the sensor has stopped.
_FADED = 0.25


class ProbeState(NamedTuple):
    """The generator and the size."""

    draw: Int[Array, ""]
    size: Float[Array, ""]
    """As a share of the bound."""
    largest: Float[Array, ""]
    """The largest size so far."""
    loudness: Float[Array, ""]
    """The recent power of the error, over that without the probe."""


class Probe(Part):
    """Random signs, which put the same power into every frequency."""

    c_template: ClassVar[str] = "probe.c.j2"

    bound: Float[Array, " inputs"]
    """The largest command of each actuator."""

    def init(self) -> ProbeState:
        """The state before the first sample of a probe."""
        one = jnp.ones((), self.bound.dtype)
        return ProbeState(jnp.ones((), int), _FIRST_SIZE * one, _FIRST_SIZE * one, one)

    def step(
        self, state: ProbeState, levels: Float[Array, ""], attempt: Int[Array, ""]
    ) -> tuple[ProbeState, Float[Array, " inputs"]]:
        """Make one sample.

        Args:
            state: From `init` or from the step before.
            levels: z², over its mean without the probe.
            attempt: Which one this is, from 1. The probe may add so many times its usual power.

        Returns:
            The next state, and the command.
        """
        loudness = state.loudness + (levels - state.loudness) / _LOUDNESS_SAMPLES
        added = (loudness - 1) / attempt
        room = jnp.clip(1 - added / _MARGIN, -1, 1)
        size = jnp.clip(state.size * (1 + _RATE * room), _LEAST * state.largest, 1)
        share = size * _CUT / jnp.maximum(added, _CUT)
        draw, shares = state.draw, []
        for _ in range(len(self.bound)):
            draw = draw * _MULTIPLIER % _MODULUS
            shares.append(jnp.where(draw > _MODULUS // 2, share, -share))
        state = ProbeState(draw, size, jnp.maximum(size, state.largest), loudness)
        return state, jnp.stack(shares) * self.bound

    def has_lost_the_signal(self, state: ProbeState) -> Bool[Array, ""]:
        """Whether the error has fallen far below what it was without the probe."""
        return state.loudness < _FADED

    def declare(self, c: Listing) -> None:
        c.size("MULTIPLIER", _MULTIPLIER, "of Lehmer's random numbers")
        c.size("MODULUS", _MODULUS, "of the same")
        c.constant("BOUND", self.bound, "The largest probe of each actuator", "ACTUATORS")
        c.constant("FIRST_SIZE", _FIRST_SIZE, "The share of its bound at which a probe starts")
        c.constant("RATE", _RATE, "It changes by at most this share a sample")
        c.constant("LEAST", _LEAST, "It keeps this share of its largest size")
        c.constant("PER_MARGIN", 1 / _MARGIN, "One over the share that it may add to the power")
        c.constant("CUT", _CUT, "Beyond this added share, it is cut in proportion at once")
        c.constant("WEIGHT", 1 / _LOUDNESS_SAMPLES, "Of a sample in the loudness")
        c.constant("FADED", _FADED, "Under this loudness, the machine or the sensor has stopped")
        c.state("size", "as a share of the bound")
        c.state("largest", "the largest size so far")
        c.state("loudness", "the error's recent power, over that without the probe")
        c.state("draw", "the last random number", whole=True)
        c.cost(multiply_adds=2 * c.length("ACTUATORS") + 6, divisions=2)
