"""The hardware between the controller's command and the structure."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbeam.blocks.affects import Affects, affecting
from jbeam.blocks.converters import quantised
from jbeam.blocks.history import delayed, push

# Hysteresis is a sum of this many backlashes. A motion under 1/32 of the range meets none of them.
_BACKLASHES = 16
# Their half-widths lie evenly over the actuator's half range, which gives Rayleigh's law.
_HALF_WIDTHS = (np.arange(_BACKLASHES)[:, None] + 0.5) / _BACKLASHES


class ActuatorState(NamedTuple):
    """What the hardware remembers. A part that the scenario lacks is None."""

    commands: Float[Array, "delays inputs"] | None
    """The converted commands that are still on their way, the newest first."""
    slewed: Float[Array, " inputs"] | None
    """How far the amplifier has followed them."""
    backlashes: Float[Array, "backlashes inputs"] | None
    """The position of each backlash of the hysteresis."""


class Actuator(eqx.Module):
    """The `[actuator]` table: a converter, a delay, a slew rate, hysteresis and a lag, in turn.

    `limit`, `authority` and `ramp` are not hardware. The digital chain makes stages of them, so the
    controller knows their effect. It does not know what the other fields do to its command.
    """

    affects: ClassVar[Affects] = Affects.CONTROL

    limit: Float[Array, "..."] | None = None
    """A magnitude, a (low, high) pair, or one pair for each actuator."""
    ramp: Float[Array, ""] | None = None
    """The seconds over which the command fades in."""
    resolution: Float[Array, " #inputs"] | None = None
    delay: Int[Array, ""] | None = None
    max_delay: int = eqx.field(static=True, default=0)
    slew_rate: Float[Array, " #inputs"] | None = None
    hysteresis: Float[Array, " #inputs"] | None = None
    """The width of the loop over the whole range of `limit`, as a share of that range."""
    lag: Float[Array, ""] | None = affecting(Affects.PLANT, default=None)
    """A time constant. It acts between the samples too, so it is sampled with the plant."""
    authority: Float[Array, ""] | None = None
    """The share of `limit` that the controller may use."""

    @property
    def is_linear(self) -> bool:
        """Whether the hardware is only a delay and a lag, or less."""
        return self.resolution is None and self.slew_rate is None and self.hysteresis is None

    @property
    def alters_command(self) -> bool:
        """Whether `step` does anything."""
        return self.delay is not None or not self.is_linear

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest command, of all actuators or of each. They may be infinite."""
        limit = jnp.asarray(jnp.inf if self.limit is None else self.limit)
        if limit.ndim == 0:
            return -limit, limit
        return limit[..., 0], limit[..., 1]

    def command_bounds(self) -> tuple[Array, Array] | None:
        """The part of `bounds` that the controller may use, or None if there is no limit."""
        if self.limit is None:
            return None
        low, high = self.bounds()
        return (
            (low, high) if self.authority is None else (self.authority * low, self.authority * high)
        )

    def clean(self) -> "Actuator":
        """The part of `step` that belongs in a model of the path: its delay."""
        return Actuator(delay=self.delay, max_delay=self.max_delay)

    def init(self, inputs: int) -> ActuatorState:
        """Make the state at rest.

        Args:
            inputs: The number of actuators.

        Returns:
            Zeros for each part that the scenario has.
        """
        return ActuatorState(
            commands=None if self.delay is None else jnp.zeros((self.max_delay + 1, inputs)),
            slewed=None if self.slew_rate is None else jnp.zeros(inputs),
            backlashes=None if self.hysteresis is None else jnp.zeros((_BACKLASHES, inputs)),
        )

    def step(
        self, state: ActuatorState, command: Float[Array, " inputs"], sample_time: float
    ) -> tuple[ActuatorState, Float[Array, " inputs"]]:
        """Pass one command through the hardware.

        Args:
            state: From `init` or from the step before.
            command: What the digital chain puts out, in the plant's input unit.
            sample_time: In seconds.

        Returns:
            The next state, and the input that is held for this sample, before any `lag`.
        """
        commands, slewed, backlashes = state
        signal = command
        if self.resolution is not None:
            signal = quantised(signal, self.resolution)
        if self.delay is not None and commands is not None:
            commands = push(commands, signal)
            signal = delayed(commands, self.delay)
        if self.slew_rate is not None and slewed is not None:
            reach = self.slew_rate * sample_time
            signal = slewed = jnp.clip(signal, slewed - reach, slewed + reach)
        if self.hysteresis is not None and backlashes is not None:
            backlashes = self._dragged(backlashes, signal)
            # Over the whole range, twice the backlashes' mean has the input's peak, and a loop
            # that is half as wide as the range. So this share of it gives the stated width.
            share = 2 * self.hysteresis
            signal = (1 - share) * signal + share * 2 * backlashes.mean(axis=0)
        return ActuatorState(commands, slewed, backlashes), signal

    def _dragged(self, backlashes: Array, signal: Array) -> Float[Array, "backlashes inputs"]:
        """Each backlash stays where it is until the signal is a half-width away, and pulls it."""
        low, high = self.bounds()
        half_widths = _HALF_WIDTHS.astype(signal.dtype) * (high - low) / 2
        return jnp.clip(backlashes, signal - half_widths, signal + half_widths)
