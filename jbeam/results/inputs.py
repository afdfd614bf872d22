"""Finds the files that a study may have read, so that saving its result replaces none of them."""

import os
from collections.abc import Iterator, Mapping, Sequence


def files_named(scenario: Mapping[str, object], varied: Sequence[object]) -> list[str]:
    """List all the text that may name a file.

    Args:
        scenario: A scenario's nested dictionaries.
        varied: For each key that the study varies, the list of its values.
    """
    # A scenario's own paths are absolute, which tells them from its other text.
    own_paths = filter(os.path.isabs, _texts(scenario))
    return [*own_paths, *set(_texts(varied))]


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        # A scenario takes either slash as a separator.
        yield value.replace("\\", "/")
    elif isinstance(value, dict):
        yield from _texts(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
