"""`jbeam benchmark`."""

from typing import Annotated

import typer

from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import print_result, suggest
from jbeam.cli.progress import progress_bar
from jbeam.studies.options import whole_number

_MOST_RUNS = 2**20


def benchmark(
    scenario: options.ScenarioArgument = "displacement",
    settings: options.SetOption = None,
    runs: Annotated[
        int, typer.Option("--runs", metavar="N", help="Time no batch of more runs than this.")
    ] = 2**14,
    device: Annotated[
        str,
        typer.Option(
            "--device", metavar="auto|cpu|gpu", help="Time only this device. Auto times both."
        ),
    ] = "auto",
    as_json: options.JsonOption = False,
) -> None:
    """Measure this machine's speed.

    It times batches of growing size on the CPU and on any GPU, and says from which size the GPU is
    faster. It saves no files.

    \b
    Example:
      jbeam benchmark displacement --set duration=10
    """
    loaded = load_scenario(scenario, settings)
    runs = whole_number("--runs", runs, 1, _MOST_RUNS)
    from jbeam.studies.benchmark import benchmark

    with progress_bar("Timing") as progress:
        result = benchmark(loaded, runs, device, progress)
    print_result(result, as_json)
    if not as_json:
        axis = "--vary", "filter.gain=1:1000:100:log"
        suggest("run a batch of your own", "sweep", scenario, *axis, settings=settings)
