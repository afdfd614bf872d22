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

# A figure's heading, and its format.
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
_GAP = 2

# A larger number, such as the overshoot of a loop that ran away, is written with an exponent.
_LONGEST_WRITTEN_OUT = 1e12


def format_value(value: Any, spec: str = ".6g") -> str:
    """A cell's text. Floats take the format `spec`; None and NaN are a dash."""
    value = value.tolist() if hasattr(value, "tolist") else value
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
        rows: Sequence[Sequence[Any]],
        title: str = "",
        labels: int = 1,
        notes: Sequence[str] = (),
    ) -> None:
        self.headings = [printable(heading) for heading in headings]
        self.title, self.labels, self.notes = printable(title), labels, notes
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
        labels = list(range(self.labels))
        columns = labels
        for column in range(self.labels, len(self.headings)):
            if columns != labels and self._width([*columns, column]) > width:
                yield columns
                columns = labels
            columns = [*columns, column]
        yield columns

    def _block(self, columns: list[int]) -> RichTable:
        # At its own width, so that a narrow terminal wraps it and Rich drops no digit.
        table = RichTable(
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
            padding=(0, _GAP - 1, 0, 0),
            width=self._width(columns),
        )
        for column in columns:
            words = any(row[column][:1].isalpha() for row in self.rows)
            table.add_column(
                Text(self.headings[column]), justify="left" if words else "right", no_wrap=True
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
    """A row for each run: its `values`, then the named figures. Below, why any run failed.

    `units` gives those of the figures that follow the plant, such as `input_rms`.
    """
    keys = list(dict.fromkeys(key for run in runs for key in run["values"]))
    styles = [_FIGURES.get(name, (name.replace("_", "\n"), ".4g")) for name in figures]
    rows = [
        [run["values"].get(key) for key in keys]
        + [
            format_value(run.get(name), spec)
            for name, (_, spec) in zip(figures, styles, strict=True)
        ]
        for run in runs
    ]
    headings = [key.replace(".", ".\n", 1) for key in keys]
    for name, (heading, _) in zip(figures, styles, strict=True):
        unit = (units or {}).get(name, "1")
        headings.append(heading if unit == "1" else f"{heading} ({unit})")
    notes = failure_notes(run.get("reason") for run in runs) if "status" in figures else []
    return TextTable(headings, rows, title, len(keys) if labels is None else labels, notes)


def failure_notes(reasons: Iterable[str | None]) -> list[str]:
    """A line for each reason that runs failed for, with what to try."""
    advice = {str(cause): cause.advice for cause in Cause}
    return [
        f"{'A run' if count == 1 else f'{count:,} runs'} failed because {reason}. "
        f"{advice.get(reason, '')}".strip()
        for reason, count in Counter(filter(None, reasons)).items()
    ]


def stack(*parts: RenderableType) -> Group:
    """Tables and paragraphs, with a blank line between them. Empty text is left out."""
    shown = [
        Text(printable(part)) if isinstance(part, str) else part for part in parts if part != ""
    ]
    return Group(*[item for part in shown for item in (Text(), part)][1:])
