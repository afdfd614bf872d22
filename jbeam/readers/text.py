"""Open a user's file, and decode text in whichever encoding it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO

from jbeam.errors import InputError
from jbeam.readers.variables import blaming_the_file

# Each compressed format is known by a pattern of its first bytes.
_PACKERS: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    rb"BZh\d1AY&SY": bz2,
    rb"\xfd7zXZ\0": lzma,
}
# Text is read in pieces of this size, so that a file cannot unpack far past its limit.
_PIECE_BYTES = 1 << 24
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_DOS_END_OF_FILE = "\x1a"
# The start of a file is enough to show its encoding, and whether it is text at all.
_SNIFF_LENGTH = 4096


@contextmanager
def open_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a user's file. This is the one place that does so.

    A gzip, bzip2, xz or .zip file is unpacked as it is read. Whatever goes wrong in the `with`
    block is blamed on the file.
    """
    try:
        file = path.open("rb")
    except FileNotFoundError as error:
        raise InputError(f"{path}: there is no such file. Check the path.") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: this is a directory. Name a file in it.") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the file cannot be read ({cause}).") from error
    with file, blaming_the_file(path), _unpacked(path, file) as unpacked:
        yield unpacked


def _unpacked(path: Path, file: io.BufferedReader) -> IO[bytes]:
    """What a compressed file holds, or the file itself if it is not compressed."""
    start = file.peek(10)
    for signature, packer in _PACKERS.items():
        if re.match(signature, start):
            return packer.open(file)
    return _only_member(file) if path.suffix.lower() == ".zip" else file


def _only_member(file: IO[bytes]) -> IO[bytes]:
    """The one file of a ZIP archive. An archive of several, or of arrays, is left as it is."""
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    if len(names) == 1 and not names[0].endswith(".npy"):
        return archive.open(names[0])
    file.seek(0)
    return file


def unpacked_name(path: Path) -> Path:
    """The file's name without .gz, .bz2, .xz or .zip."""
    return Path(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz|zip)$", "", path.name))


def read_start(path: Path, count: int) -> bytes:
    """At most the first `count` bytes of a file that will be opened again."""
    if os.path.exists(path) and path.is_fifo():  # noqa: PTH110 (`Path.exists` may raise)
        raise InputError(f"{path}: this is a pipe, which can be read only once. Save it as a file.")
    with open_file(path) as file:
        return file.read(count)


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file, without a byte-order mark and with "\\n" for every line end."""
    with open_file(path) as file:
        data = bytearray()
        length = path.stat().st_size
        while length <= max_bytes and (piece := file.read(min(_PIECE_BYTES, max_bytes + 1))):
            data += piece
            length = len(data)
    if length > max_bytes:
        raise too_large(path, max_bytes)
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: the file is cut off or is not {error.encoding} text, at byte {error.start}. "
            "Save it again as UTF-8."
        ) from error
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SNIFF_LENGTH):
        raise InputError(f"{path}: this is a binary file, where text is needed. Save it as text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)


def too_large(path: Path, max_bytes: int) -> InputError:
    """The error for a file that holds more than `max_bytes`."""
    return InputError(f"{path}: the file is larger than the limit of {max_bytes:,} bytes.")


def _decode(data: bytearray) -> str:
    """Decode by the byte-order mark, or else in the encoding that the bytes suggest."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # In UTF-16, every second byte of digits and Latin letters is zero.
    even, odd = data[0:_SNIFF_LENGTH:2], data[1:_SNIFF_LENGTH:2]
    if 2 * abs(odd.count(0) - even.count(0)) > len(even):
        return data.decode("utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits and separators are the same in every Windows code page.
        return data.decode("cp1252", errors="replace")
