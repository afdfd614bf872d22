"""Rewrites a traced program so that XLA compiles each of its loops as one CPU kernel.

XLA otherwise pays a fixed cost for every operation in every pass of a loop. The rewrite comes
after `grad` and `vmap`, so their loops gain too. It needs the compiler options in `support.py`.

This module rests on JAX's internals. Import it only where its failure has a fallback.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence, Set
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, find_top_trace
from jax.interpreters.partial_eval import dce_jaxpr

from jbeam.compiler.operations import KNOWN_TYPES, LARGE_SIDE

P = ParamSpec("P")
T = TypeVar("T")


def is_outermost() -> bool:
    """Whether no transformation is under way. Only the outermost `jit` can set compiler options."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def rewritten(function: Callable[P, T], allowed: Set[str]) -> Callable[P, T]:
    """`function`, with a kernel for each loop that uses only the `allowed` operations."""

    @functools.wraps(function)
    def with_kernels(*args: P.args, **kwargs: P.kwargs) -> T:
        traced, shapes, static = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))()
        arrays = _evaluate(allowed, traced)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), static)

    return with_kernels


def operations_in(traced: ClosedJaxpr) -> set[str]:
    """The names of all operations in a traced program, at any depth."""
    return {equation.primitive.name for equation in _all_equations(traced.eqns)}


def _evaluate(allowed: Set[str], traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    """Stage out the program, as one kernel if all of it fits, and otherwise loop by loop."""
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)
    if _has_loop(jaxpr.eqns) and _fits(jaxpr.eqns, allowed):
        whole = functools.partial(_interpret, jaxpr, _bind)
        return _kernel(whole, [*traced.consts, *arguments])
    return _interpret(jaxpr, functools.partial(_rewrite, allowed), *traced.consts, *arguments)


def _interpret(jaxpr: Jaxpr, apply: Callable[..., list[Any]], *inputs: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, *read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _bind(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def _rewrite(allowed: Set[str], equation: JaxprEqn, *inputs: Any) -> list[Any]:
    if not _has_loop([equation]):
        return _bind(equation, *inputs)
    if _fits([equation], allowed):
        return _kernel(functools.partial(_bind, equation), inputs)

    def inside(part: Any) -> Any:
        if not isinstance(part, ClosedJaxpr) or not _has_loop(part.eqns):
            return part
        return jax.make_jaxpr(functools.partial(_evaluate, allowed, part))(*part.in_avals)

    params = equation.params | {
        name: jax.tree.map(inside, equation.params[name])
        for name in ("jaxpr", "body_jaxpr", "call_jaxpr", "branches")
        if name in equation.params
    }
    return _bind(equation.replace(params=params), *inputs)


def _kernel(function: Callable[..., list[Any]], inputs: Sequence[Any]) -> list[Any]:
    """XLA aborts the process if a kernel has a parameter that it does not use.

    So the kernel reads a number from each, and barriers keep XLA from seeing through that or
    from moving constants inside.
    """

    def reading_all(*inputs: Any) -> tuple[list[Any], Any]:
        keys = jax.dtypes.prng_key
        arrays = [jax.random.key_data(x) if jnp.issubdtype(x.dtype, keys) else x for x in inputs]
        return function(*inputs), jnp.array([x.ravel()[0] != 0 for x in arrays if x.size]).any()

    outputs = jax.jit(reading_all, inline=False)(*lax.optimization_barrier(list(inputs)))
    marked = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(marked)[0]


def _all_equations(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        yield equation
        for part in jax.tree.leaves(list(equation.params.values())):
            if isinstance(part, Jaxpr | ClosedJaxpr):
                yield from _all_equations(part.eqns)


def _has_loop(equations: Sequence[JaxprEqn]) -> bool:
    return any(equation.primitive.name == "scan" for equation in _all_equations(equations))


def _fits(equations: Sequence[JaxprEqn], allowed: Set[str]) -> bool:
    """Whether one kernel can hold all of these equations."""
    return all(
        equation.primitive.name in allowed
        and _has_known_types(equation)
        and not _is_large_product(equation)
        for equation in _all_equations(equations)
    )


def _has_known_types(equation: JaxprEqn) -> bool:
    variables = [*equation.invars, *equation.outvars]
    return all(str(getattr(variable.aval, "dtype", None)) in KNOWN_TYPES for variable in variables)


def _is_large_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    left, right = (operand.aval.shape for operand in equation.invars)  # type: ignore[attr-defined]
    summed, batched = equation.params["dimension_numbers"]
    inner, batch = (math.prod(left[axis] for axis in axes[0]) for axes in (summed, batched))
    outer = (math.prod(shape) // max(inner * batch, 1) for shape in (left, right))
    return min(inner, *outer) >= LARGE_SIDE
