"""The unsaturated loop with its adaptation frozen at the end of a run: its halves and its poles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.sparse import csgraph, csr_array

from jbeam.blocks.actuators import Actuator
from jbeam.blocks.controllers.base import AbstractController, LinearForm
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.blocks.plants.transition import SampledLinearPlant
from jbeam.blocks.stages.base import Setup, Signals
from jbeam.compiler import xla
from jbeam.loop.chain import ChainInput, ChainState
from jbeam.loop.hardware import Hardware, HardwareState, quiet_generator
from jbeam.loop.loop import Loop, length_of, sampled_plant, with_length_as_value
from jbeam.loop.rollouts import state_after
from jbeam.loop.stages import digital_chain, law_of, reads_disturbance
from jbeam.loop.stepper import Stepper


class System(NamedTuple):
    """x_(k+1) = A x_k + B input_k and output_k = C x_k + D input_k."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


class FrozenLoop(NamedTuple):
    plant: System
    """From the command to the measurement. Its D is zero."""
    controller: System
    """The digital chain, to the command from the measurement, the disturbance, or both in turn."""
    structure_states: int
    """How many of the plant's first states are its own, and not the sensor's or the hold's."""

    def closed(self) -> tuple[System, np.ndarray]:
        """The closed loop's sensitivity at the actuators, and its poles, largest first."""
        plant, law, sensors = self.plant, self.controller, len(self.plant.c)
        law = law._replace(b=law.b[:, :sensors], d=law.d[:, :sensors])
        c = np.hstack([law.d @ plant.c, law.c])
        b = np.vstack([plant.b, np.zeros((len(law.a), len(c)))])
        a = np.block([[plant.a, np.zeros((len(plant.a), len(law.a)))], [law.b @ plant.c, law.a]])
        a += b @ c
        # The state also holds unread history, whose eigenvalues are not the loop's.
        _, group = csgraph.connected_components(csr_array(a != 0), connection="strong")
        moving = a.any(axis=0) | a.any(axis=1)  # A solver's own records take no part.
        kept = np.isin(group, group[: self.structure_states]) & moving
        poles = np.linalg.eigvals(a[np.ix_(kept, kept)]).astype(complex)
        sensitivity = _connected(System(a, b, c, np.eye(len(c))))
        return sensitivity, poles[np.argsort(-np.abs(poles), kind="stable")]


def freeze(loop: Loop) -> FrozenLoop | str:
    """The loop after a run, or why it has no linear form. It is linearised at rest."""
    if loop.command_stage is not None:
        return "its command_stage changes the commands that the controller's linear form counts on."
    halves = jax.device_get(_halves(with_length_as_value(loop), sampled_plant(loop)))
    if halves is None:
        return "the controller has no fixed linear form. One of your own may define frozen_form."
    plant, controller, structure = halves
    if not all(np.isfinite(matrix).all() for matrix in (*plant, *controller)):
        return "θ overflowed, so the controller needs tuning first."
    return FrozenLoop(System(*plant), _connected(System(*controller)), structure)


def frozen_poles(loop: Loop) -> tuple[np.ndarray, str]:
    """The poles in the z-plane, largest first, and a remark. Without poles, it says why."""
    none = np.zeros(0, complex)
    if loop.controller.is_feedforward:
        return none, (
            "No closed-loop poles: FxLMS is feedforward, so with its weights frozen no loop is "
            "left. `jbeam inspect` lists the plant's own modes."
        )
    if isinstance(frozen := freeze(loop), str):
        return none, f"No closed-loop poles: {frozen}"
    remark = "" if loop.solver_steps is None else "The plant is linearised at its initial state."
    return frozen.closed()[1], remark


def _connected(system: System) -> System:
    """Without the states that no input reaches or that reach no output. This rounds nothing."""
    a, b, c, d = system
    # One more node stands for all inputs and outputs, so the others must lie on a loop with it.
    links = np.block([[a != 0, b.any(axis=1, keepdims=True)], [c.any(axis=0), np.zeros(1, bool)]])
    _, group = csgraph.connected_components(csr_array(links), connection="strong")
    kept = group[:-1] == group[-1]
    return System(a[np.ix_(kept, kept)], b[kept], c[:, kept], d)


@xla.jit
def _halves(loop: Loop, plant: AbstractSampledPlant) -> tuple[Any, Any, int] | None:
    # The last sample uses the θ that the traces end with.
    stepper = Stepper(loop, plant)
    last = state_after(stepper, length_of(loop).steps - 1)
    law, adapted = law_of(stepper.chain, last.chain)
    if (form := law.frozen_form(adapted)) is None:
        return None
    form = LinearForm(*(jnp.asarray(matrix, float) for matrix in form))
    controller = form if loop.controller.is_feedforward else _chain_form(loop, plant, form)
    if loop.events is not None and loop.events.modes is not None:
        has_moved = loop.events.modes_have_moved(last.k, loop.sample_time)
        plant = cast(SampledLinearPlant, plant).either(has_moved)
    return _plant_form(loop, plant), controller, len(ravel_pytree(plant.init())[0])


class _FrozenLaw(AbstractController):
    """A linear form as a block, whose input is z and then any disturbance."""

    start: Array
    form: LinearForm

    def init(self, setup: Setup) -> Array:
        return jnp.zeros(len(self.form.a))

    def step(self, state: Array, signals: Signals) -> tuple[Array, Array]:
        a, b, c, d = self.form
        given = jnp.append(signals.error, signals.disturbance)[: d.shape[1]]
        return a @ state + b @ given, c @ state + d @ given


def _chain_form(loop: Loop, plant: AbstractSampledPlant, form: LinearForm) -> tuple[Array, ...]:
    law = _FrozenLaw(loop.controller.start, form)
    unsaturated = dataclasses.replace(
        loop,
        controller=law,
        actuator=Actuator(),
        guard=None,
        supervisor=None,
        learning=None,
        precision="float64",
    )
    chain = digital_chain(unsaturated, plant).time_invariant()

    def step(state: ChainState, read: Array) -> tuple[ChainState, Array]:
        measurement, disturbance = jnp.split(read, [plant.outputs])
        given = ChainInput(measurement, jnp.zeros(()), disturbance.sum(), jnp.asarray(True))
        state, output = chain.step(state, given)
        return state, output.command

    return _linearised(step, chain.initial, plant.outputs + reads_disturbance(loop))


def _plant_form(loop: Loop, plant: AbstractSampledPlant) -> tuple[Array, ...]:
    hardware, quiet = Hardware.linear_part(loop, plant), quiet_generator(loop)

    def step(state: HardwareState, command: Array) -> tuple[HardwareState, Array]:
        state, measurement = hardware.measure(state, quiet)
        state, _ = hardware.drive(state, command, quiet)
        return state, measurement

    return _linearised(step, hardware.init(), plant.inputs)


def _linearised(step: Callable[..., Any], rest: Any, inputs: int) -> tuple[Array, ...]:
    """A, B, C and D of a step from (state, input) to (state, output), at the state `rest`."""
    origin, unflatten = ravel_pytree(rest)

    def flat(x: Array, given: Array) -> tuple[Array, Array]:
        state, output = step(unflatten(x), given)
        return ravel_pytree(state)[0], output

    (a, b), (c, d) = jax.jacfwd(flat, argnums=(0, 1))(origin, jnp.zeros(inputs))
    return a, b, c, d
