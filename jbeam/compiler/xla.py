"""`jbeam.jit`: the fast way to compile where that works, and plain `jit` everywhere else.

Each call takes one of three ways, which all give the same result:

- In the command, a program with kernels that `programs.py` keeps on disk.
- In a user's own process, a program with kernels that is kept in memory.
- Plain `equinox.filter_jit` on a GPU, inside another transformation, with `JBEAM_PLAIN_XLA` set,
  or once the kernels have failed.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jbeam.compiler import programs, support
from jbeam.errors import first_line, is_out_of_memory

P = ParamSpec("P")
T = TypeVar("T")

_GPU_STEPS_A_PASS = 4
"""A GPU launches kernels to copy a loop's state and to keep its record. These steps share them."""


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, but up to several times faster for rollouts on a CPU.

    Use it as the outermost transformation. Inside another one it changes nothing.

    Args:
        function: Takes and returns pytrees. Their arrays are traced, and so is an argument that
            is a float. Any other leaf is static.

    Returns:
        A function with the same arguments and results. It compiles on its first call, and again
        for arrays of other shapes or types, or for other static values.
    """
    fast_path = _FastPath(function)
    plain = eqx.filter_jit(function)
    fast_path_failed = False

    @functools.wraps(function)
    def compiled(*args: PyTree, **kwargs: PyTree) -> T:
        nonlocal fast_path_failed
        args = tuple(_float_as_array(value) for value in args)
        kwargs = {name: _float_as_array(value) for name, value in kwargs.items()}
        if fast_path_failed or not _kernels_wanted():
            return plain(*args, **kwargs)
        supported = support.current()
        if supported.refusal:
            return plain(*args, **kwargs)

        failure = None
        try:
            fast = fast_path.for_this_call(supported)
            if fast is not None:
                return fast(*args, **kwargs)
        except Exception as error:  # A library that has moved on may raise anything.
            if is_out_of_memory(error):
                raise
            failure = first_line(error)

        # A fault of the function's own recurs here, and reaches the caller as it is. So the
        # kernels get the blame only once the plain way has succeeded.
        result = plain(*args, **kwargs)
        if failure is not None:
            fast_path_failed = True
            support.warn_of_slow_path(failure)
        return result

    return compiled


class _FastPath(Generic[P, T]):
    """A function with its loops in kernels. Nothing private is imported before its first call."""

    def __init__(self, function: Callable[P, T]) -> None:
        self._function = function
        self._in_memory: Callable[P, T] | None = None
        self._stored: Callable[P, T] | None = None
        self._lock = threading.Lock()

    def for_this_call(self, supported: support.Support) -> Callable[P, T] | None:
        """Choose between the program that is kept on disk and the one that is kept in memory.

        Args:
            supported: What works on this JAX. It must not be a refusal.

        Returns:
            The function to call, or None inside another transformation.
        """
        from jbeam.compiler import kernels

        if not kernels.is_outermost():
            return None
        with self._lock:  # Threads that call at once must share one compilation.
            if self._in_memory is None:
                allowed = frozenset(supported.operations)
                rewritten = kernels.rewritten(self._function, allowed)
                self._stored = programs.stored_jit(rewritten, supported.options, self._function)
                self._in_memory = kernels.jit(self._function, allowed, supported.options)
        if supported.stores and programs.available():
            return self._stored
        return self._in_memory


def steps_a_pass() -> int:
    """Choose how far to unroll a loop of small steps, for the device that is now the default.

    Returns:
        The `unroll` of its scan. A CPU gains nothing by it, and would compile for longer.
    """
    return 1 if _default_platform() == "cpu" else _GPU_STEPS_A_PASS


def _kernels_wanted() -> bool:
    """Whether a call now would run on a CPU, and the user has not asked for plain XLA."""
    return _default_platform() == "cpu" and not os.environ.get("JBEAM_PLAIN_XLA")


def _default_platform() -> str:
    """The platform that a call now would run on, such as "cpu" or "gpu"."""
    # JAX adds its settings to `config` as it loads, so the type checker does not know them.
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    # The setting is a device, a platform's name or None.
    platform = getattr(chosen, "platform", chosen)
    return platform or jax.default_backend()


def _float_as_array(value: T) -> T | np.ndarray:
    """Wrap a float, which equinox would take for a size and compile again for each value."""
    return np.asarray(value) if type(value) is float else value
