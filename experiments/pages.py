"""Puts tables and figures where the docs include them from."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def markdown(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table with labels in its first column and figures in the others."""
    rule = ["---"] + ["---:"] * (len(headings) - 1)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [headings, rule, *rows])


def save_table(name: str, *parts: str) -> None:
    (DOCS / "tables").mkdir(exist_ok=True)
    (DOCS / "tables" / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def save_figure(name: str, figure: Figure) -> None:
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png")
