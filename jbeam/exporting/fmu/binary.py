"""Compiles a unit's sources into a shared library for this platform."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import NamedTuple

# For each of Python's platforms, the start of FMI's name for it and the ending of a library.
_SYSTEMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_COMPILERS = ("cc", "gcc", "clang")
_OPTIONS = ("-std=c99", "-O2", "-shared", "-fPIC")
# In seconds. A large controller compiles in a few, so a compiler that takes this long hangs.
_TIME_LIMIT = 300
_LOAD = "import ctypes, sys; ctypes.CDLL(sys.argv[1])"


class NoBinary(Exception):
    """The sources could not be compiled here. The message says why, as a clause."""


class Binary(NamedTuple):
    """A shared library."""

    platform: str
    """FMI's name for it, such as linux64."""
    file: str
    content: bytes


def build_binary(name: str, sources: Mapping[str, str]) -> Binary:
    """Compile with the compiler that the environment variable CC names, or else a usual one.

    Args:
        name: The unit's.
        sources: The text of each C file and header, by its name.

    Returns:
        The library, which is known to load on this platform.

    Raises:
        NoBinary: If there is no compiler, or if it fails.
    """
    if sys.platform not in _SYSTEMS:
        raise NoBinary(f"FMI 2.0 has no name for the platform {sys.platform}")
    system, ending = _SYSTEMS[sys.platform]
    bits = 64 if sys.maxsize > 2**32 else 32
    compiler = _find_compiler()
    try:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, name + ending)
            _compile(compiler, sources, library)
            _check_loading(compiler, library)
            return Binary(f"{system}{bits}", library.name, library.read_bytes())
    except subprocess.TimeoutExpired:
        raise NoBinary(f"{compiler[0]} did not finish within {_TIME_LIMIT} s") from None
    except OSError as error:
        raise NoBinary(f"the build with {compiler[0]} failed ({error.strerror})") from None


def _find_compiler() -> list[str]:
    """The program's whole path, and any options that CC gives it."""
    chosen = os.environ.get("CC", "").strip()
    if not chosen:
        candidates = [[name] for name in _COMPILERS]
    elif shutil.which(chosen):  # A path may hold spaces or backslashes.
        candidates = [[chosen]]
    else:
        try:
            candidates = [shlex.split(chosen)]
        except ValueError:
            candidates = []
    for program, *options in candidates:
        if path := shutil.which(program):
            return [str(Path(path).absolute()), *options]
    if chosen:
        raise NoBinary(f"CC is {chosen!r}, which is no program")
    raise NoBinary(f"no C compiler was found ({', '.join(_COMPILERS)})")


def _compile(compiler: list[str], sources: Mapping[str, str], library: Path) -> None:
    # A unit must not ship FMI's headers, and none need be installed, so jbeam has a stand-in.
    stand_in = resources.files("jbeam.exporting").joinpath("templates", "fmi_types.h")
    for file, text in {**sources, "fmi2Functions.h": stand_in.read_text("utf-8")}.items():
        library.with_name(file).write_text(text, encoding="utf-8")
    compiled = [file for file in sources if file.endswith(".c")]
    done = _run([*compiler, *_OPTIONS, *compiled, "-lm", "-o", library.name], library.parent)
    if done.returncode != 0:
        lines = done.stdout.strip().splitlines() or [f"exit status {done.returncode}"]
        errors = [line for line in lines if "error" in line.lower()]
        raise NoBinary(f"{compiler[0]} failed ({(errors or lines)[0].strip()})")


def _check_loading(compiler: list[str], library: Path) -> None:
    """CC may name a board's compiler. A child process tries the library, and so lets go of it."""
    done = _run([sys.executable, "-I", "-S", "-c", _LOAD, str(library)], library.parent)
    if done.returncode != 0:
        raise NoBinary(f"{compiler[0]} made no library that loads on this computer")


def _run(command: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        timeout=_TIME_LIMIT,
    )
