"""Reads the KEY=VALUE options: --set, --vary, --tolerance and --bounds. It never imports JAX."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jbeam.errors import InputError

T = TypeVar("T")
_Axis = tuple[int, Callable[[], list[Any]]]  # its length, and what makes its values

_FORMS = {
    "--set": "Write KEY=VALUE with no spaces, as in --set controller.delay=4. "
    "The value none unsets a key.",
    "--vary": "Write KEY=a,b,c or KEY=low:high:count or KEY=low:high:count:log.",
    "--tolerance": "Write KEY=PERCENT%, as in --tolerance plant.stiffness_scale=5%.",
    "--event": "Write NAME=SIZE, as in speed=5% or knock=none.",
    "--bounds": "Write KEY=LOW:HIGH, as in --bounds controller.order=10:30.",
}
_TWO_DIGIT_GROUPS = re.compile(r"[+-]?(\d+),(\d+)([eE][+-]?\d+)?")
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
_DIGITS = 13  # kept of a range's inner values; the rest is rounding noise
_LARGEST_WHOLE = 2**53


def parse_settings(texts: Iterable[str] | None) -> dict[str, Any]:
    """The value of each key of `--set`. Of a key given twice, the later value holds."""
    return dict(_pairs("--set", texts, _setting))


def parse_axes(texts: Iterable[str] | None, bare: bool = False) -> dict[str, Any]:
    """The values of each key of `--vary`. With `bare`, a key may stand alone, and gives None."""
    from jbeam.execution.grid import checked_size

    axes = _once("--vary", _pairs("--vary", texts, _axis, bare))
    checked_size({key: axis[0] for key, axis in axes.items() if axis})  # Before any axis is made.
    return {key: axis and axis[1]() for key, axis in axes.items()}


def parse_tolerances(texts: Iterable[str] | None) -> dict[str, float]:
    """The half-width of each key of `--tolerance`, as a share of its value."""
    return _once("--tolerance", _pairs("--tolerance", texts, _share))


def parse_events(texts: Iterable[str] | None) -> dict[str, float | None]:
    """The size of each event of `--event`, or None for one that is dropped."""
    return _once("--event", _pairs("--event", texts, _size))


def parse_bounds(texts: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    """The two ends of each key of `--bounds`."""
    return _once("--bounds", _pairs("--bounds", texts, _ends))


def format_setting(key: str, value: Any) -> str:
    """What to give `--set` for this value."""
    if isinstance(value, str) and re.fullmatch(r"[\w./-]+", value) and _literal(value) == value:
        return f"{key}={value}"
    written = json.dumps(value, ensure_ascii=False, separators=(",", "="))  # That makes it TOML.
    return f"{key}={'none' if value is None else written}"


def decimal_comma_hint(setting: str) -> str | None:
    """Advice for a setting whose list of two numbers may be one number with a decimal comma."""
    text = setting.partition("=")[2].strip()
    return f"--set {setting}: {_comma_advice(text)}" if _TWO_DIGIT_GROUPS.fullmatch(text) else None


def _pairs(
    option: str, texts: Iterable[str] | None, read: Callable[[str], Any], bare: bool = False
) -> Iterator[tuple[str, Any]]:
    for text in texts or ():
        key, equals, written = (part.strip() for part in text.partition("="))
        try:
            if not (key and (written or (bare and not equals))):
                raise InputError("it needs a key and a value.")
            yield key, read(written) if written else None
        except InputError as error:
            raise InputError(f"{option} {text}: {error} {_FORMS[option]}") from None


def _once(option: str, pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"{option} gives {key} twice. Give each key in one option.")
        found[key] = value
    return found


def _comma_advice(text: str) -> str:
    return (
        "a comma separates the items of a list. "
        f"For a decimal, write a point: {text.replace(',', '.')}."
    )


def _literal(text: str) -> Any:
    """A value as TOML reads it. Numbers may be spelt as in Python, and text needs no quotes."""
    if text.strip().lower() == "none":
        return None
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text.strip()
    return value


def _setting(text: str) -> Any:
    digits = _TWO_DIGIT_GROUPS.fullmatch(text)
    # No list that a key takes starts with a bare 0 or has a number with a leading 0.
    if digits and (digits[1] == "0" or re.match(r"0\d", digits[2])):
        raise InputError(f"{_comma_advice(text)} A list goes in brackets: [a,b].")
    for candidate in (text, f"[{text}]"):
        if (value := _literal(candidate)) != candidate:
            return value
    # TOML has no .5 or 5., but people type them in lists too.
    items = [_literal(item) for item in text.strip("[]").split(",")]
    return text if any(isinstance(item, str | None) for item in items) else items


def _share(text: str) -> float:
    try:
        share = float(re.sub(r"^(±|\+/?-)|%$", "", text)) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise InputError("a tolerance is a number above 0 and below 100%.")
    return share


def _size(text: str) -> float | None:
    if text.lower() == "none":
        return None
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError("a size is a number, or none.") from None


def _ends(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError("bounds are two numbers.") from None
    return low, high


def _axis(text: str) -> _Axis:
    first, colon, _ = text.partition(":")
    return _range(text) if colon and type(_literal(first)) in (int, float) else _listed(text)


def _listed(text: str) -> _Axis:
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    if depth:
        raise InputError("its brackets do not match.")
    if not all(item.strip() for item in items):
        raise InputError("a value is empty.")
    return len(items), lambda: [_literal(item) for item in items]


def _range(text: str) -> _Axis:
    parts = [part.strip() for part in text.split(":")]
    log = parts[3:] == ["log"]
    try:
        low, high, count = map(float, parts[:3] if log else parts)
    except ValueError:
        raise InputError("a range has three numbers, and then only log may follow.") from None
    if not math.isfinite(high - low):
        raise InputError("low and high must be finite.")
    if count < 1 or not count.is_integer():
        raise InputError("count must be a whole number, 1 or more.")
    if log and not (min(low, high) > 0 or max(low, high) < 0):
        raise InputError("a log range cannot reach or cross zero.")
    return int(count), lambda: _spaced(low, high, int(count), log)


def _spaced(low: float, high: float, count: int, log: bool) -> list[Any]:
    import numpy as np

    exact = (np.geomspace if log else np.linspace)(low, high, count)
    if not log:
        exact[np.abs(exact) < abs(high - low) * 10.0**-_DIGITS] = 0.0
    values = [low, *(float(f"{value:.{_DIGITS}g}") for value in exact[1:-1]), high][:count]
    if all(value.is_integer() and abs(value) < _LARGEST_WHOLE for value in values):
        return [int(value) for value in values]
    return values
