"""What jbeam raises and warns with."""

import difflib
import importlib
import re
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType

# Control characters but the line feed, the marks that reorder text, and undecodable bytes.
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# A message lists at most this many names.
MOST_LISTED = 20


class InputError(ValueError):
    """Input that the user can correct. The message names the file or key, and the remedy."""


class JbeamWarning(UserWarning):
    """Input that is valid, but probably not what was meant."""


def warn(message: str) -> None:
    """Tell the user of input that is valid, but may not be what was meant."""
    warnings.warn(message, JbeamWarning, stacklevel=2)


def listing(names: Sequence[str]) -> str:
    """Names for a message, which stays short however many there are."""
    rest = len(names) - MOST_LISTED
    return ", ".join(names[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices`, or lists them if none is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]}?"
    return f"Choose from: {', '.join(by_folded.values())}."


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that no terminal obeys them."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def first_line(error: BaseException) -> str:
    """A library's message without the pages that may follow it, or else the error's name."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    """JAX has no class for this, and raises one of several by where it happens."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of jbeam's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'In a jbeam checkout, run: pip install ".[{extra}]"'
        ) from error
