"""Traces one step of each block that a user wrote, so that a fault in it is named."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbeam.blocks.controllers.base import AbstractController
from jbeam.blocks.filters import AbstractFilter
from jbeam.blocks.plants.base import AbstractPlant
from jbeam.blocks.stages.adapters import after_reset
from jbeam.blocks.stages.base import AbstractStage, Setup, Signals
from jbeam.errors import InputError
from jbeam.loop.loop import Loop

# These are the words for the `kind` of a NumPy type.
_KINDS = {"b": "boolean", "i": "integer", "u": "integer", "f": "real", "c": "complex"}


def check_plant(plant: AbstractPlant) -> None:
    def probe(plant: AbstractPlant) -> None:
        name = type(plant).__name__
        x = jnp.asarray(plant.init(), float)
        u = jnp.zeros(plant.inputs)
        d = jnp.zeros(())
        rate = plant.vector_field(x, u, d)
        if not _is_real(rate) or jnp.shape(rate) != x.shape:
            raise InputError(
                f"{name}.vector_field must return one array of the state's shape {x.shape}, but "
                f"returned {_describe(rate)}. The input u is a vector: use u[0] for one actuator."
            )
        for method in ("output", "performance"):
            value = getattr(plant, method)(x, u, d)
            if not _is_real(value):
                raise InputError(
                    f"{name}.{method} must return one real array, but returned {_describe(value)}."
                )

    _trace(probe, plant)


def check_filter(loop: Loop, outputs: int) -> None:
    def probe(block: AbstractFilter) -> None:
        block = block.prepared(loop.sample_time)
        error = _step(loop, block, block.init(loop.sample_time, outputs), jnp.zeros(outputs), "z")
        if not _is_real(error) or jnp.shape(error) != (outputs,):
            raise InputError(
                f"{type(block).__name__}.step must return z as a real array of shape "
                f"({outputs},), one value a sensor, but returned {_describe(error)}."
            )

    _trace(probe, loop.filter)


def check_controller(loop: Loop, inputs: int, outputs: int) -> None:
    def probe(block: AbstractController) -> None:
        setup = _setup(loop, inputs, outputs)
        block = block.prepared(setup)
        command = _step(loop, block, block.init(setup), Signals.at_rest(inputs, outputs), "command")
        if not _is_real(command) or jnp.size(command) != inputs:
            raise InputError(
                f"{type(block).__name__}.step must return the command as a real array of shape "
                f"({inputs},), one value an actuator, but returned {_describe(command)}."
            )

    _trace(probe, loop.controller)


def check_stage(table: str, loop: Loop, inputs: int, outputs: int) -> None:
    def probe(block: AbstractStage) -> None:
        setup = _setup(loop, inputs, outputs)
        given = Signals.at_rest(inputs, outputs)
        block = block.prepared(setup)
        signals = _step(loop, block, block.init(setup), given, "signals")
        method = f"{type(block).__name__}.step"
        if type(signals) is not type(given):
            raise InputError(
                f"{method} must return the signals second, but returned {_describe(signals)}. "
                "Return signals._replace(error=...) or signals._replace(command=...)."
            )
        for name in ("error", "command", "disturbance", "active", "adapting"):
            old, new = getattr(given, name), getattr(signals, name)
            if _describe(old) != _describe(new):
                raise InputError(
                    f"{method} must leave signals.{name} as {_describe(old)}, but made it "
                    f"{_describe(new)}."
                )

        other = "command" if table == "error_stage" else "error"
        if getattr(signals, other) is not getattr(given, other):
            raise InputError(
                f"{method} changes signals.{other}, which has no effect in the place of the "
                f"{table}. Give it to the scenario as its {other}_stage."
            )

    _trace(probe, getattr(loop, table))


def _setup(loop: Loop, inputs: int, outputs: int) -> Setup:
    def pulse_response(samples: int) -> jax.Array:
        return jnp.zeros((samples, outputs, inputs))

    return Setup(loop.sample_time, inputs, outputs, loop.disturbance.tones(), pulse_response)


def _trace(probe: Callable[[Any], None], block: object) -> None:
    """Run a probe on the block's shapes alone, which computes nothing."""
    try:
        eqx.filter_eval_shape(probe, block)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        # Chained, because JAX's traceback shows the user's line.
        raise InputError(
            f"{type(block).__name__} uses a traced value as a plain number. Choose with jnp.where "
            "and not with `if`, and call jax.numpy and not NumPy or math."
        ) from error


def _step(loop: Loop, block: Any, state: PyTree, given: jax.Array | Signals, output: str) -> Any:
    """The output of one step, once the state is known to keep its form."""
    method = f"{type(block).__name__}.step"
    state = jax.tree.map(jnp.asarray, state)
    result = block.step(state, given)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(
            f"{method} must return the pair (state, {output}), but returned {_describe(result)}."
        )
    new_state, returned = result
    _check_state(method, state, new_state)
    # A class may use the name `reset` for something else, so it is tried only where it will run.
    if loop.schedule is not None and loop.schedule.resets is not None:
        _check_state(f"{type(block).__name__}.reset", state, after_reset(block, state))
    return returned


def _check_state(method: str, state: PyTree, returned: PyTree) -> None:
    before: Any = jax.tree.structure(state)
    after = jax.tree.structure(returned)
    if before != after:  # type: ignore[operator]
        raise InputError(
            f"{method} must return the state first, with the parts that init gave it: {before}, "
            f"but returned {after}."
        )
    leaves = zip(jax.tree.leaves_with_path(state), jax.tree.leaves(returned), strict=True)
    for (path, old), new in leaves:
        # A Python number from `init` takes the type that `step` gives it.
        if jnp.shape(old) != jnp.shape(new) or not (old.weak_type or _kind(old) == _kind(new)):
            raise InputError(
                f"{method} must keep the state's shapes and types, but state"
                f"{jax.tree_util.keystr(path)} is {_describe(old)} from init and "
                f"{_describe(new)} afterwards."
            )


def _kind(value: Any) -> str | None:
    return _KINDS.get(jnp.result_type(value).kind) if eqx.is_array_like(value) else None


def _is_real(value: object) -> bool:
    return _kind(value) not in (None, "complex")


def _describe(value: Any) -> str:
    if kind := _kind(value):
        return f"{kind} values of shape {jnp.shape(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
