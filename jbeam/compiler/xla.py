"""`jbeam.jit`: the fast way to compile where that works, and plain `jit` everywhere else."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jbeam.compiler import programs, support
from jbeam.errors import first_line, is_out_of_memory

P = ParamSpec("P")
T = TypeVar("T")


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, but up to several times faster for rollouts on a CPU.

    Use it as the outermost transformation. Inside another one it changes nothing.

    Args:
        function: Takes and returns pytrees. Their arrays are traced, and so is an argument that
            is a float. Any other leaf is static.

    Returns:
        The compiled function.
    """
    fast_path = _FastPath(function)
    plain = eqx.filter_jit(function)
    refused = False

    @functools.wraps(function)
    def compiled(*args: P.args, **kwargs: P.kwargs) -> T:
        nonlocal refused
        args = tuple(map(_float_as_array, args))  # type: ignore[assignment]
        kwargs = {name: _float_as_array(x) for name, x in kwargs.items()}  # type: ignore[assignment]
        reason = None
        if not refused and _kernels_wanted():
            try:
                if fast := fast_path.for_this_call():
                    return fast(*args, **kwargs)
            except Exception as error:  # A library that has moved on may raise anything.
                if is_out_of_memory(error):
                    raise
                reason = first_line(error)
        result = plain(*args, **kwargs)  # A fault of the function's own recurs here.
        if reason is not None:
            refused = True
            support.warn_of_slow_path(reason)
        return result

    return compiled


class _FastPath(Generic[P, T]):
    """A function with its loops in kernels. Nothing private is imported before its first call."""

    def __init__(self, function: Callable[P, T]) -> None:
        self._function = function
        self._in_memory: Callable[P, T] | None = None
        self._stored: Callable[P, T] | None = None
        self._lock = threading.Lock()

    def for_this_call(self) -> Callable[P, T] | None:
        """The compiled function, or None inside another transformation."""
        from jbeam.compiler import kernels

        if not kernels.is_outermost():
            return None
        supported = support.current()
        with self._lock:  # Threads that call at once must share one compilation.
            if self._in_memory is None:
                rewritten = kernels.rewritten(self._function, frozenset(supported.operations))
                self._stored = programs.stored_jit(rewritten, supported.options, self._function)
                self._in_memory = eqx.filter_jit(rewritten, compiler_options=supported.options)  # type: ignore[call-overload]
        return self._stored if supported.stores and programs.available() else self._in_memory


def _kernels_wanted() -> bool:
    # JAX gives a device, a platform's name or None.
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device) or jax.default_backend()
    if platform != "cpu" or os.environ.get("JBEAM_PLAIN_XLA"):
        return False
    return not support.current().refusal


def _float_as_array(value: Any) -> Any:
    """equinox would take a float for a size, and compile again for each value."""
    return np.asarray(value) if type(value) is float else value
