"""Keeps executables on disk, so that a later command neither traces nor lowers them.

A key covers all that tracing can see: jbeam's code, the libraries, JAX's settings, the machine,
the function with what it closes over, and the arguments but for the values in their arrays.
Only the command stores programs, because no code of a user's runs in its process.
"""

import contextlib
import hashlib
import io
import pickle
import pkgutil
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jbeam.compiler import cache, installation
from jbeam.compiler.support import Options

_STANDARD_MODULES = ("builtins", "functools", "operator", "_operator", "math")
_COVERED = {"jbeam", *_STANDARD_MODULES, *installation.LIBRARIES}


class _Slot(NamedTuple):
    """Stands for an array in a pytree."""

    shape: tuple[int, ...] = ()
    dtype: Any = None
    weak: bool = False


class _Program(NamedTuple):
    executable: Callable[..., list[Any]]
    outputs: list[Any]
    """The result's leaves, with a `_Slot` for each array."""
    structure: Any


def available() -> bool:
    """Whether programs are stored. Debugging needs JAX's usual way of calling them."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    wanted = cache.source is not None and config.jax_enable_compilation_cache
    return wanted and not debugging and jax.device_count("cpu") == 1


def stored_jit(
    function: Callable[..., Any], options: Options, origin: Callable[..., Any]
) -> Callable[..., Any]:
    """Like `equinox.filter_jit` with compiler options, for a call outside any transformation.

    `function` must depend on nothing but its arguments and `origin`, the function that it wraps.
    """
    programs: dict[Hashable, _Program] = {}
    locks: dict[Hashable, threading.Lock] = {}

    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays, outline = _split(leaves)
        settings = repr([item for item in jax.config.values.items() if "cache" not in item[0]])
        signature = structure, *outline, *map(type, outline), settings
        if (program := programs.get(signature)) is None:
            with locks.setdefault(signature, threading.Lock()):
                if signature not in programs:
                    key = _key(origin, options, structure, outline, settings)
                    programs[signature] = (key and _load(key)) or _compile(
                        key, function, options, structure, outline, arrays
                    )
            program = programs[signature]
        return program.structure.unflatten(_join(program.executable(*arrays), program.outputs))

    return call


def _split(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
    outline = [
        _Slot(leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if eqx.is_array(leaf)
        else leaf
        for leaf in leaves
    ]
    return [leaf for leaf in leaves if eqx.is_array(leaf)], outline


def _join(arrays: Any, outline: list[Any]) -> list[Any]:
    remaining = iter(arrays)
    return [next(remaining) if _is_slot(leaf) else leaf for leaf in outline]


def _is_slot(leaf: Any) -> bool:
    return type(leaf) is _Slot


def _compile(
    key: str | None,
    function: Callable[..., Any],
    options: Options,
    structure: Any,
    outline: list[Any],
    arrays: list[Any],
) -> _Program:
    described: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = structure.unflatten(_join(arrays, outline))
        leaves, result = jax.tree.flatten(function(*args, **kwargs))
        traced, outputs = _split(leaves)
        described[:] = [_Slot() if _is_slot(leaf) else leaf for leaf in outputs], result
        return traced

    # A name of its own keeps a stored program apart from what JAX's own cache holds.
    flat.__name__ = f"stored_{function.__name__}" if key else function.__name__
    lowered = jax.jit(flat, compiler_options=options).lower(*arrays)
    if key:
        with contextlib.suppress(Exception):  # What cannot be stored is compiled each time.
            from jbeam.compiler import executables

            executable, packed = executables.compile_and_pack(lowered)
            program = _Program(executable, *described)
            if packed:
                _store(key, packed, program)
            return program
    return _Program(lowered.compile(), *described)


def _store(key: str, packed: bytes, program: _Program) -> None:
    """Keep the program, unless the static parts of its result would not come back as they are."""
    with contextlib.suppress(Exception):  # Pickling raises all kinds of error.
        result = pickle.dumps(program.structure.unflatten(program.outputs))
        if _flattened(result) == (program.outputs, program.structure):
            cache.write(key, pickle.dumps((packed, result)))


def _load(key: str) -> _Program | None:
    with contextlib.suppress(Exception):  # An entry that does not load is made again.
        if content := cache.read(key):
            from jbeam.compiler import executables

            packed, result = pickle.loads(content)
            return _Program(executables.unpack(packed), *_flattened(result))
    return None


def _flattened(result: bytes) -> tuple[list[Any], Any]:
    return jax.tree.flatten(pickle.loads(result), is_leaf=_is_slot)


def _key(*parts: Any) -> str | None:
    """None if a part holds something that the digests of jbeam and its libraries do not cover."""
    file = io.BytesIO()
    describer = _Describer(file)
    describer.fast = True  # Equal values then give equal bytes, whether or not they are one object.
    try:
        describer.dump((cache.source, installation.describe(), parts))
    except Exception:
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes all of an object's state, closures included. Nothing reads these bytes back."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            return tuple, ([value.node_data(), value.children()],)
        if isinstance(value, jax.Array):
            return tuple, (["array", np.asarray(value), value.weak_type],)  # type: ignore[attr-defined]
        is_function = isinstance(value, types.FunctionType)
        if is_function:  # `functools.wraps` may have changed its `__module__`.
            module = value.__globals__["__name__"]
        else:
            named = isinstance(value, type | types.BuiltinFunctionType)
            module = (value if named else type(value)).__module__ or "builtins"
        if module.partition(".")[0] not in _COVERED:
            raise pickle.PicklingError(module)
        if is_function and not _is_importable(value):
            code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
            place = module, code.co_qualname, list(code.co_positions())
            return tuple, ([place, cells, value.__defaults__, value.__kwdefaults__],)
        return NotImplemented


def _is_importable(function: types.FunctionType) -> bool:
    try:
        return pkgutil.resolve_name(f"{function.__module__}:{function.__qualname__}") is function
    except (ValueError, AttributeError, ImportError):
        return False
