"""What a user says of a record's layout, where the file does not show it."""

from typing import NamedTuple

from jbeam.errors import InputError

AXES = ("samples", "channels", "periods", "realisations")
_OTHER_SPELLINGS = {"realizations": "realisations", "records": "realisations"}


class Layout(NamedTuple):
    """Each field is None if the file is to tell.

    Attributes:
        header_row: The line of a table that names the columns, counted from 1.
        time: The column of times, by its name or by its number from 1.
        axes: What each axis of the arrays runs over, from `AXES`.
    """

    header_row: int | None = None
    time: str | int | None = None
    axes: tuple[str, ...] | None = None


def parse_axes(text: str) -> tuple[str, ...]:
    """The axes that a text such as "samples,periods" names."""
    words = [word.strip().lower() for word in text.split(",")]
    axes = tuple(_OTHER_SPELLINGS.get(word, word) for word in words)
    if "samples" not in axes or not set(axes) <= set(AXES) or len(set(axes)) < len(axes):
        raise InputError(
            f"--axes {text}: name each axis of the arrays once and in order, from "
            f"{', '.join(AXES)}. One must be samples, as in --axes samples,periods."
        )
    return axes
