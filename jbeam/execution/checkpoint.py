"""Stores the finished chunks of an unfinished sweep, so that the same call can resume it."""

import contextlib
import hashlib
import io
import json
import re
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jbeam import writing
from jbeam.errors import InputError

_FOLDER = "unfinished-sweep"
"""The chunks have a folder of this name inside the result's, which keeps them apart from it."""

_FINGERPRINT_FILE = "fingerprint.json"
"""This file tells which sweep was begun, so that a refusal can name what has changed since."""

_DIGEST_LENGTH = 20
"""So many hexadecimal digits tell sweeps apart, and still keep the names of files short."""

_OWN_FILE = re.compile(
    re.escape(_FINGERPRINT_FILE)
    + rf"|[0-9a-f]{{{_DIGEST_LENGTH}}}-[0-9a-f]+\.npz"
    + r"|\..*\.jbeam-draft"
)
"""Only a fingerprint, a chunk or a half-written draft is deleted. Other files are the user's."""


class Checkpoint:
    """The stored chunks of one sweep. Making a checkpoint reads and writes nothing.

    Args:
        out: The folder of the sweep's result.
        fingerprint: A digest of each thing that the numbers depend on, by that thing's name.

    Attributes:
        folder: Where the chunks are stored.
        fingerprint: A copy of the argument.
        digest: One digest of the whole fingerprint. It is in the name of each chunk, so that
            another sweep's chunks are never read, even without locks.
    """

    def __init__(self, out: Path, fingerprint: Mapping[str, str]) -> None:
        self.folder = out / _FOLDER
        self.fingerprint = dict(fingerprint)
        self.digest = hashlib.sha256(self._fingerprint_json()).hexdigest()[:_DIGEST_LENGTH]

    def resumes(self, overwrite: bool) -> bool:
        """Tell whether this very sweep was begun in the folder.

        Args:
            overwrite: Whether another unfinished sweep in the folder may be dropped.

        Returns:
            True if the stored chunks can be used, and False if the sweep must `begin` afresh.

        Raises:
            InputError: If the folder holds another unfinished sweep, and `overwrite` is False.
        """
        path = self.folder / _FINGERPRINT_FILE
        try:
            begun = dict(json.loads(path.read_bytes()))
        except FileNotFoundError:
            return False
        except (OSError, ValueError, TypeError):
            difference = f"whose {_FINGERPRINT_FILE} is damaged"
        else:
            changed = [name for name, part in self.fingerprint.items() if begun.get(name) != part]
            if not changed:
                return True
            difference = f"that differs in its {' and '.join(changed)}"
        if overwrite:
            return False
        raise InputError(
            f"{self.folder.parent} holds an unfinished sweep {difference}. Resume it as it was "
            "begun, choose another folder, or drop it with --overwrite (overwrite=True in Python)."
        )

    def begin(self) -> None:
        """Drop the chunks of any earlier sweep, and mark the folder as this one's."""
        self.remove()
        writing.write_files(self.folder, {_FINGERPRINT_FILE: [self._fingerprint_json()]})

    def add(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Store one finished chunk in a file of its own.

        Args:
            arrays: The chunk's arrays by name, which `chunks` gives back as they are.
        """
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        name = f"{self.digest}-{secrets.token_hex(8)}.npz"
        writing.write_files(self.folder, {name: [content.getvalue()]})

    def chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """Read the stored chunks. A damaged one fails its checksum and is left to be run again.

        Yields:
            The arrays of each intact chunk, in no particular order.
        """
        for path in self.folder.glob(f"{self.digest}-*.npz"):
            arrays = None
            # NumPy and zipfile raise many kinds of error for a damaged file.
            with contextlib.suppress(Exception), path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            if arrays:
                yield arrays

    def remove(self) -> None:
        """Delete what sweeps wrote, and the folder unless it holds anything else."""
        with contextlib.suppress(OSError):
            for path in list(self.folder.iterdir()):
                if _OWN_FILE.fullmatch(path.name):
                    path.unlink()
            self.folder.rmdir()

    def _fingerprint_json(self) -> bytes:
        return json.dumps(self.fingerprint).encode()
