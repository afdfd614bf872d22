"""The list of commands. Each imports JAX inside its function, once its input has been checked."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jbeam import writing
from jbeam.cli import commands
from jbeam.version import VERSION

# The help lists the commands in the order of a user's work, each with this line.
_SUMMARIES = {
    "show": "Print a complete scenario, to start your own from.",
    "inspect": "Show the plant's modes and the limit of attenuation.",
    "simulate": "Run a scenario once, with traces and figures.",
    "tune": "Find the controller's settings.",
    "sweep": "Run a grid of values.",
    "sensitivity": "Find how much each setting matters.",
    "excitation": "Write a signal to drive a rig with.",
    "identify": "Fit a model to a record from a rig.",
    "export": "Write the controller as C, for a rig.",
    "reproduce": "Remake the paper's tables and figures.",
    "benchmark": "Measure this machine's speed.",
}
FiguresOption = Annotated[
    list[str] | None,
    typer.Option("--figures", metavar="svg,pdf", help="Also save the figures in these formats."),
]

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

    A scenario describes a structure, its disturbance and its controller. To write your own, save
    a built-in one and edit it. `jbeam COMMAND --help` explains each command.

    \b
    Example:
      jbeam show piezo-beam > beam.toml
      jbeam simulate beam.toml
      jbeam tune beam.toml --robust --out tuned
    """


def _with_figures(command: Callable[..., None]) -> Callable[..., None]:
    """Add the option --figures to a command, if it saves a result."""
    own = inspect.signature(command, eval_str=True)
    if "out" not in own.parameters:
        return command

    @functools.wraps(command)
    def drawing(figures: list[str] | None = None, **options: Any) -> None:
        if figures and options.get("as_json") and options["out"] is None:
            raise typer.BadParameter("With --json, --figures needs --out DIR.")
        with writing.drawing_also(",".join(figures) if figures else None):
            command(**options)

    added = inspect.Parameter(
        "figures", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=FiguresOption
    )
    # Typer finds a command's options in its signature and its annotations.
    drawing.__signature__ = own.replace(parameters=[*own.parameters.values(), added])  # type: ignore[attr-defined]
    drawing.__annotations__ = {**command.__annotations__, "figures": FiguresOption}
    return drawing


def _add_commands() -> None:
    """Add a command for each module in `commands`. Any without a summary come last."""
    found = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    listed = [name for name in _SUMMARIES if name in found]
    others = [name for name in found if name not in _SUMMARIES]
    for name in listed + others:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        add = app.command(cls=getattr(module, "Command", None), short_help=_SUMMARIES.get(name))
        add(_with_figures(getattr(module, name)))


_add_commands()
