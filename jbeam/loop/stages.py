"""Which stages a loop's digital chain has, in which order, and what each is told before the run.

A stage that the scenario does not ask for is absent, and costs nothing.
"""

import dataclasses
import typing
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jbeam.blocks.controllers.base import AbstractController
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.blocks.stages.adapters import FilterStage, LawStage
from jbeam.blocks.stages.base import AbstractStage, Setup, Signals
from jbeam.blocks.stages.fade import Fade
from jbeam.blocks.stages.guards import OverflowGuard
from jbeam.blocks.stages.limit import Limit
from jbeam.compiler import xla
from jbeam.loop.casting import cast
from jbeam.loop.chain import ChainState, DigitalChain, step_stages
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import Loop

Pulse = Float[Array, "samples outputs inputs"]
_States = tuple[PyTree[Array], ...]

_LAW = "law"
_LEARNER = "learner"
_SUPERVISOR = "supervisor"


class Verdict(NamedTuple):
    """A chain's `Phase`, and the `Fault`s for which the controller is held off, or zero."""

    phase: Int[Array, ""]
    reason: Int[Array, ""]


class _Slot(NamedTuple):
    """A place in the chain. Its stage is None if the scenario does not ask for one."""

    name: str
    stage: AbstractStage | None
    in_path: bool = False
    """Whether it shapes the error, so that the path models of later stages must hold it."""


class _Prepared(NamedTuple):
    """A stage that is ready to run, and what it was told."""

    slot: _Slot
    stage: AbstractStage
    setup: Setup


def _slots(loop: Loop, controlled: bool) -> list[_Slot]:
    """The whole chain, from the measurement to the command."""
    # The loop of a baseline has no filter, because nothing reads its z.
    filter_stage: FilterStage | None = None
    if loop.filter is not None:
        filter_stage = FilterStage(loop.filter.prepared(loop.sample_time))
    shaping = [
        _Slot("dc_blocker", loop.dc_blocker, in_path=True),
        _Slot("error_stage", loop.error_stage, in_path=True),
        _Slot("filter", filter_stage, in_path=True),
    ]
    if not controlled:
        return shaping
    actuator, guard = loop.actuator, loop.guard
    if guard is not None:
        guard = dataclasses.replace(guard, checks_disturbance=reads_disturbance(loop))
    bounds = actuator.command_bounds()
    limit = None if bounds is None else Limit(*bounds)
    supervisor = loop.supervisor and dataclasses.replace(
        loop.supervisor, limit=limit, has_learner=loop.learning is not None
    )
    return [
        # The guard bridges a gap with the corrected error, which is the one that control quiets.
        _Slot("virtual_sensor", loop.virtual_sensor, in_path=True),
        _Slot("input_guard", guard),
        *shaping,
        _Slot(_SUPERVISOR, supervisor),
        _Slot(_LEARNER, loop.learning),
        _Slot(_LAW, LawStage(loop.controller)),
        _Slot("command_stage", loop.command_stage),
        _Slot("fade", None if actuator.ramp is None else Fade(loop.sample_time / actuator.ramp)),
        # It comes before the limit, which would hide an overflow.
        _Slot("overflow_guard", None if guard is None else OverflowGuard()),
        _Slot("limit", limit),
    ]


def reads_disturbance(loop: Loop) -> bool:
    """Tell whether a rig must measure the disturbance.

    Args:
        loop: With a controller.

    Returns:
        Whether any stage of its chain reads that signal.
    """
    blocks = (loop.error_stage, loop.controller, loop.command_stage)
    return any(block.reads_disturbance for block in blocks if block is not None)


def digital_chain(
    loop: Loop, plant: AbstractSampledPlant, controlled: bool = True, coarse_rounding: bool = False
) -> DigitalChain:
    """Prepare a loop's stages. Their coefficients are worked out in float64, and then rounded.

    Args:
        loop: In float64. Its `precision` is that of the chain.
        plant: The loop's sampled plant, for a stage that takes its path model from it.
        controlled: Without it, the chain only filters the error, and the command stays zero.
        coarse_rounding: Whether to take the algorithms of float32 in float64 too.

    Returns:
        The chain, with its initial state.
    """
    prepared = _prepared(loop, plant, controlled, coarse_rounding or loop.precision == "float32")
    stages = tuple(cast(each.stage, loop.precision) for each in prepared)
    states = tuple(stage.init(each.setup) for stage, each in zip(stages, prepared, strict=True))
    initial = ChainState(states, jnp.zeros(plant.inputs), jnp.zeros((), int))
    return DigitalChain(
        names=tuple(each.slot.name for each in prepared),
        stages=stages,
        initial=cast(initial, loop.precision),
        reads_disturbance=controlled and reads_disturbance(loop),
    )


def law_of(chain: DigitalChain, state: ChainState) -> tuple[AbstractController, PyTree[Array]]:
    """Find the control law in a controlled chain.

    Args:
        chain: From `digital_chain`.
        state: Any state of that chain.

    Returns:
        The prepared controller, and its own part of the state.
    """
    place = chain.names.index(_LAW)
    stage = typing.cast(LawStage, chain.stages[place])
    return stage.controller, state.stages[place]


