"""What a command prints, and where it saves its result. It never imports JAX."""

import contextlib
import itertools
import os
import shlex
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jbeam import writing
from jbeam.cli.process import write
from jbeam.errors import printable

if TYPE_CHECKING:
    from jbeam.results.result import Result
    from jbeam.studies.benchmark import Benchmark

# Without --out, each result gets a fresh folder in this one.
_RESULTS = Path("results")
# The note on a saved result names up to this many files, and only counts any more.
_MOST_NAMED = 10


def note(text: str) -> None:
    """Tell the user something on standard error, which leaves the result alone on the output."""
    write(printable(text), sys.stderr)


def suggest(purpose: str, *words: str | Path, settings: list[str] | None = None) -> None:
    """Name the next step, with a command that can be pasted. `settings` are those of `--set`."""
    options = [word for setting in settings or () for word in ("--set", setting)]
    note(f"Next, to {purpose}: {shlex.join(['jbeam', *map(str, words), *options])}")


def print_text(text: str) -> None:
    write(text, sys.stdout)


def print_result(result: "Result | Benchmark", as_json: bool) -> None:
    if as_json:
        print_text(result.to_json())
        return
    from rich.console import Console

    from jbeam.results.tables import rendered

    print_text(rendered(result, Console(highlight=False, emoji=False)))


class Output:
    """Where a result goes. Make it before the work starts: it refuses a folder that will not do.

    Args:
        out: The folder of --out. Without it, files go to a fresh folder, but JSON needs none.
        overwrite: Whether to replace a result that `out` holds.
        as_json: Whether to print JSON in place of tables.
        default: The name of the fresh folder, within results/.
        always_saves: Whether the files matter so much that they are saved with JSON too, and are
            saved elsewhere if another command takes the folder.
    """

    def __init__(
        self,
        out: Path | None,
        overwrite: bool,
        as_json: bool,
        default: str,
        always_saves: bool = False,
    ) -> None:
        # Unlike `Path.expanduser`, this never raises.
        self.out = None if out is None else Path(os.path.expanduser(out))  # noqa: PTH111
        self.overwrite = overwrite
        self.as_json = as_json
        self.default = default
        self.always_saves = always_saves
        self.saves = out is not None or always_saves or not as_json
        if self.saves:
            writing.check_folder(self.out or _RESULTS, overwrite or out is None)

    def spare(self, inputs: Iterable[str | Path], *patterns: str) -> None:
        """Refuse now, and not after a long study, to write `patterns` over one of its inputs."""
        if self.out:
            names = [path.name for pattern in patterns for path in self.out.glob(pattern)]
            writing.refuse_inputs(self.out, names, inputs)

    def folder(self) -> Path:
        """Give the folder that was asked for, or else make a fresh one."""
        return self.out or _fresh_folder(self.default)

    def deliver(self, result: "Result") -> Path | None:
        """Print the result, and then save it. Return the folder, if there is one."""
        print_result(result, self.as_json)
        if not self.saves:
            return None
        folder = self.folder()
        try:
            files = result.save(folder, overwrite=self.overwrite)
        except writing.FolderTaken:  # Another command took it while this one worked.
            if self.always_saves:
                folder = _fresh_folder(self.default)
                result.save(folder)
                note(f"So that the work is not lost, it is saved in {folder} instead.")
            raise
        names = ", ".join(file.name for file in files)
        if len(files) > _MOST_NAMED:
            names = f"{len(files)} files, with data and figures"
        note(f"Saved in {folder}: {names}")
        return folder


def numbered(path: Path) -> Iterator[Path]:
    """Give the path, and then the same with -2, -3 and so on."""
    yield path
    yield from (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))


def _fresh_folder(name: str) -> Path:
    _RESULTS.mkdir(exist_ok=True)
    for folder in numbered(_RESULTS / name):
        # Making the folder claims it, also against a command that runs at the same time.
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
