"""`jbeam inspect`."""

from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import Output, suggest
from jbeam.cli.progress import progress_bar


def inspect(
    scenario: options.ScenarioArgument,
    settings: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Show what the structure allows, before any tuning.

    It lists the modes, and the most that a controller could attenuate. It saves the frequency
    responses, and for a beam a drawing with its supports, actuators, sensors and mode shapes.

    \b
    Example:
      jbeam inspect piezo-beam --set plant.actuator_position=0.1
    """
    loaded = load_scenario(scenario, settings)
    output = Output(out, overwrite, as_json, default="inspect")
    with progress_bar("Inspecting"):
        from jbeam.studies import inspection

        result = inspection.inspect(loaded)
    output.deliver(result)
    suggest("run the controller on it", "simulate", scenario, settings=settings)
