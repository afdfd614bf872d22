"""A filter on each command that notches the path's resonances.

A phasor that changes has sidebands. Where they meet a resonance, they limit how fast it may change.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbeam.blocks.controllers.harmonic.phasors import along_first_axis, reciprocal, root
from jbeam.blocks.history import push
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

Past = Float[Array, "taps inputs"]
"""The filter's input, the newest sample first."""


class Equaliser(Part):
    """For each actuator, the filter of linear prediction that makes its path flattest."""

    c_template: ClassVar[str] = "equaliser.c.j2"

    taps: Float[Array, "taps inputs"]

    @classmethod
    def designed(
        cls,
        powers: Float[Array, "bins inputs"],
        usual: Float[Array, " inputs"],
        floor: Float[Array, ""],
        length: int,
    ) -> "Equaliser":
        """Design the filters. They have minimum phase, so they add the least delay.

        Args:
            powers: Each actuator's squared gain to all sensors, from zero to the Nyquist frequency.
            usual: The same where the tones are.
            floor: Gains below so many usual ones are left as they are.
            length: The taps of each filter.

        Returns:
            Filters with which every path has a gain near 1, so that their units no longer matter.
        """
        scale = reciprocal(usual)
        correlation = along_first_axis(jnp.fft.irfft, powers * scale + floor**2).T
        lags = np.arange(length)
        toeplitz = correlation[:, np.abs(lags[:, None] - lags)]
        first = jnp.broadcast_to(np.eye(length, 1), (len(usual), length, 1))
        predictor = jnp.linalg.solve(toeplitz, first)[..., 0].T
        return cls(predictor * root(scale / predictor[0]))

    def init(self) -> Past:
        """The state with no past."""
        return jnp.zeros(self.taps.shape)

    def step(self, past: Past, given: Float[Array, " inputs"]) -> tuple[Past, Array]:
        """Take in the sum of the tones, and give the next state and the command."""
        past = push(past, given)
        return past, (self.taps * past).sum(axis=0)

    def declare(self, c: Listing) -> None:
        length = c.size("TAPS", len(self.taps), "of each actuator's filter")
        c.size("RING", 2 * length, "a ring of samples, kept twice so that it reads as one run")
        c.constant("FILTER", self.taps.T, "It notches the path's resonances", "ACTUATORS", "TAPS")
        c.state("ring", "the past sums of the tones", "ACTUATORS", "RING")
        c.state("newest", "where the ring starts", whole=True)
        c.cost(multiply_adds=self.taps.size)
