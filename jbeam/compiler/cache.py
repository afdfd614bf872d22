"""The folder that keeps compiled programs between commands. This module never imports JAX.

It holds JAX's own entries, which save compiling, those of `programs.py`, which also save tracing,
and the outcome of a new JAX's trial. Each is dropped and made again if it is damaged.
"""

import contextlib
import hashlib
import os
import re
import zlib
from pathlib import Path

from jbeam import writing

JAX_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"
_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_MAX_BYTES = 500_000_000
_PACKAGE = Path(__file__).parents[1]

source: str | None = None
"""The digest of jbeam's code as the command began. Outside the command, no program is stored."""


def use_compilation_cache() -> None:
    """Point JAX at the user's cache folder, unless the user has chosen one or none is writable.

    JAX reads these settings when it is imported.
    """
    global source
    # Most of jbeam's programs compile in about JAX's default threshold of one second.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with contextlib.suppress(OSError):
        if _VARIABLE not in os.environ and os.access(folder := own_folder(), os.W_OK):
            os.environ[_VARIABLE] = str(folder)
            _drop_oldest(folder, "*-cache")
        if chosen := _folder():
            source = _source_digest()
            _drop_oldest(chosen, "jbeam-*")


def own_folder() -> Path:
    """The folder that the user chose, or else jbeam's own, which is made if need be."""
    if chosen := _folder():
        return chosen
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jbeam"
    except RuntimeError as error:
        raise FileNotFoundError("There is no home folder.") from error
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def read(key: str) -> bytes | None:
    """The entry, if it is there and whole."""
    with contextlib.suppress(OSError, zlib.error):
        if folder := _folder():
            path = folder / f"jbeam-{key}-cache"
            content = zlib.decompress(path.read_bytes())  # This verifies a checksum.
            if content.startswith(key.encode()):
                return content[len(key) :]
    return None


def write(key: str, content: bytes) -> None:
    """Keep an entry if there is room, and if jbeam's code is still what the key was made from."""
    with contextlib.suppress(OSError):
        if (folder := _folder()) and _source_digest() == source:
            packed = zlib.compress(key.encode() + content, level=1)
            writing.write_files(folder, {f"jbeam-{key}-cache": [packed]})


def mend(warning: str) -> str:
    """Drop an entry that JAX warns of, which it would never replace. Returns what to say."""
    complaint, folder = re.match(JAX_COMPLAINT, warning), _folder()
    if not (complaint and folder):
        return warning
    with contextlib.suppress(OSError):
        # JAX names the function but not the entry, and the entries' format is its own affair.
        for path in list(folder.glob(f"{complaint[2]}-*-cache")):
            path.unlink(missing_ok=True)
    if complaint[1] == "reading":
        return f"A damaged program in {folder} was dropped, and is compiled again."
    return (
        f"Compiled programs cannot be kept in {folder}, so the next command will be slow too. "
        "Check that its disk has room."
    )


def _folder() -> Path | None:
    name = os.environ.get(_VARIABLE, "")
    return Path(name) if name and "://" not in name else None


def _source_digest() -> str | None:
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"), key=str)
    for path in paths:
        digest.update(os.fsencode(path.relative_to(_PACKAGE)) + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest() if paths else None


def _drop_oldest(folder: Path, pattern: str) -> None:
    # JAX's own bound takes a file lock for every read, which commands run side by side queue for.
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob(pattern)]
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            kept += status.st_size
            if kept > _MAX_BYTES:
                path.unlink(missing_ok=True)
