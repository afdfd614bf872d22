"""A loop whose number of passes is a value, with reverse mode in a fixed amount of memory.

JAX cannot reverse a `while` loop by itself. Here the forward loop keeps evenly spaced checkpoints
on a stack. The backward loop repeats a pass from the top of the stack. If that is the last pass
still to be reversed, it reverses it and pops. Otherwise it puts the new state on the stack, and so
works its way up to that pass.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jbeam.loop.casting import strongly_typed
from jbeam.loop.length import Count, pieces

Carry = TypeVar("Carry")

# Coarse checkpoints fill this many bytes. More would take longer to clear than they save.
_COARSE_BYTES = 8_000_000
# A large state still gets this many, or even a short run would have to be repeated once more.
_FEWEST_COARSE = 128
# A small state needs no more than this many, which give one for each pass of most runs.
_MOST_COARSE = 512
# The backward loop has this many more places, for the states between two coarse checkpoints.
_FINE_CHECKPOINTS = 32


class Entry(NamedTuple):
    """What one pass adds to the table.

    Attributes:
        row: Where it is added.
        values: A number for each column.
    """

    row: Int[Array, ""]
    values: Float[Array, " columns"]


Table = Float[Array, "rows columns"]
Advance = Callable[[Carry], tuple[Carry, Entry]]


class _Repeated(NamedTuple, Generic[Carry]):
    """All that a derivative can be taken in. `advance` holds what it closes over as its leaves."""

    advance: Advance[Carry]
    first: Carry
    table: Table


class _Stack(NamedTuple):
    """States from which a pass can be repeated, the earliest at the bottom.

    Attributes:
        states: Each leaf has a row for each place on the stack.
        positions: For each place, the number of passes that led to its state.
        top: The highest place in use.
        goal: The top state is only on its way, and may be replaced, while it is before this pass.
        newest: The state that the last visit made. The next one stores it before it reads any,
            because XLA copies the whole stack for a write that follows a read.
        newest_place: Where it belongs.
    """

    states: PyTree[Array]
    positions: Int[Array, " places"]
    top: Int[Array, ""]
    goal: Int[Array, ""]
    newest: PyTree[Array]
    newest_place: Int[Array, ""]


class _Cotangents(NamedTuple):
    """Of the carried state, and of the values that `advance` closes over. None has none."""

    carry: PyTree[Array | None]
    closed_over: PyTree[Array | None]


def repeat(
    advance: Advance[Carry], first: Carry, passes: Count, rows: int, forward_mode: bool = False
) -> tuple[Carry, Table]:
    """Apply a function over and over, and add up its entries in a table.

    This works under `grad`, and under `vmap` as long as all runs have the same number of passes.

    Args:
        advance: Gives the next state and an entry. It may close over traced values.
        first: The state before the first pass, as a pytree of arrays.
        passes: How many times to apply it.
        rows: Of the table.
        forward_mode: Whether to allow `jvp` in the place of `grad`.

    Returns:
        The state after the last pass, and the table.
    """
    first = strongly_typed(first)
    # The function is traced here and never again. Each loop below replays that trace.
    traced = eqx.filter_closure_convert(advance, first)
    _, entry = jax.eval_shape(traced, first)
    table = jnp.zeros((rows, *entry.values.shape), entry.values.dtype)
    run = _repeat if forward_mode else _reversible
    return run(_Repeated(traced, first, table), jnp.asarray(passes))


def _repeat(repeated: _Repeated[Carry], passes: Array) -> tuple[Carry, Table]:
    def one_pass(_: Array, now: tuple[Carry, Table]) -> tuple[Carry, Table]:
        return _entered(repeated.advance, *now)

    return lax.fori_loop(0, passes, one_pass, (repeated.first, repeated.table))


def _entered(advance: Advance[Carry], carry: Carry, table: Table) -> tuple[Carry, Table]:
    """Make one pass, and add its entry to the table."""
    carry, entry = advance(carry)
    return carry, _written(table, entry.row, _read(table, entry.row) + entry.values)


_reversible = eqx.filter_custom_vjp(_repeat)


@_reversible.def_fwd
def _forward(
    perturbed: PyTree[bool], repeated: _Repeated[Carry], passes: Array
) -> tuple[tuple[Carry, Table], _Stack]:
    """Run the loop, and keep the coarse checkpoints."""
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(repeated.first))
    coarse = min(max(_COARSE_BYTES // state_bytes, _FEWEST_COARSE), _MOST_COARSE)
    spacing = pieces(passes, coarse)
    places = coarse + _FINE_CHECKPOINTS

    def one_pass(
        position: Array, now: tuple[tuple[Carry, Table], Carry]
    ) -> tuple[tuple[Carry, Table], Carry]:
        (carry, table), states = now
        # A state between two checkpoints goes to the later one's place, which then replaces it.
        states = _written(states, pieces(position, spacing), carry)
        return _entered(repeated.advance, carry, table), states

    room = jax.tree.map(lambda leaf: jnp.zeros((places, *leaf.shape), leaf.dtype), repeated.first)
    result, states = lax.fori_loop(0, passes, one_pass, ((repeated.first, repeated.table), room))
    positions = jnp.arange(places) * spacing
    top = jnp.asarray(pieces(passes, spacing) - 1)
    no_goal = jnp.zeros_like(top)
    return result, _Stack(states, positions, top, no_goal, repeated.first, newest_place=top + 1)


@_reversible.def_bwd
def _backward(
    stack: _Stack,
    given: tuple[PyTree[Array | None], Table | None],
    perturbed: _Repeated,
    repeated: _Repeated[Carry],
    passes: Array,
) -> _Repeated:
    """Reverse the passes, from the last to the first."""
    of_last, of_table = given
    of_table = jnp.zeros_like(repeated.table) if of_table is None else of_table
    # Cotangents that nobody asked for, such as those of the plant, would cost most of the time.
    moving, fixed = eqx.partition(repeated.advance, perturbed.advance)

    def visit(now: tuple[Array, _Stack, _Cotangents]) -> tuple[Array, _Stack, _Cotangents]:
        remaining, stack, cotangents = now
        stack = stack._replace(states=_written(stack.states, stack.newest_place, stack.newest))
        real, whole = eqx.partition(_read(stack.states, stack.top), eqx.is_inexact_array)

        def one_pass(real: PyTree, moving: PyTree) -> tuple[tuple[PyTree, Array], PyTree]:
            carry, entry = eqx.combine(moving, fixed)(eqx.combine(real, whole))
            return (eqx.filter(carry, eqx.is_inexact_array), entry.values), (carry, entry.row)

        _, pull_back, (carry, row) = jax.vjp(one_pass, real, moving, has_aux=True)

        def reverse(later: _Cotangents) -> _Cotangents:
            of_carry, of_moving = pull_back((later.carry, _read(of_table, row)))
            return _Cotangents(of_carry, jax.tree.map(jnp.add, later.closed_over, of_moving))

        is_last = _read(stack.positions, stack.top) == remaining - 1
        cotangents = lax.cond(is_last, reverse, lambda later: later, cotangents)
        return remaining - is_last, _moved(stack, carry, remaining, pops=is_last), cotangents

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(repeated.first, eqx.is_inexact_array))
    last = _Cotangents(eqx.combine(of_last, zeros), jax.tree.map(jnp.zeros_like, moving))
    _, _, first = lax.while_loop(lambda now: now[0] > 0, visit, (passes, stack, last))
    return _Repeated(first.closed_over, first.carry, of_table)


def _moved(stack: _Stack, next_state: PyTree[Array], remaining: Array, pops: Array) -> _Stack:
    """Pop the top state, or else go on to the one that follows it."""
    position = _read(stack.positions, stack.top)
    pushes = ~pops & (position >= stack.goal)
    room = jnp.maximum(len(stack.positions) - 1 - stack.top, 1)
    distance = remaining - 1 - position
    # If not every state fits, the stride leaves about half of the room for those in between.
    stride = jnp.where(distance <= room, 1, jnp.minimum(pieces(2 * distance, room), distance))
    goal = jnp.where(pushes, position + stride, stack.goal)
    # After a pop this writes to the place that has just become free, which saves a branch.
    place = stack.top + pushes
    return stack._replace(
        positions=_written(stack.positions, place, position + 1),
        top=place - pops,
        goal=jnp.where(pops, 0, goal),
        newest=next_state,
        newest_place=place,
    )


def _read(rows: PyTree[Array], index: Count) -> PyTree[Array]:
    """Take one row of each leaf."""

    def read(leaf: Array) -> Array:
        return lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(read, rows)


def _written(rows: PyTree[Array], index: Count, new: PyTree[Array]) -> PyTree[Array]:
    """Replace one row of each leaf. `.at[].set` would scatter, which a kernel cannot hold."""

    def write(leaf: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            leaf, row, index, axis=0, allow_negative_indices=False
        )

    return jax.tree.map(write, rows, new)
