"""When the controller is paused, frozen or reset, and when its readings are bad."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.affects import Affects


class Switches(NamedTuple):
    """What the schedule does at one sample. What it never does is None, and costs nothing."""

    off: Bool[Array, ""] | None = None
    frozen: Bool[Array, ""] | None = None
    bad_reading: Bool[Array, ""] | None = None
    reset: Bool[Array, ""] | None = None


def within_spans(spans: Float[Array, "spans 2"], k: Int[Array, ""], sample_time: float) -> Array:
    """Whether sample `k` lies in any span of seconds. A span holds its start, and not its end."""
    first, end = jnp.round(spans / sample_time).T
    return ((first <= k) & (k < end)).any()


class Schedule(eqx.Module):
    """The `[schedule]` table. It stands for the firmware that calls the exported controller.

    All times are in seconds. A span holds the sample at its start, and not the one at its end.
    """

    affects: ClassVar[Affects] = Affects.CONTROL

    off: Float[Array, "spans 2"] | None = None
    frozen: Float[Array, "spans 2"] | None = None
    bad_readings: Float[Array, "spans 2"] | None = None
    resets: Float[Array, " resets"] | None = None

    def at(self, k: Int[Array, ""], sample_time: float) -> Switches:
        """Read the schedule at one sample.

        Args:
            k: The sample's number.
            sample_time: In seconds. Each time is rounded to the nearest sample.

        Returns:
            Whether each switch is set.
        """

        def within(spans: Array | None) -> Bool[Array, ""] | None:
            return None if spans is None else within_spans(spans, k, sample_time)

        reset = None if self.resets is None else (jnp.round(self.resets / sample_time) == k).any()
        return Switches(within(self.off), within(self.frozen), within(self.bad_readings), reset)
