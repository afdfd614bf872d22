"""Keeps every test, and every process that it starts, inside temporary folders."""

import gc
import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest

_SCRATCH = "JBEAM_TEST_SCRATCH"
# pyproject.toml makes these errors in the tests, and PYTHONWARNINGS in the processes they start.
_DEPRECATIONS = ("DeprecationWarning", "PendingDeprecationWarning", "FutureWarning")


def pytest_configure(config):
    # A job in a shell's background ignores Ctrl-C, which some tests press.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Tracing makes many objects and little garbage, as it does in the command.
    gc.set_threshold(200_000)
    # Workers inherit the environment, so they and all subprocesses share one compilation cache.
    if _SCRATCH in os.environ:
        return
    folder = tempfile.TemporaryDirectory(prefix="jbeam-tests-", ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    scratch = Path(folder.name)
    os.environ.update(
        {
            _SCRATCH: str(scratch),
            "HYPOTHESIS_STORAGE_DIRECTORY": str(scratch / "hypothesis"),
            "IPYTHONDIR": str(scratch / "ipython"),
            "JAX_COMPILATION_CACHE_DIR": str(scratch / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
            "JUPYTER_RUNTIME_DIR": str(scratch / "jupyter"),
            "MPLBACKEND": "Agg",
            "MPLCONFIGDIR": str(scratch / "matplotlib"),
            "OMP_NUM_THREADS": "1",  # The workers fill the cores, and BLAS threads would only spin.
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONWARNINGS": ",".join(f"error::{name}" for name in _DEPRECATIONS),
            "XDG_CACHE_HOME": str(scratch / "cache"),
        }
    )
    for name in ("JBEAM_PUBLIC_MODELS", "JBEAM_PUBLIC_RECORDS"):
        if public := os.environ.get(name):
            os.environ[name] = str(Path(public).resolve())


@pytest.hookimpl(tryfirst=True)  # Before `-m` chooses by the marks.
def pytest_collection_modifyitems(items):
    """The docstrings' examples are part of the manual, so they run with its other examples."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish():
    gc.freeze()  # Or pytest would search every traced program for garbage, several times over.


@pytest.fixture(autouse=True)
def _isolated(tmp_path_factory, monkeypatch):
    """Run in an empty folder, and leave no figure open and JAX's 64-bit mode as it was."""
    import jax

    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))
    x64 = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", x64)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def small_file(_isolated):
    """The name of a file that holds the short scenario of `small_beam`."""
    from tests.small_beam import SMALL

    Path("small.toml").write_text(SMALL.to_toml(), encoding="utf-8")
    return "small.toml"
