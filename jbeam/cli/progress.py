"""Shows a study's progress on standard error."""

import contextlib
import sys
from collections.abc import Iterator

from jbeam.cli.output import note
from jbeam.studies.options import Progress


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Show a bar on standard error. Where that is no terminal, print a line at each tenth."""
    if not sys.stderr.isatty():
        yield _progress_lines(description)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _progress_lines(description: str) -> Progress:
    reported = {0}

    def report(done: int, total: int) -> None:
        tenth = 10 * done // max(total, 1)
        if tenth not in reported:
            reported.add(tenth)
            note(f"{description}: {done / total:.0%}")

    return report
