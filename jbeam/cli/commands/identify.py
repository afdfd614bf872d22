"""`jbeam identify`."""

import time
from typing import Annotated

import typer

from jbeam.cli import options
from jbeam.cli.loading import values_of
from jbeam.cli.output import Output, suggest
from jbeam.cli.progress import progress_bar
from jbeam.cli.values import parse_band
from jbeam.studies.options import Progress

# A fit that ends within so many seconds reports no progress.
_QUIET_SECONDS = 3.0

Records = Annotated[
    list[str],
    typer.Argument(
        metavar="RECORD...",
        help="Name a time record or a frequency response, or several files: its columns, "
        "or separate records of one rig. simulated-rig is a built-in example.",
    ),
]
Inputs = Annotated[
    str | None,
    typer.Option(
        "--input",
        metavar="COLUMNS",
        help="The actuators' columns: names or numbers from 1, joined by commas. Leave it out "
        "for a frequency response.",
    ),
]
Outputs = Annotated[
    str | None, typer.Option("--output", metavar="COLUMNS", help="The sensors' columns.")
]
Idle = Annotated[
    str | None,
    typer.Option(
        "--disturbance",
        metavar="RECORD",
        help="A record of the output columns with the actuator off.",
    ),
]
SampleTime = Annotated[
    float | None,
    typer.Option("--sample-time", metavar="SECONDS", help="If the record does not give it."),
]
FrequencyStep = Annotated[
    float | None,
    typer.Option(
        "--frequency-step", metavar="HZ", help="For a response without frequencies, from 0 Hz."
    ),
]
Order = Annotated[
    int | None,
    typer.Option("--order", metavar="N", help="Fix the number of states, which is two a mode."),
]
Delay = Annotated[int | None, typer.Option("--delay", metavar="SAMPLES", help="Fix the delay.")]
FitRows = Annotated[
    int | None,
    typer.Option("--fit-rows", metavar="N", help="Fit the first N rows, and judge on the others."),
]
Downsample = Annotated[
    int,
    typer.Option("--downsample", metavar="N", help="Write the scenario for a rate N times lower."),
]
Continuous = Annotated[
    bool | None,
    typer.Option(
        "--continuous/--sampled",
        help="Whether a frequency response lacks the controller's hold, or includes it.",
    ),
]
HeaderRow = Annotated[
    int | None,
    typer.Option("--header-row", metavar="N", help="The line that names the columns."),
]
Time = Annotated[str | None, typer.Option("--time", metavar="COLUMN", help="The column of times.")]
Axes = Annotated[
    str | None,
    typer.Option(
        "--axes",
        metavar="NAMES",
        help="The axes of the arrays in order, from samples, channels, periods and realisations.",
    ),
]


def _once_slow(progress: Progress) -> Progress:
    """Hold progress back until the work has taken `_QUIET_SECONDS`."""
    start = time.monotonic()

    def report(done: int, total: int) -> None:
        if time.monotonic() > start + _QUIET_SECONDS:
            progress(done, total)

    return report


def identify(
    records: Records,
    inputs: Inputs = None,
    outputs: Outputs = None,
    disturbance: Idle = None,
    sample_time: SampleTime = None,
    frequency_step: FrequencyStep = None,
    order: Order = None,
    delay: Delay = None,
    band: options.BandOption = None,
    fit_rows: FitRows = None,
    downsample: Downsample = 1,
    continuous: Continuous = None,
    header_row: HeaderRow = None,
    times: Time = None,
    axes: Axes = None,
    settings: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Fit a model to a rig's measurement, and write a scenario that is ready to tune.

    It finds the order and the delay by itself, judges the model on samples that it held back, and
    warns of a record that cannot be trusted. It reads text tables, and Excel, MAT, NumPy, HDF5,
    Parquet, TDMS, WAV and UFF files. --set changes the scenario that is written.

    \b
    Example:
      jbeam identify simulated-rig --input drive --output sensor \\
        --disturbance simulated-rig-idle --set actuator.limit=100 --out model
    """
    ends = parse_band(band)
    output = Output(out, overwrite, as_json, default="identify")
    output.spare([*records, *filter(None, [disturbance])], "model.mat", "runs.csv")
    with values_of(settings) as values, progress_bar("Identifying") as progress:
        from jbeam.studies.identification import refusal, result, study

        try:
            found = study.identify(
                records,
                inputs,
                outputs,
                disturbance=disturbance,
                sample_time=sample_time,
                frequency_step=frequency_step,
                order=order,
                delay=delay,
                band=ends,
                fit_rows=fit_rows,
                downsample=downsample,
                values=values,
                continuous=continuous,
                header_row=header_row,
                time=times,
                axes=axes,
                progress=_once_slow(progress),
            )
        except refusal.RefusedFit as refused:
            if not output.saves:
                raise
            raise refused.draw(output.folder(), overwrite) from None
    folder = output.deliver(found)
    if folder and found.trusted:
        suggest("tune a controller for it", "tune", folder / result.SCENARIO, "--robust")
