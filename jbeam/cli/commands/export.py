"""`jbeam export`."""

import os
import shlex
from typing import Annotated

import typer

from jbeam.cli import options
from jbeam.cli.loading import load_scenario, values_of
from jbeam.cli.output import Output, note
from jbeam.cli.progress import progress_bar
from jbeam.exporting.c_text import CLOCK, check_options

NameOption = Annotated[
    str,
    typer.Option(
        "--name", metavar="PREFIX", help="Start every file name and identifier of the C with this."
    ),
]
PrecisionOption = Annotated[
    str,
    typer.Option("--precision", metavar="TYPE", help="The C computes in float64 or in float32."),
]
FrozenOption = Annotated[
    bool,
    typer.Option(
        "--frozen",
        help="Also write the adapted controller as A, B, C and D in a MAT file, with its margins.",
    ),
]
FmuOption = Annotated[
    bool,
    typer.Option(
        "--fmu", help="Also write the C as an FMI 2.0 unit, for Simulink and real-time targets."
    ),
]
ClockOption = Annotated[
    float,
    typer.Option(
        "--clock", metavar="MHZ", help="Estimate the highest sample rate at this processor clock."
    ),
]
ScenarioArgument = Annotated[
    str | None, typer.Argument(metavar="SCENARIO", help=options.ABOUT_SCENARIO)
]
ModelFreeOption = Annotated[
    bool,
    typer.Option(
        "--model-free", help="Export a controller that learns its own rig. It takes no scenario."
    ),
]
SampleTimeOption = Annotated[
    float | None,
    typer.Option("--sample-time", metavar="SECONDS", help="Give that controller's sample time."),
]
LimitOption = Annotated[
    float | None, typer.Option("--limit", metavar="U", help="Give its largest command.")
]
ActuatorsOption = Annotated[
    int | None, typer.Option("--actuators", metavar="M", help="Count its actuators. By default 1.")
]
SensorsOption = Annotated[
    int | None, typer.Option("--sensors", metavar="P", help="Count its sensors. By default 1.")
]


def export(
    scenario: ScenarioArgument = None,
    settings: options.SetOption = None,
    model_free: ModelFreeOption = False,
    sample_time: SampleTimeOption = None,
    limit: LimitOption = None,
    actuators: ActuatorsOption = None,
    sensors: SensorsOption = None,
    name: NameOption = "controller",
    precision: PrecisionOption = "float64",
    frozen: FrozenOption = False,
    fmu: FmuOption = False,
    clock: ClockOption = CLOCK,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Write the controller as C that runs on a rig.

    The two C99 files hold all that is digital: the virtual sensor, the filter, the control law and
    the limits. A self-test and an example of a timer loop come with them. No compiler is needed.

    \b
    Example:
      jbeam export displacement --precision float32 --out firmware
      jbeam export --model-free --sample-time 0.001 --limit 5 --out learner
    """
    check_options(name, precision, clock, fmu)
    from jbeam.scenario.model_free import Wiring, to_export

    wiring = Wiring(sample_time, limit, actuators, sensors)
    if scenario is None:
        with values_of(settings) as values:
            loaded = to_export(values if model_free else None, model_free, wiring)
    else:
        loaded = to_export(load_scenario(scenario, settings), model_free, wiring)
    output = Output(out, overwrite, as_json, default="export", always_saves=True)
    with progress_bar("Exporting"):
        from jbeam.studies import exporting

        result = exporting.export(
            loaded, name=name, precision=precision, frozen=frozen, fmu=fmu, clock=clock
        )
    folder = output.deliver(result)
    # The ./ keeps a folder whose name starts with - from being read as an option.
    sources = [os.path.join(".", f"{folder}", f"{name}{end}.c") for end in ("", "_selftest")]  # noqa: PTH118
    note(f"Next, to test it with your compiler: cc {shlex.join(sources)} -lm && ./a.out")
