"""The stages that keep the command finite, whatever the sensors report and the law does."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.stages.base import AbstractStage, Fault, Setup, Signals
from jbeam.blocks.stages.listing import Listing, in_unit

# A number is sound if its size is below 2 to this power, so that sums of its square stay finite.
SOUND_EXPONENT = {"float32": 50, "float64": 332}


def _is_sound(values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """It is false for NaN too."""
    return jnp.abs(values) < 2.0 ** SOUND_EXPONENT[values.dtype.name]


class InputGuardState(NamedTuple):
    """The last good inputs, and how recent the bad ones are."""

    good_error: Float[Array, " outputs"]
    good_disturbance: Float[Array, ""]
    gap: Int[Array, ""]
    """It rises with each bad sample, and falls with each good one."""


class InputGuard(AbstractStage[InputGuardState]):
    """Puts the last good number in the place of a bad one. It is the `[guard]` table.

    A longer gap switches the command off. Adaptation stops, and then waits for as long again as the
    gap lasted, so that it does not learn from the numbers that stood in.
    """

    c_template: ClassVar[str] = "input_guard.c.j2"

    bridged: Int[Array, ""]
    longest_pause: Int[Array, ""]
    checks_disturbance: bool = eqx.field(static=True, default=False)
    """Whether a later stage reads the disturbance. If none does, it may be anything."""

    def init(self, setup: Setup) -> InputGuardState:
        return InputGuardState(jnp.zeros(setup.outputs), jnp.zeros(()), jnp.zeros((), int))

    def step(self, state: InputGuardState, signals: Signals) -> tuple[InputGuardState, Signals]:
        sound = _is_sound(signals.error)
        error = jnp.where(sound, signals.error, state.good_error)
        good = sound.all()
        good_disturbance = state.good_disturbance
        if self.checks_disturbance:
            sound = _is_sound(signals.disturbance)
            good_disturbance = jnp.where(sound, signals.disturbance, good_disturbance)
            good &= sound
            signals = signals._replace(disturbance=good_disturbance)
        signals = signals._replace(
            error=error,
            active=signals.active & (good | (state.gap < self.bridged)),
            adapting=signals.adapting & good & (state.gap == 0),
        )
        gap = jnp.clip(state.gap + jnp.where(good, -1, 1), 0, self.longest_pause)
        return InputGuardState(error, good_disturbance, gap), signals.flagged(Fault.INPUT, ~good)

    def declare(self, c: Listing) -> None:
        units = c.destination
        c.size("BRIDGED", self.bridged, "bad samples in a row that the last good one stands in for")
        c.size("LONGEST_PAUSE", self.longest_pause, "samples that the adaptation waits, at most")
        c.state("good_error", f"the last valid error{in_unit(units.measurement_unit)}", "SENSORS")
        if self.checks_disturbance:
            about = f"the last valid disturbance{in_unit(units.disturbance_unit)}"
            c.state("good_disturbance", about)
        c.state("gap", "samples for which bad input still pauses adaptation", whole=True)


class OverflowGuard(AbstractStage[None]):
    """Restarts the chain if z or the command is not sound, because no state can be trusted then."""

    c_template: ClassVar[str] = "overflow_guard.c.j2"

    def init(self, setup: Setup) -> None:
        return None

    def step(self, state: None, signals: Signals) -> tuple[None, Signals]:
        sound = _is_sound(signals.error).all() & _is_sound(signals.command).all()
        return None, signals._replace(restart=~sound).flagged(Fault.OVERFLOW, ~sound)
