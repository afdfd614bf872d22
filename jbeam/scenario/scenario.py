"""A validated scenario: change it, print it, save it and build its loop."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from jbeam.errors import InputError, JbeamWarning
from jbeam.scenario import checks, messages, paths
from jbeam.scenario.custom import Custom
from jbeam.scenario.fields import About, Table, marker
from jbeam.scenario.objects import object_table, plain
from jbeam.scenario.schema import DEFAULT_KINDS, Schema, table_class, table_kinds
from jbeam.settings import Setting, declared_settings

if TYPE_CHECKING:
    from jbeam.loop.loop import Loop


class Scenario:
    """The immutable description of one run. Get one from `jbeam.load`."""

    def __init__(self, data: Mapping[str, Any], source: str = "scenario") -> None:
        self.source = source
        self.origins: tuple[Path, ...] = ()
        """The scenario file and its bases, which no command may replace."""
        data = dict(data)
        for name, kind in DEFAULT_KINDS.items():
            if isinstance(data.get(name), dict):
                data[name] = {"kind": kind, **data[name]}
        try:
            self.tables = Schema.model_validate(data)
            problems = checks.problems(self.tables)
        except ValidationError as error:
            problems = messages.explain(error, data)
        if problems:
            raise InputError("\n".join(f"{source}: {problem}" for problem in problems))
        for doubt in checks.doubts(self.tables):
            warnings.warn(f"{source}: {doubt}", JbeamWarning, stacklevel=2)

    def __getitem__(self, key: str) -> Any:
        """The value at a dotted key, such as "controller.delay". It is None if left unset."""
        table, _, name = key.rpartition(".")
        owner = getattr(self.tables, table, None) if table else self.tables
        if self._field(key) is None and name not in getattr(owner, "numbers", ()):
            raise InputError(f"{self.source}: {messages.unknown_key(key, self.to_dict())}")
        return getattr(owner, name, None)

    def set(self, values: Mapping[str, Any]) -> "Scenario":
        """Change some values.

        Args:
            values: By dotted key, each in its key's unit. None restores a key's default. "plant",
                "filter" and "controller" also take your own block, or a python-control or SciPy
                system. "error_stage" and "command_stage" take your own stage.

        Returns:
            A validated copy with those values.
        """
        data = self.to_dict()
        for name, table in self._custom_tables().items():
            data[name]["block"] = table.block
        changed = Scenario(overlay(data, values, Path.cwd()), self.source)
        changed.origins = self.origins
        return changed

    def build(self) -> "Loop":
        """The loop, for your own `jit`, `vmap` and `grad`.

        This turns on JAX's 64-bit mode for the process, because transformations run outside any
        scope that jbeam could set. `simulate` and the other verbs leave that mode alone.
        """
        import jax

        jax.config.update("jax_enable_x64", True)
        return build(self)

    def settings(self) -> dict[str, Setting]:
        """The keys that can be tuned or differentiated, with their declarations."""
        keys = [
            f"{name}.{key}"
            for name, table in self.tables
            if isinstance(table, Table)
            for key, _ in table
        ]
        found = {key: setting for key in keys if (setting := marker(self._field(key), Setting))}
        controller = self.tables.controller
        target = self.tables.target
        if not controller.takes_target:
            found = {key: item for key, item in found.items() if not key.startswith("target.")}
        elif target is not None:
            found |= {key: setting for key, setting in target.ranges.items() if key in found}
        # Idle keys of other tables stay, so that a user can still ask for them by name.
        idle = {key for key in controller.idle_keys(self.tables) if key.startswith("controller.")}
        found = {key: setting for key, setting in found.items() if key not in idle}
        for name, table in self._custom_tables().items():
            found |= {f"{name}.{key}": item for key, item in declared_settings(table.block).items()}
        return found

    def tolerances(self) -> dict[str, float]:
        """The keys of `[uncertainty]` that are set. They are named as the errors of a rig are."""
        table = self.tables.uncertainty
        return table.model_dump(exclude_none=True) if table else {}

    def unit(self, key: str) -> str:
        about = marker(self._field(key), About)
        return about.unit if about else ""

    def to_dict(self) -> dict[str, Any]:
        """Every key that has a value, as nested dictionaries."""
        return self.tables.model_dump(exclude_none=True)

    def to_toml(self, folder: Path | None = None) -> str:
        """Write the complete scenario as TOML.

        Args:
            folder: What its paths are relative to. By default they are absolute.

        Returns:
            The text of a file that holds every key with a value.
        """
        data = self.to_dict()
        if folder is not None:
            data = paths.made_relative(data, folder)
        for name, table in data.items():
            if isinstance(table, dict) and "kind" in table:
                data[name] = {"kind": table["kind"], **table}
        return tomli_w.dumps({name: table for name, table in data.items() if table != {}})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return self.to_toml()

    def _field(self, key: str) -> FieldInfo | None:
        """The declaration of a dotted key, for the kind that its table has here."""
        table, _, name = key.rpartition(".")
        if not table:
            return Schema.model_fields.get(name)
        kind = getattr(getattr(self.tables, table, None), "kind", "")
        owner = table_class(table, {"kind": kind})
        return owner.model_fields.get(name) if owner else None

    def _custom_tables(self) -> dict[str, Custom]:
        return {name: table for name, table in self.tables if isinstance(table, Custom)}


def build(scenario: Scenario) -> "Loop":
    """`Scenario.build`, for a caller that is in JAX's 64-bit mode already."""
    from jbeam.scenario.assembly import assemble

    tables = _completed(scenario).tables
    try:
        return assemble(tables)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from error.__cause__


