"""Loads a command's scenario with the changes of --set. It never imports JAX."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from jbeam.cli.values import decimal_comma_hint, parse_settings
from jbeam.errors import InputError

if TYPE_CHECKING:
    from jbeam.scenario.scenario import Scenario


def load_scenario(scenario: str, settings: list[str] | None) -> "Scenario":
    """Load and validate a scenario, with the changes of `--set`."""
    from jbeam.scenario.loading import load

    with values_of(settings) as values:
        return load(scenario, values)


@contextlib.contextmanager
def values_of(settings: list[str] | None) -> Iterator[dict[str, Any]]:
    """Read the values of `--set`. If the block refuses one, point out any decimal comma in it."""
    values = parse_settings(settings)
    try:
        yield values
    except InputError as error:
        blamed = [text for text in settings or () if text.partition("=")[0].strip() in str(error)]
        hints = filter(None, map(decimal_comma_hint, blamed))
        raise InputError("\n".join([str(error), *hints])) from None
