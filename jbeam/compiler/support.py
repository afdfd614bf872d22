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
"""XLA's options by name, as `jax.jit` takes them in `compiler_options`."""

TESTED = ("0.10.2", "0.12.1")
"""These versions of JAX need no trial. Add one only once tests/compiler and tests/loop pass."""

OPTIONS: Options = {
    # A kernel cannot hold the fusions of the YNNPACK library, so none are made.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Vectors may be up to 512 bits wide, where the processor has them.
    "xla_cpu_prefer_vector_width": 512,
    # This pass slows short inner products.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    # Level 3 unrolls short loops instead of vectorising them.
    "xla_backend_optimization_level": 2,
}
"""The options that a program with kernels is compiled with, as far as XLA takes them."""

if jax.__version_info__ < (0, 11):
    # The fusion emitters double the time to compile. Later versions of JAX offer no choice.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False

_TRIAL_SECONDS = 180
"""A trial takes about ten seconds, but many processes may start theirs on one machine at once."""

_STOPPING_SIGNALS = ("SIGHUP", "SIGINT", "SIGKILL", "SIGTERM")
"""These signals come from outside a process, so a trial that one ends says nothing about JAX."""

_one_trial_at_a_time = threading.Lock()


class Support(NamedTuple):
    """What is known to work on this installation."""

    options: Options
    """The compiler options that XLA takes."""
    operations: list[str]
    """The names of the primitives that a kernel may hold."""
    stores: bool = False
    """Whether an executable survives being stored and loaded."""
    refusal: str = ""
    """Why there can be no kernels at all. It is empty if there can be."""

    @classmethod
    def refused(cls, reason: str) -> "Support":
        """Describe an installation on which the kernels cannot be used.

        Args:
            reason: A clause about the kernels for the user's warning, such as "they crashed in
                a trial".

        Returns:
            A verdict with that refusal, and with no options or operations.
        """
        return cls(options={}, operations=[], refusal=reason)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Support":
        """Read a verdict back.

        Args:
            text: What `to_json` gave.

        Returns:
            The verdict.

        Raises:
            ValueError: If the text is not JSON.
            TypeError: If it does not have the fields of a verdict.
        """
        return cls(**json.loads(text))

    def to_json(self) -> str:
        """Write the verdict down for another process.

        Returns:
            One line of JSON, without a line break.
        """
        return json.dumps(self._asdict())


class _NoVerdict(Exception):
    """The trial did not run to its end, for a reason that says nothing about JAX."""


def current() -> Support:
    """Find out what this process's JAX supports.

    The first call may wait for a trial, and warns if the kernels are ruled out.

    Returns:
        The verdict, which stays the same for the life of the process.
    """
    with _one_trial_at_a_time:
        return _find_support()


def warn_of_slow_path(reason: str) -> None:
    """Tell the user that the kernels are not in use, and what to do about it.

    Args:
        reason: A short clause, or the first line of an error. It is shown in brackets.
    """
    tested_versions = " and ".join(TESTED)
    warnings.warn(
        f"jbeam's fast CPU kernels do not run on JAX {jax.__version__} here ({reason}). The "
        "results are the same, but runs may be several times slower. jbeam was tested on JAX "
        f"{tested_versions}. JBEAM_PLAIN_XLA=1 hides this notice.",
        JbeamWarning,
        stacklevel=3,
    )


@functools.cache
def _find_support() -> Support:
    """Trust a tested JAX, and go by a trial for any other."""
    if jax.__version__ in TESTED and jaxlib.__version__ in TESTED:
        return Support(OPTIONS, sorted(KNOWN_OPERATIONS), stores=True)
    verdict = _remembered()
    if verdict is None:
        try:
            verdict = _run_trial()
        except _NoVerdict as error:
            # This refusal is not remembered, so that the next process tries again.
            verdict = Support.refused(str(error))
        else:
            _remember(verdict)
    if verdict.refusal:
        warn_of_slow_path(verdict.refusal)
    return verdict


def _verdict_file() -> Path:
    """Where a verdict is kept. The name changes with the installation and the code under trial."""
    tried_code = cache.source_digest(Path(__file__).parent)
    description = f"{installation.describe()} {tried_code}"
    digest = hashlib.sha256(description.encode()).hexdigest()
    return cache.own_folder() / f"jbeam-trial-{digest}.json"


def _remembered() -> Support | None:
    """The verdict of an earlier trial. A missing or damaged file gives None, and so a new trial."""
    try:
        return Support.from_json(_verdict_file().read_bytes())
    except (OSError, ValueError, TypeError):
        return None


def _remember(verdict: Support) -> None:
    """Keep a verdict for later processes. With nowhere to write, each has a trial of its own."""
    with contextlib.suppress(OSError):
        file = _verdict_file()
        content = verdict.to_json().encode()
        writing.write_files(file.parent, {file.name: [content]})


def _run_trial() -> Support:
    """Run `trial.py`, and return the last verdict that it gave before it ended, in whatever way."""
    # In a frozen application, `sys.executable` is that application and not Python.
    if not sys.executable or getattr(sys, "frozen", False):
        raise _NoVerdict("there is no Python to try them in")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            report = Path(scratch, "verdicts")
            exit_status = _run_child(scratch, report)
            verdicts = report.read_text("utf-8").splitlines() if report.exists() else []
    except subprocess.TimeoutExpired:
        raise _NoVerdict(f"their trial took over {_TRIAL_SECONDS} s") from None
    except OSError as error:
        raise _NoVerdict(f"their trial could not start: {error.strerror}") from None
    if _was_stopped(exit_status):
        raise _NoVerdict("their trial was stopped")
    if not verdicts:
        raise _NoVerdict("their trial could not start")
    return Support.from_json(verdicts[-1])


def _run_child(scratch: str, report: Path) -> int:
    """Have a child in the folder `scratch` write its verdicts to `report`. Return its status."""
    child = subprocess.run(
        [sys.executable, "-m", "jbeam.compiler.trial", report],
        cwd=scratch,
        env=_trial_environment(scratch),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=_TRIAL_SECONDS,
        start_new_session=True,  # Otherwise the user's Ctrl-C would pass for a failure.
    )
    return child.returncode


def _was_stopped(exit_status: int) -> bool:
    """Whether a child was ended from outside, rather than by a crash of its own."""
    # Windows lacks some of these signals.
    stopping = {getattr(signal, name, None) for name in _STOPPING_SIGNALS}
    signal_number = -exit_status  # That is how `subprocess` reports an end by a signal.
    return signal_number in stopping


def _trial_environment(scratch: str) -> dict[str, str]:
    """The child imports what this process does, and has JAX's defaults and a cache of its own."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    # The child works in another folder, where a relative path would lead elsewhere.
    import_folders = [str(Path(folder).absolute()) for folder in sys.path]
    return inherited | {
        "JAX_COMPILATION_CACHE_DIR": scratch,
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(import_folders),
        "PYTHONWARNINGS": "ignore",
    }
