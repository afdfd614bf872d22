"""The list of commands. Each imports JAX inside its function, once its input has been checked."""

from typing import Annotated

import typer

from jbeam.cli.inspect import inspect
from jbeam.cli.reproduce import reproduce
from jbeam.cli.sensitivity import sensitivity
from jbeam.cli.show import show
from jbeam.cli.simulate import simulate
from jbeam.cli.sweep import sweep
from jbeam.cli.tune import TuneCommand, tune
from jbeam.version import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Help and errors quote brackets, which Rich would take as markup.
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jbeam {VERSION}")
        raise typer.Exit


@app.callback()
def _jbeam(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate and tune adaptive vibration control.

    Start with `jbeam tune displacement`, or write your own scenario from `jbeam show displacement`.
    """


app.command(cls=TuneCommand, short_help="Find the settings with the most attenuation.")(tune)
app.command(short_help="Run every combination of the --vary values.")(sweep)
app.command()(reproduce)
app.command()(simulate)
app.command(short_help="Show the modes, responses and physical limit.")(inspect)
app.command()(sensitivity)
app.command()(show)
