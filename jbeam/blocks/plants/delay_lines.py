"""Advances a discrete plant's delay lines, at one multiplication for each tap.

A line is a filter in transposed form. Entry j of its state is what the inputs so far will make it
give out j samples from now. So a step is a shift and a sum of whole rows, which XLA vectorises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.plants.linear import DelayLines

Pending = Float[Array, "lines lags"]
"""The state of the lines."""


class SampledLines(NamedTuple):
    """`DelayLines` on a sampled plant's flattened state x and on its drive's state v.

    Attributes:
        from_x: The weights on x of what the lines are fed.
        from_v: The weights on v of the same.
        taps: As in `DelayLines`.
        into_x: What the output of each line adds to the next x.
    """

    from_x: Float[Array, "feeds size*blocks"]
    from_v: Float[Array, "feeds v"]
    taps: Float[Array, "feeds lines lags"]
    into_x: Float[Array, "lines size*blocks"]

    @classmethod
    def of(cls, lines: DelayLines, mixing: Float[Array, "inputs+1 v"]) -> "SampledLines":
        """Connect a plant's lines to its drive.

        Args:
            lines: Those of a discrete plant.
            mixing: Reads (u, d) from v.

        Returns:
            The lines, laid out for the scan.
        """
        return cls(
            from_x=lines.fed.c.reshape(len(lines.fed.c), -1),
            from_v=lines.fed.d @ mixing,
            taps=lines.taps,
            into_x=lines.b.reshape(len(lines.b), -1),
        )

    def init(self) -> Pending:
        """The state of lines that have had no input."""
        return jnp.zeros_like(self.taps[0])

    def step(self, pending: Pending, x: Array, v: Array) -> tuple[Pending, Array]:
        """Advance by one sample.

        Args:
            pending: From `init` or from the step before.
            x: The structure's state at this sample.
            v: The drive's state at this sample.

        Returns:
            The next state of the lines, and what they add to the next x, in its shape.
        """
        fed = (self.from_x * x.ravel()).sum(axis=1) + (self.from_v * v).sum(axis=1)
        following = jnp.pad(pending[:, 1:], ((0, 0), (0, 1)))
        for value, taps in zip(fed, self.taps, strict=True):
            following = following + value * taps
        added = (pending[:, :1] * self.into_x).sum(axis=0)
        return following, added.reshape(x.shape)
