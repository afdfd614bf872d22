"""The work that all settings of the controller share, and how a stale copy of it is caught."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.affects import Affects, only_affecting
from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.compiler import xla
from jbeam.errors import InputError
from jbeam.loop.loop import (
    Loop,
    affected_by,
    block_steps_of,
    is_traced,
    length_of,
    ready_to_compile,
    sample_plant,
)
from jbeam.loop.rollouts import Response, respond

# Two digests may differ by this much, which allows a few values to differ in their last bits.
_ROUNDING = 2**18
# Knuth's multiplier for hashing spreads the digest's weights, so that two changes seldom cancel.
_HASH_MULTIPLIER = 2654435761

_OTHER_SIZES = (
    "The baseline belongs to a loop of other sizes or timing. Call jbeam.baseline on this loop, or "
    "leave the baseline out."
)


class Origin(eqx.Module):
    """What a baseline was made from: the loop's sizes and length, and a digest of its values."""

    sizes: tuple[Hashable, ...] = eqx.field(static=True)
    length: Int[Array, "3"]
    digest: Int[Array, ""]


class Baseline(NamedTuple):
    """The sampled plant and the run without control, which all settings of a controller share."""

    plant: AbstractSampledPlant
    open_loop: Response
    origin: Origin | None = None


def shapes_baseline(loop: Loop, key: str) -> bool:
    """Tell whether runs that differ in a key need baselines of their own.

    Args:
        loop: Any loop of the scenario.
        key: Dotted. It need not be set, or be an array.

    Returns:
        Whether the key affects the sampled plant, or what is judged without control.
    """
    return affected_by(loop, key) >= _judged_level(loop)


def open_loop(loop: Loop, plant: AbstractSampledPlant) -> Baseline:
    """Run a loop without control. One compiled program serves every controller and duration.

    Args:
        loop: What to run.
        plant: The loop's sampled plant.

    Returns:
        The loop's `baseline`.
    """
    return _open_loop(ready_to_compile(_shaping(loop), plant), plant)


@xla.jit
def _open_loop(shaping: Loop, plant: AbstractSampledPlant) -> Baseline:
    return Baseline(plant, respond(shaping, plant, controlled=False), _origin(shaping))


def baseline(loop: Loop) -> Baseline:
    """Sample the plant and run it without control, once for many calls of `evaluate`.

    Args:
        loop: From `Scenario.build`.

    Returns:
        What serves any setting of the controller, the filter and the actuator, but for its `lag`.
        With another plant, lag or disturbance, `evaluate` gives a failed run, and with other sizes
        it raises `InputError`. So does another duration, unless the baseline is traced: then the
        run fails.

    Example:
        >>> import jbeam
        >>> loop = jbeam.load("displacement", {"duration": 10.0}).build()
        >>> shared = jbeam.baseline(loop)
        >>> other = loop.set({"plant.mass": 0.08})
        >>> print(jbeam.Status(jbeam.evaluate(other, shared).status))
        failed
    """
    return _baseline(ready_to_compile(loop))


@xla.jit
def _baseline(loop: Loop) -> Baseline:
    return open_loop(loop, sample_plant(loop))


def check_length(loop: Loop, shared: Baseline) -> None:
    """Refuse a baseline of another length. Where a length is traced, `checked` finds it stale.

    Args:
        loop: The loop to be judged.
        shared: A baseline that was made earlier.
    """
    if shared.origin is None or is_traced(loop.length, shared.origin.length):
        return
    if list(length_of(loop)) != shared.origin.length.tolist():
        raise InputError(_OTHER_SIZES)


def checked(loop: Loop, shared: Baseline) -> tuple[Baseline, Bool[Array, ""] | None]:
    """Match a baseline with the loop that is to use it.

    Args:
        loop: The loop to be judged.
        shared: A baseline that was made earlier.

    Returns:
        The baseline, with the derivatives that the loop gives it, and whether it is stale. That is
        None for a baseline that does not know its origin.
    """
    if shared.origin is None:
        return shared, None
    shaping = _shaping(loop)
    own = _origin(shaping)
    if own.sizes != shared.origin.sizes:
        raise InputError(_OTHER_SIZES)
    other_values = jnp.abs(own.digest - shared.origin.digest) > _ROUNDING
    other_length = (own.length != shared.origin.length).any()
    return _following(shaping, shared._replace(origin=None)), other_values | other_length


