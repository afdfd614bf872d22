"""Converts the paths in a scenario's data. They are absolute in memory, and relative in a file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jbeam.errors import InputError
from jbeam.scenario.fields import NamesFile, marker
from jbeam.scenario.schema import table_class


def made_absolute(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The data with absolute paths. Relative ones are taken from `folder`."""
    return _map_paths(data, lambda path: _absolute(path, folder))


def made_relative(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The data with paths that are relative to `folder`, where that is possible."""
    return _map_paths(data, lambda path: _relative(path, folder))


def _map_paths(data: dict[str, Any], convert: Callable[[str], str]) -> dict[str, Any]:
    mapped = dict(data)
    for name, table in data.items():
        if isinstance(table, dict) and (owner := table_class(name, table)):
            for key, value in table.items():
                names_file = marker(owner.model_fields.get(key), NamesFile)
                if names_file and names_file.matches(value):
                    mapped[name] = mapped[name] | {key: convert(value)}
    return mapped


def _absolute(path: str, folder: Path) -> str:
    # Scenarios travel between systems, so a backslash is taken as a separator everywhere.
    whole = str(folder.absolute() / os.path.expanduser(path.replace("\\", "/")))  # noqa: PTH111
    if whole.encode(errors="replace").decode() != whole:
        raise InputError(f"{whole}: the path is not UTF-8, so no scenario can hold it. Rename it.")
    return whole


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    except ValueError:  # The path is on another drive.
        return path
