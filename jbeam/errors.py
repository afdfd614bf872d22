"""What jbeam raises and warns with."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Input that the user can correct. The message names the file or key, and the remedy."""


class JbeamWarning(UserWarning):
    """Input that is valid, but probably not what was meant."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices`, or lists them if none is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]}?"
    return f"Choose from: {', '.join(by_folded.values())}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of jbeam's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'In a jbeam checkout, run: pip install ".[{extra}]"'
        ) from error
