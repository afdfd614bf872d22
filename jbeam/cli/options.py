"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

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
DeviceOption = Annotated[
    str,
    typer.Option(
        "--device",
        metavar="auto|cpu|gpu",
        help="Choose where the runs go. With auto, only large batches go to a GPU.",
    ),
]
BandOption = Annotated[
    str | None,
    typer.Option("--band", metavar="LOW,HIGH", help="Use only these frequencies, in hertz."),
]
