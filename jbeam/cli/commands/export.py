"""`jbeam export`."""

import os
import shlex
from typing import Annotated

import typer

from jbeam.cli import common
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


def export(
    scenario: common.ScenarioArgument,
    settings: common.SetOption = None,
    name: NameOption = "controller",
    precision: PrecisionOption = "float64",
    frozen: FrozenOption = False,
    fmu: FmuOption = False,
    clock: ClockOption = CLOCK,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Write the controller as C that runs on a rig.

    The two C99 files hold all that is digital: the virtual sensor, the filter, the control law and
    the limits. A self-test and an example of a timer loop come with them. No compiler is needed.

    \b
    Example:
      jbeam export displacement --precision float32 --out firmware
    """
    check_options(name, precision, clock, fmu)
    loaded = common.load_scenario(scenario, settings)
    output = common.Output(out, overwrite, as_json, default="export", always_saves=True)
    with common.progress_bar("Exporting"):
        from jbeam.studies import exporting

        result = exporting.export(
            loaded, name=name, precision=precision, frozen=frozen, fmu=fmu, clock=clock
        )
    folder = output.deliver(result)
    # The ./ keeps a folder whose name starts with - from being read as an option.
    sources = [os.path.join(".", f"{folder}", f"{name}{end}.c") for end in ("", "_selftest")]  # noqa: PTH118
    common.note(f"Next, to test it with your compiler: cc {shlex.join(sources)} -lm && ./a.out")
