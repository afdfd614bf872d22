"""Keeps executables on disk, so that a later command neither traces nor lowers them.

A key covers all that tracing can see: jbeam's code, the libraries, JAX's settings, the machine,
the function with what it closes over, and the arguments but for the values in their arrays.
Only the command stores programs, because no code of a user's runs in its process.

An executable takes and returns nothing but arrays. So the arguments and the result are each split
into their arrays and an *outline*, which is all the rest.
"""

import contextlib
import pickle
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax import Array
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jbeam.compiler import cache, keys
from jbeam.compiler.support import Options

P = ParamSpec("P")
T = TypeVar("T")

_DEBUGGING_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
"""These settings of JAX work only with its usual way of calling a program."""


class _Slot(NamedTuple):
    """Stands for an array in an outline, with what tracing can see of that array."""

    shape: tuple[int, ...] = ()
    dtype: DTypeLike | None = None
    weak_type: bool = False


class _Outline(NamedTuple):
    """A pytree without the values of its arrays."""

    structure: PyTreeDef
    leaves: tuple[object, ...]
    """A `_Slot` for each array, and every other leaf as it is."""

    def filled_with(self, arrays: Iterable[Array]) -> PyTree:
        """Rebuild the pytree, with the next of `arrays` in each slot."""
        remaining = iter(arrays)
        leaves = [next(remaining) if _is_slot(leaf) else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)

    def with_blank_slots(self) -> "_Outline":
        """Keep only where the arrays go, and forget their shapes and types."""
        leaves = tuple(_Slot() if _is_slot(leaf) else leaf for leaf in self.leaves)
        return _Outline(self.structure, leaves)


class _SplitTree(NamedTuple):
    """The two parts of a pytree. `outline.filled_with(arrays)` gives the pytree back."""

    arrays: list[Array]
    outline: _Outline


class _Signature(NamedTuple):
    """Within one process, calls of a function that agree in all of this share a program."""

    arguments: _Outline
    leaf_types: tuple[type, ...]
    """Python takes 1, 1.0 and True to be equal, but each may trace to another program."""
    settings: str


class _LoweredProgram(NamedTuple):
    """A function that has been traced, and is ready to be compiled."""

    lowered: Lowered
    result: _Outline


class _Program(NamedTuple):
    """An executable, and the outline that turns the arrays it returns into a result."""

    executable: Compiled
    result: _Outline


class _Entry(NamedTuple):
    """A `_Program` as the cache holds it."""

    packed_executable: bytes
    pickled_result: bytes


def available() -> bool:
    """Tell whether a call that is made now may use `stored_jit`.

    Returns:
        True inside the command, if JAX's cache is on, none of its debugging modes is on, and it
        has a single CPU device.
    """
    if cache.source is None:
        return False
    # JAX adds its settings to `config` as it loads, so the type checker does not know them.
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return False
    if any(getattr(jax.config, name) for name in _DEBUGGING_SETTINGS):
        return False
    return jax.device_count("cpu") == 1


def stored_jit(
    function: Callable[P, T], options: Options, origin: Callable[P, T]
) -> Callable[P, T]:
    """Like `equinox.filter_jit` with compiler options, but the executables are kept on disk.

    Args:
        function: Takes and returns pytrees. It must depend on nothing but its arguments and
            `origin`.
        options: The options for XLA.
        origin: The function that `function` wraps, which stands for it in the key.

    Returns:
        A function to call outside any transformation. For each new kind of arguments it loads a
        stored program, or else compiles one and stores that if it can.
    """
    programs: dict[_Signature, _Program] = {}
    locks: dict[_Signature, threading.Lock] = {}

    def load_or_compile(arguments: _SplitTree, settings: str) -> _Program:
        key = keys.key_for(origin, options, arguments.outline, settings)
        if key is None:
            return _compile(_lower(function, function.__name__, options, arguments))
        stored = _load(key)
        if stored is not None:
            return stored
        # A name of its own keeps a stored program apart from what JAX's own cache holds.
        name = f"stored_{function.__name__}"
        return _compile_and_store(key, _lower(function, name, options, arguments))

    def program_for(arguments: _SplitTree) -> _Program:
        leaf_types = tuple(type(leaf) for leaf in arguments.outline.leaves)
        signature = _Signature(arguments.outline, leaf_types, _jax_settings())
        program = programs.get(signature)
        if program is not None:
            return program
        # Threads that need the same program wait for one compilation, and the others go on.
        lock = locks.setdefault(signature, threading.Lock())
        with lock:
            if signature not in programs:
                programs[signature] = load_or_compile(arguments, signature.settings)
        return programs[signature]

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = _split((args, kwargs))
        program = program_for(arguments)
        result_arrays = program.executable(*arguments.arrays)
        return program.result.filled_with(result_arrays)

    return call


