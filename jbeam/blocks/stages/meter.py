"""What the supervisor measures: the powers of z and of the command, and what no longer moves."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.stages.base import Part, Setup, Signals
from jbeam.blocks.stages.limit import Limit
from jbeam.blocks.stages.listing import Listing

# The recent power is a running mean over this share of a span.
_RECENT_SHARE = 1 / 16
# The impulse moves by one command a sample, so it cannot pass zero without coming this near.
_BALANCED = 0.6
# A command whose square is so many times its recent mean is growing fast. A tone's reaches two.
_EXPLODING = 3.0


class Span(NamedTuple):
    """The totals of some consecutive samples. The means are right once it is whole."""

    samples: Int[Array, ""]
    acted: Int[Array, ""]
    """The samples in which the controller acted."""
    clipped: Int[Array, ""]
    """Those in which a command was at its limit."""
    power: Float[Array, ""]
    """The mean of z²."""
    peak: Float[Array, ""]
    """The highest recent power."""
    effort: Float[Array, ""]
    """The mean of u²."""

    @classmethod
    def empty(cls, like: Float[Array, ""]) -> "Span":
        """A span with no samples, in the precision of `like`."""
        none, zero = jnp.zeros((), int), jnp.zeros_like(like)
        return cls(none, none, none, zero, zero, zero)


class MeterState(NamedTuple):
    """The span that is under way, and what is followed from sample to sample."""

    span: Span
    recent: Float[Array, ""]
    """A short running mean of z²."""
    recent_effort: Float[Array, ""]
    """The same of u²."""
    reading: Float[Array, " outputs"]
    same_readings: Int[Array, " outputs"]
    """For how many samples each has not changed, up to a span."""
    command: Float[Array, " inputs"]
    same_commands: Int[Array, " inputs"]
    """The same for each command that is not zero."""
    impulse: Float[Array, " inputs"]
    """The sum of the recent commands."""


class Meter(Part):
    """Cuts time into spans, and totals each."""

    c_template: ClassVar[str] = "meter.c.j2"

    span: Int[Array, ""]
    """The samples in each."""
    limit: Limit | None

    def init(self, setup: Setup) -> MeterState:
        """Make the state at t = 0, for the `setup` of the stage that owns it."""
        zero = jnp.zeros(())
        return MeterState(
            span=Span.empty(zero),
            recent=zero,
            recent_effort=zero,
            reading=jnp.zeros(setup.outputs),
            same_readings=jnp.zeros(setup.outputs, int),
            command=jnp.zeros(setup.inputs),
            same_commands=jnp.zeros(setup.inputs, int),
            impulse=jnp.zeros(setup.inputs),
        )

    def step(self, state: MeterState, signals: Signals, acts: Bool[Array, ""]) -> MeterState:
        """Take in one sample.

        Args:
            state: From `init`, `step` or `restart`. Its span must not be whole.
            signals: After the filter.
            acts: Whether the controller is acting.

        Returns:
            The next state.
        """
        assert signals.measurement is not None
        weight = 1 / self.span.astype(state.recent.dtype)
        power = (signals.error**2).sum()
        effort = (signals.applied**2).sum()
        recent_weight = weight / _RECENT_SHARE
        recent = state.recent + (power - state.recent) * recent_weight
        span = Span(
            samples=state.span.samples + 1,
            acted=state.span.acted + acts.astype(int),
            clipped=state.span.clipped + self._is_at_limit(signals.applied).astype(int),
            power=state.span.power + weight * power,
            peak=jnp.maximum(state.span.peak, recent),
            effort=state.span.effort + weight * effort,
        )
        reading_is_same = signals.measurement == state.reading
        command_is_same = (signals.applied == state.command) & (signals.applied != 0)
        return MeterState(
            span=span,
            recent=recent,
            recent_effort=state.recent_effort + (effort - state.recent_effort) * recent_weight,
            reading=signals.measurement,
            same_readings=self._counted(state.same_readings, reading_is_same),
            command=signals.applied,
            same_commands=self._counted(state.same_commands, command_is_same),
            impulse=(1 - recent_weight) * state.impulse + signals.applied,
        )

    def restart(self, state: MeterState) -> MeterState:
        """Begin a new span."""
        return state._replace(span=Span.empty(state.recent))

    def is_whole(self, state: MeterState) -> Bool[Array, ""]:
        """Whether the span has all its samples."""
        return state.span.samples >= self.span

    def sensor_is_stuck(self, state: MeterState) -> Bool[Array, ""]:
        """Whether any reading has stayed the same for as long as a span."""
        return (state.same_readings >= self.span).any()

    def command_is_stuck(self, state: MeterState) -> Bool[Array, ""]:
        """Whether any command has. Only a limit holds it so still."""
        return (state.same_commands >= self.span).any()

    def present_effort(self, state: MeterState) -> Float[Array, ""]:
        """The recent effort, or that of a tone whose peak is the last command, if that is more."""
        return jnp.maximum(state.recent_effort, (state.command**2).sum() / 2)

    def is_time_to_stop(self, state: MeterState) -> Bool[Array, ""]:
        """Whether the impulse is at its least, or the command grows too fast to wait for that."""
        along, square = (state.impulse * state.command).sum(), (state.command**2).sum()
        return (jnp.abs(along) <= _BALANCED * square) | (square > _EXPLODING * state.recent_effort)

    def _is_at_limit(self, command: Array) -> Bool[Array, ""]:
        return jnp.asarray(False) if self.limit is None else self.limit.is_reached(command).any()

    def _counted(self, count: Array, is_same: Array) -> Array:
        return jnp.where(is_same, jnp.minimum(count + 1, self.span), 0)

    def declare(self, c: Listing) -> None:
        span = c.size("SPAN", self.span, "samples that a power is measured over")
        c.constant("WEIGHT", 1 / span, "Of a sample in its span")
        c.constant("RECENT_WEIGHT", 1 / span / _RECENT_SHARE, "Of a sample in the recent power")
        c.constant("BALANCED", _BALANCED, "An impulse of so many commands is as good as none")
        c.constant("EXPLODING", _EXPLODING, "So many recent efforts are a command that grows fast")
        if self.limit is not None:
            self.limit.declare_reach(c)
        c.state("power", "the mean of z squared over the span")
        c.state("peak", "the highest recent power in the span")
        c.state("effort", "the mean of u squared over the span")
        c.state("recent", "a short running mean of z squared")
        c.state("recent_effort", "the same of u squared")
        c.state("reading", "the last measurement", "SENSORS")
        c.state("command", "the last command", "ACTUATORS")
        c.state("impulse", "the sum of the recent commands", "ACTUATORS")
        c.state("samples", "of the span so far", whole=True)
        c.state("acted", "those in which the controller acted", whole=True)
        c.state("clipped", "those in which a command was at its limit", whole=True)
        c.state("same_readings", "samples without a change", "SENSORS", whole=True)
        c.state("same_commands", "the same, unless it is zero", "ACTUATORS", whole=True)
        c.cost(multiply_adds=2 * c.length("SENSORS") + 5 * c.length("ACTUATORS") + 4)
