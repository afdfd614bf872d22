"""Results as text tables. Every cell is plain text, never markup, and is never cut short."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.table import Table as RichTable
from rich.text import Text

from jbeam.errors import printable
from jbeam.loop.status import Cause

# Each figure has the heading of its column, and the format of its numbers.
_FIGURES = {
    "attenuation_db": ("peak\n(dB)", "z.2f"),
    "rms_attenuation_db": ("RMS\n(dB)", "z.2f"),
    "energy_db": ("energy\n(dB)", "z.2f"),
    "uncertainty_db": ("±\n(dB)", ".2f"),
    "second_half_db": ("2nd half\n(dB)", "z.2f"),
    "sustained_db": ("sustained\n(dB)", "z.2f"),
    "untuned_db": ("untuned\n(dB)", "z.2f"),
    "before_db": ("before\n(dB)", "z.2f"),
    "validated_db": ("validated\n(dB)", "z.2f"),
    "worst_corner_db": ("worst corner\n(dB)", "z.2f"),
    "limit_db": ("limit\n(dB)", "z.2f"),
    "settling_time": ("settling\n(s)", ".2f"),
    "saturated_share": ("saturated", ".1%"),
    "input_rms": ("input\nRMS", ".3g"),
    "overshoot": ("overshoot\n(×)", ".2f"),
}
_USUAL = ("attenuation_db", "rms_attenuation_db", "settling_time", "saturated_share", "status")
# So many spaces lie between two columns.
_GAP = 2

# A larger number, such as the overshoot of a loop that ran away, is written with an exponent.
_LONGEST_WRITTEN_OUT = 1e12


def format_value(value: object, spec: str = ".6g") -> str:
    """Write a cell's text. Floats take the format `spec`, and None and NaN become a dash."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(format_value(item, spec) for item in value)}]"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return format(value, spec if abs(value) < _LONGEST_WRITTEN_OUT else ".6g")
    return printable(str(value)).replace("\n", "\\n")


class TextTable:
    """A table for Rich to print. One that is too wide continues below, in blocks of columns.

    Each block repeats the first `labels` columns. Headings may hold line breaks. Cells that are
    not text go through `format_value`. `notes` are lines to print below.
    """

    def __init__(
        self,
        headings: Sequence[str],
        rows: Sequence[Sequence[object]],
        title: str = "",
        labels: int = 1,
        notes: Sequence[str] = (),
    ) -> None:
        self.headings = [printable(heading) for heading in headings]
        self.title = printable(title)
        self.labels = labels
        self.notes = notes
        self.rows = [[format_value(cell) for cell in row] for row in rows]
        self.widths = [
            max(map(cell_len, [*heading.split("\n"), *(row[column] for row in self.rows)]))
            for column, heading in enumerate(self.headings)
        ]

    def __rich_console__(
        self, console: Console, options: ConsoleOptions
    ) -> Iterator[RenderableType]:
        if self.title:
            yield Text(self.title, style="bold")
        for number, columns in enumerate(self._blocks(options.max_width)):
            if number:
                yield Text()
            yield self._block(columns)
        yield from (Text(printable(note)) for note in self.notes)

    def _width(self, columns: list[int]) -> int:
        return sum(self.widths[column] + _GAP for column in columns) - _GAP

    def _blocks(self, width: int) -> Iterator[list[int]]:
        """Share the columns out among blocks that each fit in `width`."""
        labels = list(range(self.labels))
        columns = labels
        for column in range(self.labels, len(self.headings)):
            if columns != labels and self._width([*columns, column]) > width:
                yield columns
                columns = labels
            columns = [*columns, column]
        yield columns

    def _block(self, columns: list[int]) -> RichTable:
        # The block keeps its own width, so that a narrow terminal wraps it and Rich drops no digit.
        table = RichTable(
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
            padding=(0, _GAP - 1, 0, 0),
            width=self._width(columns),
        )
        for column in columns:
            has_words = any(row[column][:1].isalpha() for row in self.rows)
            table.add_column(
                Text(self.headings[column]), justify="left" if has_words else "right", no_wrap=True
            )
        for row in self.rows:
            table.add_row(*(Text(row[column]) for column in columns))
        return table


def runs_table(
    runs: Sequence[Mapping[str, Any]],
    figures: Sequence[str] = _USUAL,
    title: str = "",
    labels: int | None = None,
    units: Mapping[str, str] | None = None,
) -> TextTable:
    """Lay out a row for each run, and say below why any run failed.

    Args:
        runs: As in `Result.runs`. The keys in their `values` give the first columns.
        figures: The names of the figures that give the other columns.
        title: The line above the table.
        labels: How many columns each block of a wide table repeats. By default those of the keys.
        units: The units of figures that depend on the plant, such as `input_rms`.
    """
    keys = list(dict.fromkeys(key for run in runs for key in run["values"]))
    headings = [key_heading(key) for key in keys]
    rows = [[run["values"].get(key) for key in keys] for run in runs]
    for name in figures:
        heading, spec = _FIGURES.get(name, (name.replace("_", "\n"), ".4g"))
        unit = (units or {}).get(name, "1")
        headings.append(heading + unit_suffix(unit))
        for row, run in zip(rows, runs, strict=True):
            row.append(format_value(run.get(name), spec))
    notes = failure_notes(run.get("reason") for run in runs) if "status" in figures else []
    return TextTable(headings, rows, title, len(keys) if labels is None else labels, notes)


def key_heading(key: str) -> str:
    """Break a scenario key after its table's name, which keeps its column narrow."""
    return key.replace(".", ".\n", 1)


def unit_suffix(unit: str) -> str:
    """Give the end of a heading, such as " (m)". A pure number has none."""
    return "" if unit == "1" else f" ({unit})"


def failure_notes(reasons: Iterable[str | None]) -> list[str]:
    """Write a line for each reason that runs failed for, with what to try."""
    advice = {str(cause): cause.advice for cause in Cause}
    notes = []
    for reason, count in Counter(filter(None, reasons)).items():
        subject = "A run" if count == 1 else f"{count:,} runs"
        notes.append(f"{subject} failed because {reason}. {advice.get(reason, '')}".strip())
    return notes


def stack(*parts: RenderableType) -> Group:
    """Join tables and paragraphs, with a blank line between them. Empty text is left out."""
    shown: list[RenderableType] = []
    for part in parts:
        if part == "":
            continue
        if shown:
            shown.append(Text())
        shown.append(Text(printable(part)) if isinstance(part, str) else part)
    return Group(*shown)


def rendered(content: RenderableType, console: Console) -> str:
    """Give the text that a console would print, with no line cut short or padded with spaces."""
    with console.capture() as capture:
        console.print(content, crop=False)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())
