"""How long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called with the work done and the work in all, possibly from another thread."""


def silent(done: int, total: int) -> None:
    """The default `Progress`."""
