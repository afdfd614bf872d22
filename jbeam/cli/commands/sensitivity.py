"""`jbeam sensitivity`."""

from typing import Annotated

import typer

from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import Output, suggest
from jbeam.cli.progress import progress_bar
from jbeam.cli.values import parse_axes, parse_events, parse_keys, parse_tolerances
from jbeam.errors import InputError

# After each analysis, the command suggests a next step: its purpose, and its words.
_NEXT = {
    "local": ("see how far each setting can move", "sensitivity --analysis margins"),
    "map": ("see how an imperfect plant fares", "sensitivity --analysis tolerance"),
    "margins": ("move the plant and the tone together", "sensitivity --analysis tolerance"),
    "sobol": ("find good values for these settings", "tune"),
    "tolerance": ("find settings that survive such errors", "tune --robust"),
    "placement": ("tune for a rig, once you have set the position", "tune --robust"),
    "events": ("write it as C for your rig, once it survives", "export"),
}


def sensitivity(
    scenario: options.ScenarioArgument,
    analysis: Annotated[
        str | None,
        typer.Option(
            "--analysis",
            metavar="NAME",
            help="Choose one of the analyses above. By default it is map with --vary, "
            "tolerance with --tolerance, events with --event, and otherwise local.",
        ),
    ] = None,
    settings: options.SetOption = None,
    keys: Annotated[
        list[str] | None,
        typer.Option("--key", metavar="KEY", help="Study only this setting. Repeat it for more."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="KEY[=VALUES]",
            help="Give a key its values, as a,b,c or low:high:count[:log]. A key alone takes a "
            "default range. Repeat this for more keys.",
        ),
    ] = None,
    tolerances: options.ToleranceOption = None,
    events: options.EventOption = None,
    curvature: Annotated[
        bool, typer.Option("--curvature", help="Add second derivatives to the local analysis.")
    ] = False,
    samples: Annotated[
        int | None,
        typer.Option(metavar="N", help="Take this many draws: by default 500, or 256 for sobol."),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(metavar="RUNS", help="Give the tuner this many runs for each position."),
    ] = None,
    seed: options.SeedOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    device: options.DeviceOption = "auto",
    as_json: options.JsonOption = False,
) -> None:
    """Show how much each setting matters.

    There are seven analyses. Each answers one question, and takes the options beside it.

    \b
    local      Which settings matter here?         --key, --curvature
    map        What happens over one or two keys?  --vary
    margins    How far can each setting move?      --key
    sobol      Which keys matter when all move?    --vary, --tolerance, --samples
    tolerance  What if the model is not exact?     --tolerance, --samples
    placement  Where should the actuator go?       --vary, --budget
    events     Does it survive a working day?      --event

    \b
    Example:
      jbeam sensitivity displacement --tolerance plant.stiffness_scale=5%
    """
    loaded = load_scenario(scenario, settings)
    # Sobol's keys form no grid, so each is read alone. A map checks the size of its own.
    axes = {}
    for text in vary or ():
        axes.update(parse_axes([text], bare=True))
    if len(axes) < len(vary or ()):
        raise InputError("--vary gives a key twice. Give each key in one option.")
    widths = parse_tolerances(tolerances)
    sizes = parse_events(events)
    named = parse_keys(keys)
    for key in named:
        if "=" in key:
            raise InputError(f"--key {key}: give the name alone. Values go with --set or --vary.")
        loaded[key]  # A misspelt key is refused before the slow imports.
    output = Output(out, overwrite, as_json, default="sensitivity")

    from jbeam.studies.sensitivity import study

    with progress_bar("Analysing") as progress:
        result = study.sensitivity(
            loaded,
            analysis,
            keys=named,
            vary=axes,
            tolerances=widths,
            events=sizes,
            curvature=curvature,
            samples=samples,
            budget=budget,
            seed=seed,
            device=device,
            progress=progress,
        )
    output.deliver(result)
    if not as_json:
        purpose, words = _NEXT[result.to_xarray().attrs["analysis"]]
        command, *flags = words.split()
        suggest(purpose, command, scenario, *flags, settings=settings)
