"""Read WAV recordings."""

import io
import struct
from pathlib import Path
from typing import IO

import numpy as np

from jbeam.readers.text import open_file, read_start, unpacked_name
from jbeam.readers.timing import Step
from jbeam.readers.variables import check_size

# A program that writes to a pipe cannot go back to fill in the length, and leaves one of these.
_NO_LENGTH = (0, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
# SoX leaves this length instead, rounded down to whole frames.
_SOX_NO_LENGTH = 0x7FFFF000
# So many bytes are read of each chunk before the samples, which is ample for the format.
_LONGEST_CHUNK = 1 << 10


def is_wav(path: Path) -> bool:
    """Whether a file is named or starts as a WAV file."""
    return read_start(path, 12)[8:] == b"WAVE" or unpacked_name(path).suffix.lower() == ".wav"


def read_wav(path: Path) -> tuple[np.ndarray, Step]:
    """The samples as stored (samples, channels), and the sample time."""
    from scipy.io import wavfile

    with open_file(path) as file:
        rate, samples = wavfile.read(io.BytesIO(_plain_wav(path, file)))
        by_channel = samples if samples.ndim == 2 else samples[:, None]
        return by_channel, Step(1 / rate, 0, "the file's header")


def channel_names(count: int) -> list[str]:
    """The names by which a user chooses among a recording's channels."""
    if count == 2:
        return ["left", "right"]
    return [f"channel {number}" for number in range(1, count + 1)]


def full_scale(samples: np.ndarray) -> np.ndarray:
    """Integer samples scaled to ±1.

    SciPy aligns 24 bits to the top of 32, so the size of the type gives the scale. Samples of
    8 bits are unsigned.
    """
    if samples.dtype.kind == "f":
        return samples
    half_range = 2.0 ** (8 * samples.itemsize - 1)
    middle = 1 if samples.dtype.kind == "u" else 0
    return samples / half_range - middle


def _plain_wav(path: Path, file: IO[bytes]) -> bytes:
    """The format and the samples alone, with their true lengths, which SciPy takes on trust."""
    file_size = file.seek(0, io.SEEK_END)
    file.seek(0)
    kind, stated_size, form = struct.unpack("<4sI4s", file.read(12))
    if kind not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or form != b"WAVE":
        raise ValueError("it does not start as a WAV file does")
    byte_order = ">" if kind == b"RIFX" else "<"
    tag = struct.Struct(f"{byte_order}4sI")
    chunks, length = _read_up_to_samples(file, tag)
    format_chunk = chunks[b"fmt "]
    channels, frame_size = struct.unpack_from(f"{byte_order}2xH8xH", format_chunk)
    if b"ds64" in chunks:  # This chunk has the sizes that 32 bits may not hold.
        stated_size, length = struct.unpack_from("<QQ", chunks[b"ds64"])

    available = file_size - file.tell()
    may_be_streamed = length in _NO_LENGTH or 0 <= _SOX_NO_LENGTH - length < frame_size
    is_falsely_empty = length == 0 and stated_size + tag.size != file_size
    if may_be_streamed and (length > available or is_falsely_empty):
        length = available
    if length > available:
        raise EOFError(f"it has {available:,} of its {length:,} bytes of samples")
    check_size(f"{path}: the recording", (length // frame_size, channels))
    length -= length % frame_size

    padding = bytes(len(format_chunk) % 2)
    head = b"WAVE" + tag.pack(b"fmt ", len(format_chunk)) + format_chunk + padding
    head += tag.pack(b"data", length)
    start = tag.pack(b"RIFX" if byte_order == ">" else b"RIFF", len(head) + length)
    return start + head + file.read(length)


def _read_up_to_samples(file: IO[bytes], tag: struct.Struct) -> tuple[dict[bytes, bytes], int]:
    """The chunks before the samples by their names, and the bytes of samples that are stated."""
    chunks: dict[bytes, bytes] = {}
    while True:
        name, length = tag.unpack(file.read(tag.size))
        if name == b"data":
            return chunks, length
        # Each chunk is padded to an even length.
        following = file.tell() + length + length % 2
        chunks[name] = file.read(min(length, _LONGEST_CHUNK))
        file.seek(following)
