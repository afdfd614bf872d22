"""Finds out whether this JAX can run the kernels, with which options, and whether it stores them.

A mismatch with JAX's internals can abort the process. So a version that jbeam was not tested on
first gets a trial in a child process, whose outcome is kept in the cache's folder.
"""

import contextlib
import functools
import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib

from jbeam import writing
from jbeam.compiler import cache, installation
from jbeam.compiler.operations import KNOWN_OPERATIONS
from jbeam.errors import JbeamWarning

Options = dict[str, str | int | bool]

TESTED = ("0.10.2", "0.12.1")
"""These need no trial. Add a version only once tests/compiler and tests/loop pass on it."""

OPTIONS: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # A kernel cannot hold these fusions.
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # It slows short inner products.
    "xla_backend_optimization_level": 2,  # Level 3 unrolls short loops instead of vectorising.
}
if jax.__version_info__ < (0, 11):  # Later versions have no choice.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False  # They double the time to compile.

_TRIAL_SECONDS = 180
"""A trial takes about ten seconds, and many processes may start theirs on one machine at once."""

_STOPPING_SIGNALS = ("SIGHUP", "SIGINT", "SIGKILL", "SIGTERM")
_one_trial_at_a_time = threading.Lock()


class Support(NamedTuple):
    """What is known to work on this installation."""

    options: Options
    """The compiler options that XLA takes."""
    operations: list[str]
    """What a kernel may hold."""
    stores: bool = False
    """Whether an executable survives being stored and loaded."""
    refusal: str = ""
    """Why there can be no kernels at all, if that is so."""


class _NoVerdict(Exception):
    """The trial did not run to its end, for a reason that says nothing about JAX."""


def current() -> Support:
    """What this process's JAX supports. The first call warns if that rules the kernels out."""
    with _one_trial_at_a_time:
        return _found()


@functools.cache
def _found() -> Support:
    if jax.__version__ in TESTED and jaxlib.__version__ in TESTED:
        return Support(OPTIONS, sorted(KNOWN_OPERATIONS), stores=True)
    try:
        support = _remembered() or _remember(_run_trial())
    except _NoVerdict as error:
        support = Support({}, [], refusal=str(error))
    if support.refusal:
        warn_of_slow_path(support.refusal)
    return support


def warn_of_slow_path(reason: str) -> None:
    """Tell the user that the kernels are not in use, and what to do about it."""
    warnings.warn(
        f"jbeam's fast CPU kernels do not run on JAX {jax.__version__} here ({reason}). The "
        "results are the same, but runs may be several times slower. jbeam was tested on JAX "
        f"{' and '.join(TESTED)}. JBEAM_PLAIN_XLA=1 hides this notice.",
        JbeamWarning,
        stacklevel=3,
    )


def _verdict_file() -> Path:
    """Its name changes with the installation and with the code that was tried."""
    digest = hashlib.sha256(installation.describe().encode())
    for module in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(module.read_bytes())
    return cache.own_folder() / f"jbeam-trial-{digest.hexdigest()}.json"


def _remembered() -> Support | None:
    with contextlib.suppress(OSError, ValueError, TypeError):  # A damaged file means a new trial.
        return Support(**json.loads(_verdict_file().read_bytes()))
    return None


def _remember(support: Support) -> Support:
    with contextlib.suppress(OSError):  # With nowhere to write, each process has its own trial.
        file = _verdict_file()
        writing.write_files(file.parent, {file.name: [json.dumps(support._asdict()).encode()]})
    return support


def _run_trial() -> Support:
    """The last verdict that `trial.py` gave before it ended, in whatever way."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise _NoVerdict("there is no Python to try them in")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            report = Path(scratch, "verdicts")
            ended = subprocess.run(
                [sys.executable, "-m", "jbeam.compiler.trial", report],
                cwd=scratch,
                env=_trial_environment(scratch),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_TRIAL_SECONDS,
                start_new_session=True,  # Otherwise the user's Ctrl-C would pass for a failure.
            )
            verdicts = report.read_text("utf-8").splitlines() if report.exists() else []
    except subprocess.TimeoutExpired:
        raise _NoVerdict(f"their trial took over {_TRIAL_SECONDS} s") from None
    except OSError as error:
        raise _NoVerdict(f"their trial could not start: {error.strerror}") from None
    if -ended.returncode in {getattr(signal, name, None) for name in _STOPPING_SIGNALS}:
        raise _NoVerdict("their trial was stopped")
    if not verdicts:
        raise _NoVerdict("their trial could not start")
    return Support(**json.loads(verdicts[-1]))


def _trial_environment(scratch: str) -> dict[str, str]:
    """The child imports what this process does, and has JAX's defaults and a cache of its own."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return inherited | {
        "JAX_COMPILATION_CACHE_DIR": scratch,
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path),
        "PYTHONWARNINGS": "ignore",
    }
