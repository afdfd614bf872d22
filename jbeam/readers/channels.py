"""One signal of a measurement, and the choice among several."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, listing
from jbeam.readers.layout import Layout
from jbeam.readers.spelling import parse_title
from jbeam.readers.timing import Step, is_time_title
from jbeam.readers.variables import blaming_the_file, choose, matches, own_name

Choice = str | int | Sequence[str | int]
"""Channels as a user asks for them: by name, or by number from 1."""

# So many digits are no column's number, and are taken as a name.
_TOO_MANY_DIGITS = 10


class Channel(NamedTuple):
    """One column of values, which are read only when they are needed."""

    name: str
    unit: str
    load: Callable[[], np.ndarray]
    place: Callable[[int], str]
    """Where a row is, for the start of a message."""
    load_with_gaps: Callable[[], np.ndarray]
    """As `load`, but a missing value is NaN and no error."""
    is_time: bool = False
    records: int = 1
    """How many records of one length it holds, end to end."""
    period: int = 0
    """The samples of each period or realisation, if it was laid out from several."""
    is_named: bool = True
    """Whether the file gives it a title of its own."""
    group: str = ""
    """The variable that it is a column of."""
    axis: "Channel | None" = None
    """Its times or frequencies."""
    steps: tuple[Step, ...] = ()
    """What else the file says of the sample time."""
    points: tuple[str, str] | None = None
    """The output and the input of a frequency response."""
    epoch: np.datetime64 | None = None
    """The date from which it counts, if it holds times and the file says so."""


def channel_of(path: Path, name: str, load: Callable[[], np.ndarray], **fields: Any) -> Channel:
    """A channel of the values that `load` gives. `fields` replace what its name would tell."""

    def place(row: int) -> str:
        return f"{path}: {name}, row {row + 1}"

    def with_gaps() -> np.ndarray:
        with blaming_the_file(path):
            values = np.asarray(load())
        check_rows(path, len(values))
        values = np.where(np.isfinite(values), values, np.nan)
        return values.astype(complex) if values.imag.any() else values.real.astype(float)

    def checked() -> np.ndarray:
        values = with_gaps()
        if (is_missing := np.isnan(values)).any():
            raise InputError(
                f"{place(int(is_missing.argmax()))}: the value is missing or infinite. Correct it, "
                "or cut the record there."
            )
        return values

    channel = Channel(name, parse_title(name).unit, checked, place, with_gaps, is_time_title(name))
    return channel._replace(**fields)


def check_rows(path: Path, rows: int) -> None:
    """Refuse a record that is longer than the limit."""
    if rows > limits.MAX_RECORD_ROWS:
        raise InputError(
            f"{path}: the record has {rows:,} rows, past the limit of "
            f"{limits.MAX_RECORD_ROWS:,}. Save a shorter one."
        )


def timed(path: Path, channels: list[Channel], layout: Layout) -> list[Channel]:
    """Each channel with the times before it, as in t1, x1, t2, x2, or else with the first."""
    if layout.time is not None:
        named = select(channels, layout.time, f"{path}: --time")
        channels = [one._replace(is_time=any(one is time for time in named)) for one in channels]
    axis = next((channel for channel in channels if channel.is_time), None)
    linked = []
    for channel in channels:
        axis = channel if channel.is_time else axis
        linked.append(channel._replace(axis=channel.axis or axis))
    return linked


def select(channels: list[Channel], wanted: Choice, where: str) -> list[Channel]:
    """By name, or by number from 1. Commas join several, and a variable gives all its columns."""
    names = [channel.name for channel in channels]
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in names else [part.strip() for part in wanted.split(",")]
    elif isinstance(wanted, int | np.integer):
        wanted = [wanted]
    if not (np.iterable(wanted) and all(isinstance(w, str | int | np.integer) for w in wanted)):
        raise InputError(
            f'{where} must be names or numbers of columns. Give arrays as the record: {{"u": u, '
            '"y": y}, with "u" and "y" as the columns.'
        )
    chosen = [channel for one in wanted for channel in _chosen_by(channels, one, where)]
    if not 1 <= len(chosen) <= limits.MAX_CHANNELS:
        raise InputError(f"{where} names {len(chosen)} columns. Name 1 to {limits.MAX_CHANNELS}.")
    return chosen


def _chosen_by(channels: list[Channel], wanted: str | int, where: str) -> list[Channel]:
    """The channel that one name or number means, or all the columns of a variable."""
    names = [channel.name for channel in channels]
    text = str(wanted)
    if whole := [channel for channel in channels if text and channel.group == wanted]:
        return whole
    if not isinstance(wanted, str) or _is_number(text):
        # A number past the last channel can only be a title.
        if text in names and int(text) > len(names):
            return [channels[names.index(text)]]
        try:
            return [channels[choose(int(wanted), names, f"{where} {text}")]]
        except InputError as error:
            # Quotes cannot tell a title from a number on a command line, but "channel 2" can.
            spelt = f'as in "channel {text}".' if text in names else "in quotes."
            raise InputError(re.sub(r"in quotes\.$", spelt, str(error))) from None
    found = [] if matches(text, names) else _abbreviated(channels, text)
    if len(found) > 1:
        several = listing([channel.name for channel in found])
        raise InputError(f"{where} {text!r} may mean any of {several}. Give the whole name.")
    return found or [channels[choose(text, names, f"{where} {text!r}")]]


def _is_number(word: str) -> bool:
    return word.isdecimal() and len(word) < _TOO_MANY_DIGITS


def _abbreviated(channels: list[Channel], text: str) -> list[Channel]:
    """Those that a part of a name such as run.drive may mean. "channel 2" is the one titled 2."""
    names = [channel.name for channel in channels]
    short = [f"channel {name}" if name.isdecimal() else own_name(name) for name in names]
    if ends := matches(text, short):
        return [channels[index] for index in ends]
    # HDF5 and TDMS write the levels of a name with slashes.
    levels = f".{text.strip('/').replace('/', '.')}."
    return [channel for channel in channels if channel.group and levels in f".{channel.name}."]


def settled(channels: list[Channel], *choices: Choice) -> tuple[Choice, ...]:
    """The choices with their numbers spelt as names, if only one reading fits them all.

    A number may be a channel's title, as on an oscilloscope, or its place from the left.
    """
    names = {channel.name for channel in channels}
    words_by_choice = [re.findall(r"[^\s,\[\]()']+", str(choice)) for choice in choices]
    words = {word for own in words_by_choice for word in own}
    if not (all(map(_is_number, words)) and words & names):
        return choices
    places = {str(number): one for number, one in enumerate(channels, 1) if not one.is_time}
    are_titles = words <= names
    are_places = words <= places.keys()
    if are_titles == are_places:
        return choices

    def as_name(word: str) -> str:
        title = word if are_titles else places[word].name
        return f"channel {title}" if title.isdecimal() else title

    return tuple(list(map(as_name, own)) for own in words_by_choice)
