"""A folder that holds one result. A file in it is whole or absent, and is never lost silently."""

import contextlib
import contextvars
import csv
import errno
import hashlib
import json
import os
import secrets
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jbeam.errors import InputError

DATA, RUNS, SCENARIO, METADATA = "result.nc", "runs.csv", "scenario.toml", "metadata.json"
USUAL_FILES = (DATA, RUNS, SCENARIO, METADATA)
FIGURE_FORMATS = contextvars.ContextVar[tuple[str, ...]]("figure formats", default=("png",))
Pieces = Iterable[bytes | memoryview]
_DRAFT = ".jbeam-draft"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class FolderTaken(InputError):
    """Another result is in the folder, or is being written to it."""


def check_folder(folder: Path, overwrite: bool = False) -> None:
    """Refuse a folder that cannot be written or that holds a result. This leaves nothing behind."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if _is_there(path))
        with tempfile.TemporaryDirectory(dir=nearest):
            pass
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise _write_error(folder, error) from None
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    if not overwrite:
        refuse_existing(folder, USUAL_FILES)


def refuse_existing(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise FolderTaken(
                f"{folder} already holds {'a result' if name == DATA else name}. Choose another "
                "folder, or replace it with --overwrite (overwrite=True in Python)."
            )


def refuse_inputs(folder: Path, names: Iterable[str], inputs: Iterable[str | Path]) -> None:
    """Refuse to write any of `names` if it is one of `inputs`, by whatever path or link."""
    for name in _among(folder, names, inputs):
        raise InputError(
            f"{folder / name} is an input of this study, and the result has a file of that name. "
            "No input is ever replaced, so nothing was saved. Choose another folder with --out."
        )


@contextlib.contextmanager
def drawing_also(formats: str | Iterable[str] | None) -> Iterator[None]:
    """Results that are saved within the block have their figures in these formats too."""
    listed = formats.split(",") if isinstance(formats, str) else formats or ()
    kinds = [str(kind).strip().lstrip(".").lower() for kind in listed]
    if unknown := [kind for kind in kinds if kind not in ("png", "svg", "pdf")]:
        raise InputError(f"Figures cannot be saved as {unknown[0]!r}. Choose svg, pdf or svg,pdf.")
    before = FIGURE_FORMATS.set(tuple(dict.fromkeys([*FIGURE_FORMATS.get(), *kinds])))
    try:
        yield
    finally:
        FIGURE_FORMATS.reset(before)


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other writers out. The claim also ends if the process is killed."""
    check_folder(folder, overwrite=True)
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        for draft in folder.glob(f".*{_DRAFT}"):  # Left by a writer that was killed.
            draft.unlink(missing_ok=True)
        yield


def write_result(
    folder: Path,
    files: Mapping[str, Pieces],
    metadata: Mapping[str, Any],
    inputs: Iterable[str | Path],
    overwrite: bool,
) -> list[Path]:
    """Put a result in a claimed folder, in the place of any earlier one and of none of `inputs`.

    The metadata lists the files with their digests, so that the next result knows which to remove.
    """
    inputs, files = list(inputs), dict(files)
    names = [*files, METADATA]
    for name in _among(folder, files, inputs):  # Such as a stored scenario that is run again.
        files[name] = [content := b"".join(files[name])]
        if content == (folder / name).read_bytes():
            names.remove(name)
    refuse_inputs(folder, names, inputs)
    for path in filter(Path.is_dir, (folder / name for name in names)):
        raise FolderTaken(f"{path} is a folder, where the result needs a file. Choose another.")
    if not overwrite:
        refuse_existing(folder, names)
    left = set(_earlier_files(folder)) - {*files} if overwrite else set()
    left -= {*_among(folder, left, inputs)}
    digests = {name: hashlib.sha256() for name in files if name in names and name != DATA}

    def digested(name: str) -> Iterator[bytes | memoryview]:
        for piece in files[name]:
            digests[name].update(piece)
            yield piece

    def listing() -> Iterator[bytes]:
        listed = {name: digest.hexdigest() for name, digest in digests.items()}
        yield json.dumps({**metadata, "files": listed}, indent=2).encode() + b"\n"

    # The data comes last, because it marks a whole result.
    write_files(
        folder,
        {name: digested(name) for name in digests} | {METADATA: listing(), DATA: files[DATA]},
    )
    with _explained(folder):
        for name in left:
            (folder / name).unlink(missing_ok=True)
    return [folder / name for name in [*files, METADATA]]


def _among(folder: Path, names: Iterable[str], inputs: Iterable[str | Path]) -> list[str]:
    read = set(map(_identity, inputs)) - {None}
    return [name for name in names if _identity(folder / name) in read]


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        status = Path(path).expanduser().stat()
    except (OSError, ValueError, RuntimeError):
        return None
    return status.st_dev, status.st_ino


def _earlier_files(folder: Path) -> Iterator[str]:
    """The files that the folder's result wrote, and that nobody has changed since."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, csv.Error):
        metadata = json.loads((folder / METADATA).read_bytes())
        listed = metadata["files"] if "files" in metadata else _unlisted_files(folder, metadata)
        for path in folder.iterdir():
            if path.name in listed and path.is_file() and not path.is_symlink():
                with path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
                if listed[path.name] in (digest, None):
                    yield path.name


def _unlisted_files(folder: Path, metadata: Mapping[str, Any]) -> dict[str, None]:
    """jbeam 0.1.0 kept no list. A tuning wrote a scenario for each run, just before its data."""
    if metadata["study"] != "tune":
        return {}
    with (folder / RUNS).open(newline="", encoding="utf-8") as file:
        count = sum(1 for _ in csv.DictReader(file))
    numbered = [f"tuned-{number:0{len(str(count))}}.toml" for number in range(1, count + 1)]
    paths = [folder / name for name in ["tuned.toml", *(numbered if count > 1 else ())]]
    begun, ended = ((folder / name).stat().st_mtime_ns for name in (RUNS, DATA))
    return {
        path.name: None
        for path in paths
        if path.exists() and begun <= path.stat().st_mtime_ns <= ended
    }


def write_files(folder: Path, files: Mapping[str, Pieces]) -> list[Path]:
    """Write each file from its pieces. None takes its name before all are whole on the disk."""
    drafts = {name: folder / f".{name}.{secrets.token_hex(4)}{_DRAFT}" for name in files}
    try:
        with _explained(folder):
            folder.mkdir(exist_ok=True)
            for name, pieces in files.items():
                with drafts[name].open("xb") as file:
                    file.writelines(pieces)
                    file.flush()
                    os.fsync(file.fileno())
            return [draft.replace(folder / name) for name, draft in drafts.items()]
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _is_there(path: Path) -> bool:
    try:
        path.lstat()
    except FileNotFoundError:
        return False
    return True


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderTaken(
                f"Another jbeam process is writing to {folder}. "
                "Wait for it to end, or choose another folder."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks. Each file is still whole.
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _write_error(folder, error) from error


def _write_error(folder: Path, error: OSError) -> OSError:
    cause = error.strerror or error
    if error.errno in _NO_ROOM:
        return OSError(
            f"The disk is full: no room to write in {folder} ({cause}). What the folder held is "
            "intact. Free some space, and try again."
        )
    return OSError(f"Cannot write to {folder}: {cause}. Try another folder.")
