"""Units as people write them in headers: finding one in a title, and converting it."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jbeam.errors import InputError


class Unit(NamedTuple):
    """One of a unit is `factor` of the SI unit `si`, such as "N", "m/s^2", "V" or "1"."""

    si: str
    factor: float


_GRAVITY = 9.80665
_POUND = 0.45359237
_INCH = 0.0254

# Each SI unit with a name of its own is a product of powers of the base units.
_POWERS = {
    "1": {},
    "Hz": {"s": -1, "cycle": 1},
    "m/s": {"m": 1, "s": -1},
    "m/s^2": {"m": 1, "s": -2},
    "rad/s": {"rad": 1, "s": -1},
    "rad/s^2": {"rad": 1, "s": -2},
    "kg": {"N": 1, "s": 2, "m": -1},
    "Pa": {"N": 1, "m": -2},
    "N m": {"N": 1, "m": 1},
    "N/m": {"N": 1, "m": -1},
    **{base: {base: 1} for base in ("N", "m", "s", "V", "A", "rad", "strain", "dB", "counts")},
}
# In these three tables, spaces separate the spellings of one prefix or unit.
_PREFIXES = {"n nano": 1e-9, "μ u micro": 1e-6, "m milli": 1e-3, "k kilo": 1e3}
# These SI units take any of the prefixes.
_PREFIXED = {
    "N": "N newton",
    "m": "m meter metre",
    "s": "s sec second",
    "V": "V volt",
    "A": "A amp ampere",
    "Hz": "Hz hertz",
    "Pa": "Pa pascal",
    "rad": "rad radian",
    "strain": "ε strain",
    "N m": "Nm",
}
# These units take no prefix. Each is listed under its SI unit, with its size in that.
_OTHERS: dict[str, dict[str, float]] = {
    "N": {
        "cN": 0.01,
        "daN": 10,
        "meganewton": 1e6,
        "dyn dyne": 1e-5,
        "gf": _GRAVITY / 1e3,
        "kgf kp": _GRAVITY,
        "lbf lb pound": _POUND * _GRAVITY,
        "ozf oz": _POUND * _GRAVITY / 16,
        "kip": _POUND * _GRAVITY * 1e3,
    },
    "m": {
        "cm centimeter centimetre": 0.01,
        "micron": 1e-6,
        "in inch inches": _INCH,
        "mil thou": _INCH / 1e3,
        "ft foot feet": 12 * _INCH,
    },
    "s": {"millis": 1e-3, "micros": 1e-6, "min minute": 60, "hr hour": 3600},
    "Hz": {"cps": 1, "MHz": 1e6, "rpm cpm": 1 / 60},
    "cycle": {"cycle": 1},
    "m/s": {"mps": 1, "ips": _INCH},
    "m/s^2": {"g gn gee": _GRAVITY, "mg": _GRAVITY / 1e3, "μg ug": _GRAVITY / 1e6, "gal": 0.01},
    "rad": {"deg degree °": math.pi / 180},
    "rad/s": {"radps": 1},
    "kg": {"kg kilogram": 1, "gram": 1e-3, "tonne": 1e3, "lbm": _POUND},
    "Pa": {"MPa": 1e6, "bar": 1e5, "mbar": 100, "psi": _POUND * _GRAVITY / _INCH**2},
    "N m": {"Nmm": 1e-3},
    "strain": {"ue": 1e-6},
    "dB": {"dB": 1},
    "counts": {"count lsb": 1},
    "1": {"1 ratio fraction": 1, "% percent pct": 0.01, "‰": 1e-3},
}
# These names are masses only where kilograms are wanted. Elsewhere g is gravity and lb is a force.
_MASSES = {"g": 1e-3, "mg": 1e-6, "t": 1e3, "lb": _POUND, "lbs": _POUND}
_SYMBOLS = {
    prefix + name: Unit(si, factor)
    for prefixes, factor in {"": 1.0, **_PREFIXES}.items()
    for prefix in prefixes.split() or [""]
    for si, names in _PREFIXED.items()
    for name in names.split()
} | {
    name: Unit(si, float(factor))
    for si, factors in _OTHERS.items()
    for names, factor in factors.items()
    for name in names.split()
}
# In this letter case each of these could be two units, such as milli and mega. Its factor is NaN.
_AMBIGUOUS = {"MN": "N", "MHZ": "Hz", "mhz": "Hz", "MPA": "Pa", "mpa": "Pa", "NM": "m"}
# A symbol is found in any letter case, except that the A of the ampere must be a capital.
_FOLDED = {name.casefold(): unit for name, unit in _SYMBOLS.items() if not name.endswith("A")}
_FORCE_SYMBOLS = {"p": "lbf", "k": "kgf", "g": "gf"}
# These turn a unit in words, or in a name without strokes, into one that `_TERM` can read.
_RESPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"(?i)\b(milli|micro|kilo|nano|mega)[ -]": r"\1",
    r"(?i)\b(pound|kilogram|gram)s?[ -]force": lambda found: _FORCE_SYMBOLS[found[1][0].lower()],
    r"(?i)[ _]per[ _]|_(?=s)": "/",
    r"(?i) squared": "2",
    r"(?i)\b(m?m)(?:ps|s)\^?2$|\b(m?m)s\^?-2$": r"\1\2/s2",
    r"(?i)\b(m?m)s\^?-1$": r"\1/s",
    r"^-$": "1",
    r"^g's$": "g",
}
# One term of a unit has what joins it to the term before, a symbol, and perhaps a power.
_TERM = re.compile(
    r"(?P<joint>[/ *·⋅.-]*)\(?(?P<symbol>[^\W\d_]+|[%‰°]|1)(?:(?:\^|\*\*)?(?P<power>-?[1-4]))?\)?"
)

_BRACKETS = re.compile(r"[(\[{<]((?:[^()\[\]{}<>]|\([^()]*\))*)[)\]}>]")
# The brackets in titles such as F(t), tip (z) and force (ch 1) hold no unit.
_NO_UNIT = re.compile(r"(?i)(?!.*mass).*\w\([tk]\)|.*[(\[]([+-]?[xyz]|[a-z]{2,} ?\d+)[)\]]")
# A title such as "force x1000" says that its values are scaled.
_MULTIPLIER = re.compile(r"(?:\bx|[×*/]) ?(?:1000+|1e[+-]?\d+|10\^-?\d+)\b(?![^(\[]*[)\]]).*")
# A unit may start at each of these places in a title, and run to its end.
_BEFORE_A_SUFFIX = re.compile(
    r"^|[ _/,.:-]+(?:in[ _])?|(?=[%‰])|(?<=[a-z]{2})(?=[A-Z]\w)|(?<=[Ff]orce)"
)
# Each of these suffixes is a unit only after the name of a quantity that it fits.
_TIME = "^d?t?$|^ts$|time|period|elapsed|zeit|temps|tiempo"
_ONLY_AFTER = {"in": "disp|pos|defl", "a": "curr", "s": _TIME, "min": _TIME}
# These suffixes can be read as units, but are more likely a number, a word or a channel's name.
_NO_SUFFIX = re.compile(r"^[\d-]|^(ratio|count|bar|amp)|^[a-z]+ ?\d$(?<!ms2)(?<!mps2)")
# Only a unit that can be nothing else counts inside a title, as in force_mN_raw.
_INNER_UNIT = re.compile(r"(?<![^ _])(?<!\d[ _])((?:[kmμu]|da)[NV]|lbf|kgf|[mμ]m(?:/s2?)?)[ _]")
# A longer text is no title, and is not searched for a unit.
_LONGEST_TITLE = 200


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, such as "mN", "millivolts" or "in/s²", or else None."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    for pattern, plain in _RESPELLINGS.items():
        text = re.sub(pattern, plain, text)
    if not text:
        return None
    powers: Counter[str] = Counter()
    factor = 1.0
    sign = 1
    position = 0
    while position < len(text):
        term = _TERM.match(text, position)
        # Every term but the first must be joined to the one before it.
        if not term or bool(term["joint"]) != (position > 0):
            return None
        if not (unit := _symbol(term["symbol"])):
            return None
        # A bracket keeps all of its terms under the stroke, as in m/(N s).
        is_in_bracket = text.count("(", 0, position) > text.count(")", 0, position)
        if "/" in term["joint"]:
            sign = -1
        elif not is_in_bracket:
            sign = 1
        power = sign * int(term["power"] or 1)
        factor *= unit.factor**power
        for base, own_power in _POWERS.get(unit.si, {unit.si: 1}).items():
            powers[base] += own_power * power
        position = term.end()
    return Unit(_name({base: power for base, power in powers.items() if power}), factor)


def to_si(text: str, where: str) -> Unit:
    """As `parse_unit`, but an unknown unit is refused by name. `where` starts the message."""
    unit = parse_unit(text)
    if unit is None:
        raise InputError(
            f'{where} is marked as "{text}", which is no unit that jbeam knows. Give it in a unit '
            "such as N, mN, m, mm, m/s^2, g, V or s, or remove the mark."
        )
    if math.isnan(unit.factor):
        raise InputError(
            f'{where} is marked as "{text}", which in this letter case could be two units, such '
            'as milli and mega. Spell it out, as in "millinewtons".'
        )
    return unit


def conversion(stated: str, wanted: str, where: str) -> float:
    """What multiplies values in the unit `stated` to give them in `wanted`. Either may be any unit.

    Units of different quantities are refused by name. `where` starts the message.
    """
    if stated == wanted:
        return 1.0
    if wanted == "kg" and stated.lower() in _MASSES:
        return _MASSES[stated.lower()]
    unit = to_si(stated, where)
    target = parse_unit(wanted)
    if target is None or target.si != unit.si or math.isnan(target.factor):
        raise InputError(f"{where} is in {stated}, which cannot be converted to {wanted}.")
    return unit.factor / target.factor


def one_unit(stated: Iterable[str], where: str) -> str:
    """The unit that all of a column's marks spell, or "" if it has none."""
    marks = sorted(set(stated) - {"", "-", "1", "ratio"})
    if len({parse_unit(mark) or mark for mark in marks}) > 1:
        raise InputError(f"{where} is marked as both {' and '.join(marks)}. Keep one unit.")
    return marks[0] if marks else ""