def _judged_level(loop: Loop) -> Affects:
    """How far a value must reach to change what is judged without control."""
    return Affects.SAMPLES if loop.judges_measurement else Affects.MOTION


def _shaping(loop: Loop) -> Loop:
    """The loop without what leaves its baseline as it is."""
    loop = only_affecting(loop, _judged_level(loop))
    uses_seed = loop.disturbance.seeded or loop.sensor.noise is not None
    return dataclasses.replace(loop, seed=loop.seed * uses_seed)


def _origin(loop: Loop) -> Origin:
    """The origin of a loop that has been through `_shaping`."""
    length = length_of(loop)
    others = jax.tree.leaves(dataclasses.replace(loop, plant=None, length=None))  # type: ignore[arg-type]
    # Outside the plant, a matrix is a recording or a short table of events.
    recordings = [leaf for leaf in others if leaf.ndim == 2]
    leaves = jax.tree.leaves(eqx.filter(loop.plant, eqx.is_array))
    leaves += [leaf for leaf in others if leaf.ndim != 2]
    values = jnp.concatenate([jnp.ravel(leaf).real for leaf in leaves], dtype=float)
    digest = _digest(values)
    for recording in recordings:
        is_played = jnp.arange(len(recording)) < length.steps
        digest += _digest(jnp.where(is_played[:, None], recording.real, 0).astype(float).ravel())
    sizes = (
        type(loop.plant).__name__,
        type(loop.disturbance).__name__,
        loop.disturbance.character,
        loop.sample_time,
        block_steps_of(loop),
        loop.solver_steps,
        loop.sensor.measures,
        loop.sensor.anti_alias_order,
        loop.judges_measurement,
        len(values),
        *(recording.shape[1] for recording in recordings),
    )
    return Origin(sizes, jnp.array(length, int), digest)


def _digest(values: Float[Array, " values"]) -> Int[Array, ""]:
    """A weighted sum that moves with any of the values, and hardly moves with their rounding."""
    # A float's bits grow with its logarithm, so a relative change counts alike in every value.
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int64)
    without_last_byte = lax.shift_right_logical(bits, jnp.int64(8))
    place = jnp.arange(1, len(values) + 1)
    scrambled = place * place * _HASH_MULTIPLIER >> 16
    # Every weight lies between 2¹⁵ and 2¹⁶, so no value counts much less than another.
    weights = scrambled & 0x7FFF | 0x8000
    return (without_last_byte * weights).sum()


def _following(loop: Loop, shared: Baseline) -> Baseline:
    """`shared` itself. A derivative in the plant or the disturbance works it out anew."""
    loop_arrays, loop_rest = eqx.partition(loop, eqx.is_array)
    shared_arrays, shared_rest = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(loop_arrays)

    def anew(leaves: list[Array]) -> Baseline:
        moved = eqx.combine(jax.tree.unflatten(structure, leaves), loop_rest)
        plant = sample_plant(moved)
        return eqx.filter(Baseline(plant, respond(moved, plant, controlled=False)), eqx.is_array)

    @jax.custom_jvp
    def follow(leaves: list[Array], given: Baseline) -> Baseline:
        return given

    def rule(
        primals: tuple[list[Array], Baseline], tangents: tuple[list[Array], Baseline]
    ) -> tuple[Baseline, Baseline]:
        (values, given), (changes, given_change) = primals, tangents
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        if not moving:
            return given, given_change

        def of_moving(*moved: Array) -> Baseline:
            replaced = dict(zip(moving, moved, strict=True))
            return anew([replaced.get(i, value) for i, value in enumerate(values)])

        return jax.jvp(of_moving, [values[i] for i in moving], [changes[i] for i in moving])

    follow.defjvp(rule, symbolic_zeros=True)
    return eqx.combine(follow(leaves, shared_arrays), shared_rest)
