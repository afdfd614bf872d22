"""The digital chain: all that a rig's processor does between a sample and a command.

`exporting/templates/source.c.j2` is its counterpart in C. Neither knows any stage by name.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jbeam.blocks.stages.base import AbstractStage, Signals, chosen
from jbeam.loop.casting import cast


class ChainState(NamedTuple):
    """All that the processor remembers."""

    stages: tuple[PyTree[Array], ...]
    applied: Float[Array, " inputs"]
    """The last command."""
    phase: Int[Array, ""]
    """The last `Phase`."""


class ChainInput(NamedTuple):
    """What the firmware passes in at one sample."""

    measurement: Float[Array, " outputs"]
    reference: Float[Array, "..."]
    disturbance: Float[Array, ""]
    active: Bool[Array, ""]
    frozen: Bool[Array, ""] | None = None
    """Whether the controller is to act without adapting. None is never."""
    reset: Bool[Array, ""] | None = None
    """Whether to forget what was learnt, before this sample. None is never."""


class ChainOutput(NamedTuple):
    """What comes of one sample."""

    command: Float[Array, " inputs"]
    error: Float[Array, " outputs"]
    """z_k, which the control law saw."""
    saturated: Bool[Array, ""]
    faults: Int[Array, ""]
    """The sum of the `Fault`s that this sample raised."""
    phase: Int[Array, ""]
    """The `Phase` of the supervisor or the learner."""


class DigitalChain(eqx.Module):
    """A sequence of prepared stages. The scan and the export both read it.

    The stages' fields are the coefficients, and `ChainState` holds only what changes.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    """What each stage is to the chain. The C takes its identifiers from these."""
    stages: tuple[AbstractStage, ...]
    initial: ChainState
    """The state at t = 0, and after a restart."""
    reads_disturbance: bool = eqx.field(static=True)
    """Whether a rig must measure the disturbance for any stage."""

    def step(self, state: ChainState, given: ChainInput) -> tuple[ChainState, ChainOutput]:
        """Pass one sample through every stage.

        Args:
            state: `initial`, or from the step before.
            given: The sample, and the switches.

        Returns:
            The next state, and the command. That is zero unless the sample was still active after
            the last stage.
        """
        if given.reset is not None:
            state = chosen(given.reset, self._reset(state), state)
        signals = Signals(
            error=given.reference - given.measurement,
            applied=state.applied,
            disturbance=given.disturbance,
            active=given.active,
            adapting=given.active if given.frozen is None else given.active & ~given.frozen,
            command=jnp.zeros_like(state.applied),
            measurement=given.measurement,
            last_phase=state.phase,
        )
        stepped, signals = step_stages(self.stages, state.stages, signals)
        phase = jnp.asarray(signals.phase, state.phase.dtype)
        state = ChainState(stepped, jnp.where(signals.active, signals.command, 0), phase)
        if signals.forget is not None:
            # A `where` would rewrite the whole state at every sample.
            state = lax.cond(signals.forget, lambda old: self._reset(old), lambda old: old, state)
        if signals.restart is not None:
            state = chosen(signals.restart, self.initial._replace(phase=phase), state)
        saturated = signals.active & signals.saturated
        faults = jnp.asarray(signals.faults)
        return state, ChainOutput(state.applied, signals.error, saturated, faults, phase)

    def time_invariant(self) -> "DigitalChain":
        """The chain without whatever its stages do only in their first samples."""
        stages = tuple(stage.time_invariant() for stage in self.stages)
        return dataclasses.replace(self, stages=stages)

    def _reset(self, state: ChainState) -> ChainState:
        pairs = zip(self.stages, state.stages, strict=True)
        stages = tuple(stage.reset(own) for stage, own in pairs)
        # A stage makes its zeros in JAX's default precision, which may not be the run's.
        return state._replace(stages=cast(stages, state.applied.dtype))


def step_stages(
    stages: Sequence[AbstractStage], states: Sequence[PyTree[Array]], signals: Signals
) -> tuple[tuple[PyTree[Array], ...], Signals]:
    """Pass one sample through some stages, in the precision of `signals.applied`.

    Args:
        stages: Prepared, and in their order.
        states: One for each stage.
        signals: What enters the first.

    Returns:
        The next states, and what leaves the last stage.
    """
    dtype = signals.applied.dtype
    stepped = []
    for stage, state in zip(stages, states, strict=True):
        state, signals = stage.step(state, signals)
        # A user's stage may give whole numbers, or compute in float64 by a constant of NumPy.
        signals = signals._replace(
            error=jnp.asarray(signals.error, dtype), command=jnp.asarray(signals.command, dtype)
        )
        stepped.append(cast(state, dtype))
    return tuple(stepped), signals
