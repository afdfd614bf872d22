"""Digests all that a sweep's numbers depend on, to tell whether stored runs belong to it."""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Iterator
from pathlib import Path

from jbeam.execution.grid import Grid
from jbeam.scenario.scenario import Scenario
from jbeam.version import VERSION

# The version of jbeam stands for its own classes and for those that they are built on.
_LIBRARIES = {"jbeam", "equinox", "abc", "typing", "builtins"}
_SPECIAL_METHODS = {"__call__", "__post_init__"}


def fingerprint(scenario: Scenario, grid: Grid) -> dict[str, str]:
    """Digest each thing that a sweep's numbers depend on.

    Files count by their content and not by their path, so a project may move.

    Args:
        scenario: The scenario that the sweep varies.
        grid: The values that the sweep gives to some of its keys.

    Returns:
        A hexadecimal SHA-256 digest of each thing, under the name that a message calls it by.
    """
    describer = _Describer()
    scenario_data = describer.describe(scenario)
    user_objects = [getattr(table, "block", None) for _, table in scenario.tables]

    first_cell = next(grid.cells())
    axes: dict[str, list[object]] = {}
    for key, values in grid.axes.items():
        if grid.numbers[key] is not None:
            axes[key] = values
            continue
        # A value that is no number may name a file, as a table or a relative path does.
        scenarios = (scenario.set(first_cell | {key: value}) for value in values)
        axes[key] = [describer.describe_key(each, key) for each in scenarios]
        user_objects.extend(values)

    parts = {
        "scenario": scenario_data,
        "grid": axes,
        "model or recording files": describer.file_digests,
        "Python classes": [item for item in user_objects if dataclasses.is_dataclass(item)],
        "version of jbeam": VERSION,
    }
    return {name: _digest_as_json(part) for name, part in parts.items()}


class _Describer:
    """Describes scenarios without the paths of their files, and digests those files instead.

    Attributes:
        file_digests: A digest for each time that a described scenario named a file, in order.
    """

    def __init__(self) -> None:
        self.file_digests: list[str] = []
        self._digest_by_path: dict[Path, str] = {}

    def describe(self, scenario: Scenario) -> dict[str, object]:
        """Give the scenario's data, with the same placeholder for every path of a file."""
        data = scenario.to_dict()
        for name, table in scenario.tables:
            if not hasattr(table, "files"):
                continue
            for path in table.files():
                self._record_file(path)
                path_keys = [key for key, value in data[name].items() if _is_path(value, path)]
                data[name] |= dict.fromkeys(path_keys, "a file")
        return data

    def describe_key(self, scenario: Scenario, key: str) -> object:
        """Give what `describe` holds at a dotted key, or None if the key is unset."""
        data = self.describe(scenario)
        table_name, _, name = key.rpartition(".")
        table = data.get(table_name) if table_name else data
        return table.get(name) if isinstance(table, dict) else None

    def _record_file(self, path: Path) -> None:
        # Many cells may name the same large file, so it is read only once.
        if path not in self._digest_by_path:
            self._digest_by_path[path] = _digest_file(path)
        self.file_digests.append(self._digest_by_path[path])


def _is_path(value: object, path: Path) -> bool:
    return isinstance(value, str) and Path(value) == path


def _digest_file(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        # If a run needs the file, its reader says what is wrong.
        return "unreadable"


def _digest_as_json(value: object) -> str:
    text = json.dumps(value, default=_describe_object)
    return hashlib.sha256(text.encode()).hexdigest()


def _describe_object(value: object) -> object:
    """Turn a user's object into what JSON can hold. `json` calls this again for what it contains.

    A block counts by its fields, by the constants of its class, and by the source of its methods
    and properties where Python has it.
    """
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    if inspect.isfunction(value):
        try:
            return inspect.getsource(value)
        except OSError:
            return value.__qualname__
    if isinstance(value, type) or not dataclasses.is_dataclass(value):
        return repr(value)
    members = inspect.getmembers(type(value))
    public = [member for name, member in members if not name.startswith("__")]
    methods = [inspect.unwrap(member) for member in public if inspect.isroutine(member)]
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return [type(value).__qualname__, fields, methods, *_own_members(type(value), fields)]


def _own_members(block: type, fields: dict[str, object]) -> Iterator[object]:
    """The properties, special methods and constants that a user's classes define."""
    for owner in block.__mro__:
        if owner.__module__.partition(".")[0] in _LIBRARIES:
            continue
        for name, member in vars(owner).items():
            if isinstance(member, property):
                yield name, member.fget
            elif isinstance(member, functools.cached_property):
                yield name, member.func
            elif name in _SPECIAL_METHODS:
                yield name, inspect.unwrap(getattr(owner, name))
            elif not name.startswith("__") and name not in fields and _is_constant(member):
                yield name, member


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_constant, value))
    return isinstance(value, str | int | float | complex | None) or hasattr(value, "tolist")
