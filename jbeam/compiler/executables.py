"""Turns a compiled CPU program into bytes, and back.

This module rests on JAX's internals. Import it only where its failure has a fallback.
"""

import math
import pickle
import re

import jax
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

_CUSTOM_CALL = re.compile(r'custom_call\s+@"?([\w.$]+)')


def compile_and_pack(lowered: Lowered) -> tuple[Compiled, bytes | None]:
    """The executable, and its bytes if another process could run them."""
    calls = set(_CUSTOM_CALL.findall(lowered.as_text()))
    # Lowering sets a custom call up. That of LAPACK is the only one that `unpack` can make up for.
    if not all(name.startswith("lapack_") for name in calls):
        return lowered.compile(), None
    # An executable that came from JAX's own cache serialises without its code, so it is kept out.
    with persistent_cache_min_compile_time_secs(math.inf):
        executable = lowered.compile()
    needs_lapack = bool(calls)
    return executable, pickle.dumps((serialize_executable.serialize(executable), needs_lapack))


def unpack(content: bytes) -> Compiled:
    """The executable on the CPU, also where JAX's default backend is a GPU."""
    (code, inputs, outputs), needs_lapack = pickle.loads(content)
    if needs_lapack:
        _set_up_lapack()
    return serialize_executable.deserialize_and_load(code, inputs, outputs, backend="cpu")


def _set_up_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
