"""Keeps a sensor's offset away from the control law, which would try to cancel it."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.stages.base import AbstractStage, Setup, Signals
from jbeam.blocks.stages.listing import Listing, in_unit

# One section would turn a drift into a constant error, which the law would then integrate.
_SECTIONS = 2


class DCBlockerState(NamedTuple):
    """The last sample before and after each section, and the weight of the next in a mean."""

    given: Float[Array, "sections outputs"]
    passed: Float[Array, "sections outputs"]
    weight: Float[Array, ""]


class DCBlocker(AbstractStage[DCBlockerState]):
    """Subtracts a running mean from the error, twice over. It is the `[dc_blocker]` table.

    At first that is the plain mean of the samples so far, so that even a huge offset is gone at
    once. The step works on differences, in which an offset leaves no rounding error behind.
    """

    c_template: ClassVar[str] = "dc_blocker.c.j2"

    window: Float[Array, ""]
    """The time constant of the mean, in samples."""
    warms_up: bool = eqx.field(static=True, default=True)

    def time_invariant(self) -> "DCBlocker":
        return dataclasses.replace(self, warms_up=False)

    def init(self, setup: Setup) -> DCBlockerState:
        rest = jnp.zeros((_SECTIONS, setup.outputs))
        return DCBlockerState(rest, rest, jnp.ones(()))

    def step(self, state: DCBlockerState, signals: Signals) -> tuple[DCBlockerState, Signals]:
        weight = 1 / self.window
        if self.warms_up:
            weight = jnp.maximum(state.weight, weight)
        chain = [signals.error]
        for given, passed in zip(state.given, state.passed, strict=True):
            chain.append((1 - weight) * (passed + (chain[-1] - given)))
        # After 1 / n, this is 1 / (n + 1).
        next_weight = weight / (1 + weight)
        state = DCBlockerState(jnp.stack(chain[:-1]), jnp.stack(chain[1:]), next_weight)
        return state, signals._replace(error=chain[-1])

    def declare(self, c: Listing) -> None:
        unit = in_unit(c.destination.measurement_unit)
        c.constant("LEAST_WEIGHT", 1 / self.window, "The weight of a sample in the running mean")
        c.size("SECTIONS", _SECTIONS, "one takes out an offset, and two a drift too")
        c.state("given", f"the last error{unit}", "SECTIONS", "SENSORS")
        c.state("passed", "the same without its mean", "SECTIONS", "SENSORS")
        c.state("weight", "of the next sample in the mean")
        c.cost(multiply_adds=2 * _SECTIONS * c.length("SENSORS"), divisions=1)
