"""Turns a compiled CPU program into bytes, and back.

This module rests on JAX's internals. Import it only where its failure has a fallback.
"""

import math
import pickle
import re
from typing import NamedTuple

import jax
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

_CUSTOM_CALL = re.compile(r'custom_call\s+@"?([\w.$]+)')
"""This finds the name of each routine outside XLA that the text of a lowered program calls."""


class Compilation(NamedTuple):
    """A compiled program, in the forms for this process and for a later one."""

    executable: Compiled
    """The program, ready to be called in this process."""
    packed: bytes | None
    """The bytes for `unpack`, or None if another process could not run them."""


class _Contents(NamedTuple):
    """What the packed bytes hold."""

    code: bytes
    input_structure: PyTreeDef
    output_structure: PyTreeDef
    needs_lapack: bool


def compile_and_pack(lowered: Lowered) -> Compilation:
    """Compile a program, and turn it into bytes if another process could run them.

    Args:
        lowered: A program that `jax.jit` has lowered for the CPU.

    Returns:
        The executable, with its bytes if there are any.
    """
    custom_calls = set(_CUSTOM_CALL.findall(lowered.as_text()))
    # Lowering sets a custom call up, and a process that loads the program never lowers it.
    # `unpack` can make up for that only in the case of LAPACK.
    if not all(name.startswith("lapack_") for name in custom_calls):
        return Compilation(lowered.compile(), packed=None)

    # An executable that came from JAX's own cache serialises without its code. No compilation
    # reaches an infinite threshold, so this one never enters that cache.
    with persistent_cache_min_compile_time_secs(math.inf):
        executable = lowered.compile()
    code, input_structure, output_structure = serialize_executable.serialize(executable)
    contents = _Contents(code, input_structure, output_structure, needs_lapack=bool(custom_calls))
    return Compilation(executable, packed=pickle.dumps(contents))


def unpack(packed: bytes) -> Compiled:
    """Load a program without tracing, lowering or compiling it.

    Args:
        packed: The bytes that `compile_and_pack` made on a like installation.

    Returns:
        The executable. It runs on the CPU, also where JAX's default backend is a GPU.
    """
    contents: _Contents = pickle.loads(packed)
    if contents.needs_lapack:
        _set_up_lapack()
    return serialize_executable.deserialize_and_load(
        contents.code, contents.input_structure, contents.output_structure, backend="cpu"
    )


def _set_up_lapack() -> None:
    """Lower a tiny call to LAPACK, because JAX finds its routines when it first lowers one."""
    matrix = np.ones((1, 1), np.float32)
    jax.jit(jax.lax.linalg.cholesky).lower(matrix)
