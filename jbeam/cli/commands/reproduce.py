"""`jbeam reproduce`."""

from jbeam.cli import options
from jbeam.cli.loading import values_of
from jbeam.cli.output import Output, suggest
from jbeam.cli.progress import progress_bar


def reproduce(
    settings: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Remake the paper's three tables and its figures.

    Each of the 48 results is printed beside the published one. --set changes a key in all of them.

    \b
    Example:
      jbeam reproduce --out paper --figures pdf
    """
    from jbeam.studies.published import case_scenarios

    with values_of(settings) as values:
        case_scenarios(values)
    output = Output(out, overwrite, as_json, default="reproduce")
    with progress_bar("Running the paper's tables") as progress:
        from jbeam.studies import reproduction

        result = reproduction.reproduce(values, progress=progress)
    if output.deliver(result):
        suggest("improve on the paper's settings", "tune", "displacement", settings=settings)