def split_unit(title: str) -> tuple[str, str]:
    """A title without its unit, and the unit as written, or "".

    Brackets at the end are a unit even if it is unknown. A suffix, as in force_mN, must be known.
    """
    title = " ".join(unicodedata.normalize("NFKC", title).split())
    if len(title) > _LONGEST_TITLE:
        return title, ""
    if multiplier := _MULTIPLIER.search(title):  # It is no known unit, and will be refused.
        return title[: multiplier.start()].strip(), multiplier[0]
    brackets = list(_BRACKETS.finditer(title))
    last = [one for one in brackets if one.end() == len(title) and not _NO_UNIT.fullmatch(title)]
    known = [found for found in brackets if parse_unit(found[1].removeprefix("in "))]
    if known or last:
        found = (known or last)[-1]
        name = f"{title[: found.start()]}{title[found.end() :]}".strip()
        return name, found[1].strip().removeprefix("in ")
    for found in _BEFORE_A_SUFFIX.finditer(title):
        name, suffix = title[: found.start()], title[found.end() :].rstrip("._")
        if _is_suffix(name, suffix):
            return name, suffix
    if inner := _INNER_UNIT.search(title):
        return title[: inner.start()] + title[inner.end() :], inner[1]
    return title, ""


def _is_suffix(name: str, suffix: str) -> bool:
    """Whether the end of a title is meant as a unit. It is not in y_n, u_in or channel A."""
    unit = parse_unit(suffix)
    if unit is None or not (unit.si in _POWERS or re.fullmatch(r"[^ _]+/[^ _]+", suffix)):
        return False
    word = suffix.casefold()
    if word in _ONLY_AFTER:
        return bool(re.search(_ONLY_AFTER[word], name, re.IGNORECASE))
    if len(word) == 1 and word.isalpha():
        return len(name) > 2 or (bool(name) and suffix.isupper())
    return not _NO_SUFFIX.search(word)


def _symbol(word: str) -> Unit | None:
    """The unit of one word, as it is written, or else in any letter case or as a plural."""
    if word in _AMBIGUOUS:
        return Unit(_AMBIGUOUS[word], math.nan)
    folded = word.casefold()
    singular = folded.removesuffix("s") if len(folded) > 3 or folded in ("lbs", "gs") else folded
    return _SYMBOLS.get(word) or _FOLDED.get(folded) or _FOLDED.get(singular)


def _name(powers: dict[str, int]) -> str:
    """The usual name of a product of base units, or else one such as "m/s/V"."""
    if named := [name for name, known in _POWERS.items() if known == powers]:
        return named[0]
    terms = {base: base if abs(n) == 1 else f"{base}^{abs(n)}" for base, n in powers.items()}
    order = sorted(terms, key=lambda base: (base not in "ms", base))
    above = " ".join(terms[base] for base in order if powers[base] > 0)
    return "/".join([above or "1", *(terms[base] for base in order if powers[base] < 0)])
