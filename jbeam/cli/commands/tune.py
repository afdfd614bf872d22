"""`jbeam tune`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import Output, numbered, suggest
from jbeam.cli.process import answering
from jbeam.cli.progress import progress_bar
from jbeam.cli.values import (
    parse_axes,
    parse_bounds,
    parse_events,
    parse_keys,
    parse_settings,
    parse_tolerances,
)
from jbeam.errors import InputError, suggestion
from jbeam.exporting.c_text import check_clock

if TYPE_CHECKING:
    import optax

_STOPPING = "Stopping. Please wait while any best so far is validated and saved."
# An optimiser that is chosen by name steps by this share of each setting's range.
_LEARNING_RATE = 0.03


class Command(TyperCommand):
    """Lets --shared stand alone, for --shared mean. Typer has no options with optional values."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        filled = [
            "--shared=mean" if word == "--shared" and after not in ("mean", "worst") else word
            for word, after in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, filled)


def tune(
    scenario: options.ScenarioArgument,
    settings: options.SetOption = None,
    robust: Annotated[
        bool,
        typer.Option("--robust", help="Tune on imperfect, noisy rigs. Use this for hardware."),
    ] = False,
    axes: options.VaryOption = None,
    shared: Annotated[
        str | None,
        typer.Option(metavar="[mean|worst]", help="Find one setting for the whole grid."),
    ] = None,
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY", help="Tune only these keys. Repeatable, or a,b,c."),
    ] = None,
    fixed: Annotated[
        list[str] | None,
        typer.Option(
            "--fix", metavar="KEY", help="Keep this key or table as it is. Repeatable, or a,b,c."
        ),
    ] = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=LOW:HIGH", help="Tune this key too, in this range. Repeatable."),
    ] = None,
    tolerances: Annotated[
        list[str] | None,
        typer.Option(
            "--tolerance",
            metavar="KEY=5%",
            help="An uncertain key, or one of the rigs' errors: stiffness, damping, gain, tone or "
            "noise. Repeatable.",
        ),
    ] = None,
    events: options.EventOption = None,
    max_overshoot: Annotated[
        float | None,
        typer.Option(
            metavar="TIMES",
            help="The largest motion after the start, over that without control. With --robust "
            "it is 2 by default, and inf lifts it.",
        ),
    ] = None,
    clock: Annotated[
        float | None,
        typer.Option(
            metavar="MHZ", help="Keep to designs that fit the sample time at this processor clock."
        ),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            metavar="RUNS",
            help="The work of each search, in full runs. By default it goes on while it gains.",
        ),
    ] = None,
    optimiser: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="An optax optimiser, or none to use CMA-ES alone."),
    ] = None,
    effort_penalty: Annotated[
        float, typer.Option(metavar="DB", help="The cost of each unit RMS of input.")
    ] = 0.0,
    settling_penalty: Annotated[
        float, typer.Option(metavar="DB", help="The cost of each second of settling time.")
    ] = 0.0,
    seed: options.SeedOption = None,
    scheduler: options.SchedulerOption = None,
    device: options.DeviceOption = "auto",
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Find the settings with the most attenuation.

    The tuned scenario is written to tuned.toml. Ctrl-C keeps the best settings so far. To compare
    controllers, add --robust --vary controller.kind=rcac,harmonic,fxlms.

    \b
    Example:
      jbeam tune displacement --robust --out tuned
    """
    if clock is not None:
        check_clock(clock)
    loaded = load_scenario(scenario, settings)
    vary = parse_axes(axes)
    ranges = parse_bounds(bounds)
    widths = parse_tolerances(tolerances)
    sizes = parse_events(events)
    keys = parse_keys(free)
    kept = parse_keys(fixed)
    # Only --robust would change these, and whoever sets them on the same line wants them so.
    kept_if_set = {"controller.order", "target.kind"} - {*keys, *ranges}
    kept += [key for key in parse_settings(settings) if key in kept_if_set]
    for key in [*vary, *ranges, *keys]:
        loaded[key]  # A misspelt key is refused before the slow imports.
    output = Output(out, overwrite, as_json, default="tune", always_saves=True)
    output.spare(loaded.origins, "tuned*.toml")
    with progress_bar("Tuning") as progress, answering(_STOPPING):
        from jbeam.studies.tuning import study

        # None would switch the optimiser off, so without the option the study keeps its default.
        chosen: dict[str, Any] = {} if optimiser is None else {"optimiser": _optimiser(optimiser)}
        result = study.tune(
            loaded,
            vary,
            shared=shared,  # type: ignore[arg-type]
            free=keys or None,
            bounds=ranges,
            tolerances=widths,
            events=sizes,
            robust=robust,
            fixed=kept,
            max_overshoot=max_overshoot,
            clock=clock,
            device=device,
            budget=budget,
            effort_penalty=effort_penalty,
            settling_penalty=settling_penalty,
            seed=seed,
            executor=scheduler,
            progress=progress,
            **chosen,
        )
    folder = output.deliver(result)
    if result.interrupted:
        raise KeyboardInterrupt
    if folder and (files := sorted(folder.glob("tuned*.toml"))):
        if robust:
            _suggest_export(result.runs, files, clock)
        else:
            suggest("see how much each setting matters", "sensitivity", files[0])


def _suggest_export(runs: list[dict[str, Any]], files: list[Path], clock: float | None) -> None:
    """Suggest exporting the file of the run that a comparison prefers, or else the first file."""
    # Only a run that was not skipped has a file.
    tuned_runs = [run for run in runs if run["improved"] is not None]
    preferred = [file for file, run in zip(files, tuned_runs, strict=False) if run.get("preferred")]
    processor = [] if clock is None else ["--precision", "float32", "--clock", f"{clock:g}"]
    unused = next(path for path in numbered(Path("firmware")) if not path.exists())
    file = (preferred or files)[0]
    suggest("write it as C for your rig", "export", file, *processor, "--out", unused)


def _optimiser(name: str) -> "optax.GradientTransformation | None":
    import optax

    if name.lower() == "none":
        return None
    known = {
        "adam": optax.adam,
        "adabelief": optax.adabelief,
        "lbfgs": lambda _: optax.lbfgs(),  # Its line search finds the length of each step.
        "lion": optax.lion,
        "rmsprop": optax.rmsprop,
        "sgd": optax.sgd,
    }
    if name.lower() not in known:
        hint = suggestion(name, [*known, "none"])
        raise InputError(f"--optimiser {name} is unknown. {hint} Python takes any from optax.")
    return known[name.lower()](_LEARNING_RATE)
