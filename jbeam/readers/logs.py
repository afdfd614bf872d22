"""What a serial monitor adds to the lines that a microcontroller prints."""

import re
from pathlib import Path

from jbeam.errors import InputError

# This tells when a line reached the computer, and not when its sample was taken.
_ARRIVAL = re.compile(r"^\d\d:\d\d:\d\d[.,:]\d+ ?-?> ?", re.MULTILINE)
_LABEL = re.compile(r"([^\W\d][\w.()\[\]/^]*) ?[:=] ?(?=[-+.\d])")
# A log has the same labels on so many of its last lines but one, which may be cut.
_LAST_LINES = 10
_LAST_CHARACTERS = 10_000


def plain_log(path: Path, text: str) -> tuple[str, list[str]]:
    """The text without arrival times and labels, as in `u:0.1,y:0.2`, and those labels."""
    if _ARRIVAL.search(text[-_LAST_CHARACTERS:]):
        text = _ARRIVAL.sub("", text)
    last = list(filter(str.strip, text[-_LAST_CHARACTERS:].split("\n")))[-_LAST_LINES - 1 : -1]
    labels = _LABEL.findall(last[0]) if len(last) == _LAST_LINES and _LABEL.match(last[0]) else []
    if not labels or any(_LABEL.findall(line) != labels for line in last):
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
