"""`jbeam sweep`."""

from pathlib import Path
from typing import Any

from jbeam import writing
from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import Output, note, print_result, suggest
from jbeam.cli.progress import progress_bar
from jbeam.cli.values import format_setting, parse_axes
from jbeam.studies.options import WORTHWHILE_DB


def sweep(
    scenario: options.ScenarioArgument,
    axes: options.VaryOption = None,
    settings: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    scheduler: options.SchedulerOption = None,
    device: options.DeviceOption = "auto",
    as_json: options.JsonOption = False,
) -> None:
    """Run every combination of the values of some keys.

    Give each key with --vary. The result has the metrics of every run and a map of attenuation,
    but no signals. With --out, runs are stored as they finish, and the same command resumes an
    interrupted sweep.

    \b
    Example:
      jbeam sweep displacement --vary controller.delay=0:9:10 --vary filter.gain=250,500
    """
    loaded = load_scenario(scenario, settings)
    vary = parse_axes(axes)
    for end in (0, -1):  # Most mistakes show in a corner of the grid, before the slow imports.
        loaded.set({key: values[end] for key, values in vary.items()})
    if not vary:
        note(
            "There is no --vary, so this sweep has one run. "
            "To vary a key, add an option such as --vary filter.gain=1:1000:4:log."
        )
    # The sweep itself judges what `out` holds, which may be its own earlier work.
    output = Output(out, overwrite or out is not None, as_json, default="sweep")
    from jbeam.studies import sweeping

    try:
        with progress_bar("Sweeping") as progress:
            result = sweeping.sweep(
                loaded,
                vary,
                out=output.out,
                overwrite=overwrite,
                executor=scheduler,
                device=device,
                progress=progress,
            )
    except (KeyboardInterrupt, OSError):
        if out is not None:
            note(f"Runs that were stored in {out} are kept. The same command resumes the sweep.")
        raise
    if out is None:
        folder = output.deliver(result)
    else:  # The sweep has saved itself.
        folder = out
        print_result(result, as_json)
        note(f"Saved in {out}")
    if folder and not as_json:
        # The stored scenario has the changes of --set, and any design that the runs kept.
        _suggest_next(folder / writing.SCENARIO, result.best()[0])


def _suggest_next(scenario: Path, best: dict[str, Any]) -> None:
    if not any(best[name] >= WORTHWHILE_DB for name in ("attenuation_db", "rms_attenuation_db")):
        purpose = f"search all the settings, as no run here attenuates by {WORTHWHILE_DB:g} dB"
        suggest(purpose, "tune", scenario)
        return
    values = [format_setting(key, value) for key, value in best["values"].items()]
    suggest("see the best run", "simulate", scenario, settings=values)
