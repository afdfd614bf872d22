"""`jbeam excitation`."""

from pathlib import Path
from typing import Annotated

import typer

from jbeam.cli import options
from jbeam.cli.output import note, print_text
from jbeam.cli.values import parse_band

SampleTime = Annotated[
    float, typer.Option("--sample-time", metavar="SECONDS", help="That of the controller to come.")
]
Limit = Annotated[
    float,
    typer.Option("--limit", metavar="VALUE", help="The largest magnitude, in the actuator's unit."),
]
File = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The CSV, WAV, MAT or NPY file to write.")
]
Duration = Annotated[
    float | None, typer.Option("--duration", metavar="SECONDS", help="By default 16,384 samples.")
]
Kind = Annotated[str, typer.Option("--kind", metavar="KIND", help="A multisine, or noise.")]
Inputs = Annotated[
    int, typer.Option("--inputs", metavar="N", help="Write a signal for each of N actuators.")
]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="Seed the phases or the noise.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the file.")]


def excitation(
    sample_time: SampleTime,
    limit: Limit,
    band: options.BandOption = None,
    duration: Duration = None,
    kind: Kind = "multisine",
    inputs: Inputs = 1,
    seed: Seed = 0,
    file: File = Path("excitation.csv"),
    overwrite: Overwrite = False,
) -> None:
    """Write a signal to drive a rig with while you record it for `jbeam identify`.

    It excites the band evenly, stays within the limit, and fades in and out.

    \b
    Example:
      jbeam excitation --sample-time 0.002 --limit 50 --band 2,200 --out drive.csv
    """
    from jbeam.studies.identification import excitation as study

    signal = study.excitation(
        sample_time,
        limit,
        band=parse_band(band),
        duration=duration,
        kind=kind,
        inputs=inputs,
        seed=seed,
        out=file,
        overwrite=overwrite,
    )
    print_text(
        f"{len(signal):,} samples ({len(signal) * sample_time:g} s) with an RMS of "
        f"{signal.std():.3g} and a peak of {limit:g}."
    )
    note(f"Saved in {file}. Play it with the disturbance off, and record drive and sensor.")
