"""A unit's name as powers of the SI base units, by which an importer checks a connection."""

import math
from collections import Counter

from jbeam.readers.units import parse_unit

_BASE_POWERS: dict[str, dict[str, int]] = {
    "1": {},
    "strain": {},
    "N": {"kg": 1, "m": 1, "s": -2},
    "Pa": {"kg": 1, "m": -1, "s": -2},
    "V": {"kg": 1, "m": 2, "s": -3, "A": -1},
    **{base: {base: 1} for base in ("kg", "m", "s", "A", "rad")},
}


def in_base_units(name: str) -> dict[str, float] | None:
    """Express a unit as FMI does.

    Args:
        name: As the user spelt it, such as "mm/s^2".

    Returns:
        The power of each base unit, and the `factor` that takes a value to their product. It is
        None for a unit that jbeam does not know, or that is no such product, as counts are not.
    """
    unit = parse_unit(name)
    if unit is None or not math.isfinite(unit.factor):
        return None
    above, *below = unit.si.split("/")
    terms = [(term, 1) for term in above.split()] + [(term, -1) for term in below]
    powers: Counter[str] = Counter()
    for term, sign in terms:
        symbol, _, exponent = term.partition("^")
        if symbol not in _BASE_POWERS:
            return None
        for base, power in _BASE_POWERS[symbol].items():
            powers[base] += sign * int(exponent or 1) * power
    return {base: power for base, power in powers.items() if power} | {"factor": unit.factor}
