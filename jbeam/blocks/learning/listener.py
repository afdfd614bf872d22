"""Hears the error without control: how loud it is, and at which frequency it is loudest."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

SAMPLES = 256
"""How long it listens."""

# So many samples tell half as many frequencies apart.
_LINES = SAMPLES // 2
# One of three equal tones makes a line so many times the mean line. White noise does so in about
# one hearing of 200,000.
_STANDS_OUT = 16.0
# A tone must be above so many of the lowest lines, in which a dead sensor's drift would show.
_DRIFT_LINES = 2
# These are 2 cos ω of each line, which is all that Goertzel's recursion needs to know of it.
_TURNS = 2 * np.cos(np.pi * (np.arange(_DRIFT_LINES, _LINES) + 0.5) / _LINES)


class ListenerState(NamedTuple):
    """An undamped resonator for each sensor and each line, and the error's power so far."""

    latest: Float[Array, "outputs lines"]
    previous: Float[Array, "outputs lines"]
    power: Float[Array, ""]


class Heard(NamedTuple):
    """What one hearing found."""

    level: Float[Array, ""]
    """The mean of z²."""
    turn: Float[Array, ""]
    """2 cos ω of the loudest tone, with ω in radians a sample."""
    stands_out: Bool[Array, ""]
    """Whether that tone is more than noise would make it."""


class Listener(Part):
    """A spectrum by Goertzel's recursion, which takes the same work at every sample."""

    c_template: ClassVar[str] = "listener.c.j2"

    def init(self, error: Float[Array, " outputs"]) -> ListenerState:
        """The state before a hearing of errors like this one."""
        rest = jnp.zeros((len(error), len(_TURNS)), error.dtype)
        return ListenerState(rest, rest, jnp.zeros((), error.dtype))

    def step(self, state: ListenerState, error: Float[Array, " outputs"]) -> ListenerState:
        """Take in one sample."""
        turns = _TURNS.astype(error.dtype)
        newest = error[:, None] + turns * state.latest - state.previous
        return ListenerState(newest, state.latest, state.power + (error**2).sum() / SAMPLES)

    def heard(self, state: ListenerState) -> Heard:
        """Sum up, after `SAMPLES` steps."""
        turns = jnp.asarray(_TURNS, state.power.dtype)
        latest, previous = state.latest, state.previous
        lines = (latest**2 + previous**2 - turns * latest * previous).sum(axis=0)
        # By Parseval's theorem, the mean line is the power times the number of samples.
        stands_out = lines.max() > _STANDS_OUT * SAMPLES * state.power
        # A tone lies between two lines, whose sizes are in the ratio of its nearness to each.
        sizes, turns = jnp.pad(jnp.sqrt(jnp.maximum(lines, 0)), 1), jnp.pad(turns, 1)
        place = lines.argmax() + 1
        beside = jnp.where(sizes[place + 1] > sizes[place - 1], place + 1, place - 1)
        near, far = jnp.where(stands_out, sizes[place], 1), sizes[beside]
        turn = (near * turns[place] + far * turns[beside]) / (near + far)
        return Heard(state.power, turn, stands_out)

    def declare(self, c: Listing) -> None:
        c.size("LINES", len(_TURNS), "frequencies in the spectrum")
        c.constant("TURNS", _TURNS, "2 cos(omega) of each line", "LINES")
        c.constant("WEIGHT", 1 / SAMPLES, "Of a sample in the power")
        c.constant("STANDS_OUT", _STANDS_OUT * SAMPLES, "A line of so many powers is no noise")
        c.state("latest", "a resonator for each line", "SENSORS", "LINES")
        c.state("previous", "the same, a sample earlier", "SENSORS", "LINES")
        c.state("power", "the mean of z squared")
        c.cost(multiply_adds=5 * _LINES * c.length("SENSORS"), divisions=3)