def _completed(scenario: Scenario) -> Scenario:
    """The same run, with all that its target model implies for other tables written out."""
    tables = scenario.tables
    if tables.target is None or not tables.controller.takes_target:
        return scenario
    values = tables.target.implied(tables)
    return scenario.set(values) if values else scenario


def designed(scenario: Scenario) -> Scenario:
    """The same run, with all that the controller takes from the plant written into the scenario.

    The controller then stays as it is when the plant changes, as it does on a rig.
    """
    from jbeam.scenario.design import design_values

    scenario = _completed(scenario)
    values = design_values(scenario.tables, build(scenario))
    return scenario.set(values) if values else scenario


def overlay(data: Mapping[str, Any], values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Lay values, dotted or nested, over a scenario's data. A new kind replaces its table.

    Paths in the result are absolute; relative ones are taken from `folder`.
    """
    merged = dict(data)
    values = dict(values)
    sample_time = plain(values.get("sample_time", merged.get("sample_time")))
    for name in DEFAULT_KINDS:
        is_object = not isinstance(plain(values.get(name)), dict | str | float | int | list | None)
        if is_object:
            merged[name] = object_table(name, values.pop(name), sample_time, merged.get(name))
    for name, change in _nested(values).items():
        old = merged.get(name)
        if isinstance(old, dict) and isinstance(change, dict):
            kind = old.get("kind", DEFAULT_KINDS.get(name))
            if change.get("kind", kind) == kind:
                change = old | change
        if isinstance(change, dict):
            change = {key: value for key, value in change.items() if value is not None}
        merged[name] = change
    merged = {name: value for name, value in merged.items() if value is not None}
    return paths.made_absolute(merged, folder)


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Plain values, with each dotted key inside its table."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        table, dot, name = key.partition(".")
        # A key of an unknown table stays whole, so that validation can name it.
        if not (dot and table_kinds(table)):
            nested[key] = plain(value)
        elif isinstance(nested.setdefault(table, {}), dict):
            nested[table][name] = plain(value)
        else:
            raise InputError(f"{table} and {key} are both given. Set the one, then the other.")
    return nested
