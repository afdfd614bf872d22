"""Names, numbers and users' text as they stand in C. Nothing here imports JAX."""

import numbers
import re
import textwrap

import numpy as np
from numpy.typing import ArrayLike

from jbeam.errors import InputError

PRECISIONS = ("float64", "float32")
# A common Cortex-M4F runs at this many MHz.
CLOCK = 168.0
# A line of C has at most this many characters.
WIDTH = 100
# A clock of more MHz than this was probably meant in hertz.
_FASTEST_CLOCK = 20_000
# C99 tells apart only the first 63 characters of an identifier, and the name is only its start.
_LONGEST_NAME = 40
_KEYWORDS = """auto bool break case char const continue default do double else enum extern false
    float for goto if inline int long register restrict return short signed sizeof static struct
    switch true typedef union unsigned void volatile while"""
# NAME.h would hide one of these from every file that is compiled with its folder on the path.
_HEADERS = """alloca assert complex ctype endian errno features fenv float inttypes iso646 limits
    locale math newlib setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings
    tgmath time wchar wctype"""


def check_clock(clock: object) -> None:
    """Refuse a processor's clock that is no number of MHz."""
    if not isinstance(clock, numbers.Real) or not 0 < float(clock) < _FASTEST_CLOCK:
        raise InputError(f"clock must be in MHz, such as {CLOCK:g}, but got {clock!r}.")


def check_options(name: object, precision: object, clock: object, fmu: bool = False) -> None:
    """Refuse options that no C could be written for.

    Args:
        name: The start of every file name and public identifier.
        precision: What the C is to compute in.
        clock: The processor's, in MHz.
        fmu: Whether the C is to be compiled beside FMI's headers.
    """
    check_clock(clock)
    if precision not in PRECISIONS:
        raise InputError(f"precision must be float64 or float32, but got {precision!r}.")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        fault = "is no C identifier. Use only the letters A to Z, digits and _, with a letter first"
    elif name in _KEYWORDS.split():
        fault = "is a keyword of C, and so no identifier. Choose another"
    elif name.startswith("_"):
        fault = "starts with _, which C keeps for its own identifiers. Start it with a letter"
    elif name.lower() in _HEADERS.split():
        fault = f"would hide the C library's {name.lower()}.h. Choose another"
    elif fmu and name.lower().startswith("fmi2"):
        fault = "starts with fmi2, which FMI keeps for its headers and identifiers. Choose another"
    elif len(name) > _LONGEST_NAME:
        fault = f"is longer than {_LONGEST_NAME} characters. Shorten it"
    else:
        return
    raise InputError(f"The name {name!r} {fault}, such as --name tip_control.")


def comment(text: str) -> str:
    """Make text safe inside a comment of C.

    Args:
        text: Any text, such as a user's path or unit.

    Returns:
        One line that can neither close its comment nor open one, nor join the next line.
    """
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    # The last pair starts a trigraph, which can stand for a backslash.
    text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text).rstrip()
    return f"{text} ." if text.endswith("\\") else text


def rounded(values: ArrayLike, precision: str) -> np.ndarray:
    """Round numbers as the C holds them.

    Args:
        values: Of any shape.
        precision: What the C computes in.

    Returns:
        The numbers. Subnormal ones become zero, because many processors are slow with them.
    """
    with np.errstate(over="ignore"):
        held = np.asarray(values, float).astype(precision)
    return np.where(np.abs(held) < np.finfo(precision).tiny, 0, held)


def literal(values: np.ndarray, depth: int = 1) -> str:
    """Write a number or an initialiser of C.

    Args:
        values: From `rounded`.
        depth: How far a line that is wrapped is indented.

    Returns:
        The text, with the fewest digits that give the same bits back.
    """
    if values.ndim == 0:
        return str(values[()]) + ("f" if values.dtype == np.float32 else "")
    items = [literal(np.asarray(item), depth + 1) for item in values]
    line, indent = ", ".join(items), "    " * depth
    if len(line) < WIDTH // 2:
        return f"{{{line}}}"
    lines = textwrap.wrap(line, WIDTH - len(indent), break_on_hyphens=False)
    rows = lines if values.ndim == 1 else [f"{item}," for item in items]
    return "{\n" + "".join(f"{indent}{row}\n" for row in rows) + indent[4:] + "}"
