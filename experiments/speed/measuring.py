"""Times calls and whole processes, and names the hardware."""

import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jbeam.execution.devices import workers

_ROOT = Path(__file__).parents[2]
# A child's peak memory starts at its parent's size, so a small process starts the command.
_LAUNCHER = """
import resource, subprocess, sys, time
begin = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - begin, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
START = [sys.executable, "-c", "import jax.numpy as j; j.ones(2)"]
"""The least that any command costs: Python imports JAX and makes an array."""
_RSS_BYTES = 1 if sys.platform == "darwin" else 1024
_BURST_SECONDS = 0.1


def fastest(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each call's least time. They take turns, so that a busy spell slows them all alike."""
    least = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            until = time.perf_counter() + _BURST_SECONDS
            while (begin := time.perf_counter()) < until:
                call()
                least[name] = min(least[name], time.perf_counter() - begin)
    return least


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    printed: str


def run_process(command: list[str], cache: Path, source: Path = _ROOT) -> Usage:
    """Run a command in an empty folder, with its compiled programs kept in `cache`.

    The package `jbeam` comes from the folder `source`.
    """
    packages = [str(source), str(_ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(packages),
    }
    with tempfile.TemporaryDirectory() as folder:
        launch = [sys.executable, "-c", _LAUNCHER, *command]
        report = subprocess.check_output(launch, cwd=folder, env=environment, text=True)
    printed, _, figures = report.rstrip().rpartition("\n")
    seconds, size = map(float, figures.split())
    return Usage(seconds, size * _RSS_BYTES / 1e6, printed)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    device = jax.devices()[0]
    units = "cores" if device.platform == "cpu" else f"× {device.device_kind}"
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}"
        for name in ("jax", "numba", "scipy", "control")
    )
    return (
        f"{processor}, {workers()} {units}; {platform.system()}, "
        f"Python {platform.python_version()}, {versions}."
    )
