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

_VARIABLE_PREFIXES = ("XLA_", "EQX_")
"""XLA and equinox read settings that change a program from environment variables with these."""

_PROCESSOR_LINES = ("model", "flags", "Features", "CPU part")
"""The lines of /proc/cpuinfo that begin so tell which instructions an x86 or ARM processor has."""


@functools.cache
def describe() -> str:
    """Describe Python, the libraries, the processor and the compiler's environment variables.

    Returns:
        Text that changes whenever the same program could compile to something else. It is meant
        to be digested, and has no fixed format.
    """
    return repr([sys.version, jax.__version__, _processor(), _installing_times(), _variables()])


def _variables() -> dict[str, str]:
    """The environment variables that can change a program, in the order of their names."""
    names = [name for name in os.environ if name.startswith(_VARIABLE_PREFIXES)]
    return {name: os.environ[name] for name in sorted(names)}


def _installing_times() -> dict[str, int]:
    """When each library was installed, in ns, by its place. No library is imported for this."""
    times = {}
    for library in LIBRARIES:
        spec = importlib.util.find_spec(library)
        if spec is not None and spec.origin:
            times[spec.origin] = Path(spec.origin).stat().st_mtime_ns
    return times


def _processor() -> str:
    """The kind of processor where it is known, so that like machines share programs."""
    with contextlib.suppress(OSError):
        all_cores = Path("/proc/cpuinfo").read_text()
        first_core, _, _ = all_cores.partition("\n\n")
        lines = [line for line in first_core.splitlines() if line.startswith(_PROCESSOR_LINES)]
        if lines:
            return repr(lines)
    # The kind is unknown, so the machine's name keeps its programs apart from those of others.
    vector_extensions = np.show_config(mode="dicts").get("SIMD Extensions")
    return repr([platform.node(), vector_extensions])
