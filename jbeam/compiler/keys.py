"""Makes the key under which a compiled program is stored.

Two programs may share a key only if tracing them would give the same result. So a key digests
jbeam's code, the installation, and the whole state of the objects that the caller names. Code from
anywhere else could change unnoticed, and an object that holds any gets no key.
"""

import hashlib
import io
import pickle
import pkgutil
import types
from typing import NamedTuple

import jax
import numpy as np

from jbeam.compiler import cache, installation

_STANDARD_MODULES = ("builtins", "functools", "operator", "_operator", "math")
"""Programs use these parts of the standard library, which change only with Python's version."""

_COVERED = {"jbeam", *_STANDARD_MODULES, *installation.LIBRARIES}
"""A change to any of these packages changes every key, so their code may be part of a program."""


def key_for(*parts: object) -> str | None:
    """Make a key that changes with jbeam's code, with the installation and with any of `parts`.

    Args:
        *parts: All else that decides what is traced. A function counts with what it closes over,
            and an array with its values.

    Returns:
        A hexadecimal digest. It is None if a part cannot be pickled, or holds something that the
        digests of jbeam and its libraries do not cover, such as a user's function.
    """
    description = io.BytesIO()
    describer = _Describer(description)
    # Without pickle's memo, equal values give equal bytes whether or not they are one object.
    describer.fast = True
    try:
        describer.dump((cache.source, installation.describe(), parts))
    except Exception:  # Pickling raises all kinds of error.
        return None
    return hashlib.sha256(description.getvalue()).hexdigest()


class _Reduction(NamedTuple):
    """What pickle writes in place of an object: a constructor, and the arguments for it."""

    constructor: type
    arguments: tuple[object, ...]


class _Describer(pickle.Pickler):
    """Writes all of an object's state, closures included. Nothing reads these bytes back."""

    def reducer_override(self, value: object) -> _Reduction | types.NotImplementedType:
        """Say what to write for `value`. `NotImplemented` asks for what pickle usually writes."""
        if isinstance(value, jax.tree_util.PyTreeDef):
            return _written_as(value.node_data(), value.children())
        if isinstance(value, jax.Array):
            return _written_as("array", np.asarray(value), value.weak_type)

        module = _defining_module(value)
        package, _, _ = module.partition(".")
        if package not in _COVERED:
            raise pickle.PicklingError(module)
        if isinstance(value, types.FunctionType) and not _is_importable(value):
            return _describe_closure(value, module)
        return NotImplemented


def _written_as(*state: object) -> _Reduction:
    """Have pickle write `state` in place of an object, as if to rebuild a tuple of it."""
    return _Reduction(constructor=tuple, arguments=(list(state),))


def _describe_closure(function: types.FunctionType, module: str) -> _Reduction:
    """Stand in for a function that pickle cannot name, by its place and the values that it holds.

    The place is enough to tell its code, because the key covers the module's source. It includes
    the columns, since two lambdas may share a line.
    """
    code = function.__code__
    place = [module, code.co_qualname, list(code.co_positions())]
    cells = function.__closure__ or ()
    closed_over = [cell.cell_contents for cell in cells]
    return _written_as(place, closed_over, function.__defaults__, function.__kwdefaults__)


def _defining_module(value: object) -> str:
    """The name of the module that has the code of a function, a class or an instance's class."""
    if isinstance(value, types.FunctionType):
        # `functools.wraps` may have changed the function's `__module__`.
        return value.__globals__["__name__"]
    if isinstance(value, type | types.BuiltinFunctionType):
        return value.__module__ or "builtins"
    return type(value).__module__ or "builtins"


def _is_importable(function: types.FunctionType) -> bool:
    """Whether the function's name leads back to it, as pickle needs in order to write that name."""
    name = f"{function.__module__}:{function.__qualname__}"
    try:
        return pkgutil.resolve_name(name) is function
    except (ValueError, AttributeError, ImportError):
        return False
