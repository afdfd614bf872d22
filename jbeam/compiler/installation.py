"""Describes the machine and the libraries, for the key of all that is kept between processes."""

import contextlib
import functools
import importlib.util
import os
import platform
import sys
from pathlib import Path

import jax
import numpy as np

LIBRARIES = (
    "jax",
    "jaxlib",
    "equinox",
    "numpy",
    "scipy",
    "diffrax",
    "optax",
    "optimistix",
    "lineax",
)
"""The libraries whose code can take part in tracing a program."""

_PROCESSOR_LINES = ("model", "flags", "Features", "CPU part")


@functools.cache
def describe() -> str:
    """Text that changes whenever the same program could compile to something else."""
    variables = [item for item in os.environ.items() if item[0].startswith(("XLA_", "EQX_"))]
    return repr([sys.version, jax.__version__, _processor(), _libraries(), sorted(variables)])


def _libraries() -> list[tuple[str, int]]:
    """Each library's place and time of installing, found without importing it."""
    specs = filter(None, map(importlib.util.find_spec, LIBRARIES))
    return [(spec.origin, Path(spec.origin).stat().st_mtime_ns) for spec in specs if spec.origin]


def _processor() -> str:
    """The kind of processor where it is known, so that like machines share programs."""
    with contextlib.suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        lines = [line for line in first_core.splitlines() if line.startswith(_PROCESSOR_LINES)]
        if lines:
            return repr(lines)
    return repr([platform.node(), np.show_config(mode="dicts").get("SIMD Extensions")])