def verdict_of(chain: DigitalChain, state: ChainState) -> Verdict | None:
    """Read where a chain's supervisor stands.

    Args:
        chain: From `digital_chain`.
        state: Any state of that chain.

    Returns:
        The verdict, or None if the chain has no supervisor.
    """
    if _SUPERVISOR not in chain.names:
        return None
    reason = state.stages[chain.names.index(_SUPERVISOR)].case.reason
    if _LEARNER in chain.names:
        reason |= state.stages[chain.names.index(_LEARNER)].progress.reason
    return Verdict(state.phase, reason)


def learnt_pulse(
    chain: DigitalChain, state: ChainState
) -> Float[Array, "outputs inputs taps"] | None:
    """Read a chain's model of the path from u to z.

    Args:
        chain: From `digital_chain`.
        state: Any state of that chain.

    Returns:
        The pulse response of its learner, or None if it has no learner.
    """
    if _LEARNER not in chain.names:
        return None
    return state.stages[chain.names.index(_LEARNER)].known.pulse


@xla.jit
def true_pulse(
    loop: Loop, plant: AbstractSampledPlant, taps: int
) -> Float[Array, "outputs inputs taps"]:
    """Work out what `learnt_pulse` should be.

    Args:
        loop: In float64.
        plant: The sampled plant, as it is while the path is learnt.
        taps: How many, from the sample after the pulse.

    Returns:
        The response from u to z of the hardware's linear part, whatever model the controller has.
    """
    path = [each for each in _prepared(loop, plant, True, False) if each.slot.in_path]
    pulse = _through(path, pulse_response(loop, plant, taps + 1))
    return jnp.moveaxis(pulse[1:], 0, -1)


def filtered_pulse(loop: Loop, plant: AbstractSampledPlant, pulse: Pulse) -> Pulse:
    """Pass a response through the loop's DC blocker, error stage and filter.

    Args:
        loop: In float64.
        plant: The loop's sampled plant.
        pulse: From u to the measurement.

    Returns:
        The response from u to z, without any virtual sensor.
    """
    return _through(_prepared(loop, plant, controlled=False, coarse_rounding=False), pulse)


def _prepared(
    loop: Loop, plant: AbstractSampledPlant, controlled: bool, coarse_rounding: bool
) -> list[_Prepared]:
    def path_through(before: Sequence[_Prepared]) -> Callable[[int], Pulse]:
        path = [each for each in before if each.slot.in_path]
        return lambda samples: _through(path, _measured_pulse(loop, plant, samples))

    prepared: list[_Prepared] = []
    for slot in _slots(loop, controlled):
        if slot.stage is None:
            continue
        setup = Setup(
            sample_time=loop.sample_time,
            inputs=plant.inputs,
            outputs=plant.outputs,
            tones=loop.disturbance.tones(),
            pulse_response=path_through(prepared),
            coarse_rounding=coarse_rounding,
            bounds=loop.actuator.command_bounds() if controlled else None,
            dc_window=loop.dc_blocker.window if loop.dc_blocker else None,
            is_taught=any(each.slot.name == _LEARNER for each in prepared),
        )
        prepared.append(_Prepared(slot, slot.stage.prepared(setup), setup))
    return prepared


def _measured_pulse(loop: Loop, plant: AbstractSampledPlant, samples: int) -> Pulse:
    """From u to y, as the controller believes it: its own model, or else the hardware's."""
    model = loop.controller.design_model()
    if model is None:
        return pulse_response(loop, plant, samples)
    model = jnp.reshape(model, (-1, plant.outputs, plant.inputs))[:samples]
    return jnp.pad(model, ((0, samples - len(model)), (0, 0), (0, 0)))


def _through(path: Sequence[_Prepared], pulse: Pulse) -> Pulse:
    """The response from u to the error that leaves these stages, from that from u to y."""
    samples, outputs, inputs = pulse.shape
    rest = Signals.at_rest(inputs, outputs)
    stages = [each.stage.time_invariant() for each in path]
    # The stages see the pulse itself one sample later, as the last applied command.
    was_pulsed = jnp.eye(samples, 1, k=-1)

    def respond(sizes: Float[Array, " inputs"]) -> Float[Array, "samples outputs"]:
        def step(states: _States, now: tuple[Array, Array]) -> tuple[_States, Array]:
            response, pulsed = now
            signals = rest._replace(error=-response @ sizes, applied=pulsed * sizes)
            states, signals = step_stages(stages, states, signals)
            return states, signals.error

        first = tuple(each.stage.init(each.setup) for each in path)
        _, errors = lax.scan(step, first, (pulse, was_pulsed))
        return errors

    # The slope at rest serves a user's nonlinear filter too.
    return jax.jacfwd(respond)(jnp.zeros(inputs))
