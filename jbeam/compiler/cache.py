"""The folder that keeps compiled programs between commands.

It holds JAX's own entries, which save compiling, those of `programs.py`, which also save tracing,
and the outcome of a new JAX's trial. Each is dropped and made again if it is damaged.

This module never imports JAX, because the command sets the folder up before JAX reads its settings.
"""

import contextlib
import hashlib
import os
import re
import zlib
from pathlib import Path

from jbeam import writing

JAX_COMPLAINT = (
    r"Error (?P<action>reading|writing) persistent compilation cache entry "
    r"for '(?P<function>[^']*)'"
)
"""The pattern of the warning that JAX gives when one of its own entries fails."""

_FOLDER_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
"""JAX takes its cache folder from this environment variable, and jbeam shares that folder."""

_MAX_BYTES = 500_000_000
"""Every new size of problem adds entries, so the oldest are dropped beyond this total."""

_PACKAGE = Path(__file__).parents[1]
"""The folder of jbeam's code, any file of which may take part in tracing a program."""

source: str | None = None
"""The digest of jbeam's code as the command began.

Outside the command it is None, and then no program is stored.
"""


def use_compilation_cache() -> None:
    """Turn the cache on for this process, and drop the oldest entries if it has grown too large.

    This points JAX at jbeam's cache folder, unless the user has chosen a folder or none is
    writable. Call it before JAX is imported, because JAX reads its settings then.
    """
    global source
    # Most of jbeam's programs compile in about JAX's default threshold of one second.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with contextlib.suppress(OSError):
        if _FOLDER_VARIABLE not in os.environ:
            _point_jax_at_own_folder()
        folder = _folder()
        if folder is not None:
            source = source_digest()
            # The user may have chosen this folder, so only jbeam's own entries are dropped.
            _drop_oldest(folder, "jbeam-*")


def own_folder() -> Path:
    """Find the folder for what jbeam keeps between processes.

    Returns:
        The folder that the user chose, or else jbeam's own, which is made if need be.

    Raises:
        OSError: If there is no home folder, or jbeam's folder cannot be made.
    """
    chosen = _folder()
    if chosen is not None:
        return chosen
    try:
        user_caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError as error:
        raise FileNotFoundError("There is no home folder.") from error
    folder = Path(user_caches) / "jbeam"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def read(key: str) -> bytes | None:
    """Fetch an entry that `write` has kept.

    Args:
        key: The name under which the entry was written.

    Returns:
        The entry's content, or None if it is missing or damaged.
    """
    folder = _folder()
    if folder is None:
        return None
    try:
        compressed = (folder / _file_name(key)).read_bytes()
        entry = zlib.decompress(compressed)  # This also verifies a checksum.
    except (OSError, zlib.error):
        return None
    # An entry begins with its key, so a file under the wrong name is not taken for this one.
    header = key.encode()
    if not entry.startswith(header):
        return None
    return entry.removeprefix(header)


def write(key: str, content: bytes) -> None:
    """Keep an entry if there is room, and if jbeam's code is still what the key was made from.

    Args:
        key: The entry's name, which becomes part of a file's name.
        content: What `read` will return for this key, in this process or a later one.
    """
    folder = _folder()
    if folder is None:
        return
    with contextlib.suppress(OSError):
        # Modules load on first use, so after an edit the program may come from the newer code.
        if source_digest() != source:
            return
        compressed = zlib.compress(key.encode() + content, level=1)
        writing.write_files(folder, {_file_name(key): [compressed]})


def mend(warning: str) -> str:
    """Drop an entry that JAX warns of, because JAX would never replace it.

    Args:
        warning: The text of any warning.

    Returns:
        What to tell the user. A warning that is not about the cache comes back unchanged.
    """
    complaint = re.match(JAX_COMPLAINT, warning)
    folder = _folder()
    if complaint is None or folder is None:
        return warning
    with contextlib.suppress(OSError):
        # JAX names the function but not the entry, and the entries' format is its own affair.
        # So every entry of that function is dropped.
        suspects = list(folder.glob(f"{complaint['function']}-*-cache"))
        for path in suspects:
            path.unlink(missing_ok=True)
    if complaint["action"] == "reading":
        return f"A damaged program in {folder} was dropped, and is compiled again."
    return (
        f"Compiled programs cannot be kept in {folder}, so the next command will be slow too. "
        "Check that its disk has room."
    )


def source_digest(folder: Path = _PACKAGE) -> str | None:
    """Digest the code in a folder, so that what was made from other code is not reused.

    Args:
        folder: Its Python files count, at any depth. By default it is the whole of jbeam.

    Returns:
        A hexadecimal digest of the files' names and contents. It is None if there are no such
        files, as in an installation that has only bytecode.
    """
    paths = sorted(folder.rglob("*.py"), key=str)
    if not paths:
        return None
    digest = hashlib.sha256()
    for path in paths:
        name = os.fsencode(path.relative_to(folder))
        digest.update(name + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()


def _point_jax_at_own_folder() -> None:
    """Have JAX keep its entries in jbeam's own folder, if that can be written."""
    folder = own_folder()
    if os.access(folder, os.W_OK):
        os.environ[_FOLDER_VARIABLE] = str(folder)
        _drop_oldest(folder, "*-cache")


def _folder() -> Path | None:
    """The folder that JAX is pointed at, or None if there is none or it is a remote address."""
    name = os.environ.get(_FOLDER_VARIABLE, "")
    if not name or "://" in name:
        return None
    return Path(name)


def _file_name(key: str) -> str:
    return f"jbeam-{key}-cache"


def _drop_oldest(folder: Path, pattern: str) -> None:
    """Of the files that match `pattern`, keep only the newest that fit in `_MAX_BYTES`.

    JAX has a bound of its own. But that takes a file lock for every read, and commands that run
    side by side would queue for it.
    """
    with contextlib.suppress(OSError):
        statuses = {path: path.stat() for path in folder.glob(pattern)}
        newest_first = sorted(statuses, key=lambda path: statuses[path].st_mtime, reverse=True)
        total_bytes = 0
        for path in newest_first:
            total_bytes += statuses[path].st_size
            if total_bytes > _MAX_BYTES:
                path.unlink(missing_ok=True)
