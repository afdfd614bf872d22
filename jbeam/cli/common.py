"""What the commands share: their options, loading, progress and output. It never imports JAX.

A command goes in this order, so that bad input is refused before the slow imports:

    loaded = load_scenario(scenario, settings)
    output = Output(out, overwrite, as_json, default="simulate")
    from jbeam.studies... import study
    with progress_bar("Working") as progress:
        result = study(loaded, progress=progress)
    output.deliver(result)
"""

import contextlib
import itertools
import os
import shlex
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jbeam import writing
from jbeam.cli.process import write
from jbeam.cli.values import decimal_comma_hint, parse_settings
from jbeam.errors import InputError, printable
from jbeam.studies.options import Progress

if TYPE_CHECKING:
    from jbeam.results.result import Result
    from jbeam.scenario.scenario import Scenario

_RESULTS = Path("results")
_MOST_NAMED = 10  # files

ABOUT_SCENARIO = (
    "Name a TOML file or a built-in scenario: displacement, acceleration-lowpass, "
    "acceleration-estimator or piezo-beam."
)
ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help=ABOUT_SCENARIO)]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Set a key to a number, text, a list a,b or none. Repeat it for more keys.",
    ),
]
VaryOption = Annotated[
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="KEY=VALUES",
        help="Give a key values, as a,b,c or low:high:count[:log]. Repeat it for a grid.",
    ),
]
ToleranceOption = Annotated[
    list[str] | None,
    typer.Option(
        "--tolerance", metavar="KEY=5%", help="Make a value uncertain. Repeat it for more."
    ),
]
EventOption = Annotated[
    list[str] | None,
    typer.Option(
        "--event",
        metavar="NAME=SIZE",
        help="Give an event of the working day another size, or drop it with NAME=none. Repeat it "
        "for more.",
    ),
]
SeedOption = Annotated[
    int | None,
    typer.Option("--seed", metavar="N", help="Seed the random draws in place of the scenario."),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Save the data and figures in this folder."),
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace the result that the --out folder holds.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object, and no tables.")]


def load_scenario(scenario: str, settings: list[str] | None) -> "Scenario":
    """The validated scenario, with the changes of `--set`."""
    from jbeam.scenario.loading import load

    with values_of(settings) as values:
        return load(scenario, values)


@contextlib.contextmanager
def values_of(settings: list[str] | None) -> Iterator[dict[str, Any]]:
    """The values of `--set`. If one is refused in the block, a decimal comma is pointed out."""
    values = parse_settings(settings)
    try:
        yield values
    except InputError as error:
        blamed = [text for text in settings or () if text.partition("=")[0].strip() in str(error)]
        hints = filter(None, map(decimal_comma_hint, blamed))
        raise InputError("\n".join([str(error), *hints])) from None


def parse_keys(texts: list[str] | None) -> list[str]:
    """The keys of an option that may be repeated, and may list several with commas."""
    return [key.strip() for text in texts or () for key in text.split(",")]


def note(text: str) -> None:
    """Tell the user something on standard error, which leaves the result alone on the output."""
    write(printable(text), sys.stderr)


def suggest(purpose: str, *words: str | Path, settings: list[str] | None = None) -> None:
    """Name the next step, with a command that can be pasted. `settings` are those of `--set`."""
    options = [word for setting in settings or () for word in ("--set", setting)]
    note(f"Next, to {purpose}: {shlex.join(['jbeam', *map(str, words), *options])}")


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """A bar on standard error. Where that is no terminal, it is a line at each tenth."""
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


def print_text(text: str) -> None:
    write(text, sys.stdout)


def print_result(result: "Result", as_json: bool) -> None:
    if as_json:
        print_text(result.to_json())
        return
    from rich.console import Console

    console = Console(highlight=False, emoji=False)
    with console.capture() as capture:
        console.print(result, crop=False)
    print_text("\n".join(line.rstrip() for line in capture.get().splitlines()))


class Output:
    """Where a result goes. Make it before the work starts: it refuses a folder that will not do.

    Without `out`, files go to a fresh folder results/`default`, unless JSON is asked for and
    `always_saves` is not set.
    """

    def __init__(
        self,
        out: Path | None,
        overwrite: bool,
        as_json: bool,
        default: str,
        always_saves: bool = False,
    ) -> None:
        self.out = out and Path(os.path.expanduser(out))  # noqa: PTH111 (this one never raises)
        self.overwrite, self.as_json, self.default = overwrite, as_json, default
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
        """The folder that was asked for, or else a fresh one."""
        return self.out or _fresh_folder(self.default)

    def deliver(self, result: "Result") -> Path | None:
        """Print the result, then save it. Returns the folder, if there is one."""
        print_result(result, self.as_json)
        if not self.saves:
            return None
        folder = self.folder()
        try:
            files = result.save(folder, overwrite=self.overwrite)
        except writing.FolderTaken:  # By another command, while this one worked.
            if self.always_saves:
                result.save(folder := _fresh_folder(self.default))
                note(f"So that the work is not lost, it is saved in {folder} instead.")
            raise
        names = ", ".join(file.name for file in files) if len(files) <= _MOST_NAMED else None
        note(f"Saved in {folder}: {names or f'{len(files)} files, with data and figures'}")
        return folder


def numbered(path: Path) -> Iterator[Path]:
    """The path, and then the same with -2, -3 and so on."""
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
