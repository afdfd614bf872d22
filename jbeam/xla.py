"""How jbeam's programs are compiled. Everything experimental about XLA is in this file.

On a CPU, XLA pays a fixed cost for each operation inside a loop, unless the loop is compiled as
one kernel. `one_kernel` asks for that. The request is only safe together with a compiler option
that only the outermost `jit` can set, so it takes effect under this module's `jit` alone.
"""

import contextvars
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")

_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # A kernel cannot hold these fusions.
    "xla_cpu_prefer_vector_width": 512,
    # The first slows short inner products. The second moves constants into a kernel, and XLA
    # then aborts on the parameters that they leave unused.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,constant_folding",
    "xla_cpu_use_fusion_emitters": False,  # They double the time to compile, for no gain.
    "xla_backend_optimization_level": 2,  # Level 3 unrolls short loops instead of vectorising.
}
_UNSUPPORTED = ("callback", "debug_", "scatter", "sort", "fft", "custom_linear_solve", "ffi_call")
_LAPACK = ("lu", "cholesky", "eig", "eigh", "svd", "qr", "geqrf", "triangular_solve")
_kernels_allowed = contextvars.ContextVar("kernels_allowed", default=False)


def _fits_one_kernel(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _LAPACK or any(part in name for part in _UNSUPPORTED):
            return False
        for inner in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(inner, "jaxpr", inner)
            if hasattr(inner, "eqns") and not _fits_one_kernel(inner):
                return False
    return True


def one_kernel(function: Callable[[], T]) -> T:
    """The result of `function()`, computed in a single CPU kernel where that is possible."""
    if not _kernels_allowed.get():
        return function()
    inner = jax.jit(lambda: _call(function, kernels=False), inline=False)
    if not _fits_one_kernel(inner.trace().jaxpr):
        return inner()
    return set_xla_metadata(inner(), xla_cpu_small_call="true", inlineable="false")


def value_and_grad(function: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, Any]]:
    """Like `jax.value_and_grad`, with the backward pass in the kernel too."""
    return lambda values: one_kernel(lambda: jax.value_and_grad(function)(values))


def _call(function: Callable[[], T], kernels: bool) -> T:
    token = _kernels_allowed.set(kernels)
    try:
        return function()
    finally:
        _kernels_allowed.reset(token)


def _kernels_wanted() -> bool:
    return jax.default_backend() == "cpu" and not os.environ.get("JBEAM_PLAIN_XLA")


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, but several times faster for rollouts on a CPU.

    Use it as the outermost transformation. Inside another one it changes nothing.
    """

    @functools.wraps(function)
    def with_kernels(*args: P.args, **kwargs: P.kwargs) -> T:
        return _call(lambda: function(*args, **kwargs), kernels=True)

    fast = eqx.filter_jit(with_kernels, compiler_options=_OPTIONS)
    plain = eqx.filter_jit(function)

    @functools.wraps(function)
    def compiled(*args: P.args, **kwargs: P.kwargs) -> T:
        if not jax.core.trace_ctx.is_top_level():
            # The enclosing trace caches by function, and must not reuse a kernel request.
            return (function if _kernels_allowed.get() else plain)(*args, **kwargs)
        if _kernels_wanted():
            try:
                return fast(*args, **kwargs)
            except jax.errors.JaxRuntimeError:
                pass  # This XLA refuses the options or the kernel. A real fault recurs below.
        return plain(*args, **kwargs)

    return compiled
