"""Rewrites a traced program so that XLA compiles each of its loops as one CPU kernel.

XLA otherwise pays a fixed cost for every operation in every pass of a loop. The rewrite comes
after `grad` and `vmap`, so their loops gain too. It needs the compiler options in `support.py`.

JAX traces a function into a *jaxpr*, which is a list of *equations*. Each equation applies one
primitive operation, and that of a loop or a branch has further jaxprs among its parameters. The
rewrite replays the equations inside an outer `jit`, and wraps the largest parts that hold a loop
and fit a kernel in calls that XLA compiles whole.

This module rests on JAX's internals. Import it only where its failure has a fallback.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence, Set
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, Protocol, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, find_top_trace
from jax.interpreters.partial_eval import dce_jaxpr

from jbeam.compiler.operations import KNOWN_TYPES, LARGE_SIDE
from jbeam.compiler.support import Options

if TYPE_CHECKING:
    # Only the type checker needs this, so the kernels outlive a JAX that moves it.
    from jax.extend.core import Var

P = ParamSpec("P")
T = TypeVar("T")

_BODY_PARAMETERS = ("jaxpr", "body_jaxpr", "call_jaxpr", "branches")
"""Loops, calls and branches keep the programs that they run in parameters with these names."""


class _FlatFunction(Protocol):
    """A part of a program, with its inputs and outputs in the order of its jaxpr."""

    def __call__(self, *inputs: Array) -> list[Array]: ...


class _EquationRunner(Protocol):
    """A way to add one equation to the program that is being traced."""

    def __call__(self, equation: JaxprEqn, /, *inputs: Array) -> list[Array]: ...


class _KernelResult(NamedTuple):
    """What the call of a kernel returns."""

    outputs: list[Array]
    witness: Array
    """A truth value that depends on every input. It exists only so that no input is unused."""


def is_outermost() -> bool:
    """Tell whether a `jit` that began now would be the outermost, which alone can set options.

    Returns:
        True if no transformation, such as `jit`, `grad` or `vmap`, is under way.
    """
    current_trace = find_top_trace(())
    return type(current_trace).__name__ == "EvalTrace"


def jit(function: Callable[P, T], allowed: Set[str], options: Options) -> Callable[P, T]:
    """Like `equinox.filter_jit`, with a kernel for each loop that fits one.

    Args:
        function: Takes and returns pytrees. Their arrays are traced, and other leaves are static.
        allowed: The names of the primitives that a kernel may hold.
        options: The options for XLA that the kernels need.

    Returns:
        A function that compiles on its first call. Call it only where `is_outermost` holds.
    """
    with_kernels = rewritten(function, allowed)
    # equinox passes further keywords on to `jax.jit`, but its type hints leave them out.
    return eqx.filter_jit(with_kernels, compiler_options=options)  # type: ignore[call-overload]


def rewritten(function: Callable[P, T], allowed: Set[str]) -> Callable[P, T]:
    """Give a function a kernel for each loop that fits one, without compiling it.

    Args:
        function: Takes and returns pytrees, which may have leaves that are not arrays.
        allowed: The names of the primitives that a kernel may hold. A loop with any other is left
            as it is, though a loop inside it may still become a kernel.

    Returns:
        A function with the same results, for a `jit` that has the options in `support.py`.
    """

    @functools.wraps(function)
    def with_kernels(*args: P.args, **kwargs: P.kwargs) -> T:
        # The arguments are closed over, so their arrays become the constants of the jaxpr.
        trace = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))
        traced, result_shapes, static_part = trace()
        # A constant result may be one of Python's own values, which equinox would take for a size.
        arrays = [jnp.asarray(result) for result in _evaluate(allowed, traced)]
        array_part = jax.tree.unflatten(jax.tree.structure(result_shapes), arrays)
        return eqx.combine(array_part, static_part)

    return with_kernels


def operations_in(traced: ClosedJaxpr) -> set[str]:
    """List the operations that a program uses.

    Args:
        traced: The program, as `jax.make_jaxpr` gives it.

    Returns:
        The names of its primitives, with those inside its loops, branches and calls.
    """
    return {equation.primitive.name for equation in _all_equations(traced.eqns)}


def _evaluate(allowed: Set[str], traced: ClosedJaxpr, *arguments: Array) -> list[Array]:
    """Replay a program, as one kernel if all of it fits, and otherwise loop by loop."""
    # Dead code is dropped first, so that it cannot keep a loop out of a kernel. Every output is
    # kept, and `instantiate` keeps every input.
    used_outputs = [True] * len(traced.jaxpr.outvars)
    jaxpr, _ = dce_jaxpr(traced.jaxpr, used_outputs, instantiate=True)
    inputs = [*traced.consts, *arguments]

    if _has_loop(jaxpr.eqns) and _fits(jaxpr.eqns, allowed):
        whole_program = functools.partial(_interpret, jaxpr, _run_unchanged)
        return _kernel(whole_program, inputs)
    run_with_kernels = functools.partial(_run_with_kernels, allowed)
    return _interpret(jaxpr, run_with_kernels, *inputs)


def _interpret(jaxpr: Jaxpr, run: _EquationRunner, *inputs: Array) -> list[Array]:
    """Pass each equation to `run` in turn. The `inputs` begin with the jaxpr's constants."""
    input_variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(input_variables, inputs, strict=True))

    def value_of(operand: "Var | Literal") -> Array:
        return operand.val if isinstance(operand, Literal) else values[operand]

    for equation in jaxpr.eqns:
        operands = [value_of(operand) for operand in equation.invars]
        outputs = run(equation, *operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [value_of(output) for output in jaxpr.outvars]


def _run_unchanged(equation: JaxprEqn, *inputs: Array) -> list[Array]:
    """Apply an equation's primitive, under the settings that held when it was first traced."""
    primitive = equation.primitive
    with equation.ctx.manager:
        parameters = primitive.get_bind_params(equation.params)
        outputs = primitive.bind(*inputs, **parameters)
    return outputs if primitive.multiple_results else [outputs]


def _run_with_kernels(allowed: Set[str], equation: JaxprEqn, *inputs: Array) -> list[Array]:
    """Apply an equation, and make a kernel of each of its loops that fits one."""
    if not _has_loop([equation]):
        return _run_unchanged(equation, *inputs)
    if _fits([equation], allowed):
        whole_equation = functools.partial(_run_unchanged, equation)
        return _kernel(whole_equation, inputs)

    # The equation does not fit as a whole, but a loop in one of its bodies may.
    rewrite_body = functools.partial(_body_with_kernels, allowed)
    parameters = dict(equation.params)
    for name in _BODY_PARAMETERS:
        if name in parameters:
            # A parameter is one body, or a tuple of them in the case of branches.
            parameters[name] = jax.tree.map(rewrite_body, parameters[name])
    return _run_unchanged(equation.replace(params=parameters), *inputs)


def _body_with_kernels(allowed: Set[str], body: T) -> T | ClosedJaxpr:
    """Trace a body again with kernels, if it is a closed jaxpr that has a loop."""
    if not isinstance(body, ClosedJaxpr) or not _has_loop(body.eqns):
        return body
    replay = functools.partial(_evaluate, allowed, body)
    return jax.make_jaxpr(replay)(*body.in_avals)


def _kernel(function: _FlatFunction, inputs: Sequence[Array]) -> list[Array]:
    """Call `function` on `inputs` in such a way that XLA compiles the call as one kernel.

    XLA aborts the process if a kernel has a parameter that it does not use. So the kernel reads a
    number from each, and barriers keep XLA from seeing through that or from moving constants
    inside.
    """

    def reading_all(*inputs: Array) -> _KernelResult:
        arrays = [_as_numbers(array) for array in inputs]
        outputs = function(*inputs)
        first_is_nonzero = [array.ravel()[0] != 0 for array in arrays if array.size]
        return _KernelResult(outputs, witness=jnp.array(first_is_nonzero).any())

    opaque_inputs = lax.optimization_barrier(list(inputs))
    result = jax.jit(reading_all, inline=False)(*opaque_inputs)
    # These marks tell XLA to keep the call, and to compile all of it into one function.
    marked = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(marked).outputs


def _as_numbers(array: Array) -> Array:
    """Unwrap random keys, which cannot be compared with zero. Other arrays stay as they are."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    return array


def _all_equations(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yield these equations and those in their bodies, at any depth."""
    for equation in equations:
        yield equation
        parameters = list(equation.params.values())
        for parameter in jax.tree.leaves(parameters):
            if isinstance(parameter, Jaxpr | ClosedJaxpr):
                yield from _all_equations(parameter.eqns)


def _has_loop(equations: Sequence[JaxprEqn]) -> bool:
    """Whether there is a `scan` at any depth. A `while` alone does not call for a kernel."""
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
    """Whether an equation takes and gives only arrays of the types that a kernel computes with."""
    for variable in [*equation.invars, *equation.outvars]:
        # What is not an array, such as the token that orders side effects, has no dtype.
        dtype = getattr(variable.aval, "dtype", None)
        if str(dtype) not in KNOWN_TYPES:
            return False
    return True


def _is_large_product(equation: JaxprEqn) -> bool:
    """Whether this is a product of matrices that XLA's own library does faster than a kernel."""
    if equation.primitive.name != "dot_general":
        return False
    left, right = (cast("jax.core.ShapedArray", operand.aval) for operand in equation.invars)
    summed_axes, batch_axes = equation.params["dimension_numbers"]
    left_summed_axes, _ = summed_axes
    left_batch_axes, _ = batch_axes

    # In effect, each product in the batch is of (rows × inner) by (inner × columns).
    inner = math.prod(left.shape[axis] for axis in left_summed_axes)
    batch = math.prod(left.shape[axis] for axis in left_batch_axes)
    shared_size = max(inner * batch, 1)  # An empty operand must not cause a division by zero.
    rows = math.prod(left.shape) // shared_size
    columns = math.prod(right.shape) // shared_size
    return min(rows, inner, columns) >= LARGE_SIDE