def _jax_settings() -> str:
    """JAX's present settings as text. Those of its caches are left out, as they change no code."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    return repr(settings)


def _split(tree: PyTree) -> _SplitTree:
    """Take the arrays out of a pytree, and leave a slot in the place of each."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    outline_leaves: list[object] = []
    for leaf in leaves:
        if eqx.is_array(leaf):
            weak_type = getattr(leaf, "weak_type", False)  # NumPy's arrays have no such attribute.
            arrays.append(leaf)
            outline_leaves.append(_Slot(leaf.shape, leaf.dtype, weak_type))
        else:
            outline_leaves.append(leaf)
    return _SplitTree(arrays, _Outline(structure, tuple(outline_leaves)))


def _is_slot(leaf: object) -> bool:
    return type(leaf) is _Slot


def _lower(
    function: Callable[P, T], name: str, options: Options, arguments: _SplitTree
) -> _LoweredProgram:
    """Trace and lower `function` as a program, called `name`, that takes and returns arrays."""
    # `jit` returns only arrays, so the rest of the result leaves the trace by way of this list.
    result_outlines: list[_Outline] = []
    # JAX may keep the traced function alive, so that must not close over the arrays themselves.
    argument_outline = arguments.outline

    def on_arrays(*arrays: Array) -> Sequence[Array]:
        args, kwargs = argument_outline.filled_with(arrays)
        result = _split(function(*args, **kwargs))
        result_outlines.append(result.outline.with_blank_slots())
        return result.arrays

    on_arrays.__name__ = name
    lowered = jax.jit(on_arrays, compiler_options=options).lower(*arguments.arrays)
    return _LoweredProgram(lowered, result_outlines[-1])


def _compile(program: _LoweredProgram) -> _Program:
    """Compile a program for this process only."""
    return _Program(program.lowered.compile(), program.result)


def _compile_and_store(key: str, program: _LoweredProgram) -> _Program:
    """Compile a program, and keep it for later processes if that can be done."""
    with contextlib.suppress(Exception):  # What cannot be stored is compiled each time.
        from jbeam.compiler import executables

        compilation = executables.compile_and_pack(program.lowered)
        if compilation.packed:
            _store(key, compilation.packed, program.result)
        return _Program(compilation.executable, program.result)
    return _compile(program)


def _store(key: str, packed_executable: bytes, result: _Outline) -> None:
    """Keep the program, unless the static parts of its result would not come back as they are."""
    with contextlib.suppress(Exception):  # Pickling raises all kinds of error.
        pickled_result = _pickle_outline(result)
        if _unpickle_outline(pickled_result) == result:
            entry = _Entry(packed_executable, pickled_result)
            cache.write(key, pickle.dumps(entry))


def _load(key: str) -> _Program | None:
    """The program that is stored under `key`, or None if there is none that loads."""
    with contextlib.suppress(Exception):  # An entry that does not load is made again.
        content = cache.read(key)
        if content:
            from jbeam.compiler import executables

            entry: _Entry = pickle.loads(content)
            executable = executables.unpack(entry.packed_executable)
            return _Program(executable, _unpickle_outline(entry.pickled_result))
    return None


def _pickle_outline(outline: _Outline) -> bytes:
    """Pickle the pytree that the outline describes, with its slots where the arrays were."""
    tree_with_slots = outline.structure.unflatten(outline.leaves)
    return pickle.dumps(tree_with_slots)


def _unpickle_outline(pickled: bytes) -> _Outline:
    """Undo `_pickle_outline`."""
    tree_with_slots = pickle.loads(pickled)
    # A slot is a tuple, which JAX would otherwise take apart.
    leaves, structure = jax.tree.flatten(tree_with_slots, is_leaf=_is_slot)
    return _Outline(structure, tuple(leaves))
