"""Turns pydantic's errors into messages that name the key and the remedy."""

import difflib
import reprlib
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jbeam.errors import suggestion
from jbeam.scenario.fields import About, marker
from jbeam.scenario.schema import DEFAULT_KINDS, all_fields, table_class, table_kinds

_MOST_PROBLEMS = 8
_GREEK = str.maketrans(
    {"α": "alpha", "β": "beta", "ν": "nu", "ω": "omega", "ζ": "zeta", "λ": "lambda", "_": ""}
)
_WORDING = {
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "string_type": "must be text",
    "list_type": "must be a list",
    "model_type": "must be a table",
    "model_attributes_type": "must be a table",
}


class _Match(NamedTuple):
    """A key that has the name or the symbol that a user wrote. Better ones sort first."""

    distance: float
    """How unlike its table's name is to the one that the user wrote."""
    needs_other_kind: bool
    hint: str
    key: str


def explain(error: ValidationError, data: dict[str, Any]) -> list[str]:
    """One sentence for each wrong key."""
    by_key: dict[str, list[ErrorDetails]] = {}
    for detail in error.errors():
        by_key.setdefault(_key(detail["loc"]), []).append(detail)
    unknown = [key for key, found in by_key.items() if found[0]["type"] == "extra_forbidden"]

    # If another kind has all of a table's keys, only the kind is wrong.
    wrong_kinds = []
    for table in DEFAULT_KINDS:
        strays = [key for key in unknown if key.startswith(f"{table}.")]
        if strays and (kinds := _kinds_that_fit(table, data[table])):
            choices = " or ".join(f'"{kind}"' for kind in kinds)
            wrong_kinds.append(
                f'{table}.kind = "{data[table]["kind"]}" does not take {", ".join(strays)}. '
                f"Set {table}.kind = {choices}."
            )
            by_key = {key: item for key, item in by_key.items() if not key.startswith(f"{table}.")}

    wrong_keys = [unknown_key(key, data) for key in unknown if key in by_key]
    wrong_values = []
    for key, found in by_key.items():
        # A key that was misspelt is missing too, which need not be said.
        was_suggested = any(f" {key}?" in sentence for sentence in wrong_keys)
        was_misspelt = found[0]["type"] == "missing" and was_suggested
        if key not in unknown and not was_misspelt:
            wrong_values.append(_sentence(key, _most_telling(found)))
    return [*wrong_kinds, *wrong_keys, *wrong_values][:_MOST_PROBLEMS]


def _kinds_that_fit(table: str, values: dict[str, Any]) -> list[str]:
    """The kinds that have every one of these keys."""
    kinds = table_kinds(table)
    fitting = (kind for kind in kinds if set(values) <= set(kinds[kind].model_fields))
    return sorted(str(kind) for kind in fitting if kind != "python")


def _key(location: tuple[int | str, ...]) -> str:
    """The dotted key at an error's location, without the indices and union branches below it."""
    depth = 2 if table_kinds(str(location[0])) else 1
    return ".".join(map(str, location[:depth]))


def _most_telling(details: list[ErrorDetails]) -> ErrorDetails:
    """Of the errors from a union's branches, that of the branch whose type the value has."""

    def has_right_type(detail: ErrorDetails) -> bool:
        return not detail["type"].endswith("_type")

    if not any(map(has_right_type, details)) and not isinstance(details[0]["input"], list):
        return details[0]
    # In a list, the deepest error names the entry that is wrong.
    return max(details, key=lambda detail: (has_right_type(detail), len(detail["loc"])))


def _sentence(key: str, detail: ErrorDetails) -> str:
    kind = detail["type"]
    value = detail["input"]
    if kind == "missing":
        return f"{key} is missing. {_how_to_add(key)}".strip()
    if kind == "unknown_kind":
        kinds = [str(name) for name in table_kinds(key) if name != "python"]
        given = value["kind"]
        return f"{key}.kind = {reprlib.repr(given)} is not known. {suggestion(str(given), kinds)}"
    if key == "format_version" and kind == "less_than_equal":
        return f"format_version = {value} is from a later jbeam. Upgrade jbeam to read it."
    wording = _WORDING.get(kind) or detail["msg"].removeprefix("Value error, ")
    wording = wording.replace("Input should", "must").replace("List should", "must")
    text = f"{key} {wording.replace(' after validation', '')}, but got {reprlib.repr(value)}."
    about = _about(key)
    if kind == "float_type" and isinstance(value, str) and about and about.unit:
        return f"{text} Write it in {about.unit}, with no unit or quotes."
    return text


def _about(key: str) -> About | None:
    return next((marker(field, About) for name, _, field in all_fields() if name == key), None)


def _how_to_add(key: str) -> str:
    about = _about(key)
    if about is None:
        return 'Add it, or start from a built-in with base = "displacement".'
    return f"Add it. {about.meaning}" + (f" Unit: {about.unit}." if about.unit else "")


def unknown_key(key: str, data: dict[str, Any]) -> str:
    """Suggest what was meant, from the paper's symbols, the other tables or the spelling."""
    table, _, name = key.rpartition(".")
    matches = _same_name_or_symbol(table, name, data)
    hint = _offer(matches) if matches else _similar_spelling(table, name, data)
    return f"{key} is not a key. {hint}"


def _applies(key: str, kind: str | None, data: dict[str, Any]) -> bool:
    """Whether a key of this kind of table is one of the kind that the data has chosen."""
    table = key.rpartition(".")[0]
    values = data.get(table)
    chosen = table_class(table, values if isinstance(values, dict) else {})
    return kind is None or chosen is table_kinds(table)[kind]


def _same_name_or_symbol(table: str, name: str, data: dict[str, Any]) -> list[_Match]:
    """The keys of every table and kind that have this name, or this symbol in the paper."""
    matches = []
    for known, kind, field in all_fields():
        owner, _, own_name = known.rpartition(".")
        about = marker(field, About)
        symbols = [_spelt_out(symbol) for symbol in about.symbols] if about else []
        if name == own_name or _spelt_out(name) in symbols:
            applies = _applies(known, kind, data)
            hint = known if applies else f'{known}, with {owner}.kind = "{kind}"'
            distance = -difflib.SequenceMatcher(None, table, owner).ratio() if table else 0
            matches.append(_Match(distance, not applies, hint, known))
    return matches


def _spelt_out(symbol: str) -> str:
    return symbol.translate(_GREEK).lower()


def _offer(matches: list[_Match]) -> str:
    """Ask for each key of the nearest table once, or of every table if the user named none."""
    nearest = min(match.distance for match in matches)
    hints: dict[str, str] = {}
    for match in sorted(matches):
        if match.distance == nearest:
            hints.setdefault(match.key, match.hint)
    separator = ", or " if any("," in hint for hint in hints.values()) else " or "
    return f"Did you mean {separator.join(hints.values())}?"


def _similar_spelling(table: str, name: str, data: dict[str, Any]) -> str:
    """Suggest a key of the same table. If that table is unknown, any key or table will do."""
    present = [known for known, kind, _ in all_fields() if _applies(known, kind, data)]
    siblings = [known for known in present if table and known.startswith(f"{table}.")]
    # Where several keys end alike, the first one is offered.
    full_names = {known.rpartition(".")[2]: known for known in reversed(siblings or present)}
    if not siblings:
        full_names |= {owner: owner for known in present if (owner := known.rpartition(".")[0])}
    misspelt = table if table and not siblings else name
    hint = suggestion(misspelt, sorted(full_names))
    meant = hint.removeprefix("Did you mean ").removesuffix("?")
    return f"Did you mean {full_names[meant]}?" if meant in full_names else hint
