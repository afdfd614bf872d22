"""The poles of the unsaturated closed loop, with θ frozen at its last value."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.sparse import csgraph, csr_array

from jbeam import xla
from jbeam.actuators import Actuator
from jbeam.controllers.fxlms import FxLMS
from jbeam.controllers.linear import LinearController
from jbeam.controllers.rcac import RCAC
from jbeam.loop import Loop, State, Stepper, sample_plant

_LEVELS = ("disturbance.amplitude", "disturbance.rms", "disturbance.scale", "sensor.noise")


def frozen_poles(loop: Loop) -> tuple[np.ndarray, str]:
    """The poles in the z-plane, largest first, and a remark. Without poles, it says why."""
    none = np.zeros(0, complex)
    if isinstance(loop.controller, FxLMS):
        return none, (
            "No closed-loop poles: FxLMS is feedforward, so with its weights frozen no loop is "
            "left. `jbeam inspect` lists the plant's own modes."
        )
    if not isinstance(loop.controller, RCAC | LinearController):
        return none, (
            "No closed-loop poles: jbeam cannot tell which part of your controller's state adapts."
        )
    matrix, of_plant = map(np.asarray, _closed_loop(loop))
    if not np.isfinite(matrix).all():
        return none, "No closed-loop poles: θ overflowed."
    # The state also holds constants and unread history, whose eigenvalues are not the loop's.
    _, group = csgraph.connected_components(csr_array(matrix != 0), connection="strong")
    kept = np.isin(group, group[of_plant])
    poles = np.linalg.eigvals(matrix[np.ix_(kept, kept)]).astype(complex)
    remark = "" if loop.solver_steps is None else "The plant is linearised at its initial state."
    return poles[np.argsort(-np.abs(poles), kind="stable")], remark


@xla.jit
def _closed_loop(loop: Loop) -> tuple[Float[Array, "n n"], Array]:
    """The Jacobian of one step, and which of its states are the plant's."""
    plant = sample_plant(loop)
    running = Stepper(loop, plant)
    quiet = loop.set({key: 0 * loop.leaf(key) for key in _LEVELS if loop.leaf(key) is not None})
    linear = Stepper(dataclasses.replace(quiet, actuator=Actuator(), reference=None), plant)
    rest = linear.init()._replace(k=linear.first_active)
    adapts = isinstance(loop.controller, RCAC)
    if adapts:
        # One step short, to end on the θ that the last sample uses and the traces show.
        first, steps = running.init(), loop.steps - 1
        last, _ = lax.scan(lambda now, _: (running.step(now)[0], None), first, length=steps)
        rest = rest._replace(controller=rest.controller._replace(estimate=last.controller.estimate))

    def moving(state: State) -> Any:
        controller = state.controller.history if adapts else state.controller
        return state.plant, state.sensor.history, state.filter, controller, state.applied

    origin, unflatten = ravel_pytree(moving(rest))

    def step(x: Array) -> Array:
        structure, history, filtered, controller, applied = unflatten(x)
        state = rest._replace(
            plant=structure,
            sensor=rest.sensor._replace(history=history),
            filter=filtered,
            controller=rest.controller._replace(history=controller) if adapts else controller,
            applied=applied,
        )
        return ravel_pytree(moving(linear.step(state)[0]))[0]

    return jax.jacfwd(step)(origin), jnp.arange(len(origin)) < len(ravel_pytree(rest.plant)[0])
