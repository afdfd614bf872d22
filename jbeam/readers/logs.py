"""What a serial monitor adds to the lines that a microcontroller prints."""

import re
from pathlib import Path

from jbeam.errors import InputError

# This tells when a line reached the computer, and not when its sample was taken.
_ARRIVAL = re.compile(r"^\d\d:\d\d:\d\d[.,:]\d+ ?-?> ?", re.MULTILINE)
_LABEL = re.compile(r"([^\W\d][\w.()\[\]/^]*) ?[:=] ?(?=[-+.\d])")
# A text is a log if so many lines at its end have the same labels.
_LAST_LINES = 10
# Those lines are looked for in this many characters.
_LAST_CHARACTERS = 10_000


def plain_log(path: Path, text: str) -> tuple[str, list[str]]:
    """The text without arrival times and labels, as in `u:0.1,y:0.2`, and those labels."""
    if _ARRIVAL.search(text[-_LAST_CHARACTERS:]):
        text = _ARRIVAL.sub("", text)
    labels = _last_labels(text)
    if not labels:
        return text, []
    lines = text.split("\n")
    first = next(index for index, line in enumerate(lines) if _LABEL.findall(line) == labels)
    for number, line in enumerate(lines[first:], first + 1):
        if line.strip() and _LABEL.findall(line) != labels:
            raise InputError(
                f"{path}, line {number}: the line lacks one of the labels {', '.join(labels)}. It "
                "is cut off or is a message: correct or remove it."
            )
    # Greetings and a cut line may come first. They become empty, so each line keeps its number.
    return "\n" * first + _LABEL.sub("", "\n".join(lines[first:])), labels


def _last_labels(text: str) -> list[str]:
    """The labels that all of the last lines share. The very last is left out, as it may be cut."""
    filled = [line for line in text[-_LAST_CHARACTERS:].split("\n") if line.strip()]
    last = filled[-_LAST_LINES - 1 : -1]
    if len(last) < _LAST_LINES or not _LABEL.match(last[0]):
        return []
    labels = _LABEL.findall(last[0])
    return labels if all(_LABEL.findall(line) == labels for line in last) else []
