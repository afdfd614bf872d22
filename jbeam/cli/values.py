"""Reads the text of options such as --set KEY=VALUE and --vary KEY=VALUES. It never imports JAX."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from jbeam.errors import InputError

T = TypeVar("T")

# An error in one of these options ends with a reminder of its form.
_FORMS = {
    "--set": "Write KEY=VALUE with no spaces, as in --set controller.delay=4. "
    "The value none unsets a key.",
    "--vary": "Write KEY=a,b,c or KEY=low:high:count or KEY=low:high:count:log.",
    "--tolerance": "Write KEY=PERCENT%, as in --tolerance plant.stiffness_scale=5%.",
    "--event": "Write NAME=SIZE, as in speed=5% or knock=none.",
    "--bounds": "Write KEY=LOW:HIGH, as in --bounds controller.order=10:30.",
}
# Such text may be a list of two numbers, or one number with a decimal comma.
_TWO_DIGIT_GROUPS = re.compile(r"[+-]?(\d+),(\d+)([eE][+-]?\d+)?")
# A token is a quoted string or a single character, so a comma within quotes separates nothing.
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
# The inner values of a range keep this many digits, because the others are rounding noise.
_DIGITS = 13
# Past this size every float is whole, which then says nothing of what the user meant.
_LARGEST_WHOLE = 2**53


class _Axis(NamedTuple):
    """An axis whose values are made only on request, because there may be too many to hold."""

    length: int
    make_values: Callable[[], list[Any]]


def parse_settings(texts: Iterable[str] | None) -> dict[str, Any]:
    """Read the value of each key of `--set`. Of a key given twice, the later value holds."""
    return dict(_pairs("--set", texts, _setting))


def parse_axes(texts: Iterable[str] | None, bare: bool = False) -> dict[str, Any]:
    """Read the values of each key of `--vary`. With `bare`, a key may stand alone, for None."""
    from jbeam.execution.grid import checked_size

    axes = _once("--vary", _pairs("--vary", texts, _axis, bare))
    checked_size({key: axis.length for key, axis in axes.items() if axis is not None})
    return {key: None if axis is None else axis.make_values() for key, axis in axes.items()}


def parse_tolerances(texts: Iterable[str] | None) -> dict[str, float]:
    """Read the half-width of each key of `--tolerance`, as a share of its value."""
    return _once("--tolerance", _pairs("--tolerance", texts, _share))


def parse_events(texts: Iterable[str] | None) -> dict[str, float | None]:
    """Read the size of each event of `--event`, or None for one that is dropped."""
    return _once("--event", _pairs("--event", texts, _size))


def parse_bounds(texts: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    """Read the two ends of each key of `--bounds`."""
    return _once("--bounds", _pairs("--bounds", texts, _ends))


def parse_keys(texts: Iterable[str] | None) -> list[str]:
    """Read the keys of an option that may be repeated, and may list several with commas."""
    return [key.strip() for text in texts or () for key in text.split(",")]


def parse_band(text: str | None) -> tuple[float, float] | None:
    """Read the two frequencies of `--band`."""
    if text is None:
        return None
    try:
        low, high = map(float, re.split("[,:]", text))
    except ValueError:
        raise InputError(f"--band {text}: write LOW,HIGH in hertz, as in --band 5,200.") from None
    return low, high


def format_setting(key: str, value: object) -> str:
    """Write the KEY=VALUE that `--set` reads as this value."""
    if isinstance(value, str) and re.fullmatch(r"[\w./-]+", value) and _literal(value) == value:
        return f"{key}={value}"
    # With an equals sign in place of the colon, JSON is TOML.
    written = json.dumps(value, ensure_ascii=False, separators=(",", "="))
    return f"{key}={'none' if value is None else written}"


def decimal_comma_hint(setting: str) -> str | None:
    """Advise on a setting whose list of two numbers may be one number with a decimal comma."""
    text = setting.partition("=")[2].strip()
    return f"--set {setting}: {_comma_advice(text)}" if _TWO_DIGIT_GROUPS.fullmatch(text) else None


def _pairs(
    option: str, texts: Iterable[str] | None, read: Callable[[str], Any], bare: bool = False
) -> Iterator[tuple[str, Any]]:
    """Split each KEY=VALUE of an option, and `read` its value. With `bare`, a key may lack one."""
    for text in texts or ():
        key, equals, written = (part.strip() for part in text.partition("="))
        stands_alone = bare and not equals
        try:
            if not key or not (written or stands_alone):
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
    """Read a value as TOML does. Numbers may be spelt as in Python, and text needs no quotes."""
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
    """Read the value of `--set`, in which a list needs no brackets."""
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


def _number_or_percent(text: str) -> float:
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _share(text: str) -> float:
    try:
        share = _number_or_percent(re.sub(r"^(±|\+/?-)", "", text))
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise InputError("a tolerance is a number above 0 and below 100%.")
    return share


def _size(text: str) -> float | None:
    if text.lower() == "none":
        return None
    try:
        return _number_or_percent(text)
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
    is_range = colon and type(_literal(first)) in (int, float)
    return _range(text) if is_range else _listed(text)


def _listed(text: str) -> _Axis:
    """Split text at the commas that lie outside all brackets and quotes."""
    items = [""]
    depth = 0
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
    return _Axis(len(items), lambda: [_literal(item) for item in items])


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
    return _Axis(int(count), lambda: _spaced(low, high, int(count), log))


def _spaced(low: float, high: float, count: int, log: bool) -> list[Any]:
    """Make the values of a range, without rounding noise, and as integers if all are whole."""
    import numpy as np

    if log:
        exact = np.geomspace(low, high, count)
    else:
        exact = np.linspace(low, high, count)
        exact[np.abs(exact) < abs(high - low) * 10.0**-_DIGITS] = 0.0
    inner = [float(f"{value:.{_DIGITS}g}") for value in exact[1:-1]]
    values = [low, *inner, high] if count > 1 else [low]
    if all(value.is_integer() and abs(value) < _LARGEST_WHOLE for value in values):
        return [int(value) for value in values]
    return values
