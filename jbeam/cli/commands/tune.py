"""`jbeam tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jbeam.cli import common
from jbeam.cli.commands.sweep import DeviceOption
from jbeam.cli.process import answering
from jbeam.cli.values import (
    parse_axes,
    parse_bounds,
    parse_events,
    parse_settings,
    parse_tolerances,
)
from jbeam.errors import InputError, suggestion
from jbeam.exporting.c_text import check_clock

_STOPPING = "Stopping. Please wait while any best so far is validated and saved."


class Command(TyperCommand):
    """Lets --shared stand alone, for --shared mean. Typer has no options with optional values."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        filled = [
            "--shared=mean" if word == "--shared" and after not in ("mean", "worst") else word
            for word, after in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, filled)


def tune(
    scenario: common.ScenarioArgument,
    settings: common.SetOption = None,
    robust: Annotated[
        bool,
        typer.Option("--robust", help="Tune on imperfect, noisy rigs. Use this for hardware."),
    ] = False,
    axes: common.VaryOption = None,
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
    events: common.EventOption = None,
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
    seed: common.SeedOption = None,
    scheduler: common.SchedulerOption = None,
    device: DeviceOption = "auto",
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
    as_json: common.JsonOption = False,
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
    loaded, vary = common.load_scenario(scenario, settings), parse_axes(axes)
    ranges, widths = parse_bounds(bounds), parse_tolerances(tolerances)
    sizes = parse_events(events)
    keys, kept = common.parse_keys(free), common.parse_keys(fixed)
    # Only --robust would change these, and whoever sets them on the same line wants them so.
    chosen = {"controller.order", "target.kind"} - {*keys, *ranges}
    kept += [key for key in parse_settings(settings) if key in chosen]
    for key in [*vary, *ranges, *keys]:
        loaded[key]  # Names an unknown key before the slow imports.
    output = common.Output(out, overwrite, as_json, default="tune", always_saves=True)
    output.spare(loaded.origins, "tuned*.toml")
    with common.progress_bar("Tuning") as progress, answering(_STOPPING):
        from jbeam.studies.tuning import study

        options: dict[str, Any] = {} if optimiser is None else {"optimiser": _named(optimiser)}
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
            **options,
        )
    folder = output.deliver(result)
    if result.interrupted:
        raise KeyboardInterrupt
    if folder and (files := sorted(folder.glob("tuned*.toml"))):
        if robust:
            _suggest_export(result.runs, files, clock)
        else:
            common.suggest("see how much each setting matters", "sensitivity", files[0])


def _suggest_export(runs: list[dict[str, Any]], files: list[Path], clock: float | None) -> None:
    """Each run that was not skipped has one of the `files`. A comparison prefers one of them."""
    tuned_runs = [run for run in runs if run["improved"] is not None]
    preferred = [file for file, run in zip(files, tuned_runs, strict=False) if run.get("preferred")]
    processor = [] if clock is None else ["--precision", "float32", "--clock", f"{clock:g}"]
    unused = next(path for path in common.numbered(Path("firmware")) if not path.exists())
    file = (preferred or files)[0]
    common.suggest("write it as C for your rig", "export", file, *processor, "--out", unused)


def _named(name: str) -> Any:
    import optax

    if name.lower() == "none":
        return None
    rate = 0.03  # of the range of each setting
    known = {
        "adam": optax.adam,
        "adabelief": optax.adabelief,
        "lbfgs": optax.lbfgs,
        "lion": optax.lion,
        "rmsprop": optax.rmsprop,
        "sgd": optax.sgd,
    }
    if name.lower() not in known:
        hint = suggestion(name, [*known, "none"])
        raise InputError(f"--optimiser {name} is unknown. {hint} Python takes any from optax.")
    return optax.lbfgs() if name.lower() == "lbfgs" else known[name.lower()](rate)
