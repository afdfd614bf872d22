"""Writes docs/scenario.md from the scenario's schema and jbeam/limits.py."""

import inspect
import re
import types
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic.fields import FieldInfo

from jbeam import limits
from jbeam.scenario.fields import About, Table, marker
from jbeam.scenario.loading import BUILT_IN
from jbeam.scenario.schema import DEFAULT_KINDS, Schema, table_kinds
from jbeam.settings import Setting

PAGE = Path(__file__).parents[1] / "docs" / "scenario.md"
_TYPES = {float: "number", int: "integer", str: "text", bool: "`true` or `false`"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_SCALES = {
    "log": "log",
    "linear": "linear",
    "complement": "log(1 − x)",
    "integer": "integer",
    "array": "each entry",
}
_INTRODUCTION = f"""\
<!-- Written by `python -m experiments key_reference`. Change the schema, not this page. -->

# Scenario keys

A scenario is a TOML file. Units are SI, frequencies are in hertz, and nodes count from 1. Paths
are relative to the file. `--set` and `jbeam.load` take a key with its table in front, as in
`controller.delay`.

`base` starts from another file or from a built-in ({", ".join(f"`{name}`" for name in BUILT_IN)}).
Give only what differs. A new `kind` replaces its whole table.

```toml title="node-16.toml"
base = "displacement"

[plant]
actuator_node = 16
```

```bash
jbeam show node-16.toml --set controller.delay=2
```

In the tables, *Tuning* gives the default range and the scale of a search. `jbeam tune` frees the
**bold** ones by default. A key with only a scale can be differentiated, and needs bounds to be
tuned. A range with × is in multiples of the tone, of the sample rate, or of a natural size that
the tuner derives from the loop, so that the search is the same in any units.
"""


def page() -> str:
    loose = {key: field for key, field in Schema.model_fields.items() if not table_kinds(key)}
    sections = [_INTRODUCTION, "## Outside any table\n", _keys(loose)]
    for name in Schema.model_fields:
        if kinds := table_kinds(name):
            sections.append(f"## `[{name}]`\n")
            for kind, table in kinds.items():
                sections.extend(_section(name, kind, table))
    return "\n".join([*sections, "## Limits\n", f"{limits.__doc__}\n", _limits()])


def _section(name: str, kind: str | None, table: type[Table]) -> Iterator[str]:
    if kind is not None:
        yield f'### `kind = "{kind}"`{" (default)" if DEFAULT_KINDS[name] == kind else ""}\n'
    yield f"{inspect.cleandoc(table.__doc__ or '')}\n"
    fields = table.model_fields.items()
    yield _keys({key: field for key, field in fields if key != "kind" and not field.exclude})


def _keys(fields: dict[str, FieldInfo]) -> str:
    def row(key: str, field: FieldInfo) -> list[str]:
        about = marker(field, About)
        if about is None:
            raise ValueError(f"The key {key} needs an `About`.")
        symbols = f" ({', '.join(f'`{name}`' for name in about.symbols)})" if about.symbols else ""
        values = _values(field.annotation, field.metadata)
        tuning = _tuning(marker(field, Setting))
        return [f"`{key}`{symbols}", about.meaning, about.unit, _default(field), values, tuning]

    header = ["Key (symbol)", "Meaning", "Unit", "Default", "Values", "Tuning"]
    return _markdown(header, (row(key, field) for key, field in fields.items()))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None:
        return ""
    return f"`{tomli_w.dumps({'x': field.default}).removeprefix('x = ').strip()}`"


def _values(annotation: Any, metadata: Iterable[Any] = ()) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return _values(arguments[0], [*arguments[1:], *metadata])
    if origin in (typing.Union, types.UnionType):
        options = (option for option in arguments if option is not types.NoneType)
        return ", or ".join(_values(option, metadata) for option in options)
    if origin is Literal:
        return ", ".join(f'`"{option}"`' for option in arguments)
    if origin is list:
        return f"list of {_values(arguments[0])}"
    constraints = [inner for item in metadata for inner in getattr(item, "metadata", [item])]
    # A key's own bound comes after its type's, and takes its place.
    bounds = {
        symbol: f"{symbol} {getattr(constraint, name):,}"
        for name, symbol in _BOUNDS.items()
        for constraint in constraints
        if hasattr(constraint, name)
    }
    return f"{_TYPES[annotation]} {' and '.join(bounds.values())}".strip()


def _tuning(setting: Setting | None) -> str:
    if setting is None:
        return ""
    if setting.scale == "sign":
        text = "±1"
    elif setting.low is None:
        text = _SCALES[setting.scale]
    else:
        sizes = {None: "", "tone": " × tone", "sample_rate": " × sample rate"}
        size = sizes.get(setting.natural, " × natural size")
        text = f"{setting.low:g} to {setting.high:g}{size}, {_SCALES[setting.scale]}"
    return f"**{text}**" if setting.tuned else text


def _limits() -> str:
    declared = re.findall(r"^MAX_(\w+) = [^#\n]+(?:# (.*))?", inspect.getsource(limits), re.M)
    rows = (
        [f"{name.replace('_', ' ').capitalize()}", f"{getattr(limits, f'MAX_{name}'):,}", remark]
        for name, remark in declared
    )
    return _markdown(["What", "At most", "Counted as"], rows)


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main() -> None:
    PAGE.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
